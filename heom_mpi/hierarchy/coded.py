"""Sparse matrices whose entries are codes into a short table of values.

A symmetric vector is stored once for each orbit, so two such vectors have the product
sum_i metric_i w_i v_i. The table's second column gives the transpose for that product,
metric^-1 A^T metric, which has the same pattern.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from heom_mpi import compiled
from heom_mpi._types import Array, IntArray, RealArray
from heom_mpi.hierarchy.stages import Stages

Entries = NDArray[np.int32]  # (entry, 2): the column and the code
Chunk = tuple[IntArray, Entries]  # the length of some rows, and their entries

# A layout stores both numbers times this, so that the processor can scale them to addresses.
STRIDE = 4
ROOM = 3  # times the entries that the rows so far suggest; what stays unused takes no memory
ENTRIES_PER_PASS = 2**16
# The sweeps that read a ghost, and which of these the bits from ``arrange`` in product.c mean.
READ_BACK, READ_BY_BOTH, READ_ON = range(3)
SWEEPS_OF_READERS = np.array([-1, READ_BACK, READ_ON, READ_BY_BOTH])


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """The entries of the rows of one among some ``ranks``. A column may repeat within a row.

    Columns count from the first own row, and go on with the ``ghosts``, which other ranks own.
    Those are sorted as they are counted: by owner, by step, and by the sweeps that read them.
    ``sides`` counts the entries at each end of a row, as ``matrix/product.c`` says.
    """

    stages: Stages
    rank: int
    ranks: int
    ghosts: NDArray[np.int32]
    ghost_counts: IntArray  # (owner, step, READ_BACK or READ_BY_BOTH or READ_ON)
    starts: NDArray[np.int64]
    sides: NDArray[np.int32]
    entries: Entries

    @classmethod
    def of(cls, chunks: Iterable[Chunk], stages: Stages, rank: int = 0, ranks: int = 1) -> "Layout":
        span, blocks = stages.span(rank, ranks), stages.blocks(rank, ranks)
        count, steps = span.stop - span.start, stages.step_of_row
        starts, entries = _joined(chunks, count)
        parts = np.array_split(entries, 1 + len(entries) // ENTRIES_PER_PASS)
        sides, readers = np.zeros((count, 2), dtype=np.int32), np.zeros(stages.rows, np.uint8)
        if compiled.is_built():
            order = (span.start, len(blocks) - 1, blocks, steps)
            compiled.call("arrange", *order, starts, entries, sides, readers)
        else:
            for part in parts:
                readers[part[:, 0]] = 1
        readers[span] = 0
        ghosts = np.flatnonzero(readers).astype(np.int32)
        owners = np.searchsorted(stages.first_rows(ranks), ghosts, side="right") - 1
        kinds = (owners * stages.steps + steps[ghosts]) * 3 + SWEEPS_OF_READERS[readers[ghosts]]
        ghosts = ghosts[np.argsort(kinds, kind="stable")]
        if count < stages.rows:
            number = np.empty(stages.rows, np.int32)
            number[span], number[ghosts] = np.arange(count), count + np.arange(len(ghosts))
            for part in parts:
                part[:, 0] = number[part[:, 0]]
        entries *= STRIDE
        counts = np.bincount(kinds, minlength=ranks * stages.steps * 3)
        return cls(
            stages=stages,
            rank=rank,
            ranks=ranks,
            ghosts=ghosts,
            ghost_counts=counts.reshape(ranks, -1, 3),
            starts=starts,
            sides=sides,
            entries=entries,
        )

    @cached_property
    def span(self) -> slice:
        return self.stages.span(self.rank, self.ranks)

    @cached_property
    def blocks(self) -> NDArray[np.int64]:
        return self.stages.blocks(self.rank, self.ranks)

    @property
    def column_numbers(self) -> NDArray[np.int32]:
        """Each column's number in the whole matrix."""
        return np.append(np.arange(self.span.start, self.span.stop, dtype=np.int32), self.ghosts)

    def chunk(self) -> Chunk:
        """What this layout was made of."""
        entries = self.entries // STRIDE
        entries[:, 0] = self.column_numbers[entries[:, 0]]
        return np.diff(self.starts), entries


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
        own, (columns, codes) = layout.column_numbers[:count], layout.chunk()[1].T
        parts = (
            np.insert(self.table[:, 0][codes], layout.starts[1:], self.diagonal),
            np.insert(columns, layout.starts[1:], own),
            (layout.starts + np.arange(count + 1)).astype(index),
        )
        matrix = sparse.csr_array(parts, shape=(count, layout.stages.rows))
        matrix.sum_duplicates()
        return matrix

    def to_arrays(self) -> list[Array]:
        """Of a matrix that has all its rows."""
        layout = self.layout
        return [layout.starts, layout.sides, layout.entries, self.table, self.diagonal, self.metric]

    @classmethod
    def from_arrays(cls, arrays: list[Array], stages: Stages) -> "CodedMatrix":
        starts, sides, entries, table, diagonal, metric = arrays
        layout = Layout(
            stages=stages,
            rank=0,
            ranks=1,
            ghosts=sides[:0, 0],
            ghost_counts=np.zeros((1, stages.steps, 3), dtype=int),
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
        if done == rows and not taken:
            return starts, np.ascontiguousarray(part, dtype=np.int32)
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
