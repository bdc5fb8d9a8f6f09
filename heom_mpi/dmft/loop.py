"""The DMFT loop. It converges on one rung of the truncation after another.

The differences between those fixed points give an error estimate that includes whatever the loop
amplifies, and all but the last few iterations run on cheap rungs.
"""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from heom_mpi.dmft.chemical_potential import mu_residual
from heom_mpi.dmft.mixing import Mixer
from heom_mpi.dmft.setup import LatticeProblem, symmetrised
from heom_mpi.dmft.start import Start
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity import ladder
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.outcome import Observer, Outcome, Step
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.solver import ImpuritySolver, Task

SETTLING = 1e-2  # above this residual the bath still changes too much to keep one cap
PATIENCE = 8  # iterations without progress before the loop takes its residual for noise
MOST_SMOOTHING = 2.5  # times the usual, when sharp peaks make the bath costly
FAST = 0.5  # slowest mode of a loop that converges reliably
REAL_AXIS = 20  # Gamma may move this many times more on the real axis than on the Matsubara axis


@dataclass(frozen=True)
class LoopSettings:
    """``tolerance`` bounds the distance to the fixed point, on the scale of the accuracy."""

    tolerance: float
    max_iterations: int


def first_state(solver: ImpuritySolver, setup: LatticeProblem, start: Start) -> LoopState:
    gamma = setup.first_gamma(start.delta, start.mu)
    problem = setup.impurity(gamma, start.mu)
    environment = solver.environment(problem)
    solver.size(environment, ladder.luckiest_rung(problem, environment, solver.settings))
    symmetric = any(symmetry.particle_hole for symmetry in environment.structure.group)
    rung = ladder.first_rung(problem, environment, solver.settings)
    lowest = min(start.lowest_cap, ladder.expected_cap(problem, environment, solver.settings))
    rung = rung if solver.settings.is_fixed or problem.model.is_quadratic else max(rung, lowest)
    searching = setup.filling is not None and not (
        symmetric and setup.filling == problem.model.orbitals
    )
    return LoopState(gamma, start.mu, rung, searching, pinned=lowest > 0)


class Loop:
    def __init__(
        self,
        solver: ImpuritySolver,
        setup: LatticeProblem,
        settings: LoopSettings,
        state: LoopState,
    ) -> None:
        self._solver, self._setup, self._settings, self._state = solver, setup, settings, state
        self._energy, self._accuracy = setup.lattice.energy, solver.settings.accuracy
        self._mixer = Mixer(setup, state)
        self._unmatched = 0.0
        self._exact = setup.model.is_quadratic
        self._climbs = not (solver.settings.is_fixed or self._exact)
        # A smooth bath needs terms in proportion to the digits and to the decades it spans.
        decades = np.log10(setup.mesh.reach / setup.mesh.core)
        self._affordable_terms = 8 + 2.5 * decades * np.log10(2 / min(self._accuracy, 4e-3))
        solver.truncation = state.truncation

    def run(self, observe: Observer) -> Outcome:
        state = self._state
        limit = state.granted + self._settings.max_iterations
        while True:
            started, mu = time.perf_counter(), state.mu
            out_of_time = len(state.history) + 1 >= limit
            solution = self._solve(state.final or out_of_time)
            top = self._snapshot(solution)
            residual, rough = self._record(solution, top)
            lag = self._mixer.distance(residual)
            errors, unsettled = self._errors(solution, top, lag), self._unsettled(lag, rough)
            figures = (mu, top["occupations"].sum(), top["double_occupancy"].mean(), residual)
            progress = (ladder.worst(errors, self._energy), time.perf_counter() - started)
            size = solution.size.unknowns
            state.history.append(
                Step(len(state.history) + 1, state.rung, size, *figures, *progress)
            )
            misses = [f"after {len(state.history)} iterations {reason}" for reason in unsettled]
            if self._climbs:
                settings = self._solver.settings
                misses += ladder.shortfall(
                    state.ladder, errors, self._energy, settings, state.obstacle
                )
            # A fixed truncation that gives nonsense will not recover by iterating.
            hopeless = not solution.is_sane(self._setup.mesh.anchors[:1]) or (
                state.obstacle is not None and (not unsettled or self._stalled())
            )
            finished = out_of_time or (state.final and (hopeless or not misses))
            if finished and self._solver.settings.is_fixed and not self._exact:
                errors = self._fixed_errors(solution, top, lag)
            if state.final or (misses and not hopeless):
                self._plan_next(solution, top, lag, rough)
            else:  # the same bath once more, now on the real axis and with true residuals
                state.final = True
                self._mixer.map_changed(keep_last=False)
            if finished:  # a resumed run gets a new allowance, and perhaps more memory
                state.granted, state.obstacle = len(state.history), None
            self._solver.memo.arrays.clear()
            outcome = self._outcome(solution, mu, errors, misses)
            observe(outcome)
            if finished:
                return outcome

    def _solve(self, final: bool) -> Solution:
        state, solver = self._state, self._solver
        problem = self._setup.impurity(state.gamma, state.mu)
        environment = solver.environment(problem)
        moving = bool(state.residuals) and state.residuals[-1] > SETTLING
        if self._climbs and moving and not state.ladder.rungs and not state.pinned:
            state.rung = ladder.first_rung(problem, environment, solver.settings)
        while self._climbs and ladder.blocked(solver, environment, state.rung) and state.rung > 3:
            # A passing sharp bath has made this rung too large, and the rungs below no longer compare.
            state.rung, state.ladder, state.residuals = state.rung - 1, ladder.Ladder(), []
        lift = None if final else self._setup.mesh.broadening
        while True:
            label = f"{len(state.history)} {state.rung:.2f} {final}"
            task = Task(state.rung, label, final, lift, slack=10 if moving and not final else 1)
            solution = solver.solve(problem, environment, task)
            # Feeding back the nonsense of too low a rung would throw the loop off its branch.
            sane = solution.is_sane(self._setup.mesh.anchors[:1])
            if sane or not self._climbs or ladder.blocked(solver, environment, state.rung + 0.5):
                break
            state.rung, state.pinned = state.rung + 0.5, True
        if solver.truncation != state.truncation:
            state.truncation = solver.truncation
            self._mixer.map_changed(keep_last=moving and not state.ladder.rungs)
        return solution

    def _snapshot(self, solution: Solution) -> ladder.Snapshot:
        setup = self._setup
        with self._solver.crew.watch("lattice"):
            dress = partial(setup.green, solution.problem.model)
            return ladder.snapshot(solution, dress, setup.mesh.anchors, setup.contour)

    def _record(self, solution: Solution, top: ladder.Snapshot) -> tuple[float, float]:
        """Give the mixer this iteration, and return its residuals on the Matsubara and real axes."""
        state, setup = self._state, self._setup
        if solution.environment.terms > self._affordable_terms:
            state.extra_smoothing = min(1.25 * state.extra_smoothing, MOST_SMOOTHING)
        with self._solver.crew.watch("lattice"):
            gamma, self._unmatched = setup.next_gamma(solution, state.extra_smoothing)
        missing, mu_change = 0.0, 0.0
        if state.searching and setup.filling is not None:
            missing = setup.filling - top["occupations"].sum()
            mu_change = mu_residual(setup, missing, top["spectrum"].sum(axis=1), self._accuracy)
        residual, rough = self._mixer.record(gamma - state.gamma, mu_change)
        state.residuals.append(max(residual, abs(missing)))
        return state.residuals[-1], rough

    def _errors(self, solution: Solution, top: ladder.Snapshot, lag: float) -> ladder.Snapshot:
        below = ladder.Ladder([top]) if self._exact else self._state.ladder
        floor = ladder.solver_error(solution, self._setup.mesh.anchors, self._energy)
        floor = np.hypot(np.hypot(floor, self._unmatched) * self._mixer.amplification, lag)
        return ladder.with_floor(below.errors(top), top, floor, self._energy)

    def _unsettled(self, lag: float, rough: float) -> list[str]:
        """Why this is not yet a stable fixed point."""
        tolerance = self._settings.tolerance
        if lag > tolerance:
            return [
                f"the distance to the fixed point is {lag:.1e}, above the tolerance {tolerance:g}"
            ]
        if rough > REAL_AXIS * max(tolerance, self._accuracy):
            return [f"the bath still changes by {rough:.1e} on the real axis"]
        if not (self._exact or self._mixer.is_stable):
            return ["this solution is not shown to be stable; it may be the middle branch"]
        return []

    def _plan_next(
        self, solution: Solution, top: ladder.Snapshot, lag: float, rough: float
    ) -> None:
        """Mix, and decide whether the next iteration stays, climbs a rung, or is the last."""
        state = self._state
        gamma, state.mu = self._mixer.step()
        state.gamma, state.final = symmetrised(gamma, solution.plan.structure), False
        truncation_error = ladder.worst(self._errors(solution, top, 0.0), self._energy)
        enough = len(state.ladder.rungs) + 1 >= ladder.RUNGS_NEEDED
        if not self._climbs or state.obstacle or (enough and truncation_error <= self._accuracy):
            margin = np.sqrt(max(self._accuracy**2 - truncation_error**2, 0))
            if not self._climbs or state.obstacle or lag / 2 <= margin or not self._stalled():
                # Far from a transition one more step surely halves the distance, and can be the last.
                near = not self._unsettled(lag / 2, rough / 1.5)
                state.final = (
                    near and state.slowest_mode < FAST and (not self._climbs or lag <= margin)
                )
                return
        # A lower rung only has to converge as far as its own truncation error matters.
        wanted = max(self._settings.tolerance, min(0.3 * truncation_error, 2 * self._accuracy))
        settled = (
            lag <= wanted and rough <= 2 * REAL_AXIS * self._accuracy and self._mixer.is_stable
        )
        if settled or self._stalled():
            self._climb(solution.environment, top)

    def _stalled(self) -> bool:
        residuals = self._state.residuals
        recent, earlier = residuals[-PATIENCE:], residuals[:-PATIENCE]
        stuck = bool(earlier) and min(recent) > 0.7 * min(earlier)
        return stuck and min(recent) < SETTLING and not self._mixer.is_drifting

    def _climb(self, environment: Environment, top: ladder.Snapshot) -> None:
        state = self._state
        state.obstacle = ladder.blocked(
            self._solver, environment, state.rung + environment.rung_step
        )
        if state.obstacle is None:
            state.ladder.rungs.append(top)
            state.rung, state.residuals = state.rung + environment.rung_step, []

    def _outcome(
        self, solution: Solution, mu: float, errors: ladder.Snapshot, misses: list[str]
    ) -> Outcome:
        state, setup = self._state, self._setup
        model = solution.problem.model
        return Outcome(
            solution,
            partial(setup.green, model),
            partial(setup.delta, model),
            self._energy,
            mu,
            setup.mesh.anchors,
            setup.contour,
            errors,
            (*misses, *solution.failures),
            tuple(state.history),
            setup.lattice.centers,
            state.slowest_mode,
            state.to_arrays(),
        )

    def _fixed_errors(
        self, solution: Solution, top: ladder.Snapshot, lag: float
    ) -> ladder.Snapshot:
        """A fixed truncation is compared with cheaper ones for the last bath, times the loop's gain."""
        below = ladder.Ladder()
        for rung in ladder.rungs_below(solution.rung, solution.environment, self._solver.settings):
            task = Task(rung, f"below {rung}", lift=self._setup.mesh.broadening, slack=10)
            environment = self._solver.environment(solution.problem)
            below.rungs.append(
                self._snapshot(self._solver.solve(solution.problem, environment, task))
            )
        errors = {
            key: self._mixer.amplification * value for key, value in below.errors(top).items()
        }
        return ladder.with_floor(errors, top, lag, self._energy)
