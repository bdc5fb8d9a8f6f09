"""How long a stage takes if groups of some size share the rows. It chooses that size.

Times count the entries that a product reads meanwhile, about 1.5 ns each.
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi.impurity.problem import Settings

# What a product costs besides its entries: in Python, for each doubling of the group, and for each
# ghost. Larger costs make groups smaller.
CALL_COST, DOUBLING_COST, GHOST_COST = 30_000, 20_000, 5
GHOSTS_PER_ROW, ENTRIES_PER_ROW = 3, 25  # of a rank in a large group, and of a usual generator
BLOCK_LOSS = 0.15  # more iterations for each doubling, since each rank preconditions by itself
# The assembly and the steady state, which other groups wait for or repeat: in Lanczos runs, in
# separate points, and in the points of a round of selection.
STATE_IN_RUNS, STATE_IN_POINTS, STATE_IN_ROUNDS = 0.5, 2.0, 6.0


@dataclass(frozen=True, kw_only=True)
class Workload:
    """Equal ``tasks`` to scatter over the groups, after a ``state`` that costs so many of them."""

    tasks: int
    state: float
    preconditioned: bool

    @classmethod
    def of_solve(cls, channels: int, settings: Settings) -> "Workload":
        if settings.is_shifted:
            return cls(tasks=channels, state=STATE_IN_RUNS, preconditioned=False)
        tasks = channels * max(1, settings.frequencies // 2)
        return cls(tasks=tasks, state=STATE_IN_POINTS, preconditioned=True)

    @classmethod
    def of_round(cls, points: int) -> "Workload":
        return cls(tasks=points, state=STATE_IN_ROUNDS, preconditioned=True)

    def time(self, entries: float, ranks: int, group_size: int) -> float:
        doublings = np.log2(group_size)
        ghosts = min(GHOSTS_PER_ROW, group_size - 1) * entries / ENTRIES_PER_ROW
        product = (
            (entries + GHOST_COST * ghosts) / group_size + CALL_COST + DOUBLING_COST * doublings
        )
        slower, turns = 1 + BLOCK_LOSS * doublings, np.ceil(self.tasks / (ranks // group_size))
        return float(
            product * (slower * self.state + turns * (slower if self.preconditioned else 1))
        )
