"""Hybridization functions. Each gives Delta(z) and Gamma(w) as matrices."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.bath.lorentzians import spectral_part
from heom_mpi.bath.piecewise import PiecewiseLinear

FAINT = 1e-4  # of the peak: a table reaches as far as this; a lower share spends points on tails


class Hybridization(Protocol):
    def delta(self, z: Points) -> Array:
        """Delta(z) = int dw/pi Gamma(w) / (z - w), for Im z >= 0."""

    def gamma(self, omega: RealGrid) -> Array: ...

    @property
    def reach(self) -> float:
        """The distance from w = 0 within which Gamma has its structure."""


def semicircle_transform(z: Points, half_width: float) -> Array:
    """The Hilbert transform of the semicircle with unit weight, for Im z >= 0."""
    z = z.real + 1j * np.abs(z.imag)
    return 2 / (z + np.sqrt(z - half_width) * np.sqrt(z + half_width))


@dataclass(frozen=True)
class Semicircle:
    """Gamma = height sqrt(1 - ((w - center) / width)^2)."""

    height: float
    width: float
    center: float = 0.0

    def delta(self, z: Points) -> Array:
        transform = semicircle_transform(z - self.center, self.width)
        return (self.height * self.width / 2 * transform)[:, None, None]

    def gamma(self, omega: RealGrid) -> Array:
        return spectral_part(self.delta(omega + 0j))

    @property
    def reach(self) -> float:
        return abs(self.center) + self.width


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Gamma joined by straight lines, and zero outside the table."""

    table: PiecewiseLinear

    @classmethod
    def flat(cls, height: float, width: float, center: float = 0.0) -> "Tabulated":
        return cls(PiecewiseLinear(center + np.array([-width, width]), np.full((2, 1, 1), height)))

    def delta(self, z: Points) -> Array:
        return self.table.hilbert(z + 0j) / np.pi

    def gamma(self, omega: RealGrid) -> Array:
        return self.table(omega)

    @property
    def reach(self) -> float:
        heights = np.abs(self.table.values).max(axis=(1, 2))
        present = np.convolve(heights >= FAINT * heights.max(), [1, 1, 1])[1:-1] > 0
        return float(np.abs(self.table.nodes[present]).max())
