"""The change of a site's functions that makes it most like another site, and keeps the interaction.

The interaction allows a group of unitary matrices X: the real rotations and reflections for
Kanamori terms, permutations with phases for density terms, and all at J = 0. On that group
sum_s |X† A_s X - B_s|^2 is minimised, for some matrices A_s and B_s that describe the two sites.
Nothing is diagonalised or told to be degenerate, so noise cannot flip a decision.

With spinors, Kanamori terms also allow any rotation of the spin, and density terms the flip of all
spins.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.bath.matrices import adjoint, hermitian_basis, hermitian_parts
from heom_mpi.physics.model import rotations
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.spin_orbit import spin

# The sum has local minima. One start in twenty or more finds the lowest.
STARTS = 48  # in each batch
BATCHES = 6
STEPS = 40  # from each start


@dataclass(frozen=True, eq=False, kw_only=True)
class Alignment:
    """The unitary matrices on a site's functions that keep an ``interaction``.

    The functions are spin-orbitals if ``spinors``, and else orbitals. The interaction must treat
    all orbitals alike, and both spins.
    """

    interaction: LocalModel
    spinors: bool

    def between(self, own: Array, first: Array, noise: float, tolerance: float) -> Array | None:
        """Returns an X with X† own X = first for all samples within the tolerance, or None.

        It is the identity if that holds within the ``noise``.
        """
        size = own.shape[-1]
        if np.abs(own - first).max() <= noise:
            return np.eye(size)
        parts = hermitian_parts(np.array([own, first]))
        # No X changes an eigenvalue, and differences in the elements move one by at most this.
        if np.ptp(np.linalg.eigvalsh(parts), axis=0).max() > size * tolerance:
            return None
        is_real = not self.spinors and np.abs(parts.imag).max() <= noise
        generators = self._generators
        if is_real:
            # Complex phases would gain nothing, and cost the sum over k its time reversal.
            generators = (generators - generators.conj()) / 2
        for batch in range(BATCHES):
            turns = _fitted(self._starts(generators, batch), generators, *parts)
            turned = adjoint(turns)[:, None] @ own @ turns[:, None]
            misses = np.abs(turned - first).max(axis=(1, 2, 3))
            if misses.min() <= tolerance:
                best = turns[misses.argmin()]
                return np.asarray(best.real if is_real else best)
        return None

    @cached_property
    def _generators(self) -> Array:
        """Returns Hermitian matrices g that span those whose exp(ig) keeps the interaction."""
        generators = rotations.generators_of(self.interaction)
        if not self.spinors:
            size = self.interaction.orbitals
            of_both_spins = rotations.commuting(generators, np.array(spin(size)))
            generators = np.sqrt(2) * of_both_spins[:, :size, :size]
        # Among Hermitian matrices, the projector on their span is real.
        hermitian = hermitian_basis(generators.shape[-1])
        projector = np.einsum("kgf,lfg->kl", hermitian, rotations.part_along(generators, hermitian))
        values, directions = np.linalg.eigh(projector.real)
        return np.tensordot(directions.T[values > 1 / 2], hermitian, 1)

    def _starts(self, generators: Array, batch: int) -> Array:
        """Returns members of the group that are spread over all of it, the same in every run.

        Each is a relabelling, which no generator may reach, times a random exp(ig).
        """
        unit = np.eye(self.interaction.orbitals)
        spins = [np.eye(2), np.eye(2)[::-1]] if self.spinors else [np.eye(1)]
        relabellings = [
            np.kron(spin, unit[list(order)] * (1, *signs))
            for order in permutations(range(len(unit)))
            for signs in product((1, -1), repeat=len(unit) - 1)
            for spin in spins
        ]
        angles = np.random.RandomState(batch).uniform(-np.pi, np.pi, (STARTS, len(generators)))
        chosen = np.arange(STARTS) % len(relabellings)
        return np.array(relabellings)[chosen] @ _exponentials(angles, generators)


def _exponentials(angles: Array, generators: Array) -> Array:
    """Returns exp(i sum_k angles[k] generators[k]) for each row of the angles."""
    values, vectors = np.linalg.eigh(np.tensordot(angles, generators, 1))
    return (vectors * np.exp(1j * values)[:, None]) @ adjoint(vectors)


def _fitted(turns: Array, generators: Array, own: Array, first: Array) -> Array:
    """Returns each X moved to a minimum of |X† own X - first|, by Levenberg and Marquardt's steps.

    X -> X exp(i t g) changes M = X† own X by i t [M, g]. The damping is the squared residual, so
    that the last steps resolve the smallest splitting.
    """
    least_damping = 1e-14 * np.sum(np.abs([own, first]) ** 2)
    for _ in range(STEPS):
        turned = adjoint(turns)[:, None] @ own @ turns[:, None]
        products = 1j * np.einsum("tsab,kbc->tksac", turned, generators, optimize=True)
        slopes = (products + adjoint(products)).reshape(len(turns), len(generators), -1)
        residuals = (first - turned).reshape(len(turns), -1, 1)
        damping = np.sum(np.abs(residuals) ** 2, axis=1, keepdims=True) + least_damping
        normal = (slopes.conj() @ slopes.swapaxes(1, 2)).real + damping * np.eye(len(generators))
        angles = np.linalg.solve(normal, (slopes.conj() @ residuals).real)
        turns = turns @ _exponentials(angles[..., 0], generators)
    return turns
