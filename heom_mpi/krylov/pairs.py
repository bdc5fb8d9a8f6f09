"""The vector work of a Lanczos step, on the pair of a right and a left vector."""

import numpy as np

from heom_mpi._types import Array
from heom_mpi.hierarchy import compiled
from heom_mpi.krylov.rows import Rows


class Pairs:
    """The present pair and the one before. Overlaps are those of the matrix's metric.

    A step is ``advance``, ``subtract`` and ``accept``. Its arithmetic depends on nothing but the
    factors, so a second run with the same ones gives the very same vectors.
    """

    def __init__(self, rows: Rows, right: Array, left: Array) -> None:
        self._rows, self._group, self._type = (
            rows,
            rows.group,
            np.result_type(right, left, rows.matrix.table),
        )
        self._count = len(right)
        self._now = rows.extended(np.stack([right, left], axis=1, dtype=self._type))
        self._next = np.zeros_like(self._now)
        self._sums = np.zeros((2, 2), dtype=self._type)
        table = rows.matrix.table.astype(self._type, copy=False)
        self._record = rows.record(table) if compiled.is_built() else None

    @property
    def present(self) -> Array:
        return self._now[: self._count]

    def advance(self, factors: tuple[complex, complex]) -> complex:
        """Multiply, less the factors times the pair before. Returns the overlap with the left."""
        rows, present, scales = self._rows, self.present, np.array(factors, self._type)
        if self._record is not None:
            rows.fill_ghosts(self._now)
            compiled.call("advance", self._record, self._now, scales, self._next, self._sums)
            return self._group.sum(self._sums[0, 0])
        products = rows.multiply(present[:, 0]), rows.transposed.multiply(present[:, 1])
        new = self._next[: self._count]
        new[:] = np.stack(products, axis=1) - scales * new
        return self._group.sum((rows.matrix.metric * present[:, 1]) @ new[:, 0])

    def subtract(self, factor: complex) -> tuple[complex, float, float]:
        """Take off a multiple of the present pair. Returns the new overlap, and the two lengths."""
        sums, scales = self._sums, np.full(2, factor, self._type)
        if self._record is not None:
            compiled.call("subtract", self._record, self._now, scales, self._next, sums)
        else:
            self._next -= factor * self._now
            right, left = self._next[: self._count].T
            sums[0] = (self._rows.matrix.metric * left) @ right
            sums[1] = np.vdot(right, right), np.vdot(left, left)
        (overlap, _), squares = self._group.sum(sums).tolist()
        return overlap, abs(squares[0]) ** 0.5, abs(squares[1]) ** 0.5

    def accept(self, divisors: tuple[complex, complex]) -> None:
        scales = 1 / np.array(divisors, self._type)
        if self._record is not None:
            compiled.call("scale", self._record, scales, self._next)
        else:
            self._next *= scales
        self._now, self._next = self._next, self._now
