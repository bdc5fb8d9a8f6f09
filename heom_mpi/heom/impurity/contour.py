"""The frequencies in the complex plane at which a solve watches and samples its curves."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.physics.bath.smoothing import matsubara_points

CONTOUR_POINTS = 300  # at which a curve is watched; more miss fewer peaks, and cost evaluations
CANDIDATES = 8  # for each of those, or for each point that is to be picked
CORE_OF_REACH = 8  # a divisor; a larger one gives a hot spectrum's center more points


@dataclass(frozen=True, eq=False, kw_only=True)
class Contour:
    """The points center + w + i eta(w) for |w| < reach, and the Matsubara axis above the center.

    Without an ``eta`` they lie on the real axis.
    """

    temperature: float
    center: float
    reach: float
    eta: ArrayFunction | None = None

    @classmethod
    def of(cls, problem: Problem, eta: ArrayFunction | None = None) -> "Contour":
        """Returns the contour about a problem's Fermi level that covers its spectrum."""
        return cls(
            temperature=problem.temperature,
            center=problem.fermi_level,
            reach=problem.reach,
            eta=eta,
        )

    def along(self, count: int = CONTOUR_POINTS, right_half: bool = False) -> Array:
        """Returns points that are evenly spaced near the center, and geometrically far from it.

        With ``right_half`` all lie right of it, since particle-hole symmetry gives the others.
        """
        core = min(np.pi * self.temperature, self.reach / CORE_OF_REACH)
        end = np.arcsinh(self.reach / core)
        if right_half:
            steps = np.arange(count)
            steps_to_end: float = count
        else:
            steps = np.arange(-count // 2, count // 2)
            steps_to_end = count / 2
        # The half step keeps points off w = 0, where poles like to sit.
        omega = core * np.sinh(end * (steps + 0.5) / steps_to_end)
        return self.center + omega + 1j * (0 if self.eta is None else self.eta(omega))

    def above(self, omega: Array) -> Array:
        """Returns the contour's points above some frequencies."""
        return omega + 1j * (0 if self.eta is None else self.eta(omega - self.center))

    @property
    def matsubara(self) -> Array:
        """Returns the points center + i w_n at which the Matsubara axis is sampled."""
        return self.center + matsubara_points(self.temperature, self.reach)

    def candidates(self, count: int, right_half: bool) -> Array:
        """Returns the finer set of points from which ``count`` are to be picked."""
        return self.along(CANDIDATES * max(count, CONTOUR_POINTS), right_half)

    def place(self, count: int, right_half: bool, guide: ArrayFunction | None) -> Array:
        """Returns so many points to solve.

        Half of their density follows ``along``, and half the relative change of the ``guide``.
        """
        candidates = self.candidates(count, right_half)
        density = np.ones(len(candidates))
        if guide is not None:
            values = guide(candidates)
            change = np.abs(np.gradient(values)) / (np.abs(values) + np.abs(values).mean())
            density += np.nan_to_num(change / (change.mean() + 1e-300))
        return candidates[pick(density, count)]


def pick(density: Array, count: int) -> Array:
    """Returns so many distinct indices, which divide a density into equal shares."""
    total = np.cumsum(density)
    found = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1]) - np.arange(count)
    return np.minimum(np.maximum.accumulate(found), len(density) - count) + np.arange(count)
