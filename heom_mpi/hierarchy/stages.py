"""The order of a generator's rows, which is the same on any number of ranks.

Number each species' modes from 1, strongest first. An operator's *stage* is the sum of its modes'
numbers. Adding, removing or exchanging an index changes that sum, so only the local hopping joins
two rows of one stage, and a triangular sweep can take a whole stage at once.

Every stage is cut into the same number of *lanes*, between operators, and a rank owns whole lanes.
Rows are numbered by lane, and within it by falling stage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from heom_mpi._types import Array, IntArray

# There are 6, 12, 24, ... lanes, which the usual numbers of ranks divide. Shorter lanes serve more
# ranks, and make each sum cost more.
FEWEST_LANES, MOST_LANES, SHORTEST_LANE = 6, 1536, 700
SAMPLED = 32  # one row in so many tells the work of its neighbours


@dataclass(frozen=True, eq=False)
class Stages:
    """The rows of a lane in one ``step`` of a sweep begin at ``starts[lane * steps + step]``."""

    starts: NDArray[np.int64]
    steps: int

    @classmethod
    def unordered(cls, rows: int) -> "Stages":
        """One lane, which is swept in one step."""
        return cls(np.array([0, rows]), 1)

    @classmethod
    def of(
        cls, stages: Array, begins: NDArray[np.bool_], work: Callable[[IntArray], Array]
    ) -> tuple["Stages", NDArray[np.int32]]:
        """The lanes of equal work, and the old number of each row.

        A row has one of the ``stages``, and may begin an operator. ``work`` is that of some rows.
        """
        doublings = int(np.log2(max(1, len(stages) / SHORTEST_LANE / FEWEST_LANES)))
        lanes = min(FEWEST_LANES << doublings, MOST_LANES)
        falling = np.flatnonzero(np.bincount(stages, minlength=1))[::-1]
        by_step = [np.flatnonzero(stages == stage).astype(np.int32) for stage in falling]
        if not by_step:
            return cls.unordered(0), np.zeros(0, dtype=np.int32)
        samples = [rows[::SAMPLED] for rows in by_step]
        works = np.split(work(np.concatenate(samples)), np.cumsum([*map(len, samples)])[:-1])
        blocks = []
        for rows, sampled in zip(by_step, works, strict=True):
            ends = np.minimum(SAMPLED * np.arange(len(sampled) + 1), len(rows))
            total = np.append(0, np.cumsum(sampled * np.diff(ends)))
            even = np.interp(np.arange(1, lanes) * total[-1] / lanes, total, ends)
            allowed = np.append(np.flatnonzero(begins[rows]), len(rows))
            cuts = [0, *allowed[np.searchsorted(allowed, even)].tolist(), len(rows)]
            blocks.append([rows[a:b] for a, b in pairwise(cuts)])
        by_lane = [block for lane in zip(*blocks, strict=True) for block in lane]
        return cls(np.cumsum([0, *map(len, by_lane)]), len(blocks)), np.concatenate(by_lane)

    @property
    def rows(self) -> int:
        return int(self.starts[-1])

    @property
    def lanes(self) -> int:
        return (len(self.starts) - 1) // self.steps

    @property
    def step_of_row(self) -> NDArray[np.uint16]:
        steps = np.tile(np.arange(self.steps, dtype=np.uint16), self.lanes)
        return np.repeat(steps, np.diff(self.starts))

    def first_lanes(self, ranks: int) -> IntArray:
        """That of each rank, and then the number of lanes."""
        return self.lanes * np.arange(ranks + 1) // ranks

    def first_rows(self, ranks: int) -> IntArray:
        """That of each rank, and then the number of rows."""
        return self.starts[self.first_lanes(ranks) * self.steps]

    def span(self, rank: int, ranks: int) -> slice:
        return slice(*self.first_rows(ranks)[rank : rank + 2].tolist())

    def blocks(self, rank: int, ranks: int) -> NDArray[np.int64]:
        """The ``starts`` of a rank's lanes, counted from its first row."""
        first, last = self.first_lanes(ranks)[rank : rank + 2] * self.steps
        return self.starts[first : last + 1] - self.starts[first]

    def sweeping_order(self, rank: int, ranks: int) -> IntArray:
        """A rank's rows by step, for a factorisation that knows no lanes."""
        return np.argsort(self.step_of_row[self.span(rank, ranks)], kind="stable")
