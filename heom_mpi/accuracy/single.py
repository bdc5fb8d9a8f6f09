"""One impurity in given baths, as ``refine`` drives it: one solve on each rung."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Matrices, Points
from heom_mpi.accuracy.approximation import Approximation, Step
from heom_mpi.accuracy.budget import Budget, Scales
from heom_mpi.accuracy.error_band import ErrorBand, error_band
from heom_mpi.accuracy.given_data import other_baths, with_data
from heom_mpi.accuracy.known_error import KnownError
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.refine import Attempt, Move, first_ladder
from heom_mpi.accuracy.snapshots import Snapshot, snapshot, spectrum_of
from heom_mpi.accuracy.softening import softened
from heom_mpi.accuracy.sources import solver_budget, truncation_part, with_unexplained
from heom_mpi.accuracy.targets import Target
from heom_mpi.accuracy.tolerances import Resolution, fit_baths
from heom_mpi.accuracy.weak_mixing import first_unmixing
from heom_mpi.heom.currents.targets import flow_channels
from heom_mpi.heom.impurity.contour import Contour
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.solve.filling import Root, atomic_mu_change, solve_for_filling
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED, Truncation
from heom_mpi.heom.truncation.kinds import truncation_for


def green_by_dyson(problem: Problem, z: Points, self_energy: Matrices) -> Array:
    """Returns G = (z - h - Delta - Sigma)^-1, by Dyson's equation.

    It takes the user's own Delta and not the fitted one, which removes the fit's error to first
    order.
    """
    free = z[:, None, None] * np.eye(problem.model.flavours) - problem.model.levels
    return np.linalg.inv(free - problem.delta(z) - self_energy)


def unplanned_ladder(problem: Problem, settings: Settings, for_noise: bool = False) -> Ladder:
    """Returns the ladder of one impurity, with its kind of truncation but no planned depth yet.

    Unlike a lattice's, a given bath may lie far from the local levels, which then hardly relax. So
    all populations are held from the start, unless they are many and the user has set the size.
    """
    truncation = truncation_for(problem.model, settings, for_noise)
    hold = problem.model.orbitals == 1 or truncation.is_refinable
    resolution = Resolution(hold_populations=hold, unmixings=(first_unmixing(problem, settings),))
    return Ladder(rung=(truncation,), resolution=resolution)


@dataclass(frozen=True, eq=False, kw_only=True)
class SingleState:
    """All that one impurity carries from one rung to the next.

    ``mu_change`` is the last change of mu that gave the filling, with dn/dmu there. ``solved`` has
    the solutions of the rungs that are compared, unless the rung's error is ``known``.
    """

    ladder: Ladder
    impurity: Impurity
    mu_change: Root
    solved: tuple[Solution, ...] = ()
    history: tuple[Step, ...] = ()
    known: KnownError | None = None


class SingleImpurity:
    """The ``Subject`` of the refinement for one impurity in given baths.

    ``mu`` is that of the problem's model. With a ``filling``, every rung finds its own. With an
    ``eta``, G is solved only from w + i eta(w) upward, and the results are coarse. The hierarchy
    is made to suit a dot's derived ``quantities`` too.
    """

    def __init__(
        self,
        solver: ImpuritySolver,
        problem: Problem,
        mu: float,
        filling: float | None,
        eta: ArrayFunction | None = None,
        quantities: Collection[str] = (),
    ) -> None:
        symmetric = Structure.of(problem).has_particle_hole
        # Particle-hole symmetry ensures half filling without a search.
        self._filling = None if symmetric and filling == problem.model.orbitals else filling
        guess = Root(position=0.0, slope=np.inf)
        if self._filling is not None:
            guess = atomic_mu_change(
                problem.atom, self._filling, problem.temperature, problem.coupling
            )
        self._solver = solver
        self._slope = guess.slope
        self._problem = problem.with_mu_raised(guess.position)
        self._mu = mu + guess.position
        self._eta = eta
        self._quantities = quantities
        self._flow_channels = None
        if problem.has_currents and (quantities or not problem.in_equilibrium):
            self._flow_channels = partial(flow_channels, self._problem, "noise" in quantities)
        contour = Contour.of(self._problem, eta)
        self._matsubara = contour.matsubara
        self._contour = contour.along()

    def first_state(self, as_given: bool = False) -> SingleState:
        """Returns the state with the fitted baths, on the first rung.

        It plans for one rung more than a loop does: nothing can be led astray here, so a rung that
        proves too low costs only itself. A problem ``as_given`` keeps all of its mixing, and its
        bath is not softened; that is for a caller whose functions have no error band.
        """
        ladder = unplanned_ladder(self._problem, self._solver.settings, "noise" in self._quantities)
        if as_given:
            ladder = replace(ladder, resolution=replace(ladder.resolution, unmixings=()))
            impurity = self._fit_baths(ladder)
        else:
            ladder, impurity = self._softened(ladder)
        ladder = first_ladder(self._solver, [impurity], ladder, RUNGS_NEEDED + 1)
        if ladder.rung[0].trial() is not None:  # the plan may have turned to it
            impurity = self._fit_baths(ladder)
        return SingleState(ladder=ladder, impurity=impurity, mu_change=Root(0.0, self._slope))

    def state_after(self, earlier: Approximation) -> SingleState:
        """Returns a first state that goes on from the result for a similar bath.

        It has that result's resolution and unknowns, so far down that it can end on the same rung.
        """
        solution = earlier.solution
        lower = solution.truncation.below(solution.impurity, RUNGS_NEEDED - 1)
        ladder = Ladder(
            rung=(replace(lower, rule=None, strides=()),), resolution=earlier.resolution
        )
        return SingleState(
            ladder=ladder,
            impurity=self._fit_baths(ladder),
            mu_change=Root(0.0, self._slope),
            history=earlier.history,
        )

    def attempt(self, state: SingleState) -> tuple[SingleState, Attempt]:
        """Returns the state after a solve on its rung, and that solve's result.

        Every rung that may be the last is solved as a final one. A fixed truncation is preceded by
        the cheaper ones that show its error.
        """
        ladder = state.ladder
        (truncation,) = ladder.rung
        steps_before = len(state.history)
        final = ladder.is_complete or bool(ladder.obstacle or state.known)
        below = [snapshots[0] for snapshots in ladder.below]
        for lower in () if state.known else truncation.coarser_for_error(state.impurity):
            state, budget = self._solve(state, lower, below, final=False)
            below.append(budget.values)
        state, budget = self._solve(state, truncation, below, final)
        problem = state.solved[-1].problem
        settings = self._solver.settings
        # After a short step, an error counts one more difference between rungs.
        compared = RUNGS_NEEDED + any(stride < 1 for stride in truncation.strides[-2:])
        approximation = Approximation(
            solution=state.solved[-1],
            rungs=state.solved[-compared:],
            resolution=ladder.resolution,
            dyson=partial(green_by_dyson, problem),
            hybridization=lambda z, _: problem.delta(z),
            band_at=partial(_band, state.solved[-RUNGS_NEEDED - 1 :], budget, state.known),
            mu=state.history[-1].mu,
            matsubara=self._matsubara,
            contour=self._contour,
            budget=budget,
            history=state.history,
            is_coarse=self._eta is not None,
            compressibility=state.mu_change.slope,
            new_steps=len(state.history) - steps_before,
        )
        return state, Attempt(
            ladder=replace(ladder, rung=(state.solved[-1].truncation,)),
            approximations=(approximation,),
            accuracy=None if settings.fixed_by else Target.of([budget], settings.accuracy),
            is_final=final,
        )

    def next_state(
        self, state: SingleState, attempt: Attempt, ladder: Ladder, move: Move
    ) -> SingleState:
        """Returns the state on the refined ladder, with its baths fitted again if need be."""
        if ladder.resolution != attempt.ladder.resolution:
            state = replace(state, impurity=self._fit_baths(ladder))
        if ladder.resolution.unmixings != attempt.ladder.resolution.unmixings:  # it has to fit anew
            ladder = first_ladder(self._solver, [state.impurity], ladder)
        return replace(state, ladder=ladder, solved=state.solved[: len(ladder.below)])

    def too_fine(self, resolution: Resolution) -> None:
        """Returns None, since one impurity has no mesh or k-grid that could grow too large."""
        return None

    def _softened(self, ladder: Ladder) -> tuple[Ladder, Impurity]:
        """Returns the ladder and the impurity; a run that refines gets a ``softened`` bath."""
        if not ladder.is_refinable:
            return ladder, self._fit_baths(ladder)
        resolution, impurity = softened(
            lambda each: self._fit_baths(replace(ladder, resolution=each)), ladder.resolution
        )
        return replace(ladder, resolution=resolution), impurity

    def _fit_baths(self, ladder: Ladder) -> Impurity:
        """Returns the impurity with its baths as modes, at the ladder's resolution."""
        settings = self._solver.settings
        # A change of a lead breaks particle-hole symmetry, as a change of mu does.
        searching = self._filling is not None or bool(self._quantities)
        with self._solver.scheduler.watch("fit"):
            return fit_baths(
                self._problem, settings, ladder.rung[0], ladder.resolution, searching=searching
            )

    def _solve(
        self, state: SingleState, truncation: Truncation, below: list[Snapshot], final: bool
    ) -> tuple[SingleState, Budget]:
        """Returns the state with one more solution, and that solution's error budget.

        ``below`` has the snapshots of the lower rungs. Any filling is met first, by steady states
        alone.
        """
        started = time.perf_counter()
        solver = self._solver
        mu_change = state.mu_change
        if self._filling is not None:
            mu_change, truncation = solve_for_filling(
                solver, state.impurity, truncation, self._filling, mu_change, self._flow_channels
            )
        impurity = state.impurity.with_mu_raised(mu_change.position)
        truncated = solver.choose_unknowns(
            [impurity], [truncation], frozen=final, other_channels=self._flow_channels
        )
        stationary = solver.steady_states(truncated, before_green=True)
        (solution,) = solver.spectra(stationary, final=final, eta=self._eta)
        budget = self._budget(solution, state.known or below, mu_change.slope)
        mu = self._mu + mu_change.position
        seconds = time.perf_counter() - started
        step = Step.of(len(state.history) + 1, solution, mu, np.nan, budget.total, seconds)
        solved = (*state.solved, solution)
        history = (*state.history, step)
        return replace(state, mu_change=mu_change, solved=solved, history=history), budget

    def _budget(
        self, solution: Solution, below: list[Snapshot] | KnownError, compressibility: float
    ) -> Budget:
        """Returns a solution's errors by source, with the truncation's from the rungs ``below``."""
        problem = solution.problem
        top = snapshot(solution, partial(green_by_dyson, problem), self._matsubara, self._contour)
        scales = Scales(
            values=top,
            frequencies=self._matsubara.imag,
            energy_scale=problem.energy_scale,
            repulsion=problem.model.repulsion,
            compressibility=compressibility,
        )
        budget = solver_budget(solution, scales, self._matsubara)
        if isinstance(below, KnownError):
            budget = budget.including(truncation=below.part_at(self._matsubara, self._contour))
        else:
            budget = budget.including(truncation=truncation_part([*below, top], solution, scales))
        if self._filling is not None:
            missing = abs(self._filling - top["occupations"].sum())
            budget = budget.including(fixed_point=scales.errors(populations=missing))
        budget = with_unexplained(budget, solution, scales)
        return with_data(budget, problem, scales, self._matsubara)


def _band(
    rungs: tuple[Solution, ...], budget: Budget, known: KnownError | None, z: Points
) -> ErrorBand:
    """Returns the error band of A at the points z, for the last of these solutions."""
    top = rungs[-1]
    if known:
        truncation = known.band_at(z)
    else:
        greens = (green_by_dyson(s.problem, z, s.resolved_self_energy(z)) for s in rungs)
        least = budget.parts["truncation"]["spectrum"].min()
        truncation = np.maximum(top.truncation.error(list(map(spectrum_of, greens))), least)
    green = partial(green_by_dyson, top.problem)
    wanted = top.problem.delta(z)
    others = other_baths(top.problem, z)
    return error_band(top, green, budget, z, truncation, wanted, known={}, others=others)
