"""Solve one impurity problem to a target accuracy."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from heom_mpi._types import Array
from heom_mpi.impurity import ladder
from heom_mpi.impurity.frequencies import Contour
from heom_mpi.impurity.outcome import Observer, Outcome, Step
from heom_mpi.impurity.problem import Problem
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
    solver.size(environment, ladder.luckiest_rung(problem, environment, settings))
    contour = Contour(problem.temperature, problem.fermi_level, problem.reach)
    matsubara, along = contour.matsubara, contour.along(600, mirrored=False)
    energy, dress = max(environment.energy, problem.temperature), partial(dressed, problem)
    rung = ladder.first_rung(problem, environment, settings)
    exact = problem.model.is_quadratic and (settings.level or 2) >= 2
    below, history = ladder.Ladder(), list[Step]()

    def solve(rung: float, final: bool) -> tuple[Outcome, ladder.Snapshot]:
        started = time.perf_counter()
        solution = solver.solve(
            problem, environment, Task(rung, f"{label}{rung:.2f}{final}", final)
        )
        top = ladder.snapshot(solution, dress, matsubara, along)
        errors = (ladder.Ladder([top]) if exact else below).errors(top)
        errors = ladder.with_floor(
            errors, top, ladder.solver_error(solution, matsubara, energy), energy
        )
        figures = (mu, top["occupations"].sum(), top["double_occupancy"].mean(), np.nan)
        progress = (ladder.worst(errors, energy), time.perf_counter() - started)
        history.append(Step(len(history) + 1, rung, solution.size.unknowns, *figures, *progress))
        functions = (dress, lambda z, _: problem.delta(z))
        outcome = Outcome(
            solution,
            *functions,
            energy,
            mu,
            matsubara,
            along,
            errors,
            solution.failures,
            (*history,),
        )
        observe(outcome)
        return outcome, top

    if settings.is_fixed or exact:
        for lower in [] if exact else ladder.rungs_below(rung, environment, settings):
            below.rungs.append(solve(lower, False)[1])
        return solve(rung, True)[0]
    while True:
        outcome, top = solve(rung, False)
        enough = len(below.rungs) + 1 >= ladder.RUNGS_NEEDED
        done = enough and history[-1].error <= ladder.AIM * settings.accuracy
        obstacle = (
            None if done else ladder.blocked(solver, environment, rung + environment.rung_step)
        )
        if done or obstacle or len(below.rungs) == MAX_RUNGS:
            outcome, _ = solve(rung, True)
            misses = ladder.shortfall(below, outcome.errors, energy, settings, obstacle)
            return replace(outcome, misses=(*misses, *outcome.misses))
        below.rungs.append(top)
        rung += environment.rung_step
