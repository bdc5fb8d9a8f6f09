"""How long a pass over a generator takes on some ranks, and so how to hand out solves.

The figures are seconds on the machine of the benchmarks; ``launch/benchmark costs`` measures them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import IntArray

ENTRY, SWEPT_ENTRY = 2.4e-9, 4.5e-9  # for a complex pair in a product and in a sweep
CALLS = 40e-6  # in Python, for one pass
# Messages are timed between cores that share no cache, which takes twice as long or more.
EXCHANGE = 20e-6  # for each doubling of the ranks
GHOST, GHOSTS_PER_ROW = 16e-9, 8  # its packing and sending; a row gets one for each doubling
GATHERED_ENTRY = 30e-9  # to give a team its rows
ENTRIES_PER_ROW, USUAL_STEPS = 25, 22
# Teams hold copies of the matrix. So that memory falls with the ranks, those may have this many
# entries on each rank, or this many in all.
FEW_ENTRIES, FEW_IN_ALL = 600_000, 6_000_000
BYTES_PER_TEAM_ENTRY = 50  # with the vectors of a solve


@dataclass(frozen=True)
class Passes:
    """Those over so many ``entries``, which a sweep takes in so many ``steps``."""

    entries: float
    steps: int = USUAL_STEPS

    def product(self, ranks: int) -> float:
        """One exchange of ghosts, and two sums."""
        return self._seconds(ENTRY, ranks, 3)

    def sweep(self, ranks: int) -> float:
        """Back and on, with an exchange after each step."""
        return self._seconds(SWEPT_ENTRY, ranks, 2 * self.steps)

    def team_sizes(self, ranks: int, spare: float = 0.0) -> list[int]:
        """Smaller teams need more memory, for which a rank may have ``spare`` bytes."""
        most = max(FEW_ENTRIES, FEW_IN_ALL / ranks, spare / BYTES_PER_TEAM_ENTRY)
        return [n for n in range(1, ranks) if ranks % n == 0 and self.entries <= n * most] + [ranks]

    def fastest_sweep(self, ranks: int) -> float:
        return min(map(self.sweep, self.team_sizes(ranks)))

    def _seconds(self, entry: float, ranks: int, exchanges: int) -> float:
        ghosts = min(GHOSTS_PER_ROW, np.log2(ranks)) * self.entries / ENTRIES_PER_ROW
        waiting = exchanges * EXCHANGE * np.log2(ranks)
        return float((entry * self.entries + GHOST * ghosts) / ranks + CALLS + waiting)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """``teams`` has the team that takes each solve, or -1 if all ranks take it together."""

    team_size: int
    teams: IntArray
    seconds: float

    @classmethod
    def of(
        cls, lengths: Sequence[float], passes: Passes, ranks: int, sizes: Sequence[int]
    ) -> "Plan":
        """The fastest for solves of these lengths, in sweeps, and for teams of one of the sizes.

        A solve that would keep the other teams waiting is shared, if all ranks may be one team.
        """
        longest_first, plans = np.argsort(np.negative(lengths), kind="stable"), []
        if ranks in sizes:
            seconds = sum(lengths) * passes.sweep(ranks)
            plans.append(cls(team_size=ranks, teams=np.full(len(lengths), -1), seconds=seconds))
        for size in (size for size in sizes if size < ranks):
            for shared in range(len(lengths) if ranks in sizes else 1):
                teams, loads = np.full(len(lengths), -1), [0.0] * (ranks // size)
                for solve in longest_first[shared:]:
                    teams[solve] = idlest = loads.index(min(loads))
                    loads[idlest] += lengths[solve]
                seconds = max(loads) * passes.sweep(size) + GATHERED_ENTRY * passes.entries / size
                seconds += (sum(lengths) - sum(loads)) * passes.sweep(ranks)
                plans.append(cls(team_size=size, teams=teams, seconds=seconds))
        return min(plans, key=lambda plan: plan.seconds)
