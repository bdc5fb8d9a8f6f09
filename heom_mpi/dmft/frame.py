"""Matrices as columns of numbers that are positive if the matrices are."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from heom_mpi._types import Array
from heom_mpi.model.charges import Blocks


@dataclass(frozen=True)
class Frame:
    """Column c of a matrix M is v_c† M v_c, so it is a hybridization of its own.

    The vectors are the flavours, then (f + g) / sqrt(2) for the pairs within the ``blocks``, and
    (f + ig) / sqrt(2) unless the matrices are ``real`` on the real axis.
    """

    blocks: Blocks
    real: bool = True

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        pairs = [pair for block in self.blocks for pair in combinations(block, 2)]
        return tuple(np.array(pairs, dtype=int).reshape(-1, 2).T)

    def columns(self, matrices: Array) -> Array:
        first, second = self._pairs
        diagonal = np.diagonal(matrices, axis1=1, axis2=2)
        mean = (diagonal[:, first] + diagonal[:, second]) / 2
        above, below = matrices[:, first, second], matrices[:, second, first]
        parts = [diagonal, mean + (above + below) / 2]
        return np.hstack(parts if self.real else [*parts, mean + 0.5j * (above - below)])

    def matrices(self, columns: Array) -> Array:
        (first, second), size = self._pairs, sum(map(len, self.blocks))
        diagonal, even, odd = np.split(columns, [size, size + len(first)], axis=1)
        mean = (diagonal[:, first] + diagonal[:, second]) / 2
        even, odd = even - mean, 0 * mean if self.real else 1j * (odd - mean)
        matrices = diagonal[:, :, None] * np.eye(size, dtype=float if self.real else complex)
        matrices[:, first, second], matrices[:, second, first] = even - odd, even + odd
        return matrices
