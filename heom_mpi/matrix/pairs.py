"""The vector work of a Lanczos step, on the pair of a right and a left vector."""

from collections.abc import Callable

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array
from heom_mpi.matrix.rows import Rows


class Pairs:
    """The present pair and the one before. Overlaps are those of the matrix's metric.

    A step is ``advance``, ``subtract`` and ``accept``. Its arithmetic depends on nothing but the
    factors, so a second run with the same ones gives the very same vectors.
    """

    def __init__(self, rows: Rows, right: Array, left: Array) -> None:
        self._rows, self._group, self._count = rows, rows.group, len(right)
        kind = np.result_type(right, left, rows.matrix.table)
        self._now = rows.extended(np.stack([right, left], axis=1, dtype=kind))
        self._next = compiled.aligned(self._now[:0], len(self._now))
        self._factors = np.zeros(2, dtype=kind)
        self._overlaps = np.zeros(2, dtype=kind)
        self._sums = np.zeros((2, 2), dtype=kind)
        self._record = rows.record(rows.matrix.table.astype(kind, copy=False))
        self._calls = self._bound(self._now, self._next)
        self._next_calls = self._bound(self._next, self._now)

    def _bound(self, now: Array, new: Array) -> dict[str, Callable[[], object]]:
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
        twin = Pairs(self._rows, *self.present.T)
        twin._next[:] = self._next
        return twin

    @property
    def present(self) -> Array:
        return self._now[: self._count]

    def advance(self, factors: tuple[complex, complex]) -> complex:
        """Multiply, less the factors times the pair before. Returns the overlap with the left."""
        rows, self._factors[:] = self._rows, factors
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
        """Take off a multiple of the present pair. Returns the new overlap, and the two lengths."""
        sums, self._factors[:] = self._sums, factor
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
        np.reciprocal(divisors, out=self._factors)
        if self._calls:
            self._calls["scale"]()
        else:
            self._next *= self._factors
        self._now, self._next = self._next, self._now
        self._calls, self._next_calls = self._next_calls, self._calls
