"""Solve one impurity problem to a target accuracy."""

import time
from functools import partial

import numpy as np

from heom_mpi._types import Array
from heom_mpi.impurity import ladder
from heom_mpi.impurity.frequencies import Contour
from heom_mpi.impurity.outcome import Observer, Outcome, Step
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.solver import ImpuritySolver, Task

MAX_RUNGS = 16


def dressed(problem: Problem, z: Array, self_energy: Array) -> Array:
    """G with the user's own Delta, which removes the fit's error to first order."""
    free = z[:, None, None] * np.eye(problem.model.flavours) - problem.model.levels
    return np.linalg.inv(free - problem.delta(z) - self_energy)


def solve_to_accuracy(
    solver: ImpuritySolver, problem: Problem, mu: float, observe: Observer, label: str = ""
) -> Outcome:
    """Climb rung by rung until the estimated error is met, then solve that rung in full."""
    settings, environment = solver.settings, solver.environment(problem)
    ladder.refuse_if_hopeless(solver, problem, environment)
    contour = Contour(problem.temperature, problem.fermi_level, problem.reach)
    matsubara, along = contour.matsubara, contour.along(600, mirrored=False)
    energy, dress = max(environment.energy, problem.temperature), partial(dressed, problem)
    rung = ladder.first_rung(problem, environment, settings)
    exact = problem.model.is_quadratic and (settings.level or 2) >= 2
    below, history, misses = ladder.Ladder(), [], []

    def solve(rung: float, final: bool) -> tuple[Solution, ladder.Snapshot, ladder.Snapshot]:
        started = time.perf_counter()
        solution = solver.solve(problem, environment, Task(rung, f"{label}{rung:.2f}{final}", final))
        top = ladder.snapshot(solution, dress, matsubara, along)
        errors = (ladder.Ladder([top]) if exact else below).errors(top)
        floor = ladder.bath_error(solution, matsubara, energy)
        errors = ladder.with_floor(errors, top, floor, energy)
        filling, pairs = top["occupations"].sum(), top["double_occupancy"].mean()
        figures = (mu, filling, pairs, np.nan, ladder.worst(errors, energy))
        seconds = time.perf_counter() - started
        history.append(Step(len(history) + 1, rung, solution.size.unknowns, *figures, seconds))
        observe(history[-1])
        return solution, top, errors

    if settings.is_fixed and not exact:
        for lower in ladder.rungs_below(rung, settings):
            below.rungs.append(solve(lower, False)[1])
    while not (settings.is_fixed or exact):
        _, top, errors = solve(rung, False)
        enough = len(below.rungs) + 1 >= ladder.RUNGS_NEEDED
        if enough and ladder.worst(errors, energy) <= ladder.AIM * settings.accuracy:
            break
        obstacle = ladder.blocked(solver, environment, rung + 1)
        if obstacle or len(below.rungs) == MAX_RUNGS:
            misses += ladder.shortfall(below, errors, energy, settings, obstacle)
            break
        below.rungs.append(top)
        rung += 1
    solution, _, errors = solve(rung, True)
    if not (settings.is_fixed or misses or exact):
        misses += ladder.shortfall(below, errors, energy, settings, None)
    return Outcome(
        solution,
        dress,
        lambda z, _: problem.delta(z),
        energy,
        mu,
        matsubara,
        along,
        errors,
        (*misses, *solution.failures),
        tuple(history),
    )
