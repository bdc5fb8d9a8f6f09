"""A result's real-axis functions on the even mesh that other programs need."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from heom_mpi._types import Array, RealGrid
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.results.result import Result, among_flavours, spectral_window

SAMPLING_ERROR = 1e-3  # the share of a function's weight that plain samples may misplace in all
USUAL_POINTS = 8001  # of the usual mesh
USUAL_REACH = 1.5  # the usual mesh reaches so many times as far as a plot of the spectrum
BATH_TAIL = 0.005  # of Gamma's weight may lie beyond each end of a default window
MOST_DEFAULT_POINTS = 100_001  # a wider bath gets more points up to this, then a larger spacing
MOST_WIDENING = 50  # usual windows; a wider mesh would lose the peaks of G for the bath's tails
NO_WEIGHT = 1e-8  # times the squared reach of the spectrum: less weight is rounding, as at U = 0


def on_even_mesh(omega: RealGrid, matrices: Array, mesh: RealGrid) -> Array:
    """Returns a retarded function of ``omega`` on the even ``mesh``, with its spectral weight.

    A point has the function's value there, or else its mean over the point's cell, (1/h) int X dw.
    The mean is taken where the two differ, as at a peak that is narrower than the spacing h.
    """
    function = PiecewiseLinear(omega, matrices)
    samples = function(np.clip(mesh, omega[0], omega[-1]))
    edges = np.concatenate([mesh[:1], (mesh[:-1] + mesh[1:]) / 2, mesh[-1:]])
    # Between these nodes the function is straight, so the trapezoidal rule is exact.
    nodes = np.union1d(edges, omega[(omega > mesh[0]) & (omega < mesh[-1])])
    heights = function(np.clip(nodes, omega[0], omega[-1]))
    pieces = (heights[:-1] + heights[1:]) / 2 * np.diff(nodes)[:, None, None]
    integrals = np.add.reduceat(pieces, np.searchsorted(nodes, edges[:-1]))
    widths = np.diff(edges)[:, None, None]

    weights = np.abs(_diagonal(integrals).imag).sum(axis=0)
    misplaced = np.abs(_diagonal(samples * widths - integrals).imag)
    shares = (misplaced / np.where(weights > 0, weights, 1)).max(axis=1)
    ascending = np.sort(shares)
    least_averaged = ascending[np.cumsum(ascending) > SAMPLING_ERROR].min(initial=np.inf)
    return np.where((shares >= least_averaged)[:, None, None], integrals / widths, samples)


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=1, axis2=2)


def default_window(result: Result) -> tuple[float, float]:
    """Returns a window around w = 0 that holds the spectrum and the bath, within the result's."""
    usual = _usual_reach(result)
    below = _weight_below(result, "Delta")
    of_bath = np.abs(np.interp([BATH_TAIL, 1 - BATH_TAIL], below, result.omega)).max()
    reach = np.clip(of_bath, usual, MOST_WIDENING * usual) if below.any() else usual
    return max(-reach, result.omega[0]), min(reach, result.omega[-1])


def default_points(result: Result, window: tuple[float, float]) -> int:
    """Returns an odd number of points that gives a wide ``window`` the usual spacing."""
    widening = (window[1] - window[0]) / (2 * _usual_reach(result))
    points = 2 * round(widening * (USUAL_POINTS // 2)) + 1
    return int(np.clip(points, USUAL_POINTS, MOST_DEFAULT_POINTS))


def weight_outside(result: Result, name: str, mesh: RealGrid) -> float:
    """Returns the share of int -Im Tr X dw that the ``mesh`` leaves out, for Sigma or Delta."""
    below = _weight_below(result, name)
    lower, upper = np.interp(mesh[[0, -1]], result.omega, below)
    return float(below[-1] - (upper - lower))


def _usual_reach(result: Result) -> float:
    return USUAL_REACH * float(np.abs(spectral_window(result)).max())


def _weight_below(result: Result, name: str) -> Array:
    """Returns the share of Sigma's or Delta's weight below each frequency; zeros if it has none."""
    heights = np.abs(_diagonal(among_flavours(result, name)).imag).sum(axis=1)
    below = cumulative_trapezoid(heights, result.omega, initial=0)
    if below[-1] <= NO_WEIGHT * _usual_reach(result) ** 2:
        return np.zeros_like(below)
    return below / below[-1]
