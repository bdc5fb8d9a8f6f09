"""Go on from the result for a nearly equal impurity, as a user's own loop does.

    The problem has moved by               Then a call
    less than the accuracy can tell        keeps the modes and the curves, so Sigma stays as it is
    less than MOVED, and so has G          fits anew, and solves the top rung alone
    more, or that rung misses a target     starts from nothing

A new fit moves A(w) by much of its error band, however little the bath has changed. So a loop on
the real axis settles only because the modes stay. The budget measures what that leaves in Delta.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, Operator, Points
from heom_mpi.accuracy.approximation import Approximation, Observer, Step
from heom_mpi.accuracy.known_error import KnownError
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.refine import Attempt, refine, too_large
from heom_mpi.accuracy.single import SingleImpurity, SingleState
from heom_mpi.accuracy.tolerances import fit_baths
from heom_mpi.heom.impurity.environment import Environment, Impurity
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.selection.selector import MOVED
from heom_mpi.heom.solve.filling import Root
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath.few_poles import allowed_mismatch
from heom_mpi.physics.bath.smoothing import matsubara_points

# Of the accuracy: the modes stay while the bath's change would move G by less. With a smaller
# share, the noise of one fit calls for the next.
KEPT_SHARE = 0.25

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SampledBaths:
    """Each reservoir's ``deltas`` at some Matsubara ``points`` above its own mu."""

    points: Points
    deltas: Array

    @classmethod
    def of(cls, problem: Problem, points: Points | None = None) -> "SampledBaths":
        """Returns a problem's baths at these points, or else at those that cover its reach."""
        z = matsubara_points(problem.temperature, problem.reach) if points is None else points
        return cls(z, np.array([each.delta(each.mu + z) for each in problem.reservoirs]))

    def change_to(self, problem: Problem) -> Array:
        """Returns |dDelta| at each point, summed over the reservoirs of a later problem."""
        later = self.of(problem, self.points)
        return np.abs(later.deltas - self.deltas).max(axis=(2, 3)).sum(axis=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Restart:
    """What a converged result leaves for a later call. It is saved by the names of its fields.

    The ``error`` of the ``ladder``'s rung was measured for the ``hamiltonian`` in the baths
    ``measured_in``, and the ``environment`` was fitted to the baths ``fitted_to``. Both may be some
    calls old, so that many small steps count as the large one that they are. ``curves`` are the
    arrays of the solver's cache.
    """

    conditions: str
    ladder: Ladder
    error: KnownError
    hamiltonian: Operator
    measured_in: SampledBaths
    environment: Environment
    fitted_to: SampledBaths
    curves: dict[str, Array]

    @classmethod
    def of(cls, solver: ImpuritySolver, approximation: Approximation) -> "Restart":
        """Returns what a result leaves that has climbed all of its rungs."""
        solution = approximation.solution
        baths = SampledBaths.of(solution.problem)
        return cls(
            conditions=_conditions(solution.problem, solver.settings),
            ladder=Ladder(rung=(solution.truncation,), resolution=approximation.resolution),
            error=KnownError.of(approximation),
            hamiltonian=solution.problem.model.hamiltonian,
            measured_in=baths,
            environment=solution.environment,
            fitted_to=baths,
            curves=_latest(solver.cache.arrays),
        )

    def impurities(self, problem: Problem, settings: Settings) -> Iterator[Impurity]:
        """Yields the impurity in the earlier modes, and then in a new fit, as far as each suits."""
        if self.conditions != _conditions(problem, settings) or self._distance(problem) > MOVED:
            return
        baths = self.fitted_to
        tolerance = KEPT_SHARE * settings.accuracy / problem.energy_scale
        allowed = allowed_mismatch(baths.points, baths.deltas.sum(axis=0), tolerance)
        may_keep = (baths.change_to(problem) <= allowed).all()
        ladder = self.ladder
        for kept in (self.environment, None) if may_keep else (None,):
            impurity = fit_baths(problem, settings, ladder.rung[0], ladder.resolution, kept=kept)
            structure = impurity.structure
            own = Structure.of(impurity.problem, structure.has_particle_hole)
            if own == structure == self.environment.structure:
                yield impurity

    def _distance(self, problem: Problem) -> float:
        """Returns the largest change of H or Delta, over the energy scale or a larger |Delta|."""
        scale = problem.energy_scale
        baths = self.measured_in
        sizes = np.maximum(np.abs(baths.deltas.sum(axis=0)).max(axis=(1, 2)), scale)
        of_model = np.abs(problem.model.hamiltonian - self.hamiltonian).max() / scale
        return float(max(of_model, (baths.change_to(problem) / sizes).max()))


def _conditions(problem: Problem, settings: Settings) -> str:
    """Returns a text with all that must be the same in two calls, for one to serve the other."""
    fillings = [(each.temperature, each.mu, each.voltage) for each in problem.reservoirs]
    kinds = (problem.model.flavours, problem.model.is_quadratic, problem.has_given_exponents)
    return repr((settings, fillings, kinds, compiled.is_built()))


def restarted(
    solver: ImpuritySolver, problem: Problem, mu: float, earlier: Restart | None, observe: Observer
) -> tuple[Approximation, Restart | None]:
    """Returns one impurity's result, and what it leaves for a later call if it has converged."""
    single = SingleImpurity(solver, problem, mu, filling=None)
    history: tuple[Step, ...] = ()
    if earlier is not None:
        for impurity in earlier.impurities(problem, solver.settings):
            if too_large(solver, [impurity], earlier.ladder.rung):
                break
            is_kept = impurity.environment is earlier.environment
            log.info("going on from the start, in %s", "its modes" if is_kept else "a new fit")
            solver.cache.arrays = dict(earlier.curves) if is_kept else {}
            state = SingleState(
                ladder=earlier.ladder,
                impurity=impurity,
                mu_change=Root(0.0, np.inf),
                history=history,
                known=earlier.error,
            )
            state, attempt = single.attempt(state)
            (found,) = attempt.approximations
            observe(found)
            history = state.history
            if earlier.error.distance_to(found.solution) > MOVED:
                break
            if _has_converged(attempt):
                return found, replace(
                    earlier,
                    ladder=attempt.ladder,
                    environment=found.solution.environment,
                    fitted_to=earlier.fitted_to if is_kept else SampledBaths.of(problem),
                    curves=_latest(solver.cache.arrays),
                )
        log.info("the start does not serve this problem, so the rungs begin anew")
    found = refine(solver, single, replace(single.first_state(), history=history), observe)
    return found, None if found.misses else Restart.of(solver, found)


def _has_converged(attempt: Attempt) -> bool:
    """Returns whether a solve has met all of its tolerances and targets."""
    failures = attempt.approximations[0].solution.failures
    return not failures and all(target.is_met for target in attempt.targets(settled=True))


def _latest(arrays: dict[str, Array]) -> dict[str, Array]:
    """Returns the arrays of a cache that are its last solve's, whose digest leads their keys."""
    digest = next(reversed(arrays)).split()[0]
    return {key: array for key, array in arrays.items() if key.startswith(digest)}
