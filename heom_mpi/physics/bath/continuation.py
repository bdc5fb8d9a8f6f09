"""Smooth, positive Gammas that have given Matsubara values, by maximum entropy.

Averages and G(i w_n) depend only on those values, so any such Gamma gives them. On the real axis
the data leave much open, and several Gammas from other priors and other noise show how much.

After Jarrell and Gubernatis, Phys. Rep. 269, 133 (1996).
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from heom_mpi._types import Array, Points
from heom_mpi.errors import InputError
from heom_mpi.physics.bath.levels import Levels
from heom_mpi.physics.bath.matrices import hermitian_part, tidied
from heom_mpi.physics.bath.matsubara_data import (
    MatsubaraData,
    denoised_levels,
    high_frequency_limit,
)
from heom_mpi.physics.bath.matsubara_fit import (
    ALLOWED_MISS,
    EDGES,
    FIRST_BIN,
    LEAST_NOISE,
    MOST_NOISE,
    OUTLIER,
    WAVES,
    MatsubaraFitter,
    scale_of,
)
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.shapes import Tabulated
from heom_mpi.physics.bath.smoothing import matsubara_points

FLAT = 0.05  # Im Delta halves over the upper half of the frequencies, unless the band is too wide
OTHER_BATHS = WAVES + len(EDGES)  # the number of further baths that fit the data
# The half-widths of a sharp level's peak over |level - i pi T|, in the bath and in the others.
# Narrower peaks would slip between the samples of a fit.
PEAK_WIDTHS = (0.015, 0.03)


@dataclass(frozen=True, eq=False)
class Continued(Tabulated):
    """A bath that was continued from Matsubara ``data``, with ``others`` that fit them as well.

    ``residual`` is the part of the fit's miss that a smooth function could have had, at each
    frequency of the data.
    """

    data: MatsubaraData
    others: PiecewiseLinear  # their differences from this one: (frequency, bath, flavour, flavour)
    residual: Array
    noise: float  # at the first frequency
    is_discrete: bool = False  # the data are plainly those of a few sharp levels

    def differences(self, z: Points) -> Array:
        """Returns each other bath's Delta minus this one's, indexed (z, bath, flavour, flavour)."""
        return self.others.hilbert(z + 0j) / np.pi

    def uncertainty(self, z: Points) -> Array:
        """Returns the error of Delta on the Matsubara axis.

        It is the largest of the ``differences``, plus the ``residual``.
        """
        largest_difference = np.abs(self.differences(z)).max(axis=(1, 2, 3))
        return largest_difference + np.interp(z.imag, self.data.omega, self.residual, right=0)


def continued(data: MatsubaraData) -> Continued:
    """Returns a bath with these data; their blocks and symmetries are made exact within noise."""
    if not data.delta.any():
        raise InputError("Delta is zero everywhere")
    if np.trace(data.delta[0]).imag > 0:
        raise InputError(
            "no positive Gamma fits these data: Im Delta(i w_0) is positive, and must be negative"
        )
    _require_finite_band(data)
    constant = constant_in(data)
    if constant.any():
        raise InputError(
            "no positive Gamma fits these data: Delta must vanish at high frequency, but "
            f"tends to {constant.flat[np.abs(constant).argmax()].real:.4g}; subtract that level, "
            "and put it into model.mu or the Hamiltonian"
        )
    if discrete := _of_sharp_levels(data):
        return discrete
    fitter = MatsubaraFitter(data)
    noise = fitter.noise
    size = data.delta.shape[-1]

    def is_noise(values: Array) -> bool:
        return bool(np.mean((np.abs(values).reshape(len(noise), -1).T / noise) ** 2) < 0.01)

    linked = [[not is_noise(data.delta[:, m, n]) for n in range(size)] for m in range(size)]
    count, owner = connected_components(np.array(linked), directed=False)
    gammas = np.zeros((len(fitter.nodes), 1 + OTHER_BATHS, size, size), dtype=complex)
    residual = np.zeros(len(noise))
    fitted: list[tuple[Array, Array]] = []  # the data and the Gammas of each distinct block
    for number in range(count):
        block = np.flatnonzero(owner == number)
        values = data.delta[:, block[:, None], block]
        of_equal_blocks = (
            gamma
            for earlier, gamma in fitted
            if earlier.shape == values.shape and is_noise(earlier - values)
        )
        found = next(of_equal_blocks, None)
        if found is None:
            if is_noise(values):
                continue
            found, missed = fitter.fit_baths(values)
            if is_noise(values.real):  # particle-hole symmetry
                found[:, 0] = (found[:, 0] + found[::-1, 0].conj()) / 2
            if is_noise(values - values.swapaxes(1, 2)):  # time reversal
                found[:, 0] = found[:, 0].real
            residual = np.maximum(residual, missed)
            fitted.append((values, found))
        gammas[:, :, block[:, None], block] = found
    return Continued(
        table=PiecewiseLinear(fitter.nodes, gammas[:, 0]),
        data=data,
        others=PiecewiseLinear(fitter.nodes, gammas[:, 1:] - gammas[:, :1]),
        residual=residual,
        noise=float(fitter.noise[0]),
    )


def _of_sharp_levels(data: MatsubaraData) -> Continued | None:
    """Returns a narrow peak for each level, if the data are those of a few and have no noise.

    No other positive Gamma has such data, so maximum entropy would only creep towards this one.
    """
    z = 1j * data.omega
    rows = data.rows_near(matsubara_points(data.temperature, data.omega[-1]))
    levels = Levels.distinct(z[rows], data.delta[rows], LEAST_NOISE)
    if levels is None or data.noise is not None:
        return None
    noise = LEAST_NOISE * np.abs(data.delta).max()
    residual = np.abs(levels.delta(z) - data.delta).max(axis=(1, 2))
    if residual.max() > noise:
        return None
    peaks = levels.tabulated(np.array(PEAK_WIDTHS), data.temperature)
    gamma, wider = (tidied(g, LEAST_NOISE * np.abs(g).max()) for g in peaks.values.swapaxes(0, 1))
    differences = np.repeat((wider - gamma)[:, None], OTHER_BATHS, axis=1)
    return Continued(
        table=PiecewiseLinear(peaks.nodes, gamma),
        data=data,
        others=PiecewiseLinear(peaks.nodes, differences),
        residual=residual,
        noise=float(noise),
        is_discrete=True,
    )


def constant_in(data: MatsubaraData) -> Array:
    """Returns the limit of Delta at high frequency, or zeros unless the data clearly have one.

    It is a level of the impurity. Left in Delta, it would be fitted by a band far away.
    """
    upper = hermitian_part(data.delta[data.omega >= data.omega[-1] / 2])
    mean = upper.mean(axis=0)
    if len(upper) < 2 or data.omega[-1] <= 10 * scale_of(data):
        return 0 * mean
    scatter = np.diff(upper, axis=0).std(axis=0).max() / np.sqrt(2)
    noise = scatter if data.noise is None else data.noise[-1]
    largest = np.abs(data.delta[:FIRST_BIN] - mean).max()
    floor = max(OUTLIER * noise / np.sqrt(len(upper)), ALLOWED_MISS * largest)
    first, last = (np.abs(part.mean(axis=0)).max() for part in np.array_split(upper, 2))
    if np.abs(mean).max() <= floor or last <= 0.9 * first:
        return 0 * mean
    return denoised_levels(high_frequency_limit(data.omega, data.delta), floor / 2)


def _require_finite_band(data: MatsubaraData) -> None:
    """Refuses data whose Im Delta does not fall at high frequency."""
    rates = -np.diagonal(data.delta, axis1=1, axis2=2).imag
    upper = rates[data.omega >= data.omega[-1] / 2]
    is_flat = np.ptp(upper, axis=0) < FLAT * upper.min(axis=0)
    if len(upper) > 1 and (is_flat & (upper[-1] > MOST_NOISE * rates[0])).any():
        raise InputError(
            f"Im Delta tends to {-upper[-1].max():.4g}, and must vanish at high frequency: the "
            "band is infinitely wide, or too wide for these frequencies. Give it a width, as with "
            'kind = "lorentzian"; the error falls like 1 / width'
        )
