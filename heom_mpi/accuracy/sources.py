"""Measure what the bath's approximations and the solvers leave in one solution.

A thermal bath enters the averages and G(i w_n) only through Delta(i w_n), which is all that the
smoothing and the fit can spoil. The Padé order and the dropped modes also leave the bath slightly
out of equilibrium. That drives a flux between the local states, which the slowest rate balances.
"""

from collections.abc import Iterator

import numpy as np

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array, Points
from heom_mpi.accuracy.budget import Budget, Scales, worst
from heom_mpi.accuracy.checks import thermal_violations
from heom_mpi.accuracy.rungs import RUNGS_NEEDED, Snapshot, spectrum_of, truncation_errors
from heom_mpi.bath.decompose import Decomposition
from heom_mpi.bath.modes import Modes
from heom_mpi.bath.pade import fermi
from heom_mpi.bath.reservoir import Reservoir
from heom_mpi.impurity.contour import Contour
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.steady import BALANCED_RATE

VIRTUAL_SHARE = 0.5  # of that sum's bound, since its terms differ in phase
ROUNDING = 1e-12
# Multiples of ``Selection.left_out``: as a floor for rungs that agree by chance, and where there
# are too few rungs to compare. Larger ones are safer, and the first costs rungs.
LEFT_OUT_SHARE, LEFT_OUT_ALONE = 0.4, 2.0
# A selected state misses being thermal by up to this multiple, even if nothing is slow. With a
# smaller one, low rungs hold all populations in vain.
UNTHERMAL_SHARE = 4.0
FLUX_POINTS = 240  # more resolve sharper peaks of A, and cost evaluations
FLUX_MARGIN = 2.0  # both spins carry a flux
POPULATION_SHARE = 1.2  # an occupation moves by about n (1 - n) times a weight's relative change


def largest(matrices: Array) -> Array:
    """The largest element of each matrix, or of each row."""
    return np.abs(matrices).reshape(len(matrices), -1).max(axis=1)


def bath_effect(scales: Scales, mismatch: Array) -> Snapshot:
    """The errors that follow from an error of Delta at the snapshot's Matsubara frequencies.

    G Delta is the change in the logarithm of a configuration's weight. A level far from the Fermi
    level also fills virtually, by 2 T sum_n G^2 Delta.
    """
    green = largest(scales.values["G"])
    relative = float((green * mismatch).max())
    thermal = POPULATION_SHARE * scales.variance * relative
    virtual = VIRTUAL_SHARE * trapezoid(green**2 * mismatch, scales.frequencies) / np.pi
    of_green = float((scales.sensitivity * mismatch).max()) * scales.energy
    return scales.errors(green=of_green, populations=max(thermal, virtual))


def without_dropping(solution: Solution, z: Points) -> Array:
    """Delta with the weakest modes put back: that of the fit."""
    environment = solution.environment
    values = solution.delta(z)
    for block, parts in zip(environment.structure.blocks, environment.parts, strict=True):
        conjugate = environment.structure.origin(block)[1]
        modes = (part.modes.conjugated() if conjugate else part.modes for part in parts.values())
        values[:, np.array(block)[:, None], block] = sum(each.delta(z) for each in modes)
    return values


def decompositions(solution: Solution) -> Iterator[tuple[int, Reservoir, Decomposition]]:
    """Each distinct decomposition, with the first flavour of its block and its reservoir."""
    environment = solution.environment
    for block, parts in zip(environment.structure.blocks, environment.parts, strict=True):
        if environment.structure.origin(block)[0] == block:
            for number, part in parts.items():
                yield block[0], solution.problem.reservoirs[number], part


def _fluxes(solution: Solution) -> tuple[dict[str, float], float]:
    """2 int dw A |Gamma< - f Gamma| of each source, and the golden rule's rate 2 int dw A Gamma."""
    problem = solution.problem
    omega = Contour.of(problem).along(FLUX_POINTS, mirrored=False)
    omega, widths = omega.real, np.gradient(omega.real)
    weights = np.abs(spectrum_of(solution.green(omega + 1j * widths))) * widths[:, None]
    weights *= 2 / weights.sum(axis=0)
    fluxes = {"modes": 0.0, "pade": 0.0}
    for flavour, reservoir, part in decompositions(solution):
        filled = fermi(omega - reservoir.mu, reservoir.temperature)[:, None, None]

        def imbalance(modes: Modes, filled: Array = filled) -> Array:
            return modes.gamma_filled(omega) - filled * modes.gamma(omega)

        whole, kept = imbalance(part.modes), imbalance(part.modes.leading(part.needed))
        for name, excess in (("modes", kept - whole), ("pade", whole * bool(part.fits))):
            fluxes[name] = max(
                fluxes[name], FLUX_MARGIN * float(weights[:, flavour] @ largest(excess))
            )
    gamma = np.pi * np.abs(spectrum_of(solution.delta(omega)))
    return fluxes, float((weights * gamma).sum(axis=0)[gamma.any(axis=0)].min())


def truncation_part(rungs: list[Snapshot], solution: Solution, scales: Scales) -> Snapshot:
    """From the differences between rungs. A selection also knows how much it has left out."""
    errors, selection = scales.enveloped(truncation_errors(rungs)), solution.equations.selection
    if selection is None:
        return errors
    alone = len(rungs) < RUNGS_NEEDED or selection.is_cut
    left_out = selection.left_out * (LEFT_OUT_ALONE if alone else LEFT_OUT_SHARE)
    least = scales.errors(green=left_out * scales.energy / solution.problem.energy)
    return least if len(rungs) == 1 else {k: np.maximum(errors[k], least[k]) for k in errors}


def solver_budget(solution: Solution, scales: Scales, matsubara: Points) -> Budget:
    """The parts that one solve shows by itself."""
    problem, held = solution.problem, solution.equations.holds_populations
    fitted = without_dropping(solution, matsubara)
    misfit = largest(fitted - problem.delta(matsubara))
    smoothed = np.minimum(misfit, max(part.unmatched for _, _, part in decompositions(solution)))
    fluxes, golden_rule = _fluxes(solution)
    measured = solution.steady.rate or np.inf
    rate = max(measured if held else min(measured, golden_rule), 1e-16 * problem.energy)
    # What a slow rate adds is no fault of the modes, as long as detailed balance could remove it.
    curable = problem.in_equilibrium and not held
    usual = max(rate, BALANCED_RATE * problem.coupling) if curable else rate
    modes = bath_effect(scales, largest(solution.delta(matsubara) - fitted))
    imbalance = scales.errors(populations=fluxes["modes"] / usual)
    curves = ROUNDING + max(spectrum.matsubara_error for spectrum in solution.spectra.values())
    drift = solution.steady.residual * solution.equations.energy / rate
    parts = {
        "relaxation": scales.errors(populations=sum(fluxes.values()) * (1 / rate - 1 / usual)),
        "modes": {key: np.maximum(modes[key], imbalance[key]) for key in modes},
        "pade": scales.errors(populations=fluxes["pade"] / usual),
        "fit": bath_effect(scales, misfit - smoothed),
        "smoothing": bath_effect(scales, smoothed),
        "krylov": scales.errors(green=curves * scales.energy / problem.energy, populations=drift),
    }
    return Budget(parts, scales.energy)


def with_unexplained(budget: Budget, solution: Solution, scales: Scales) -> Budget:
    """Add as much as the state is less thermal than the other parts can explain."""
    if not solution.problem.in_equilibrium:
        return budget
    violation = max(thermal_violations(solution, scales.energy).values())
    errors = budget.errors()
    explained = max(errors["occupations"].max(), errors["double_occupancy"].max())
    added = scales.errors(populations=np.sqrt(max(violation**2 - explained**2, 0)))
    size, share = worst(added, budget.energy), 0.0
    if (selection := solution.equations.selection) is not None and size:
        share = min(1.0, UNTHERMAL_SHARE * selection.left_out / size)
    parts = {
        name: {key: np.hypot(known, part * added[key]) for key, known in budget.parts[name].items()}
        for name, part in (("truncation", share), ("relaxation", 1 - share))
    }
    return budget.including(**parts)
