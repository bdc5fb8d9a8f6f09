"""Measures what the truncation, the bath's approximations and the solvers leave in one solution.

A thermal bath enters the averages and G(i w_n) only through Delta(i w_n), which is all that the
smoothing and the fit can spoil. Their errors follow from the ``mismatch`` |dDelta(i w_n)|.

The Padé order and the dropped modes also leave the bath slightly out of equilibrium. That drives a
false flux between the local states, which the slowest rate balances: a population is off by flux /
rate. Under a bias, so does any misfit of Gamma at frequencies where the leads' fillings differ.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.accuracy.budget import OCCUPATIONS, Budget, Scales, worst
from heom_mpi.accuracy.checks import thermal_violations
from heom_mpi.accuracy.false_field import moment_errors
from heom_mpi.accuracy.snapshots import Snapshot, spectrum_of
from heom_mpi.accuracy.weak_mixing import with_mixing_part
from heom_mpi.heom.impurity.contour import Contour
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED
from heom_mpi.physics.bath.decompose import Decomposition
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.physics.bath.reservoir import submatrix

VIRTUAL_SHARE = 0.5  # of the bound 2 T sum_n |G^2 dDelta|, since the terms differ in phase
ROUNDING = 1e-12  # the least error of a curve
# The AVERAGES get this share of a selection's least error. A larger one only widens their bars.
AVERAGES_SHARE = 0.6
AVERAGES = (*OCCUPATIONS, "potential_energy")
# A truncated state misses being thermal by up to this multiple of its least error, even if nothing
# is slow. With a smaller one, low rungs hold all populations in vain.
UNTHERMAL_SHARE = 10.0
POPULATION_SHARE = 1.2  # an occupation moves by about n (1 - n) times a weight's relative change


# Of the coupling. Out of equilibrium, what a slower rate adds to an error is blamed on that rate.
LEAST_USUAL_RATE = 1e-3


def largest(matrices: Array) -> Array:
    """Returns the largest absolute element of each matrix, or of each row, along axis 0."""
    return np.abs(matrices).reshape(len(matrices), -1).max(axis=1)


def population_effect(scales: Scales, mismatch: Array) -> float:
    """Returns the error of a population, from the ``mismatch`` |dDelta(i w_n)| of the bath.

    It is the larger of two effects:

        thermal = POPULATION_SHARE n (1 - n) max_n |G dDelta|
        virtual = VIRTUAL_SHARE int dw_n / pi |G^2 dDelta|

    G dDelta is the change in the logarithm of a configuration's weight, and an occupation follows
    that in proportion to its variance. A level far from the Fermi level has no variance, but fills
    virtually, by T sum_n G^2 dDelta over the frequencies of both signs. If the mismatch has a
    column for each flavour, each meets its own row of G; where Delta has a pole, that is small.
    """
    green = np.abs(scales.values["G"]).max(axis=2)
    mismatch = mismatch.reshape(len(green), -1)
    relative = float((green * mismatch).max())
    thermal = POPULATION_SHARE * scales.variance * relative
    virtual = VIRTUAL_SHARE * trapezoid(largest(green**2 * mismatch), scales.frequencies) / np.pi
    return float(max(thermal, virtual))


def bath_effect(scales: Scales, mismatch: Array) -> Snapshot:
    """Returns the errors of all quantities, from the ``mismatch`` |dDelta(i w_n)| of the bath.

    G is off by max_n |dG / dDelta| |dDelta|, with the ``sensitivity`` of the scales, and the
    populations by the ``population_effect``.
    """
    of_green = float((scales.sensitivity * largest(mismatch)).max()) * scales.energy_scale
    return scales.errors(green=of_green, populations=population_effect(scales, mismatch))


def fitted_delta(solution: Solution, z: Points) -> Array:
    """Returns Delta(z) of the fit, which is that of the solved bath with its dropped modes back."""
    environment = solution.environment
    values = solution.delta(z)
    for block, part in zip(environment.structure.blocks, environment.parts, strict=True):
        conjugate = environment.structure.origin(block)[1]
        modes = part.modes.conjugated() if conjugate else part.modes
        values[:, np.array(block)[:, None], block] = modes.delta(z)
    return values


def _imbalances(part: Decomposition, problem: Problem, omega: RealGrid) -> dict[str, Array]:
    """Returns how far the modes of one block break Gamma< = f Gamma, at each real frequency.

    Gamma< is the filled part of Gamma, and f the exact Fermi function. "pade" is |Gamma< - f Gamma|
    with all modes, and "modes" is what dropping the weak ones changes in that difference. Both are
    summed over the leads.
    """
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


def _misfits(
    part: Decomposition, block: tuple[int, ...], problem: Problem, z: Points
) -> dict[str, Array]:
    """Returns how far each source moves the Delta(z) of one block, summed over the leads."""
    found = {name: np.zeros(len(z)) for name in ("modes", "fit", "smoothing")}
    for number, lead in enumerate(part.leads):
        given = submatrix(problem.reservoirs[lead.reservoir].delta, block, 0.0)(z)
        own = part.modes.of_lead(number)
        fitted = own.delta(z)
        found["smoothing" if lead.smoothing else "fit"] += largest(fitted - given)
        found["modes"] += largest(own.leading(part.needed).delta(z) - fitted)
    return found


def _bias_window(problem: Problem, omega: RealGrid) -> Array:
    """Returns the largest of the reservoirs' Fermi functions less the smallest.

    Pairing turns an electron at w into a hole at -w, whose filling then counts too.
    """
    signs = (1,) if problem.model.conserves_electrons else (1, -1)
    filled = [fermi(omega - s * r.mu, r.temperature) for r in problem.reservoirs for s in signs]
    return np.ptp(filled, axis=0)


def _spectral_weights(solution: Solution) -> tuple[RealGrid, Array]:
    """Returns real frequencies, and A dw of each flavour there, broadened by their spacing."""
    problem = solution.problem
    omega = Contour.of(problem).along().real
    widths = np.gradient(omega)
    heights = np.minimum(widths, problem.spectral_range)  # more would give A a false tail
    weights = np.abs(spectrum_of(solution.green(omega + 1j * heights))) * widths[:, None]
    return omega, weights / weights.sum(axis=0)


def _fluxes(solution: Solution, omega: RealGrid, weights: Array) -> tuple[dict[str, float], float]:
    """Returns the false flux of each source of the bath's error, and the golden rule's rate.

        flux = 4 int dw A |Gamma< - f Gamma|      for two spins, in the worst block
        rate = 2 int dw A Gamma                   for the slowest flavour that has a bath

    By the golden rule, electrons enter a flavour at the rate 2 int dw A Gamma<. So a wrong Gamma<
    moves them even in the thermal state. A wrong Delta adds 2 int dw A |dDelta| times the
    ``_bias_window``. It is taken at w + i min(pi T, rate / 2), since finer ripples average out.
    """
    problem = solution.problem
    weights = 2 * weights
    gamma = np.pi * np.abs(spectrum_of(solution.delta(omega)))
    rate = float((weights * gamma).sum(axis=0)[gamma.any(axis=0)].min())
    window = _bias_window(problem, omega)
    z = omega + 1j * min(np.pi * problem.temperature, rate / 2)
    fluxes = dict.fromkeys(("modes", "pade", "fit", "smoothing"), 0.0)
    structure = solution.environment.structure
    for block, part in zip(structure.blocks, solution.environment.parts, strict=True):
        if structure.origin(block)[0] == block:
            excess = {name: 2.0 * each for name, each in _imbalances(part, problem, omega).items()}
            if window.any():
                for name, misfit in _misfits(part, block, problem, z).items():
                    excess[name] = excess.get(name, 0.0) + window * misfit
            for name, each in excess.items():
                fluxes[name] = max(fluxes[name], float(weights[:, block[0]] @ each))
    fluxes["modes"] += solution.slow.drained_flux  # both shrink with one tolerance
    return fluxes, rate


def truncation_part(rungs: Sequence[Snapshot], solution: Solution, scales: Scales) -> Snapshot:
    """Returns the truncation's errors, from the snapshots of the ``rungs`` up to the solution's.

    Each quantity's error is its recent change between rungs, as ``Truncation.error`` weighs it.
    Rungs can agree by chance. So it is at least a share of the other quantities' changes
    (``Scales.enveloped``), and at least what follows from ``Truncation.least_error``.
    """
    truncation = solution.truncation
    ratio = scales.energy_scale / solution.problem.energy_scale
    known = [key for key in rungs[-1] if key in rungs[0]]
    steps = {key: truncation.error([rung[key] for rung in rungs]) for key in known}
    if "scattering" not in steps:  # the rungs of an older checkpoint lack it
        steps["scattering"] = steps["Sigma"][0].diagonal() + 0 * rungs[-1]["scattering"]
    steps.setdefault("mu", np.zeros(()))  # they may lack mu too
    floor = ratio * truncation.least_error(len(rungs))
    # A selection is made for the averages as much as for G, and leaves out as much of them.
    of_averages = scales.errors(populations=AVERAGES_SHARE * floor)
    least = scales.errors(green=floor)
    least |= {key: np.maximum(least[key], of_averages[key]) for key in AVERAGES}
    return {key: np.maximum(error, least[key]) for key, error in scales.enveloped(steps).items()}


def solver_budget(solution: Solution, scales: Scales, matsubara: Points) -> Budget:
    """Returns the budget of the sources that one solve shows by itself, with no other rung.

        smoothing   ``bath_effect`` of |Delta_fit - Delta|, up to what the smoothing left unmatched
        fit         ``bath_effect`` of the rest of that difference
        modes       ``bath_effect`` of |Delta_solved - Delta_fit|;
                    the drained levels and coherences shrink with the same tolerance, and count here
        pade        populations off by its flux / usual
        relaxation  populations off by all fluxes times (1 / rate - 1 / usual)
        krylov      G off by the curves' error; populations by the steady state's ``doubt``
                    plus its residual times E_0 / rate
        mixing      that of ``with_mixing_part``

    The first three are at least their flux / usual too. ``rate`` is the slowest rate of relaxation,
    and ``usual`` is what it would be if detailed balance held all populations. The split tells the
    refinement which cure to choose. The bath's parts are also at least their ``moment_errors``.
    """
    problem = solution.impurity.problem
    fitted = fitted_delta(solution, matsubara)
    misfit = largest(fitted - problem.delta(matsubara))
    smoothed = np.minimum(misfit, max(lead.unmatched for lead in solution.environment.leads))
    omega, weights = _spectral_weights(solution)
    fluxes, golden_rule = _fluxes(solution, omega, weights)
    # What a slow rate adds is no fault of the modes, as long as detailed balance could remove it.
    rate, usual = solution.slow.rates(problem, solution.steady.rate, golden_rule)
    if not problem.in_equilibrium:
        usual = max(usual, LEAST_USUAL_RATE * problem.coupling)

    def of_bath(source: str, mismatch: Array, drained: float = 0.0) -> Snapshot:
        thermal = bath_effect(scales, mismatch)
        driven = scales.errors(populations=fluxes[source] / usual + drained)
        return {key: np.maximum(thermal[key], driven[key]) for key in thermal}

    dropped = largest(solution.delta(matsubara) - fitted)
    curves = ROUNDING + max(spectrum.matsubara_error for spectrum in solution.spectra.values())
    unsteady = solution.steady.residual * problem.coupling / rate + solution.steady.doubt
    parts = {
        "relaxation": scales.errors(populations=sum(fluxes.values()) * (1 / rate - 1 / usual)),
        "modes": of_bath("modes", dropped, solution.slow.drain_error(solution.density)),
        "pade": scales.errors(populations=fluxes["pade"] / usual),
        "fit": of_bath("fit", misfit - smoothed),
        "smoothing": of_bath("smoothing", smoothed),
        "krylov": scales.errors(
            green=curves * scales.energy_scale / problem.energy_scale, populations=unsteady
        ),
    }
    budget = Budget(parts, scales.values, scales.energy_scale)
    # In a lattice no cold moment stays free: its neighbours order it, or oppose a false field.
    if problem.in_equilibrium and not solution.impurity.tolerances.feeds_lattice:
        mismatches = {
            "smoothing" if smoothed.any() else "fit": fitted - problem.delta(matsubara),
            "modes": solution.delta(matsubara) - fitted,
        }
        at_fixed_charge = replace(scales, compressibility=np.inf)
        for name, error in moment_errors(solution, scales, omega, weights, mismatches).items():
            budget = budget.raised(name, at_fixed_charge.errors(populations=error))
    return with_mixing_part(budget, solution.impurity, scales)


def with_unexplained(budget: Budget, solution: Solution, scales: Scales) -> Budget:
    """Returns the budget, raised by as much as the state is less thermal than it explains.

    Let v be the largest of the ``thermal_violations``, and e the budget's error of the occupations.
    If v > e, an error was missed, and the populations get sqrt(v^2 - e^2) more. The truncation
    takes up to ``UNTHERMAL_SHARE`` times its least error of that, and slow relaxation the rest. Out
    of equilibrium there is no such test.

    At a fixed filling, only the violation of the filling moves mu. Wrong populations can spoil the
    interaction energy and keep the charge.
    """
    if not solution.problem.in_equilibrium:
        return budget
    violations = thermal_violations(solution, scales.energy_scale)
    errors = budget.errors()
    explained = max(errors["occupations"].max(), errors["double_occupancy"].max())
    missed = {name: np.sqrt(max(v**2 - explained**2, 0)) for name, v in violations.items()}
    of_state = replace(scales, compressibility=np.inf).errors(populations=max(missed.values()))
    of_charge = scales.errors(populations=missed["filling"])
    added = {key: np.maximum(of_state[key], of_charge[key]) for key in of_state}
    size = worst(added, budget.energy_scale)
    least = solution.truncation.least_error(RUNGS_NEEDED)
    share = min(1.0, UNTHERMAL_SHARE * least / size) if size else 0.0
    parts = {
        name: {key: np.hypot(known, part * added[key]) for key, known in budget.parts[name].items()}
        for name, part in (("truncation", share), ("relaxation", 1 - share))
    }
    return budget.including(**parts)
