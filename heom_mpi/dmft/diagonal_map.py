"""The self-consistency of a lattice that needs only one density of states for each orbital."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.frame import Frame
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.physics.lattice.base import Band
from heom_mpi.physics.lattice.tetrahedra import Tetrahedra

# Every refinement of a loop asks again for its grid, and for the coarser one.
_bands_on_grid = lru_cache(maxsize=2)(Tetrahedra.bands)


@dataclass(frozen=True, eq=False, kw_only=True)
class DiagonalMap(LatticeMap):
    """A lattice with one band for each orbital, whose G, Sigma and Delta are diagonal.

    The private methods take and return the diagonals, indexed (frequency, flavour).
    """

    bands: tuple[Band, ...]
    source: Tetrahedra | None = None  # if the bands come from a k-grid
    given: Band | None = None  # the user's table, if every band is a repaired or thinned copy

    def k_points(self, spacing: float) -> int:
        """Returns the number of k-points behind the densities of states, or 0 if they are given."""
        return int(self.source.grid_shape(spacing).prod()) if self.source else 0

    def on_grid(self, spacing: float) -> "DiagonalMap":
        """Returns the lattice with its densities of states from a k-grid of this spacing."""
        if self.source is None or spacing == 1:
            return self
        return replace(self, bands=_bands_on_grid(self.source, spacing))

    @property
    def _flavour_bands(self) -> tuple[Band, ...]:
        """Returns the band of each flavour."""
        return self.bands * (4 if self.charge_order else 2)

    @cached_property
    def levels(self) -> Array:
        """Returns the diagonal matrix of the bands' centers of weight, for both spins."""
        return np.diag([band.mean for band in self._flavour_bands])

    @cached_property
    def frame(self) -> Frame:
        """Returns the frame with one column for each flavour."""
        return Frame(tuple((flavour,) for flavour in range(len(self.levels))))

    def green(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the local G, from the Hilbert transform of each density of states."""
        return self.frame.matrices(self._green(self.frame.columns(zeta)))

    def delta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the diagonal matrices Delta = zeta - 1 / G."""
        return self.frame.matrices(self._delta(self.frame.columns(zeta)))

    def alteration(self, zeta: Matrices, energy: Points) -> Array:
        """Returns how far 1 / G is from that of the input as it was given."""
        if self.given is None:
            return super().alteration(zeta, energy)
        columns = self.frame.columns(zeta)
        as_given = replace(self, bands=(self.given,) * len(self.bands))
        offset = self.bands[0].mean - self.given.mean
        return np.abs(1 / as_given._green(columns + offset) - 1 / self._green(columns)).max(axis=1)

    @cached_property
    def energy_scale(self) -> float:
        """Returns the root of the largest variance of a band."""
        return float(np.sqrt(max(band.variance for band in self.bands)))

    @property
    def half_width(self) -> float:
        """Returns the largest distance of a band's edge from its center of weight."""
        return max(abs(edge - band.mean) for band in self.bands for edge in band.edges)

    @cached_property
    def is_bipartite(self) -> bool:
        """Returns whether every Hilbert transform obeys H(z) = -H(-z*)*, at a few points."""
        z = self.energy_scale * (np.linspace(0, 3, 7) + 0.3j)[:, None] * np.ones(len(self.levels))
        return bool(
            np.abs(self._hilbert(z) + self._hilbert(-z.conj()).conj()).max() * self.energy_scale
            < 1e-4
        )

    def _green(self, zeta: Array) -> Array:
        """Returns each flavour's local G. Without sublattices, that is H(zeta)."""
        upper = zeta.real + 1j * np.abs(zeta.imag)
        return self._staggered_green(upper) if self.is_staggered else self._hilbert(upper)

    def _staggered_green(self, zeta: Array) -> Array:
        """Returns G_A = sqrt(zeta_B / zeta_A) H(sqrt(zeta_A zeta_B)), for hopping from A to B."""
        roots = np.sqrt(zeta)
        other = roots[:, self.partners]
        return self._hilbert(roots * other) * other / roots

    def _delta(self, zeta: Array) -> Array:
        """Returns zeta - 1 / G. Where a solver's error makes Im Sigma > 0, zeta is reflected."""
        zeta = zeta.real + 1j * np.abs(zeta.imag)
        delta = zeta - 1 / self._green(zeta)
        # At a pole of Sigma that difference loses all digits, and its first moment is exact.
        other = zeta[:, self.partners]
        variances = np.array([band.variance for band in self._flavour_bands])
        huge = np.abs(zeta * other) > 1e8 * self.energy_scale**2
        return np.where(huge, variances / np.where(huge, other, 1), delta)

    def _hilbert(self, zeta: Array) -> Array:
        """Returns H(zeta) = int de D(e) / (zeta + mean - e), for each flavour's density D."""
        columns: list[Array] = []
        bands = self._flavour_bands
        for flavour, band in enumerate(bands):
            for earlier in range(flavour):
                if bands[earlier] is band and np.array_equal(zeta[:, earlier], zeta[:, flavour]):
                    columns.append(columns[earlier])  # equivalent flavours are transformed once
                    break
            else:
                columns.append(band.hilbert(zeta[:, flavour] + band.mean))
        return np.stack(columns, axis=1)
