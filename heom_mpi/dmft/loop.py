"""The DMFT loop. It converges on one rung of the truncation after another.

The differences between those fixed points give an error estimate that includes whatever the loop
amplifies, and all but the last few iterations run on cheap rungs.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi.accuracy.approximation import Approximation, Observer, Step
from heom_mpi.accuracy.budget import Budget, Scales, combined
from heom_mpi.accuracy.refinement import Target, shortfall
from heom_mpi.accuracy.rungs import (
    RUNGS_NEEDED,
    Snapshot,
    rung_step,
    rungs_below,
    snapshot,
)
from heom_mpi.accuracy.tolerances import tolerances_for
from heom_mpi.dmft.chemical_potential import gap_shift, lattice_shift
from heom_mpi.dmft.iteration import Iteration
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import Mixer
from heom_mpi.dmft.schedule import Distance, Schedule
from heom_mpi.dmft.start import Start
from heom_mpi.dmft.state import LoopState
from heom_mpi.errors import InputError
from heom_mpi.hierarchy import compiled
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.filling import Root, shift_for_filling
from heom_mpi.impurity.problem import Problem, Tolerances
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.solver import ImpuritySolver

# Times the usual smoothing, in steps, while sharp peaks make the bath costly. More blurs A.
MOST_SMOOTHING, SMOOTHING_STEP = 2.5, 1.25
FIRST_SLACK = 5.0  # loosens the matching on the first rung, whose rough Sigma would raise spikes
NOISE_SHARE = 0.2  # of the last step between rungs; a larger one hides slow modes from the mixer
MOVING_SLACK = 10  # loosens the solves while the bath still moves far
ONE_STEP = 0.2  # of the missing filling; the loop takes care of what one good step in mu leaves
MU_LAG = 2.0  # times the residual; a larger difference of the two mu counts as an error
FIRST_RESIDUAL = 0.1  # assumed before the first iteration, which so needs only a rough mu
LEAST_LEFT = 0.5  # of the distance after a plain step, since a fast mode is measured badly
FILLING_SHARE = 0.02  # of the accuracy, or of the last residual: what the search for mu may leave


@dataclass(frozen=True, kw_only=True)
class LoopSettings:
    """The keys of a config's ``[dmft]`` table.

    ``start`` is called only when needed, since a resumed run may have lost its file. ``tolerance``
    bounds the distance to the fixed point, on the scale of the accuracy.
    """

    start: Callable[[], Start]
    tolerance: float
    max_iterations: int


class Loop:
    def __init__(
        self,
        solver: ImpuritySolver,
        setup: LatticeProblem,
        settings: LoopSettings,
        state: LoopState,
    ) -> None:
        self._solver, self._settings, self._state = solver, settings, state
        self._energy, self._accuracy = setup.lattice.energy, solver.settings.accuracy
        self._adopt(setup)
        self._restore_hierarchy()
        if not state.selected:  # its rungs are caps, and stay so whatever the default is now
            solver.settings = replace(solver.settings, truncation="weight")
        elif not compiled.is_built():
            raise InputError(f"this run needs selection to go on, but {compiled.MISSING}")
        if lacking := len(self.setup.mesh.omega) - len(state.gamma):
            # Release 0.1.0 did not widen its mesh for a filling.
            state.gamma = np.pad(state.gamma, ((lacking // 2, lacking // 2), (0, 0)), "edge")
            state.lower_rungs, state.moves, state.changes, state.last = [], [], [], []

    def _restore_hierarchy(self) -> None:
        solver, state = self._solver, self._state
        solver.truncation, solver.selection = state.truncation, state.selection
        solver.basis = state.basis

    def _adopt(self, setup: LatticeProblem) -> None:
        """Set everything up for the state's resolution."""
        state, solver = self._state, self._solver
        self.setup = replace(setup, resolution=state.refinement.resolution)
        self._mixer = Mixer(self.setup, state)
        self._schedule = Schedule(solver, self.setup, state, self._mixer, self._settings.tolerance)

    def run(self, observe: Observer) -> Approximation:
        limit = self._state.granted + self._settings.max_iterations
        while True:
            before = self._state.to_arrays()
            approximation, finished = self._iterate(len(self._state.history) + 1 >= limit)
            # A run killed during the analysis must repeat this iteration, not take another.
            state = before if finished and not approximation.misses else self._state.to_arrays()
            observe(approximation := replace(approximation, state=state))
            if finished:
                return approximation

    def _iterate(self, out_of_time: bool) -> tuple[Approximation, bool]:
        state, schedule, settings = self._state, self._schedule, self._solver.settings
        started, on_axis = time.perf_counter(), state.final or out_of_time
        solution, sane = self._solve(on_axis)
        iteration, now, budget = self._assess(solution)
        top, obstacle = iteration.scales.values, state.refinement.obstacle
        step = Step(
            iteration=len(state.history) + 1,
            rung=state.rung,
            unknowns=solution.unknowns,
            mu=state.mu,
            filling=top["occupations"].sum(),
            double_occupancy=top["double_occupancy"].mean(),
            residual=state.residuals[-1],
            error=budget.total,
            seconds=time.perf_counter() - started,
        )
        state.history.append(step)

        unsettled = schedule.unsettled(now.matsubara, now.real_axis)
        misses = [f"after {step.iteration} iterations {unsettled}"] if unsettled else []
        if not settings.is_fixed:
            misses += shortfall(Target.of(budget, settings), schedule.rungs, obstacle)
        stuck = not sane or bool(obstacle and (not unsettled or schedule.is_stalled))
        done = stuck or not misses
        finished = out_of_time or (state.final and done)
        if finished and settings.is_fixed and not schedule.exact:
            budget = budget.including(truncation=self._fixed_truncation(iteration))
        approximation = self._approximation(iteration, budget)
        spectrum = approximation.spectrum_target() if finished else None
        if spectrum is not None and not spectrum.is_met:
            misses += shortfall(spectrum, RUNGS_NEEDED, obstacle)
            done = finished = out_of_time or stuck

        if done and not state.final:
            state.final = True  # the same bath again, on the real axis and with true residuals
            self._mixer.map_changed(keep_last=False)
        else:
            state.gamma = self.setup.symmetrised(self._mixer.step(), solution.equations.structure)
            if not finished and self._leaves_first_rung(solution, top):
                self._mixer.map_changed(keep_last=False)
            elif spectrum is None or finished:
                schedule.plan_next(now, solution.environment, top)
            elif schedule.is_stalled or not _only_unsettled(spectrum):
                schedule.refine(spectrum, solution.environment, top)
            self._follow_refinement()
        if finished:  # a resumed run gets a new allowance, and perhaps more memory
            state.granted, state.refinement.obstacle = step.iteration, None
        self._solver.cache.arrays.clear()
        return replace(approximation, misses=(*misses, *solution.failures)), finished

    def _leaves_first_rung(self, solution: Solution, top: Snapshot) -> bool:
        environment = solution.environment
        if not self._schedule.is_slow_to_settle(environment):
            return False
        (higher,) = self._on_same_bath(solution, [solution.rung + rung_step(environment)])
        difference = np.abs(higher["G"] - top["G"]).max() * self._energy
        return self._schedule.leave_if_rough(difference, environment)

    def _on_same_bath(self, solution: Solution, rungs: list[float]) -> list[Snapshot]:
        solver, problem, snapshots = self._solver, solution.problem, []
        tolerances, lift = self._tolerances(problem, MOVING_SLACK), self.setup.mesh.broadening
        environment = solver.environment(problem, tolerances)
        for rung in rungs:
            beside = solver.solve(
                problem, environment, rung, tolerances, label=f"beside {rung}", lift=lift
            )
            snapshots.append(self._snapshot(beside))
        self._restore_hierarchy()
        return snapshots

    def _tolerances(self, problem: Problem, slack: float) -> Tolerances:
        return tolerances_for(problem, self._solver.settings, self.setup.resolution, slack)

    def _follow_refinement(self) -> None:
        state, earlier = self._state, self.setup
        if state.refinement.resolution == earlier.resolution:
            return
        self._adopt(earlier)
        self._solver.truncation = state.truncation = None
        self._mixer.map_changed(keep_last=False)
        if self.setup.mesh != earlier.mesh:
            state.gamma = earlier.resampled(state.gamma, self.setup.mesh)
            state.moves, state.changes, state.extra_smoothing = [], [], 1.0

    def _solve(self, final: bool) -> tuple[Solution, bool]:
        """The solution, and whether it is sane. Nonsense would throw the loop off its branch."""
        state, solver, mesh = self._state, self._solver, self.setup.mesh
        problem = self.setup.impurity(state.gamma, state.mu)
        moving = self._schedule.is_moving
        tolerances = self._tolerances(problem, MOVING_SLACK if moving and not final else 1)
        environment = solver.environment(problem, tolerances, state.searching)
        if state.truncation and state.truncation.blocks != environment.structure.blocks:
            solver.selection = None  # a first bath may lack elements that the lattice then adds
        self._schedule.fit_rung_to(problem, environment)
        while True:
            shift = self._shift_for_filling(problem, environment, tolerances, final)
            solution = solver.solve(
                problem.with_mu_raised(shift),
                environment,
                state.rung,
                tolerances,
                label=f"{len(state.history)}: {state.rung:.2f} {final}",
                final=final,
                lift=None if final else mesh.broadening,
            )
            sane = solution.is_sane(mesh.matsubara[:1])
            if sane or not self._schedule.raise_rung(environment):
                break
        state.mu += shift
        if (solver.truncation, solver.selection) != (state.truncation, state.selection):
            self._mixer.map_changed(keep_last=moving and not state.lower_rungs)
        state.truncation, state.selection = solver.truncation, solver.selection
        state.basis = solver.basis
        return solution, sane

    def _shift_for_filling(
        self, problem: Problem, environment: Environment, tolerances: Tolerances, final: bool
    ) -> float:
        state, filling = self._state, self.setup.filling
        if not state.searching or filling is None:
            return 0.0
        residual = state.history[-1].residual if state.history else FIRST_RESIDUAL
        tolerance = FILLING_SHARE * max(min(self._accuracy, self._settings.tolerance) / 2, residual)
        found = shift_for_filling(
            self._solver,
            problem,
            environment,
            state.rung,
            tolerances,
            filling=filling,
            guess=Root(position=0.0, slope=state.compressibility / self._energy),
            tolerance=tolerance,
            share=ONE_STEP,
            bounds=self.setup.room_for(state.mu),
            final=final,
        )
        state.compressibility = found.slope * self._energy
        return found.position

    def _snapshot(self, solution: Solution) -> Snapshot:
        setup = self.setup
        with self._solver.pool.watch("lattice"):
            dress = partial(setup.green, solution.problem.model)
            return snapshot(solution, dress, setup.mesh.matsubara, setup.contour)

    def _assess(self, solution: Solution) -> tuple[Iteration, Distance, Budget]:
        """Give the mixer this iteration's residual, and estimate the errors."""
        state, setup, mixer, top = self._state, self.setup, self._mixer, self._snapshot(solution)
        if solution.environment.terms > setup.affordable_terms:
            state.extra_smoothing = min(SMOOTHING_STEP * state.extra_smoothing, MOST_SMOOTHING)
        compressibility = state.compressibility / self._energy if state.searching else np.inf
        scales = Scales(
            values=top,
            frequencies=setup.mesh.matsubara.imag,
            energy=self._energy,
            repulsion=setup.model.repulsion,
            compressibility=compressibility,
        )
        missing, shifts = 0.0, (0.0, 0.0)
        with self._solver.pool.watch("lattice"):
            if state.searching and setup.filling is not None:
                missing = setup.filling - top["occupations"].sum()
                spectrum = top["spectrum"].sum(axis=1)
                shifts = lattice_shift(setup, solution, missing), gap_shift(setup, spectrum)
            slack = FIRST_SLACK if self._schedule.rungs == 1 else 1
            tolerance = slack * setup.matching(scales)
            gamma, unmatched, moved = setup.next_gamma(
                solution, tolerance, state.extra_smoothing, *shifts
            )
        residual, real_axis = mixer.record(gamma - state.gamma, self._noise(top))
        # The two mu meet as the residual falls, up to what the solved bath's errors leave.
        passing = min(moved, MU_LAG * residual)
        state.residuals.append(max(residual, abs(missing), passing))

        iteration = Iteration(
            setup=setup,
            solution=solution,
            scales=scales,
            gamma=setup.mesh.blurred(state.gamma),
            next_gamma=setup.mesh.blurred(gamma),
            unmatched=unmatched,
            gain=mixer.amplification,
            mu_error=moved - passing,
        )
        rungs = [top, top] if self._schedule.exact else [*state.lower_rungs, top]
        with self._solver.pool.watch("analysis"):
            settled = iteration.budget(rungs)
        now = Distance(
            matsubara=mixer.distance(state.residuals[-1]),
            real_axis=real_axis,
            target=Target.of(settled, self._solver.settings),
        )
        # The reported G comes from the lattice, and so is one plain step closer than the bath.
        left = now.matsubara * np.clip(state.slowest_mode, LEAST_LEFT, 1)
        return iteration, now, settled.including(fixed_point=scales.errors(left))

    def _noise(self, top: Snapshot) -> float:
        """The truncation's error changes with the bath's modes, in jumps of a part of itself."""
        if not self._state.lower_rungs:
            return 0.0
        step = np.abs(top["G"] - self._state.lower_rungs[-1]["G"]).max() * self._energy
        return NOISE_SHARE * float(step) / self._mixer.amplification

    def _approximation(self, iteration: Iteration, budget: Budget) -> Approximation:
        state, setup, model = self._state, iteration.setup, iteration.solution.problem.model
        return Approximation(
            solution=iteration.solution,
            settings=self._solver.settings,
            resolution=setup.resolution,
            dress=partial(setup.green, model),
            hybridization=partial(setup.delta, model),
            band_at=partial(iteration.band, budget),
            mu=state.mu,
            matsubara=setup.mesh.matsubara,
            contour=setup.contour,
            budget=budget,
            misses=(),
            history=tuple(state.history),
            lattice_levels=setup.lattice.levels,
            lattice_filling=setup.filling,
            basis=setup.lattice.basis,
            slowest_mode=state.slowest_mode,
        )

    def _fixed_truncation(self, iteration: Iteration) -> Snapshot:
        """The differences from cheaper truncations on the last bath, times the loop's gain."""
        solution, settings = iteration.solution, self._solver.settings
        rungs = self._on_same_bath(
            solution, rungs_below(solution.rung, solution.environment, settings)
        )
        budget = iteration.budget([*rungs, iteration.scales.values], iteration.gain)
        return budget.parts["truncation"]


def _only_unsettled(target: Target) -> bool:
    """Whether further iterations alone would meet the target."""
    others = {name: size for name, size in target.sizes.items() if name != "fixed_point"}
    return bool(combined(others) < target.bound < target.total)
