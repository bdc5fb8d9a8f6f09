"""The lattice's side of a fixed filling.

Each iteration gives the impurity the filling by its own mu. The lattice then gets the mu at which
it has that filling too, with the new Sigma. Both searches are monotonic, and the two mu meet at the
fixed point.
"""

import numpy as np

from heom_mpi._integrals import running_integral
from heom_mpi._types import Array
from heom_mpi.bath.pade import PadeFermi
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.impurity.filling import Root, rising_root
from heom_mpi.impurity.solution import Solution

EDGE_WEIGHT = 0.01  # a band edge is where this many states lie between it and the Fermi level
CARRIERS_AT_EDGE = 0.1  # thermal carriers in a gap, over their Boltzmann factor
NARROWEST_GAP = 0.15  # of the energy scale plus T; between closer edges lies only a dip


def lattice_shift(setup: LatticeProblem, solution: Solution, missing: float) -> float:
    """The change of mu that gives the lattice ``missing`` electrons more than the impurity's G."""
    model, energy = solution.problem.model, setup.lattice.energy
    fermi = PadeFermi.covering(solution.problem.reach, setup.temperature, 0.0)
    z = fermi.poles.conj()
    own = solution.green(z)
    sigma = solution.self_energy(z, own)

    def excess(shift: float) -> float:
        more = np.trace(setup.green(model, z + shift, sigma) - own, axis1=1, axis2=2)
        return float(2 * fermi.weights @ more.real) - missing

    return rising_root(excess, Root(position=0.0, slope=1 / energy), energy, 0.0, np.inf).position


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
    is_gap = upper - lower > NARROWEST_GAP * (setup.lattice.energy + temperature)
    return float(is_gap * np.exp(-carriers / setup.accuracy) * (lower + upper) / 2)
