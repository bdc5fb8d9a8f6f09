"""A preconditioner that stores nothing but its pivots: the diagonal form of ILU.

With the entries L from earlier stages and U from later ones, A ~ (P + L) P^-1 (P + U). A solver
works on B = P (P + L)^-1 (A + shift) (P + U)^-1, whose product costs one pass over A's entries
(S. C. Eisenstat, SIAM J. Sci. Stat. Comput. 2, 1 (1981)). The ranks exchange ghosts after each
stage, so the factors are those of one rank.
"""

from collections.abc import Callable

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array
from heom_mpi.matrix.rows import Rows


class _Sweep:
    """A compiled sweep over all steps, which fills a ``vector`` and its ghosts."""

    def __init__(self, rows: Rows, name: str, vector: Array, back: bool = False) -> None:
        self._name, steps = name, rows.matrix.layout.stages.steps
        self._legs: list[tuple[int, int, Callable[[], None]]] = [(0, steps, lambda: None)]
        if rows.group.size > 1:
            routes = rows.halo.back if back else rows.halo.on
            longest = max((len(route.rows) for route in routes if route), default=0)
            room = np.empty_like(vector, shape=(longest, *vector.shape[1:]))
            self._legs = [
                (step, step + 1, route.bound(vector, room) if route else lambda: None)
                for step, route in enumerate(routes)
            ][:: -1 if back else 1]

    def __call__(self, *arguments: Array | compiled.Record) -> None:
        sweep = compiled.bound(self._name, *arguments)
        for first, last, fill_ghosts in self._legs:
            sweep(first, last)
            fill_ghosts()


class Splitting:
    """For complex vectors, or for pairs if the ``table`` has two columns.

    The pivots are those of the matrix with ``factor_shift`` added too; its transpose has the same.
    """

    def __init__(self, rows: Rows, table: Array, factor_shift: float) -> None:
        self._factor_shift, self._count = factor_shift, len(rows.matrix.diagonal)
        self._record = rows.record(table)
        self._products = rows.record(rows.matrix.table.prod(axis=1, dtype=complex))
        self._pivots = np.zeros(self._count, dtype=complex)
        self._inverses = rows.extended(self._pivots)
        self._work = rows.extended(np.zeros((self._count, *table.shape[1:]), dtype=complex))
        self._solved = compiled.aligned(self._work)
        self._shift = np.array([complex(np.inf)])
        self._find_pivots = _Sweep(rows, "find_pivots", self._inverses)
        self._back = _Sweep(rows, "sweep_back", self._solved, back=True)
        self._on = _Sweep(rows, "sweep_on", self._work)

    def move(self, shift: complex) -> None:
        if shift != self._shift[0]:
            self._shift[0], shifted = shift, np.array([shift + self._factor_shift], dtype=complex)
            self._find_pivots(self._products, shifted, self._pivots, self._inverses)

    def right_hand_side(self, rhs: Array) -> Array:
        """P (P + L)^-1 rhs."""
        self._solved[:], out = 0, np.empty_like(self._work[: self._count])
        self._sweep_on(np.ascontiguousarray(rhs, complex), out)
        return out

    def solution(self, vector: Array) -> Array:
        """(P + U)^-1 vector, as a view that the next call overwrites."""
        self._back(self._record, self._inverses, vector, self._solved)
        return self._solved[: self._count]

    def multiply(self, vector: Array, out: Array) -> None:
        """out = B vector."""
        self.solution(vector)
        self._sweep_on(vector, out)

    def _sweep_on(self, vector: Array, out: Array) -> None:
        pivots = (self._pivots, self._inverses, self._shift)
        self._on(self._record, *pivots, vector, self._solved, self._work, out)
