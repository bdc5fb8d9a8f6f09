"""Whether the loop has come near enough to its fixed point.

One noise floor decides that for every rung but the last. A rung's map is only as good as its
truncation, so nothing is gained by converging it far below its error.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.ladder import PROGRESS
from heom_mpi.accuracy.refine import Settling
from heom_mpi.accuracy.targets import Target
from heom_mpi.dmft.mixing import Mixing
from heom_mpi.heom.truncation.interface import GAIN_PER_RUNG, RUNGS_NEEDED

FLOOR_SHARE = 0.3  # of a rung's error. What is left enters the difference between the rungs.
FAR = 3e-2  # above this residual the bath changes so much that the solves may be loose
PATIENCE = 6  # iterations without progress before the loop takes its residual for noise
REAL_AXIS = 5  # Gamma may move this many times more on the real axis; squared, on a lower rung

log = logging.getLogger(__name__)


def noise_floor(error: float, accuracy: float) -> float:
    """Returns the distance to its fixed point that is near enough for a rung with this error.

    The first rung's error is not known yet, so the one that the accuracy lets expect stands in.
    """
    if not math.isfinite(error):
        error = accuracy * GAIN_PER_RUNG ** (RUNGS_NEEDED - 1)
    return FLOOR_SHARE * error


@dataclass(frozen=True, kw_only=True)
class Approach:
    """How the loop approaches the fixed point of the present rung.

    ``residuals`` are those on this rung. They and the ``tolerance`` are on the accuracy's scale.
    """

    residuals: Sequence[float]
    real_axis: float  # the last change of Gamma on the real axis
    mixing: Mixing
    amplification: float  # 1 / (1 - lambda)
    is_drifting: bool
    is_linear: bool  # without interaction there is only one fixed point
    tolerance: float
    magnification: float = 1.0  # of the order, which moves so much further than the mixer sees

    @property
    def distance(self) -> float:
        """Returns how far the fixed point may still be: residual / (1 - lambda), times s / x."""
        return self.residuals[-1] * self.amplification * self.magnification

    def _floor(self, target: Target) -> float:
        """Returns the distance that is near enough on this rung."""
        of_bath = float(combined(target.sizes | {"truncation": 0.0, "fixed_point": 0.0}))
        floors = (noise_floor(error, target.bound) for error in (target.settled, of_bath))
        return max(self.tolerance, *floors)

    def is_near(self, target: Target) -> bool:
        """Returns whether the loop is at this rung's floor, or can come no nearer."""
        floor = self._floor(target)
        return self.distance <= floor or self._is_stalled(floor)

    def settling(self, target: Target, is_binding: bool) -> Settling:
        """Returns what the refinement must know of the approach, and logs the distance.

        If the ``target`` is binding, a last step must also bring its part within the margin.
        """
        floor = self._floor(target)
        is_smooth = self.real_axis <= REAL_AXIS**2 * max(floor, target.bound)
        is_at_floor = self.distance <= floor and is_smooth and self._is_stable
        # One more step of a fast loop halves its distance.
        is_near = self.mixing.slowest_mode < 1 / 2 and not self._unsettled(target.bound, 1 / 2)
        if is_binding:
            is_near = is_near and target.sizes["fixed_point"] / 2 <= target.margin
        is_stalled = self._is_stalled(floor)
        log.info(
            "the fixed point is %.1e away, at a slowest mode of %.2f; this rung's floor is %.1e%s",
            self.distance,
            self.mixing.slowest_mode,
            floor,
            ", and the loop has stalled" if is_stalled else "",
        )
        return Settling(
            unsettled=self._unsettled(target.bound),
            is_at_floor=is_at_floor,
            is_stalled=is_stalled,
            is_one_step_away=is_near,
        )

    @property
    def _is_stable(self) -> bool:
        return self.is_linear or self.mixing.is_stable

    def _unsettled(self, accuracy: float, share: float = 1.0) -> str | None:
        """Returns why this is no stable fixed point, even at a share of its distances; or None."""
        if share * self.distance > self.tolerance:
            return f"the distance to the fixed point is {self.distance:.1e}, not {self.tolerance:g}"
        if share * self.real_axis > REAL_AXIS * max(self.tolerance, accuracy):
            return f"the bath still changes by {self.real_axis:.1e} on the real axis"
        if not self._is_stable:
            return "this solution is not shown to be stable; it may be the middle branch"
        return None

    def _is_stalled(self, floor: float) -> bool:
        """Returns whether the last ``PATIENCE`` residuals are mere noise, which no longer falls."""
        noise = max(FAR, floor / FLOOR_SHARE)
        recent = self.residuals[-PATIENCE:]
        earlier = self.residuals[:-PATIENCE]
        if not earlier or self.is_drifting:
            return False
        return PROGRESS * min(earlier) < min(recent) < noise
