"""A preconditioner that stores nothing but its pivots: the diagonal form of ILU.

With the lower and upper parts L and U of a rank's own block, A ~ (P + L) P^-1 (P + U). A solver
works on B = P (P + L)^-1 (A + shift) (P + U)^-1, whose product costs one pass over A's entries.
"""

import numpy as np

from heom_mpi._types import Array
from heom_mpi.hierarchy import compiled
from heom_mpi.krylov.rows import Rows


class Splitting:
    """For complex vectors, or for pairs if the ``table`` has two columns.

    The pivots are those of the matrix with ``damping`` added too; its transpose has the same.
    """

    def __init__(self, rows: Rows, table: Array, damping: float) -> None:
        self._rows, self._damping, count = rows, damping, len(rows.matrix.diagonal)
        self._record = rows.record(table)
        self._products = rows.record(rows.matrix.table.prod(axis=1, dtype=complex))
        self._pivots, self._inverses = np.empty((2, count), dtype=complex)
        self._work = np.zeros((count, *table.shape[1:]), dtype=complex)
        self._solved = rows.extended(self._work)
        self._shift = np.array([complex(np.inf)])

    def move(self, shift: complex) -> None:
        if shift != self._shift[0]:
            self._shift[0], damped = shift, np.array([shift + self._damping], dtype=complex)
            compiled.call("find_pivots", self._products, damped, self._pivots, self._inverses)

    def right_hand_side(self, rhs: Array) -> Array:
        """P (P + L)^-1 rhs."""
        self._solved[:], out = 0, np.empty_like(self._work)
        self._sweep_on(np.ascontiguousarray(rhs, complex), out)
        return out

    def solution(self, vector: Array) -> Array:
        """(P + U)^-1 vector, as a view that the next call overwrites."""
        compiled.call("sweep_back", self._record, self._inverses, vector, self._solved)
        return self._solved[: len(vector)]

    def multiply(self, vector: Array, out: Array) -> None:
        """out = B vector."""
        self.solution(vector)
        self._rows.fill_ghosts(self._solved)
        self._sweep_on(vector, out)

    def _sweep_on(self, vector: Array, out: Array) -> None:
        pivots = (self._pivots, self._inverses, self._shift)
        compiled.call("sweep_on", self._record, *pivots, vector, self._solved, self._work, out)
