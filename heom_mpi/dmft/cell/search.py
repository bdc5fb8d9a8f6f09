"""Find the equivalent sites of a cell, and the symmetry of each kind."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.dmft.cell.sites import Cell, Kind
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.lattice.pattern import generic_hermitian
from heom_mpi.physics.lattice.site import PROBES, PROBING_SIGMA, SiteSearch, rotation_between
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.zone_sum import Zone, ZoneSum

RESOLVED = 4  # times the k-grid's least distance; nearer to the axis its ripples part equal sites
COMPARED = 3  # a site's first samples: its levels, and Delta at two Matsubara points


@dataclass(frozen=True, eq=False, kw_only=True)
class CellSearch:
    """The search for the sites of a cell that one impurity can stand for.

    Two sites are equivalent if their ``labels`` are equal, and their levels and Delta(i w_n) agree
    within the ``tolerance``, since no average depends on anything else. Delta is taken at this
    ``fermi_level`` and ``temperature``. ``sites`` has each site's search for its own symmetry, and
    ``spins`` its direction, or 0.
    """

    sites: Sequence[SiteSearch]
    labels: Sequence[Hashable]
    spins: tuple[int, ...]
    fermi_level: float
    temperature: float
    tolerance: float

    def cell_of(self, model: TightBinding) -> Cell:
        """Returns the model's cell, with its kinds of sites and the symmetry of each.

        A kind is in the basis of its crystal field, if that has smaller blocks and the same
        interaction.
        """
        cell = self._self_consistent(self._aligned(model))
        for first in [kind.members[0] for kind in cell.kinds]:
            kind = cell.kinds[cell.kind_of(first)]
            search = self.sites[first]
            if cell.spinors or kind.pattern.is_diagonal:
                continue
            basis = search.own_basis(self._samples(cell)[first][:, 0], kind.pattern)
            if search.keeps_interaction(basis, 1e-10):
                turned = self._self_consistent(_rotated(cell, dict.fromkeys(kind.members, basis)))
                blocks = turned.kinds[turned.kind_of(first)].pattern.blocks
                if len(blocks) > len(kind.pattern.blocks):
                    cell = turned
        return cell

    def _aligned(self, model: TightBinding) -> Cell:
        """Returns the cell with each site rotated into the first one that it is like at Sigma = 0.

        Tilted octahedra need such a rotation.
        """
        sites = range(len(self.sites))
        cell = Cell(
            model=model,
            kinds=tuple(Kind((s,), self.sites[s].narrowest_pattern(None)) for s in sites),
            bases=tuple(np.eye(size) for size in model.parts[: len(sites)]),
            spins=self.spins,
            spinors=self.sites[0].spinors,
        )
        samples = [own[:COMPARED, 0] for own in self._samples(cell)]
        classes: list[list[int]] = []
        turns = {}
        for site in sites:
            for members in classes:
                first = members[0]
                if self.labels[first] != self.labels[site]:
                    continue
                turn = rotation_between(samples[site], samples[first], self.tolerance)
                allowed = 10 * self.tolerance / cell.energy_scale
                if not self.sites[site].keeps_interaction(turn, allowed):
                    continue
                if self._agree(adjoint(turn) @ samples[site] @ turn, samples[first]):
                    members.append(site)
                    turns[site] = turn
                    break
            else:
                classes.append([site])
        kinds = tuple(Kind(tuple(members), cell.kinds[members[0]].pattern) for members in classes)
        return _rotated(replace(cell, kinds=kinds), turns)

    def _agree(self, samples: Array, others: Array) -> bool:
        """Returns whether two sites have the same levels and Delta(i w_n), within the tolerance."""
        return bool(np.abs(samples - others)[:COMPARED].max() <= self.tolerance)

    def _self_consistent(self, cell: Cell) -> Cell:
        """Returns the cell with those equivalences and symmetries that the loop keeps.

        Kinds are split and symmetries dropped, until a generic Sigma that has the rest gives a
        Delta that has them too.
        """
        cell = replace(cell, kinds=tuple(self._narrowest(cell, kind) for kind in cell.kinds))
        while True:
            samples = self._samples(cell, with_sigma=True)
            kinds = tuple(part for kind in cell.kinds for part in self._split(kind, samples))
            if len(kinds) == len(cell.kinds) and all(
                new.pattern.is_like(old.pattern) for new, old in zip(kinds, cell.kinds, strict=True)
            ):
                return cell
            cell = replace(cell, kinds=tuple(sorted(kinds, key=lambda kind: kind.members)))

    def _narrowest(self, cell: Cell, kind: Kind) -> Kind:
        """Returns the kind with every symmetry that its interaction and its fields allow."""
        search = self.sites[kind.members[0]]
        basis = cell.bases[kind.members[0]]
        is_given = np.array_equal(basis, np.eye(len(basis)))
        search = replace(search, fields=adjoint(basis) @ search.fields @ basis)
        return Kind(kind.members, search.narrowest_pattern(cell.energy_scale if is_given else None))

    def _split(self, kind: Kind, samples: list[Array]) -> Iterator[Kind]:
        """Yields the parts of a kind whose sites agree, each with the symmetry of its samples."""
        search = self.sites[kind.members[0]]
        left = kind.members
        while left:
            members = tuple(s for s in left if self._agree(samples[s], samples[left[0]]))
            mean = np.concatenate(np.mean([samples[site] for site in members], axis=0))
            yield Kind(members, search.with_interaction(kind.pattern.widened(mean, search.noise)))
            left = tuple(site for site in left if site not in members)

    def _samples(self, cell: Cell, with_sigma: bool = False) -> list[Array]:
        """Returns the levels and Delta of each site, indexed (sample, spin, function, function).

        ``with_sigma`` gives each kind a generic Sigma that has the kind's symmetry.
        """
        sums = ZoneSum(Zone(cell.model))
        scale = cell.energy_scale
        size = cell.model.size
        lowest = max(np.pi * self.temperature, RESOLVED * sums.eta)
        z = self.fermi_level + np.append([1j * lowest, 1j * (lowest + scale)], scale * PROBES)
        spins = 2 if with_sigma and any(self.spins) else 1
        zeta = np.repeat((np.multiply.outer(z, np.eye(size)) - cell.levels)[:, None], spins, 1)
        for seed, kind in enumerate(cell.kinds if with_sigma else ()):
            width = cell.model.parts[kind.members[0]]
            sigma = kind.pattern.projected(generic_hermitian((len(z), spins, width, width), seed))
            # A Sigma that is the same everywhere would only move the Fermi level.
            if len(cell.kinds) == 1 and not cell.has_ligands:
                trace = np.einsum("zsff->z", sigma)[:, None, None, None]
                sigma -= trace * np.eye(width) / (spins * width)
            for site in kind.members:
                cell.block(site, zeta)[...] -= PROBING_SIGMA * scale * sigma
        delta = sums.delta(zeta.reshape(-1, size, size)).reshape(zeta.shape)
        both = np.concatenate([np.broadcast_to(cell.levels, (1, *zeta.shape[1:])), delta])
        return [cell.block(site, both) for site in range(len(self.sites))]


def _rotated(cell: Cell, turns: dict[int, Array]) -> Cell:
    """Returns the cell in new bases, which are the columns of ``turns[site]`` for some sites."""
    each = [turns.get(part, np.eye(size)) for part, size in enumerate(cell.model.parts)]
    bases = tuple(basis @ turn for basis, turn in zip(cell.bases, each, strict=False))
    return replace(cell, model=cell.model.in_basis(each), bases=bases)
