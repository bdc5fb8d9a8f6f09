"""Where the points of a channel lie, and how well they and the curve through them are solved."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points, RealArray
from heom_mpi.heom.impurity.channels import Channel
from heom_mpi.heom.impurity.contour import Contour, pick
from heom_mpi.linalg.krylov.convergence import ConvergenceTest, allowed_errors

MATSUBARA_POINTS = 6  # solved on that axis, at most
MATSUBARA_DECAY = 0.7  # each Matsubara frequency is this much less likely a point than the last
CURVE_TOLERANCE = 20  # of the residual, for a curve times the energy; a smaller one costs steps
MATSUBARA_SHARE = 0.02  # of that tolerance, since the accuracy is measured there
TRUNCATION_SHARE = 0.3  # of the difference to a smaller hierarchy, by which a projection may move
CURVE_SHARE = 0.5  # of a point's tolerance or residual, for the curve; the rest is for its vector


@dataclass(frozen=True, eq=False, kw_only=True)
class Curves:
    """The curves of an earlier solve, by channel, which have settled on the ``contour``."""

    by_name: dict[str, ArrayFunction]
    contour: Contour
    depth: float  # of their truncation


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """The points of one solve, and their tolerances."""

    contour: Contour
    count: int  # of points
    energy_scale: float
    residual: float  # wanted of each point
    method: str  # the first to try
    most_points: int  # of a projection, for which there is memory
    checked: bool  # every point gets a solution vector and a true residual
    strict: bool  # every point must meet the residual; else a small error will do
    warm: bool  # solves may start from earlier solutions
    step_ratio: float  # as in ``ConvergenceTest``
    below: Curves | None = None  # the curves of the next smaller hierarchy

    def typical(self, channel: Channel) -> float:
        """Returns the size of the channel's usual values."""
        return channel.unit / self.energy_scale

    def count_of(self, channel: Channel) -> int:
        """Returns the number of points to solve, which particle-hole symmetry halves."""
        return (self.count + 1) // 2 if channel.particle_hole else self.count

    def points(self, channel: Channel, count: int, guide: ArrayFunction | None) -> Points:
        """Returns a few Matsubara points, and others where the earlier curve ``guide`` bends."""
        axis = self.contour.matsubara
        on_axis = min(MATSUBARA_POINTS, count // 4, len(axis))
        axis = axis[pick(MATSUBARA_DECAY ** np.arange(len(axis)), on_axis)]
        along = self.contour.place(count - len(axis), bool(channel.particle_hole), guide)
        return np.concatenate([axis, along])

    def allowed_errors(self, channel: Channel, z: Points, values: Array) -> RealArray:
        """Returns the error of each value that excuses its point from the residual."""
        tolerances = np.zeros(len(z)) if self.strict else self._curve_tolerances(channel, z)
        return allowed_errors(tolerances, values, self.typical(channel))

    def negligible(self, channel: Channel, curve: ArrayFunction, z: Points) -> RealArray:
        """Returns the errors of a curve that its truncation's would hide, at points on the contour.

        A truncation leaves false ripples at high frequencies, which are not worth further points.
        """
        if self.below is None or channel.name not in self.below.by_name:
            return np.zeros(len(z))
        z = z.real + 1j * np.maximum(z.imag, self.below.contour.above(z.real).imag)
        return TRUNCATION_SHARE * np.abs(curve(z) - self.below.by_name[channel.name](z))

    def is_done(
        self, channel: Channel, z: Points, values: Array, residuals: RealArray, errors: RealArray
    ) -> Array:
        """Returns for each point whether it meets the residual, or its error is small enough."""
        return (residuals <= self.residual) | (errors < self.allowed_errors(channel, z, values))

    def distance(self, channel: Channel, values: Array, others: Array) -> RealArray:
        """Returns |values - others| over the typical value; near a pole, that of the inverses."""
        typical = self.typical(channel)
        return np.abs(values - others) / typical / np.maximum(1, np.abs(values) / typical) ** 2

    def convergence_test(self, channel: Channel, z: Points, real: bool) -> ConvergenceTest:
        """Returns when a curve has settled. A ``real`` one is watched on half of the contour."""
        axis = self.contour.matsubara
        along = self.contour.along(right_half=real)
        watched = np.concatenate([along, axis])
        share = CURVE_SHARE if self.checked and not self.strict else 1
        return ConvergenceTest(
            shifts=-1j * watched,
            tolerances=share * self._curve_tolerances(channel, watched),
            gains=np.append(np.zeros(len(along)), channel.unit / axis.imag),
            typical=self.typical(channel),
            solved=-1j * (z if self.strict else z[:0]),
            residual=CURVE_SHARE * self.residual,
            step_ratio=self.step_ratio,
        )

    def _curve_tolerances(self, channel: Channel, z: Points) -> RealArray:
        """Returns how far a curve may still move at z, unless it is near a pole."""
        shares = np.where(np.isin(z, self.contour.matsubara), MATSUBARA_SHARE, 1)
        return CURVE_TOLERANCE * self.residual * self.typical(channel) * shares
