"""How the errors of a dot's solution carry over to its currents and their derivatives.

Such a quantity can be tiny, in Coulomb blockade or at a small bias. So its errors are relative:
each of the budget's parts counts times the quantity's size, and so does each misfit of Gamma within
the window of frequencies that carries the current.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import ENVELOPE
from heom_mpi.accuracy.snapshots import spectrum_of
from heom_mpi.accuracy.sources import ROUNDING
from heom_mpi.heom.currents.leads import leads_of, real_frequencies
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.pade import fermi

RELATIVE = 2.0  # a wrong population of 1/2 changes the weight of a line by twice its error


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured:
    """A quantity on one rung, which is a number or has one for each lead.

    Its ``size`` is what it would be if no terms cancelled, and ``driven`` is as much of that as the
    bias window carries. ``unsettled`` is what the Krylov solves leave open. The ``companions`` are
    like quantities, whose changes between rungs vanish elsewhere. ``misfit`` is any further share
    of it that the modes miss.
    """

    value: Array | float
    size: Array | float
    driven: Array | float
    unsettled: Array | float = 0.0
    companions: Sequence[Array | float] = ()
    misfit: float = 0.0


def error_parts(approximation: Approximation, rungs: Sequence[Measured]) -> dict[str, Array]:
    """Returns each source's error of a quantity, from its values on the approximation's rungs.

    A number belongs to the first lead.
    """
    top = rungs[-1]
    shape = np.shape(top.value)
    budget = approximation.budget
    sizes = budget.sizes
    parts = {name: RELATIVE * sizes[name] * np.asarray(top.size) for name in budget.parts}
    for name, by_lead in _misfits(approximation.solution).items():
        parts[name] = np.maximum(parts[name], top.driven * (by_lead if shape else by_lead[0]))
    parts["modes"] = parts["modes"] + top.misfit * np.asarray(top.size)
    parts["krylov"] = parts["krylov"] + top.unsettled + ROUNDING * np.asarray(top.size)
    if len(rungs) == 1:
        return parts
    series = [np.array([each.value, *each.companions]) for each in rungs]
    own, *others = approximation.solution.truncation.error(series)
    least = ENVELOPE * np.max([parts["truncation"], *others], axis=0)
    return parts | {"truncation": np.maximum(own, least)}


def spectral_weights(solution: Solution) -> tuple[RealArray, RealArray]:
    """Returns real frequencies, and A dw there for each flavour, broadened to their spacing."""
    omega = real_frequencies(solution.problem)
    # Where the grids of two leads interleave, a spacing can be tiny by chance.
    edges = np.array([[each.mu] for each in solution.problem.reservoirs])
    heights = np.hypot(np.abs(omega - edges).min(axis=0), np.pi * solution.problem.temperature) / 20
    weights = (
        np.abs(spectrum_of(solution.green(omega + 1j * heights))) * np.gradient(omega)[:, None]
    )
    return omega, weights / weights.sum(axis=0)


def _misfits(solution: Solution) -> dict[str, RealArray]:
    """Returns for each source the relative error that it leaves in each lead's current.

    The current passes its own lead and the others in series, so int A |dGamma| / int A Gamma counts
    for both. The integrals cover the bias window or the Fermi edges, whichever gives more.
    """
    problem = solution.problem
    omega, weights = spectral_weights(solution)
    z = omega + 1j * ROUNDING * problem.reach
    filled = np.array([fermi(omega - each.mu, each.temperature) for each in problem.reservoirs])
    edges = (filled * (1 - filled)).sum(axis=0)
    windows = np.array([edges, edges + np.ptp(filled, axis=0)])[..., None] * weights

    fitted = np.array([lead.band.gamma(omega) for lead in leads_of(solution)])
    given = np.array([spectral_part(each.delta(z)) for each in problem.reservoirs])
    misfit = np.abs(fitted - given).max(axis=3)
    dropped = np.zeros_like(misfit)
    of_fit = np.full(len(misfit), np.inf)  # all that the fit explains, where the bath is smoothed
    environment = solution.environment
    for block, part in zip(environment.structure.blocks, environment.parts, strict=True):
        for number, lead in enumerate(part.leads):
            own = part.modes.of_lead(number)
            change = np.abs(own.leading(part.needed).gamma(omega) - own.gamma(omega))
            dropped[lead.reservoir][:, block] = change.max(axis=2)
            if lead.smoothing:
                of_fit[lead.reservoir] = max(fit.error for fit in lead.fits)
    unfitted = np.minimum(misfit, of_fit[:, None, None])

    def own_and_others(values: Array) -> Array:
        """Returns the integrals of each lead and of all others, as (which, lead, window)."""
        own = np.einsum("lwf,kwf->lk", values, windows)
        return np.array([own, own.sum(axis=0) - own])

    heights = own_and_others(np.abs(np.diagonal(fitted, axis1=2, axis2=3)))
    heights[heights <= 0] = np.inf  # one lead alone has no others
    errors = {"modes": dropped, "fit": unfitted, "smoothing": misfit - unfitted}
    return {
        name: (own_and_others(error) / heights).sum(axis=0).max(axis=1)
        for name, error in errors.items()
    }
