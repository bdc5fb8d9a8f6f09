"""How the errors of a result carry over to its static transport coefficients.

Each cause changes Sigma or the Fermi level by its error, and the bubble is evaluated again:

    rates   the error of Im Sigma(w), and one of the same size in Re Sigma
    bath    what the smoothed and fitted bath has left in Sigma(w), which no rung shows
    mu      the error of a mu that a filling fixes; in a gap it takes the spectrum along
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array, RealGrid
from heom_mpi.accuracy.error_band import RESPONSE_HEIGHT, sigma_by_delta
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.results.conductivity.bubble import Bubble
from heom_mpi.results.conductivity.thermal import (
    coefficients,
    linear_changes,
    moments_of,
    thermal_window,
)
from heom_mpi.results.result import Result

TO_REAL_AXIS = 1.5  # multiplies the error of Sigma(i w_0), which is a mean over the thermal window
# These multiply the bath's shift of Sigma: in a metal, and if moments scatter at the edge of a gap.
# A moment also feels the bath of the other spin, and there the loop magnifies both.
BATH_FACTORS = (0.6, 4.0)
SMALL = 0.01  # the share of the bath's shift with which its effect is measured
FARTHEST_SHIFT = 8.0  # in T, of the Fermi level; its window must stay on the grid

OfSite = Callable[[Result], Array]  # a site's change of Sigma(w), indexed (spin, w, orbital)


def scattering_error(site: Result) -> Array:
    """Returns the error of Im Sigma(w), indexed (spin, frequency, orbital).

    An older result has only the error of Sigma(i w_0), which then stands for all frequencies.
    """
    at_lowest = TO_REAL_AXIS * np.diagonal(site.error["Sigma"][:, :1], axis1=2, axis2=3)
    return site.error.get("scattering", at_lowest + np.zeros(site.A.shape))


def _bath_shift(site: Result) -> Array:
    """Returns how far Sigma(w) would move without the bath's smoothing and fit.

    An older result has not stored that. Its fit then gives the mean over the spin-orbitals.
    """
    if "bath_shift" in site.details:
        return site.details["bath_shift"]
    omega = site.omega
    sigma, delta = (np.diagonal(f, 0, 2, 3).mean(axis=(0, 2)) for f in (site.Sigma, site.Delta))
    height = RESPONSE_HEIGHT * np.hypot(omega, np.pi * site.observables["temperature"])
    slope = sigma_by_delta(sigma, np.abs(sigma.imag), np.abs(delta.imag) + height)
    for fit in site.details.get("fit", {}).values():
        amplitudes = np.concatenate(list(fit["amplitudes"].values()))
        solved = Lorentzians(fit["poles"], amplitudes).delta(omega)
        delta = delta - np.trace(solved, axis1=1, axis2=2) / site.A[:, 0].size
    return (slope * delta)[:, None] + np.zeros(site.A.shape)


def changed(result: Result, change_of: OfSite) -> Result:
    """Returns the result with a change added to the diagonal of each site's Sigma(w)."""

    def one(site: Result) -> Result:
        change = change_of(site)
        details = site.details
        if "spin_mixing" in details:
            whole = details["spin_mixing"]["Sigma"] + _diagonal(np.hstack(list(change)))
            details = details | {"spin_mixing": {"Sigma": whole}}
        return replace(site, Sigma=site.Sigma + _diagonal(change), details=details)

    return replace(one(result), _sites=tuple(map(one, result.sites)))


def _diagonal(entries: Array) -> Array:
    """Returns diagonal matrices with the entries of the last axis."""
    return entries[..., None] * np.eye(entries.shape[-1])


def scattering_faster(result: Result) -> Result:
    """Returns the result with its scattering rate raised by its error."""
    return changed(result, lambda site: -1j * scattering_error(site))


def _of_any_signs(changes: Array) -> Array:
    """Returns the sum over the ranges of frequencies, or what random signs give if that is more."""
    return np.maximum(np.abs(changes.sum(axis=0)), np.linalg.norm(changes, axis=0))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The errors of the ``thermal.coefficients`` of a ``result``, whose errors must be finite."""

    bubble: Bubble
    result: Result

    @property
    def _temperature(self) -> float:
        """Returns the result's temperature."""
        return self.result.observables["temperature"]

    @cached_property
    def spectra(self) -> list[PiecewiseLinear]:
        """Returns the bubble of the result itself."""
        return self.bubble.static(self.result)

    @cached_property
    def _moments(self) -> Array:
        """Returns its moments, with a row for each range of frequencies."""
        return moments_of(self.spectra, self._temperature)

    @property
    def values(self) -> Array:
        """Returns the coefficients on the bubble's grids."""
        return coefficients(self._moments.sum(axis=0), self._temperature)

    @property
    def activation(self) -> float:
        """Returns nearly 0 in a metal, and 1 if only the two outer ranges carry current."""
        currents = self._moments[:, 2]
        return float(((currents[0] + currents[-1]) / currents.sum()) ** 2)

    def _changes(self, other: Result) -> Array:
        """Returns the change of each coefficient in another result, by range of frequencies.

        A faster scattering can at most halt the current, but a slower one has no such limit. So a
        fall counts against the lowered value.
        """
        moments = moments_of(self.bubble.static(other), self._temperature)
        fall = np.maximum(self._moments[:, 2:3] / np.maximum(moments[:, 2:3], 1e-300), 1)
        return linear_changes(self._moments, fall * (moments - self._moments), self._temperature)

    def of_rates(self) -> Array:
        """Returns the errors from that of Sigma(w), whose sign is unknown in each range."""
        faster = self._changes(scattering_faster(self.result))
        return np.hypot(_of_any_signs(faster), self.of_levels())

    def of_levels(self) -> Array:
        """Returns the errors from that of Re Sigma(w), and from that of a fixed filling."""
        result = self.result
        window = thermal_window(result.omega, self._temperature)
        density = trapezoid(window * np.abs(result.A).sum(axis=(0, 2)), result.omega)
        of_filling = min(result.error.get("mu", 0.0), result.error["filling"] / (density + 1e-300))
        displaced = changed(result, lambda site: np.hypot(scattering_error(site), of_filling))
        return _of_any_signs(self._changes(displaced))

    def of_bath(self) -> Array:
        """Returns the errors from the bath's shift of Sigma, of which only the phase is unknown.

        That shift oscillates, since it leaves Sigma(i w_n) alone, so its signs must be kept.
        """

        def effect(phase: complex) -> Array:
            other = changed(self.result, lambda site: SMALL * phase * _bath_shift(site))
            return self._changes(other).sum(axis=0) / SMALL

        moments = max(map(self._share_of_moments, self.result.sites))
        factor = np.interp(self.activation * moments, (0, 1), BATH_FACTORS)
        return factor * np.hypot(effect(1), effect(1j))

    def _share_of_moments(self, site: Result) -> float:
        """Returns the mean of Im Sigma / Im(Sigma + Delta), which is near 1 in a Hubbard band."""
        rate, escape = (np.abs(np.einsum("swmm->w", f).imag) for f in (site.Sigma, site.Delta))
        return self.mean(site.omega, rate / (rate + escape + 1e-300))

    def mean(self, omega: RealGrid, values: Array) -> float:
        """Returns the mean of some values at these frequencies, weighted by the current."""
        currents = sum(np.abs(spectrum(omega)[:, 0]) for spectrum in self.spectra)
        weights = currents * thermal_window(omega, self._temperature) * np.gradient(omega)
        return float(weights @ values / (weights.sum() + 1e-300))

    def of_mu(self) -> Array:
        """Returns the errors from that of mu, as far as that moves through a rigid spectrum."""
        temperature = self._temperature
        shift = min(self.activation * self.result.error.get("mu", 0), FARTHEST_SHIFT * temperature)
        moved = (moments_of(self.spectra, temperature, sign * shift) for sign in (-1, 1))
        values = np.array([coefficients(moments.sum(axis=0), temperature) for moments in moved])
        return np.abs(values - self.values).max(axis=0)
