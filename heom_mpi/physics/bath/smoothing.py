"""The smoothing of Gamma on the real axis, which keeps Delta on the Matsubara axis.

Sharp features cost many modes. Averages and G(i w_n) depend only on Delta(i w_n), so a smoothed
Gamma with the same Matsubara values changes none of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates

from heom_mpi._types import Array, ArrayFunction, Points, RealGrid
from heom_mpi.physics.bath.entropy import Entropy
from heom_mpi.physics.bath.matrices import spectral_part

POINTS_PER_BROADENING = 4  # more make Delta exact nearer to the axis, and slow the lattice's sums
# More Matsubara points pin Delta between them better, and make the matching more nearly singular.
MATSUBARA_REACH = 1.5  # times the bath's reach
FEWEST_MATSUBARA = 8.0  # the points reach at least the frequency of this number
POINTS_PER_EFOLD = 3
# Larger divisors resolve a hot bath with more points.
CORE_OF_REACH = 16  # the core is at most the reach divided by this
CORE_OF_WIDEST = 3  # and at most ``widest`` divided by this
# A later, steeper taper keeps more tail, and is harder to fit.
TAPER_START = 1.3  # the end of the mesh, over the frequency at which the taper is 1/e
TAPER_POWER = 10
EMPHASIS = 10  # of the highest Matsubara points; more fixes the total weight at the low ones' cost
# More freedom in the matching meets Delta(i w_n) more closely, and bends the real axis more.
FREEDOM = 10.0  # the variance of Gamma's change, in units of the bias's square
LEAST_UNCERTAINTY = 3e-3  # of Gamma, where the bias is smaller
TIGHTEST_MATCH = 1e-7  # relative; below it the factor would follow rounding errors
OFFSET = 0.37  # keeps round inputs away from a tie in the number of mesh points


def matsubara_points(temperature: float, reach: float) -> Array:
    """Returns the first few i w_n, and then geometrically spaced ones to beyond the reach."""
    last = max(FEWEST_MATSUBARA, MATSUBARA_REACH * reach / (np.pi * temperature))
    numbers = np.unique(
        np.rint(np.geomspace(1, last, int(POINTS_PER_EFOLD * np.log(last)) + POINTS_PER_EFOLD))
    )
    return 1j * np.pi * temperature * (2 * numbers - 1)


def spline_at(values: Array, positions: Array) -> Array:
    """Returns the cubic spline through evenly spaced values; it is zero outside them.

    The ``positions`` count those values from 0, and need not be whole numbers.
    """
    columns = [map_coordinates(c, positions[None]) for c in values.reshape(len(values), -1).T]
    return np.stack(columns, axis=-1).reshape(len(positions), *values.shape[1:])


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
    points_per_broadening: float = POINTS_PER_BROADENING
    blur: float = 0.0  # the width of a last Gaussian, in units of the broadening

    @property
    def core(self) -> float:
        """Returns the scale of the finest structure: pi T, or a part of a narrower band."""
        return min(
            np.pi * self.temperature, self.reach / CORE_OF_REACH, self.widest / CORE_OF_WIDEST
        )

    def coordinate(self, omega: RealGrid) -> Array:
        """Returns x(w) = asinh(w / core) + w / widest, in which the mesh is evenly spaced."""
        return np.arcsinh(omega / self.core) + omega / self.widest

    def _stretch(self, omega: RealGrid, core: float) -> Array:
        """Returns dw/dx, for a mesh with this core."""
        return 1 / (1 / np.hypot(omega, core) + 1 / self.widest)

    def broadening(self, omega: RealGrid) -> Array:
        """Returns eta(w) = smoothing dw/dx, with a core of at least ``finest``."""
        return self.smoothing * self._stretch(omega, max(self.core, self.finest))

    @cached_property
    def omega(self) -> Array:
        """Returns the mesh's ascending frequencies, which include 0 and are symmetric about it."""
        step = self.smoothing / self.points_per_broadening
        half = round(float(self.coordinate(np.array(self.reach))) / step / 2 + OFFSET)
        x = step * np.arange(1, 2 * half + 1)
        omega = np.zeros_like(x)
        for _ in range(40):  # Newton's method rises to the root, since x(w) is concave
            omega += (x - self.coordinate(omega)) * self._stretch(omega, self.core)
        return np.concatenate([-omega[::-1], [0.0], omega])

    @cached_property
    def weights(self) -> Array:
        """Returns the step dw at each frequency, so that int dw g = sum weights g."""
        return self.smoothing * self._stretch(self.omega, self.core) / self.points_per_broadening

    @cached_property
    def matsubara(self) -> Array:
        """Returns the points i w_n at which a smoothing keeps Delta."""
        return matsubara_points(self.temperature, self.reach)

    def kernel(self, z: Points) -> Array:
        """Returns K = dw / (pi (z - w)), so that Delta = K @ Gamma several steps above the axis."""
        return self.weights / np.pi / (z[:, None] - self.omega)

    @cached_property
    def taper(self) -> Array:
        """Returns a factor that takes Gamma to zero at the ends of the mesh without a kink."""
        return np.exp(-((TAPER_START * self.omega / self.omega[-1]) ** TAPER_POWER))

    def _gaussian_filtered(self, values: Array) -> Array:
        """Returns the values convolved along their first axis with the Gaussian of the blur."""
        width = self.blur * self.points_per_broadening
        return gaussian_filter1d(values, width, axis=0, truncate=7) if width else values

    def blurred(self, gamma: Array) -> Array:
        """Returns the bath that a ``matched`` Gamma stands for: its convolution with the blur."""
        return (self._gaussian_filtered((gamma.T * self.weights).T).T / self.weights).T

    def smoothed(self, delta: ArrayFunction) -> tuple[Array, Array]:
        """Returns the Gamma of 2 Delta(w + i eta) - Delta(w + 2i eta), and the size of its bias.

        That Gamma is the true one convolved with a positive kernel, so it stays positive. The bias
        is |eta^2 Delta''|. Both are given on the mesh, and are tapered.
        """
        eta = self.broadening(self.omega)
        above_axis = delta(np.concatenate([self.omega + 1j * height * eta for height in (1, 2, 3)]))
        near, far, farthest = np.split(above_axis, 3)
        taper = self.taper[:, None, None]
        return spectral_part(2 * near - far) * taper, np.abs(near - 2 * far + farthest) * taper

    def matched(
        self, gamma: Array, bias: Array, matsubara_values: Array, tolerance: float
    ) -> Array:
        """Returns the Gamma of greatest entropy relative to ``gamma`` whose blur keeps Delta.

        Its Delta meets the ``matsubara_values`` to about the ``tolerance``. It has the form
        gamma exp(a sum_n lambda_n k_n), with the real and imaginary parts k_n of each point's
        kernel. The freedom a follows the smoothing's ``bias``, so that Gamma stays as it is
        wherever it was right.
        """
        size = gamma.shape[-1]
        # The emphasis lets the high frequencies, where Delta is small, fix the total weight.
        emphasis = np.hypot(1, EMPHASIS * self.matsubara.imag / self.reach)
        kernel = emphasis[:, None] / np.pi / (self.matsubara[:, None] - self.omega)
        rows = np.vstack([kernel.real, -kernel.imag])
        rows = self._gaussian_filtered(rows.T).T
        scaled = matsubara_values * emphasis[:, None, None]
        wanted = np.concatenate([spectral_part(-1j * scaled), spectral_part(scaled)])
        mean = np.maximum(np.trace(gamma, axis1=1, axis2=2).real / size, 0)
        uncertainty = np.hypot(bias.max(axis=(1, 2)), LEAST_UNCERTAINTY * mean) + 1e-30 * mean.max()
        entropy = Entropy(
            rows=rows,
            prior=self.weights[:, None, None] * (gamma.real if size == 1 else gamma),
            freedom=FREEDOM * self.broadening(self.omega) * uncertainty**2 / (mean + uncertainty),
            noise=max(tolerance, TIGHTEST_MATCH * np.abs(matsubara_values).max()),
        )
        weights, _ = entropy.maximised(wanted.real if size == 1 else wanted)
        return weights / self.weights[:, None, None]


@dataclass(frozen=True, eq=False)
class Sampled:
    """A ``Hybridization`` whose smooth Gamma is given by its ``values`` on a ``mesh``."""

    mesh: Mesh
    values: Array

    def delta(self, z: Points) -> Array:
        """Returns Delta(z) = sum dw/pi Gamma(w) / (z - w), which holds only well above the axis."""
        return np.tensordot(self.mesh.kernel(z), self.values, 1)

    def gamma(self, omega: RealGrid) -> Array:
        """Returns Gamma(w), by a cubic spline in the mesh's coordinate."""
        mesh = self.mesh
        steps = mesh.coordinate(omega) * mesh.points_per_broadening / mesh.smoothing
        return spline_at(self.values, steps + len(self.values) // 2)

    @property
    def reach(self) -> float:
        """Returns half of the mesh's reach, since the outer half holds only tails."""
        return self.mesh.reach / 2
