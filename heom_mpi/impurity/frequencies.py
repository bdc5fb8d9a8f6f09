"""Where to solve, and the curve through the solved points."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import AAA

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.bath.smoothing import matsubara_anchors
from heom_mpi.krylov.lanczos import Tridiagonal


@dataclass(frozen=True, eq=False)
class Contour:
    """The points w + i lift(w) for |w - center| < reach, and the Matsubara axis above it."""

    temperature: float
    center: float
    reach: float
    lift: ArrayFunction | None = None

    def along(self, count: int, mirrored: bool) -> Array:
        """Points that are evenly spaced near the center and geometrically far from it."""
        core = min(np.pi * self.temperature, self.reach / 8)
        end = np.arcsinh(self.reach / core)
        # The offset keeps points off w = 0, where poles like to sit.
        x = end * (
            np.arange(0 if mirrored else -count // 2, count if mirrored else count // 2) + 0.5
        )
        omega = core * np.sinh(x / (count if mirrored else count / 2))
        return self.center + omega + 1j * (0 if self.lift is None else self.lift(omega))

    @property
    def matsubara(self) -> Array:
        return self.center + matsubara_anchors(self.temperature, self.reach)

    def place(self, count: int, mirrored: bool, guide: ArrayFunction | None) -> Array:
        """Half of the density follows ``along``, and half the relative change of the guide."""
        candidates = self.along(max(2000, 8 * count), mirrored)
        density = np.ones(len(candidates))
        if guide is not None:
            values = guide(candidates)
            change = np.abs(np.gradient(values)) / (np.abs(values) + 0.3 * np.abs(values).mean())
            density += np.nan_to_num(change / (change.mean() + 1e-300))
        return candidates[pick(density, count)]


def pick(density: Array, count: int) -> Array:
    """Distinct indices that divide the density into equal shares."""
    total = np.cumsum(density)
    found = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1]) - np.arange(count)
    return np.minimum(np.maximum.accumulate(found), len(density) - count) + np.arange(count)


@dataclass(frozen=True, eq=False)
class KrylovCurve:
    """factor * p (Lambda - iz)^-1 b from a Lanczos run."""

    matrix: Tridiagonal
    factor: complex

    def __call__(self, z: Array) -> Array:
        return self.factor * self.matrix(-1j * z)

    def earlier(self) -> "KrylovCurve":
        """The curve a tenth of the steps before, unless the Krylov space is exhausted."""
        steps = len(self.matrix.diagonal)
        kept = steps if self.matrix.above[-1] == 0 else max(1, steps - max(8, steps // 10))
        return KrylovCurve(self.matrix.leading(kept), self.factor)

    def packed(self) -> Array:
        matrix = self.matrix
        bands = (matrix.diagonal, matrix.below, matrix.above, matrix.readout)
        return np.concatenate([*bands, [self.factor * matrix.norm]])

    @classmethod
    def unpacked(cls, packed: Array) -> "KrylovCurve":
        diagonal, below, above, readout = packed[:-1].reshape(4, -1)
        return cls(Tridiagonal(diagonal, below, above, readout, 1.0), packed[-1])


@dataclass(frozen=True, eq=False)
class RationalCurve:
    """f(z) = (weight + r(z) / w) / w with w = z + i scale, where r is an AAA approximant.

    The form keeps the exact 1/z tail, which Dyson's equation needs.
    """

    remainder: ArrayFunction
    weight: complex
    scale: float

    @classmethod
    def through(
        cls, z: Array, values: Array, moments: Array, scale: float, noise: float
    ) -> "RationalCurve":
        weight, w = moments[0], z + 1j * scale
        # A far point with the exact second coefficient keeps a false tail out of Im Sigma.
        points = np.append(z / scale, 1e7j)
        remainders = np.append((values * w - weight) * w, moments[1] + 1j * scale * weight) / scale
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # the caller measures the curve's error
            remainder = AAA(points, remainders, rtol=noise, max_terms=max(2, len(z) // 2 - 1))
        return cls(remainder, weight, scale)

    def __call__(self, z: Array) -> Array:
        w = z + 1j * self.scale
        return (self.weight + self.scale * self.remainder(z / self.scale) / w) / w
