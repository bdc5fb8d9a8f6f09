"""The solved impurities in their lattice: from their Sigma to the local G, and to the next bath.

This is DMFT's self-consistency: Georges, Kotliar, Krauth, Rozenberg, Rev. Mod. Phys. 68, 13 (1996).
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.lattice_map import Ligands
from heom_mpi.dmft.lattice_problem import LatticeProblem, at
from heom_mpi.solve.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Shift:
    """A change of the lattice, for which the impurities are not solved again."""

    mu: float = 0.0  # while Sigma stays
    levels: tuple[float, ...] = ()  # by which those of each shell are lowered besides
    rigid: float = 0.0  # of mu, while Sigma(z) becomes Sigma(z + rigid)

    def among_flavours(self, setup: LatticeProblem) -> Array:
        """Returns the diagonal matrix that ``mu`` and ``levels`` add to zeta."""
        diagonal = np.full(len(setup.lattice.levels), self.mu)
        for shell, level in zip(setup.shells, self.levels, strict=False):
            diagonal[list(shell.flavours)] += level
        return np.diag(diagonal)


@dataclass(frozen=True, eq=False, kw_only=True)
class NextBath:
    gamma: Array
    unmatched: Array  # what the smoothing leaves in Delta(i w_n)
    moved: float  # how far the lattice's shift has moved Delta(i w_n), over the energy scale


@dataclass(frozen=True, eq=False)
class Embedding:
    """Shells are given by their numbers. One solution belongs to each."""

    setup: LatticeProblem
    solutions: tuple[Solution, ...]
    mu: float

    def zeta(self, z: Points, shell: int | None = None, sigma: Matrices | None = None) -> Matrices:
        """z - h - Sigma among all flavours. One shell may be given another ``sigma``."""
        zeta = z[:, None, None] * np.eye(len(self.setup.lattice.levels), dtype=complex)
        for number, solution in enumerate(self.solutions):
            own = sigma if number == shell else solution.self_energy(z)
            zeta[at(self.setup.shells[number].flavours)] -= solution.problem.model.levels + own
        return zeta

    def green(self, shell: int, z: Points, sigma: Matrices) -> Matrices:
        whole = self.setup.summed.green(self.zeta(z, shell, sigma), z + self.mu)
        return whole[at(self.setup.shells[shell].flavours)]

    def delta(self, shell: int, z: Points, sigma: Matrices) -> Matrices:
        whole = self.setup.summed.delta(self.zeta(z, shell, sigma), z + self.mu)
        return whole[at(self.setup.shells[shell].flavours)]

    def ligands(self, z: Points) -> Ligands | None:
        return self.setup.summed.ligands(self.zeta(z), z + self.mu)

    def spread(self, z: Points) -> Array:
        return self.setup.summed.spread(self.zeta(z), z + self.mu)

    def symmetrised(self, gamma: Array) -> Array:
        return self.setup.symmetrised(gamma, [each.impurity.structure for each in self.solutions])

    def next_bath(self, tolerance: float, shift: Shift) -> NextBath:
        """Returns the smooth bath that has the Delta(i w_n) of the shifted lattice."""
        setup, mesh = self.setup, self.setup.mesh

        def delta(z: Points, shift: Shift = shift) -> Matrices:
            zeta = self.zeta(z + shift.rigid) + shift.among_flavours(setup)
            return setup.summed.delta(zeta, z + shift.rigid + self.mu + shift.mu)

        gamma = self.symmetrised(setup.feedback(delta, tolerance))
        wanted, found = delta(mesh.matsubara), mesh.kernel(mesh.matsubara) @ mesh.blurred(gamma)
        unshifted = wanted if shift == Shift() else delta(mesh.matsubara, Shift())
        return NextBath(
            gamma=gamma,
            unmatched=np.abs(found - setup.lattice.frame.columns(wanted)).max(axis=1),
            moved=float(np.abs(wanted - unshifted).max() / setup.lattice.energy_scale),
        )
