"""Lattices whose Hilbert transform is known in closed form."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import wofz

from heom_mpi._integrals import running_integral, trapezoid
from heom_mpi._types import Array
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.bath.shapes import semicircle_transform


def transport_function_of(energies: Array, density: Array, dimensions: int) -> PiecewiseLinear:
    """Phi' = -(e - mean) rho / dimensions, which holds for nearest-neighbour hopping."""
    mean = trapezoid(energies * density, energies) / trapezoid(density, energies)
    flow = running_integral((mean - energies) * density, energies)
    return PiecewiseLinear(energies, np.maximum(flow, 0) / dimensions)


@dataclass(frozen=True)
class _Hopping:
    """A symmetric band with hopping t."""

    t: float
    half_width: ClassVar[float]
    neighbours: ClassVar[int] = 1
    dimensions: ClassVar[int] = 1

    @property
    def mean(self) -> float:
        return 0.0

    @property
    def variance(self) -> float:
        return self.neighbours * self.t**2

    @property
    def edges(self) -> tuple[float, float]:
        return -self.half_width * self.t, self.half_width * self.t

    def hilbert(self, zeta: Array) -> Array:
        raise NotImplementedError

    def transport_function(self) -> PiecewiseLinear:
        energies = self.edges[1] * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2000))
        density = -self.hilbert(energies + 0j).imag / np.pi
        return transport_function_of(energies, density, self.dimensions)

    def _off_axis(self, zeta: Array) -> Array:
        """Just above the axis, so that square roots take the retarded branch."""
        return zeta.real + 1j * np.maximum(zeta.imag, 1e-14 * self.t)


class Bethe(_Hopping):
    """rho = sqrt(4t^2 - e^2) / (2 pi t^2)."""

    half_width = 2.0

    def hilbert(self, zeta: Array) -> Array:
        return semicircle_transform(zeta, 2 * self.t)


class Hypercubic(_Hopping):
    """rho = exp(-e^2 / 2t^2) / (t sqrt(2 pi)): infinitely many dimensions."""

    half_width = 5.5

    def hilbert(self, zeta: Array) -> Array:
        return -1j * np.sqrt(np.pi / 2) / self.t * wofz(zeta / (np.sqrt(2) * self.t))


class Square(_Hopping):
    """e = -2t (cos kx + cos ky), with G = 1 / AGM(zeta, sqrt(zeta^2 - 16 t^2))."""

    half_width, neighbours, dimensions = 4.0, 4, 2

    def hilbert(self, zeta: Array) -> Array:
        zeta = self._off_axis(zeta)
        return 1 / _agm(zeta, np.sqrt(zeta - 4 * self.t) * np.sqrt(zeta + 4 * self.t))


class Cubic(_Hopping):
    """e = -2t (cos kx + cos ky + cos kz), by Joyce's product formula (J. Phys. A 31, 5105)."""

    half_width, neighbours, dimensions = 6.0, 6, 3

    def hilbert(self, zeta: Array) -> Array:
        # G is smooth at the band center, where the formula is 0/0.
        zeta = np.where(np.abs(zeta) < 1e-8 * self.t, 1e-8j * self.t, self._off_axis(zeta))
        inverse = (2 * self.t / zeta) ** 2
        xi = np.sqrt(1 - np.sqrt(1 - inverse)) / np.sqrt(1 + np.sqrt(1 - 9 * inverse))
        denominator = (1 - xi) ** 3 * (1 + 3 * xi)
        mean = _agm(np.ones_like(xi), np.sqrt(1 - 16 * xi**3 / denominator))
        return (1 - 9 * xi**4) / (denominator * mean**2 * zeta)


def _agm(first: Array, second: Array) -> Array:
    """The arithmetic-geometric mean, with the root that is nearer to the arithmetic mean."""
    for _ in range(16):
        first, root = (first + second) / 2, np.sqrt(first * second)
        second = np.where(np.abs(first - root) <= np.abs(first + root), root, -root)
    return first
