"""Find the equivalent sites of a cell, and the symmetry of each kind."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import Array
from heom_mpi.dmft.cell.sites import Cell, Kind
from heom_mpi.dmft.tight_binding_map import MEASURABLE_NOISE
from heom_mpi.physics.bath.matrices import adjoint, hermitian_parts
from heom_mpi.physics.lattice.pattern import generic_hermitian
from heom_mpi.physics.lattice.site import PROBES, PROBING_SIGMA, SiteSearch
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.zone_sum import ZoneSum

RESOLVED = 4  # times the k-grid's least distance; nearer to the axis its ripples part equal sites
COMPARED = 3  # a site's first samples: its levels, and Delta at two Matsubara points


@dataclass(frozen=True, eq=False, kw_only=True)
class CellSearch:
    """The search for the sites of a cell that one impurity can stand for.

    Two sites are equivalent if their ``labels`` are equal, and their levels and Delta(i w_n) agree
    within the ``tolerance``, since no average depends on anything else. Delta is taken at this
    ``fermi_level`` and ``temperature``. ``sites`` has each site's search for its own symmetry, and
    ``spins`` its direction, or 0. ``sums`` is the sum over k in the functions as they were given.
    """

    sums: ZoneSum
    sites: Sequence[SiteSearch]
    labels: Sequence[Hashable]
    spins: tuple[int, ...]
    fermi_level: float
    temperature: float
    tolerance: float

    def cell_of(self, model: TightBinding) -> Cell:
        """Returns the model's cell, with its kinds of sites and the symmetry of each.

        A kind is in the basis in which its impurity is cheapest to solve.
        """
        cell = self._aligned(model)
        samples = self._samples(cell)
        turns: dict[int, Array] = {}
        for kind in cell.kinds:
            search = self.sites[kind.members[0]]
            mean = _mean_of(kind, samples)
            basis = search.best_basis(mean[0] - search.fields, mean[1:], cell.energy_scale)
            if basis is not None:
                turns |= dict.fromkeys(kind.members, basis)
        return self._self_consistent(_rotated(cell, turns))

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
                search = self.sites[site]
                turn = search.alignment.between(
                    samples[site], samples[first], search.noise, self.tolerance
                )
                if turn is not None:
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

        Kinds are split until a Sigma like the loop's leaves their sites alike. Then symmetries are
        dropped, until a generic Sigma that has the rest gives a Delta that has them too.
        """
        while True:
            samples = self._samples(cell, self._sigmas_like_bath(cell))
            kinds = [part for kind in cell.kinds for part in self._split(kind, samples)]
            if len(kinds) == len(cell.kinds):
                break
            cell = replace(cell, kinds=tuple(sorted(kinds, key=lambda kind: kind.members)))
        cell = replace(cell, kinds=tuple(self._narrowest(cell, kind) for kind in cell.kinds))
        while True:
            samples = self._samples(cell, self._generic_sigmas(cell))
            kinds = [self._widened(cell, kind, samples) for kind in cell.kinds]
            pairs = zip(kinds, cell.kinds, strict=True)
            if all(new.pattern.is_like(old.pattern) for new, old in pairs):
                return replace(cell, removed=_removed_noise(cell, samples))
            cell = replace(cell, kinds=tuple(kinds))

    def _narrowest(self, cell: Cell, kind: Kind) -> Kind:
        """Returns the kind with every symmetry that its fields allow."""
        search = self._search(cell, kind)
        is_given = search is self.sites[kind.members[0]]
        return Kind(kind.members, search.narrowest_pattern(cell.energy_scale if is_given else None))

    def _search(self, cell: Cell, kind: Kind) -> SiteSearch:
        """Returns the search of a kind's first site, in the basis that this site has."""
        search = self.sites[kind.members[0]]
        basis = cell.bases[kind.members[0]]
        return search if np.array_equal(basis, np.eye(len(basis))) else search.in_basis(basis)

    def _split(self, kind: Kind, samples: list[Array]) -> Iterator[Kind]:
        """Yields the parts of a kind whose sites agree."""
        left = kind.members
        while left:
            members = tuple(s for s in left if self._agree(samples[s], samples[left[0]]))
            yield Kind(members, kind.pattern)
            left = tuple(site for site in left if site not in members)

    def _widened(self, cell: Cell, kind: Kind, samples: list[Array]) -> Kind:
        """Returns the kind with only those symmetries that the mean of its sites' samples has."""
        search = self._search(cell, kind)
        mean = np.concatenate(np.mean([samples[site] for site in kind.members], axis=0))
        return Kind(kind.members, search.with_interaction(kind.pattern.widened(mean, search.noise)))

    @property
    def _sigma_shape(self) -> tuple[int, int]:
        """Returns the numbers of points and of spins that a trial Sigma has."""
        return COMPARED - 1 + len(PROBES), 2 if any(self.spins) else 1

    def _generic_sigmas(self, cell: Cell) -> list[Array]:
        """Returns for each kind a Sigma that has its pattern and nothing else, in energy scales."""
        widths = [cell.model.parts[kind.members[0]] for kind in cell.kinds]
        return [
            kind.pattern.projected(generic_hermitian((*self._sigma_shape, width, width), seed))
            for seed, (kind, width) in enumerate(zip(cell.kinds, widths, strict=True))
        ]

    def _sigmas_like_bath(self, cell: Cell) -> list[Array]:
        """Returns for each kind a generic sum of 1, its levels and its Delta, in energy scales.

        Like the loop's Sigma it has every symmetry of the site, also those that no pattern shows.
        Such a symmetry leaves the turn between two sites open, and any other Sigma would part them.
        """
        samples = self._samples(cell)
        sigmas = []
        for seed, kind in enumerate(cell.kinds):
            mean = _mean_of(kind, samples)
            unit = np.eye(mean.shape[-1])
            parts = _traceless(hermitian_parts(mean)) / cell.energy_scale
            terms = np.concatenate([[unit], parts / max(1, np.abs(parts).max())])
            shares = np.random.RandomState(seed).uniform(-1, 1, (*self._sigma_shape, len(terms)))
            sigmas.append(np.tensordot(shares, terms, 1))
        return sigmas

    def _samples(self, cell: Cell, sigmas: Sequence[Array] = ()) -> list[Array]:
        """Returns the levels and Delta of each site, indexed (sample, spin, function, function).

        ``sigmas`` has a trial Sigma for each kind; without them, Sigma = 0.
        """
        scale = cell.energy_scale
        size = cell.model.size
        lowest = max(np.pi * self.temperature, RESOLVED * self.sums.eta)
        z = self.fermi_level + np.append([1j * lowest, 1j * (lowest + scale)], scale * PROBES)
        spins = self._sigma_shape[1] if sigmas else 1
        zeta = np.repeat((np.multiply.outer(z, np.eye(size)) - cell.levels)[:, None], spins, 1)
        for kind, sigma in zip(cell.kinds, sigmas, strict=False):
            # A Sigma that is the same everywhere would only move the Fermi level.
            if len(cell.kinds) == 1 and not cell.has_ligands:
                mean = sigma.mean(axis=1, keepdims=True)
                sigma = sigma - mean + _traceless(mean)
            for site in kind.members:
                cell.block(site, zeta)[...] -= PROBING_SIGMA * scale * sigma
        basis = block_diag(*cell.bases, np.eye(size - cell.ligands.start))
        given = (basis @ zeta @ adjoint(basis)).reshape(-1, size, size)
        delta = adjoint(basis) @ self.sums.delta(given).reshape(zeta.shape) @ basis
        both = np.concatenate([np.broadcast_to(cell.levels, (1, *zeta.shape[1:])), delta])
        return [cell.block(site, both) for site in range(len(self.sites))]


def _mean_of(kind: Kind, samples: list[Array]) -> Array:
    """Returns the ``COMPARED`` samples of the first spin, as their mean over a kind's sites."""
    return np.mean([samples[site][:COMPARED, 0] for site in kind.members], axis=0)


def _removed_noise(cell: Cell, samples: list[Array]) -> float:
    """Returns how far a site that is alone in its kind is from its pattern, if that is measurable.

    The loop measures that of the other sites, with their distance from their kind's mean.
    """
    removed = 0.0
    for kind in cell.kinds:
        if len(kind.members) == 1:
            own = samples[kind.members[0]][:COMPARED]
            removed = max(removed, float(np.abs(own - kind.pattern.projected(own)).max()))
    return removed if removed > MEASURABLE_NOISE * cell.energy_scale else 0.0


def _traceless(matrices: Array) -> Array:
    """Returns each matrix less the multiple of 1 that has its trace."""
    unit = np.eye(matrices.shape[-1])
    return matrices - np.multiply.outer(np.einsum("...ff", matrices), unit / len(unit))


def _rotated(cell: Cell, turns: dict[int, Array]) -> Cell:
    """Returns the cell in new bases, which are the columns of ``turns[site]`` for some sites."""
    each = [turns.get(part, np.eye(size)) for part, size in enumerate(cell.model.parts)]
    bases = tuple(basis @ turn for basis, turn in zip(cell.bases, each, strict=False))
    return replace(cell, model=cell.model.in_basis(each), bases=bases)
