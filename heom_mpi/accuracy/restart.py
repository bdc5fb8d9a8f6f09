"""Go on from the result for a nearly equal impurity, as a user's own loop does.

    The problem has moved by               Then a call
    less than the accuracy can tell        keeps the modes and the curves, so Sigma stays as it is
    less than MOVED, and so has G          fits anew, and solves the top rung alone
    more, or that rung misses a target     starts from nothing

A new fit moves A(w) by much of its error band, however little the bath has changed. So a loop on
the real axis settles only because the modes stay. The budget measures what that leaves in Delta.
A loop on the Matsubara axis does not feel that noise, so its baths are always fitted anew: kept
modes would halt a slow drift, such as a growing moment, and the loop would look converged.

Only a result in equilibrium leaves a restart. Otherwise Delta(i w_n) does not settle the problem,
and a current needs all rungs for its error.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, Matrices, Operator
from heom_mpi.accuracy.approximation import Approximation, Observer, Step
from heom_mpi.accuracy.given_data import has_matsubara_data
from heom_mpi.accuracy.known_error import KnownError
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.refine import Attempt, refine, too_large
from heom_mpi.accuracy.single import SingleImpurity, SingleState
from heom_mpi.accuracy.sources import largest
from heom_mpi.accuracy.tolerances import fit_baths
from heom_mpi.heom.impurity.environment import Environment, Impurity
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.selection.selector import MOVED
from heom_mpi.heom.solve.filling import Root
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath.few_poles import allowed_mismatch

# Of the accuracy: the modes stay while the bath's change would move G by less. With a smaller
# share, the noise of one fit calls for the next.
KEPT_SHARE = 0.25

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Restart:
    """What a converged result leaves for a later call. It is saved by the names of its fields.

    The ``error`` of the ``ladder``'s rung was measured for the ``hamiltonian`` in the bath
    ``measured_in``, and the ``environment`` was fitted to the bath ``fitted_to``. Both are Deltas
    at the error's Matsubara points. They may be some calls old, so that many small steps count as
    the large one that they are. ``curves`` are the arrays of the solver's cache.
    """

    conditions: str
    ladder: Ladder
    error: KnownError
    hamiltonian: Operator
    measured_in: Matrices
    environment: Environment
    fitted_to: Matrices
    curves: dict[str, Array]

    @classmethod
    def of(cls, solver: ImpuritySolver, approximation: Approximation) -> "Restart":
        """Returns what a result leaves that has climbed all of its rungs."""
        solution = approximation.solution
        delta = solution.problem.delta(approximation.matsubara)
        return cls(
            conditions=_conditions(solution.problem, solver.settings),
            ladder=Ladder(rung=(solution.truncation,), resolution=approximation.resolution),
            error=KnownError.of(approximation),
            hamiltonian=solution.problem.model.hamiltonian,
            measured_in=delta,
            environment=solution.environment,
            fitted_to=delta,
            curves=_latest(solver.cache.arrays),
        )

    def impurities(self, problem: Problem, settings: Settings) -> Iterator[Impurity]:
        """Yields the impurity in the earlier modes, and then in a new fit, as far as each suits."""
        if self.conditions != _conditions(problem, settings) or self._distance(problem) > MOVED:
            return
        z = self.error.matsubara
        tolerance = KEPT_SHARE * settings.accuracy / problem.energy_scale
        allowed = allowed_mismatch(z, self.fitted_to, tolerance)
        is_close = (largest(problem.delta(z) - self.fitted_to) <= allowed).all()
        may_keep = is_close and not has_matsubara_data(problem)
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
        change = largest(problem.delta(self.error.matsubara) - self.measured_in)
        of_bath = (change / np.maximum(largest(self.measured_in), scale)).max()
        of_model = np.abs(problem.model.hamiltonian - self.hamiltonian).max() / scale
        return float(max(of_model, of_bath))


def _conditions(problem: Problem, settings: Settings) -> str:
    """Returns a text with all that must be the same in two calls, for one to serve the other."""
    fillings = [(each.temperature, each.mu) for each in problem.reservoirs]
    kinds = (problem.model.flavours, problem.model.is_quadratic, problem.in_equilibrium)
    return repr((settings, fillings, kinds, compiled.is_built()))


def restarted(
    solver: ImpuritySolver, problem: Problem, mu: float, earlier: Restart | None, observe: Observer
) -> tuple[Approximation, Restart | None]:
    """Returns one impurity's result, and what it leaves for a later call if anything."""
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
                delta = problem.delta(earlier.error.matsubara)
                return found, replace(
                    earlier,
                    ladder=attempt.ladder,
                    environment=found.solution.environment,
                    fitted_to=earlier.fitted_to if is_kept else delta,
                    curves=_latest(solver.cache.arrays),
                )
        log.info("the start does not serve this problem, so the rungs begin anew")
    found = refine(solver, single, replace(single.first_state(), history=history), observe)
    can_serve = problem.in_equilibrium and not found.misses
    return found, Restart.of(solver, found) if can_serve else None


def _has_converged(attempt: Attempt) -> bool:
    """Returns whether a solve has met all of its tolerances and targets."""
    failures = attempt.approximations[0].solution.failures
    return not failures and all(target.is_met for target in attempt.targets(settled=True))


def _latest(arrays: dict[str, Array]) -> dict[str, Array]:
    """Returns the arrays of a cache that are its last solve's, whose digest leads their keys."""
    digest = next(reversed(arrays)).split()[0]
    return {key: array for key, array in arrays.items() if key.startswith(digest)}
