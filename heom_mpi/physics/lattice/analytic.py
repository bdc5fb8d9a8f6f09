"""Lattices whose Hilbert transform G(zeta) = int de rho(e) / (zeta - e) is known in closed form.

The two infinite-dimensional lattices are as in Georges, Kotliar, Krauth and Rozenberg, Rev. Mod.
Phys. 68, 13 (1996). The cubic lattice is after Joyce, J. Phys. A 31, 5105 (1998).
"""

import numpy as np
from scipy.special import wofz

from heom_mpi._types import Array
from heom_mpi.physics.bath.shapes import semicircle_transform
from heom_mpi.physics.lattice.base import SymmetricBand, off_axis


class Bethe(SymmetricBand):
    """The Bethe lattice with infinitely many neighbours: rho = sqrt(4t^2 - e^2) / (2 pi t^2)."""

    half_width = 2.0

    def hilbert(self, zeta: Array) -> Array:
        """Returns G = 2 / (zeta + sqrt(zeta^2 - 4t^2))."""
        return semicircle_transform(zeta, 2 * self.t)


class Hypercubic(SymmetricBand):
    """The hypercubic lattice in infinite dimensions: rho = exp(-e^2 / 2t^2) / (t sqrt(2 pi))."""

    half_width = 5.5  # rho has fallen to 3e-7 of its peak there

    def hilbert(self, zeta: Array) -> Array:
        """Returns G = -i sqrt(pi / 2) w(zeta / (sqrt(2) t)) / t, with Faddeeva's function w."""
        return -1j * np.sqrt(np.pi / 2) / self.t * wofz(zeta / (np.sqrt(2) * self.t))


class Square(SymmetricBand):
    """The square lattice: e(k) = -2t (cos kx + cos ky)."""

    half_width = 4.0
    neighbours = 4
    dimensions = 2

    def hilbert(self, zeta: Array) -> Array:
        """Returns G = 2 K(m) / (pi zeta), with the elliptic integral K at m = (4t / zeta)^2."""
        return square_hilbert(off_axis(zeta, self.t), self.t)


class Cubic(SymmetricBand):
    """The simple cubic lattice: e(k) = -2t (cos kx + cos ky + cos kz)."""

    half_width = 6.0
    neighbours = 6
    dimensions = 3

    def hilbert(self, zeta: Array) -> Array:
        """Returns G = (1 - 9 xi^4) (2 K(m) / pi)^2 / (D zeta), which is Joyce's formula.

        K is the complete elliptic integral, 2 K(m) / pi = 1 / AGM(1, sqrt(1 - m)), and

            xi = sqrt(1 - sqrt(1 - x)) / sqrt(1 + sqrt(1 - 9x)),   x = (2t / zeta)^2,
            D = (1 - xi)^3 (1 + 3 xi),   m = 16 xi^3 / D.
        """
        # G is smooth at the band center, where the formula is 0/0.
        zeta = np.where(np.abs(zeta) < 1e-8 * self.t, 1e-8j * self.t, off_axis(zeta, self.t))
        x = (2 * self.t / zeta) ** 2
        xi = np.sqrt(1 - np.sqrt(1 - x)) / np.sqrt(1 + np.sqrt(1 - 9 * x))
        denominator = (1 - xi) ** 3 * (1 + 3 * xi)
        mean = _agm(np.ones_like(xi), np.sqrt(1 - 16 * xi**3 / denominator))
        return (1 - 9 * xi**4) / (denominator * mean**2 * zeta)


def square_hilbert(zeta: Array, t: Array | float, t_prime: float = 0.0) -> Array:
    """Returns the G of e(k) = -2t (cos kx + cos ky) - 4t' cos kx cos ky, for Im zeta > 0.

    With the arithmetic-geometric mean, G = 1 / AGM(zeta - 4t', sqrt((zeta + 4t')^2 - 16 t^2)).
    """
    moved = zeta + 4 * t_prime
    return 1 / _agm(zeta - 4 * t_prime, np.sqrt(moved - 4 * t) * np.sqrt(moved + 4 * t))


def _agm(first: Array, second: Array) -> Array:
    """Returns the arithmetic-geometric mean; each root is the one nearer to the arithmetic mean."""
    for _ in range(16):
        if (np.abs(first - second) <= 1e-8 * np.abs(first)).all():  # the error is its square
            return (first + second) / 2
        root = np.sqrt(first * second)
        first = (first + second) / 2
        second = np.where(np.abs(first - root) <= np.abs(first + root), root, -root)
    return first
