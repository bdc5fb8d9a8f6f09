"""Error estimates from the same problem solved on successive rungs of the truncation."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import maximum_filter1d

from heom_mpi._types import Array
from heom_mpi.impurity.budget import TooLarge
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.solver import ImpuritySolver

Snapshot = dict[str, Array]
Dress = Callable[[Array, Array], Array]  # (z, Sigma) -> G

LAST_STEP, EARLIER_STEP = 0.6, 0.2
RUNGS_NEEDED = 3
AIM = 0.97  # of the accuracy: the final solve moves the estimate a little
OCCUPATIONS = ("occupations", "double_occupancy")


def snapshot(solution: Solution, dress: Dress, matsubara: Array, contour: Array) -> Snapshot:
    """The numbers whose errors are estimated."""
    model, density = solution.problem.model, solution.steady.density
    z = np.concatenate([matsubara, contour])
    self_energy = solution.self_energy(z)
    green = dress(z, self_energy)
    return {
        "G": green[: len(matsubara)],
        "Sigma": self_energy[: len(matsubara)],
        "spectrum": -np.diagonal(green[len(matsubara) :], axis1=1, axis2=2).imag / np.pi,
        "occupations": solution.occupations,
        "double_occupancy": model.double_occupancy(density),
        "kinetic_energy": solution.exchange.real.sum(),
        "potential_energy": np.trace(model.interaction @ density).real,
        "current": 2 * solution.exchange.imag,
    }


@dataclass
class Ladder:
    """Snapshots of the rungs that are done, lowest first."""

    rungs: list[Snapshot] = field(default_factory=list)

    def errors(self, top: Snapshot) -> Snapshot:
        """The error of ``top``, the rung above those that are done.

        Errors fall about threefold per rung, but not monotonically: the last difference can be
        small by chance, so the one before it counts too.
        """
        if not self.rungs:
            return {key: np.full(np.shape(value), np.inf) for key, value in top.items()}
        errors = {}
        for key, value in top.items():
            steps = np.abs(np.diff([*(rung[key] for rung in self.rungs[-2:]), value], axis=0))
            errors[key] = np.maximum(LAST_STEP * steps[-1], EARLIER_STEP * steps[0])
        errors["spectrum"] = maximum_filter1d(errors["spectrum"], 9, axis=0)
        return errors


def worst(errors: Snapshot, energy: float) -> float:
    """The error that ``accuracy`` bounds: of the occupations, and of G times the energy scale."""
    return float(max(energy * errors["G"].max(), *(errors[key].max() for key in OCCUPATIONS)))


def with_floor(errors: Snapshot, top: Snapshot, floor: float, energy: float) -> Snapshot:
    """Add an error that no rung shows. ``floor`` is that of G, times the energy scale.

    The other quantities are sums over G's frequencies, and inherit a share of it.
    """
    sensitivity = np.abs(np.linalg.inv(top["G"])).max(axis=(1, 2), keepdims=True) ** 2
    shape = np.abs(top["G"]) / np.abs(top["G"]).max()
    added = {
        "G": floor / energy * shape,
        "Sigma": floor / energy * shape**3 * sensitivity,
        "spectrum": floor / energy / np.pi,
        "occupations": 0.15 * floor,
        "double_occupancy": 0.15 * floor,
        "kinetic_energy": 0.6 * floor * energy,
        "potential_energy": 0.6 * floor * energy,
    }
    return {key: value + added.get(key, 0) for key, value in errors.items()}


def solver_error(solution: Solution, matsubara: Array, energy: float) -> float:
    """What the fit, the dropped modes and the curves leave in G, times the energy scale."""
    mismatch = np.abs(solution.delta(matsubara) - solution.problem.delta(matsubara)).max()
    curves = max(spectrum.matsubara_error for spectrum in solution.spectra.values())
    return float(mismatch * energy * np.abs(solution.green(matsubara[:1])).max() ** 2 + curves)


def first_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    if settings.level is not None:
        return settings.level
    if settings.cap is not None:
        return settings.cap
    if problem.model.is_quadratic:
        return 0.0  # the whole levels are exact
    expected = expected_cap(problem, environment, settings)
    lowest = min(expected, 13.0) - 2.5 - 1.5 * problem.model.orbitals
    # Weak coupling makes every level costly, and small hierarchies cheap to start higher.
    highest = expected - 2 + 4 * (environment.rung_step - 1)
    affordable = environment.first_cap(highest, min(1.0, (1e-3 / settings.accuracy) ** 0.3))
    # Rungs that hold no more than the whole levels would all give the same result.
    return max(affordable, round(lowest, 1), 3.8 * environment.rung_step)


def expected_cap(problem: Problem, environment: Environment, settings: Settings) -> float:
    """The cap that the accuracy typically needs; for planning, never for the error estimate."""
    cold = np.clip(np.log(environment.energy / (20 * problem.temperature)), -1.5, 2.3)
    return float(max(6.0, 11.5 + 1.2 * np.log(1e-3 / settings.accuracy) + 0.7 * cold))


def planned_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    """The rung on which a run is expected to end."""
    if settings.is_fixed or problem.model.is_quadratic:
        return first_rung(problem, environment, settings)
    return expected_cap(problem, environment, settings)


def luckiest_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    """The lowest rung on which a run could end. If that does not fit, the run is refused."""
    rung = planned_rung(problem, environment, settings)
    return rung if settings.is_fixed else max(0.0, rung - 2)


def blocked(solver: ImpuritySolver, environment: Environment, rung: float) -> str | None:
    """Why a rung cannot be solved, if it cannot."""
    try:
        solver.size(environment, rung)
    except TooLarge as refusal:
        return f"on the next rung {refusal}"
    return None


def rungs_below(rung: float, environment: Environment, settings: Settings) -> list[float]:
    """The cheaper rungs that give a fixed truncation its error estimate."""
    steps = (
        (1,) if settings.level is not None else (2 * environment.rung_step, environment.rung_step)
    )
    return [rung - step for step in steps if rung - step >= 1]


def shortfall(
    below: Ladder, errors: Snapshot, energy: float, settings: Settings, obstacle: str | None
) -> list[str]:
    """The message for an accuracy that was not reached, or not shown to be."""
    error, cause = worst(errors, energy), f": {obstacle}" if obstacle else ""
    if below.rungs and not error <= settings.accuracy:
        return [
            f"the estimated error is {error:.1e}, above the accuracy {settings.accuracy:g}{cause}"
        ]
    if len(below.rungs) + 1 < RUNGS_NEEDED:
        return [f"the error estimate rests on too few truncations{cause}"]
    return []
