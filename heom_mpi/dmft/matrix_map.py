"""The self-consistency of a lattice whose G, Sigma and Delta are matrices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.frame import Frame
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.heom.solve.solution import causal
from heom_mpi.physics.lattice.pattern import Pattern
from heom_mpi.physics.lattice.site import Site
from heom_mpi.physics.lattice.zone_sum import Zone, ZoneSum


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixMap(LatticeMap):
    """A tight-binding lattice with one kind of ``site``, which is summed over the ``zone``.

    The site's Wannier functions are ``spinors``, or else orbitals that each spin has. The k-grid
    has ``spacing`` times the usual one.
    """

    site: Site
    spinors: bool
    zone: Zone
    spacing: float = 1.0

    @cached_property
    def _sums(self) -> ZoneSum:
        """Returns the sum over k, which takes half of the zone if H(-k) = H(k)*."""
        halved = self.site.pattern.is_real and not self.site.model.hoppings.imag.any()
        return ZoneSum(self.zone, self.spacing, halved)

    @cached_property
    def levels(self) -> Array:
        """Returns the mean of H(k) on a site, with the site's symmetry, among all flavours."""
        levels = self.site.pattern.projected(self.site.model.levels.mean(axis=0))
        return levels if self.spinors else np.kron(np.eye(2), levels)

    @property
    def energy_scale(self) -> float:
        """Returns the energy scale of the tight-binding model."""
        return self.site.model.energy_scale

    @property
    def half_width(self) -> float:
        """Returns how far the bands in the zone reach from their levels."""
        return self.zone.radius

    @cached_property
    def frame(self) -> Frame:
        """Returns the frame of the blocks that the site's symmetry allows."""
        pattern, size = self.site.pattern, self.site.model.per_site
        down = () if self.spinors else tuple(tuple(size + f for f in b) for b in pattern.blocks)
        return Frame(pattern.blocks + down, real=pattern.is_real)

    def k_points(self, spacing: float) -> int:
        """Returns the number of k-points in a sum at this multiple of the usual spacing."""
        return self.on_grid(spacing)._sums.k_points

    def on_grid(self, spacing: float) -> "MatrixMap":
        """Returns the same lattice with this multiple of the usual spacing of k-points."""
        return self if spacing == self.spacing else replace(self, spacing=spacing)

    def green(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the local G = (zeta - Delta)^-1, with Delta from the sum over k."""
        local = self._local(zeta)
        return self._on_flavours(np.linalg.inv(local - self._delta(local)), len(zeta))

    def delta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns Delta = zeta - 1 / G, from the sum over k."""
        return self._on_flavours(self._delta(self._local(zeta)), len(zeta))

    def _local(self, zeta: Matrices) -> Array:
        """Returns zeta on the site's Wannier functions, made symmetric and causal.

        The matrices of spin down follow those of spin up along axis 0, unless they are the same.
        """
        size = self.site.model.per_site
        if not self.spinors:
            up = zeta[:, :size, :size]
            down = zeta[:, size:, size:]
            zeta = up if np.array_equal(up, down) else np.concatenate([up, down])
        return symmetric_and_causal(zeta, self.site.pattern)

    def _delta(self, local: Array) -> Array:
        """Returns Delta in the layout of ``_local``, averaged over the equivalent sites."""
        return self.site.pattern.projected(self._sums.delta(local).mean(axis=1))

    def _on_flavours(self, local: Array, points: int) -> Matrices:
        """Returns matrices among all flavours at so many points, from the layout of ``_local``."""
        if self.spinors:
            return local
        size = self.site.model.per_site
        matrices = np.zeros((points, 2 * size, 2 * size), dtype=complex)
        matrices[:, :size, :size] = local[:points]
        matrices[:, size:, size:] = local[-points:]
        return matrices


def symmetric_and_causal(zeta: Matrices, pattern: Pattern) -> Matrices:
    """Returns zeta with the symmetry of the ``pattern``, and with Im zeta reflected to be >= 0."""
    return pattern.projected(-causal(-pattern.projected(zeta)))
