"""Smooth Gamma on the real axis while keeping Delta on the Matsubara axis.

Sharp features cost many modes. Averages and G(i w_n) depend only on Delta(i w_n), so a smoothed
Gamma with the same Matsubara values changes none of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.bath.lorentzians import spectral_part

STIFFNESS = 1e-5  # damps corrections that the Matsubara values barely determine


def matsubara_anchors(temperature: float, reach: float) -> Array:
    """The first Matsubara frequencies, then geometrically spaced ones to beyond the reach."""
    last = max(8.0, 1.5 * reach / (np.pi * temperature))
    numbers = np.unique(np.rint(np.geomspace(1, last, 3 + int(3 * np.log(last)))))
    return 1j * np.pi * temperature * (2 * numbers - 1)


@dataclass(frozen=True)
class Mesh:
    """Real frequencies w = core sinh(x), with x evenly spaced, out to ``reach``."""

    temperature: float
    reach: float
    step: float

    @property
    def core(self) -> float:
        """The scale of the finest structure: pi T, or a part of the band if that is narrower."""
        return min(np.pi * self.temperature, self.reach / 16)

    @cached_property
    def x(self) -> Array:
        count = round(np.arcsinh(self.reach / self.core) / self.step + 0.37)
        return self.step * np.arange(-count, count + 1)

    @cached_property
    def omega(self) -> Array:
        return self.core * np.sinh(self.x)

    @cached_property
    def weights(self) -> Array:
        return self.core * np.cosh(self.x) * self.step

    @cached_property
    def anchors(self) -> Array:
        return matsubara_anchors(self.temperature, self.reach)

    def kernel(self, z: Array) -> Array:
        """Delta(z) = kernel @ Gamma, for z several mesh steps above the real axis."""
        return self.weights / np.pi / (z[:, None] - self.omega)

    @cached_property
    def taper(self) -> Array:
        """Takes Gamma to zero at the ends of the mesh without a kink."""
        return np.exp(-((1.3 * self.omega / self.omega[-1]) ** 10))

    def broadening(self, smoothing: float, widest: float, omega: Array) -> Array:
        """eta = smoothing * sqrt(w^2 + core^2), which levels off at smoothing * widest."""
        return smoothing / np.hypot(1 / np.hypot(omega, self.core), 1 / widest)

    def smoothed(self, delta: ArrayFunction, broadening: Array) -> Array:
        """Gamma of 2 Delta(w + i eta) - Delta(w + 2i eta): a positive kernel with a bias in eta^2."""
        both = delta(np.concatenate([self.omega + 1j * broadening, self.omega + 2j * broadening]))
        near, far = np.split(both, 2)
        return spectral_part(2 * near - far) * self.taper[:, None, None]

    def matched(self, gamma: Array, anchor_values: Array) -> Array:
        """Gamma times a smooth positive factor that restores Delta at the anchors.

        This is the maximum-entropy correction Gamma exp(sum_n lambda_n k_n(w)), by Newton's method.
        For a matrix the factor follows the trace, and the rest is corrected to first order.
        """
        size = gamma.shape[-1]
        # Relative to |z|, every anchor counts alike; the high ones fix the total weight.
        emphasis = np.hypot(self.reach / 10, self.anchors.imag)
        kernel = self.kernel(self.anchors) * emphasis[:, None]
        rows = np.vstack([kernel.real, -kernel.imag])
        shapes = rows / self.weights
        scaled = anchor_values * emphasis[:, None, None]
        wanted = np.concatenate([spectral_part(-1j * scaled), spectral_part(scaled)])
        multipliers, stiffness = np.zeros_like(wanted), None
        for _ in range(40):
            trace = np.abs(np.trace(gamma, axis1=1, axis2=2)) / size
            normal = (rows * trace) @ shapes.T
            stiffness = stiffness or STIFFNESS * np.trace(normal) / len(normal)
            missing = wanted - np.tensordot(rows, gamma, 1) - stiffness * multipliers
            step = np.tensordot(np.linalg.inv(normal + stiffness * np.eye(len(normal))), missing, 1)
            change = np.tensordot(shapes.T, step, 1)
            largest = np.abs(change).max()
            change, multipliers = change / max(1, largest), multipliers + step / max(1, largest)
            mean = np.trace(change, axis1=1, axis2=2).real[:, None, None] / size
            gamma = gamma * np.exp(mean) + trace[:, None, None] * (change - mean * np.eye(size))
            if largest < 1e-6:
                break
        return gamma


@dataclass(frozen=True, eq=False)
class Sampled:
    """A smooth Gamma on a mesh. ``delta`` holds only well above the real axis."""

    mesh: Mesh
    values: Array

    def delta(self, z: Array) -> Array:
        return np.tensordot(self.mesh.kernel(z), self.values, 1)

    def gamma(self, omega: Array) -> Array:
        x = np.arcsinh(omega / self.mesh.core)
        return np.nan_to_num(CubicSpline(self.mesh.x, self.values, extrapolate=False)(x))

    @property
    def reach(self) -> float:
        return self.mesh.reach / 2
