"""Measure what the bath's approximations and the solvers leave in one solution.

A thermal bath enters the averages and G(i w_n) only through Delta(i w_n), which is all that the
smoothing and the fit can spoil. The Padé order and the dropped modes also leave the bath slightly
out of equilibrium. That drives a flux between the local states, which the slowest rate balances.
"""

from collections.abc import Sequence

import numpy as np

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.accuracy.budget import OCCUPATIONS, Budget, Scales, worst
from heom_mpi.accuracy.checks import thermal_violations
from heom_mpi.accuracy.snapshots import Snapshot, spectrum_of
from heom_mpi.bath.decompose import Decomposition
from heom_mpi.bath.pade import fermi
from heom_mpi.impurity.contour import Contour
from heom_mpi.impurity.problem import Problem
from heom_mpi.solve.solution import Solution
from heom_mpi.truncation.interface import RUNGS_NEEDED

VIRTUAL_SHARE = 0.5  # of that sum's bound, since its terms differ in phase
ROUNDING = 1e-12
# These get this share of a selection's least error. A larger one would only widen their bars.
AVERAGES, AVERAGES_SHARE = (*OCCUPATIONS, "potential_energy"), 0.6
# A truncated state misses being thermal by up to this multiple of its least error, even if nothing
# is slow. With a smaller one, low rungs hold all populations in vain.
UNTHERMAL_SHARE = 10.0
POPULATION_SHARE = 1.2  # an occupation moves by about n (1 - n) times a weight's relative change


def largest(matrices: Array) -> Array:
    """The largest element of each matrix, or of each row."""
    return np.abs(matrices).reshape(len(matrices), -1).max(axis=1)


def population_effect(scales: Scales, mismatch: Array) -> float:
    """Returns the error of a population, from one of Delta at the snapshot's frequencies.

    G Delta is the change in the logarithm of a configuration's weight. A level far from the Fermi
    level also fills virtually, by 2 T sum_n G^2 Delta.
    """
    green = largest(scales.values["G"])
    relative = float((green * mismatch).max())
    thermal = POPULATION_SHARE * scales.variance * relative
    virtual = VIRTUAL_SHARE * trapezoid(green**2 * mismatch, scales.frequencies) / np.pi
    return float(max(thermal, virtual))


def bath_effect(scales: Scales, mismatch: Array) -> Snapshot:
    """Returns the errors that follow from one of Delta at the snapshot's Matsubara frequencies."""
    of_green = float((scales.sensitivity * mismatch).max()) * scales.energy_scale
    return scales.errors(green=of_green, populations=population_effect(scales, mismatch))


def without_dropping(solution: Solution, z: Points) -> Array:
    """Delta with the weakest modes put back: that of the fit."""
    environment = solution.environment
    values = solution.delta(z)
    for block, part in zip(environment.structure.blocks, environment.parts, strict=True):
        conjugate = environment.structure.origin(block)[1]
        modes = part.modes.conjugated() if conjugate else part.modes
        values[:, np.array(block)[:, None], block] = modes.delta(z)
    return values


def _imbalances(part: Decomposition, problem: Problem, omega: RealGrid) -> dict[str, Array]:
    """Returns |Gamma< - f Gamma|, summed over the leads, from dropped modes and from Padé's f."""
    found = {"modes": np.zeros(len(omega)), "pade": np.zeros(len(omega))}
    for number, lead in enumerate(part.leads):
        reservoir = problem.reservoirs[lead.reservoir]
        filled = fermi(omega - reservoir.mu, reservoir.temperature)[:, None, None]
        own = part.modes.of_lead(number)
        whole, kept = (
            modes.gamma_filled(omega) - filled * modes.gamma(omega)
            for modes in (own, own.leading(part.needed))
        )
        found["modes"] += largest(kept - whole)
        if lead.fits:
            found["pade"] += largest(whole)
    return found


def _fluxes(solution: Solution) -> tuple[dict[str, float], float]:
    """Each source's 2 int dw A |Gamma< - f Gamma|, for two spins; and the rate 2 int dw A Gamma."""
    problem = solution.problem
    omega = Contour.of(problem).along()
    omega, widths = omega.real, np.gradient(omega.real)
    heights = np.minimum(widths, problem.local_range)  # more would give A a false tail
    weights = np.abs(spectrum_of(solution.green(omega + 1j * heights))) * widths[:, None]
    weights *= 2 / weights.sum(axis=0)
    fluxes = {"modes": 0.0, "pade": 0.0}
    structure = solution.environment.structure
    for block, part in zip(structure.blocks, solution.environment.parts, strict=True):
        if structure.origin(block)[0] == block:
            for name, excess in _imbalances(part, problem, omega).items():
                fluxes[name] = max(fluxes[name], 2 * float(weights[:, block[0]] @ excess))
    fluxes["modes"] += solution.slow.drained_flux  # both shrink with one tolerance
    gamma = np.pi * np.abs(spectrum_of(solution.delta(omega)))
    return fluxes, float((weights * gamma).sum(axis=0)[gamma.any(axis=0)].min())


def truncation_part(rungs: Sequence[Snapshot], solution: Solution, scales: Scales) -> Snapshot:
    """From the snapshots of the rungs up to the solution's."""
    truncation, ratio = solution.truncation, scales.energy_scale / solution.problem.energy_scale
    known = [key for key in rungs[-1] if key in rungs[0]]
    steps = {key: truncation.error([rung[key] for rung in rungs]) for key in known}
    if "scattering" not in steps:  # the rungs of an older checkpoint lack it
        steps["scattering"] = steps["Sigma"][0].diagonal() + 0 * rungs[-1]["scattering"]
    steps.setdefault("mu", np.zeros(()))  # and this
    floor = ratio * truncation.least_error(len(rungs))
    # A selection is made for the averages as much as for G, and leaves out as much of them.
    of_averages = scales.errors(populations=AVERAGES_SHARE * floor)
    least = scales.errors(green=floor)
    least |= {key: np.maximum(least[key], of_averages[key]) for key in AVERAGES}
    return {key: np.maximum(error, least[key]) for key, error in scales.enveloped(steps).items()}


def solver_budget(solution: Solution, scales: Scales, matsubara: Points) -> Budget:
    """The parts that one solve shows by itself."""
    problem = solution.problem
    fitted = without_dropping(solution, matsubara)
    misfit = largest(fitted - problem.delta(matsubara))
    smoothed = np.minimum(misfit, max(lead.unmatched for lead in solution.environment.leads))
    fluxes, golden_rule = _fluxes(solution)
    # What a slow rate adds is no fault of the modes, as long as detailed balance could remove it.
    rate, usual = solution.slow.rates(problem, solution.steady.rate, golden_rule)
    modes = bath_effect(scales, largest(solution.delta(matsubara) - fitted))
    imbalance = scales.errors(populations=fluxes["modes"] / usual)
    curves = ROUNDING + max(spectrum.matsubara_error for spectrum in solution.spectra.values())
    drift = solution.steady.residual * problem.coupling / rate + solution.steady.doubt
    parts = {
        "relaxation": scales.errors(populations=sum(fluxes.values()) * (1 / rate - 1 / usual)),
        "modes": {key: np.maximum(modes[key], imbalance[key]) for key in modes},
        "pade": scales.errors(populations=fluxes["pade"] / usual),
        "fit": bath_effect(scales, misfit - smoothed),
        "smoothing": bath_effect(scales, smoothed),
        "krylov": scales.errors(
            green=curves * scales.energy_scale / problem.energy_scale, populations=drift
        ),
    }
    return Budget(parts, scales.values, scales.energy_scale)


def with_unexplained(budget: Budget, solution: Solution, scales: Scales) -> Budget:
    """Add as much as the state is less thermal than the other parts can explain."""
    if not solution.problem.in_equilibrium:
        return budget
    violation = max(thermal_violations(solution, scales.energy_scale).values())
    errors = budget.errors()
    explained = max(errors["occupations"].max(), errors["double_occupancy"].max())
    added = scales.errors(populations=np.sqrt(max(violation**2 - explained**2, 0)))
    size, least = worst(added, budget.energy_scale), solution.truncation.least_error(RUNGS_NEEDED)
    share = min(1.0, UNTHERMAL_SHARE * least / size) if size else 0.0
    parts = {
        name: {key: np.hypot(known, part * added[key]) for key, known in budget.parts[name].items()}
        for name, part in (("truncation", share), ("relaxation", 1 - share))
    }
    return budget.including(**parts)
