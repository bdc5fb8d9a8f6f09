"""Hermitian matrices as columns of real numbers, which are positive if the matrices are."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.model.charges import Blocks


@dataclass(frozen=True)
class Frame:
    """The vectors v_c by which a matrix M becomes the columns v_c† M v_c.

    Each column of a hybridization is so a hybridization of its own. The vectors are the flavours,
    then (f + g) / sqrt(2) for the pairs within the ``blocks``, and (f + ig) / sqrt(2) unless the
    matrices are ``real`` on the real axis.
    """

    blocks: Blocks
    real: bool = True

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        """Returns the first and the second flavour of every pair within a block."""
        pairs = [pair for block in self.blocks for pair in combinations(block, 2)]
        return tuple(np.array(pairs, dtype=int).reshape(-1, 2).T)

    def columns(self, matrices: Array) -> Array:
        """Returns v_c† M v_c of each matrix M, indexed (frequency, c)."""
        first, second = self._pairs
        diagonal = np.diagonal(matrices, axis1=1, axis2=2)
        mean = (diagonal[:, first] + diagonal[:, second]) / 2
        above = matrices[:, first, second]
        below = matrices[:, second, first]
        parts = [diagonal, mean + (above + below) / 2]
        if not self.real:
            parts.append(mean + 0.5j * (above - below))
        return np.hstack(parts)

    def matrices(self, columns: Array) -> Array:
        """Returns the matrices that have these columns, and vanish outside the blocks."""
        first, second = self._pairs
        size = sum(map(len, self.blocks))
        diagonal, even, odd = np.split(columns, [size, size + len(first)], axis=1)
        mean = (diagonal[:, first] + diagonal[:, second]) / 2
        even = even - mean
        odd = 0 * mean if self.real else 1j * (odd - mean)
        matrices = diagonal[:, :, None] * np.eye(size, dtype=float if self.real else complex)
        matrices[:, first, second] = even - odd
        matrices[:, second, first] = even + odd
        return matrices
