"""Solve one impurity problem to a target accuracy."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy import ladder
from heom_mpi.accuracy.band import Band, error_band
from heom_mpi.accuracy.budget import Budget, Scales
from heom_mpi.accuracy.outcome import Observer, Outcome, Step
from heom_mpi.accuracy.refinement import Refinement, Target, fixed_by_user, shortfall
from heom_mpi.accuracy.sources import solver_budget, with_unexplained
from heom_mpi.impurity.filling import Root, atomic_shift, shift_for_filling
from heom_mpi.impurity.frequencies import Contour
from heom_mpi.impurity.problem import Problem, Resolution
from heom_mpi.impurity.solution import Solution, causal
from heom_mpi.impurity.solver import ImpuritySolver, Task
from heom_mpi.impurity.structure import Structure

AIM = 0.97  # of a target: the last solve moves the estimate a little
CONTOUR_POINTS = 300
FILLING_SHARE = 0.02  # of the accuracy: what the search for mu may leave


def dressed(problem: Problem, z: Array, self_energy: Array) -> Array:
    """G with the user's own Delta, which removes the fit's error to first order."""
    free = z[:, None, None] * np.eye(problem.model.flavours) - problem.model.levels
    return np.linalg.inv(free - problem.delta(z) - self_energy)


def first_resolution(problem: Problem) -> Resolution:
    """One orbital has so few populations that holding them from the start costs little."""
    return Resolution(hold_populations=problem.model.orbitals == 1)


class SingleImpurity:
    """``mu`` is that of the problem's model. With a ``filling``, every rung finds its own."""

    def __init__(
        self, solver: ImpuritySolver, problem: Problem, mu: float, filling: float | None
    ) -> None:
        self._solver, self._settings, self._mu = solver, solver.settings, mu
        symmetric = any(symmetry.particle_hole for symmetry in Structure.of(problem).group)
        self._filling = None if symmetric and filling == problem.model.orbitals else filling
        self._shift = Root(0.0, np.inf)
        if self._filling is not None:
            shifted = problem.model.with_mu_raised(problem.fermi_level)
            guess = atomic_shift(shifted, self._filling, problem.temperature, problem.coupling)
            problem, self._mu = problem.with_mu_raised(guess.position), mu + guess.position
            self._shift = replace(guess, position=0.0)
        self._problem = problem
        self._exact = problem.model.is_quadratic and (self._settings.level or 2) >= 2
        self._refinement = Refinement(first_resolution(problem))
        contour = Contour(problem.temperature, problem.fermi_level, problem.reach)
        self._matsubara, self._contour = contour.matsubara, contour.along(CONTOUR_POINTS, False)
        self._rungs: list[tuple[Solution, ladder.Snapshot]] = []
        self._history: list[Step] = []

    def run(self, observe: Observer) -> Outcome:
        """Refine the largest part of the error until the targets are met, then solve in full."""
        settings, refinement, problem = self._settings, self._refinement, self._problem
        self._adopt_resolution()
        lowest = ladder.lowest_last_rung(problem, self._environment, settings)
        self._solver.size(self._environment, lowest)
        rung = ladder.first_rung(problem, self._environment, settings)
        one_rung, step = settings.is_fixed or self._exact, self._environment.rung_step
        if not one_rung and problem.model.orbitals == 1:
            # No loop can be led astray here, so a rung that may prove too low costs only itself.
            rung = max(rung - step, ladder.WHOLE_LEVEL_STEPS * step)
        while True:
            if settings.is_fixed and not self._exact:
                for lower in ladder.rungs_below(rung, self._environment, settings):
                    observe(self._solve(lower, final=False))
            observe(outcome := self._solve(rung, final=one_rung))
            count = ladder.RUNGS_NEEDED if one_rung else len(self._rungs)
            unmet = [t for t in self._targets(outcome) if not t.total <= AIM * t.bound]
            if count < ladder.RUNGS_NEEDED:
                unmet = [Target.of(outcome.budget, settings)]
            if not unmet or not (
                move := refinement.refine(unmet[0], count, partial(self._refusal, rung))
            ):
                break
            rung += 0 if one_rung else move.rungs * self._environment.rung_step
            if move.restart or one_rung:
                self._rungs = []
            elif not move.rungs:
                self._rungs.pop()
            if refinement.resolution != self._solver.resolution:
                self._adopt_resolution()
        if not one_rung:
            self._rungs.pop()
            observe(outcome := self._solve(rung, final=True))
        misses = (
            m for t in self._targets(outcome) for m in shortfall(t, count, refinement.obstacle)
        )
        return replace(outcome, misses=(*dict.fromkeys(misses), *outcome.misses))

    def _targets(self, outcome: Outcome) -> list[Target]:
        """A fixed truncation lifts the bound of the accuracy."""
        matsubara = None if self._settings.is_fixed else Target.of(outcome.budget, self._settings)
        return [target for target in (matsubara, outcome.spectrum_target()) if target]

    def _refusal(self, rung: float, source: str, finer: Resolution) -> str | None:
        if source == "truncation" and not self._settings.is_fixed:
            higher = rung + self._environment.rung_step
            return ladder.blocked(self._solver, self._environment, higher)
        return fixed_by_user(source, self._settings)

    def _adopt_resolution(self) -> None:
        solver, problem = self._solver, self._problem
        solver.resolution, solver.truncation = self._refinement.resolution, None
        self._environment = solver.environment(problem, searching=self._filling is not None)

    def _solve(self, rung: float, final: bool) -> Outcome:
        started, problem, shift = time.perf_counter(), self._problem, 0.0
        if self._filling is not None:
            tolerance = FILLING_SHARE * self._settings.accuracy
            self._shift = shift_for_filling(
                self._solver,
                problem,
                self._environment,
                rung,
                self._filling,
                self._shift,
                tolerance,
            )
            shift = self._shift.position
            problem = problem.with_mu_raised(shift)
        label = f"{len(self._history)} {rung:.2f} {final}"
        solution = self._solver.solve(problem, self._environment, Task(rung, label, final))
        dress = partial(dressed, problem)
        top = ladder.snapshot(solution, dress, self._matsubara, self._contour)
        self._rungs.append((solution, top))
        budget = self._budget(solution, top)
        step = Step(
            iteration=len(self._history) + 1,
            rung=rung,
            unknowns=solution.size.unknowns,
            mu=self._mu + shift,
            filling=top["occupations"].sum(),
            double_occupancy=top["double_occupancy"].mean(),
            residual=np.nan,
            error=budget.total,
            seconds=time.perf_counter() - started,
        )
        self._history.append(step)
        compared = [solved for solved, _ in self._compared]
        return Outcome(
            solution=solution,
            settings=self._settings,
            dress=dress,
            hybridization=lambda z, _: problem.delta(z),
            band_at=partial(_band, compared, budget),
            mu=step.mu,
            matsubara=self._matsubara,
            contour=self._contour,
            budget=budget,
            misses=solution.failures,
            history=tuple(self._history),
        )

    @property
    def _compared(self) -> list[tuple[Solution, ladder.Snapshot]]:
        return self._rungs[-1:] * 2 if self._exact else self._rungs[-ladder.RUNGS_NEEDED :]

    def _budget(self, solution: Solution, top: ladder.Snapshot) -> Budget:
        scales = Scales(
            top,
            self._matsubara.imag,
            self._problem.energy,
            self._problem.model.repulsion,
            self._shift.slope,
        )
        budget = solver_budget(solution, scales, self._matsubara).including(
            truncation=scales.enveloped(ladder.truncation_errors([s for _, s in self._compared]))
        )
        if self._filling is not None:
            missing = abs(self._filling - top["occupations"].sum())
            budget = budget.including(fixed_point=scales.errors(populations=missing))
        return with_unexplained(budget, solution, scales)


def _band(rungs: list[Solution], budget: Budget, z: Array) -> Band:
    spectra = [ladder.spectrum_of(dressed(s.problem, z, causal(s.self_energy(z)))) for s in rungs]
    problem = rungs[-1].problem
    truncation, dress = ladder.error_of_last(spectra), partial(dressed, problem)
    return error_band(rungs[-1], dress, budget, z, truncation, problem.delta(z), known={})
