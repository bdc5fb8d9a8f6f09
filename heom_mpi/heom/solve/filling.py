"""The chemical potential that gives a filling, by a search that keeps it bracketed."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from heom_mpi.heom.impurity.channels import OtherChannels
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.problem import WARMTH
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.physics.model.local import LocalModel

MOST_STEPS = 40  # before a bracket is found; each may be twice as long as the last
NOISE = 5e-7  # of a filling, from the solves' residuals
ABOVE_NOISE = 10  # a change of less than so many times the noise gives only a bound on the slope
RESOLVED = ABOVE_NOISE * NOISE
BALANCE_NOISE = 0.005  # of the accuracy: that of multiplets which detailed balance helps to fix
FILLING_SHARE = 0.02  # of the error that is allowed: what the search may leave

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Root:
    """The ``position`` at which a rising function meets its target, and its ``slope`` there.

    A search would also have ended at any position within the ``leeway``.
    """

    position: float
    slope: float
    leeway: float = 0.0


def rising_root(
    excess: Callable[[float], float],
    guess: Root,
    reach: float,
    tolerance: float,
    width: float,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    noise: float = NOISE,
) -> Root:
    """Returns the root of a rising function ``excess``, and its slope there.

    Secant steps of at most ``reach``, which doubles each time, go on until the sign changes. Then
    Brent's method takes over.

    The search ends where the excess is below ``tolerance`` and below the slope times ``width``,
    or below its ``noise``, or at one of the ``bounds``.
    """
    known: dict[float, float] = {}
    slope = guess.slope

    def enough() -> float:
        return max(noise, min(tolerance, slope * width))

    def judged(x: float) -> float:
        """Returns the excess, or 0 if that is small enough. It also updates the slope."""
        nonlocal slope
        if x not in known:
            value = excess(x)
            if known:
                near = min(known, key=lambda other: abs(other - x))
                secant = (value - known[near]) / (x - near)
                if abs(value - known[near]) > ABOVE_NOISE * noise:
                    slope = secant if secant > 0 else slope / 2
                else:
                    slope = min(slope, 2 * ABOVE_NOISE * noise / abs(x - near))
            known[x] = value
        return 0.0 if abs(known[x]) <= enough() else known[x]

    x = guess.position
    for _ in range(MOST_STEPS):
        value = judged(x)
        if value == 0:
            break
        ahead = float(np.clip(x - np.clip(value / slope, -reach, reach), *bounds))
        if ahead == x:
            break
        if value * judged(ahead) < 0:
            x = scipy.optimize.brentq(judged, x, ahead, xtol=min(width, 1e-5 * reach), disp=False)
            break
        x = ahead
        reach = 2 * reach
    return Root(position=x, slope=slope, leeway=enough() / slope)


def atomic_mu_change(
    model: LocalModel, filling: float, temperature: float, coupling: float
) -> Root:
    """Returns a first guess: the change of mu that gives the filling to a warm, isolated atom."""
    warm = max(temperature, WARMTH * coupling)

    def excess(mu_change: float) -> float:
        density = model.with_mu_raised(mu_change).gibbs_state(warm)
        return model.filling(density) - filling

    start = Root(position=0.0, slope=model.flavours / (4 * warm))
    return rising_root(excess, start, model.excitation_range + warm, 1e-6, np.inf)


def solve_for_filling(
    solver: ImpuritySolver,
    impurity: Impurity,
    truncation: Truncation,
    filling: float,
    guess: Root,
    other_channels: OtherChannels | None = None,
) -> tuple[Root, Truncation]:
    """Returns the change of mu that gives one impurity a filling, and the truncation as built.

    A selection is made for any ``other_channels`` too.
    """

    def excess(mu_change: float) -> float:
        nonlocal truncation
        # Selecting again within the search would make the filling jump.
        is_frozen = mu_change != guess.position
        truncated = solver.choose_unknowns(
            [impurity.with_mu_raised(mu_change)],
            [truncation],
            frozen=is_frozen,
            other_channels=other_channels,
        )
        (solved,) = solver.steady_states(truncated)
        truncation = solved.truncation
        return float(solved.occupations.sum() - filling)

    problem = impurity.problem
    tolerance = FILLING_SHARE * solver.settings.accuracy
    lowest = np.array([problem.lowest_matsubara])
    level_width = lowest.imag[0] + np.abs(problem.delta(lowest).imag).max()  # 1 / |G| is no less
    width = tolerance * level_width**2 / problem.energy_scale
    noise = BALANCE_NOISE * solver.settings.accuracy if problem.model.orbitals > 1 else 0.0
    root = rising_root(excess, guess, problem.energy_scale, tolerance, width, noise=NOISE + noise)
    log.info(
        "mu moves by %.2g for the filling %g; dn/dmu is %.2g", root.position, filling, root.slope
    )
    return root, truncation
