"""Order on two sublattices that have a hopping within each, as t' is. It takes a sum over k."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.physics.lattice.zone_sum import Zone, ZoneSum


@dataclass(frozen=True, eq=False, kw_only=True)
class SublatticeSum(DiagonalMap):
    """A ``DiagonalMap`` whose ordered states need more than the densities of states.

    ``zones`` has each orbital's band in a cell with one site of each sublattice. Their k-grids have
    ``spacing`` times the usual one.
    """

    zones: tuple[Zone, ...]
    spacing: float = 1.0

    @cached_property
    def _sums(self) -> dict[Zone, ZoneSum]:
        return {zone: ZoneSum(zone, self.spacing, halved=True) for zone in self.zones}

    def k_points(self, spacing: float) -> int:
        """Returns the size of the largest k-grid of this spacing, as ``ZoneSum`` counts it."""
        return max(own.k_points for own in self.on_grid(spacing)._sums.values())

    def on_grid(self, spacing: float) -> "SublatticeSum":
        """Returns the lattice on k-grids of this spacing."""
        return self if spacing == self.spacing else replace(self, spacing=spacing)

    def _staggered_green(self, zeta: Array) -> Array:
        """Returns each flavour's G, from one sum for it and its partner."""
        green = np.empty_like(zeta)
        for flavour, partner in enumerate(self.partners):
            if flavour < partner:
                pair = zeta[:, [flavour, partner]]
                zone = self.zones[flavour % len(self.zones)]
                delta = self._sums[zone].delta(pair[..., None] * np.eye(2))
                green[:, [flavour, partner]] = 1 / (pair - np.einsum("zsff->zf", delta))
        return green
