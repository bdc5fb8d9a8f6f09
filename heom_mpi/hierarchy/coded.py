"""Sparse matrices whose entries are codes into a short table of values.

A symmetric vector is stored once for each orbit, so two such vectors have the product
sum_i metric_i w_i v_i. The table's second column gives the transpose for that product,
metric^-1 A^T metric, which has the same pattern.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from heom_mpi import compiled
from heom_mpi._types import Array, IntArray, RealArray
from heom_mpi.hierarchy.stages import Stages
from heom_mpi.parallel.group import Group

Entries = NDArray[np.int32]  # (entry, 2): the column and the code
Chunk = tuple[IntArray, Entries]  # the length of some rows, and their entries

# A layout stores both numbers times this, so that the processor can scale them to addresses.
STRIDE = 4
ROOM = 3  # times the entries that the rows so far suggest; what stays unused takes no memory
ENTRIES_PER_PASS = 2**16
# Ranks that build a matrix together take its rows in turns, since those of low levels are longer.
# More and shorter turns even out their work, and cost calls.
MOST_TURNS, SHORTEST_TURN = 12, 1000
# The sweeps that read a ghost, and which of these the bits from ``arrange`` in product.c mean.
READ_BACK, READ_BY_BOTH, READ_ON = range(3)
SWEEPS_OF_READERS = np.array([-1, READ_BACK, READ_ON, READ_BY_BOTH])


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """The entries of the rows of one ``part`` of the stages. A column may repeat within a row.

    Columns count from the first own row, and go on with the ``ghosts``, which other ranks own.
    Those are sorted as they are counted: by owner, by step, and by the sweeps that read them.
    ``sides`` counts the entries at each end of a row, as ``matrix/product.c`` says.
    """

    stages: Stages
    part: int
    ghosts: NDArray[np.int32]
    ghost_counts: IntArray  # (owner, step, READ_BACK or READ_BY_BOTH or READ_ON)
    starts: NDArray[np.int64]
    sides: NDArray[np.int32]
    entries: Entries

    @classmethod
    def of_part(cls, chunks: Iterable[Chunk], stages: Stages, part: int) -> "Layout":
        """Returns the layout of one part, given its rows with the columns of the whole matrix."""
        span, steps = stages.span(part), stages.step_of_row
        count = span.stop - span.start
        starts, entries = _joined(chunks, count)
        readers = np.zeros(stages.rows, np.uint8)
        sides = _arrange(starts, entries, span.start, span, steps, readers)
        readers[span] = 0
        ghosts = np.flatnonzero(readers).astype(np.int32)
        kinds = (stages.owners(ghosts) * stages.steps + steps[ghosts]) * 3
        kinds += SWEEPS_OF_READERS[readers[ghosts]]
        ghosts = ghosts[np.argsort(kinds, kind="stable")]
        number = np.empty(stages.rows, np.int32)
        number[span] = np.arange(count)
        number[ghosts] = count + np.arange(len(ghosts))
        for some in np.array_split(entries, 1 + len(entries) // ENTRIES_PER_PASS):
            some[:, 0] = number[some[:, 0]]
        entries *= STRIDE
        counts = np.bincount(kinds, minlength=stages.parts * stages.steps * 3)
        return cls(
            stages=stages,
            part=part,
            ghosts=ghosts,
            ghost_counts=counts.reshape(stages.parts, -1, 3),
            starts=starts,
            sides=sides,
            entries=entries,
        )

    @classmethod
    def whole(
        cls, chunks_of: Callable[[slice], Iterable[Chunk]], rows: int, builders: Group
    ) -> "Layout":
        """Returns the layout of all rows on each of the ``builders``, which share the work.

        ``chunks_of`` lists the entries of a span of rows.
        """

        def built(span: slice) -> tuple[NDArray[np.int64], NDArray[np.int32], Entries]:
            starts, entries = _joined(chunks_of(span), span.stop - span.start)
            sides = _arrange(starts, entries, span.start, slice(0, rows))
            entries *= STRIDE
            return starts, sides, entries

        if builders.size == 1:
            starts, sides, entries = built(slice(0, rows))
        else:
            turns = min(MOST_TURNS, 1 + rows // (builders.size * SHORTEST_TURN))
            ends = np.linspace(0, rows, turns * builders.size + 1).astype(int).tolist()
            spans = [slice(*pair) for pair in pairwise(ends)]
            own = [built(span) for span in spans[builders.rank :: builders.size]]
            sides = np.concatenate([builders.whole(turn[1]) for turn in own])
            gathered = ((builders.whole(np.diff(turn[0])), builders.whole(turn[2])) for turn in own)
            starts, entries = _joined(gathered, rows)
        return cls(
            stages=Stages.whole(rows),
            part=0,
            ghosts=np.zeros(0, dtype=np.int32),
            ghost_counts=np.zeros((1, 1, 3), dtype=int),
            starts=starts,
            sides=sides,
            entries=entries,
        )

    @cached_property
    def span(self) -> slice:
        return self.stages.span(self.part)

    @property
    def column_numbers(self) -> NDArray[np.int32]:
        """Each column's number in the whole matrix."""
        return np.append(np.arange(self.span.start, self.span.stop, dtype=np.int32), self.ghosts)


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
        numbers = layout.column_numbers
        columns, codes = (layout.entries // STRIDE).T
        parts = (
            np.insert(self.table[:, 0][codes], layout.starts[1:], self.diagonal),
            np.insert(numbers[columns], layout.starts[1:], numbers[:count]),
            (layout.starts + np.arange(count + 1)).astype(index),
        )
        matrix = sparse.csr_array(parts, shape=(count, layout.stages.rows))
        matrix.sum_duplicates()
        return matrix


def _arrange(
    starts: NDArray[np.int64],
    entries: Entries,
    first: int,
    owned: slice,
    steps: Array | int = 0,
    readers: Array | int = 0,
) -> NDArray[np.int32]:
    """Returns the ``sides`` of the rows from ``first`` on, and orders their entries in place.

    If there are rows beyond the ``owned`` ones, ``steps`` has the step of every row, and
    ``readers`` is marked with the sweeps that read it.
    """
    sides = np.zeros((len(starts) - 1, 2), dtype=np.int32)
    if compiled.is_built():
        rows = (first, len(sides), owned.start, owned.stop)
        compiled.call("arrange", *rows, steps, starts, entries, sides, readers)
    elif isinstance(readers, np.ndarray):
        readers[entries[:, 0]] = 1
    return sides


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
