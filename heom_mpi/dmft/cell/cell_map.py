"""The self-consistency of a cell. Its flavours are those of one site of each kind."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.cell.sites import Cell
from heom_mpi.dmft.frame import Frame
from heom_mpi.dmft.lattice_map import LatticeMap, Ligands
from heom_mpi.heom.solve.solution import causal
from heom_mpi.physics.lattice.zone_sum import K_POINTS, Zone, ZoneSum
from heom_mpi.physics.model.symmetry import Symmetry

ELEMENTS_AT_ONCE = 2**18  # of the cell's matrices, so that memory is the same for any frequencies
# The first k-grid, which the budget refines:
SPACING = 1.6  # its spacing over that for a single site
FIRST_DISTANCE = 0.05  # the least distance from the bands that it must resolve, in energy scales


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sums:
    """The result of one sum over k.

    ``zetas`` and ``deltas`` have each kind's zeta and Delta, indexed (point, spin, function,
    function). ``scatter`` is, at each point, the farthest that a site's level plus Delta is from
    the mean of its kind.
    """

    zetas: list[Array]
    deltas: list[Array]
    scatter: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class CellMap(LatticeMap):
    """The map from the shells' Sigma to their Delta, by a sum over k of the whole ``cell``.

    ``zone`` is its Brillouin zone, and ``fermi_level`` about where mu will be. The k-grid has
    ``spacing`` times the first grid's spacing.
    """

    cell: Cell
    zone: Zone
    fermi_level: float
    spacing: float = 1.0

    @cached_property
    def flavours(self) -> list[Array]:
        """Returns the numbers of each kind's flavours, indexed (spin sector, function)."""
        cell = self.cell
        per_orbital = 2 if cell.spinors else 1
        ends = np.cumsum([cell.model.parts[kind.members[0]] // per_orbital for kind in cell.kinds])
        orbitals = np.split(np.arange(ends[-1]), ends[:-1])
        return [np.append(own, own + ends[-1]).reshape(cell.spin_sectors, -1) for own in orbitals]

    @cached_property
    def _kind_levels(self) -> list[Array]:
        """Returns each kind's levels: the mean over its sites and over its symmetries."""
        cell = self.cell
        levels = cell.levels[None, None]
        return [
            kind.pattern.projected(np.mean([cell.block(s, levels) for s in kind.members], axis=0))
            for kind in cell.kinds
        ]

    @cached_property
    def levels(self) -> Array:
        """Returns the levels of all kinds, as one matrix among the flavours."""
        levels = self._on_flavours(self._kind_levels)[0]
        return levels if levels.imag.any() else levels.real

    @property
    def energy_scale(self) -> float:
        """Returns the root of the largest variance of a site's density of states."""
        return self.cell.energy_scale

    @property
    def half_width(self) -> float:
        """Returns the bands' reach, plus the farthest ligand's distance from ``fermi_level``."""
        farthest = np.abs(self._ligand_levels - self.fermi_level).max(initial=0)
        return self.zone.radius + float(farthest)

    @cached_property
    def frame(self) -> Frame:
        """Returns the blocks outside which Delta vanishes, and whether Gamma is real."""
        blocks = (
            tuple(spin[list(block)].tolist())
            for kind, flavours in zip(self.cell.kinds, self.flavours, strict=True)
            for spin in flavours
            for block in kind.pattern.blocks
        )
        return Frame(tuple(sorted(blocks)), real=all(k.pattern.is_real for k in self.cell.kinds))

    @cached_property
    def _ligand_levels(self) -> Array:
        return self.cell.levels.diagonal()[self.cell.ligands].real

    def _zone_sum(self, folded_levels: tuple[float, ...]) -> ZoneSum:
        """Returns the sum over k that folds the ligands with these levels into the sites."""
        halved = self.frame.real and not self.cell.model.hoppings.imag.any()
        eta = max(SPACING * self.zone.eta(K_POINTS), FIRST_DISTANCE * self.energy_scale)
        return ZoneSum(self.zone, self.spacing, halved, folded_levels, eta)

    @cached_property
    def _sum_for_sites(self) -> ZoneSum:
        return self._zone_sum(tuple(self._ligand_levels.tolist()))

    @cached_property
    def _sum_for_ligands(self) -> ZoneSum:
        return self._zone_sum(())

    def k_points(self, spacing: float) -> int:
        """Returns the size of a k-grid with this ``spacing``, as ``ZoneSum`` counts it."""
        return self.on_grid(spacing)._sum_for_sites.k_points

    def on_grid(self, spacing: float) -> "CellMap":
        """Returns the map on a k-grid with ``spacing`` times the first grid's spacing."""
        return self if spacing == self.spacing else replace(self, spacing=spacing)

    def has(self, symmetry: Symmetry) -> bool:
        """Returns whether a Sigma with this symmetry gives a Delta that has it too.

        Ligands have particle-hole symmetry at one mu at most, so with them it never counts.
        """
        return not (symmetry.particle_hole and self.cell.has_ligands) and super().has(symmetry)

    def green(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the local G = 1 / (zeta - Delta) of each kind, among all flavours."""
        sums = self._summed(zeta, energy)
        pairs = zip(sums.zetas, sums.deltas, strict=True)
        return self._on_flavours([np.linalg.inv(own - delta) for own, delta in pairs])

    def delta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns each kind's Delta, averaged over its sites, among all flavours."""
        return self._on_flavours(self._summed(zeta, energy).deltas)

    def ligands(self, zeta: Matrices, energy: Points) -> Ligands | None:
        """Returns the ligands' levels and their diagonal Delta and G, or None without ligands."""
        if not self.cell.has_ligands:
            return None
        levels = self._ligand_levels
        own = self.cell.ligands
        parts = self._deltas(self._sum_for_ligands, self._by_kind(zeta), energy[:, None] - levels)
        delta = np.concatenate(
            [np.diagonal(part, axis1=2, axis2=3)[..., own].copy() for part in parts]
        )
        return Ligands(
            levels=levels, delta=delta, green=1 / (energy[:, None, None] - levels - delta)
        )

    def scatter_among_sites(self, zeta: Matrices, energy: Points) -> Array:
        """Returns, at each point, how far a site's level plus Delta is from its kind's mean."""
        return self._summed(zeta, energy).scatter

    def _by_kind(self, zeta: Matrices) -> list[Array]:
        """Returns each kind's block of zeta, made symmetric and causal."""
        zetas = []
        for kind, flavours in zip(self.cell.kinds, self.flavours, strict=True):
            own = kind.pattern.projected(zeta[:, flavours[..., None], flavours[:, None]])
            repaired = -causal(-np.concatenate(own)).reshape(own.shape)
            zetas.append(kind.pattern.projected(repaired))
        return zetas

    def _summed(self, zeta: Matrices, energy: Points) -> _Sums:
        """Returns each kind's zeta and Delta, and the scatter among its sites."""
        cell = self.cell
        zetas = self._by_kind(zeta)
        # The ligands are folded into the sites, so one more element, z + mu, stands for them all.
        corner = energy[:, None] if cell.has_ligands else np.zeros((len(energy), 0))
        parts = (
            [cell.block(site, part).copy() for site in range(len(cell.bases))]
            for part in self._deltas(self._sum_for_sites, zetas, corner)
        )
        sites = list(map(np.concatenate, zip(*parts, strict=True)))
        deltas = []
        scatter = np.zeros(len(zeta))
        for kind, levels in zip(cell.kinds, self._kind_levels, strict=True):
            deltas.append(kind.pattern.projected(np.mean([sites[s] for s in kind.members], axis=0)))
            if len(kind.members) == 1:
                continue
            for site in kind.members:
                own = sites[site] + cell.block(site, cell.levels[None, None])
                scatter = np.maximum(scatter, np.abs(own - deltas[-1] - levels).max(axis=(1, 2, 3)))
        return _Sums(zetas=zetas, deltas=deltas, scatter=scatter)

    def _deltas(self, sums: ZoneSum, zetas: list[Array], diagonal: Array) -> Iterator[Array]:
        """Yields the cell's Delta for some points at a time, as (point, spin, function, function).

        The cell's zeta has the block of its kind on each site, and then the elements ``diagonal``.
        """
        cell = self.cell
        levels = cell.levels[None, None]
        points = len(diagonal)
        rest = cell.ligands.start + np.arange(diagonal.shape[1])
        size = cell.ligands.start + len(rest)
        count = 1 + points * cell.spin_sectors * size**2 // ELEMENTS_AT_ONCE
        for rows in np.array_split(np.arange(points), min(count, points)):
            whole = np.zeros((len(rows), cell.spin_sectors, size, size), dtype=complex)
            whole[..., rest, rest] = diagonal[rows, None]
            for kind, own, mean in zip(cell.kinds, zetas, self._kind_levels, strict=True):
                for site in kind.members:
                    cell.block(site, whole)[...] = own[rows]
                    if len(kind.members) > 1:  # a site's own levels reach its neighbours' Delta
                        cell.block(site, whole)[...] -= cell.block(site, levels) - mean
            delta = sums.delta(whole.reshape(-1, size, size))
            yield delta.reshape(*whole.shape[:2], *delta.shape[-2:])

    def _on_flavours(self, by_kind: list[Array]) -> Matrices:
        """Returns the matrices among all flavours that have these blocks of the kinds."""
        count = sum(flavours.size for flavours in self.flavours)
        matrices = np.zeros((len(by_kind[0]), count, count), dtype=complex)
        for flavours, own in zip(self.flavours, by_kind, strict=True):
            matrices[:, flavours[..., None], flavours[:, None]] = own
        return matrices
