"""Carry out a calculation on rank 0's solver: the solve or the loop, then the analysis."""

import logging
import platform
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata

from heom_mpi._types import Array
from heom_mpi._version import __version__
from heom_mpi.accuracy.approximation import Approximation, Observer
from heom_mpi.accuracy.discrete import DiscreteBath
from heom_mpi.accuracy.refine import Judge, refine
from heom_mpi.accuracy.response import responses
from heom_mpi.accuracy.restart import Restart, restarted
from heom_mpi.accuracy.single import SingleImpurity
from heom_mpi.accuracy.tolerances import TIGHTEST
from heom_mpi.accuracy.transient import Transient
from heom_mpi.accuracy.transient_refinement import refined_transient
from heom_mpi.app.quantities import Quantities, plain_result
from heom_mpi.app.susceptibilities import solved_pairs
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.loop import Loop
from heom_mpi.dmft.start import first_state
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.solve.session import timing
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.io.config.calculation import Calculation
from heom_mpi.io.storage.loop_state import restart_in, restart_tree, restored
from heom_mpi.results.response_report import response_arrays, with_response
from heom_mpi.results.result import Result
from heom_mpi.results.transient import transient_result, with_transient

log = logging.getLogger(__name__)


def calculate(
    solver: ImpuritySolver,
    calculation: Calculation,
    observe: Callable[[Approximation | Transient], None],
    saved: dict[str, Array] | None = None,
) -> Result:
    """Returns the result of a calculation, with its dynamics, responses, versions and timing.

    ``observe`` gets the latest estimate after every solve. ``saved`` is the state of an interrupted
    loop.
    """
    if calculation.experiment is None:
        result = _steady_result(solver, calculation, observe, saved)
    else:
        transient = refined_transient(solver, calculation.experiment, calculation.mu, observe)
        if calculation.wants_spectra:
            result = with_transient(_steady_result(solver, calculation, observe, saved), transient)
        else:
            result = transient_result(transient)
    versions = {name: metadata.version(name) for name in ("numpy", "scipy", "h5py")}
    versions |= {"heom_mpi": __version__, "python": platform.python_version()}
    result.details["versions"] = versions | {"backend": solver.backend.description}
    result.details["timing"] = timing(solver)
    return result


def _steady_result(
    solver: ImpuritySolver,
    calculation: Calculation,
    observe: Observer,
    saved: dict[str, Array] | None,
) -> Result:
    """Returns the result of the steady state or the loop, with its response functions."""
    if solver.settings.pade_order and not solver.settings.residual:
        log.info("solver.pade_order is fixed, so the residuals are %g, for exact numbers", TIGHTEST)
    quantities = Quantities(solver, calculation)
    approximation, restart = _solve(solver, calculation, observe, saved, quantities.targets)
    with solver.scheduler.watch("analysis"):
        try:
            with solver.time.enforced_on_analysis():
                result = plain_result(calculation, approximation)
        except OutOfTime:
            result = plain_result(calculation, approximation.coarse(solver.time.reason))
        result = quantities.added_to(result, approximation)
        result = quantities.with_best_currents(result, approximation)
        # The local spin's quantities bring all pairs with them.
        if any("omega" not in result.response.get(name, {}) for name in calculation.pairs):
            pairs = solved_pairs(calculation.pairs, approximation)
            found, failures = responses(solver, approximation, pairs, calculation.times)
            arrays = {name: response_arrays(each) for name, each in found.items()}
            result = replace(with_response(result, arrays), problems=(*result.problems, *failures))
    if calculation.start is not None:
        result.details["restart"] = restart_tree(restart)
    if approximation.misses:  # only now may a resumed run go on to the next iteration
        observe(approximation.replace_keeping_cache(new_steps=0))
    return result


def _solve(
    solver: ImpuritySolver,
    calculation: Calculation,
    observe: Observer,
    saved: dict[str, Array] | None,
    judge: Judge,
) -> tuple[Approximation, Restart | None]:
    """Returns the refined solution of one impurity, of sharp levels, or of the DMFT loop.

    The second value is what it leaves for the ``start`` of a later call, if anything.
    """
    problem = calculation.problem
    if not isinstance(problem, LatticeProblem):
        with solver.scheduler.watch("fit"):
            discrete = DiscreteBath.of(problem, solver.settings)
        if discrete is not None:
            return discrete.solve(solver, calculation.mu, calculation.filling, observe), None
        if calculation.start is not None and not calculation.bounds:  # those need all rungs
            earlier = restart_in(calculation.start)
            return restarted(solver, problem, calculation.mu, earlier, observe)
        single = SingleImpurity(
            solver, problem, calculation.mu, calculation.filling, quantities=calculation.of_leads
        )
        return refine(solver, single, single.first_state(), observe, judge=judge), None

    assert calculation.loop is not None
    if saved:
        state = restored(saved, problem, solver.settings)
    else:
        state = first_state(solver, problem, calculation.loop.start())
    loop = Loop(solver, problem, calculation.loop)
    return refine(solver, loop, state, observe, judge=judge), None
