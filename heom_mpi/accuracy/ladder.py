"""The error of the truncation, from the same problem solved on successive rungs."""

from collections.abc import Callable, Sequence

import numpy as np

from heom_mpi._types import Array
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.memory import TooLarge
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.solver import ImpuritySolver

Snapshot = dict[str, Array]
Dress = Callable[[Array, Array], Array]  # (z, Sigma) -> G

RUNGS_NEEDED = 3
# Errors fall about threefold per rung, but not monotonically: the last difference can be small by
# chance, so the one before it counts too. Larger shares are safer, and cost rungs.
LAST_STEP, EARLIER_STEP = 0.6, 0.2
GAIN_PER_RUNG = 3.0

# The cap that the default accuracy typically needs at T = E_0 / 20, and its rise per e-fold of the
# accuracy and of 1 / T. These plan a run, and never enter the error estimate.
USUAL_CAP, CAP_PER_ACCURACY, CAP_PER_COLD = 11.5, 1.2, 0.7
COLD_RANGE = (-1.5, 2.3)  # e-folds of 1 / T beyond which the cap no longer follows it
LOWEST_EXPECTED_CAP, HIGHEST_START = 6.0, 13.0
LUCK = 2.0  # a run may end this far below the expected cap, so only then is it refused at once
# The first rung lies this far below the expected cap, and further for each orbital. Lower ones are
# cheaper, but may give nonsense.
START_BELOW, START_BELOW_PER_ORBITAL = 2.5, 1.5
EFFORT_PER_ACCURACY = 0.3  # a looser accuracy shrinks the first hierarchy by this power
MOST_EFFORT = 1.3  # times the usual first size; a narrow band fills even low caps with unknowns
WHOLE_LEVEL_STEPS = 3.8  # rungs below this many steps hold only the whole levels, and all agree


def snapshot(solution: Solution, dress: Dress, matsubara: Array, contour: Array) -> Snapshot:
    """The numbers whose errors are estimated."""
    model, density = solution.problem.model, solution.density
    z = np.concatenate([matsubara, contour])
    self_energy = solution.self_energy(z)
    green = dress(z, self_energy)
    return {
        "G": green[: len(matsubara)],
        "Sigma": self_energy[: len(matsubara)],
        "spectrum": spectrum_of(green[len(matsubara) :]),
        "occupations": solution.occupations,
        "double_occupancy": model.double_occupancy(density),
        "kinetic_energy": solution.exchange.real.sum(),
        "potential_energy": np.trace(model.interaction @ density).real,
        "current": 2 * solution.exchange.imag,
    }


def spectrum_of(green: Array) -> Array:
    """A = -Im G / pi, indexed (frequency, flavour)."""
    return -np.diagonal(green, axis1=-2, axis2=-1).imag / np.pi


def error_of_last(values: Sequence[Array]) -> Array:
    """The error of a quantity on the last of some rungs; infinite if that is the only one."""
    if len(values) == 1:
        return np.full(np.shape(values[0]), np.inf)
    steps = np.abs(np.diff(values[-RUNGS_NEEDED:], axis=0))
    return np.maximum(LAST_STEP * steps[-1], EARLIER_STEP * steps[0])


def truncation_errors(rungs: Sequence[Snapshot]) -> Snapshot:
    return {key: error_of_last([rung[key] for rung in rungs]) for key in rungs[-1]}


def rungs_to_redo(solved: int, error: float, target: float) -> int:
    """How far below the present rung a new ladder starts, given the truncation's error there."""
    to_climb = np.ceil(np.log(max(error, target) / target) / np.log(GAIN_PER_RUNG))
    return int(max(0, min(solved - 1, RUNGS_NEEDED - 1 - to_climb)))


def first_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    if settings.level is not None:
        return settings.level
    if settings.cap is not None:
        return settings.cap
    if problem.model.is_quadratic:
        return 0.0  # the whole levels are exact
    expected, step = expected_cap(problem, settings), environment.rung_step
    lowest = min(expected, HIGHEST_START) - START_BELOW
    lowest -= START_BELOW_PER_ORBITAL * problem.model.orbitals
    # Weak coupling makes every level costly, and small hierarchies cheap to start higher.
    highest = expected - LUCK + 4 * (step - 1)
    effort = min(1.0, (1e-3 / settings.accuracy) ** EFFORT_PER_ACCURACY)
    affordable = environment.first_cap(highest, effort)
    if problem.model.orbitals == 1 and lowest > affordable:
        lowest = environment.first_cap(lowest, MOST_EFFORT * effort)
    return max(affordable, round(lowest, 1), WHOLE_LEVEL_STEPS * step)


def expected_cap(problem: Problem, settings: Settings) -> float:
    """The cap that the accuracy typically needs."""
    cold = np.clip(np.log(problem.coupling / (20 * problem.temperature)), *COLD_RANGE)
    cap = USUAL_CAP + CAP_PER_ACCURACY * np.log(1e-3 / settings.accuracy) + CAP_PER_COLD * cold
    return float(max(LOWEST_EXPECTED_CAP, cap))


def planned_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    """The rung on which a run is expected to end."""
    if settings.is_fixed or problem.model.is_quadratic:
        return first_rung(problem, environment, settings)
    return expected_cap(problem, settings)


def lowest_last_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    """The lowest rung on which a run could end. If that does not fit, the run is refused."""
    rung = planned_rung(problem, environment, settings)
    return rung if settings.is_fixed else max(0.0, rung - LUCK)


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
