"""Find the equivalent sites of a cell, and the symmetry of each kind."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.lorentzians import adjoint
from heom_mpi.cell.sites import Cell, Kind
from heom_mpi.lattice.pattern import generic
from heom_mpi.lattice.site import PROBES, PROBING_SIGMA, SiteSearch, turn_between
from heom_mpi.lattice.tight_binding import TightBinding
from heom_mpi.lattice.zone_sum import Zone, ZoneSum

RESOLVED = 4  # times the k-grid's least distance; nearer to the axis its ripples part equal sites
COMPARED = 3  # a site's first samples: its levels, and Delta at two Matsubara points


@dataclass(frozen=True, eq=False, kw_only=True)
class CellSearch:
    """Only sites with equal ``labels`` can be equivalent. Each has its own search, for its rules.

    They are if their levels and Delta(i w_n) agree within the ``tolerance``, since no average
    depends on anything else.
    """

    sites: Sequence[SiteSearch]
    labels: Sequence[Hashable]
    spins: tuple[int, ...]
    fermi_level: float
    temperature: float
    tolerance: float

    def cell_of(self, model: TightBinding) -> Cell:
        """Each kind in its crystal field's basis, if that has smaller blocks."""
        cell = self._settled(self._aligned(model))
        for first in [kind.members[0] for kind in cell.kinds]:
            kind, search = cell.kinds[cell.kind_of(first)], self.sites[first]
            if cell.spinors or kind.pattern.is_diagonal:
                continue
            basis = search.own_basis(self._samples(cell)[first][:, 0], kind.pattern)
            if search.keeps_interaction(basis, 1e-10):
                turned = self._settled(_turned(cell, dict.fromkeys(kind.members, basis)))
                blocks = turned.kinds[turned.kind_of(first)].pattern.blocks
                cell = turned if len(blocks) > len(kind.pattern.blocks) else cell
        return cell

    def _aligned(self, model: TightBinding) -> Cell:
        """Each site turned into the first that it is like, as tilted octahedra need."""
        sites = range(len(self.sites))
        cell = Cell(
            model=model,
            kinds=tuple(Kind((s,), self.sites[s].narrowest_pattern(None)) for s in sites),
            bases=tuple(np.eye(size) for size in model.parts[: len(sites)]),
            spins=self.spins,
            spinors=self.sites[0].spinors,
        )
        samples = [own[:COMPARED, 0] for own in self._samples(cell)]
        groups, turns = list[list[int]](), {}
        for site in sites:
            for group in (g for g in groups if self.labels[g[0]] == self.labels[site]):
                turn = turn_between(samples[site], samples[group[0]], self.tolerance)
                if self.sites[site].keeps_interaction(
                    turn, 10 * self.tolerance / cell.energy_scale
                ) and self._agree(adjoint(turn) @ samples[site] @ turn, samples[group[0]]):
                    group.append(site)
                    turns[site] = turn
                    break
            else:
                groups.append([site])
        kinds = tuple(Kind(tuple(group), cell.kinds[group[0]].pattern) for group in groups)
        return _turned(replace(cell, kinds=kinds), turns)

    def _agree(self, samples: Array, others: Array) -> bool:
        return bool(np.abs(samples - others)[:COMPARED].max() <= self.tolerance)

    def _settled(self, cell: Cell) -> Cell:
        """Part kinds and drop symmetries, until a Sigma that has the rest gives such a Delta."""
        cell = replace(cell, kinds=tuple(self._narrowest(cell, kind) for kind in cell.kinds))
        while True:
            samples = self._samples(cell, with_sigma=True)
            kinds = tuple(part for kind in cell.kinds for part in self._parted(kind, samples))
            pairs = zip(kinds, cell.kinds, strict=False)
            if len(kinds) == len(cell.kinds) and all(
                a.pattern.is_like(b.pattern) for a, b in pairs
            ):
                return cell
            cell = replace(cell, kinds=tuple(sorted(kinds, key=lambda kind: kind.members)))

    def _narrowest(self, cell: Cell, kind: Kind) -> Kind:
        search, basis = self.sites[kind.members[0]], cell.bases[kind.members[0]]
        is_given = np.array_equal(basis, np.eye(len(basis)))
        search = replace(search, fields=adjoint(basis) @ search.fields @ basis)
        return Kind(kind.members, search.narrowest_pattern(cell.energy_scale if is_given else None))

    def _parted(self, kind: Kind, samples: list[Array]) -> Iterator[Kind]:
        left, search = kind.members, self.sites[kind.members[0]]
        while left:
            members = tuple(s for s in left if self._agree(samples[s], samples[left[0]]))
            mean = np.concatenate(np.mean([samples[site] for site in members], axis=0))
            yield Kind(members, search.with_interaction(kind.pattern.widened(mean, search.noise)))
            left = tuple(site for site in left if site not in members)

    def _samples(self, cell: Cell, with_sigma: bool = False) -> list[Array]:
        """The levels and Delta of each site, indexed (sample, spin, function, function)."""
        sums, scale, size = ZoneSum(Zone(cell.model)), cell.energy_scale, cell.model.size
        lowest = max(np.pi * self.temperature, RESOLVED * sums.eta)
        z = self.fermi_level + np.append([1j * lowest, 1j * (lowest + scale)], scale * PROBES)
        spins = 1 + (with_sigma and any(self.spins))
        zeta = np.repeat((np.multiply.outer(z, np.eye(size)) - cell.levels)[:, None], spins, 1)
        for seed, kind in enumerate(cell.kinds if with_sigma else ()):
            width = cell.model.parts[kind.members[0]]
            sigma = kind.pattern.projected(generic((len(z), spins, width, width), seed))
            # A Sigma that is the same everywhere would only move the Fermi level.
            if len(cell.kinds) == 1 and not cell.has_ligands:
                sigma -= (
                    np.einsum("zsff->z", sigma)[:, None, None, None]
                    * np.eye(width)
                    / (spins * width)
                )
            for site in kind.members:
                cell.block(site, zeta)[...] -= PROBING_SIGMA * scale * sigma
        delta = sums.delta(zeta.reshape(-1, size, size)).reshape(zeta.shape)
        both = np.concatenate([np.broadcast_to(cell.levels, (1, *zeta.shape[1:])), delta])
        return [cell.block(site, both) for site in range(len(self.sites))]


def _turned(cell: Cell, turns: dict[int, Array]) -> Cell:
    each = [turns.get(part, np.eye(size)) for part, size in enumerate(cell.model.parts)]
    bases = tuple(basis @ turn for basis, turn in zip(cell.bases, each, strict=False))
    return replace(cell, model=cell.model.turned(each), bases=bases)
