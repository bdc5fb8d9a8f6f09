"""What to refine next: the one policy for a single impurity and for the loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from heom_mpi.accuracy.budget import Budget, combined
from heom_mpi.accuracy.rungs import RUNGS_NEEDED, rungs_to_redo
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.impurity.problem import Settings

# What one refinement multiplies each tolerance by. Smaller factors need fewer rounds, and overshoot
# into costlier solves.
FACTORS = {
    "modes": 0.1,
    "pade": 0.1,
    "fit": 0.25,
    "smoothing": 0.6,
    "matching": 0.25,
    "mesh": 0.5,
    "k_grid": 0.6,
    "krylov": 0.2,
}
DESCRIPTIONS = {
    "truncation": "the truncation",
    "relaxation": "slow relaxation",
    "modes": "the dropped modes",
    "pade": "the Padé order",
    "fit": "the fit",
    "smoothing": "the smoothing",
    "mesh": "the mesh",
    "k_grid": "the k-grid",
    "krylov": "the Krylov solves",
    "fixed_point": "the distance to the fixed point",
    "data": "what the Matsubara data leave open",
}
# A refinement helps while this many in a row have shrunk its part to PROGRESS times its size.
TRIES, TRUNCATION_TRIES, PROGRESS = 3, 4, 0.7
CHECK_TRIES = 2  # rungs for a failed check, of which the truncation may be innocent
EARLY = 0.8  # of the target: a part above it is refined first, since the rungs then start anew
NEGLIGIBLE = 0.1  # of the target: a part below it is not worth refining
MOST_REFINEMENTS = 16
# These cost little, and hardly change the truncation's error. So a part of theirs below the target
# is refined without starting anew, and along with a new rung if it is above this share.
CHEAP, ALONG_THE_WAY = ("modes", "pade", "krylov"), 0.3


@dataclass(frozen=True, kw_only=True)
class Target:
    """One bound, and how the sources stand against it."""

    key: str
    bound: float
    total: float
    sizes: dict[str, float]

    @classmethod
    def of(cls, budget: Budget, settings: Settings) -> "Target":
        """The noise of a bath's own data comes on top of the accuracy."""
        budget = budget.without(["data"])
        return cls(key="accuracy", bound=settings.accuracy, total=budget.total, sizes=budget.sizes)

    @property
    def is_met(self) -> bool:
        return self.total <= self.bound

    def miss(self, obstacle: str | None) -> str:
        source = max(self.sizes, key=self.sizes.__getitem__)
        what = "the estimated error" if self.key == "accuracy" else "the error band of A"
        return (
            f"{what} is {self.total:.1e}, above the {self.key} {self.bound:g}; its largest part is "
            f"{source} ({DESCRIPTIONS[source]}, {self.sizes[source]:.1e})"
        ) + (f": {obstacle}" if obstacle else "")


@dataclass(frozen=True, kw_only=True)
class Move:
    """How many rungs to go up, and whether the rungs so far are no longer comparable."""

    rungs: int
    restart: bool


@dataclass
class Refinement:
    """``earlier`` lists a part's size before each of its refinements, by target and source.

    ``obstacle`` says why nothing is left to refine.
    """

    resolution: Resolution = field(default_factory=Resolution)
    earlier: dict[str, list[float]] = field(default_factory=dict)
    obstacle: str | None = None

    def refine(
        self, target: Target, rungs: int, refusal: Callable[[str, Resolution], str | None]
    ) -> Move | None:
        """Refine the largest part that still yields, and say how to go on; or set ``obstacle``.

        ``rungs`` counts those that are solved. ``refusal`` says why a refinement cannot be done.
        """
        sizes = {name: size for name, size in target.sizes.items() if name != "fixed_point"}
        if self.resolution.hold_populations:
            # The state is as thermal as it can be made; the rest is the fault of the hierarchy.
            largest = max(("truncation", "modes", "pade"), key=sizes.__getitem__)
            sizes[largest] += sizes.pop("relaxation")
        if short := rungs < RUNGS_NEEDED:
            sizes["truncation"] = EARLY * target.bound
        stuck: dict[str, float] = {}
        reasons = []
        for source in sorted(sizes, key=sizes.__getitem__, reverse=True):
            if not short and (
                combined(stuck) > target.bound or sizes[source] < NEGLIGIBLE * target.bound
            ):
                break
            counts = not (short and source == "truncation")
            reason = self._attempt(source, target, sizes[source] if counts else None, refusal)
            if reason is None and source == "truncation":
                for name in CHEAP:
                    if ALONG_THE_WAY * target.bound < sizes[name] <= target.bound:
                        self._attempt(name, target, sizes[name], refusal)
                return Move(rungs=1, restart=False)
            if reason is None and source in CHEAP and sizes[source] <= target.bound:
                return Move(rungs=0, restart=False)
            if reason is None:
                self.earlier.pop(f"{target.key} truncation", None)
                back = rungs_to_redo(rungs, target.sizes["truncation"], target.bound)
                return Move(rungs=-back, restart=True)
            stuck[source] = sizes[source]
            reasons.append(reason)
            if short and source == "truncation":
                reasons = [reason]
                break
        self.obstacle = reasons[0] if reasons else "no refinement is left that would help"
        return None

    def _attempt(
        self,
        source: str,
        target: Target,
        size: float | None,
        refusal: Callable[[str, Resolution], str | None],
    ) -> str | None:
        """Refine one source, whose part has this size if that is known; or say why not."""
        earlier = self.earlier.setdefault(f"{target.key} {source}", [])
        finer = self._finer(source, target)
        tries = TRUNCATION_TRIES if source == "truncation" else TRIES
        tries = CHECK_TRIES if target.key == "checks" else tries
        if reason := refusal(source, finer):
            return reason
        if size is not None:
            stalled = len(earlier) >= tries and size > PROGRESS * earlier[-tries]
            if stalled or len(earlier) >= MOST_REFINEMENTS:
                return f"refining {DESCRIPTIONS[source]} no longer helps"
            earlier.append(size)
        self.resolution = finer
        return None

    def _finer(self, source: str, target: Target) -> Resolution:
        if source == "relaxation":
            return replace(self.resolution, hold_populations=True)
        if source in ("truncation", "data"):
            return self.resolution
        names = [source]
        if source == "smoothing" and target.key == "accuracy":
            # A closer match is cheaper than a sharper bath, and often enough.
            names = ["matching"] + names * bool(self.earlier["accuracy smoothing"])
        factors = {name: FACTORS[name] * getattr(self.resolution, name) for name in names}
        return replace(self.resolution, **factors)  # type: ignore[arg-type]


def fixed_by_user(source: str, settings: Settings) -> str | None:
    """The key that keeps a source from being refined, in a sentence."""
    key = {"pade": "pade_order", "fit": "fit_terms", "krylov": "residual"}.get(source)
    if key is not None and getattr(settings, key) is not None:
        return f"solver.{key} fixes {DESCRIPTIONS[source]}"
    if source == "data":
        return "only less noise, or a bath on the real axis, would narrow it"
    if source == "truncation" and settings.is_fixed:
        return f"solver.{'cap' if settings.level is None else 'level'} fixes the truncation"
    return None


def shortfall(target: Target, rungs: int, obstacle: str | None) -> list[str]:
    """The message for a target that was not met, or not shown to be. Checks have their own."""
    if target.key == "checks":
        return []
    if math.isfinite(target.total) and not target.is_met:
        return [target.miss(obstacle)]
    if rungs < RUNGS_NEEDED:
        return [
            "the error estimate rests on too few truncations" + (f": {obstacle}" * bool(obstacle))
        ]
    return []
