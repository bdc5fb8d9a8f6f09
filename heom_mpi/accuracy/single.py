"""Solve one impurity problem to a target accuracy."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.accuracy.approximation import Approximation, Observer, Step
from heom_mpi.accuracy.budget import Budget, Scales
from heom_mpi.accuracy.error_band import ErrorBand, error_band
from heom_mpi.accuracy.given_data import other_baths, with_data
from heom_mpi.accuracy.refinement import Refinement, Target, fixed_by_user, shortfall
from heom_mpi.accuracy.rungs import (
    RUNGS_NEEDED,
    WHOLE_LEVEL_STEPS,
    Snapshot,
    blocked,
    error_of_last,
    first_rung,
    lowest_last_rung,
    rung_after,
    rung_step,
    rungs_below,
    snapshot,
    spectrum_of,
)
from heom_mpi.accuracy.sources import solver_budget, truncation_part, with_unexplained
from heom_mpi.accuracy.tolerances import Resolution, tolerances_for
from heom_mpi.impurity.contour import Contour
from heom_mpi.impurity.environment import selects
from heom_mpi.impurity.filling import Root, atomic_shift, shift_for_filling
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.solution import Solution, causal
from heom_mpi.impurity.solver import ImpuritySolver
from heom_mpi.impurity.structure import Structure

# Of a target, since the last solve moves the estimate a little, and the real axis more.
AIM, AIMS = 0.97, {"checks": 0.7}
CONTOUR_POINTS = 300  # at which rungs are compared, and a running job shows its spectrum
FILLING_SHARE = 0.02  # of the accuracy: what the search for mu may leave


def dressed(problem: Problem, z: Points, self_energy: Matrices) -> Array:
    """G with the user's own Delta, which removes the fit's error to first order."""
    free = z[:, None, None] * np.eye(problem.model.flavours) - problem.model.levels
    return np.linalg.inv(free - problem.delta(z) - self_energy)


def first_resolution(problem: Problem, settings: Settings) -> Resolution:
    """One orbital has so few populations that holding them from the start costs little.

    A selection needs it: unlike a lattice's, a given bath may lie far from the local levels.
    """
    return Resolution(hold_populations=problem.model.orbitals == 1 or selects(problem, settings))


class SingleImpurity:
    """``mu`` is that of the problem's model. With a ``filling``, every rung finds its own."""

    def __init__(
        self, solver: ImpuritySolver, problem: Problem, mu: float, filling: float | None
    ) -> None:
        self._solver, self._settings, self._mu = solver, solver.settings, mu
        symmetric = any(symmetry.particle_hole for symmetry in Structure.of(problem).group)
        self._filling = None if symmetric and filling == problem.model.orbitals else filling
        self._shift = Root(position=0.0, slope=np.inf)
        if self._filling is not None:
            shifted = problem.model.with_mu_raised(problem.fermi_level)
            guess = atomic_shift(shifted, self._filling, problem.temperature, problem.coupling)
            problem, self._mu = problem.with_mu_raised(guess.position), mu + guess.position
            self._shift = replace(guess, position=0.0)
        self._problem = problem
        self._exact = problem.model.is_quadratic and (self._settings.level or 2) >= 2
        self._refinement = Refinement(first_resolution(problem, self._settings))
        contour = Contour.of(problem)
        self._matsubara, self._contour = contour.matsubara, contour.along(CONTOUR_POINTS, False)
        self._rungs: list[tuple[Solution, Snapshot]] = []
        self._history: list[Step] = []

    def run(self, observe: Observer) -> Approximation:
        """Refine the largest part of the error until the targets are met, then solve in full."""
        settings, refinement, problem = self._settings, self._refinement, self._problem
        self._adopt_resolution()
        lowest = lowest_last_rung(problem, self._environment, settings)
        self._solver.require_room(self._environment, lowest)
        rung = first_rung(problem, self._environment, settings)
        one_rung, step = settings.is_fixed or self._exact, rung_step(self._environment)
        if not (one_rung or self._environment.selected) and problem.model.orbitals == 1:
            # No loop can be led astray here, so a rung that may prove too low costs only itself.
            rung = max(rung - step, WHOLE_LEVEL_STEPS * step)
        while True:
            if settings.is_fixed and not self._exact:
                for lower in rungs_below(rung, self._environment, settings):
                    observe(self._solve(lower, final=False))
            observe(approximation := self._solve(rung, final=one_rung))
            count = RUNGS_NEEDED if one_rung else len(self._rungs)
            if count < RUNGS_NEEDED:
                unmet = [Target.of(approximation.budget, settings)]
            else:
                unmet = [
                    t
                    for t in self._targets(approximation)
                    if not t.total <= AIMS.get(t.key, AIM) * t.bound
                ]
            if not unmet or not (
                move := refinement.refine(unmet[0], count, partial(self._refusal, rung))
            ):
                break
            rung = rung if one_rung else rung_after(rung, move.rungs, self._environment)
            if move.restart or one_rung:
                self._rungs = []
            elif not move.rungs:
                self._rungs.pop()
            if refinement.resolution != self._resolution:
                self._adopt_resolution()
        if not one_rung:
            self._rungs.pop()
            observe(approximation := self._solve(rung, final=True))
        misses = (
            m
            for t in self._targets(approximation)
            for m in shortfall(t, count, refinement.obstacle)
        )
        return replace(approximation, misses=(*dict.fromkeys(misses), *approximation.misses))

    def _targets(self, approximation: Approximation) -> list[Target]:
        """A fixed truncation lifts the bound of the accuracy."""
        matsubara = (
            None if self._settings.is_fixed else Target.of(approximation.budget, self._settings)
        )
        return [target for target in (matsubara, approximation.spectrum_target()) if target]

    def _refusal(self, rung: float, source: str, finer: Resolution) -> str | None:
        if source == "truncation" and not self._settings.is_fixed:
            higher = rung_after(rung, 1, self._environment)
            return blocked(self._solver, self._environment, higher)
        return fixed_by_user(source, self._settings)

    def _adopt_resolution(self) -> None:
        solver, problem = self._solver, self._problem
        self._resolution, solver.truncation = self._refinement.resolution, None
        self._tolerances = tolerances_for(problem, self._settings, self._resolution)
        self._environment = solver.environment(problem, self._tolerances, self._filling is not None)

    def _solve(self, rung: float, final: bool) -> Approximation:
        started, problem, shift = time.perf_counter(), self._problem, 0.0
        if self._filling is not None:
            self._shift = shift_for_filling(
                self._solver,
                problem,
                self._environment,
                rung,
                self._tolerances,
                filling=self._filling,
                guess=self._shift,
                tolerance=FILLING_SHARE * self._settings.accuracy,
                final=final,
            )
            shift = self._shift.position
            problem = problem.with_mu_raised(shift)
        label = f"{len(self._history)} {rung:.2f} {final}"
        solution = self._solver.solve(
            problem, self._environment, rung, self._tolerances, label=label, final=final
        )
        dress = partial(dressed, problem)
        top = snapshot(solution, dress, self._matsubara, self._contour)
        self._rungs.append((solution, top))
        budget = self._budget(solution, top)
        step = Step(
            iteration=len(self._history) + 1,
            rung=rung,
            unknowns=solution.unknowns,
            mu=self._mu + shift,
            filling=top["occupations"].sum(),
            double_occupancy=top["double_occupancy"].mean(),
            residual=np.nan,
            error=budget.total,
            seconds=time.perf_counter() - started,
        )
        self._history.append(step)
        compared = [solved for solved, _ in self._compared]
        return Approximation(
            solution=solution,
            settings=self._settings,
            resolution=self._resolution,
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
    def _compared(self) -> list[tuple[Solution, Snapshot]]:
        return self._rungs[-1:] * 2 if self._exact else self._rungs[-RUNGS_NEEDED:]

    def _budget(self, solution: Solution, top: Snapshot) -> Budget:
        scales = Scales(
            values=top,
            frequencies=self._matsubara.imag,
            energy=self._problem.energy,
            repulsion=self._problem.model.repulsion,
            compressibility=self._shift.slope,
        )
        budget = solver_budget(solution, scales, self._matsubara).including(
            truncation=truncation_part([s for _, s in self._compared], solution, scales)
        )
        if self._filling is not None:
            missing = abs(self._filling - top["occupations"].sum())
            budget = budget.including(fixed_point=scales.errors(populations=missing))
        budget = with_unexplained(budget, solution, scales)
        return with_data(budget, self._problem, scales, self._matsubara)


def _band(rungs: list[Solution], budget: Budget, z: Points) -> ErrorBand:
    spectra = [spectrum_of(dressed(s.problem, z, causal(s.self_energy(z)))) for s in rungs]
    problem = rungs[-1].problem
    truncation, dress = error_of_last(spectra), partial(dressed, problem)
    if rungs[-1].equations.selection is not None:
        least = budget.parts["truncation"]["spectrum"].min()
        truncation = np.maximum(np.nan_to_num(truncation, posinf=0), least)
    wanted, others = problem.delta(z), other_baths(problem, z)
    return error_band(rungs[-1], dress, budget, z, truncation, wanted, known={}, others=others)
