"""The self-consistency of a lattice that needs only one density of states for each orbital."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.frame import Frame
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.lattice.base import Band
from heom_mpi.lattice.tetrahedra import Tetrahedra

# Every refinement of a loop asks again for its grid, and for the coarser one.
_bands_on_grid = lru_cache(maxsize=2)(Tetrahedra.bands)


@dataclass(frozen=True, eq=False, kw_only=True)
class DiagonalMap(LatticeMap):
    """One band per orbital. The private methods take arrays indexed (frequency, flavour)."""

    bands: tuple[Band, ...]
    source: Tetrahedra | None = None  # if the bands come from a k-grid
    given: Band | None = None  # the user's table, if every band is a repaired or thinned copy

    def k_points(self, spacing: float) -> int:
        return int(self.source.grid_shape(spacing).prod()) if self.source else 0

    def on_grid(self, spacing: float) -> "DiagonalMap":
        if self.source is None or spacing == 1:
            return self
        return replace(self, bands=_bands_on_grid(self.source, spacing))

    @cached_property
    def levels(self) -> Array:
        return np.diag([band.mean for band in self.bands * 2])

    @cached_property
    def frame(self) -> Frame:
        return Frame(tuple((flavour,) for flavour in range(len(self.levels))))

    def green(self, zeta: Matrices, energy: Points) -> Matrices:
        return self.frame.matrices(self._green(self.frame.columns(zeta)))

    def delta(self, zeta: Matrices, energy: Points) -> Matrices:
        return self.frame.matrices(self._delta(self.frame.columns(zeta)))

    def alteration(self, zeta: Matrices) -> Array:
        """Returns how far 1 / G is from that of the input as it was given."""
        if self.given is None:
            return super().alteration(zeta)
        columns = self.frame.columns(zeta)
        as_given = replace(self, bands=(self.given,) * len(self.bands))
        shift = self.bands[0].mean - self.given.mean
        return np.abs(1 / as_given._green(columns + shift) - 1 / self._green(columns)).max(axis=1)

    @cached_property
    def energy_scale(self) -> float:
        return float(np.sqrt(max(band.variance for band in self.bands)))

    @property
    def half_width(self) -> float:
        return max(abs(edge - band.mean) for band in self.bands for edge in band.edges)

    @cached_property
    def is_bipartite(self) -> bool:
        z = self.energy_scale * (np.linspace(0, 3, 7) + 0.3j)[:, None] * np.ones(len(self.levels))
        return bool(
            np.abs(self._hilbert(z) + self._hilbert(-z.conj()).conj()).max() * self.energy_scale
            < 1e-4
        )

    def _green(self, zeta: Array) -> Array:
        """G = H(zeta), or sqrt(zeta_B / zeta_A) H(sqrt(zeta_A zeta_B)) on two sublattices."""
        upper = zeta.real + 1j * np.abs(zeta.imag)
        if self.neel:
            roots = np.sqrt(upper)
            other = np.roll(roots, len(self.bands), axis=1)
            return self._hilbert(roots * other) * other / roots
        return self._hilbert(upper)

    def _delta(self, zeta: Array) -> Array:
        """Delta = zeta - 1/G. Where a solver's error makes Im Sigma positive, zeta is reflected."""
        zeta = zeta.real + 1j * np.abs(zeta.imag)
        delta = zeta - 1 / self._green(zeta)
        # At a pole of Sigma that difference loses all digits, and its first moment is exact.
        other = np.roll(zeta, len(self.bands), axis=1) if self.neel else zeta
        variances = np.tile([band.variance for band in self.bands], 2)
        huge = np.abs(zeta * other) > 1e8 * self.energy_scale**2
        return np.where(huge, variances / np.where(huge, other, 1), delta)

    def _hilbert(self, zeta: Array) -> Array:
        columns: list[Array] = []
        for flavour, band in enumerate(self.bands * 2):
            twins = (
                known
                for other, known in enumerate(columns)
                if (self.bands * 2)[other] is band
                and np.array_equal(zeta[:, other], zeta[:, flavour])
            )
            known = next(twins, None)
            columns.append(band.hilbert(zeta[:, flavour] + band.mean) if known is None else known)
        return np.stack(columns, axis=1)
