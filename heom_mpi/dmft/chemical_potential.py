"""The lattice's side of a fixed filling.

Each iteration gives the impurity the filling by its own mu. The lattice then gets the mu at which
it has that filling too, with the new Sigma. Both searches are monotonic, and the two mu meet at the
fixed point.
"""

import numpy as np

from heom_mpi._integrals import running_integral
from heom_mpi._types import Array, Matrices, Points
from heom_mpi.bath.pade import PadeFermi
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.state import LigandCharge
from heom_mpi.solve.filling import Root, rising_root

EDGE_WEIGHT = 0.01  # a band edge is where this many states lie between it and the Fermi level
CARRIERS_AT_EDGE = 0.1  # thermal carriers in a gap, over their Boltzmann factor
NARROWEST_GAP = 0.15  # of the energy scale plus T; between closer edges lies only a dip


class Census:
    """The lattice's electrons, with the present Sigma and a shift of mu."""

    def __init__(self, embedding: Embedding) -> None:
        self._embedding, self._setup = embedding, embedding.setup
        reach = max(each.problem.reach for each in embedding.solutions)
        self._fermi = PadeFermi.covering(reach, self._setup.temperature, 0.0)
        self._z = self._fermi.poles.conj()
        self._zeta = embedding.zeta(self._z)

    def _arguments(self, shift: float) -> tuple[Matrices, Points]:
        unit = np.eye(self._zeta.shape[-1])
        return self._zeta + shift * unit, self._z + self._embedding.mu + shift

    def on_ligands(self, shift: float) -> float:
        """Those that count for the filling."""
        if not self._setup.counts_ligands:
            return 0.0
        found = self._setup.summed.ligands(*self._arguments(shift))
        return 0.0 if found is None else float(self._fermi.occupations(found.green).sum())

    def ligand_charge(self, shift: float) -> LigandCharge:
        here, step = self.on_ligands(shift), self._setup.temperature / 2
        slope = (self.on_ligands(shift + step) - here) / step
        return LigandCharge(here, self._embedding.mu + shift, slope)

    def shift_for(self, missing: float) -> float:
        """It gives the lattice ``missing`` electrons more than the impurities' G and ligands."""
        setup, scale = self._setup, self._setup.lattice.energy_scale
        pairs = zip(setup.shells, self._embedding.solutions, strict=True)
        own = sum(shell.sites * np.einsum("zff->z", each.green(self._z)) for shell, each in pairs)
        wanted = missing + self.on_ligands(0.0)

        def excess(shift: float) -> float:
            green = np.einsum(
                "zff,f->z", setup.summed.green(*self._arguments(shift)), setup.weights
            )
            on_sites = float(2 * self._fermi.weights @ (green - own).real)
            return on_sites + self.on_ligands(shift) - wanted

        return rising_root(excess, Root(0.0, setup.sites / scale), scale, 0.0, np.inf).position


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
