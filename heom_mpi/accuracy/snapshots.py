"""The numbers of one solve whose errors are estimated, by comparing them between rungs."""

from collections.abc import Callable

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.heom.solve.solution import Solution

Snapshot = dict[str, Array]  # the quantities that ``snapshot`` lists, or their absolute errors
OfSelfEnergy = Callable[[Array, Array], Array]  # takes z and Sigma(z), and returns G(z) or Delta(z)


def snapshot(
    solution: Solution, dyson: OfSelfEnergy, matsubara: Points, contour: Points
) -> Snapshot:
    """Returns the quantities of a solution that have an error estimate, by their names.

    "G" and "Sigma" are matrices at the ``matsubara`` points. "spectrum" (-Im G / pi) and
    "scattering" (-Im Sigma) are diagonals at the ``contour`` points, which lie above the real axis.
    The others are averages, but for "mu", which is minus the mean local level. ``dyson`` gives the
    reported G from Sigma.
    """
    model = solution.problem.model
    density = solution.density
    z = np.concatenate([matsubara, contour])
    self_energy = solution.self_energy(z)
    green = dyson(z, self_energy)
    return {
        "G": green[: len(matsubara)],
        "Sigma": self_energy[: len(matsubara)],
        "spectrum": spectrum_of(green[len(matsubara) :]),
        "scattering": np.pi * spectrum_of(self_energy[len(matsubara) :]),
        "occupations": solution.occupations,
        "double_occupancy": model.double_occupancy(density),
        "kinetic_energy": np.array(solution.kinetic_energy),
        "potential_energy": np.trace(model.interaction @ density).real,
        "mu": -model.levels.diagonal().real.mean(),
    }


def spectrum_of(green: Array) -> Array:
    """Returns A_f = -Im G_ff / pi, indexed (frequency, flavour)."""
    return -np.diagonal(green, axis1=-2, axis2=-1).imag / np.pi
