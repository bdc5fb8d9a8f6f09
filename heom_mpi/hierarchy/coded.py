"""Sparse matrices whose entries are codes into a short table of values.

A symmetric vector is stored once for each orbit, so two such vectors have the product
sum_i metric_i w_i v_i. The table's second column gives the transpose for that product,
metric^-1 A^T metric, which has the same pattern.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from heom_mpi._types import Array, IntArray, RealArray
from heom_mpi.hierarchy import compiled

Entries = NDArray[np.int32]  # (entry, 2): the column and the code
Chunk = tuple[IntArray, Entries]  # the length of some rows, and their entries

# A layout stores both numbers times this, so that the processor can scale them to addresses.
STRIDE = 4
ROOM = 3  # times the entries that the rows so far suggest; what stays unused takes no memory
ENTRIES_PER_PASS = 2**16


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """The entries of the rows from ``first`` on. A column may repeat within a row.

    Columns count from the first own row, and go on with the ``ghosts``, which other ranks own.
    ``sides`` counts the entries at each end of a row, as ``krylov/product.c`` says.
    """

    first: int
    columns: int
    ghosts: NDArray[np.int32]
    starts: NDArray[np.int64]
    sides: NDArray[np.int32]
    entries: Entries

    @classmethod
    def of(cls, chunks: Iterable[Chunk], span: slice, columns: int) -> "Layout":
        count = span.stop - span.start
        starts, entries = _joined(chunks, count)
        parts = np.array_split(entries, 1 + len(entries) // ENTRIES_PER_PASS)
        ghosts = np.zeros(0, dtype=np.int32)
        if count < columns:
            used = np.zeros(columns, dtype=bool)
            for part in parts:
                used[part[:, 0]] = True
            used[span] = False
            ghosts, number = np.flatnonzero(used).astype(np.int32), np.empty(columns, np.int32)
            number[span], number[ghosts] = np.arange(count), count + np.arange(len(ghosts))
            for part in parts:
                part[:, 0] = number[part[:, 0]]
        entries *= STRIDE
        sides = np.zeros((count, 2), dtype=np.int32)
        if compiled.is_built():
            compiled.call("arrange", count, starts, entries, sides)
        return cls(
            first=span.start,
            columns=columns,
            ghosts=ghosts,
            starts=starts,
            sides=sides,
            entries=entries,
        )

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.sides))


@dataclass(frozen=True, eq=False, kw_only=True)
class CodedMatrix:
    """The ``diagonal`` is added to the entries. It and the ``metric`` have the layout's rows."""

    layout: Layout
    table: Array  # (code, 2)
    diagonal: Array
    metric: RealArray

    def transposed(self) -> "CodedMatrix":
        return replace(self, table=np.ascontiguousarray(self.table[:, ::-1]))

    def to_csr(self) -> sparse.csr_array:
        """With every diagonal entry stored, so that a shift keeps the pattern."""
        layout, count = self.layout, len(self.diagonal)
        index = np.int32 if layout.starts[-1] + count < 2**31 else np.int64
        own, codes = layout.first + np.arange(count, dtype=np.int32), layout.entries[:, 1] // STRIDE
        columns = np.append(own, layout.ghosts)[layout.entries[:, 0] // STRIDE]
        parts = (
            np.insert(self.table[:, 0][codes], layout.starts[1:], self.diagonal),
            np.insert(columns, layout.starts[1:], own),
            (layout.starts + np.arange(count + 1)).astype(index),
        )
        matrix = sparse.csr_array(parts, shape=(count, layout.columns))
        matrix.sum_duplicates()
        return matrix

    def to_arrays(self) -> list[Array]:
        """Of a matrix that has all its rows."""
        layout = self.layout
        return [layout.starts, layout.sides, layout.entries, self.table, self.diagonal, self.metric]

    @classmethod
    def from_arrays(cls, arrays: list[Array]) -> "CodedMatrix":
        starts, sides, entries, table, diagonal, metric = arrays
        layout = Layout(
            first=0,
            columns=len(sides),
            ghosts=sides[:0, 0],
            starts=starts,
            sides=sides,
            entries=entries,
        )
        return cls(layout=layout, table=table, diagonal=diagonal, metric=metric)


def _joined(chunks: Iterable[Chunk], rows: int) -> tuple[NDArray[np.int64], Entries]:
    """Where each row starts, and all entries. No chunk is kept beside its copy."""
    starts, entries, done = np.zeros(rows + 1, np.int64), np.zeros((0, 2), np.int32), 0
    for lengths, part in chunks:
        taken = starts[done]
        starts[done + 1 : (done := done + len(lengths)) + 1] = taken + np.cumsum(lengths)
        if starts[done] > len(entries):
            earlier, entries = (
                entries,
                np.empty((int(ROOM * starts[done] / done * rows), 2), np.int32),
            )
            entries[:taken] = earlier[:taken]
            del earlier
        entries[taken : starts[done]] = part
    return starts, entries[: starts[-1]]


def with_entries(chunk: Chunk, rows: IntArray, columns: IntArray, codes: IntArray) -> Chunk:
    """The chunk with further entries in some of its rows, which must ascend."""
    lengths, entries = chunk
    if not len(rows):
        return chunk
    added = np.stack([columns, codes], axis=1).astype(np.int32)
    joined = np.insert(
        entries.view(np.int64)[:, 0], np.cumsum(lengths)[rows], added.view(np.int64)[:, 0]
    )
    return lengths + np.bincount(rows, minlength=len(lengths)), joined.view(np.int32).reshape(-1, 2)
