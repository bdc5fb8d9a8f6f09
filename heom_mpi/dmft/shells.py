"""The steps of an iteration that prepare and check the impurity solves of all shells."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from heom_mpi.accuracy.refine import too_large
from heom_mpi.accuracy.tolerances import fit_baths
from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.settling import FAR
from heom_mpi.dmft.slopes import is_stale, measured_slope, rescaled
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.solve.filling import FILLING_SHARE
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver

MOVING_SLACK = 10  # loosens the solves while the bath still moves far
SLOPE_STEP = 0.02  # of mu over the energy scale; a shorter one measures more of the solves' noise

log = logging.getLogger(__name__)


def _is_moving(state: LoopState) -> bool:
    """Returns whether the last iteration on this rung still changed the bath a lot."""
    return bool(state.residuals) and state.residuals[-1] > FAR


def fit_each_bath(
    solver: ImpuritySolver, setup: LatticeProblem, state: LoopState
) -> list[Impurity]:
    """Returns each shell's impurity, with its part of the state's bath turned into modes."""
    problems = setup.problems(state.gamma, state.potentials)
    slack = MOVING_SLACK if _is_moving(state) and not state.is_final else 1.0
    with solver.scheduler.watch("fit"):
        return [
            fit_baths(
                problem,
                solver.settings,
                truncation,
                state.ladder.resolution,
                shell=shell,
                slack=slack,
                searching=state.searching or setup.follows_impurities,
                feeds_lattice=True,
            )
            for shell, (problem, truncation) in enumerate(
                zip(problems, state.ladder.rung, strict=True)
            )
        ]


def limit_size(solver: ImpuritySolver, state: LoopState, impurities: list[Impurity]) -> LoopState:
    """Returns the state on a rung that suits these baths, and is lowered until it fits.

    A bath that is sharp only in passing must not make the hierarchy huge. So the first rung is
    planned anew for as long as the bath moves far.
    """
    ladder = state.ladder
    if min(state.residuals, default=0) > FAR and not ladder.below:
        rung = tuple(t.planned(i) for t, i in zip(ladder.rung, impurities, strict=True))
        ladder = replace(ladder, rung=rung)
    while refusal := too_large(solver, impurities, ladder.rung):
        lower = ladder.down(impurities, 1)
        if lower == ladder.rung:
            break
        log.info("falling back to %s: %s", lower[0], refusal)
        ladder = replace(ladder, rung=lower, below=())
        state = replace(state, residuals=())
    return replace(state, ladder=ladder)


def correct_filling(
    solver: ImpuritySolver, setup: LatticeProblem, state: LoopState, impurities: list[Impurity]
) -> tuple[LoopState, list[Impurity]]:
    """Returns the state and the impurities after a step of mu by missing / (dn/dmu), in this bath.

    The loop leaves as much of the filling as of any other distance, but a result should have it.
    If nothing is missing, the iteration goes on from the steady states that are solved here.
    """
    # In a gap the filling does not fix mu, which is then not mixed.
    is_fixed_by_filling = state.searching and state.mixing.potential_count > 0
    # The ligands' electrons are known only with Sigma, and a conduction band's site moves with mu.
    has_own_bath = not (setup.counts_ligands or isinstance(setup.lattice, PeriodicAndersonMap))
    if setup.filling is None or not has_own_bath or not is_fixed_by_filling:
        return state, impurities
    truncated = solver.choose_unknowns(impurities, state.ladder.rung, frozen=True)
    solutions = solver.steady_states(truncated)
    sites = np.array([shell.sites for shell in setup.shells])
    missing = setup.filling - sites @ [each.occupations.sum() for each in solutions]
    doubt = sites @ [each.steady.doubt * len(each.occupations) for each in solutions]
    if abs(missing) <= FILLING_SHARE * setup.accuracy * setup.sites + doubt:
        return state, impurities
    slope = sites @ [each.present for each in state.potentials.slopes]
    reach = SLOPE_STEP * setup.lattice.energy_scale
    step = float(np.clip(missing / slope, -reach, reach))
    potentials = replace(state.potentials, mu=state.potentials.mu + step)
    return replace(state, potentials=potentials), [each.with_mu_raised(step) for each in impurities]


def deeper_if_unphysical(
    solver: ImpuritySolver,
    state: LoopState,
    impurities: list[Impurity],
    solutions: Sequence[Solution],
) -> LoopState | None:
    """Returns the state on the next rung if a solution is unphysical, or None if they stand.

    They also stand if the truncation is fixed, or if the next rung is too large.
    """
    ladder = replace(state.ladder, rung=tuple(solution.truncation for solution in solutions))
    if all(solution.is_sane for solution in solutions) or not ladder.is_refinable:
        return None
    higher = ladder.up(impurities)
    if too_large(solver, impurities, higher):
        return None
    log.info("%s gives nonsense, so that rung is skipped", ladder.rung[0])
    return replace(state, ladder=replace(ladder, rung=higher))


def with_solved_rung(
    state: LoopState, solutions: Sequence[Solution], before: LoopState
) -> LoopState:
    """Returns the state with the solutions' truncations, which remember their unknowns.

    If those differ from the unknowns ``before`` this iteration, the loop's map has jumped, and the
    mixer must not take the difference to its last residual. The jump does no harm on the first
    rung, while the bath's own moves are much larger.
    """
    ladder = replace(state.ladder, rung=tuple(solution.truncation for solution in solutions))
    is_same = [t.digest for t in ladder.rung] == [t.digest for t in before.ladder.rung]
    if is_same or (_is_moving(before) and not ladder.below):
        return replace(state, ladder=ladder)
    return replace(state, ladder=ladder, mixing=state.mixing.after_map_change())


def with_slopes(solver: ImpuritySolver, state: LoopState, embedding: Embedding) -> LoopState:
    """Returns the state with each impurity's dn/dmu, which takes a steady state if it is stale."""
    solutions = embedding.solutions
    slopes = state.potentials.slopes
    if slopes and not any(map(is_stale, slopes, solutions)):
        slopes = tuple(map(rescaled, slopes, solutions))
    else:
        step = SLOPE_STEP * embedding.setup.lattice.energy_scale
        truncated = solver.choose_unknowns(
            [solution.impurity.with_mu_raised(step) for solution in solutions],
            [solution.truncation for solution in solutions],
            frozen=True,  # selecting the unknowns again would make n jump
        )
        pairs = zip(solutions, solver.steady_states(truncated), strict=True)
        slopes = tuple(measured_slope(solution, raised, step) for solution, raised in pairs)
    return replace(state, potentials=replace(state.potentials, slopes=slopes))
