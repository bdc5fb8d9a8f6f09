"""From a spectrum to a function of time, at a cost that does not grow with the time."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from heom_mpi import deadline
from heom_mpi._types import Array, ArrayFunction, RealGrid

TERMS = 4  # of the polynomial on each interval; where a chord misses by 1e-3, it misses by 1e-6
TIMES_AT_ONCE = 200  # bounds the memory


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
        found.append(sum((phases * spherical_jn(k, t * halves)) @ terms[k] for k in orders))
    return np.concatenate(found)
