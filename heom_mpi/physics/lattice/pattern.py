"""The symmetry of the matrices on a site: which elements vanish, and which are equal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from heom_mpi._types import Array
from heom_mpi.physics.model.charges import Blocks

Permutations = frozenset[tuple[int, ...]]


def blocks_of(linked: Array) -> Blocks:
    """Returns the sets of indices that a Boolean matrix links, directly or through others."""
    count, owner = connected_components(linked, directed=False)
    return tuple(tuple(np.flatnonzero(owner == block).tolist()) for block in range(count))


def mask_of(blocks: Blocks) -> Array:
    """Returns the Boolean matrix that is true where row and column lie in the same block."""
    mask = np.zeros((sum(map(len, blocks)),) * 2, dtype=bool)
    for block in blocks:
        mask[np.ix_(block, block)] = True
    return mask


def generic_hermitian(shape: tuple[int, ...], seed: int = 0) -> Array:
    """Returns Hermitian matrices of norm up to 1 without any symmetry, the same in every run."""
    matrices = np.random.RandomState(seed).uniform(-1, 1, (*shape, 2)) @ [1, 1j]
    return (matrices + matrices.conj().swapaxes(-1, -2)) / (3 * shape[-1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Pattern:
    """Matrices X that vanish outside the ``blocks``, and that the ``permutations`` keep.

    With time reversal they also equal T X^T T†, for the unitary matrix T = ``reversal``.
    """

    blocks: Blocks
    permutations: Permutations
    reversal: Array | None

    @cached_property
    def _mask(self) -> Array:
        return mask_of(self.blocks)

    @property
    def is_real(self) -> bool:
        """Returns whether time reversal maps each function to itself, so that X = X^T."""
        return self.reversal is not None and bool(self.reversal.diagonal().all())

    @property
    def kinds(self) -> tuple[int, ...]:
        """Returns for each function the first one that has the same diagonal element."""
        size = len(self._mask)
        diagonal = self.projected(np.diag(2.0 ** np.arange(size))).diagonal()
        return tuple(int(np.argmax(np.isclose(diagonal, value))) for value in diagonal)

    @property
    def is_diagonal(self) -> bool:
        """Returns whether every block holds a single function."""
        return len(self.blocks) == len(self._mask)

    def _reversed(self, matrices: Array) -> Array:
        """Returns T X^T T† for each matrix X, or X itself without time reversal."""
        if self.reversal is None:
            return matrices
        return self.reversal @ matrices.swapaxes(-1, -2) @ self.reversal.conj().T

    @cached_property
    def _projector(self) -> Array:
        """Returns the matrix of ``projected``, which acts on flattened matrices from the right."""
        units = np.eye(self._mask.size).reshape(-1, *self._mask.shape)
        units = (units + self._reversed(units)) / 2
        images = np.mean([_permuted(units, p) for p in sorted(self.permutations)], axis=0)
        return (images * self._mask).reshape(len(units), -1)

    def projected(self, matrices: Array) -> Array:
        """Returns the mean of each matrix over the symmetries, with zeros outside the blocks."""
        return (matrices.reshape(-1, self._mask.size) @ self._projector).reshape(matrices.shape)

    def widened(self, samples: Array, noise: float) -> "Pattern":
        """Returns the pattern with only those symmetries that the samples have, up to the noise."""

        def keeps(image: Array) -> bool:
            return bool(np.abs(image - samples).max() <= noise)

        permutations = frozenset(p for p in self.permutations if keeps(_permuted(samples, p)))
        if permutations != self.permutations:
            permutations = _closed(permutations)
        reversal = self.reversal if keeps(self._reversed(samples)) else None
        linked = self._mask | (np.abs(samples).max(axis=0) > noise)
        if reversal is not None:
            linked |= np.abs(self._reversed(1.0 * linked)) > 0.5
        linked = np.any([_permuted(linked, p) for p in permutations], axis=0)
        return Pattern(blocks=blocks_of(linked), permutations=permutations, reversal=reversal)

    def is_like(self, other: "Pattern") -> bool:
        """Returns whether blocks and permutations agree, and both or neither has time reversal."""
        same_reversal = (self.reversal is None) == (other.reversal is None)
        same_blocks = self.blocks == other.blocks
        return same_reversal and same_blocks and self.permutations == other.permutations


def _permuted(matrices: Array, order: tuple[int, ...]) -> Array:
    """Returns the matrices with their rows and columns in this order."""
    return matrices[..., np.array(order)[:, None], order]


def _closed(permutations: Permutations) -> Permutations:
    """Returns the symmetry group that the permutations generate.

    Two swaps may each be within the noise while their product is not.
    """
    products = frozenset(tuple(p[i] for i in q) for p in permutations for q in permutations)
    return permutations if products == permutations else _closed(products)
