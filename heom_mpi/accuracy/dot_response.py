"""A dot's conductance, thermopower and noise on the last rungs, which gives their errors."""

from collections.abc import Collection
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from heom_mpi._types import RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.accuracy.flow_errors import Measured, error_parts
from heom_mpi.errors import InputError
from heom_mpi.heom.currents.response import LinearResponse
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.physics.bath.continuation import Continued

QUANTUM = 1 / (2 * np.pi)  # e^2 / h, with e = hbar = 1
# A quantity that passes through zero has its error counted against these at least. Smaller ones
# cost rungs near each zero.
LEAST_OF_CHORD = 0.02  # for dI/dV, of I / V
LEAST_THERMOPOWER = 0.1  # in k_B / e
LEAST_OF_CONTACT = 1e-5  # of what the first lead's contact alone would give, for a dot that is cut

_SOLVED: WeakKeyDictionary[Solution, LinearResponse] = WeakKeyDictionary()


def require_leads_for(names: Collection[str], problem: Problem) -> None:
    """Refuses a dot's quantities if its baths do not define them."""
    if len(problem.reservoirs) < 2:
        raise InputError("a current needs two baths at least; write a [[bath]] for each lead")
    if any(isinstance(each.parts[0][1], Continued) for each in problem.reservoirs):
        raise InputError(
            "Matsubara data, and the sharp levels in them, settle no current; give each lead's "
            "Gamma on the real axis"
        )
    if "thermopower" in names and problem.has_given_exponents:
        raise InputError("exponents fix their own temperature, so they have no thermopower")


def linear_response(
    solver: ImpuritySolver, approximation: Approximation, names: Collection[str]
) -> dict[str, Estimate]:
    """Returns the estimate of the conductance, and of the thermopower and the noise if named."""
    scheduler = solver.scheduler
    for rung in reversed(approximation.rungs):  # the ranks still have the top one's unknowns
        if rung not in _SOLVED:
            work = LinearResponse.solve(scheduler.worker, rung, with_noise="noise" in names)
            _SOLVED[rung] = scheduler.run(work)
    rungs = [_SOLVED[rung] for rung in approximation.rungs]
    problem = approximation.solution.problem
    thermal = np.pi * problem.temperature
    top = rungs[-1]

    def values(response: LinearResponse) -> RealArray:
        """Returns dI/dV, dI/dT and the noise, of which those that are not named are 0."""
        by_temperature = response.by_temperature() if "thermopower" in names else 0.0
        noise = response.noise() if "noise" in names else 0.0
        return np.array([response.by_bias(), by_temperature, noise])

    slope, heating, noise = values(top)
    contact = np.abs(values(replace(top, gain=0.0)))
    earlier = replace(top, both=top.both.earlier(), right=top.right and top.right.earlier())
    unsettled = np.abs(values(earlier) - values(top)) + top.residual * contact
    # An error of the current varies with the bias over about the width of a level.
    bias = top.leads[0].mu - top.leads[1].mu
    current = abs(top.at_voltage(0, 0.0) - top.at_voltage(0, -bias))
    size = abs(slope) + current / (thermal + problem.coupling)
    least = max(LEAST_OF_CHORD * current / (abs(bias) + thermal), LEAST_OF_CONTACT * contact[0])

    def estimate(
        series: list[list[float]], size: float, unsettled: float, least: float
    ) -> Estimate:
        """Returns the estimate from each rung's value, which its companions follow."""
        measured = [
            Measured(value=value, size=size, driven=size, unsettled=unsettled, companions=others)
            for value, *others in series
        ]
        parts = error_parts(approximation, measured)
        return Estimate(value=series[-1][0], parts=dict(parts), least_size=least)

    slopes = [[each.by_bias(offset) for offset in (0, -thermal / 2, thermal / 2)] for each in rungs]
    in_quanta = (np.array(slopes) / QUANTUM).tolist()
    found = {
        "conductance": estimate(in_quanta, size / QUANTUM, unsettled[0] / QUANTUM, least / QUANTUM)
    }
    if "thermopower" in names:
        ratio = abs(heating / slope)
        series = [[-each.by_temperature() / each.by_bias()] for each in rungs]
        of_solves = (unsettled[1] + ratio * unsettled[0]) / abs(slope)
        own = estimate(series, (1 + ratio) * size / abs(slope), of_solves, LEAST_THERMOPOWER)
        hopeless = "it diverges, as the conductance vanishes" if abs(slope) < least else None
        found["thermopower"] = replace(own, hopeless=hopeless)
    if "noise" in names:
        series = [[each.noise()] for each in rungs]
        found["noise"] = estimate(series, abs(noise), unsettled[2], LEAST_OF_CONTACT * contact[2])
    return found
