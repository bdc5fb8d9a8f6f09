"""How the errors of a dot's solution carry over to its currents and their derivatives.

Such a quantity can be tiny, in Coulomb blockade or at a small bias. So its errors are relative:
each of the budget's parts counts times the quantity's size, and so does each misfit of Gamma within
the window of frequencies that carries the current.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from heom_mpi._types import Array, RealArray, RealGrid
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import ENVELOPE
from heom_mpi.accuracy.snapshots import spectrum_of
from heom_mpi.accuracy.sources import ROUNDING
from heom_mpi.heom.currents.leads import leads_of, real_frequencies
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.solve.solution import TAILS, Solution
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.pade import PadeFermi, fermi

# A wrong population of 1/2 changes a line's weight by twice its error, and a wrong Gamma enters a
# current both by itself and through A.
RELATIVE = 2.0
UNCANCELLED = 0.25  # where terms cancel, as in a thermocurrent, their errors do so down to this
HEIGHT = 0.05  # of a point above the real axis, over its distance from the nearest i pi T


class FlowErrors:
    """The relative errors that an approximation leaves in a dot's flows, by source."""

    def __init__(self, approximation: Approximation) -> None:
        solution = approximation.solution
        self._truncation = solution.truncation
        self._budget = approximation.budget
        omega = real_frequencies(solution.problem)
        windows = _windows(solution.problem, omega)
        weights = [spectral_weights(each, omega) for each in approximation.rungs]
        self._misfits = _misfits(solution, omega, windows[..., None] * weights[-1])
        left_out = self._truncation.least_error(len(weights))
        self._of_blockade = _error_of_blockade(solution, left_out) if left_out else 0.0
        self._of_spectrum = 0.0
        if len(weights) > 1:
            spectra = np.sum(weights, axis=2)
            changes = windows @ self._truncation.error(list(spectra))
            earlier = [spectral_weights(each, omega, earlier=True) for each in approximation.rungs]
            # At a narrow line the curves still move by themselves, which no rung would mend.
            unsettled = windows @ np.abs(np.sum(earlier, axis=2) - spectra).sum(axis=0)
            relative = np.maximum(changes - unsettled, 0) / (windows @ spectra[-1])
            self._of_spectrum = float(relative.max())

    def parts(
        self,
        values: Sequence[Array],
        *,
        size: Array | float,
        driven: Array | float,
        unsettled: Array | float,
        of_modes: Array | float,
    ) -> dict[str, Array | float]:
        """Returns each source's error of a quantity, from its ``values`` on the rungs.

        It has an entry for each lead, or is a number of the first one. Its ``size`` is what it
        would be if no terms cancelled, and ``driven`` is what the bias window carries of that.
        ``unsettled`` is what its own Krylov solves leave open, and ``of_modes`` is a further error
        that shrinks with the tolerance for dropped modes.

        Rungs can agree by chance. So the truncation's part is at least a share of that in the
        budget, of that of A within the window, and of what a selection leaves out.
        """
        sizes = self._budget.sizes
        parts = {name: RELATIVE * sizes[name] * size for name in self._budget.parts}
        for name, by_lead in self._misfits.items():
            misfit = by_lead if np.ndim(size) else by_lead[0]
            parts[name] = np.maximum(parts[name], RELATIVE * misfit * driven)
        parts["modes"] = parts["modes"] + of_modes
        parts["krylov"] = parts["krylov"] + unsettled + ROUNDING * size
        if len(values) > 1:
            felt = np.maximum(np.abs(values[-1]), UNCANCELLED * driven)
            least = ENVELOPE * np.maximum(parts["truncation"], RELATIVE * self._of_spectrum * felt)
            own = self._truncation.error(values)
            of_rungs = self._truncation.caution * np.maximum(own, least)
            parts["truncation"] = np.maximum(of_rungs, self._of_blockade * felt)
        return parts


def drained_flux(solution: Solution) -> float:
    """Returns the rate at which the empty levels are drained, which is a false current."""
    # The other drained operators are traceless, and move no electron.
    populations = [
        abs(np.vdot(each, solution.steady.density))
        for each in solution.slow.drained
        if np.trace(each).real > 1 / 2
    ]
    return float(solution.equations.pinning_rate * sum(populations))


def spectral_weights(solution: Solution, omega: RealGrid, earlier: bool = False) -> RealArray:
    """Returns A dw of each flavour at some frequencies, broadened to about their spacing."""
    problem = solution.problem
    distances = np.min([np.abs(omega - each.mu) for each in problem.reservoirs], axis=0)
    z = omega + 1j * HEIGHT * np.hypot(distances, np.pi * problem.temperature)
    weights = np.abs(spectrum_of(solution.green(z, earlier))) * np.gradient(omega)[:, None]
    return weights / weights.sum(axis=0)


def _windows(problem: Problem, omega: RealGrid) -> RealArray:
    """Returns the weights of the frequencies in dI/dV, in the current, and in a flow of heat."""
    filled = np.array([fermi(omega - each.mu, each.temperature) for each in problem.reservoirs])
    edges = (filled * (1 - filled)).sum(axis=0)
    between = edges + np.ptp(filled, axis=0)
    return np.array([edges, between, between * np.abs(omega - problem.fermi_level)])


def _gammas(modes: Modes, omega: RealGrid) -> Array:
    """Returns each lead's Gamma, indexed (lead, w, f, g), from one resolvent of the modes."""
    couplings = modes.lead_couplings
    deltas = replace(modes, coupling=np.concatenate(couplings), by_lead=None).delta(omega)
    return np.array([spectral_part(each) for each in np.split(deltas, len(couplings), axis=1)])


def _error_of_blockade(solution: Solution, of_green: float) -> float:
    """Returns the relative error of a flow, if G times the energy scale has this absolute one.

    In Coulomb blockade a flow is carried by -Im G within the bias window, which is far below |G|.
    A selection then passes over the next order in Gamma, and all its rungs agree without it. That
    order is smaller by Gamma / T at least.
    """
    problem = solution.problem
    potentials = [each.mu for each in problem.reservoirs]
    warmest = max(each.temperature for each in problem.reservoirs)
    ends = min(potentials) - warmest, max(potentials) + warmest
    fillings = (PadeFermi.covering(TAILS * problem.reach, warmest, mu) for mu in ends)
    below, above = (
        each.occupations(np.einsum("zff->zf", solution.green(each.poles.conj())))
        for each in fillings
    )
    heights = np.pi * np.abs(above - below) / np.ptp(ends)
    lowest = min(heights[each.reached].mean() for each in problem.reservoirs)
    gamma = np.pi * spectrum_of(problem.delta(np.array([problem.lowest_matsubara]))).max()
    next_order = gamma / problem.temperature
    return float(min(next_order, of_green / (problem.energy_scale * lowest + ROUNDING)))


def _misfits(solution: Solution, omega: RealGrid, weights: RealArray) -> dict[str, RealArray]:
    """Returns for each source the relative error of Gamma that each lead's current meets.

    That current passes its own lead and the others in series, so int A |dGamma| / int A Gamma
    counts for both. The ``weights`` have A dw in each window, and the worst window counts.
    """
    problem = solution.problem
    z = omega + 1j * ROUNDING * problem.reach
    fitted = np.array([lead.band.gamma(omega) for lead in leads_of(solution)])
    given = np.array([spectral_part(each.delta(z)) for each in problem.reservoirs])
    misfit = np.abs(fitted - given).max(axis=3)
    dropped = np.zeros_like(misfit)
    of_fit = np.full(len(misfit), np.inf)  # all that the fit explains, where the bath is smoothed
    environment = solution.environment
    for block, part in zip(environment.structure.blocks, environment.parts, strict=True):
        changes = _gammas(part.modes.leading(part.needed), omega) - _gammas(part.modes, omega)
        for lead, change in zip(part.leads, changes, strict=True):
            dropped[lead.reservoir][:, block] = np.abs(change).max(axis=2)
            if lead.smoothing:
                of_fit[lead.reservoir] = max(fit.error for fit in lead.fits)
    unfitted = np.minimum(misfit, of_fit[:, None, None])

    def own_and_others(values: Array) -> Array:
        """Returns the integrals of each lead and of all others, as (which, lead, window)."""
        own = np.einsum("lwf,kwf->lk", values, weights)
        return np.array([own, own.sum(axis=0) - own])

    heights = own_and_others(np.abs(np.diagonal(fitted, axis1=2, axis2=3)))
    heights[heights <= 0] = np.inf  # one lead alone has no others
    errors = {"modes": dropped, "fit": unfitted, "smoothing": misfit - unfitted}
    return {
        name: (own_and_others(error) / heights).sum(axis=0).max(axis=1)
        for name, error in errors.items()
    }
