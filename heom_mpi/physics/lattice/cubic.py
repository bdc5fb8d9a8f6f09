"""The square and the simple cubic lattice, with a hopping t' along the diagonals of their faces.

    e(k) = -2t sum_i cos k_i - 4t' sum_{i<j} cos k_i cos k_j

At a fixed cos k = c along one axis, that is -2t c plus the band of one dimension less, with the
hopping t + 2t' c. So each function of the band is a mean over k of that lower band's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi._types import Array
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.analytic import square_hilbert
from heom_mpi.physics.lattice.base import off_axis
from heom_mpi.physics.lattice.tight_binding import TightBinding

DIMENSIONS = {"square": 2, "cubic": 3}
# Of the quadrature between two singular points. More add digits, and cost time.
HILBERT_NODES = 41
TRANSPORT_NODES = 15
TRANSPORT_ENERGIES = 2000
POINTS_PER_PASS = 100  # more do not fit in the cache


def cubic_hoppings(dimensions: int, t: ArrayLike, t_prime: ArrayLike) -> TightBinding:
    """Returns the model of orbitals that no hopping joins, from a list of t and one of t'."""
    cells = np.array(list(product((1, -1, 0), repeat=dimensions)))
    cells = np.pad(cells, ((0, 0), (0, 3 - dimensions)))
    steps = np.abs(cells).sum(axis=1)[:, None]
    amplitudes = -np.select([steps == 1, steps == 2], [np.atleast_1d(t), np.atleast_1d(t_prime)])
    used = amplitudes.any(axis=1)
    unit = np.eye(amplitudes.shape[1], dtype=complex)
    return TightBinding(cells=cells[used], hoppings=amplitudes[used, :, None] * unit)


def checkerboard(band: TightBinding) -> TightBinding:
    """Returns one orbital's model in a cell of two sites, with x + y + z even and odd."""
    first = np.repeat([0, 1], len(band.cells))
    targets = np.tile(band.cells, (2, 1)) + np.outer(first, [1, 0, 0])
    doubled, second = np.divmod(targets.sum(axis=1), 2)
    # The new lattice vectors are (2, 0, 0), (-1, 1, 0) and (-1, 0, 1).
    cells = np.column_stack([doubled, targets[:, 1:]])
    values = np.tile(band.hoppings.ravel(), 2)
    model = TightBinding.of_elements(2, cells, np.column_stack([first, second]), values)
    return replace(model, parts=(1, 1))


@dataclass(frozen=True)
class SecondNeighbourBand:
    """The ``Band`` of the square or cubic lattice, in 2 or 3 ``dimensions``, with t' != 0."""

    dimensions: int
    t: float
    t_prime: float

    @property
    def mean(self) -> float:
        """Returns zero, since the sites have no level."""
        return 0.0

    @property
    def variance(self) -> float:
        """Returns the sum of the squared hoppings from one site."""
        return 2 * self.dimensions * (self.t**2 + (self.dimensions - 1) * self.t_prime**2)

    @property
    def edges(self) -> tuple[float, float]:
        """Returns the lowest and the highest energy. Both lie at corners of the zone."""
        corners = _corners(self.dimensions, np.array(self.t), self.t_prime)
        return float(corners.min()), float(corners.max())

    def hilbert(self, zeta: Array) -> Array:
        """Returns G(zeta): in closed form for the square lattice, and its mean over k_z."""
        zeta = off_axis(zeta, self.t)
        square = partial(square_hilbert, t_prime=self.t_prime)
        if self.dimensions == 2:
            return square(zeta, self.t)
        cubic = partial(_mean_over_axis, square, 2, self.t_prime, HILBERT_NODES)
        return self._in_passes(cubic, zeta)

    def transport_function(self) -> PiecewiseLinear:
        """Returns Phi(e), as the mean of a chain's over the other axes."""
        lowest, highest = self.edges
        shares = (1 - np.cos(np.linspace(0, np.pi, TRANSPORT_ENERGIES))) / 2
        energies = lowest + (highest - lowest) * shares
        phi: Callable[[Array, Array], Array] = _chain_transport
        for dimensions in range(1, self.dimensions):
            phi = partial(_mean_over_axis, phi, dimensions, self.t_prime, TRANSPORT_NODES)
        return PiecewiseLinear(energies, self._in_passes(phi, energies))

    def _in_passes(self, function: Callable[[Array, Array], Array], energies: Array) -> Array:
        """Returns a function of the energy and of t, evaluated for a few energies at a time."""
        parts = np.array_split(energies, 1 + len(energies) // POINTS_PER_PASS)
        return np.concatenate([function(part, np.full(len(part), self.t)) for part in parts])


def _chain_transport(energy: Array, t: Array) -> Array:
    """Returns a chain's Phi(e) = sqrt(4t^2 - e^2) / pi."""
    return np.sqrt(np.maximum(4 * t**2 - energy**2, 0)) / np.pi


def _corners(dimensions: int, t: Array, t_prime: float) -> Array:
    """Returns e(k) at each kind of corner of the zone, along a new last axis.

    There sum_i cos k_i = s, and sum_{i<j} cos k_i cos k_j = (s^2 - dimensions) / 2.
    """
    sums = np.arange(-dimensions, dimensions + 1, 2)
    return -2 * t[..., None] * sums - 2 * t_prime * (sums**2 - dimensions)


def _singular_cosines(dimensions: int, t_prime: float, energy: Array, t: Array) -> Array:
    """Returns the c at which e + 2tc is a van Hove point of the band with the hopping t + 2t'c.

    That band has so many ``dimensions``. Besides its corners, a square lattice may have a saddle at
    t^2 / t'. The result is indexed (energy, point).
    """
    offsets = energy[:, None] - _corners(dimensions, t, t_prime)
    slopes = 2 * t[:, None] + 4 * t_prime * np.arange(-dimensions, dimensions + 1, 2)
    cosines = -offsets / np.where(slopes, slopes, 1e-30)
    if dimensions == 2:
        root = np.sqrt(4 * t_prime * energy - 3 * t**2 + 0j).real
        cosines = np.column_stack([cosines, (np.array([root, -root]) - t).T / (4 * t_prime)])
    return np.clip(cosines, -1, 1)


def _mean_over_axis(
    function: Callable[[Array, Array], Array],
    dimensions: int,
    t_prime: float,
    nodes: int,
    energy: Array,
    t: Array,
) -> Array:
    """Returns the mean over k of function(energy + 2t cos k, t + 2t' cos k), for two vectors.

    The function belongs to a band of so many ``dimensions``. Between its singular points the
    tanh-sinh rule is used, which no singular end disturbs.
    """
    singular = np.sort(np.arccos(_singular_cosines(dimensions, t_prime, energy.real, t)))
    walls = np.pad(singular, ((0, 0), (1, 1)), constant_values=(0, np.pi))
    point, piece = np.nonzero(np.diff(walls))
    lengths = np.diff(walls)[point, piece]
    steps = np.linspace(-1, 1, nodes) * np.log(nodes / 2)
    stretched = np.pi / 2 * np.sinh(steps)
    weights = np.cosh(steps) / np.cosh(stretched) ** 2
    cosines = np.cos(walls[point, piece] + np.outer((1 + np.tanh(stretched)) / 2, lengths))
    values = function(
        (energy[point] + 2 * t[point] * cosines).ravel(), (t[point] + 2 * t_prime * cosines).ravel()
    )
    total = np.zeros_like(energy)
    np.add.at(total, point, weights @ values.reshape(cosines.shape) * lengths)
    return total / (np.pi * weights.sum())
