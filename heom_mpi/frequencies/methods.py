"""Which method gives a curve sooner."""

from heom_mpi.frequencies.rounds import FIRST_POINTS, FURTHER_POINTS
from heom_mpi.matrix.passes import Passes, Plan

# A curve's passes, as a factor and a power of the coldness: one orbital, T = 0.003 to 0.05.
LANCZOS_LAW, PROJECTION_LAW = (33.0, 0.52), (100.0, 0.25)
PROJECTING_PRODUCTS = 12  # for each point, with the work on the two spaces
REAL_SHARE = 0.7  # of a product's time
# The methods' curves differ within their tolerances, which is enough to send a loop another way.
# Up to this many ranks, neither gains enough from them to be worth that.
ALIKE_RANKS = 8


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
