"""The quantities that ``[response]`` asks for: who estimates each, and what a run must meet."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.currents import SolvedFlows, best_flows
from heom_mpi.accuracy.dot_response import SolvedResponses, linear_response
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.accuracy.targets import Target
from heom_mpi.app.susceptibilities import of_lattice, of_local_spin
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.susceptibility.request import AT_ALL_POINTS, AT_ONE_POINT
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.io.config.calculation import Calculation
from heom_mpi.io.config.schema import LOCAL_QUANTITIES
from heom_mpi.linalg.krylov.lanczos import Breakdown
from heom_mpi.results.assemble import result_of
from heom_mpi.results.conductivity.conduction import QUANTITIES as OF_TRANSPORT
from heom_mpi.results.conductivity.target import transport_estimates
from heom_mpi.results.crystal import lattice_details
from heom_mpi.results.response_report import with_response
from heom_mpi.results.result import Result
from heom_mpi.results.whole_cell import lattice_result

# Returns the estimates of those of its quantities that the calculation asks for, by name.
Estimator = Callable[[ImpuritySolver, Calculation, Approximation], dict[str, Estimate]]


def plain_result(calculation: Calculation, approximation: Approximation) -> Result:
    """Returns an approximation's result with a lattice's details, but without any response."""
    problem = calculation.problem
    if not isinstance(problem, LatticeProblem):
        return result_of(approximation, calculation.omega)
    result = lattice_result(approximation, calculation.crystal, calculation.omega)
    result.details["lattice"] = lattice_details(
        problem.lattice, calculation.crystal, calculation.order, approximation
    )
    return result


def _transport(
    solver: ImpuritySolver, calculation: Calculation, approximation: Approximation
) -> dict[str, Estimate]:
    """Returns the estimates of a lattice's transport coefficients."""
    result = plain_result(calculation, approximation)
    result.details["config"] = calculation.config
    bounds = {
        name: bound for name, (_, bound) in calculation.bounds.items() if name in OF_TRANSPORT
    }
    return transport_estimates(result, (approximation, *approximation.others), bounds)


def _linear_response(
    known: SolvedResponses,
    solver: ImpuritySolver,
    calculation: Calculation,
    approximation: Approximation,
) -> dict[str, Estimate]:
    """Returns the estimates of the derivatives of a dot's current, and of its noise."""
    return linear_response(solver, approximation, calculation.of_leads, known)


def _flows(
    known: SolvedFlows,
    solver: ImpuritySolver,
    calculation: Calculation,
    approximation: Approximation,
) -> dict[str, Estimate]:
    """Returns the estimates of a dot's currents, and of its heat currents if they are asked for."""
    with_heat = "heat_current" in calculation.quantities
    heat_accuracy = calculation.quantity_accuracy if with_heat else None
    return best_flows(solver, approximation, heat_accuracy, known)


def _of_one_impurity(flows: SolvedFlows, responses: SolvedResponses) -> dict[str, Estimator]:
    """Returns one impurity's estimators, which keep their solves in these two tables."""
    of_leads = partial(_linear_response, responses)
    return {
        **dict.fromkeys(("conductance", "thermopower", "noise"), of_leads),
        "heat_current": partial(_flows, flows),
        **dict.fromkeys(LOCAL_QUANTITIES, of_local_spin),
    }


OF_A_LATTICE: dict[str, Estimator] = {
    **dict.fromkeys(OF_TRANSPORT, _transport),
    **dict.fromkeys(LOCAL_QUANTITIES, of_local_spin),
    **dict.fromkeys((*AT_ONE_POINT, *AT_ALL_POINTS.values()), of_lattice),
}


class Quantities:
    """The derived quantities of one run. They are costly, so each solution's are sought once."""

    def __init__(self, solver: ImpuritySolver, calculation: Calculation) -> None:
        self._solver = solver
        self._calculation = calculation
        # Successive approximations share rungs, so the solves on each are kept.
        self._solved_flows = SolvedFlows()
        self._estimators = (
            OF_A_LATTICE
            if isinstance(calculation.problem, LatticeProblem)
            else _of_one_impurity(self._solved_flows, SolvedResponses())
        )
        self._solution: Solution | None = None
        self._estimates: dict[str, Estimate] = {}
        self._obstacle: str | None = None  # why that solution has none

    def targets(self, approximation: Approximation) -> list[Target]:
        """Returns a target for each quantity, with the one that is missed by most first.

        There is none if they cannot be solved, which ``added_to`` then reports.
        """
        if approximation.solution is not self._solution:
            try:
                self._estimates, self._obstacle = self._estimated(approximation), None
            except (TooLarge, Breakdown) as failure:
                self._estimates, self._obstacle = {}, str(failure)
            self._solution = approximation.solution
        bounds = self._calculation.bounds
        targets = [each.target(name, *bounds[name]) for name, each in self._estimates.items()]
        return sorted(targets, key=lambda target: -target.total / target.bound)

    def added_to(self, result: Result, approximation: Approximation) -> Result:
        """Returns the result with the quantities among its observables, or with why they lack."""
        try:
            with self._solver.time.enforced_on_analysis():
                targets = self.targets(approximation)
            obstacle = self._obstacle
        except OutOfTime:
            obstacle = self._solver.time.reason
        if obstacle is not None:
            missing = f"the response quantities are missing: {obstacle}"
            return replace(result, problems=(*result.problems, missing))
        # A refinement for these targets has named their misses already, and added their reasons.
        misses = [
            miss
            for target in targets
            for miss in target.misses(None)
            if not any(named.startswith(miss) for named in result.problems)
        ]
        result = _with_estimates(result, self._estimates)
        return replace(result, problems=(*result.problems, *misses))

    def with_best_currents(self, result: Result, approximation: Approximation) -> Result:
        """Returns the result with any currents from further solves, if those are needed and work.

        They have no target, so without them the result's own currents and their errors will do.
        """
        solver = self._solver
        if approximation.solution.problem.has_currents:
            with suppress(OutOfTime, TooLarge, Breakdown), solver.time.enforced_on_analysis():
                flows = _flows(self._solved_flows, solver, self._calculation, approximation)
                return _with_estimates(result, {"current": flows["current"]})
        return result

    def _estimated(self, approximation: Approximation) -> dict[str, Estimate]:
        """Returns the estimate of each quantity that was asked for, by name."""
        calculation = self._calculation
        found: dict[str, Estimate] = {}
        with self._solver.scheduler.watch("analysis"):
            for estimator in dict.fromkeys(self._estimators[name] for name in calculation.bounds):
                found |= estimator(self._solver, calculation, approximation)
        return {name: found[name] for name in calculation.bounds}


def _with_estimates(result: Result, estimates: dict[str, Estimate]) -> Result:
    """Returns the result with some estimates' values, errors, arrays, remarks and failures."""
    for each in estimates.values():
        result = with_response(result, each.arrays)
    if remarks := {name: each.remark for name, each in estimates.items() if each.remark}:
        result.details["remarks"] = remarks
    numbers = {name: each for name, each in estimates.items() if name not in AT_ALL_POINTS.values()}
    failures = [failure for each in estimates.values() for failure in each.failures]
    return replace(
        result,
        observables=result.observables | {name: each.value for name, each in numbers.items()},
        error=result.error | {name: each.error[()] for name, each in numbers.items()},
        problems=tuple(dict.fromkeys((*result.problems, *failures))),
    )
