"""The error of one rung, as the rungs below it have shown it for a nearly equal problem."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.error_band import interpolated
from heom_mpi.accuracy.snapshots import Snapshot
from heom_mpi.heom.solve.solution import Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownError:
    """The truncation's ``part`` of a budget, and its error ``band`` of A at the points ``omega``.

    The part has its functions at the points ``matsubara`` and ``contour``. It was measured for a
    solution with this ``green``, at the former points, and this ``density`` matrix.
    """

    part: Snapshot
    band: Array
    omega: RealGrid
    matsubara: Points
    contour: Points
    green: Array
    density: Array

    @classmethod
    def of(cls, approximation: Approximation) -> "KnownError":
        """Returns what the rungs of a finished result have measured."""
        solution = approximation.solution
        return cls(
            part=approximation.budget.parts["truncation"],
            band=approximation.band["truncation"],
            omega=approximation.dense[0],
            matsubara=approximation.matsubara,
            contour=approximation.contour,
            green=solution.green(approximation.matsubara),
            density=solution.density,
        )

    def part_at(self, matsubara: Points, contour: Points) -> Snapshot:
        """Returns the ``part`` at other points, since those follow the reach of the bath."""
        part = {key: np.asarray(error) for key, error in self.part.items()}
        for key in ("G", "Sigma"):
            part[key] = interpolated(matsubara.imag, self.matsubara.imag, part[key])
        for key in ("spectrum", "scattering"):
            part[key] = interpolated(contour.real, self.contour.real, part[key])
        return part

    def band_at(self, z: Points) -> Array:
        """Returns the error band of A at points just above the real axis."""
        return interpolated(z.real, self.omega, self.band)

    def distance_to(self, solution: Solution) -> float:
        """Returns how far a solution is from the measured one, in the units of the accuracy."""
        of_green = np.abs(solution.green(self.matsubara) - self.green).max()
        of_density = np.abs(solution.density - self.density).max()
        return float(max(solution.problem.energy_scale * of_green, of_density))
