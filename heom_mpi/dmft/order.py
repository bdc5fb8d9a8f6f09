"""Magnetic or charge order near its transition, where the plain loop hardly moves.

The order's amplitude x is the size of the part of Delta(i w_n) that is odd in the spin, or in
the sublattice for charge order. As in Landau's theory, an iteration multiplies it by 1 + g, with
the growth rate g = a - b x^2. The ordered state has the eigenvalue 1 - 2 b x^2, and the paramagnet
x = 0 is a fixed point even if a > 0. So near the transition a small residual means little.

The mixer therefore sees the bath with its odd part magnified to s = sqrt(x^2 + 1 / 4b). There the
eigenvalue is 1/2 - 2 b x^2, and the paramagnet is no fixed point. An error of Delta then moves x by
(s / x)^2 times as much as the mixer's own slowest mode tells.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import SMALL_GAMMA

UNORDERED = 1e-9  # a smaller amplitude is rounding
NOISE_SHARE = 0.03  # of the accuracy: about what the bath's approximations leave in Delta(i w_n)
UNLIKE = 1.5  # the factor by which b must change before the mixer's history is given up for it


@dataclass(frozen=True, eq=False, kw_only=True)
class Landau:
    """The coefficients of the order's growth rate g = a - b x^2.

    ``b`` was measured at the ``amplitude`` x. ``a`` is that of the present rung, and ``a_below``
    has those of the lower rungs. While the loop is paramagnetic, its stability is tested with the
    weakly ordered bath ``probe``.
    """

    b: float
    amplitude: float
    a: float | None = None
    a_below: tuple[float, ...] = ()
    polarisation: float = 0.0  # the largest (n_up - n_down) / 2x
    probe: Array | None = None
    probe_error: float = 0.0  # of its growth rate, since its shape is no exact eigenvector
    is_wrong_phase: bool = False  # the order has died out, or the paramagnet is unstable
    is_reversed: bool = False  # the first site has N_up < N_down, or is the emptier one

    def after_refinement(self, rungs_before: int, rungs: int) -> "Landau":
        """Returns the coefficients after the rungs below the present one have become ``rungs``.

        ``a`` must be measured again. If a rung has been added, the last ``a`` joins ``a_below``.
        """
        a_below = self.a_below
        if rungs > rungs_before and self.a is not None:
            a_below = (*a_below, self.a)
        return replace(self, a=None, a_below=a_below[:rungs])


@dataclass(frozen=True, eq=False)
class Order:
    """The part of the baths that changes sign with the order, and variables that mix it well.

    It vanishes unless reversing the order is a symmetry of the lattice problem ``setup``.
    """

    setup: LatticeProblem
    landau: Landau | None

    @cached_property
    def _kernel(self) -> Array:
        """Returns the matrix from Gamma on the mesh to Delta(i w_n) over the energy scale."""
        mesh = self.setup.mesh
        return mesh.kernel(mesh.matsubara) / self.setup.lattice.kept_scale

    def odd(self, gamma: Array) -> Array:
        """Returns (Gamma - its image with the order reversed) / 2, or 0 in a field."""
        frame = self.setup.lattice.frame
        flipped = frame.columns(self.setup.with_order_reversed(frame.matrices(gamma))).real
        return (gamma - flipped) / 2

    def size(self, gamma: Array) -> float:
        """Returns the norm of a bath's Delta(i w_n), per column and over the energy scale."""
        delta = self._kernel @ self.setup.mesh.blurred(gamma)
        return float(np.linalg.norm(delta) / np.sqrt(gamma.shape[1]))

    def amplitude(self, gamma: Array) -> float:
        """Returns x, the size of the odd part."""
        return self.size(self.odd(gamma))

    def growth_rate(self, gamma: Array, next_gamma: Array) -> float:
        """Returns g = x' / x - 1 of the iteration from one bath to the next."""
        return self.amplitude(next_gamma) / self.amplitude(gamma) - 1

    def scaled(self, gamma: Array, factor: float) -> Array:
        """Returns the bath with its odd part multiplied by the factor."""
        return gamma + (factor - 1) * self.odd(gamma)

    def polarised(self, gamma: Array, like: Array, amplitude: float) -> Array:
        """Returns the bath with the odd part of another, at this amplitude. It stays positive."""
        even = self.scaled(gamma, 0)
        return np.maximum(even + self.odd(like) * amplitude / self.amplitude(like), 1e-3 * even)

    def trial(self, gamma: Array) -> Array:
        """Returns a bath that differs clearly, and only in its amplitude, to measure b with."""
        height = self.scaled(gamma, 0) + SMALL_GAMMA * self.setup.lattice.kept_scale
        room = (height / (np.abs(self.odd(gamma)) + 1e-300)).min()  # before Gamma turns negative
        return self.polarised(gamma, gamma, self.amplitude(gamma) * (room if room > 4 else 1) / 2)

    def saturation(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
        """Returns b = -dg / d(x^2) from two iterations, each given as its bath and the next.

        At a first-order transition b is not positive. It is kept large enough for 1 / 4b to stay
        below the square of the whole Delta.
        """
        squares = self.amplitude(second[0]) ** 2 - self.amplitude(first[0]) ** 2
        slope = (self.growth_rate(*first) - self.growth_rate(*second)) / squares
        return max(slope, 1 / (2 * self.size(first[0])) ** 2)

    @property
    def is_present(self) -> bool:
        """Returns whether the loop is in the ordered phase."""
        return self.landau is not None and self.landau.probe is None

    @property
    def _offset(self) -> float:
        """Returns s^2 - x^2."""
        return 0.0 if self.landau is None else 1 / (4 * self.landau.b)

    @property
    def least_amplitude(self) -> float:
        """Returns the x below which noise would swamp the growth rate. Order stays above it."""
        noise = NOISE_SHARE * self.setup.accuracy * self.setup.resolution.modes
        return float(np.cbrt(noise * self._offset))

    def magnification(self, gamma: Array) -> float:
        """Returns s / x, or 1 without order."""
        if not self.is_present:
            return 1.0
        return float(np.sqrt(1 + self._offset / self.amplitude(gamma) ** 2))

    def least_amplification(self, gamma: Array) -> float:
        """Returns the mixer's 1 / (1 - lambda) = 1 / 2 b s^2 for the least b, or 1 without order.

        The mixer's own estimate can be far lower, since its moves lie mostly along faster modes.
        """
        if not self.is_present:
            return 1.0
        return 2 * UNLIKE * self._offset / (self._offset + self.amplitude(gamma) ** 2)

    def is_dying(self, gamma: Array, next_gamma: Array) -> bool:
        """Returns whether this iteration asks for less than the least amplitude."""
        wanted = self.amplitude(next_gamma) * self.magnification(gamma)
        return wanted**2 < self._offset + self.least_amplitude**2

    def magnified(self, gamma: Array, next_gamma: Array) -> tuple[Array, Array]:
        """Returns a bath and the next as the mixer sees them, with their odd parts times s / x."""
        if not self.is_present:
            return gamma, next_gamma
        factor = self.magnification(gamma)
        least = np.sqrt(self._offset + self.least_amplitude**2)
        # A dying order is filled up in its present shape. What is left of it in the next bath may
        # hardly show in Delta(i w_n), and at that amplitude would be huge on the real axis.
        lacking = max(0.0, least - factor * self.amplitude(next_gamma))
        filled_up = lacking * self.odd(gamma) / self.amplitude(gamma)
        return self.scaled(gamma, factor), self.scaled(next_gamma, factor) + filled_up

    def reduced(self, magnified: Array) -> Array:
        """Returns the bath that a magnified one stands for, with x = sqrt(s^2 - 1 / 4b)."""
        if not self.is_present:
            return magnified
        size = self.amplitude(magnified)
        amplitude = np.sqrt(max(size**2 - self._offset, self.least_amplitude**2))
        return self.scaled(magnified, amplitude / size)
