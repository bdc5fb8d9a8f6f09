"""How long a solve takes if groups of some size share the rows, and by which method."""

from dataclasses import dataclass

import numpy as np

from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.rounds import FIRST_POINTS, FURTHER_POINTS
from heom_mpi.krylov.passes import Passes, Plan

STATE_SWEEPS = 150  # as long as the assembly and the steady state, which other groups wait for
LANCZOS_STEPS, POINT_SWEEPS = 250, 30  # of a usual run, and of a point that is solved by itself
# A curve's passes, as a factor and a power of the coldness: one orbital, T = 0.003 to 0.05.
LANCZOS_LAW, PROJECTION_LAW = (33.0, 0.52), (100.0, 0.25)
PROJECTING_PRODUCTS = 12  # for each point, with the work on the two spaces
REAL_SHARE = 0.7  # of a product's time
# The methods' curves differ within their tolerances, which is enough to send a loop another way.
# Up to this many ranks, neither gains enough from them to be worth that.
ALIKE_RANKS = 8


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
            return float(turns * POINT_SWEEPS * passes.sweep(group_size))
        return float(turns * LANCZOS_STEPS * passes.product(group_size))


def faster_method(entries: float, coldness: float, real: bool, ranks: int, spare: float) -> str:
    times = curve_times(entries, coldness, real, ranks if ranks > ALIKE_RANKS else 1, spare)
    return min(times, key=times.__getitem__)


def curve_times(
    entries: float, coldness: float, real: bool, ranks: int, spare: float
) -> dict[str, float]:
    """By each method. ``coldness`` is the energy scale over the temperature."""
    passes = Passes(entries)
    steps, sweeps = (factor * coldness**power for factor, power in (LANCZOS_LAW, PROJECTION_LAW))
    lanczos = steps * Passes(entries * (REAL_SHARE if real else 1)).product(ranks)
    rounds, sizes = (FIRST_POINTS, FURTHER_POINTS), passes.team_sizes(ranks, spare)
    plans = (Plan.of([sweeps / sum(rounds)] * count, passes, ranks, sizes) for count in rounds)
    projecting = PROJECTING_PRODUCTS * sum(rounds) * passes.product(ranks)
    return {"shifted": lanczos, "projection": projecting + sum(plan.seconds for plan in plans)}
