"""The lattice's side of a fixed filling.

Each iteration gives the impurity the filling by its own mu. The lattice then gets the mu at which
it has that filling too, with the new Sigma. Both searches are monotonic, and the two mu meet at the
fixed point.
"""

import numpy as np

from heom_mpi._integrals import running_integral
from heom_mpi._types import Array
from heom_mpi.bath.pade import PadeFermi
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.solve.filling import Root, rising_root

EDGE_WEIGHT = 0.01  # a band edge is where this many states lie between it and the Fermi level
CARRIERS_AT_EDGE = 0.1  # thermal carriers in a gap, over their Boltzmann factor
NARROWEST_GAP = 0.15  # of the energy scale plus T; between closer edges lies only a dip


def lattice_shift(embedding: Embedding, missing: float) -> float:
    """The change of mu that gives the lattice ``missing`` electrons more than the impurities' G."""
    setup, solutions, scale = (
        embedding.setup,
        embedding.solutions,
        embedding.setup.lattice.energy_scale,
    )
    fermi = PadeFermi.covering(
        max(each.problem.reach for each in solutions), setup.temperature, 0.0
    )
    z = fermi.poles.conj()
    zeta, own = embedding.zeta(z), sum(np.einsum("zff->z", each.green(z)) for each in solutions)

    def excess(shift: float) -> float:
        green = setup.summed.green(zeta + shift * np.eye(zeta.shape[-1]))
        return float(2 * fermi.weights @ (np.einsum("zff->z", green) - own).real) - missing

    return rising_root(excess, Root(position=0.0, slope=1 / scale), scale, 0.0, np.inf).position


def gap_shift(setup: LatticeProblem, spectrum: Array) -> float:
    """How far to lower the whole spectrum, given on the contour.

    Inside a gap the filling no longer depends on mu. There mu is pulled to the gap's middle, as
    strongly as thermal carriers are too few to show in the filling.
    """
    if setup.filling is None or setup.filling != round(setup.filling):
        return 0.0
    omega, temperature = setup.contour.real, setup.temperature
    below = running_integral(np.maximum(spectrum, 0), omega)
    at_zero = np.interp(0.0, omega, below)
    lower, upper = np.interp([at_zero - EDGE_WEIGHT, at_zero + EDGE_WEIGHT], below, omega)
    carriers = CARRIERS_AT_EDGE * np.exp(-(upper - lower) / (2 * temperature))
    is_gap = upper - lower > NARROWEST_GAP * (setup.lattice.energy_scale + temperature)
    return float(is_gap * np.exp(-carriers / setup.accuracy) * (lower + upper) / 2)
