"""The solved impurities in their lattice: from their Sigma to the local G, and to the next bath.

This is DMFT's self-consistency: Georges, Kotliar, Krauth, Rozenberg, Rev. Mod. Phys. 68, 13 (1996).
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.accuracy.snapshots import Snapshot, snapshot
from heom_mpi.dmft.lattice_map import Ligands
from heom_mpi.dmft.lattice_problem import LatticeProblem, at
from heom_mpi.heom.solve.solution import Solution

NOISE_RANGE = 3.0  # times its tolerance: how far a match may miss a noisy Delta(i w_n)


@dataclass(frozen=True, kw_only=True)
class LatticeChange:
    """A change of the lattice's mu and levels, for which the impurities are not solved again."""

    mu: float = 0.0  # while Sigma stays
    levels: tuple[float, ...] = ()  # by which the levels of each shell are lowered besides
    rigid: float = 0.0  # of mu, while Sigma(z) becomes Sigma(z + rigid)

    def among_flavours(self, setup: LatticeProblem) -> Array:
        """Returns the diagonal matrix that ``mu`` and ``levels`` add to zeta."""
        diagonal = np.full(len(setup.lattice.levels), self.mu)
        for shell, level in zip(setup.shells, self.levels, strict=False):
            diagonal[list(shell.flavours)] += level
        return np.diag(diagonal)


@dataclass(frozen=True, eq=False, kw_only=True)
class NextBath:
    """The lattice's answer to an iteration: the smooth ``gamma`` on the mesh, and its errors."""

    gamma: Array
    unmatched: Array  # what the smoothing leaves in each row of Delta, indexed (w_n, flavour)
    moved: float  # how far the lattice's change has moved Delta(i w_n), over the energy scale


@dataclass(frozen=True, eq=False)
class Embedding:
    """The lattice of ``setup`` at ``mu``, with the Sigma of one solution on each shell.

    The methods take a shell by its number.
    """

    setup: LatticeProblem
    solutions: tuple[Solution, ...]
    mu: float

    def zeta(self, z: Points, shell: int | None = None, sigma: Matrices | None = None) -> Matrices:
        """Returns z - h - Sigma among all flavours. One ``shell`` may get another ``sigma``."""
        zeta = z[:, None, None] * np.eye(len(self.setup.lattice.levels), dtype=complex)
        for number, solution in enumerate(self.solutions):
            own = sigma if number == shell else solution.self_energy(z)
            zeta[at(self.setup.shells[number].flavours)] -= solution.problem.model.levels + own
        return zeta

    def green(self, shell: int, z: Points, sigma: Matrices) -> Matrices:
        """Returns the local G on a shell, if that shell has the self-energy ``sigma``."""
        whole = self.setup.summed.green(self.zeta(z, shell, sigma), z + self.mu)
        return whole[at(self.setup.shells[shell].flavours)]

    def delta(self, shell: int, z: Points, sigma: Matrices) -> Matrices:
        """Returns Delta = zeta - 1 / G on a shell, if that shell has the self-energy ``sigma``."""
        whole = self.setup.summed.delta(self.zeta(z, shell, sigma), z + self.mu)
        return whole[at(self.setup.shells[shell].flavours)]

    def ligands(self, z: Points) -> Ligands | None:
        """Returns the ligands' levels, Delta and G, or None if there are no ligands."""
        return self.setup.summed.ligands(self.zeta(z), z + self.mu)

    def scatter_among_sites(self, z: Points) -> Array:
        """Returns, at each z, how far level + Delta of a site is from the mean of its shell."""
        return self.setup.summed.scatter_among_sites(self.zeta(z), z + self.mu)

    def shell_snapshot(self, shell: int) -> Snapshot:
        """Returns the quantities by which a shell's rungs are compared, with the lattice's G."""
        local_green = partial(self.green, shell)
        matsubara = self.setup.mesh.matsubara
        return snapshot(self.solutions[shell], local_green, matsubara, self.setup.contour)

    def symmetrised(self, gamma: Array) -> Array:
        """Returns Gamma averaged over the symmetries of the solved impurities and the lattice."""
        structures = [each.impurity.whole_structure for each in self.solutions]
        return self.setup.symmetrised(gamma, structures)

    def kept_slopes(self, z: Points) -> Array:
        """Returns, at each z, the factor from an error of the loop's Delta to the impurities'."""
        return self.setup.summed.kept_slopes(self.zeta(z), z + self.mu)

    @cached_property
    def matsubara_slopes(self) -> Array:
        """Returns the ``kept_slopes`` at the mesh's Matsubara frequencies."""
        return self.kept_slopes(self.setup.mesh.matsubara)

    def _changed(self, change: LatticeChange, z: Points) -> tuple[Matrices, Points]:
        """Returns zeta among all flavours and z + mu, after a change of the lattice."""
        zeta = self.zeta(z + change.rigid) + change.among_flavours(self.setup)
        return zeta, z + change.rigid + self.mu + change.mu

    def next_bath(self, tolerance: float, change: LatticeChange, noise: float) -> NextBath:
        """Returns the smooth bath that has the Delta(i w_n) of the changed lattice.

        It is not matched within the ``noise``, whose effect the rungs' differences show.
        """
        setup = self.setup
        mesh = setup.mesh
        lattice = setup.summed
        slopes = self.matsubara_slopes

        def kept(z: Points) -> Matrices:
            return lattice.kept_delta(*self._changed(change, z))

        gamma = self.symmetrised(setup.smooth_gamma(kept, max(tolerance, noise), noise))
        found = mesh.kernel(mesh.matsubara) @ mesh.blurred(gamma)
        missed = lattice.frame.matrices(found - lattice.frame.columns(kept(mesh.matsubara)))
        moved = 0.0
        if change != LatticeChange():
            changed, unchanged = (
                lattice.delta(*self._changed(own, mesh.matsubara))
                for own in (change, LatticeChange())
            )
            moved = (np.abs(changed - unchanged).max(axis=(1, 2)) / slopes).max()
        return NextBath(
            gamma=gamma,
            unmatched=slopes[:, None]
            * np.maximum(np.abs(missed).max(axis=2) - NOISE_RANGE * noise, 0),
            moved=float(moved / lattice.kept_scale),
        )
