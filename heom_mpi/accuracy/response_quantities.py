"""The local spin's chi(0) and C(0) as derived quantities, with their errors by source."""

import math

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.error_band import band_sizes
from heom_mpi.accuracy.estimate import Estimate, apportioned
from heom_mpi.accuracy.response import Response

# Over the energy scale. A smaller susceptibility, as in a gap, has an error relative to this one.
LEAST_SIZE = 0.05
MOST_UNCERTAIN = 100.0  # times C(0): its error if the slowest rate may as well be zero

_OF_C = 0
_OF_CHI = 1


def local_estimates(spin: Response, approximation: Approximation) -> dict[str, Estimate]:
    """Returns the estimates of ``local_susceptibility`` and ``nmr_rate``, from the spin."""
    least = LEAST_SIZE / approximation.energy_scale
    chi, error = _at_zero(spin, _OF_CHI)
    parts = _by_source(spin, _OF_CHI, error, approximation)
    susceptibility = Estimate(value=chi, parts=parts, least_size=least)

    # C(0) is a weight over a rate r. The part "rates" is its fall for r + dr, which is the share
    # s = dr / (r + dr) of it. For r - dr it rises by the share s / (1 - 2s).
    rate, error = _at_zero(spin, _OF_C)
    share = spin.size * spin.parts_at_zero["rates"][_OF_C] / rate if rate else 0.0
    least *= min(1.0, approximation.solution.problem.temperature / approximation.energy_scale)
    rise = share / max(1 - 2 * share, share / MOST_UNCERTAIN) if rate > least else 0.0
    hopeless = None
    if rise >= MOST_UNCERTAIN / 2:
        hopeless = (
            "the spin relaxes more slowly than this accuracy resolves, so it may be far larger"
        )
    nmr_rate = Estimate(
        value=rate,
        parts=_by_source(spin, _OF_C, max(error, rise * rate), approximation),
        least_size=least,
        hopeless=hopeless,
        is_on_real_axis=True,
    )
    return {"local_susceptibility": susceptibility, "nmr_rate": nmr_rate}


def _at_zero(response: Response, column: int) -> tuple[float, float]:
    """Returns C(0) or chi(0) with its error, in the units of the user's operators."""
    curves = response.in_frequency
    (zero,) = np.flatnonzero(curves.points == 0)
    value = curves.values[zero, column].real
    return float(response.size * value), float(response.size * curves.errors[zero, column])


def _by_source(
    response: Response, column: int, error: float, approximation: Approximation
) -> dict[str, Array | float]:
    """Returns the error as parts of the budget's sources, whose refinement would shrink them."""
    parts = {name: float(part[column]) for name, part in response.parts_at_zero.items()}
    sizes = {"truncation": parts.pop("truncation"), "krylov": parts.pop("alternative 0")}
    of_band = band_sizes(approximation.band, approximation.energy_scale)[0] | {"truncation": 0.0}
    on_real_axis = apportioned(parts.pop("real axis"), of_band)
    of_budget = apportioned(combined(parts), approximation.budget.sizes)
    for each in (on_real_axis, of_budget):
        sizes |= {name: math.hypot(sizes.get(name, 0.0), part) for name, part in each.items()}
    return apportioned(error, sizes)
