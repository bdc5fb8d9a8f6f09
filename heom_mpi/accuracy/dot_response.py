"""A dot's conductance, thermopower and noise on the last rungs, which gives their errors."""

from collections.abc import Collection
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from heom_mpi._types import RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.accuracy.flow_errors import FlowErrors, drained_flux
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
LEAST_OF_CONTACT = 1e-8  # of what the first lead's contact alone would give, for a dot that is cut

SolvedResponses = WeakKeyDictionary[Solution, LinearResponse]  # by rung, while a run keeps that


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
    solver: ImpuritySolver,
    approximation: Approximation,
    names: Collection[str],
    known: SolvedResponses,
) -> dict[str, Estimate]:
    """Returns the estimate of the conductance, and of the thermopower and the noise if named.

    A rung that is ``known`` is not solved again, and the others are added there.
    """
    scheduler = solver.scheduler
    for rung in reversed(approximation.rungs):  # the ranks still have the top one's unknowns
        if rung not in known:
            work = LinearResponse.solve(scheduler.worker, rung, with_noise="noise" in names)
            known[rung] = scheduler.run(work)

    def values(response: LinearResponse) -> RealArray:
        """Returns dI/dV and dI/dT over e^2/h, and the noise; 0 for those that are not needed."""
        heating = response.by_temperature() if "thermopower" in names else 0.0
        noise = response.noise() if "noise" in names else 0.0
        return np.array([response.by_bias() / QUANTUM, heating / QUANTUM, noise])

    top = known[approximation.solution]
    slopes, heatings, noises = np.array([values(known[each]) for each in approximation.rungs]).T
    # Without the left solution, they are what the first lead's contact alone would give.
    contact = np.abs(values(replace(top, gain=0.0)))
    unsettled = np.abs(values(top.earlier()) - values(top)) + top.residual * contact
    problem = approximation.solution.problem
    thermal = np.pi * problem.temperature
    per_energy = 1 / (QUANTUM * problem.temperature)
    drained = drained_flux(approximation.solution) * np.array([per_energy, per_energy, 2])
    errors = FlowErrors(approximation)

    def estimate(series: RealArray, size: float, factors: list[float], least: float) -> Estimate:
        """Returns the estimate of a quantity that has the errors of the values by these factors."""
        parts = errors.parts(
            list(series),
            size=size,
            driven=size,
            unsettled=unsettled @ factors,
            of_modes=drained @ factors,
        )
        return Estimate(value=float(series[-1]), parts=parts, least_size=least)

    bias = top.leads[0].mu - top.leads[1].mu
    current = abs(top.at_voltage(0, 0.0) - top.at_voltage(0, -bias)) / QUANTUM  # roughly
    slope = abs(slopes[-1])
    # An error of the current varies with the bias over about the width of a level.
    size = slope + current / (thermal + problem.coupling)
    least = max(LEAST_OF_CHORD * current / (abs(bias) + thermal), LEAST_OF_CONTACT * contact[0])
    found = {"conductance": estimate(slopes, size, [1, 0, 0], least)}
    if "thermopower" in names:
        ratio = abs(heatings[-1]) / slope
        factors = [ratio / slope, 1 / slope, 0]
        own = estimate(-heatings / slopes, (1 + ratio) * size / slope, factors, LEAST_THERMOPOWER)
        hopeless = "it diverges, as the conductance vanishes" if slope < least else None
        found["thermopower"] = replace(own, hopeless=hopeless)
    if "noise" in names:
        least = LEAST_OF_CONTACT * contact[2]
        found["noise"] = estimate(noises, abs(noises[-1]), [0, 0, 1], least)
    return found
