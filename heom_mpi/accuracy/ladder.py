"""How far a run has refined, and what it refines next."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from heom_mpi.accuracy.budget import OCCUPATIONS, Budget, combined, worst
from heom_mpi.accuracy.snapshots import Snapshot
from heom_mpi.accuracy.targets import DESCRIPTIONS, Target
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.accuracy.weak_mixing import with_more_mixing
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.truncation.interface import GAIN_PER_RUNG, RUNGS_NEEDED, Truncation

# Smaller factors of a refinement need fewer rounds, and overshoot into costlier solves.
FINER = 0.15  # the factor on a tolerance
SHORTER = 0.6  # the factor on a length, whose error is of second order at least
LENGTHS = ("smoothing", "mesh", "k_grid")  # the fields of a resolution that are lengths
PROGRESS = 0.7  # refining or iterating helps while a few tries shrink a size to this share
TRIES = 3  # refinements in a row within which a part must shrink so much
EARLY = 0.8  # of the target: a part above it is refined first, since the rungs then start anew
EARLY_IF_COSTLY = 0.4  # the same for a selection, whose last rung would have to be selected again
NEGLIGIBLE = 0.1  # of the target: a part below it is not worth refining
NEARLY_ALL = 0.9  # of the room for the truncation, for a long step; the other parts move a little
# These hardly change the truncation's error, so below the target they leave the rungs comparable.
CHEAP = ("modes", "pade", "krylov")

log = logging.getLogger(__name__)

Rung = tuple[Truncation, ...]  # one for each impurity
Refusal = Callable[[str, "Ladder"], str | None]


def has_stalled(earlier: Sequence[float], size: float) -> bool:
    """Returns whether the last ``TRIES`` refinements have hardly shrunk a part, to this ``size``.

    ``earlier`` has its size before each refinement.
    """
    return len(earlier) >= TRIES and not size < PROGRESS * earlier[-TRIES]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Case:
    """What one refinement is decided on: the arguments of ``Ladder.refined``."""

    target: Target
    impurities: Sequence[Impurity]
    top: Sequence[Budget]
    refusal: Refusal


@dataclass(frozen=True, eq=False, kw_only=True)
class Ladder:
    """The sequence of ever deeper hierarchies that a run solves, and its other tolerances.

    ``rung`` has the present truncations, and ``below`` the snapshots of the lower rungs that
    compare with it, lowest first. ``tried`` lists a part's size before each of its refinements, by
    target and source. ``obstacle`` says why nothing is left to refine.
    """

    rung: Rung
    resolution: Resolution = field(default_factory=Resolution)
    below: tuple[tuple[Snapshot, ...], ...] = ()
    tried: dict[str, tuple[float, ...]] = field(default_factory=dict)
    obstacle: str | None = None

    @property
    def is_refinable(self) -> bool:
        """Returns whether the run may choose the depth of any truncation."""
        return any(truncation.is_refinable for truncation in self.rung)

    @property
    def is_complete(self) -> bool:
        """Returns whether there are rungs enough to estimate the truncation's error."""
        return not self.is_refinable or len(self.below) + 1 >= RUNGS_NEEDED

    @property
    def _is_costly(self) -> bool:
        """Returns whether going down and up again is costly, as it is for a selection."""
        return any(truncation.is_costly_to_rebuild for truncation in self.rung)

    def up(self, impurities: Sequence[Impurity], steps: int = 1) -> Rung:
        """Returns the truncations so many rungs higher. A fixed one stays."""
        pairs = zip(self.rung, impurities, strict=True)
        return tuple(t.above(i, steps) if t.is_refinable else t for t, i in pairs)

    def down(self, impurities: Sequence[Impurity], steps: int) -> Rung:
        """Returns the truncations so many rungs lower, or as far as they go. A fixed one stays."""
        pairs = zip(self.rung, impurities, strict=True)
        return tuple(t.below(i, steps) if t.is_refinable else t for t, i in pairs)

    def refined(
        self,
        target: Target,
        impurities: Sequence[Impurity],
        top: Sequence[Budget],
        refusal: Refusal,
    ) -> "Ladder":
        """Returns the ladder after one refinement, or with an ``obstacle`` if none is left.

        ``top`` has the present rung's budgets. ``refusal(source, finer_ladder)`` says why a source
        cannot be refined so, or returns None.
        """
        case = _Case(target=target, impurities=impurities, top=top, refusal=refusal)
        return self._largest_refined(case) if self.is_complete else self._towards_completion(case)

    def _largest_refined(self, case: _Case) -> "Ladder":
        """Returns the ladder with the largest part refined that still yields."""
        bound = case.target.bound
        stuck: dict[str, float] = {}
        obstacles = []
        for source, size in self._parts(case.target).items():
            if combined(stuck) > bound or size < NEGLIGIBLE * bound:
                break
            finer = self._with_refined(source, size, case)
            if not finer.obstacle:
                return finer
            stuck[source] = size
            obstacles.append(finer.obstacle)
        return replace(
            self, obstacle=obstacles[0] if obstacles else "no refinement is left that would help"
        )

    def _towards_completion(self, case: _Case) -> "Ladder":
        """Returns the ladder with all of its large parts refined at once, or else on the next rung.

        Refining such a part later would start the rungs anew.
        """
        parts = self._parts(case.target)
        large = (EARLY_IF_COSTLY if self._is_costly else EARLY) * case.target.bound
        ladder = self
        for source, size in parts.items():
            if size > large and not self._can_wait(source, parts, case.target.bound):
                finer = ladder._with_refined(source, size, case)
                ladder = ladder if finer.obstacle else finer
        return self._with_refined("truncation", large, case) if ladder is self else ladder

    def _parts(self, target: Target) -> dict[str, float]:
        """Returns the sizes of the target's parts that a refinement can shrink, largest first."""
        sizes = {name: size for name, size in target.sizes.items() if name != "fixed_point"}
        if self.resolution.hold_populations:
            # The state is as thermal as it can be made; the rest is the fault of the hierarchy.
            largest = max(("truncation", "modes", "pade"), key=sizes.__getitem__)
            sizes[largest] += sizes.pop("relaxation")
        return dict(sorted(sizes.items(), key=lambda item: -item[1]))

    def _can_wait(self, source: str, parts: dict[str, float], bound: float) -> bool:
        """Returns whether a large part is better left as it is while rungs are lacking."""
        match source:
            case "mixing":  # taking it in costs most, and is never undone
                return parts[source] < max(bound, *parts.values())
            case "smoothing":  # no smooth bath matches a rough rung's noise
                is_rough = not (self._is_costly and self.below)
                return is_rough and parts[source] < parts["truncation"] < math.inf
            case "krylov":  # it needs no new selection
                return self._is_costly
        return source == "truncation"

    def _with_refined(self, source: str, size: float, case: _Case) -> "Ladder":
        """Returns the ladder with one part of this ``size`` refined, or with the ``obstacle``."""
        target = case.target
        is_rung = source == "truncation"
        finer = self._higher(size, case) if is_rung else self._finer(source, size, case)
        name = DESCRIPTIONS[source]
        if reason := case.refusal(source, finer) or self._is_futile(source, size, target):
            log.info("not refining %s, whose part is %.1e: %s", name, size, reason)
            return replace(self, obstacle=reason)
        why = "too few rungs" if is_rung and not self.is_complete else f"its part is {size:.1e}"
        log.info("refining %s for the %s %g: %s", name, target.key, target.bound, why)
        return finer._with_faster_kind(case) if is_rung else finer

    def _with_faster_kind(self, case: _Case) -> "Ladder":
        """Returns the ladder, or a new one if another kind of truncation beats its next rung."""
        pairs = zip(self.rung, case.impurities, strict=True)
        others = [truncation.replacement(impurity) for truncation, impurity in pairs]
        if case.target.key != "accuracy" or not any(others):
            return self
        lower = self.down(case.impurities, RUNGS_NEEDED - 1)  # for those that keep their kind
        rung = tuple(other or own for other, own in zip(others, lower, strict=True))
        log.info("that rung is too large, so the rungs start anew, %s", next(filter(None, others)))
        return replace(self, rung=rung, below=(), tried=self.tried | {"accuracy truncation": ()})

    def _is_futile(self, source: str, size: float, target: Target) -> str | None:
        """Returns a reason to give up if refining this part has stalled."""
        if has_stalled(self.tried.get(f"{target.key} {source}", ()), size):
            return f"refining {DESCRIPTIONS[source]} no longer helps"
        return None

    def _tried_at(self, source: str, size: float, target: Target) -> dict[str, tuple[float, ...]]:
        """Returns ``tried`` with one more refinement of a source, whose part has this ``size``."""
        name = f"{target.key} {source}"
        return self.tried | {name: (*self.tried.get(name, ()), size)}

    def _higher(self, size: float, case: _Case) -> "Ladder":
        """Returns the ladder on the next rung, if the truncation's part has this ``size``.

        The step is a short one if that should meet the target. It is a long one if a whole step is
        sure to miss it, for the difference to the rung below, which stays in the estimate.
        """
        target = case.target
        tried = self._tried_at("truncation", size, target) if self.is_complete else self.tried
        below = (*self.below, tuple(budget.values for budget in case.top))

        def gaining(gain: float) -> Ladder:
            pairs = zip(self.rung, case.impurities, strict=True)
            rung = tuple(t.enough_for(i, gain) if t.is_refinable else t for t, i in pairs)
            return replace(self, rung=rung, below=below, tried=tried)

        if target.key == "accuracy" and self.below and target.truncation_room > 0:
            gain = self._last_difference(case.top) / (NEARLY_ALL * target.truncation_room)
            if gain > GAIN_PER_RUNG and not case.refusal("truncation", longer := gaining(gain)):
                return longer
        if not self.is_complete:
            return replace(self, rung=self.up(case.impurities), below=below)
        # A short step aims below the target, by as much as counts for progress.
        return gaining(min(target.truncation_excess / PROGRESS, GAIN_PER_RUNG))

    def _last_difference(self, top: Sequence[Budget]) -> float:
        """Returns the truncation's part if only the present rung and the one below it counted."""
        keys = ("G", *OCCUPATIONS)
        found = []
        for truncation, lower, budget in zip(self.rung, self.below[-1], top, strict=False):
            errors = {k: truncation.error([lower[k], budget.values[k]]) for k in keys}
            found.append(worst(errors, budget.energy_scale))
        return max(found, default=0.0)

    def _finer(self, source: str, size: float, case: _Case) -> "Ladder":
        """Returns the ladder with a finer resolution of one source, whose part has this ``size``.

        A finer bath or mesh may spoil the comparison with the lower rungs, which then starts anew.
        """
        target = case.target
        tried = self._tried_at(source, size, target)
        finer = replace(self, resolution=self._finer_resolution(source, size, case), tried=tried)
        if not self._keeps_rungs(source, size, target):
            # A new comparison starts as far down as lets it end on the rung that will be needed.
            excess = max(1, target.sizes["truncation"] / target.bound)
            excess = min(excess, GAIN_PER_RUNG**RUNGS_NEEDED)
            rungs_lacking = math.ceil(math.log(excess, GAIN_PER_RUNG))
            back = min(len(self.below), RUNGS_NEEDED - 1 - rungs_lacking)
            tried = tried | {f"{target.key} truncation": ()}
            finer = replace(finer, rung=self.down(case.impurities, back), below=(), tried=tried)
        return replace(finer, rung=tuple(replace(t.at(t.depth), rule=None) for t in finer.rung))

    def _keeps_rungs(self, source: str, size: float, target: Target) -> bool:
        """Returns whether the lower rungs still compare, after refining a part of this ``size``.

        Rungs that stay count the refinement's change as their own, which errs on the safe side.
        """
        if not self._is_costly:
            return source in CHEAP and size <= target.bound
        # More mixing changes the conserved charges, so its selections start from nothing.
        return source != "mixing" and size <= max(target.bound, target.sizes["truncation"])

    def _finer_resolution(self, source: str, size: float, case: _Case) -> Resolution:
        """Returns the resolution that shrinks one source's part, which has this ``size``."""
        resolution = self.resolution
        match source:
            case "relaxation":
                return replace(resolution, hold_populations=True)
            case "mixing":
                # What stays out is to be so small that it need not be refined again.
                share = min(PROGRESS, EARLY_IF_COSTLY * case.target.bound / size)
                errors = [budget.by_element for budget in case.top]
                unmixings = with_more_mixing(resolution.unmixings, errors, share)
                return replace(resolution, unmixings=unmixings)
            case "smoothing" if not case.target.is_on_real_axis:
                # A closer match is cheaper than a sharper bath, and often enough.
                was_tried = f"{case.target.key} smoothing" in self.tried
                names = ["matching", "smoothing"] if was_tried else ["matching"]
            case _:
                names = [source] if hasattr(resolution, source) else []
        finer = {n: getattr(resolution, n) * (SHORTER if n in LENGTHS else FINER) for n in names}
        return replace(resolution, **finer)
