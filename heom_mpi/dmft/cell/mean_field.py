"""A cell with a static Sigma: the bare bands, and Hartree's approximation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.lattice_problem import LatticeProblem, at
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.heom.solve.filling import Root, rising_root
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.lattice.zone_sum import ROUGH_SPACING

# These shape a first guess, and change no solution.
ROUNDS = 8  # of the Hartree iteration
STEP_SHARE = 0.4  # of the change of the occupations, which each round takes
ROUGH_FILLING = 2e-3  # electrons on a site: how closely each round meets the filling


@dataclass(frozen=True, eq=False)
class MeanField:
    """The problem ``setup`` with a static Sigma, at some ``potentials``.

    ``sigma`` has a number for each flavour, which adds to the shells' own levels. ``lattice`` is
    the problem's map, perhaps on a coarser k-grid.
    """

    setup: LatticeProblem
    lattice: LatticeMap
    sigma: Array
    potentials: Potentials

    @classmethod
    def bare(cls, setup: LatticeProblem, spacing: float = 1.0) -> "MeanField":
        """Returns the bands at Sigma = 0 and at the filling, on a k-grid of this ``spacing``."""
        sigma = np.zeros(len(setup.lattice.levels))
        return cls(setup, setup.lattice.on_grid(spacing), sigma, setup.potentials).at_filling()

    @classmethod
    def hartree(cls, setup: LatticeProblem) -> "MeanField":
        """Returns Hartree's solution roughly: a few damped iterations on a coarse k-grid."""
        field = cls.bare(setup, ROUGH_SPACING)
        occupations = field.occupations
        for _ in range(ROUNDS):
            field = field.with_hartree(occupations)
            occupations = occupations + STEP_SHARE * (field.occupations - occupations)
        return field

    @cached_property
    def _fermi(self) -> PadeFermi:
        return PadeFermi.covering(2 * self.setup.reach, self.setup.temperature, 0.0)

    def _arguments(self, z: Points, sigma: Array | float = 0.0) -> tuple[Matrices, Points]:
        """Returns zeta = z - h - Sigma at these potentials, and z + mu."""
        setup = self.setup
        unit = np.eye(len(self.sigma))
        zeta = (z[:, None] - self.sigma - sigma)[:, :, None] * unit
        changes = self.potentials.above(setup.potentials)
        for shell, raised in zip(setup.shells, changes, strict=True):
            zeta[at(shell.flavours)] -= shell.model.levels - raised * np.eye(len(shell.flavours))
        return zeta, z + self.potentials.mu

    @cached_property
    def occupations(self) -> Array:
        """Returns each flavour's occupation, from the local G at the Padé poles."""
        green = self.lattice.green(*self._arguments(self._fermi.poles.conj()))
        return self._fermi.occupations(np.diagonal(green, axis1=1, axis2=2))

    @cached_property
    def ligand_electrons(self) -> float:
        """Returns the electrons on all ligands of the cell."""
        found = self.lattice.ligands(*self._arguments(self._fermi.poles.conj()))
        return 0.0 if found is None else float(self._fermi.occupations(found.green).sum())

    def scatter_among_sites(self) -> float:
        """Returns how far a site's level plus Delta(i pi T) is from its kind's mean, at most."""
        lowest = np.array([1j * np.pi * self.setup.temperature])
        return float(self.lattice.scatter_among_sites(*self._arguments(lowest))[0])

    def delta(self, z: Points, sigma: Array) -> Matrices:
        """Returns Delta(z), with a further diagonal ``sigma`` that is indexed (point, flavour)."""
        return self.lattice.delta(*self._arguments(z, sigma))

    def electrons(self) -> list[float]:
        """Returns the electrons on one site of each shell."""
        return [float(self.occupations[list(shell.flavours)].sum()) for shell in self.setup.shells]

    def at_filling(self, tolerance: float = 0.0) -> "MeanField":
        """Returns the field at the mu that gives the problem's filling; without one, itself.

        Each site may miss it by the ``tolerance``.
        """
        setup = self.setup
        filling = setup.filling
        if filling is None:
            return self

        def excess(mu: float) -> float:
            there = self._at(mu)
            counted = there.ligand_electrons if setup.counts_ligands else 0.0
            return float(setup.weights @ there.occupations + counted - filling)

        scale = self.lattice.energy_scale
        guess = Root(self.potentials.mu, setup.weights.sum() / (2 * scale))
        return self._at(rising_root(excess, guess, scale, tolerance * setup.sites, np.inf).position)

    def _at(self, mu: float) -> "MeanField":
        """Returns the same Sigma and V_dc at another mu."""
        return replace(self, potentials=replace(self.potentials, mu=mu))

    def with_hartree(self, occupations: Array) -> "MeanField":
        """Returns the field with Hartree's Sigma and the V_dc of these occupations."""
        sigma = np.zeros_like(self.sigma)
        values = []
        for shell in self.setup.shells:
            own = list(shell.flavours)
            sigma[own] = shell.model.pair_energies @ occupations[own]
            values.append(float(shell.double_counting.potential(occupations[own].sum())))
        potentials = replace(self.potentials, double_counting=tuple(values))
        return replace(self, sigma=sigma, potentials=potentials).at_filling(ROUGH_FILLING)
