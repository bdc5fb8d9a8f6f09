"""The chemical potential that gives a filling, by a search that keeps it bracketed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.problem import Problem, Tolerances
from heom_mpi.impurity.solver import ImpuritySolver
from heom_mpi.model.local import LocalModel

MOST_STEPS = 40  # before a bracket is found; each may be twice as long as the last
NOISE = 5e-7  # of a filling, from the solves' residuals
RESOLVED = 10 * NOISE  # a smaller change gives no slope, only a bound on it
SLOPE_CUT = 4  # after a falling secant; a larger cut leaves a plateau sooner, and overshoots
WARMTH = 0.5  # of the coupling: the temperature at which an atom fills about like the impurity


@dataclass(frozen=True)
class Root:
    """Where a rising function meets its target, and its slope there."""

    position: float
    slope: float


def rising_root(
    excess: Callable[[float], float],
    guess: Root,
    reach: float,
    tolerance: float,
    width: float,
    share: float = 0.0,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> Root:
    """Secant steps of at most ``reach``, doubling, until the sign changes; then Brent's method.

    The search ends where the excess is below ``tolerance`` and below the slope times ``width``,
    at ``share`` of its first value, or at one of the ``bounds``.
    """
    known: dict[float, float] = {}
    slope = guess.slope

    def judged(x: float) -> float:
        nonlocal slope
        if x not in known:
            value = excess(x)
            if known:
                near = min(known, key=lambda other: abs(other - x))
                secant = (value - known[near]) / (x - near)
                if abs(value - known[near]) > RESOLVED:
                    slope = secant if secant > 0 else slope / SLOPE_CUT
                else:
                    slope = min(slope, 2 * RESOLVED / abs(x - near))
            known[x] = value
        enough = max(NOISE, min(tolerance, slope * width), share * abs(known[guess.position]))
        return 0.0 if abs(known[x]) <= enough else known[x]

    x = guess.position
    for _ in range(MOST_STEPS):
        if not (value := judged(x)):
            break
        ahead = float(np.clip(x - np.clip(value / slope, -reach, reach), *bounds))
        if ahead == x:
            break
        if value * judged(ahead) < 0:
            x = scipy.optimize.brentq(judged, x, ahead, xtol=min(width, 1e-5 * reach), disp=False)
            break
        x, reach = ahead, 2 * reach
    return Root(position=x, slope=slope)


def atomic_shift(model: LocalModel, filling: float, temperature: float, coupling: float) -> Root:
    """A first guess: the change of mu that gives the filling to a warm, isolated atom."""
    warm = max(temperature, WARMTH * coupling)

    def excess(shift: float) -> float:
        density = model.with_mu_raised(shift).gibbs_state(warm)
        return model.filling(density) - filling

    start = Root(position=0.0, slope=model.flavours / (4 * warm))
    return rising_root(excess, start, model.excitation_range + warm, 1e-6, np.inf)


def shift_for_filling(
    solver: ImpuritySolver,
    problem: Problem,
    environment: Environment,
    rung: float,
    tolerances: Tolerances,
    *,
    filling: float,
    guess: Root,
    tolerance: float,
    share: float = 0.0,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    final: bool = False,
) -> Root:
    """The change of mu that gives the filling, from steady states alone.

    ``tolerance`` bounds what is left in the filling, and in G times the energy scale. ``share``
    and ``bounds`` are those of ``rising_root``. A ``final`` search precedes the last solve.
    """

    def excess(shift: float) -> float:
        density = solver.steady_density(
            problem.with_mu_raised(shift), environment, rung, tolerances, final
        )
        return problem.model.filling(density) - filling

    lowest = np.array([problem.fermi_level + 1j * np.pi * problem.temperature])
    level_width = lowest.imag[0] + np.abs(problem.delta(lowest).imag).max()  # 1 / |G| at least
    width = tolerance * level_width**2 / problem.energy
    return rising_root(excess, guess, problem.energy, tolerance, width, share, bounds)
