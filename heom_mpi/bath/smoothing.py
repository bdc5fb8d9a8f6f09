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

POINTS_PER_BROADENING = 4


def matsubara_anchors(temperature: float, reach: float) -> Array:
    """The first Matsubara frequencies, then geometrically spaced ones to beyond the reach."""
    last = max(8.0, 1.5 * reach / (np.pi * temperature))
    numbers = np.unique(np.rint(np.geomspace(1, last, 3 + int(3 * np.log(last)))))
    return 1j * np.pi * temperature * (2 * numbers - 1)


@dataclass(frozen=True)
class Mesh:
    """Real frequencies, evenly spaced in x = asinh(w / core) + w / widest, out to ``reach``.

    The broadening is smoothing * dw/dx: proportional to |w| at first, then levelling off. Structure
    on a scale below ``finest`` is kept only as far as the Matsubara values insist on it.
    """

    temperature: float
    reach: float
    smoothing: float
    widest: float
    finest: float = 0.0

    @property
    def core(self) -> float:
        """The scale of the finest structure: pi T, or a part of the band if that is narrower."""
        return min(np.pi * self.temperature, self.reach / 16, self.widest / 3)

    def coordinate(self, omega: Array) -> Array:
        return np.arcsinh(omega / self.core) + omega / self.widest

    def _stretch(self, omega: Array, core: float) -> Array:
        return 1 / (1 / np.hypot(omega, core) + 1 / self.widest)

    def broadening(self, omega: Array) -> Array:
        return self.smoothing * self._stretch(omega, max(self.core, self.finest))

    @cached_property
    def omega(self) -> Array:
        step = self.smoothing / POINTS_PER_BROADENING
        half = round(float(self.coordinate(np.array(self.reach))) / step / 2 + 0.37)
        x = step * np.arange(1, 2 * half + 1)
        omega = np.zeros_like(x)
        for _ in range(40):  # Newton's method rises to the root, since x(w) is concave
            omega += (x - self.coordinate(omega)) * self._stretch(omega, self.core)
        return np.concatenate([-omega[::-1], [0.0], omega])

    @cached_property
    def weights(self) -> Array:
        return self.smoothing * self._stretch(self.omega, self.core) / POINTS_PER_BROADENING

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

    def smoothed(self, delta: ArrayFunction, extra: float = 1.0) -> Array:
        """Gamma of 2 Delta(w + i eta) - Delta(w + 2i eta): a positive kernel, biased in eta^2."""
        eta = extra * self.broadening(self.omega)
        both = delta(np.concatenate([self.omega + 1j * eta, self.omega + 2j * eta]))
        near, far = np.split(both, 2)
        return spectral_part(2 * near - far) * self.taper[:, None, None]

    def matched(self, gamma: Array, anchor_values: Array, tolerance: float) -> Array:
        """Gamma times a smooth positive factor that restores Delta at the anchors, to a tolerance.

        The factor is exp(sum_n lambda_n k_n(w)), with a plain and a skew Lorentzian k_n of each
        anchor's width, found by Gauss-Newton steps. Narrow ones are penalised, since they make slow
        modes. For a matrix the factor follows the trace, and the rest is corrected to first order.
        """
        size = gamma.shape[-1]
        widths = self.anchors.imag
        # The emphasis lets the high anchors, where Delta is small, fix the total weight.
        emphasis = np.hypot(1, 10 * widths / self.reach)
        kernel = self.kernel(self.anchors) * emphasis[:, None]
        rows = np.vstack([kernel.real, -kernel.imag])
        narrow = self.finest / widths
        allowed = 1 / ((1 + 9 * narrow**2) * (1 + narrow**4))
        lorentzians = (allowed * widths)[:, None] / (self.anchors[:, None] - self.omega)
        shapes = np.vstack([lorentzians.real, -lorentzians.imag]).T
        scaled = anchor_values * emphasis[:, None, None]
        wanted = np.concatenate([spectral_part(-1j * scaled), spectral_part(scaled)])
        multipliers = np.zeros_like(wanted)
        stiffness = (tolerance * np.abs(anchor_values).max()) ** 2
        for _ in range(40):
            trace = np.abs(np.trace(gamma, axis1=1, axis2=2)) / size
            slopes = (rows * trace) @ shapes
            missing = np.tensordot(slopes.T, wanted - np.tensordot(rows, gamma, 1), 1)
            inverse = np.linalg.inv(slopes.T @ slopes + stiffness * np.eye(len(slopes)))
            step = np.tensordot(inverse, missing - stiffness * multipliers, 1)
            change = np.tensordot(shapes, step, 1)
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
        spline = CubicSpline(self.mesh.coordinate(self.mesh.omega), self.values, extrapolate=False)
        return np.nan_to_num(spline(self.mesh.coordinate(omega)))

    @property
    def reach(self) -> float:
        return self.mesh.reach / 2
