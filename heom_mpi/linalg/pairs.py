"""The vector work of a Lanczos step, on the pair of a right and a left vector."""

from collections.abc import Callable

import numpy as np

from heom_mpi._types import Array
from heom_mpi.linalg import compiled
from heom_mpi.linalg.rows import Rows


class Pairs:
    """The present pair (v, w) and the pair before it. Overlaps are in the matrix's metric.

    A step is ``advance``, ``subtract`` and ``accept``. Its arithmetic depends on nothing but the
    factors, so a second run with the same factors gives the very same vectors.
    """

    def __init__(self, rows: Rows, right: Array, left: Array) -> None:
        self._rows = rows
        self._group = rows.group
        self._count = len(right)
        dtype = np.result_type(right, left, rows.matrix.table)
        self._now = rows.extended(np.stack([right, left], axis=1, dtype=dtype))
        self._next = compiled.aligned(self._now[:0], len(self._now))
        self._factors = np.zeros(2, dtype=dtype)
        self._overlaps = np.zeros(2, dtype=dtype)
        self._sums = np.zeros((2, 2), dtype=dtype)
        self._record = rows.record(rows.matrix.table.astype(dtype, copy=False))
        self._calls = self._bound(self._now, self._next)
        self._next_calls = self._bound(self._next, self._now)

    def _bound(self, now: Array, new: Array) -> dict[str, Callable[[], object]]:
        """Returns the C calls of a step from ``now`` to ``new`` by name, if C is compiled."""
        if not compiled.is_built():
            return {}
        arguments = (self._record, now, self._factors, new)
        return {
            "ghosts": self._rows.ghost_filler(now, new),
            "advance": compiled.bound("advance", *arguments, self._overlaps),
            "subtract": compiled.bound("subtract", *arguments, self._sums),
            "scale": compiled.bound("scale", self._record, self._factors, new),
        }

    def copy(self) -> "Pairs":
        """Returns an independent copy of both pairs, from which the steps can go on."""
        twin = Pairs(self._rows, *self.present.T)
        twin._next[:] = self._next
        return twin

    @property
    def present(self) -> Array:
        """Returns a view of this rank's rows of v and w, indexed (row, 2)."""
        return self._now[: self._count]

    def advance(self, factors: tuple[complex, complex]) -> complex:
        """Returns w . v', after setting (v', w') = (A v, A^T w) - factors * the pair before."""
        rows = self._rows
        self._factors[:] = factors
        if self._calls:
            self._calls["ghosts"]()
            self._calls["advance"]()
            return self._group.sum(self._overlaps)[0]
        present = self.present
        products = rows.multiply(present[:, 0]), rows.transposed.multiply(present[:, 1])
        new = self._next[: self._count]
        new[:] = np.stack(products, axis=1) - self._factors * new
        return self._group.sum((rows.matrix.metric * present[:, 1]) @ new[:, 0])

    def subtract(self, factor: complex) -> tuple[complex, float, float]:
        """Returns w' . v', |v'| and |w'|, after subtracting factor * (v, w) from (v', w')."""
        sums = self._sums
        self._factors[:] = factor
        if self._calls:
            self._calls["subtract"]()
        else:
            self._next -= factor * self._now
            right, left = self._next[: self._count].T
            sums[0, 0] = (self._rows.matrix.metric * left) @ right
            sums[1] = np.vdot(right, right), np.vdot(left, left)
        (overlap, _), squares = self._group.sum(sums).tolist()
        return overlap, abs(squares[0]) ** 0.5, abs(squares[1]) ** 0.5

    def accept(self, divisors: tuple[complex, complex]) -> None:
        """Makes (v', w') / divisors the present pair."""
        np.reciprocal(divisors, out=self._factors)
        if self._calls:
            self._calls["scale"]()
        else:
            self._next *= self._factors
        self._now, self._next = self._next, self._now
        self._calls, self._next_calls = self._next_calls, self._calls
