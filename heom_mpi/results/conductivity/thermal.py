"""The static transport coefficients, from the bubble at each frequency near the Fermi level.

A *spectrum* is a table of w whose first column is s(w) = pi mean_k v^2 A(k, w)^2. With the moments
L_n = int dw (-df/dw) (w / T)^n s(w),

    sigma = L_0,   thermopower = -L_1 / L_0,   thermal conductivity = T (L_2 - L_1^2 / L_0).

For the Hall effect it has the columns of ``transport_functions``, whose means over -df/dw are the
tensor sigma_ij and the Hall conductivities h_i. Then R_H = -(sigma h)_3 / det sigma, which is
-h_3 / (sigma_11 sigma_22) in an orthorhombic crystal.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from heom_mpi._integrals import running_integral, trapezoid
from heom_mpi._types import Array, RealGrid
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.results.result import Result

NAMES = ("conductivity", "resistivity", "thermopower", "thermal_conductivity", "hall")
THERMAL_REACH = 20  # in T: how far the integrals go beyond the nearest band's edge
EDGE_WEIGHT = 0.02  # of a spin-orbital's spectrum; less may be a tail, or a level in the gap
FARTHEST_EDGE = 100  # in T; beyond it no error of Sigma could be small enough
STEP = 0.1  # in T, of the even frequencies
# In T. Errors of Sigma are taken to have one sign between these walls, and any on their two sides.
WALLS = np.array([-2.5, 0.0, 2.5])
WALL_WIDTH = 0.5


def band_edge(result: Result) -> float:
    """Returns how far from the Fermi level the nearest band begins; in a metal, next to nothing."""
    distances = []
    for site in result.sites:
        weight = running_integral(np.abs(site.A).mean(axis=(0, 2)), site.omega)
        around = np.interp(0, site.omega, weight) + np.array([-EDGE_WEIGHT, EDGE_WEIGHT])
        distances += list(np.abs(np.interp(around, weight, site.omega)))
    return float(min(*distances, FARTHEST_EDGE * result.observables["temperature"]))


def thermal_grid(result: Result) -> RealGrid:
    """Returns the frequencies that carry the current: the result's, and even ones to resolve T."""
    temperature = result.observables["temperature"]
    steps = round((band_edge(result) / temperature + THERMAL_REACH) / STEP)
    even = STEP * temperature * np.arange(-steps, steps + 1)
    omega = np.union1d(result.omega, even)
    return omega[
        (omega >= max(even[0], result.omega[0])) & (omega <= min(even[-1], result.omega[-1]))
    ]


def thermal_window(omega: RealGrid, temperature: float) -> Array:
    """Returns -df/dw."""
    return fermi(omega, temperature) * fermi(-omega, temperature) / temperature


def moments_of(spectra: Sequence[PiecewiseLinear], temperature: float, shift: float = 0.0) -> Array:
    """Returns L_1, L_2, L_0 and the means of any further columns, summed over the spectra.

    There is a row for each range of frequencies that the ``WALLS`` divide. ``shift`` raises the
    Fermi level.
    """
    total = np.zeros((len(WALLS) + 1, spectra[0].values.shape[1] + 2))
    for spectrum in spectra:
        omega = spectrum.nodes - shift
        x = omega[:, None] / temperature
        columns = np.hstack([spectrum.values[:, :1] * x ** np.array([1, 2]), spectrum.values])
        shares = -np.diff(expit((x - WALLS) / WALL_WIDTH), prepend=1, append=0)
        weights = shares * thermal_window(omega, temperature)[:, None]
        total += trapezoid(weights[:, :, None] * columns[:, None], omega, axis=0)
    return total


def coefficients(moments: Array, temperature: float) -> Array:
    """Returns those of the ``NAMES`` that follow from one row of moments."""
    first, second, conductivity = moments[:3]
    heat = temperature * (second - first**2 / conductivity)
    found = [conductivity, 1 / conductivity, -first / conductivity, heat]
    if len(moments) > 3:
        tensor = moments[2:-3].reshape(3, 3)
        found.append(-tensor[2] @ moments[-3:] / (tensor[2] @ np.cross(tensor[0], tensor[1])))
    return np.array(found)


def linear_changes(moments: Array, changes: Array, temperature: float) -> Array:
    """Returns to first order what each row of ``changes`` of the moments does to the coefficients.

    A tiny imaginary step gives that derivative without any rounding.
    """
    step = 1e-30
    whole = moments.sum(axis=0)
    return (
        np.array([coefficients(whole + 1j * step * row, temperature).imag for row in changes])
        / step
    )
