"""The self-consistency of a cell. Its flavours are those of one site of each kind."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.cell.sites import Cell
from heom_mpi.dmft.frame import Frame
from heom_mpi.dmft.lattice_map import LatticeMap, Ligands
from heom_mpi.lattice.zone_sum import K_POINTS, Zone, ZoneSum
from heom_mpi.model.symmetry import Symmetry
from heom_mpi.solve.solution import causal

ELEMENTS_AT_ONCE = 2**18  # of the cell's matrices, so that memory is the same for any frequencies
# The first k-grid: its spacing over that of one site, and the least distance from the bands that
# it need resolve, over the energy scale. The budget refines it.
SPACING, RESOLVED = 1.6, 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sums:
    """Each kind's zeta and Delta, indexed (point, spin, function, function); then the ligands'."""

    zetas: list[Array]
    deltas: list[Array]
    spread: Array
    ligands: Ligands


@dataclass(frozen=True, eq=False, kw_only=True)
class CellMap(LatticeMap):
    """``fermi_level`` is about where mu will be."""

    cell: Cell
    zone: Zone
    fermi_level: float
    spacing: float = 1.0

    @cached_property
    def flavours(self) -> list[Array]:
        """Of each kind, indexed (spin sector, function)."""
        cell, per_orbital = self.cell, 1 + self.cell.spinors
        ends = np.cumsum([cell.model.parts[k.members[0]] // per_orbital for k in cell.kinds])
        orbitals = np.split(np.arange(ends[-1]), ends[:-1])
        return [np.append(own, own + ends[-1]).reshape(cell.spin_sectors, -1) for own in orbitals]

    @cached_property
    def _kind_levels(self) -> list[Array]:
        cell, levels = self.cell, self.cell.levels[None, None]
        return [
            kind.pattern.projected(np.mean([cell.block(s, levels) for s in kind.members], axis=0))
            for kind in cell.kinds
        ]

    @cached_property
    def levels(self) -> Array:
        levels = self._on_flavours(self._kind_levels)[0]
        return levels if levels.imag.any() else levels.real

    @property
    def energy_scale(self) -> float:
        return self.cell.energy_scale

    @property
    def half_width(self) -> float:
        ligands = self.cell.levels.diagonal()[self.cell.ligands] - self.fermi_level
        return self.zone.radius + float(np.abs(ligands).max(initial=0))

    @cached_property
    def frame(self) -> Frame:
        blocks = (
            tuple(spin[list(block)].tolist())
            for kind, flavours in zip(self.cell.kinds, self.flavours, strict=True)
            for spin in flavours
            for block in kind.pattern.blocks
        )
        return Frame(tuple(sorted(blocks)), real=all(k.pattern.is_real for k in self.cell.kinds))

    @cached_property
    def _zone_sum(self) -> ZoneSum:
        halved = self.frame.real and not self.cell.model.hoppings.imag.any()
        first = max(SPACING, RESOLVED * self.energy_scale / self.zone.eta(K_POINTS))
        return ZoneSum(self.zone, first * self.spacing, halved)

    def k_points(self, spacing: float) -> int:
        """Weighted by the memory of a point, against that of three bands."""
        return int(self.on_grid(spacing)._zone_sum.finest.prod() * (self.cell.model.size / 3) ** 2)

    def on_grid(self, spacing: float) -> "CellMap":
        return self if spacing == self.spacing else replace(self, spacing=spacing)

    def has(self, symmetry: Symmetry) -> bool:
        """Ligands are symmetric under particle-hole conjugation at one mu at most."""
        return not (symmetry.particle_hole and self.cell.has_ligands) and super().has(symmetry)

    def green(self, zeta: Matrices, energy: Points) -> Matrices:
        sums = self._summed(zeta, energy)
        pairs = zip(sums.zetas, sums.deltas, strict=True)
        return self._on_flavours([np.linalg.inv(own - delta) for own, delta in pairs])

    def delta(self, zeta: Matrices, energy: Points) -> Matrices:
        return self._on_flavours(self._summed(zeta, energy).deltas)

    def ligands(self, zeta: Matrices, energy: Points) -> Ligands | None:
        return self._summed(zeta, energy).ligands if self.cell.has_ligands else None

    def spread(self, zeta: Matrices, energy: Points) -> Array:
        return self._summed(zeta, energy).spread

    def _summed(self, zeta: Matrices, energy: Points) -> _Sums:
        cell, zetas = self.cell, []
        for kind, flavours in zip(cell.kinds, self.flavours, strict=True):
            own = kind.pattern.projected(zeta[:, flavours[..., None], flavours[:, None]])
            repaired = -causal(-np.concatenate(own)).reshape(own.shape)
            zetas.append(kind.pattern.projected(repaired))
        count = 1 + len(zeta) * cell.spin_sectors * cell.model.size**2 // ELEMENTS_AT_ONCE
        parts = (
            self._of_atoms([own[rows] for own in zetas], energy[rows])
            for rows in np.array_split(np.arange(len(zeta)), min(count, len(zeta)))
        )
        *sites, ligands = map(np.concatenate, zip(*parts, strict=True))
        deltas, spread = [], np.zeros(len(zeta))
        for kind, levels in zip(cell.kinds, self._kind_levels, strict=True):
            deltas.append(kind.pattern.projected(np.mean([sites[s] for s in kind.members], axis=0)))
            for site in kind.members if len(kind.members) > 1 else ():
                own = sites[site] + cell.block(site, cell.levels[None, None])
                spread = np.maximum(spread, np.abs(own - deltas[-1] - levels).max(axis=(1, 2, 3)))
        levels = cell.levels.diagonal()[cell.ligands].real
        outside = Ligands(
            levels=levels, delta=ligands, green=1 / (energy[:, None, None] - levels - ligands)
        )
        return _Sums(zetas=zetas, deltas=deltas, spread=spread, ligands=outside)

    def _of_atoms(self, zetas: list[Array], energy: Points) -> list[Array]:
        """The Delta of every site, and last those of the ligands."""
        cell, size = self.cell, self.cell.model.size
        whole = np.multiply.outer(energy + 0j, np.eye(size)) - cell.levels
        whole = np.repeat(whole[:, None], cell.spin_sectors, axis=1)
        for kind, own in zip(cell.kinds, zetas, strict=True):
            for site in kind.members:
                cell.block(site, whole)[...] = own
        delta = self._zone_sum.delta(whole.reshape(-1, size, size)).reshape(whole.shape)
        ligands = np.diagonal(delta, axis1=2, axis2=3)[..., cell.ligands]
        return [
            *(cell.block(site, delta).copy() for site in range(len(cell.bases))),
            ligands.copy(),
        ]

    def _on_flavours(self, by_kind: list[Array]) -> Matrices:
        count = sum(flavours.size for flavours in self.flavours)
        matrices = np.zeros((len(by_kind[0]), count, count), dtype=complex)
        for flavours, own in zip(self.flavours, by_kind, strict=True):
            matrices[:, flavours[..., None], flavours[:, None]] = own
        return matrices
