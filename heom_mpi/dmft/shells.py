"""The loop's first phase: solve every impurity in its part of the present bath."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from heom_mpi.accuracy.climb import too_large
from heom_mpi.accuracy.tolerances import prepared
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.settling import FAR
from heom_mpi.dmft.slopes import is_stale, measured_slope, rescaled
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity.environment import Impurity
from heom_mpi.solve.filling import FILLING_SHARE
from heom_mpi.solve.solver import ImpuritySolver

MOVING_SLACK = 10  # loosens the solves while the bath still moves far
SLOPE_STEP = 0.02  # of mu over the energy scale; a shorter one measures more of the solves' noise

log = logging.getLogger(__name__)


def prepared_shells(
    solver: ImpuritySolver, setup: LatticeProblem, state: LoopState, slack: float = 1.0
) -> list[Impurity]:
    pairs = zip(setup.problems(state.gamma, state.potentials), state.ladder.rung, strict=True)
    searching = state.searching or setup.follows_impurities
    fitted = partial(prepared, slack=slack, searching=searching, feeds_lattice=True)
    with solver.pool.watch("fit"):
        return [fitted(p, solver.settings, t, setup.resolution) for p, t in pairs]


def solve_shells(
    solver: ImpuritySolver, setup: LatticeProblem, state: LoopState
) -> tuple[LoopState, Embedding]:
    """Returns the state with the truncations as they were built, and the solutions."""
    is_moving, earlier = bool(state.residuals) and state.residuals[-1] > FAR, state.ladder.rung
    impurities = prepared_shells(
        solver, setup, state, MOVING_SLACK if is_moving and not state.is_final else 1
    )
    state, lift = (
        _sized(solver, state, impurities),
        None if state.is_final else setup.mesh.broadening,
    )
    if state.is_final:
        state, impurities = _with_filling_met(solver, setup, state, impurities)
    while True:
        solutions = tuple(
            solver.solve_sites(impurities, state.ladder.rung, final=state.is_final, lift=lift)
        )
        ladder = replace(state.ladder, rung=tuple(solution.truncation for solution in solutions))
        if all(solution.is_sane for solution in solutions) or not ladder.climbs:
            break
        if too_large(solver, impurities, higher := ladder.up(impurities)):
            break
        log.info("%s gives nonsense, so that rung is skipped", ladder.rung[0])
        state = replace(state, ladder=replace(ladder, rung=higher))
    # The difference to the last residual would hold the map's shift, and is of use only while the
    # moves are much larger.
    is_same = [t.digest for t in ladder.rung] == [t.digest for t in earlier]
    mixing = (
        state.mixing
        if is_same or (is_moving and not ladder.below)
        else state.mixing.on_another_map()
    )
    embedding = Embedding(setup, solutions, state.potentials.mu)
    return replace(state, ladder=ladder, mixing=mixing), embedding


def _with_filling_met(
    solver: ImpuritySolver, setup: LatticeProblem, state: LoopState, impurities: list[Impurity]
) -> tuple[LoopState, list[Impurity]]:
    """Returns the state and the impurities after a step of mu by missing / (dn/dmu), in this bath.

    The loop leaves as much of the filling as of any other distance, but a result should have it.
    If nothing is missing, the solve goes on from these steady states.
    """
    is_fixed_by_filling = state.searching and state.mixing.levels > 0  # in a gap mu is not mixed
    # The ligands' electrons are known only with Sigma.
    if setup.filling is None or setup.counts_ligands or not is_fixed_by_filling:
        return state, impurities
    solutions = solver.steady_states(impurities, state.ladder.rung, final=True)
    sites = np.array([shell.sites for shell in setup.shells])
    missing = setup.filling - sites @ [each.occupations.sum() for each in solutions]
    if abs(missing) <= FILLING_SHARE * setup.accuracy * setup.sites:
        return state, impurities
    slope = sites @ [each.present for each in state.potentials.slopes]
    reach = SLOPE_STEP * setup.lattice.energy_scale
    step = float(np.clip(missing / slope, -reach, reach))
    potentials = replace(state.potentials, mu=state.potentials.mu + step)
    return replace(state, potentials=potentials), [each.with_mu_raised(step) for each in impurities]


def _sized(solver: ImpuritySolver, state: LoopState, impurities: list[Impurity]) -> LoopState:
    """A bath that is sharp in passing must not make the hierarchy huge."""
    ladder = state.ladder
    if min(state.residuals, default=0) > FAR and not ladder.below:
        rung = tuple(t.planned(i) for t, i in zip(ladder.rung, impurities, strict=True))
        ladder = replace(ladder, rung=rung)
    while refusal := too_large(solver, impurities, ladder.rung):
        if (lower := ladder.down(impurities, 1)) == ladder.rung:
            break
        log.info("falling back to %s: %s", lower[0], refusal)
        ladder, state = replace(ladder, rung=lower, below=()), replace(state, residuals=())
    return replace(state, ladder=ladder)


def with_slopes(solver: ImpuritySolver, state: LoopState, embedding: Embedding) -> LoopState:
    """Returns the state with each impurity's dn/dmu, which takes a steady state if it is stale."""
    solutions, slopes = embedding.solutions, state.potentials.slopes
    if slopes and not any(map(is_stale, slopes, solutions)):
        slopes = tuple(map(rescaled, slopes, solutions))
        return replace(state, potentials=replace(state.potentials, slopes=slopes))
    step = SLOPE_STEP * embedding.setup.lattice.energy_scale
    raised = solver.steady_states(
        [solution.impurity.with_mu_raised(step) for solution in solutions],
        [solution.truncation for solution in solutions],
        final=True,  # the unknowns are not selected again, which would make n jump
    )
    slopes = tuple(measured_slope(*pair, step) for pair in zip(solutions, raised, strict=True))
    return replace(state, potentials=replace(state.potentials, slopes=slopes))
