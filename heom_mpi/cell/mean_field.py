"""A cell with a static Sigma: its bare occupations, and the first bath of its loop."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.bath.pade import PadeFermi
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.lattice_problem import LatticeProblem, at
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.dmft.start import K_SPACING, SEED_POLARISATION, Start
from heom_mpi.solve.filling import Root, rising_root

# These shape a first guess, and change no solution.
ROUNDS, STEP_SHARE = 8, 0.4  # of the Hartree iteration
INSULATOR_WIDTH = 0.15  # of the pole of Sigma, over the energy scale


@dataclass(frozen=True, eq=False)
class MeanField:
    """``sigma`` has a number for each flavour, which adds to the shells' own levels."""

    setup: LatticeProblem
    lattice: LatticeMap
    sigma: Array
    potentials: Potentials

    @classmethod
    def bare(cls, setup: LatticeProblem, spacing: float = 1.0) -> "MeanField":
        sigma = np.zeros(len(setup.lattice.levels))
        return cls(setup, setup.lattice.on_grid(spacing), sigma, setup.potentials).filled()

    @classmethod
    def settled(cls, setup: LatticeProblem) -> "MeanField":
        """Roughly Hartree's solution."""
        field = cls.bare(setup, K_SPACING)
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
        setup, unit = self.setup, np.eye(len(self.sigma))
        zeta = (z[:, None] - self.sigma - sigma)[:, :, None] * unit
        for shell, raised in zip(
            setup.shells, self.potentials.above(setup.potentials), strict=True
        ):
            zeta[at(shell.flavours)] -= shell.model.levels - raised * np.eye(len(shell.flavours))
        return zeta, z + self.potentials.mu

    @cached_property
    def occupations(self) -> Array:
        green = self.lattice.green(*self._arguments(self._fermi.poles.conj()))
        return self._fermi.occupations(np.diagonal(green, axis1=1, axis2=2))

    @cached_property
    def ligand_electrons(self) -> float:
        found = self.lattice.ligands(*self._arguments(self._fermi.poles.conj()))
        return 0.0 if found is None else float(self._fermi.occupations(found.green).sum())

    def spread(self) -> float:
        lowest = np.array([1j * np.pi * self.setup.temperature])
        return float(self.lattice.spread(*self._arguments(lowest))[0])

    def delta(self, z: Points, sigma: Array) -> Matrices:
        """With a further Sigma, indexed (point, flavour)."""
        return self.lattice.delta(*self._arguments(z, sigma))

    def electrons(self) -> list[float]:
        """Of one site of each shell."""
        return [float(self.occupations[list(shell.flavours)].sum()) for shell in self.setup.shells]

    def filled(self) -> "MeanField":
        """At the mu of the filling, if that is given."""
        setup = self.setup
        if (filling := setup.filling) is None:
            return self

        def excess(mu: float) -> float:
            there = self._at(mu)
            counted = there.ligand_electrons if setup.counts_ligands else 0.0
            return float(setup.weights @ there.occupations + counted - filling)

        scale = self.lattice.energy_scale
        guess = Root(self.potentials.mu, setup.weights.sum() / (2 * scale))
        return self._at(rising_root(excess, guess, scale, 0.0, np.inf).position)

    def _at(self, mu: float) -> "MeanField":
        """Returns the same Sigma and V_dc at another mu."""
        return replace(self, potentials=replace(self.potentials, mu=mu))

    def with_hartree(self, occupations: Array) -> "MeanField":
        """Returns the field with Hartree's Sigma and the V_dc of these occupations."""
        sigma, values = np.zeros_like(self.sigma), []
        for shell in self.setup.shells:
            own = list(shell.flavours)
            sigma[own] = shell.model.pair_energies @ occupations[own]
            values.append(float(shell.double_counting.potential(occupations[own].sum())))
        potentials = replace(self.potentials, double_counting=tuple(values))
        return replace(self, sigma=sigma, potentials=potentials).filled()


def first_guess(setup: LatticeProblem, spins: list[int], insulator: bool) -> Start:
    """Hartree's Sigma, and a part whose tail is that of independent flavours.

    In a metal that is v z / (z + i scale)^2, which vanishes at the Fermi level. In an insulator it
    is a pole there. ``spins`` has a direction for each shell, which polarises its part.
    """
    field, scale = MeanField.settled(setup), setup.lattice.energy_scale
    occupations = field.occupations.copy()
    variances = np.zeros_like(occupations)
    for shell, spin in zip(setup.shells, spins, strict=True):
        own, signs = list(shell.flavours), np.repeat([spin, -spin], shell.model.orbitals)
        chances = np.clip(occupations[own], 0, 1)
        variances[own] = shell.model.pair_energies**2 @ (chances * (1 - chances))
        occupations[own] += SEED_POLARISATION * signs * np.minimum(chances, 1 - chances)
    field = field.with_hartree(occupations)

    def delta(z: Points) -> Array:
        shape = 1 / (z + 1j * INSULATOR_WIDTH * scale) if insulator else z / (z + 1j * scale) ** 2
        return field.delta(z, np.outer(shape, variances))

    return Start(delta=delta, potentials=field.potentials)
