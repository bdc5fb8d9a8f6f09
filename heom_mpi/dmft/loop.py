"""The DMFT loop. It converges on one rung of the truncation after another.

The differences between those fixed points give an error estimate that includes whatever the loop
amplifies, and all but the last few iterations run on cheap rungs.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.dmft.chemical_potential import mu_residual
from heom_mpi.dmft.mixing import Mixer
from heom_mpi.dmft.setup import LatticeProblem, symmetrised
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity import ladder
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.outcome import Observer, Outcome, Step
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.solver import ImpuritySolver, Task

SETTLING = 1e-2  # above this residual the bath still changes too much to keep one cap
PATIENCE = 8  # iterations without progress before the loop takes its residual for noise
REAL_AXIS = 20  # Gamma may move this many times more on the real axis than on the Matsubara axis


@dataclass(frozen=True)
class LoopSettings:
    """``tolerance`` bounds the distance to the fixed point, on the scale of the accuracy."""

    tolerance: float
    max_iterations: int


def first_state(
    solver: ImpuritySolver, setup: LatticeProblem, start: ArrayFunction, mu: float, lowest: float
) -> LoopState:
    gamma = setup.feedback(start)
    problem = setup.impurity(gamma, mu)
    environment = solver.environment(problem)
    ladder.refuse_if_hopeless(solver, problem, environment)
    symmetric = any(symmetry.particle_hole for symmetry in environment.structure.group)
    rung = ladder.first_rung(problem, environment, solver.settings)
    rung = rung if solver.settings.is_fixed or problem.model.is_quadratic else max(rung, lowest)
    searching = setup.filling is not None and not (symmetric and setup.filling == problem.model.orbitals)
    return LoopState(gamma, mu, rung, searching, pinned=lowest > 0)


class Loop:
    def __init__(
        self, solver: ImpuritySolver, setup: LatticeProblem, settings: LoopSettings, state: LoopState
    ) -> None:
        self._solver, self._setup, self._settings, self._state = solver, setup, settings, state
        self._energy, self._accuracy = setup.lattice.energy, solver.settings.accuracy
        self._mixer = Mixer(setup, state)
        self._exact = setup.model.is_quadratic
        self._climbs = not (solver.settings.is_fixed or self._exact)
        solver.truncation = state.truncation

    def run(self, observe: Observer, save: Callable[[LoopState], None]) -> Outcome:
        state = self._state
        while True:
            started = time.perf_counter()
            out_of_time = len(state.history) + 1 >= self._settings.max_iterations
            solution = self._solve(state.final or out_of_time)
            top = self._snapshot(solution)
            residual, rough = self._record(solution, top)
            lag = self._mixer.distance(residual)
            errors = self._errors(solution, top, lag)
            step = Step(
                len(state.history) + 1,
                state.rung,
                solution.size.unknowns,
                state.mu,
                top["occupations"].sum(),
                top["double_occupancy"].mean(),
                residual,
                ladder.worst(errors, self._energy),
                time.perf_counter() - started,
            )
            observe(step)
            state.history.append(step)
            unsettled = self._unsettled(lag, rough)
            precise = step.error <= self._accuracy or not self._climbs or state.obstacle is not None
            if out_of_time or (state.final and precise and not unsettled):
                return self._outcome(solution, top, lag, unsettled)
            self._plan_next(solution, top, lag, rough)
            state.truncation = self._solver.truncation
            save(state)

    def _solve(self, final: bool) -> Solution:
        state, solver = self._state, self._solver
        problem = self._setup.impurity(state.gamma, state.mu)
        environment = solver.environment(problem)
        moving = bool(state.residuals) and state.residuals[-1] > SETTLING
        if self._climbs and moving and not state.ladder.rungs and not state.pinned:
            state.rung = ladder.first_rung(problem, environment, solver.settings)
        lift = None if final else self._setup.lift
        task = Task(state.rung, f"{len(state.history)}{final}", final, lift, 10 if moving else 1)
        return solver.solve(problem, environment, task)

    def _snapshot(self, solution: Solution) -> ladder.Snapshot:
        setup = self._setup
        with self._solver.crew.watch("lattice"):
            dress = partial(setup.green, solution.problem.model)
            return ladder.snapshot(solution, dress, setup.mesh.anchors, setup.contour[::2])

    def _record(self, solution: Solution, top: ladder.Snapshot) -> tuple[float, float]:
        """Give the mixer this iteration, and return its residuals on the Matsubara and real axes."""
        state, setup = self._state, self._setup
        with self._solver.crew.watch("lattice"):
            change = setup.next_gamma(solution) - state.gamma
        missing, mu_change = 0.0, 0.0
        if state.searching and setup.filling is not None:
            missing = setup.filling - top["occupations"].sum()
            mu_change = mu_residual(setup, missing, top["spectrum"].sum(axis=1), self._accuracy)
        residual, rough = self._mixer.record(change, mu_change)
        state.residuals.append(max(residual, abs(missing)))
        return state.residuals[-1], rough

    def _errors(self, solution: Solution, top: ladder.Snapshot, lag: float) -> ladder.Snapshot:
        below = ladder.Ladder([top]) if self._exact else self._state.ladder
        floor = ladder.bath_error(solution, self._setup.mesh.anchors, self._energy)
        floor = np.hypot(floor * self._mixer.amplification, lag)
        return ladder.with_floor(below.errors(top), top, 0.0 if self._exact else floor, self._energy)

    def _unsettled(self, lag: float, rough: float) -> list[str]:
        """Why this is not yet a stable fixed point."""
        tolerance = self._settings.tolerance
        if self._state.slowest_mode >= 1:
            return ["the loop moves away from this solution, so it is not a stable one"]
        if lag > tolerance:
            return [f"the distance to the fixed point is {lag:.1e}, above the tolerance {tolerance:g}"]
        if rough > REAL_AXIS * max(tolerance, self._accuracy):
            return [f"the bath still changes by {rough:.1e} on the real axis"]
        return []

    def _plan_next(self, solution: Solution, top: ladder.Snapshot, lag: float, rough: float) -> None:
        """Mix, and decide whether the next iteration stays, climbs a rung, or is the last."""
        state = self._state
        gamma, state.mu = self._mixer.step()
        state.gamma, state.final = symmetrised(gamma, solution.plan.structure), False
        truncation_error = ladder.worst(self._errors(solution, top, 0.0), self._energy)
        enough = len(state.ladder.rungs) + 1 >= ladder.RUNGS_NEEDED
        if not self._climbs or state.obstacle or (enough and truncation_error <= self._accuracy):
            # One more step should halve the distance; if it does not, the loop goes on.
            ready = not self._unsettled(lag / 2, rough / 1.5)
            margin = np.sqrt(max(self._accuracy**2 - truncation_error**2, 0))
            if not self._climbs or state.obstacle or lag / 2 <= margin or not self._stalled():
                state.final = ready
                return
        # A lower rung only has to converge as far as its own truncation error matters.
        wanted = max(self._settings.tolerance, min(0.3 * truncation_error, 2 * self._accuracy))
        settled = lag <= wanted and rough <= 2 * REAL_AXIS * self._accuracy and state.slowest_mode < 1
        if settled or self._stalled():
            self._climb(solution.environment, top)

    def _stalled(self) -> bool:
        residuals = self._state.residuals
        recent, earlier = residuals[-PATIENCE:], residuals[:-PATIENCE]
        return bool(earlier) and min(recent) > 0.7 * min(earlier) and min(recent) < SETTLING / 3

    def _climb(self, environment: Environment, top: ladder.Snapshot) -> None:
        state = self._state
        state.obstacle = ladder.blocked(self._solver, environment, state.rung + 1)
        if state.obstacle is None:
            state.ladder.rungs.append(top)
            state.rung, state.residuals = state.rung + 1, []
            self._mixer.map_changed()

    def _outcome(
        self, solution: Solution, top: ladder.Snapshot, lag: float, unsettled: list[str]
    ) -> Outcome:
        state, setup, solver = self._state, self._setup, self._solver
        errors = self._errors(solution, top, lag)
        misses = [f"after {len(state.history)} iterations {reason}" for reason in unsettled]
        if self._climbs:
            misses += ladder.shortfall(state.ladder, errors, self._energy, solver.settings, state.obstacle)
        elif not self._exact:
            errors = self._fixed_errors(solution, top, lag)
        model = solution.problem.model
        return Outcome(
            solution,
            partial(setup.green, model),
            partial(setup.delta, model),
            self._energy,
            state.mu,
            setup.mesh.anchors,
            setup.contour[::2],
            errors,
            (*misses, *solution.failures),
            tuple(state.history),
            setup.lattice.centers,
            state.slowest_mode,
        )

    def _fixed_errors(self, solution: Solution, top: ladder.Snapshot, lag: float) -> ladder.Snapshot:
        """A fixed truncation is compared with cheaper ones for the last bath, times the loop's gain."""
        below = ladder.Ladder()
        for rung in ladder.rungs_below(solution.rung, self._solver.settings):
            task = Task(rung, f"below {rung}", lift=self._setup.lift, slack=10)
            environment = self._solver.environment(solution.problem)
            below.rungs.append(self._snapshot(self._solver.solve(solution.problem, environment, task)))
        errors = {key: self._mixer.amplification * value for key, value in below.errors(top).items()}
        return ladder.with_floor(errors, top, lag, self._energy)
