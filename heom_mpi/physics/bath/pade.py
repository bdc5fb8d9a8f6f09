"""The [N-1/N] Padé decomposition of the Fermi function.

After Hu, Xu and Yan, J. Chem. Phys. 133, 101106 (2010).
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

from heom_mpi._types import Array, Points, RealArray, RealGrid

MAX_ORDER = 400
# The order LEAST_EXACT + sqrt(SQUARE_PER_REACH reach / T) is exact to many digits.
LEAST_EXACT = 4
SQUARE_PER_REACH = 10
# With these two, the quadrature of the Matsubara sum gives f to 1e-9.
GAUSS_NODES = 7  # for each octave of Matsubara frequencies
FEWEST_OCTAVES = 11


def fermi(omega: RealGrid, temperature: float) -> Array:
    """Returns the Fermi function f(w) = 1 / (exp(w / T) + 1)."""
    return expit(-omega / temperature)


@dataclass(frozen=True, eq=False)
class PadeFermi:
    """The Fermi function as a sum of poles at mu ± i ``rates``, with the residues -``weights``.

    f(z) = 1/2 - sum_p weights[p] (1/(z - mu + i rates[p]) + 1/(z - mu - i rates[p]))
    """

    rates: Array
    weights: RealArray
    mu: float = 0.0

    @classmethod
    def of_order(cls, order: int, temperature: float, mu: float = 0.0) -> "PadeFermi":
        """Returns the [N-1/N] Padé form, which has N = ``order`` poles in each half-plane."""
        rates, weights = _reduced_poles(order)
        return cls(rates=temperature * rates, weights=temperature * weights, mu=mu)

    @classmethod
    def covering(cls, reach: float, temperature: float, mu: float) -> "PadeFermi":
        """Returns poles that give f to many digits for |w - mu| < reach.

        Padé's form needs sqrt(reach / T) of them, and a quadrature of the Matsubara sum only
        log(reach / T), which is fewer for a wide range.
        """
        order = LEAST_EXACT + int(np.sqrt(SQUARE_PER_REACH * reach / temperature))
        rates, weights = _gauss_poles(max(FEWEST_OCTAVES, math.ceil(np.log2(reach / temperature))))
        if order <= len(rates):
            return cls.of_order(order, temperature, mu)
        return cls(rates=temperature * rates, weights=temperature * weights, mu=mu)

    @property
    def poles(self) -> Array:
        """Returns the poles mu - i rates, which lie in the lower half-plane."""
        return self.mu - 1j * self.rates

    def occupations(self, green: Array) -> Array:
        """Returns int dw f(w) A(w) = 1/2 + 2 sum_p weights[p] Re G(mu + i rates[p]).

        ``green`` has the diagonal of G at those points, along its first axis.
        """
        return 0.5 + 2 * np.tensordot(self.weights, green.real, 1)

    def __call__(self, z: Points) -> Array:
        """Returns f(z), by the sum of poles."""
        x = np.asarray(z)[..., None] - self.mu
        return 0.5 - (2 * x / (x**2 + self.rates**2)) @ self.weights


@cache
def _reduced_poles(order: int) -> tuple[Array, Array]:
    """Returns Padé's rates and weights at T = 1.

    They follow from the Jacobi matrix of the continued fraction of tanh.
    """
    odd = 2.0 * np.arange(2 * order) + 1
    values, vectors = eigh_tridiagonal(np.zeros(2 * order), 0.5 / np.sqrt(odd[:-1] * odd[1:]))
    values = values[order:][::-1]
    first = vectors[0, order:][::-1]
    return 1 / values, (first / values) ** 2 / 4


@cache
def _gauss_poles(octaves: int) -> tuple[Array, Array]:
    """Returns poles and weights at T = 1, from f = 1/2 - sum_n 2 w / (w^2 + w_n^2).

    Each octave 2^k <= n + 1 < 2^(k+1) is summed by the Gauss rule of its evenly spaced points. The
    rest is an integral over 1 / w_n.
    """
    rates = []
    weights = []
    for count in 2.0 ** np.arange(octaves):
        k = np.arange(1, min(count, GAUSS_NODES))
        jacobi = k / 2 * np.sqrt((count**2 - k**2) / (4 * k**2 - 1))
        offsets, vectors = eigh_tridiagonal(np.zeros(len(k) + 1), jacobi)
        rates.append(np.pi * (3 * count - 2 + 2 * offsets))
        weights.append(count * vectors[0] ** 2)
    first_left_out = 2.0**octaves - 1
    nodes, shares = np.polynomial.legendre.leggauss(GAUSS_NODES)
    inverses = (1 - nodes) / 2
    rates.append(2 * np.pi * first_left_out / inverses)
    weights.append(first_left_out * shares / 2 / inverses**2)
    return np.concatenate(rates), np.concatenate(weights)


def smallest_order(omega: RealGrid, weight: Array, temperature: float, tolerance: float) -> int:
    """Returns the first order with weight(w) |f_Padé - f| <= tolerance, or else ``MAX_ORDER``.

    The frequencies ``omega`` are measured from mu.
    """
    exact = fermi(omega, temperature)
    for order in range(1, MAX_ORDER):
        error = np.abs(PadeFermi.of_order(order, temperature)(omega) - exact)
        if (weight * error).max() <= tolerance:
            return order
    return MAX_ORDER
