"""The bubble chi0_ab(q, z) = (1/N) sum_k G_ab(k + q, z) G_ba(k, z), at each frequency by itself.

A static change s_b of the self-energy, with the wave vector q, changes the local G_aa by
sum_b chi0_ab s_b. The *functions* a and b are the orbitals, and then any band without interaction.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy.fft import fftn, next_fast_len
from scipy.sparse.csgraph import connected_components

from heom_mpi._types import Array, IntArray, Points, RealArray
from heom_mpi.parallel.tasks import scattered
from heom_mpi.physics.lattice.base import Band
from heom_mpi.physics.lattice.k_grids import inverses
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.wave_vectors import WaveVectors
from heom_mpi.physics.lattice.zone_sum import Zone

MOST_ELEMENTS = 2_100_000  # of G(k) at one frequency, on the finest grid
FINEST = 14.0  # the fineness of that grid
FEWEST_PER_AXIS = 6
SAME = 1e-11  # the relative difference below which two wave vectors have one bubble
DERIVATIVE_STEP = 1e-3  # of Im zeta


@dataclass(frozen=True, eq=False, kw_only=True)
class Bubble:
    """The bubble's ``values``, indexed (q, z, a, b), and the orbitals' local ``green`` (z, a).

    A change s_c also reaches the elements of G between two orbitals. ``between`` is their norm for
    s_c = 1, indexed (q, z, c).
    """

    values: Array
    green: Array
    between: RealArray

    def of_rows(self, rows: IntArray) -> "Bubble":
        """Returns the bubble at some of its wave vectors."""
        return replace(self, values=self.values[rows], between=self.between[rows])


class Bubbles(Protocol):
    """A lattice that gives the bubbles at its wave vectors."""

    @property
    def places(self) -> IntArray:
        """Returns for each wave vector its row in a bubble. Equivalent ones share a row."""

    def bubble(self, zeta: Array, energy: Points, fineness: float) -> Bubble:
        """Returns the bubble for zeta = z - h - Sigma, indexed (z, orbital), and energy = z + mu.

        A sum over k has about the error exp(-fineness), unless its grid would be too large.
        """


@dataclass(frozen=True, eq=False)
class BandBubbles:
    """The bubbles of ``bands`` that need no momenta: at the zone's center, or ``at_corner``.

    There e(k + q) is e(k), or -e(k) in a symmetric band. So chi0 is -dG/dzeta, or G / zeta.
    """

    bands: tuple[Band, ...]
    at_corner: Array

    @property
    def places(self) -> IntArray:
        """Returns a row for each wave vector."""
        return np.arange(len(self.at_corner))

    def bubble(self, zeta: Array, energy: Points, fineness: float) -> Bubble:
        """Returns the bubble, from the Hilbert transforms."""
        step = DERIVATIVE_STEP * zeta.imag
        green = self._green(zeta)
        # In an insulator chi0 - G^2 is tiny. The slope of 1 / G = zeta - Delta keeps its digits.
        slope = (1 / self._green(zeta + step) - 1 / self._green(zeta - step)) / (2 * step)
        at_center = green**2 * slope
        diagonal = np.where(self.at_corner[:, None, None], green / zeta, at_center)
        values = diagonal[..., None] * np.eye(len(self.bands))
        return Bubble(values=values, green=green, between=np.zeros(diagonal.shape))

    def _green(self, zeta: Array) -> Array:
        pairs = zip(self.bands, zeta.T, strict=True)
        return np.column_stack([band.hilbert(own + band.mean) for band, own in pairs])


@dataclass(frozen=True, eq=False)
class HoppingBubbles:
    """The bubbles of a ``model`` with one site, as sum_R G_ab(R) G_ba(-R) exp(iqR), by FFTs."""

    model: TightBinding
    q: WaveVectors

    @cached_property
    def _zones(self) -> list[tuple[IntArray, Zone]]:
        """Returns each set of orbitals that hoppings join, with the zone of its own model."""
        hoppings = self.model.centered.hoppings
        _, owners = connected_components(np.abs(hoppings).max(axis=0) > 0)
        sets = [np.flatnonzero(owners == owner) for owner in np.unique(owners)]
        models = (replace(self.model, hoppings=hoppings[:, own[:, None], own]) for own in sets)
        return list(zip(sets, map(Zone, models), strict=True))

    @cached_property
    def _classes(self) -> tuple[IntArray, IntArray]:
        """Returns one wave vector of each class that has one bubble, and the class of each.

        The bubble of an arbitrary zeta finds them, whatever the lattice's symmetry is.
        """
        zeta = self.model.energy_scale * (np.sqrt(2.0 + np.arange(self.model.size)) / 4 + 1j)
        values = self._at(slice(None), 10.0, zeta)[0].reshape(len(self.q.points), -1)
        rounded = np.rint(values.view(float) / (SAME * np.abs(values).max())).astype(int)
        _, firsts, places = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        return firsts, places.ravel()

    @property
    def places(self) -> IntArray:
        """Returns the class of each wave vector."""
        return self._classes[1]

    def bubble(self, zeta: Array, energy: Points, fineness: float) -> Bubble:
        """Returns the bubble. Each frequency is a task, on the grid that it needs."""
        found = scattered(partial(self._at, self._classes[0], fineness), list(zeta))
        values, green, between = zip(*found, strict=True)
        return Bubble(
            values=np.stack(values, axis=1), green=np.array(green), between=np.stack(between, 1)
        )

    def _at(
        self, chosen: IntArray | slice, fineness: float, zeta: Array
    ) -> tuple[Array, Array, RealArray]:
        """Returns the fields of a ``Bubble`` at one frequency, for the ``chosen`` wave vectors."""
        count = len(self.q.points[chosen])
        values = np.zeros((count, len(zeta), len(zeta)), dtype=complex)
        green = np.zeros(len(zeta), dtype=complex)
        between = np.zeros((count, len(zeta)))
        for own, zone in self._zones:
            forward = _green_in_space(zone, np.diag(zeta[own]), fineness)
            backward = np.roll(np.flip(forward, (0, 1, 2)), 1, (0, 1, 2))
            green[own] = forward[0, 0, 0].diagonal()
            for number, orbital in enumerate(own):
                terms = forward[..., :, number, None] * backward[..., None, number, :]
                sums = self.q.fourier_sum(terms.reshape(*terms.shape[:3], -1), zone.model.reduction)
                sums = sums[chosen].reshape(count, len(own), len(own))
                values[:, own, orbital] = np.diagonal(sums, axis1=1, axis2=2)
                between[:, orbital] = np.linalg.norm(sums * (1 - np.eye(len(own))), axis=(1, 2))
        return values, green, between


@dataclass(frozen=True, eq=False, kw_only=True)
class AndersonBubbles:
    """The bubbles of an orbital f that the ``hybridization`` V joins to a band c.

    With x = V / zeta, G_fc = x G_cc and G_ff = 1 / zeta + x^2 G_cc. So all follows from the bubble
    of the ``band``, whose ``center`` is its mean energy.
    """

    band: Bubbles
    center: float
    hybridization: float

    @property
    def places(self) -> IntArray:
        """Returns the rows of the band's bubble."""
        return self.band.places

    def bubble(self, zeta: Array, energy: Points, fineness: float) -> Bubble:
        """Returns the bubble among the functions f and c."""
        squares = (self.hybridization / zeta) ** 2
        band = self.band.bubble(energy[:, None] - self.center - squares * zeta, energy, fineness)
        factors = np.hstack([squares, np.ones_like(squares)])
        values = factors[:, :, None] * band.values * factors[:, None, :]
        values[..., 0, :1] += (1 / zeta + 2 * squares * band.green) / zeta
        return replace(band, values=values, green=1 / zeta + squares * band.green)


def _green_in_space(zone: Zone, zeta: Array, fineness: float) -> Array:
    """Returns G(R) in the order of an FFT, indexed (R1, R2, R3, a, b)."""
    shape = _grid_shape(zone, float(zone.distance(zeta[None])[0]), fineness)
    matrices = np.moveaxis(zeta - zone.model.on_grid(shape), (3, 4), (0, 1))
    green = fftn(inverses(np.ascontiguousarray(matrices)), axes=(2, 3, 4), norm="forward")
    green = np.moveaxis(green, (0, 1), (3, 4))
    for axis in np.flatnonzero(zone.used):  # the last plane stands for both R and -R
        green.swapaxes(0, axis)[shape[axis] // 2] = 0
    return green


def _grid_shape(zone: Zone, distance: float, fineness: float) -> IntArray:
    """Returns even numbers of points for a zeta at this distance from the bands.

    A grid that is too large is thinned, as if the distance were larger. So the grids of two
    finenesses always differ, and their difference shows the error.
    """
    most = MOST_ELEMENTS / zone.model.size**2
    while zone.shape(distance, FINEST).prod(dtype=float) > most and distance < zone.radius:
        distance *= 1.1
    shape = zone.shape(distance, fineness, FEWEST_PER_AXIS)
    return np.where(zone.used, [2 * next_fast_len(int(count + 1) // 2) for count in shape], 1)
