"""What a run must meet, and how its sources of error stand against that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from heom_mpi.accuracy.budget import Budget

# How messages name each source of error.
DESCRIPTIONS = {
    "truncation": "the truncation",
    "relaxation": "slow relaxation",
    "modes": "the dropped modes",
    "pade": "the Padé order",
    "fit": "the fit",
    "smoothing": "the smoothing",
    "mesh": "the mesh",
    "k_grid": "the k-grid",
    "mixing": "the weak mixing that is left out",
    "sites": "the mean over nearly equivalent sites",
    "krylov": "the Krylov solves",
    "integrator": "the steps in time",
    "fixed_point": "the distance to the fixed point",
    "data": "what the input leaves open",
}


@dataclass(frozen=True, kw_only=True)
class Target:
    """A bound on an error, and how far a solution is from it."""

    key: str  # the config's key that sets the bound, or "checks"
    measure: str | None = None  # how messages name the error; failed checks have their own
    bound: float
    total: float  # the estimated error
    settled: float  # what that error would be at the loop's fixed point
    sizes: dict[str, float]  # each source's part of it
    hopeless: str | None = None  # why no source is to blame, if so
    is_on_real_axis: bool = False  # its part "smoothing" needs a sharper bath, not a closer match

    @classmethod
    def of(cls, budgets: Sequence[Budget], accuracy: float) -> "Target":
        """Returns the target ``accuracy``, for the impurity whose budget has the largest error.

        What the input itself leaves open does not count, since no refinement could shrink it.
        """
        worst = max((budget.without(["data"]) for budget in budgets), key=lambda b: b.total)
        settled = worst.without(["fixed_point"]).total
        return cls(
            key="accuracy",
            measure="the estimated error",
            bound=accuracy,
            total=worst.total,
            settled=settled,
            sizes=worst.sizes,
        )

    @property
    def is_met(self) -> bool:
        """Returns whether the error is within the bound."""
        return self.total <= self.bound

    @property
    def largest(self) -> str:
        """Returns the name of the source with the largest part."""
        return max(self.sizes, key=self.sizes.__getitem__)

    @property
    def margin(self) -> float:
        """Returns the largest distance d to the fixed point that keeps the total within the bound.

        With the truncation's part t, the total is t + sqrt((settled - t)^2 + d^2). The margin is 0
        if even d = 0 misses the bound.
        """
        free = self.bound - self.sizes["truncation"]
        taken = self.settled - self.sizes["truncation"]
        return math.sqrt(free**2 - taken**2) if self.settled <= self.bound else 0.0

    @property
    def truncation_room(self) -> float:
        """Returns what the other sources leave of the bound, at the loop's fixed point."""
        return self.bound - (self.settled - self.sizes["truncation"])

    @property
    def truncation_excess(self) -> float:
        """Returns the factor, at least 1, by which the truncation's part has to fall.

        It is infinite if the other sources leave no room.
        """
        room = self.truncation_room
        return max(1.0, self.sizes["truncation"] / room) if room > 0 else math.inf

    def misses(self, obstacle: str | None) -> list[str]:
        """Returns one sentence on how the target is missed, or none if it is met.

        ``obstacle`` is what stopped the refinement. Failed checks have sentences of their own.
        """
        if self.is_met or self.measure is None:
            return []
        if self.hopeless:
            return [f"{self.measure} is above {self.bound:g}: {self.hopeless}"]
        source = self.largest
        because = f": {obstacle}" if obstacle else ""
        if not math.isfinite(self.total):
            return [f"{self.measure} is unknown, for want of a rung to compare with{because}"]
        return [
            f"{self.measure} is {self.total:.1e}, above the {self.key} {self.bound:g}; its "
            f"largest part is {source} ({DESCRIPTIONS[source]}, {self.sizes[source]:.1e}){because}"
        ]
