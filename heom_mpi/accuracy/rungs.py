"""The error of the truncation, from the same problem solved on successive rungs.

A rung is one size of the hierarchy: a cap, a level if the user asks for one, or -ln of the
threshold if the unknowns are selected.
"""

from collections.abc import Callable, Sequence

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.accuracy.tolerances import USUAL_ACCURACY
from heom_mpi.hierarchy.truncation import COST_UNIT
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.memory import TooLarge
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.selection import Selection
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.solver import ImpuritySolver

Snapshot = dict[str, Array]
Dress = Callable[[Array, Array], Array]  # (z, Sigma) -> G

RUNGS_NEEDED = 3  # two give one difference, which can vanish by chance
# Errors fall about threefold per rung, but not monotonically: the last difference can be small by
# chance, so the one before it counts too. Larger shares are safer, and cost rungs.
LAST_STEP, EARLIER_STEP = 0.6, 0.2
GAIN_PER_RUNG = 3.0  # assumed in planning; a larger one repeats rungs that prove too low

# The cap that the default accuracy typically needs at T = E_0 / USUAL_COLD, and its rise per e-fold
# of the accuracy and of 1 / T. These plan a run, and never enter the error estimate.
USUAL_CAP, USUAL_COLD, CAP_PER_ACCURACY, CAP_PER_COLD = 11.5, 20, 1.2, 0.7
COLD_RANGE = (-1.5, 2.3)  # e-folds of 1 / T beyond which the cap no longer follows it
LOWEST_EXPECTED_CAP, HIGHEST_START = 6.0, 13.0  # a higher start saves rungs, but may overshoot
EARLIEST_END = 2.0  # below the expected cap; a run is refused at once only if that is too large
# The first rung lies this far below the expected cap, and further for each orbital. Lower ones are
# cheaper, but may give nonsense.
START_BELOW, START_BELOW_PER_ORBITAL = 2.5, 1.5
EFFORT_PER_ACCURACY = 0.3  # a looser accuracy shrinks the first hierarchy by this power
MOST_EFFORT = 1.3  # times the usual first size; a narrow band fills even low caps with unknowns
VERY_COLD = 50  # from this E_0 / T on, that size grows like 1 / T, or the cap falls to nonsense
FIRST_SIZES = (9_000, 40_000, 200_000)  # unknowns of the first rung, for 1, 2 and 3 orbitals
# The step between rungs, as a share of the cheapest mode's cost, and its range. Longer steps show
# the error more surely, and overshoot the needed size further.
STEP_SHARE, STEP_RANGE = 0.8, (1.0, 3.0)
LEAST_GROWTH = 1.4  # of the unknowns in a step, which is lengthened in halves to reach it
HIGHER_PER_STEP = 4  # lets the first rung lie higher where the steps are long, which saves rungs
WHOLE_LEVEL_STEPS = 3.8  # rungs below this many steps hold only the whole levels, and all agree

# A selection's error falls by ERROR_PER_RUNG e-folds per unit of the rung, so about threefold in a
# step. At the usual accuracy, 1, 2 and 3 orbitals typically end on these rungs.
SELECTED_STEP, ERROR_PER_RUNG, USUAL_SELECTED = 1.4, 0.7, (11.0, 12.5, 13.0)
SELECTED_STARTS = (8.0, 9.5)  # lower ones give nonsense; higher ones slow a loop's first steps
# Several orbitals in the cold have slow states, which a small selection gets so wrong that a loop
# goes astray. Below the usual T it starts this much higher per e-fold of 1 / T, up to this rung.
START_PER_COLD, COLDEST_START = 4.5, 10.0


def snapshot(solution: Solution, dress: Dress, matsubara: Points, contour: Points) -> Snapshot:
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
    """How far below the present rung a new comparison starts, given the truncation's error."""
    to_go = np.ceil(np.log(max(error, target) / target) / np.log(GAIN_PER_RUNG))
    return int(max(0, min(solved - 1, RUNGS_NEEDED - 1 - to_go)))


def rung_step(environment: Environment) -> float:
    """How far the cap rises from rung to rung.

    Results jump when the strongest mode reaches a new level, and rest in between. Where even that
    mode is costly, three rungs a unit apart could all lie on one such plateau.
    """
    if environment.selected:
        return SELECTED_STEP
    cheapest = np.log(environment.energy / max(block.max() for block in environment.weights()))
    return round(float(np.clip(STEP_SHARE * cheapest, *STEP_RANGE)), 1)


def step_from(rung: float, environment: Environment, direction: int = 1) -> float:
    """The usual step up or down, or a longer one if that would hardly change the size.

    A bath of few modes leaves such stretches of the cap, where rungs agree and are all wrong.
    """
    if environment.selected:
        return SELECTED_STEP
    steps = np.arange(rung_step(environment), STEP_RANGE[1] + COST_UNIT, 0.5)
    sizes = environment.unknowns(environment.truncation(rung + steps[-1] * (direction > 0), False))
    ends = np.rint((rung + direction * np.append(0, steps)) / COST_UNIT).astype(int)
    own, *others = np.log(sizes[np.clip(ends, 0, len(sizes) - 1)])
    enough = np.abs(np.array(others) - own) >= np.log(LEAST_GROWTH)
    return float(steps[np.argmax(enough) if enough.any() else -1])


def rung_after(rung: float, steps: int, environment: Environment) -> float:
    """One step up, or any number down."""
    return rung + (step_from(rung, environment) if steps > 0 else steps * rung_step(environment))


def _affordable_cap(environment: Environment, highest: float, effort: float) -> float:
    """The cap of a hierarchy that is cheap to solve, yet large enough to be roughly right."""
    sizes = environment.unknowns(environment.truncation(highest, by_level=False))
    allowed = effort * FIRST_SIZES[environment.structure.charges.flavours // 2 - 1]
    return float(np.count_nonzero(sizes - sizes[0] <= allowed) - 1) * COST_UNIT


def first_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    if settings.level is not None:
        return settings.level
    if settings.cap is not None:
        return settings.cap
    if problem.model.is_quadratic:
        return 0.0  # the whole levels are exact
    if environment.selected:
        return _first_selected(problem, settings)
    expected, step = expected_cap(problem, settings), rung_step(environment)
    lowest = min(expected, HIGHEST_START) - START_BELOW
    lowest -= START_BELOW_PER_ORBITAL * problem.model.orbitals
    # Weak coupling makes every level costly, and small hierarchies cheap to start higher.
    highest = expected - EARLIEST_END + HIGHER_PER_STEP * (step - 1)
    effort = min(1.0, (USUAL_ACCURACY / settings.accuracy) ** EFFORT_PER_ACCURACY)
    affordable = _affordable_cap(environment, highest, effort)
    if problem.model.orbitals == 1 and lowest > affordable:
        cold = max(1.0, problem.coupling / (VERY_COLD * problem.temperature))
        lowest = _affordable_cap(environment, lowest, MOST_EFFORT * effort * cold)
    return max(affordable, round(lowest, 1), WHOLE_LEVEL_STEPS * step)


def _coldness(problem: Problem) -> float:
    """The e-folds by which T lies below the usual one."""
    return float(np.log(problem.coupling / (USUAL_COLD * problem.temperature)))


def _first_selected(problem: Problem, settings: Settings) -> float:
    orbitals, digits = problem.model.orbitals, np.log(USUAL_ACCURACY / settings.accuracy)
    usual = USUAL_SELECTED[orbitals - 1] + digits / ERROR_PER_RUNG
    start = np.clip(usual - (RUNGS_NEEDED - 1) * SELECTED_STEP, *SELECTED_STARTS)
    cold = SELECTED_STARTS[0] + START_PER_COLD * _coldness(problem)
    return round(float(max(start, min(cold, COLDEST_START) * (orbitals > 1))), 1)


def selected_last_rung(
    problem: Problem, environment: Environment, settings: Settings, trial: Selection
) -> float:
    """The rung on which a selection is expected to end, from what a small one leaves out."""
    needed = trial.rung + np.log(trial.left_out / settings.accuracy) / ERROR_PER_RUNG
    first = first_rung(problem, environment, settings)
    steps = max(RUNGS_NEEDED - 1, np.ceil((needed - first) / SELECTED_STEP))
    return float(first + steps * SELECTED_STEP)


def expected_cap(problem: Problem, settings: Settings) -> float:
    """The cap that the accuracy typically needs."""
    cold = np.clip(_coldness(problem), *COLD_RANGE)
    cap = (
        USUAL_CAP
        + CAP_PER_ACCURACY * np.log(USUAL_ACCURACY / settings.accuracy)
        + CAP_PER_COLD * cold
    )
    return float(max(LOWEST_EXPECTED_CAP, cap))


def planned_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    """The rung on which a run is expected to end."""
    if settings.is_fixed or problem.model.is_quadratic:
        return first_rung(problem, environment, settings)
    return expected_cap(problem, settings)


def lowest_last_rung(problem: Problem, environment: Environment, settings: Settings) -> float:
    """The lowest rung on which a run could end. If that does not fit, the run is refused."""
    rung = planned_rung(problem, environment, settings)
    return rung if settings.is_fixed else max(0.0, rung - EARLIEST_END)


def blocked(solver: ImpuritySolver, environment: Environment, rung: float) -> str | None:
    """Why a rung cannot be solved, if it cannot."""
    try:
        solver.require_room(environment, rung)
    except TooLarge as refusal:
        return f"on the next rung {refusal}"
    return None


def rungs_below(rung: float, environment: Environment, settings: Settings) -> list[float]:
    """The cheaper rungs that give a fixed truncation its error estimate."""
    if settings.level is not None:
        return [rung - 1] if rung >= 2 else []
    nearer = rung - step_from(rung, environment, -1)
    farther = nearer - step_from(max(nearer, 0), environment, -1)
    return [lower for lower in (farther, nearer) if lower >= 1]
