"""How long a solve takes if groups of some size share the rows."""

from dataclasses import dataclass

import numpy as np

from heom_mpi.impurity.problem import Settings
from heom_mpi.krylov.teams import USUAL_LENGTH
from heom_mpi.matrix.passes import Passes

STATE_SWEEPS = 150  # as long as the assembly and the steady state, which other groups wait for
LANCZOS_STEPS = 250  # of a usual run


@dataclass(frozen=True, kw_only=True)
class Workload:
    """Equal ``tasks`` to scatter over the groups: ``separate`` points, or else whole curves."""

    tasks: int
    separate: bool

    @classmethod
    def of_solve(cls, channels: int, settings: Settings) -> "Workload":
        separate = settings.method == "ksp"
        points = max(1, settings.frequencies // 2) if separate else 1
        return cls(tasks=channels * points, separate=separate)

    def time(self, entries: float, ranks: int, group_size: int) -> float:
        state = STATE_SWEEPS * Passes(entries).fastest_sweep(group_size)
        return state + self.frequencies_time(entries, ranks, group_size)

    def frequencies_time(self, entries: float, ranks: int, group_size: int) -> float:
        passes, turns = Passes(entries), np.ceil(self.tasks / (ranks // group_size))
        if self.separate:
            return float(turns * USUAL_LENGTH * passes.sweep(group_size))
        return float(turns * LANCZOS_STEPS * passes.product(group_size))
