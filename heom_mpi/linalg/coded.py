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

from heom_mpi._types import Array, IntArray, RealArray
from heom_mpi.linalg import compiled
from heom_mpi.linalg.stages import Stages
from heom_mpi.parallel.group import Group

Entries = NDArray[np.int32]  # (entry, 2): the column and the code
Chunk = tuple[IntArray, Entries]  # the length of some rows, and their entries

# A layout stores both numbers times this, so that the processor can scale them to addresses.
STRIDE = 4
ROOM = 3  # times the entries that the rows so far suggest; what stays unused takes no memory
ENTRIES_PER_PASS = 2**16
# Ranks that build a matrix together take its rows in turns, since those of low tiers are longer.
# More and shorter turns even out their work, and cost calls.
MOST_TURNS = 12
SHORTEST_TURN = 1000  # rows
# The substitutions that read a ghost, and which of these the bits of ``arrange`` in product.c mean.
READ_BACKWARD, READ_BY_BOTH, READ_FORWARD = range(3)
READERS_OF_BITS = np.array([-1, READ_BACKWARD, READ_FORWARD, READ_BY_BOTH])


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """The columns and codes of the entries in the rows of one ``part`` of the ``stages``.

    Row i has the ``entries`` from ``starts[i]`` to before ``starts[i + 1]``, and a column may
    repeat within it. ``sides`` counts those of earlier and of later rows, which stand at its two
    ends; see product.c.

    Columns count from the first own row, and go on with the ``ghosts``: the rows of other ranks
    that these rows read. Ghosts are sorted by owner, by step, and by the substitutions that read
    them.
    """

    stages: Stages
    part: int
    ghosts: NDArray[np.int32]
    ghost_counts: IntArray  # (owner, step, READ_BACKWARD or READ_BY_BOTH or READ_FORWARD)
    starts: NDArray[np.int64]
    sides: NDArray[np.int32]
    entries: Entries

    @classmethod
    def of_part(cls, chunks: Iterable[Chunk], stages: Stages, part: int) -> "Layout":
        """Returns the layout of one part, given its rows with the columns of the whole matrix."""
        span = stages.span(part)
        steps = stages.step_of_row
        count = span.stop - span.start
        starts, entries = _joined(chunks, count)
        readers = np.zeros(stages.rows, np.uint8)
        sides = _arrange(starts, entries, span.start, span, steps, readers)
        readers[span] = 0
        ghosts = np.flatnonzero(readers).astype(np.int32)
        kinds = (stages.owners(ghosts) * stages.steps + steps[ghosts]) * 3
        kinds += READERS_OF_BITS[readers[ghosts]]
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
        cls, chunks_of: Callable[[slice], Iterable[Chunk]], rows: int, group: Group
    ) -> "Layout":
        """Returns the layout of all rows on each rank of a group, which shares the work.

        ``chunks_of`` lists the entries of a span of rows.
        """

        def built(span: slice) -> tuple[NDArray[np.int64], NDArray[np.int32], Entries]:
            starts, entries = _joined(chunks_of(span), span.stop - span.start)
            sides = _arrange(starts, entries, span.start, slice(0, rows))
            entries *= STRIDE
            return starts, sides, entries

        if group.size == 1:
            starts, sides, entries = built(slice(0, rows))
        else:
            turns = min(MOST_TURNS, 1 + rows // (group.size * SHORTEST_TURN))
            ends = np.linspace(0, rows, turns * group.size + 1).astype(int).tolist()
            spans = [slice(*pair) for pair in pairwise(ends)]
            own = [built(span) for span in spans[group.rank :: group.size]]
            sides = np.concatenate([group.whole(turn[1]) for turn in own])
            gathered = ((group.whole(np.diff(turn[0])), group.whole(turn[2])) for turn in own)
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
        """Returns which rows of the whole matrix these are."""
        return self.stages.span(self.part)

    @property
    def column_numbers(self) -> NDArray[np.int32]:
        """Returns each column's number in the whole matrix."""
        return np.append(np.arange(self.span.start, self.span.stop, dtype=np.int32), self.ghosts)


@dataclass(frozen=True, eq=False, kw_only=True)
class CodedMatrix:
    """One rank's rows of a matrix: A_ij = table[code, 0] for each entry of the ``layout``.

    The ``diagonal`` is added to the entries. It and the ``metric`` have the layout's rows.
    """

    layout: Layout
    table: Array  # (code, 2)
    diagonal: Array
    metric: RealArray

    def transposed(self) -> "CodedMatrix":
        """Returns the same rows of metric^-1 A^T metric."""
        return replace(self, table=np.ascontiguousarray(self.table[:, ::-1]))

    def to_csr(self) -> sparse.csr_array:
        """Returns SciPy's form. It stores the whole diagonal, so a shift keeps the pattern."""
        layout = self.layout
        count = len(self.diagonal)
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
    ``readers`` is marked with the substitutions that read it.
    """
    sides = np.zeros((len(starts) - 1, 2), dtype=np.int32)
    if compiled.is_built():
        rows = (first, len(sides), owned.start, owned.stop)
        compiled.call("arrange", *rows, steps, starts, entries, sides, readers)
    elif isinstance(readers, np.ndarray):
        readers[entries[:, 0]] = 1
    return sides


def _joined(chunks: Iterable[Chunk], rows: int) -> tuple[NDArray[np.int64], Entries]:
    """Returns where each row starts, and all entries. No chunk is kept beside its copy."""
    starts = np.zeros(rows + 1, np.int64)
    entries = np.zeros((0, 2), np.int32)
    done = 0  # rows
    for lengths, part in chunks:
        taken = starts[done]
        starts[done + 1 : done + 1 + len(lengths)] = taken + np.cumsum(lengths)
        done += len(lengths)
        if done == rows and not taken:  # one chunk has all entries, so they need no copy
            return starts, np.ascontiguousarray(part, dtype=np.int32)
        if starts[done] > len(entries):
            earlier = entries
            entries = np.empty((int(ROOM * starts[done] / done * rows), 2), np.int32)
            entries[:taken] = earlier[:taken]
            del earlier
        entries[taken : starts[done]] = part
    return starts, entries[: starts[-1]]


def with_entries(chunk: Chunk, rows: IntArray, columns: IntArray, codes: IntArray) -> Chunk:
    """Returns the chunk with a further entry at the end of each of the ``rows``, which ascend."""
    lengths, entries = chunk
    if not len(rows):
        return chunk
    added = np.stack([columns, codes], axis=1).astype(np.int32)
    # As one 64-bit number, an entry is inserted whole.
    joined = np.insert(
        entries.view(np.int64)[:, 0], np.cumsum(lengths)[rows], added.view(np.int64)[:, 0]
    )
    return lengths + np.bincount(rows, minlength=len(lengths)), joined.view(np.int32).reshape(-1, 2)
