"""Densities of states of a tight-binding Hamiltonian, by linear tetrahedra."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.errors import InputError
from heom_mpi.hierarchy.auxiliaries import ranges
from heom_mpi.lattice.tabulated import TabulatedBand

# The usual k-grid and the bins of its density of states. More sharpen singularities, and cost time.
K_POINTS, MOST_PER_AXIS, BINS = 90_000, 4000, 1000
FLATTEST = 0.1  # of the largest curvature; a flatter axis would get too few points
CHUNK = 4096  # tetrahedra at a time
EQUIVALENT = 2e-3  # Wannier functions break a crystal's symmetry at about this level


@dataclass(frozen=True, eq=False)
class TightBinding:
    """H(k) = sum_R hoppings[R] exp(i k . cells[R]), with k in radians per lattice vector."""

    cells: Array
    hoppings: Array
    equivalent: bool = False  # known to be so, although no hopping joins the orbitals

    @property
    def orbitals(self) -> int:
        return int(self.hoppings.shape[-1])

    @property
    def mixes_orbitals(self) -> bool:
        off_diagonal = self.hoppings * (1 - np.eye(self.orbitals))
        return bool(np.abs(off_diagonal).max() > 1e-6 * np.abs(self.hoppings).max())

    def grid_shape(self, spacing: float) -> Array:
        """More points along the axes where the bands curve more, which evens out the error."""
        curvature = np.sqrt(np.abs(self.hoppings).max(axis=(1, 2)) @ self.cells**2)
        used = curvature > 0
        curvature = np.maximum(curvature, FLATTEST * curvature.max())
        density = (K_POINTS / curvature[used].prod()) ** (1 / max(1, used.sum()))
        halves = np.clip(density * curvature / 2, 4, MOST_PER_AXIS / 2) / spacing
        return np.where(used, 2 * np.rint(halves), 1).astype(int)

    def on_grid(self, spacing: float, factors: Array | float = 1.0) -> Array:
        """sum_R factors[R] hoppings[R] exp(ikR) on a regular grid, indexed (k1, k2, k3, m, n)."""
        shape = self.grid_shape(spacing)
        folded = np.zeros((*shape, self.orbitals, self.orbitals), dtype=complex)
        np.add.at(folded, tuple((self.cells % shape).T), (self.hoppings.T * factors).T)
        return np.fft.ifftn(folded, axes=(0, 1, 2), norm="forward")

    def bands(self, spacing: float = 1.0) -> tuple[TabulatedBand, ...]:
        """One density of states per orbital, at this multiple of the usual k and energy spacing.

        That is all DMFT needs if no hopping joins the orbitals, or if they are all equivalent, so
        that Sigma is a multiple of the unit matrix.
        """
        matrices, slopes = self.on_grid(spacing), self.on_grid(spacing, 1j * self.cells[:, 0])
        bins = round(BINS / spacing)
        if self.equivalent:
            energies, velocities = (np.einsum("...mm->...m", m).real for m in (matrices, slopes))
            return (_band(energies, velocities, bins),) * self.orbitals
        if not self.mixes_orbitals:
            return tuple(
                _band(matrices[..., m, m, None].real, slopes[..., m, m, None].real, bins)
                for m in range(self.orbitals)
            )
        self._require_equivalent(matrices.reshape(-1, self.orbitals, self.orbitals))
        energies, states = np.linalg.eigh(matrices)
        velocities = np.einsum("...mb,...mn,...nb->...b", states.conj(), slopes, states).real
        return (_band(energies, velocities, bins),) * self.orbitals

    def _require_equivalent(self, matrices: Array) -> None:
        unit = np.eye(self.orbitals)
        centered = matrices - np.trace(matrices.mean(axis=0)) / self.orbitals * unit
        centered /= np.sqrt((np.abs(centered) ** 2).sum(axis=-1).mean())
        power = centered
        for order in range(1, 5):
            moment = power.mean(axis=0)
            if (
                np.abs(moment - np.trace(moment) / self.orbitals * unit).max()
                > order**2 * EQUIVALENT
            ):
                raise InputError(
                    "hopping mixes orbitals that are not equivalent; only equivalent orbitals, "
                    "or orbitals that no hopping joins, are supported"
                )
            power = power @ centered


def _band(energies: Array, velocities: Array, count: int) -> TabulatedBand:
    """The density and transport function per band, from values indexed (k1, k2, k3, band)."""
    lowest, highest = energies.min(), energies.max()
    if not highest - lowest > 1e-9 * max(abs(lowest), abs(highest)):
        raise InputError("an orbital has no hopping, so its band is flat")
    step = (highest - lowest) / (count - 4)
    walls = lowest + step * (np.arange(count + 1) - 2)
    totals = np.zeros((2, count))
    for order in permutations(range(3)):
        corners, squares = [energies], [velocities**2]
        for axis in order:
            corners.append(np.roll(corners[-1], -1, axis))
            squares.append(np.roll(squares[-1], -1, axis))
        levels = np.sort((np.stack(corners, axis=-1).reshape(-1, 4) - walls[0]) / step, axis=1)
        speeds = np.mean(squares, axis=0).ravel()
        for first in range(0, len(levels), CHUNK):
            bins, owner, shares = _shares(levels[first : first + CHUNK])
            totals[0] += np.bincount(bins, shares, count)
            totals[1] += np.bincount(bins, shares * speeds[first + owner], count)
    density, transport = totals / (6 * energies.size * step)
    centers = walls[:-1] + step / 2
    return TabulatedBand.normalised(centers, density, PiecewiseLinear(centers, transport))


def _shares(levels: Array) -> tuple[Array, Array, Array]:
    """The share of each tetrahedron in each unit bin, for ascending corner energies."""
    levels = levels + 1e-7 * np.arange(4)  # keeps the corners distinct
    first = levels[:, 0].astype(int)
    bins, owner = ranges(first, levels[:, 3].astype(int) - first + 1)
    e1, e2, e3, e4 = levels[owner].T
    wall = np.minimum(bins + 1, e4)
    x = wall - e2
    low, high = wall - e1, e4 - wall
    rising = low * low * low / ((e2 - e1) * (e3 - e1) * (e4 - e1))
    bend = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
    middle = ((e2 - e1) ** 2 + 3 * (e2 - e1) * x + x * x * (3 - bend * x)) / ((e3 - e1) * (e4 - e1))
    falling = 1 - high * high * high / ((e4 - e1) * (e4 - e2) * (e4 - e3))
    below = np.where(wall < e2, rising, np.where(wall < e3, middle, falling))
    return bins, owner, below - np.where(bins == first[owner], 0, np.roll(below, 1))
