"""The DMFT loop. It converges on one rung of the truncation after another.

The differences between those fixed points give an error estimate that includes whatever the loop
amplifies, and all but the last few iterations run on cheap rungs.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi.dmft.chemical_potential import mu_residual
from heom_mpi.dmft.mixing import Mixer
from heom_mpi.dmft.schedule import Schedule, Standing
from heom_mpi.dmft.setup import LatticeProblem, symmetrised
from heom_mpi.dmft.start import Start
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity import ladder
from heom_mpi.impurity.outcome import Observer, Outcome, Step
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.solver import ImpuritySolver, Task

MOST_SMOOTHING = 2.5  # times the usual, when sharp peaks make the bath costly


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
        self._mixer, self._exact = Mixer(setup, state), setup.model.is_quadratic
        self._schedule = Schedule(solver, state, self._mixer, settings.tolerance, self._exact)
        # A smooth bath needs terms in proportion to the digits and to the decades it spans.
        decades = np.log10(setup.mesh.reach / setup.mesh.core)
        self._affordable_terms = 8 + 2.5 * decades * np.log10(2 / min(self._accuracy, 4e-3))
        solver.truncation = state.truncation

    def run(self, observe: Observer) -> Outcome:
        limit = self._state.granted + self._settings.max_iterations
        while True:
            before = self._state.to_arrays()
            outcome, finished = self._iterate(len(self._state.history) + 1 >= limit)
            if finished and not outcome.misses:
                # A run killed during the analysis must repeat this iteration, not take another.
                outcome = replace(outcome, state=before)
            observe(outcome)
            if finished:
                return outcome

    def _iterate(self, out_of_time: bool) -> tuple[Outcome, bool]:
        state, schedule = self._state, self._schedule
        started, mu = time.perf_counter(), state.mu
        solution, sane = self._solve(state.final or out_of_time)
        top = self._snapshot(solution)
        now, errors = self._assess(solution, top)
        figures = (
            mu,
            top["occupations"].sum(),
            top["double_occupancy"].mean(),
            state.residuals[-1],
        )
        progress = (ladder.worst(errors, self._energy), time.perf_counter() - started)
        count, size = len(state.history) + 1, solution.size.unknowns
        state.history.append(Step(count, state.rung, size, *figures, *progress))

        unsettled, settings = schedule.unsettled(now.lag, now.rough), self._solver.settings
        misses = [f"after {count} iterations {unsettled}"] if unsettled else []
        if schedule.climbs:
            misses += ladder.shortfall(state.ladder, errors, self._energy, settings, state.obstacle)
        hopeless = not sane or bool(state.obstacle and (not unsettled or schedule.is_stalled))
        done = hopeless or not misses
        finished = out_of_time or (state.final and done)
        if finished and settings.is_fixed and not self._exact:
            errors = self._fixed_errors(solution, top, now.lag)

        if (
            done and not state.final
        ):  # the same bath again, on the real axis and with true residuals
            state.final = True
            self._mixer.map_changed(keep_last=False)
        else:
            gamma, state.mu = self._mixer.step()
            state.gamma = symmetrised(gamma, solution.plan.structure)
            schedule.plan_next(now, solution.environment, top)
        if finished:  # a resumed run gets a new allowance, and perhaps more memory
            state.granted, state.obstacle = count, None
        self._solver.memo.arrays.clear()
        return self._outcome(solution, mu, errors, misses), finished

    def _solve(self, final: bool) -> tuple[Solution, bool]:
        """The solution, and whether it is sane. Nonsense would throw the loop off its branch."""
        state, solver, mesh = self._state, self._solver, self._setup.mesh
        problem = self._setup.impurity(state.gamma, state.mu)
        environment, moving = solver.environment(problem), self._schedule.is_moving
        self._schedule.fit_rung_to(problem, environment)
        lift, slack = (None, 1) if final else (mesh.broadening, 10 if moving else 1)
        while True:
            label = f"{len(state.history)} {state.rung:.2f} {final}"
            solution = solver.solve(
                problem, environment, Task(state.rung, label, final, lift, slack)
            )
            sane = solution.is_sane(mesh.anchors[:1])
            if sane or not self._schedule.raise_rung(environment):
                break
        if solver.truncation != state.truncation:
            state.truncation = solver.truncation
            self._mixer.map_changed(keep_last=moving and not state.ladder.rungs)
        return solution, sane

    def _snapshot(self, solution: Solution) -> ladder.Snapshot:
        setup = self._setup
        with self._solver.crew.watch("lattice"):
            dress = partial(setup.green, solution.problem.model)
            return ladder.snapshot(solution, dress, setup.mesh.anchors, setup.contour)

    def _assess(self, solution: Solution, top: ladder.Snapshot) -> tuple[Standing, ladder.Snapshot]:
        """Give the mixer this iteration's residual, and estimate the errors."""
        state, setup, mixer, energy = self._state, self._setup, self._mixer, self._energy
        if solution.environment.terms > self._affordable_terms:
            state.extra_smoothing = min(1.25 * state.extra_smoothing, MOST_SMOOTHING)
        with self._solver.crew.watch("lattice"):
            gamma, unmatched = setup.next_gamma(solution, state.extra_smoothing)
        missing, mu_change = 0.0, 0.0
        if state.searching and setup.filling is not None:
            missing = setup.filling - top["occupations"].sum()
            mu_change = mu_residual(setup, missing, top["spectrum"].sum(axis=1), self._accuracy)
        residual, rough = mixer.record(gamma - state.gamma, mu_change)
        state.residuals.append(max(residual, abs(missing)))

        lag = mixer.distance(state.residuals[-1])
        rungs = (ladder.Ladder([top]) if self._exact else state.ladder).errors(top)
        unseen = np.hypot(ladder.solver_error(solution, setup.mesh.anchors, energy), unmatched)
        # The reported G comes from the lattice, and so is one plain step closer than the bath.
        settled, errors = (
            ladder.with_floor(rungs, top, np.hypot(unseen * mixer.amplification, distance), energy)
            for distance in (0.0, lag * np.clip(state.slowest_mode, 0.5, 1))
        )
        standing = Standing(lag, rough, ladder.worst(rungs, energy), ladder.worst(settled, energy))
        return standing, errors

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
        """The differences from cheaper truncations on the last bath, times the loop's gain."""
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
