"""From a spectrum to a function of time, at a cost that does not grow with the time."""

import numpy as np
from numpy.polynomial import legendre

from heom_mpi import deadline
from heom_mpi._types import Array, ArrayFunction, RealGrid

TERMS = 4  # of the polynomial on each interval; where a chord misses by 1e-3, it misses by 1e-6
TIMES_AT_ONCE = 200  # bounds the memory
SERIES_BELOW = 0.1  # there the recurrence of j_l keeps 11 digits, and three terms of its series 10


def in_time(spectra: ArrayFunction, omega: RealGrid, times: RealGrid) -> Array:
    """Returns int dw / (2 pi) exp(-iwt) spectra(w), indexed (time, spectrum).

    On each interval of ``omega`` the spectra are sums of Legendre polynomials P_l. The oscillating
    factor is integrated exactly, as in Filon's rule: int du P_l(u) exp(-ixu) = 2 (-i)^l j_l(x).
    """
    nodes, weights = legendre.leggauss(TERMS)
    orders = np.arange(TERMS)
    halves = np.diff(omega) / 2
    middles = omega[:-1] + halves
    values = spectra((middles[:, None] + halves[:, None] * nodes).ravel())
    projection = legendre.legvander(nodes, TERMS - 1) * weights[:, None] * (2 * orders + 1)
    terms = np.einsum(
        "ins,nl,i->lis",
        values.reshape(len(halves), TERMS, -1),
        projection * (-1j) ** orders,
        halves / (2 * np.pi),
    )
    found = []
    for first in range(0, len(times), TIMES_AT_ONCE):
        deadline.stop_if_late()
        t = times[first : first + TIMES_AT_ONCE, None]
        phases = np.exp(-1j * t * middles)
        bessels = spherical_bessels(t * halves)
        found.append(sum((phases * bessels[k]) @ terms[k] for k in orders))
    return np.concatenate(found)


def spherical_bessels(x: Array) -> list[Array]:
    """Returns j_l(x) for each l below TERMS. SciPy's takes ten times as long for these."""
    is_small = np.abs(x) < SERIES_BELOW
    inverse = 1 / np.where(is_small, 1, x)
    values = [np.sin(x) * inverse]
    values.append((values[0] - np.cos(x)) * inverse)
    for order in range(1, TERMS - 1):
        values.append((2 * order + 1) * inverse * values[order] - values[order - 1])
    small = x[is_small]
    leading = np.ones_like(small)  # x^l / (2l + 1)!!
    for order, value in enumerate(values):
        second = small**2 / (4 * order + 6)
        value[is_small] = leading * (1 - second * (1 - small**2 / (8 * order + 20)))
        leading *= small / (2 * order + 3)
    return values
