"""The order of a generator's rows, which lets several ranks share a triangular solve.

Number each species' modes from 1, strongest first. An ADO's *stage* is the sum of its modes'
numbers. Adding, removing or exchanging an index changes that sum, so only the local hopping joins
two rows of one stage, and a forward or backward substitution can take a whole stage in one *step*.

Each rank owns one *part* of the rows, which holds a share of every stage, cut between ADOs. Rows
are numbered by part, and within it by falling stage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from heom_mpi._types import Array, IntArray

SAMPLED = 32  # one row in so many tells the work of its neighbours


@dataclass(frozen=True, eq=False)
class Stages:
    """The division of a matrix's rows into parts, and of each part into so many ``steps``.

    The rows of a part in one step begin at ``starts[part * steps + step]``.
    """

    starts: NDArray[np.int64]
    steps: int

    @classmethod
    def whole(cls, rows: int) -> "Stages":
        """Returns the division of a matrix that one rank holds: one part, with one step."""
        return cls(np.array([0, rows]), 1)

    @classmethod
    def of(
        cls,
        stages: Array,
        begins: NDArray[np.bool_],
        work: Callable[[IntArray], Array],
        parts: int,
    ) -> tuple["Stages", NDArray[np.int32]]:
        """Returns a division into so many ``parts`` of equal work, and the old number of each row.

        ``stages`` has each row's stage, and ``begins`` says whether it is the first row of an ADO.
        ``work`` returns the cost of each of some rows.
        """
        falling = np.flatnonzero(np.bincount(stages, minlength=1))[::-1]
        by_step = [np.flatnonzero(stages == stage).astype(np.int32) for stage in falling]
        if not by_step:
            return cls(np.zeros(parts + 1, dtype=np.int64), 1), np.zeros(0, dtype=np.int32)
        samples = [rows[::SAMPLED] for rows in by_step]
        works = np.split(work(np.concatenate(samples)), np.cumsum([*map(len, samples)])[:-1])
        blocks = []
        for rows, sampled in zip(by_step, works, strict=True):
            ends = np.minimum(SAMPLED * np.arange(len(sampled) + 1), len(rows))
            total = np.append(0, np.cumsum(sampled * np.diff(ends)))
            even = np.interp(np.arange(1, parts) * total[-1] / parts, total, ends)
            allowed = np.append(np.flatnonzero(begins[rows]), len(rows))
            cuts = [0, *allowed[np.searchsorted(allowed, even)].tolist(), len(rows)]
            # The last rows have the fewest ghosts. They go to rank 0, which also has whole vectors.
            blocks.append([rows[a:b] for a, b in pairwise(cuts)][::-1])
        by_part = [block for part in zip(*blocks, strict=True) for block in part]
        return cls(np.cumsum([0, *map(len, by_part)]), len(blocks)), np.concatenate(by_part)

    @property
    def rows(self) -> int:
        """Returns the number of rows in all parts together."""
        return int(self.starts[-1])

    @property
    def parts(self) -> int:
        """Returns the number of parts, one for each rank of the group."""
        return (len(self.starts) - 1) // self.steps

    @property
    def step_of_row(self) -> NDArray[np.uint16]:
        """Returns for each row the step in which a forward substitution takes it."""
        steps = np.tile(np.arange(self.steps, dtype=np.uint16), self.parts)
        return np.repeat(steps, np.diff(self.starts))

    def owners(self, rows: IntArray) -> IntArray:
        """Returns the part to which each of these rows belongs."""
        return np.searchsorted(self.starts[:: self.steps], rows, side="right") - 1

    def span(self, part: int) -> slice:
        """Returns the rows of a part."""
        return slice(int(self.starts[part * self.steps]), int(self.starts[(part + 1) * self.steps]))

    def steps_of(self, part: int) -> list[tuple[int, int]]:
        """Returns where each step of a part starts and stops, counted from its first row."""
        starts = self.starts[part * self.steps :][: self.steps + 1]
        return list(pairwise((starts - starts[0]).tolist()))
