"""The search in a round of selection: the effects of the unknowns and of their neighbours.

Leaving out unknown j changes a value by about l_j r_j (Lambda_jj - iz). Adding a neighbour j
changes it by u_j v_j / (Lambda_jj - iz), with the residuals u = b - Lambda r and v = p - l Lambda.
An orbit's effect is the sum over its members, at the point where that is largest.

Every rank has the whole solutions. The members are dealt to the ranks in turn, and a neighbour goes
to the rank that its hash names, however many ranks have found it.

After Becker and Rannacher, Acta Numerica 10, 1 (2001).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, IntArray, Points, RealArray
from heom_mpi.hierarchy.links import Neighbours, Seen, Terms
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.reduction import KIND_BITS
from heom_mpi.hierarchy.system import System
from heom_mpi.hierarchy.unknowns import Keys, levels, origins
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.parallel.group import Group
from heom_mpi.selection.answers import STATE_PROBES, Answers, summed
from heom_mpi.selection.ranking import Ranking, threshold_for

# A neighbour is looked at if one parent alone gives it this share of the threshold. That finds
# 95% of those above it; a third of this share finds all, and takes nearly three times as long.
SCREEN = 0.3
NEIGHBOURS_PER_PASS = 2**14  # more leave the cache, and save calls
# Members that are dealt at once. They share neighbours, but longer runs make the shares unequal.
MEMBERS_PER_DEAL = 32
RIGHT, LEFT = range(2)  # the sides of the solutions

Found = dict[SectorKey | None, tuple[Ranking, Ranking]]  # members, and neighbours


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    """Finds this rank's members, and the ``most`` effective neighbours above the ``threshold``."""

    space: Workspace
    group: Group
    answers: Answers
    threshold: float
    most: int

    def run(self, points: dict[Channel, Points]) -> Found:
        terms = Terms(self.space.equations.hierarchy.rule, self.space.equations.parameters)
        found: Found = {None: self._ranked(terms, self._of_state(list(points)))}
        for sector in dict.fromkeys(channel.sector for channel in points):
            own = {channel: z for channel, z in points.items() if channel.sector == sector}
            found[sector] = self._ranked(terms, self._of_sector(own))
        return found

    def _share(self, system: System) -> tuple[IntArray, IntArray]:
        """Returns this rank's members of a system, as numbers in its list and as its rows."""
        numbers = np.arange(len(system))
        own = numbers[numbers // MEMBERS_PER_DEAL % self.group.size == self.group.rank]
        return own, _rows(system)[own]

    def _ranked(self, terms: Terms, solutions: "_Solutions") -> tuple[Ranking, Ranking]:
        """Returns this rank's members, and its neighbours above the threshold, with effects."""
        members = _orbits(solutions.system)
        own, rows = self._share(solutions.system)
        keys = members.keys_at(own)
        both = solutions.both.take(rows, axis=0)
        diagonal = terms.diagonal(keys)
        effects = np.zeros(len(keys))
        weights = np.zeros(len(keys))
        for z, product in zip(solutions.z, np.abs(both[:, RIGHT] * both[:, LEFT]).T, strict=True):
            np.maximum(weights, product, out=weights)
            np.maximum(effects, product * np.abs(diagonal - 1j * z), out=effects)
        del both
        # Levels 0 and 1 always stay: they conserve the trace, and give G its moments.
        effects = np.where(levels(keys) < 2, np.inf, effects * members.sizes[own])
        threshold = self.threshold
        weights *= members.relabellings.order / (SCREEN * threshold)
        best = Ranking(keys[:0], effects[:0])
        for neighbours in self._own_neighbours(terms, members, keys, weights):
            found = Ranking(neighbours.keys, solutions.effects(terms, neighbours))
            best = Ranking.joined([best, found.above(threshold)])
            if len(best.keys) > 2 * self.most:
                best = best.distinct(members.relabellings)
                threshold = max(threshold, threshold_for(best.effects, self.most + 1))
                best = best.above(threshold)
        return Ranking(keys, effects), best

    def _own_neighbours(
        self, terms: Terms, members: Orbits, parents: Keys, weights: RealArray
    ) -> Iterator[Neighbours]:
        """Yields this rank's part of the neighbours that any rank finds, most of them once."""
        listed = terms.neighbours(members, parents, weights)
        seen = Seen(len(parents))
        while self.group.any((found := next(listed, None)) is not None):
            self.group.stop_if_asked()
            if found is None:
                found = Neighbours.empty(0)
            arrived = self.group.routed(found.hashes % self.group.size, *found)
            yield seen.new_among(Neighbours(*arrived))

    def _of_state(self, channels: list[Channel]) -> "_Solutions":
        """Returns the steady state and its left solutions, at z = 0.

        The channels' sources would read some unlisted orbits too, which gives those a probe.
        """
        system = self.space.system(None)
        members = _orbits(system)
        routed = []
        for channel in channels:
            sector = self.space.system(channel.sector)
            own, rows = self._share(sector)
            read, row, factors = origins(channel.source, channel.sides, sector.sector.keys_at(own))
            unlisted = np.flatnonzero(members.locate(read)[1] == 0)
            found, signs, sizes = members.relabellings.signed_hashes(read.take(unlisted, axis=0))
            factors = factors[unlisted] * signs / np.maximum(sizes, 1)
            carried = self.answers.carried[channel][rows[row[unlisted]]] * factors[:, None]
            routed.append(self.group.routed(found % self.group.size, found, carried))
        hashes, terms = (np.concatenate(parts) for parts in zip(*routed, strict=True))
        outside, place = np.unique(np.asarray(hashes), return_inverse=True)
        # The last row stays zero, for the orbits that no source reads.
        probes = np.zeros((len(outside) + 1, 2, STATE_PROBES), dtype=np.complex64)
        probes[:-1, LEFT, :-1] = summed(place, terms, len(outside))
        padded = np.append(outside, np.uint64(0))

        def given(_: Keys, hashes: Array) -> Array:
            place = np.searchsorted(outside, hashes)
            place[padded[place] != hashes] = len(outside)
            return probes.take(place, axis=0)

        left = self.answers.state_left
        both = _side_by_side([np.broadcast_to(self.answers.state, left.shape)], [left])
        return _Solutions(system=system, z=np.zeros(len(left), complex), both=both, given=given)

    def _of_sector(self, points: dict[Channel, Points]) -> "_Solutions":
        """Returns the solutions of some channels that share a sector, at all of their points."""
        states = self.space.system(None)
        z = np.hstack(list(points.values()))

        def given(keys: Keys, _: Array) -> Array:
            sources = np.zeros((len(keys), 2, len(z)), dtype=np.complex64)
            first = 0
            for channel, own in points.items():
                source = states.action(channel.source, channel.sides, keys) @ self.answers.state
                sources[:, RIGHT, first : first + len(own)] = source[:, None]
                first += len(own)
            return sources

        both = _side_by_side(
            [self.answers.right[channel] for channel in points],
            [self.answers.left[channel] for channel in points],
        )
        system = self.space.system(next(iter(points)).sector)
        return _Solutions(system=system, z=z, both=both, given=given)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Solutions:
    """``both`` holds r and l at the points z, indexed (row, side, point).

    ``given`` takes some leaders and their hashes, and returns their b and p in the same form.
    """

    system: System
    z: Points
    both: Array
    given: Callable[[Keys, Array], Array]

    def effects(self, terms: Terms, neighbours: Neighbours) -> RealArray:
        """Returns the largest |u_j v_j / (Lambda_jj - iz)| of each, times its orbit's size."""
        keys, hashes, sizes = neighbours
        rows = _rows(self.system)
        effects = np.empty(len(keys))
        for first in range(0, len(keys), NEIGHBOURS_PER_PASS):
            part = slice(first, first + NEIGHBOURS_PER_PASS)
            chunks = terms.chunks(keys[part], _orbits(self.system))
            lengths, entries = (np.concatenate(pieces) for pieces in zip(*chunks, strict=True))
            entries[:, 0] = rows.take(entries[:, 0])
            given = self.given(keys[part], hashes[part])
            effects[part] = terms.effects((lengths, entries), keys[part], self.both, given, self.z)
        effects *= sizes
        return effects


def _side_by_side(right: list[Array], left: list[Array]) -> Array:
    """Returns solutions that are indexed (point, row) as one array, indexed (row, side, point)."""
    both = np.empty((right[0].shape[1], 2, sum(map(len, right))), dtype=np.complex64)
    np.concatenate([part.T for part in right], axis=1, out=both[:, RIGHT])
    np.concatenate([part.T for part in left], axis=1, out=both[:, LEFT])
    return both


def _rows(system: System) -> Array:
    """Returns the row that each listed orbit has in the system's vectors."""
    return system.reduction.places >> KIND_BITS


def _orbits(system: System) -> Orbits:
    assert isinstance(system.sector, Orbits)
    return system.sector
