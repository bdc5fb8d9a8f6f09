"""The loop's first phase: solve every impurity in its part of the present bath."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from heom_mpi.accuracy.climb import too_large
from heom_mpi.accuracy.tolerances import prepared
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_problem import LatticeProblem, Shell
from heom_mpi.dmft.settling import FAR
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity.environment import Impurity
from heom_mpi.solve.filling import FILLING_SHARE, Root, rising_root, shift_for_filling
from heom_mpi.solve.solution import Solution
from heom_mpi.solve.solver import ImpuritySolver
from heom_mpi.truncation.interface import Truncation

MOVING_SLACK = 10  # loosens the solves while the bath still moves far
ONE_STEP = 0.2  # of the missing filling; the loop takes care of what one good step in mu leaves

log = logging.getLogger(__name__)


def prepared_shells(
    solver: ImpuritySolver, setup: LatticeProblem, state: LoopState, slack: float = 1.0
) -> list[Impurity]:
    pairs = zip(setup.problems(state.gamma, state.mu, state.drifts), state.ladder.rung, strict=True)
    searching = state.searching or any(s.double_counting.follows_impurity for s in setup.shells)
    fitted = partial(prepared, slack=slack, searching=searching, feeds_lattice=True)
    with solver.pool.watch("fit"):
        return [fitted(p, solver.settings, t, setup.resolution) for p, t in pairs]


def solve_shells(
    solver: ImpuritySolver, setup: LatticeProblem, state: LoopState, tolerance: float
) -> tuple[LoopState, Embedding]:
    """The state comes back with the mu and the truncations that were solved."""
    is_moving, earlier = bool(state.residuals) and state.residuals[-1] > FAR, state.ladder.rung
    impurities = prepared_shells(
        solver, setup, state, MOVING_SLACK if is_moving and not state.is_final else 1
    )
    state, lift = (
        _sized(solver, state, impurities),
        None if state.is_final else setup.mesh.broadening,
    )
    while True:
        state, impurities = _with_double_counting(solver, setup, state, impurities)
        shifted, shift = _with_filling(solver, setup, state, impurities, tolerance)
        raised = [impurity.with_mu_raised(shift) for impurity in impurities]
        solutions = tuple(
            solver.solve_sites(raised, shifted.ladder.rung, final=state.is_final, lift=lift)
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
    return replace(shifted, ladder=ladder, mixing=mixing), Embedding(setup, solutions, shifted.mu)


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


def lagging(embedding: Embedding, drifts: Sequence[float]) -> list[float]:
    """What each shell's double counting lacks of that of its electrons."""
    found = zip_longest(embedding.setup.shells, embedding.solutions, drifts)
    return [_lag(shell, solution, drift or 0.0) for shell, solution, drift in found]


def _lag(shell: Shell, solution: Solution, drift: float) -> float:
    return shell.double_counting.potential(solution.occupations.sum()) - shell.potential - drift


def _with_double_counting(
    solver: ImpuritySolver, setup: LatticeProblem, state: LoopState, impurities: list[Impurity]
) -> tuple[LoopState, list[Impurity]]:
    """Each that follows its impurity's electrons is found in the present bath, like a mu."""
    if not any(shell.double_counting.follows_impurity for shell in setup.shells):
        return state, impurities
    search = partial(_drift_change, scale=setup.lattice.energy_scale, final=state.is_final)
    pairs = zip(setup.shells, state.drifts, strict=True)
    tasks = [partial(search, shell=shell, drift=drift) for shell, drift in pairs]
    shifts, rung = zip(
        *map(lambda f, i, t: f(solver, i, t), tasks, impurities, state.ladder.rung), strict=True
    )
    drifts = tuple(np.add(state.drifts, shifts).tolist())
    moved = [each.with_mu_raised(shift) for each, shift in zip(impurities, shifts, strict=True)]
    return replace(state, ladder=replace(state.ladder, rung=rung), drifts=drifts), moved


def _drift_change(
    solver: ImpuritySolver,
    impurity: Impurity,
    truncation: Truncation,
    *,
    shell: Shell,
    drift: float,
    scale: float,
    final: bool,
) -> tuple[float, Truncation]:
    """With the truncation as it was built."""

    def excess(shift: float) -> float:
        nonlocal truncation
        (solved,) = solver.steady_states(
            [impurity.with_mu_raised(shift)], [truncation], final or shift != 0
        )
        truncation = solved.truncation
        return -_lag(shell, solved, drift + shift)

    if not shell.double_counting.follows_impurity:
        return 0.0, truncation
    tolerance = FILLING_SHARE * solver.settings.accuracy * scale
    root = rising_root(excess, Root(0.0, 1.0), scale, tolerance, np.inf, ONE_STEP)
    return root.position, truncation


def _with_filling(
    solver: ImpuritySolver,
    setup: LatticeProblem,
    state: LoopState,
    impurities: list[Impurity],
    tolerance: float,
) -> tuple[LoopState, float]:
    """With the mu that gives the impurities their filling; and its change."""
    if not state.searching or setup.filling is None:
        return state, 0.0
    residual, scale = (
        state.history[-1].residual if state.history else FAR,
        setup.lattice.energy_scale,
    )
    root, rung = shift_for_filling(
        solver,
        impurities,
        state.ladder.rung,
        filling=setup.filling,
        sites=[shell.sites for shell in setup.shells],
        elsewhere=lambda shift: setup.counts_ligands * state.ligands.at(state.mu + shift),
        guess=Root(position=0.0, slope=state.compressibility / scale),
        allowed=max(min(setup.accuracy, tolerance) / 2, residual),
        share=ONE_STEP,
        bounds=setup.room_for(state.mu),
        final=state.is_final,
    )
    mu, ladder = state.mu + root.position, replace(state.ladder, rung=rung)
    return replace(state, mu=mu, ladder=ladder, compressibility=root.slope * scale), root.position
