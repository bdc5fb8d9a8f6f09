"""An impurity's dn/dmu in a fixed bath: its bounds, its measurement and what follows from it."""

from dataclasses import replace

import numpy as np

from heom_mpi.dmft.potentials import Slope
from heom_mpi.heom.solve.filling import NOISE
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.model import fock

# The factor by which the least slope may change before the true one is measured again. A smaller
# one costs steady states, and a larger one iterations.
STALE = 1.5


def charge_variance(solution: Solution) -> float:
    """Returns <N^2> - <N>^2 of the impurity."""
    electrons = fock.occupations(solution.problem.model.flavours).sum(axis=1)
    probabilities = solution.density.diagonal().real
    return max(NOISE, float(probabilities @ (electrons - probabilities @ electrons) ** 2))


def least_slope(solution: Solution) -> float:
    """Returns 1 / (T / v + |E_kin| / 2v^2), for the variance v of the charge.

    By the Falk-Bruch inequality that is a lower bound of dn/dmu, since <[N, [H, N]]> = 2 |E_kin|.
    It needs no further solve.
    """
    variance = charge_variance(solution)
    of_bath = abs(solution.kinetic_energy) / (2 * variance**2)
    return 1 / (solution.problem.temperature / variance + of_bath)


def measured_slope(solution: Solution, raised: Solution, step: float) -> Slope:
    """Returns the slope between two steady states, of which one has mu ``raised`` by the step.

    Their fillings are noisy, so it is kept between its exact bounds, of which the upper is v / T.
    """
    least = least_slope(solution)
    most = charge_variance(solution) / solution.problem.temperature
    gained = float(raised.occupations.sum() - solution.occupations.sum())
    measured = float(np.clip(gained / step, least, most))
    return Slope(present=measured, measured=measured, least=least)


def is_stale(slope: Slope, solution: Solution) -> bool:
    """Returns whether the impurity has changed too much since the slope was measured."""
    return not 1 / STALE < least_slope(solution) / slope.least < STALE


def rescaled(slope: Slope, solution: Solution) -> Slope:
    """Returns dn/dmu of this solution, which has changed in proportion to its lower bound."""
    return replace(slope, present=slope.measured * least_slope(solution) / slope.least)


def screened_interaction(solution: Solution, slope: float, bubble: float) -> float:
    """Returns u = dSigma/dn = 1 / slope - 1 / bubble, where the bubble is dn/dmu at a fixed Sigma.

    On a full or empty site both slopes vanish, and that difference is noise. So u is bounded by U,
    times the factor by which U has suppressed the variance of the charge.
    """
    occupations = solution.occupations
    suppression = max(1.0, float(occupations @ (1 - occupations)) / charge_variance(solution))
    most = solution.problem.model.repulsion * suppression
    return float(np.clip(1 / slope - 1 / bubble, -most, most))
