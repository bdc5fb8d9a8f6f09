"""Densities of states and transport functions of a tight-binding model, by linear tetrahedra.

    rho(e) = mean_k delta(e - e_k),   Phi(e) = mean_k v_k^2 delta(e - e_k)

Each cube of the k-grid is cut into six tetrahedra, within which e_k is linear and v_k^2 constant.
After Lehmann and Taut, Phys. Status Solidi B 54, 469 (1972).
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, permutations

import numpy as np

from heom_mpi import deadline
from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.parallel.tasks import rank_count, scattered
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.physics.lattice.tabulated import TabulatedBand
from heom_mpi.physics.lattice.tight_binding import TightBinding

K_POINTS = 90_000  # of the usual grid; more sharpen singularities, and cost time
BINS = 1000  # of the density of states on the usual grid
MOST_PER_AXIS = 4000
FEWEST_PER_AXIS = 8
LARGEST_EXCESS = 2  # over the usual points, if long hoppings ask for more
FLATTEST = 0.1  # of the largest curvature; a flatter axis would get too few points
CHUNK = 8192  # tetrahedra at a time; more do not fit in the cache
WORTH_SHARING = 5000  # energies on the grid, whose tetrahedra take a few milliseconds
FULL_GRID_UP_TO = 3  # bands; more share the usual number of points


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """The densities of states of a ``model``, one for each orbital.

    Orbitals with the same entry in ``kinds`` share theirs. That is all DMFT needs if no hopping
    joins the orbitals. It also serves where they are ``mixed``, but all of one kind, so that Sigma
    is a multiple of the unit matrix.
    """

    model: TightBinding
    kinds: tuple[int, ...]
    mixed: bool = False

    def grid_shape(self, spacing: float) -> Array:
        """Returns the points along each axis, at this multiple of the usual spacing.

        Axes where the bands curve more get more, which evens out the error. A long hopping needs
        its own number, and the other axes then give way.
        """
        model = self.model
        curvature = np.sqrt(np.abs(model.hoppings).max(axis=(1, 2)) @ model.reduced_cells**2)
        used = curvature > 0
        curvature = np.maximum(curvature, FLATTEST * curvature.max())
        points = K_POINTS * min(1, FULL_GRID_UP_TO / model.size)
        density = (points / curvature[used].prod()) ** (1 / max(1, used.sum()))
        for share in np.geomspace(1, 1e-2, 50):
            counts = np.clip(share * density * curvature, FEWEST_PER_AXIS, MOST_PER_AXIS)
            counts = np.maximum(counts, model.least_grid)
            if counts[used].prod() <= LARGEST_EXCESS * points:
                break
        return np.where(used, 2 * np.floor(np.rint(counts / 2) / spacing), 1).astype(int)

    def bands(self, spacing: float = 1.0) -> tuple[TabulatedBand, ...]:
        """Returns each orbital's band, with Phi along the lattice's first axis.

        ``spacing`` multiplies the usual steps in k and in energy.
        """
        model = self.model
        shape = self.grid_shape(spacing)
        is_even = not model.hoppings.imag.any()
        matrices, slopes = (
            needed_planes(model.on_grid(shape, factors), is_even)
            for factors in (1.0, 1j * Geometry(model).bonds_along(None))
        )
        band = partial(_band, count=round(BINS / spacing))
        if self.mixed:
            pieces = [(matrices[own], slopes[own]) for own in _slabs(matrices[..., 0].shape)]
            energies, velocities = np.concatenate(scattered(_diagonalised, pieces), axis=1)
            return (band(energies, velocities),) * len(self.kinds)
        energies = np.einsum("...mm->...m", matrices).real
        velocities = np.einsum("...mm->...m", slopes).real
        found = {}
        for kind in set(self.kinds):
            chosen = np.equal(self.kinds, kind)
            found[kind] = band(energies[..., chosen], velocities[..., chosen])
        return tuple(found[kind] for kind in self.kinds)


def needed_planes(grid: Array, is_even: bool) -> Array:
    """Returns a periodic grid with its longest axis first, and a plane that closes the last cubes.

    If the energies are even in k, the first half of that axis serves.
    """
    grid = np.moveaxis(grid, int(np.argmax(grid.shape[:3])), 0)
    return grid[: len(grid) // 2 + 1] if is_even else np.concatenate([grid, grid[:1]])


def _slabs(shape: tuple[int, ...]) -> list[slice]:
    """Returns the planes that each rank takes, of energies indexed (k1, k2, k3, band)."""
    count = min(rank_count(), shape[0], 1 + math.prod(shape) // WORTH_SHARING)
    return [slice(*ends) for ends in pairwise(shape[0] * np.arange(count + 1) // count)]


def _diagonalised(piece: tuple[Array, Array]) -> Array:
    """Returns the bands' energies and their velocities, from H(k) and its slope. It is a task."""
    matrices, slopes = piece
    energies, states = np.linalg.eigh(matrices)
    return np.array([energies, (states.conj() * (slopes @ states)).sum(axis=-2).real])


def _band(energies: Array, velocities: Array, count: int) -> TabulatedBand:
    """Returns the density and transport function per band, in ``count`` bins."""
    walls, density, transport = in_bins(energies, velocities**2, count)
    centers = (walls[:-1] + walls[1:]) / 2
    return TabulatedBand.normalised(centers, density, PiecewiseLinear(centers, transport))


def in_bins(energies: Array, weights: Array, count: int) -> tuple[Array, Array, Array]:
    """Returns the walls of ``count`` bins, and in each bin rho and mean_k weight delta(e - e_k).

    Both are per band. The values are indexed (k1, k2, k3, band), on the ``needed_planes``.
    """
    lowest = energies.min()
    highest = energies.max()
    if not highest - lowest > 1e-9 * max(abs(lowest), abs(highest)):
        raise InputError("an orbital has no hopping, so its band is flat")
    step = (highest - lowest) / (count - 4)
    walls = lowest + step * (np.arange(count + 1) - 2)
    heights = (energies - walls[0]) / step
    closed = np.pad([heights, weights], [(0, 0), (0, 0), (0, 1), (0, 1), (0, 0)], mode="wrap")
    cubes = energies[:-1]
    slabs = [closed[:, own.start : own.stop + 1] for own in _slabs(cubes.shape)]
    totals = np.sum(scattered(partial(_binned, count), slabs), axis=0)
    density, weighted = totals / (6 * cubes.size * step)
    return walls, density, weighted


def _binned(count: int, slab: Array) -> Array:
    """Returns the sums of 1 and of v^2 over a slab's tetrahedra, in ``count`` bins of unit width.

    The ``slab`` holds the energy in those units, and v^2. The share of a tetrahedron below a wall
    between bins is a piecewise cubic in the wall's number. Pieces that cover the same walls are
    summed by their coefficients, so the cost does not grow with the number of bins.
    """
    # A tetrahedron's corners are joined by one step along each axis.
    rise = sum(np.abs(np.diff(slab[0], axis=axis)).max() for axis in range(3))
    most_walls = min(int(rise) + 2, count)
    cubics = np.zeros((2, 4, (most_walls + 1) * (count + 1)))
    tops = np.zeros((2, count + 1))
    for order in permutations(range(3)):
        sides = [slice(None, -1)] * 3
        corners = [slab[:, sides[0], sides[1], sides[2]]]
        for axis in order:
            sides[axis] = slice(1, None)
            corners.append(slab[:, sides[0], sides[1], sides[2]])
        energies, squares = np.stack(corners, axis=1).reshape(2, 4, -1)
        for first in range(0, energies.shape[1], CHUNK):
            deadline.stop_if_late()
            chunk = slice(first, first + CHUNK)
            _add_tetrahedra(energies[:, chunk], squares[:, chunk].mean(axis=0), cubics, tops)
    # Wall number (first + offset) is covered by the pieces of every length above the offset.
    by_length = cubics.reshape(2, 4, -1, count + 1)
    by_offset = np.cumsum(by_length[:, :, :0:-1], axis=2)[:, :, ::-1]
    below = np.zeros((2, count + 1))
    for offset in range(by_offset.shape[2]):
        values = float(offset) ** np.arange(4) @ by_offset[:, :, offset]
        below[:, offset:] += values[:, : count + 1 - offset]
    return np.diff(below, axis=1) + tops[:, 1:]


def _add_tetrahedra(corners: Array, squares: Array, cubics: Array, tops: Array) -> None:
    """Adds tetrahedra with these energies (corner, tetrahedron) and v^2 to two tables.

    Both have a row for the weight 1 and one for v^2. ``cubics`` sums the four coefficients of the
    pieces, by the number of walls that they cover and the first of those. ``tops`` sums the
    weights by the first wall that lies above the whole tetrahedron.
    """
    energies = list(corners)
    for low, high in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):  # np.sort is slow for four values
        pair = energies[low], energies[high]
        energies[low] = np.minimum(*pair)
        energies[high] = np.maximum(*pair)
    ascending = np.array(energies) + 1e-7 * np.arange(4)[:, None]  # keeps the corners distinct
    e1, e2, e3, e4 = ascending
    walls = np.ceil(ascending).astype(int)
    middle = 1 / ((e3 - e1) * (e4 - e1))
    bend = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
    pieces = (  # each one's origin, and its coefficients in powers of the height above that
        (e1, 0, 0, 0, middle / (e2 - e1)),
        (e2, middle * (e2 - e1) ** 2, 3 * middle * (e2 - e1), 3 * middle, -middle * bend),
        (e4, 1, 0, 0, 1 / ((e4 - e1) * (e4 - e2) * (e4 - e3))),
    )
    for (first, end), (origin, c0, c1, c2, c3) in zip(pairwise(walls), pieces, strict=True):
        x = first - origin
        from_first_wall = (
            c0 + x * (c1 + x * (c2 + x * c3)),
            c1 + x * (2 * c2 + 3 * x * c3),
            c2 + 3 * x * c3,
            c3,
        )
        places = (end - first) * tops.shape[1] + first
        for power, coefficients in enumerate(from_first_wall):
            np.add.at(cubics[0, power], places, coefficients)
            np.add.at(cubics[1, power], places, coefficients * squares)
    np.add.at(tops[0], walls[3], 1.0)
    np.add.at(tops[1], walls[3], squares)
