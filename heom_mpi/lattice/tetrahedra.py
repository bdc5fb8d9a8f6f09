"""Densities of states of a tight-binding Hamiltonian, by linear tetrahedra.

After Lehmann and Taut, Phys. Status Solidi B 54, 469 (1972).
"""

from dataclasses import dataclass
from functools import partial
from itertools import permutations, product

import numpy as np

from heom_mpi import deadline
from heom_mpi._types import Array, IntArray
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.errors import InputError
from heom_mpi.hierarchy.auxiliaries import ranges
from heom_mpi.lattice.geometry import Geometry
from heom_mpi.lattice.tabulated import TabulatedBand
from heom_mpi.lattice.tight_binding import TightBinding
from heom_mpi.parallel.tasks import scattered

# The usual k-grid and the bins of its density of states. More sharpen singularities, and cost time.
K_POINTS, MOST_PER_AXIS, BINS = 90_000, 4000, 1000
FEWEST_PER_AXIS = 8
LARGEST_EXCESS = 2  # over the usual points, if long hoppings ask for more
FLATTEST = 0.1  # of the largest curvature; a flatter axis would get too few points
CHUNK, SLABS = 1024, 8  # tetrahedra at a time; parts of the grid, which the ranks share
FULL_GRID_UP_TO = 3  # bands; more share the usual number of points


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """One density of states for each orbital; orbitals of one of the ``kinds`` share theirs.

    That is all DMFT needs if no hopping joins the orbitals. It also serves where they are
    ``mixed``, but all of one kind, so that Sigma is a multiple of the unit matrix.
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

    def bands(self, spacing: float = 1.0, axis: int | None = None) -> tuple[TabulatedBand, ...]:
        """At this multiple of the usual k and energy spacing, with Phi along a Cartesian axis."""
        model, shape = self.model, self.grid_shape(spacing)
        matrices = model.on_grid(shape)
        slopes = model.on_grid(shape, 1j * Geometry(model).bonds_along(axis))
        bins = round(BINS / spacing)
        if self.mixed:
            energies, states = np.linalg.eigh(matrices)
            velocities = (states.conj() * (slopes @ states)).sum(axis=-2).real
            return (_band(energies, velocities, bins),) * len(self.kinds)
        diagonals = [np.einsum("...mm->...m", m).real for m in (matrices, slopes)]
        found = {
            kind: _band(diagonals[0][..., chosen], diagonals[1][..., chosen], bins)
            for kind in set(self.kinds)
            for chosen in [np.equal(self.kinds, kind)]
        }
        return tuple(found[kind] for kind in self.kinds)


def _band(energies: Array, velocities: Array, count: int) -> TabulatedBand:
    """The density and transport function per band, from values indexed (k1, k2, k3, band)."""
    lowest, highest = energies.min(), energies.max()
    if not highest - lowest > 1e-9 * max(abs(lowest), abs(highest)):
        raise InputError("an orbital has no hopping, so its band is flat")
    step = (highest - lowest) / (count - 4)
    walls = lowest + step * (np.arange(count + 1) - 2)
    slabs = np.array_split(np.arange(len(energies)), min(SLABS, len(energies)))
    binned = partial(_binned, (energies - walls[0]) / step, velocities**2, count)
    totals = np.sum(scattered(binned, list(product(slabs, permutations(range(3))))), axis=0)
    density, transport = totals / (6 * energies.size * step)
    centers = walls[:-1] + step / 2
    return TabulatedBand.normalised(centers, density, PiecewiseLinear(centers, transport))


def _binned(
    levels: Array, squares: Array, count: int, piece: tuple[IntArray, tuple[int, ...]]
) -> Array:
    """Sums of 1 and v^2 in unit bins, over those tetrahedra of a slab that have one orientation."""
    slab, order = piece
    planes = np.append(slab, (slab[-1] + 1) % len(levels))
    corners = [np.array([levels[planes], squares[planes]])]
    for axis in order:
        corners.append(np.roll(corners[-1], -1, 1 + axis))
    energies, speeds = np.stack(corners, axis=-1)[:, :-1].reshape(2, -1, 4)
    energies, speeds, totals = np.sort(energies, axis=1), speeds.mean(axis=1), np.zeros((2, count))
    for first in range(0, len(energies), CHUNK):
        deadline.stop_if_late()
        bins, owner, shares = _shares(energies[first : first + CHUNK])
        totals[0] += np.bincount(bins, shares, count)
        totals[1] += np.bincount(bins, shares * speeds[first + owner], count)
    return totals


def _shares(levels: Array) -> tuple[Array, Array, Array]:
    """The share of each tetrahedron in each unit bin, for ascending corner energies."""
    e1, e2, e3, e4 = (levels + 1e-7 * np.arange(4)).T  # keeps the corners distinct
    first = e1.astype(int)
    bins, owner = ranges(first, e4.astype(int) - first + 1)
    # The share below a wall is a cubic in its height over e1, e2 or e4, whichever range it is in.
    zero, middle = np.zeros(len(first)), 1 / ((e3 - e1) * (e4 - e1))
    bend = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
    cubics = np.hstack(
        [
            [e1, zero, zero, zero, middle / (e2 - e1)],
            [e2, middle * (e2 - e1) ** 2, 3 * middle * (e2 - e1), 3 * middle, -middle * bend],
            [e4, zero + 1, zero, zero, 1 / ((e4 - e1) * (e4 - e2) * (e4 - e3))],
        ]
    )
    wall = np.minimum(bins + 1, e4[owner])
    cubic = owner + len(first) * np.add(wall >= e2[owner], wall >= e3[owner], dtype=int)
    origin, c0, c1, c2, c3 = cubics.take(cubic, axis=1)
    x = wall - origin
    below = c0 + x * (c1 + x * (c2 + x * c3))
    return bins, owner, below - np.where(bins == first[owner], 0, np.roll(below, 1))
