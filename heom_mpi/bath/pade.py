"""The [N-1/N] Padé decomposition of the Fermi function.

After Hu, Xu and Yan, J. Chem. Phys. 133, 101106 (2010).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

from heom_mpi._types import Array, Points, RealArray, RealGrid

MAX_ORDER = 400
# An order that is exact to many digits: its least value, and its square per reach / T.
LEAST_EXACT, SQUARE_PER_REACH = 4, 10


def fermi(omega: RealGrid, temperature: float) -> Array:
    return expit(-omega / temperature)


@dataclass(frozen=True, eq=False)
class PadeFermi:
    """f(z) = 1/2 - sum_p weights[p] (1/(z - mu + i rates[p]) + 1/(z - mu - i rates[p]))."""

    rates: Array
    weights: RealArray
    mu: float = 0.0

    @classmethod
    def of_order(cls, order: int, temperature: float, mu: float = 0.0) -> "PadeFermi":
        rates, weights = _reduced_poles(order)
        return cls(rates=temperature * rates, weights=temperature * weights, mu=mu)

    @classmethod
    def covering(cls, reach: float, temperature: float, mu: float) -> "PadeFermi":
        """An order that is exact to many digits for |w - mu| < reach."""
        order = LEAST_EXACT + int(np.sqrt(SQUARE_PER_REACH * reach / temperature))
        return cls.of_order(min(MAX_ORDER, order), temperature, mu)

    @property
    def poles(self) -> Array:
        """The poles in the lower half-plane."""
        return self.mu - 1j * self.rates

    def occupations(self, green: Array) -> Array:
        """int dw f A, from the diagonal of G at the conjugates of the ``poles`` along axis 0."""
        return 0.5 + 2 * np.tensordot(self.weights, green.real, 1)

    def __call__(self, z: Points) -> Array:
        x = np.asarray(z)[..., None] - self.mu
        return 0.5 - (2 * x / (x**2 + self.rates**2)) @ self.weights


@cache
def _reduced_poles(order: int) -> tuple[Array, Array]:
    """Poles and weights at T = 1, from the Jacobi matrix of the continued fraction of tanh."""
    odd = 2.0 * np.arange(2 * order) + 1
    values, vectors = eigh_tridiagonal(np.zeros(2 * order), 0.5 / np.sqrt(odd[:-1] * odd[1:]))
    values, first = values[order:][::-1], vectors[0, order:][::-1]
    return 1 / values, (first / values) ** 2 / 4


def smallest_order(omega: RealGrid, weight: Array, temperature: float, tolerance: float) -> int:
    """The first order with weight(omega) |f_Padé - f| <= tolerance, omega measured from mu."""
    exact = fermi(omega, temperature)
    for order in range(1, MAX_ORDER):
        error = np.abs(PadeFermi.of_order(order, temperature)(omega) - exact)
        if (weight * error).max() <= tolerance:
            return order
    return MAX_ORDER
