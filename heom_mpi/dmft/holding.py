"""Whether a loop with several orbitals holds the populations of its multiplets.

Multiplets that relax slowly make the filling jump from one selection to the next, so a search for
mu begins by holding them. That costs a solve for each, and shows how fast they relax.
"""

import logging
from dataclasses import replace

import numpy as np

from heom_mpi.accuracy.ladder import NEGLIGIBLE
from heom_mpi.accuracy.refine import Attempt, Move
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.steady.stationary import SLOW_RATES

# After k solves, all rates must be 1 + MARGIN / k times that which needs detailed balance. A rough
# solve's rate is noisy, and a wrong release costs far more than a late one.
MARGIN = 2.0

log = logging.getLogger(__name__)


def with_holding_decided(state: LoopState, attempt: Attempt, move: Move) -> LoopState:
    """Returns the next state, which holds the multiplets unless every solve so far found them fast.

    If a refinement finds the state less thermal than its other errors explain, they are held again.
    The next solve then adds its rate, and decides anew.
    """
    resolution = state.ladder.resolution
    approximations = attempt.approximations
    if resolution.hold_populations:
        return state
    if resolution.hold_multiplets:
        rates = (*state.rates, min(_rate(each.solution) for each in approximations))
        state = replace(state, rates=rates)
        if not is_fast(rates):
            return state
        log.info(
            "the multiplets relax at a rate of %.2f or more, and are no longer held", min(rates)
        )
    else:
        bound = NEGLIGIBLE * approximations[0].settings.accuracy
        is_thermal = all(each.budget.sizes["relaxation"] <= bound for each in approximations)
        if not state.rates or move is not Move.REFINE or is_thermal:
            return state
        log.info("the state is not thermal enough, so the multiplets are held again")
    resolution = replace(resolution, hold_multiplets=not resolution.hold_multiplets)
    ladder = replace(state.ladder, resolution=resolution)
    return replace(state, ladder=ladder, mixing=state.mixing.after_map_change())


def is_fast(rates: tuple[float, ...]) -> bool:
    """Returns whether these rates of successive solves, over the coupling, are safely high."""
    return bool(np.min(rates) > SLOW_RATES[-1] * (1 + MARGIN / len(rates)))


def _rate(solution: Solution) -> float:
    """Returns the slowest rate without detailed balance, over the coupling."""
    return solution.steady.unbalanced_rate / solution.problem.coupling
