"""The effects on the targets of a set's members, and of their neighbours.

Leaving out unknown j changes a value by about l_j r_j (Lambda_jj - iz). Adding a neighbour j
changes it by u_j v_j / (Lambda_jj - iz), with the residuals u = b - Lambda r and v = p - l Lambda.
An orbit's effect is the sum over its members, at the point where that is largest.

Every rank has the whole solutions. The members are dealt to the ranks in turn, and a neighbour goes
to the rank that its hash names, however many ranks have found it.

After Becker and Rannacher, Acta Numerica 10, 1 (2001).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heom_mpi._types import Array, IntArray, Points, RealArray
from heom_mpi.heom.hierarchy.links import Neighbours, Seen, Terms
from heom_mpi.heom.hierarchy.orbits import Orbits
from heom_mpi.heom.hierarchy.reduction import KIND_BITS
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.heom.hierarchy.unknowns import Keys, action_entries
from heom_mpi.heom.impurity.channels import SectorKey
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.heom.selection.core import in_core, whole_indices
from heom_mpi.heom.selection.ranking import Ranking, threshold_for
from heom_mpi.heom.selection.solutions import STATE_PROBES, Solutions
from heom_mpi.parallel.group import Group

# A neighbour is looked at if one parent alone gives it this share of the threshold. That finds
# 95% of those above it; a third of this share finds all, and takes nearly three times as long.
SCREEN = 0.3
NEIGHBOURS_PER_PASS = 2**14  # more leave the cache, and save calls
# Members that are dealt at once. They share neighbours, but longer runs make the shares unequal.
MEMBERS_PER_DEAL = 32
RIGHT, LEFT = range(2)  # the sides of the solutions


class Effects(NamedTuple):
    """One rank's share of a sector's ``members`` and of their ``neighbours``, with the effects."""

    members: Ranking
    neighbours: Ranking


@dataclass(frozen=True, eq=False, kw_only=True)
class _SectorSolutions:
    """All solutions in one sector: ``both`` holds r and l at the z, indexed (row, side, point).

    ``sources`` takes some leaders and their hashes, and returns their b and p in the same form.
    """

    system: System
    z: Points
    both: Array
    sources: Callable[[Keys, Array], Array]


def find_effects(
    space: Workspace, solutions: Solutions, threshold: float, most: int, group: Group
) -> dict[SectorKey | None, Effects]:
    """Returns this rank's members of each sector, and its neighbours above the ``threshold``.

    Of very many neighbours, at least the ``most`` effective ones stay. The whole group calls this.
    """
    rule = space.equations.hierarchy.rule
    terms = Terms(rule, space.equations.parameters)
    is_whole = whole_indices(rule, space.equations.baths)
    effects: dict[SectorKey | None, Effects] = {}
    for sector in [None, *dict.fromkeys(channel.sector for channel in solutions.points)]:
        if sector is None:
            solved = _state_solutions(space, solutions, group)
        else:
            solved = _sector_solutions(space, solutions, sector)
        effects[sector] = _sector_effects(terms, solved, is_whole, threshold, most, group)
        del solved  # frees the copies before the next sector's are made
    return effects


def _sector_effects(
    terms: Terms,
    solved: _SectorSolutions,
    is_whole: Array,
    threshold: float,
    most: int,
    group: Group,
) -> Effects:
    """Returns the effects in one sector, as ``find_effects`` does. The core's are infinite."""
    members = _orbits(solved.system)
    own, rows = _own_members(solved.system, group)
    keys = members.keys_at(own)
    both = solved.both.take(rows, axis=0)
    diagonal = terms.diagonal(keys)
    effects = np.zeros(len(keys))
    weights = np.zeros(len(keys))
    for z, product in zip(solved.z, np.abs(both[:, RIGHT] * both[:, LEFT]).T, strict=True):
        np.maximum(weights, product, out=weights)
        np.maximum(effects, product * np.abs(diagonal - 1j * z), out=effects)
    del both
    effects *= members.sizes[own]
    effects[in_core(keys, is_whole, members.flavours)] = np.inf
    weights *= members.relabellings.order / (SCREEN * threshold)
    best = Ranking(keys[:0], effects[:0])
    for neighbours in _own_neighbours(terms, members, keys, weights, group):
        found = Ranking(neighbours.keys, _neighbour_effects(terms, solved, neighbours))
        best = Ranking.joined([best, found.above(threshold)])
        if len(best.keys) > 2 * most:
            best = best.distinct(members.relabellings)
            threshold = max(threshold, threshold_for(best.effects, most + 1))
            best = best.above(threshold)
    return Effects(members=Ranking(keys, effects), neighbours=best)


def _neighbour_effects(terms: Terms, solved: _SectorSolutions, neighbours: Neighbours) -> RealArray:
    """Returns max_z |u_j v_j / (Lambda_jj - iz)| for each neighbour j, times its orbit's size."""
    keys, hashes, sizes = neighbours
    rows = _rows(solved.system)
    effects = np.empty(len(keys))
    for first in range(0, len(keys), NEIGHBOURS_PER_PASS):
        part = slice(first, first + NEIGHBOURS_PER_PASS)
        chunks = terms.chunks(keys[part], _orbits(solved.system))
        lengths, entries = (np.concatenate(pieces) for pieces in zip(*chunks, strict=True))
        entries[:, 0] = rows.take(entries[:, 0])
        sources = solved.sources(keys[part], hashes[part])
        chunk = (lengths, entries)
        effects[part] = terms.effects(chunk, keys[part], solved.both, sources, solved.z)
    effects *= sizes
    return effects


def _own_members(system: System, group: Group) -> tuple[IntArray, IntArray]:
    """Returns this rank's members of a system, as numbers in its list and as its rows."""
    numbers = np.arange(len(system))
    own = numbers[numbers // MEMBERS_PER_DEAL % group.size == group.rank]
    return own, _rows(system)[own]


def _own_neighbours(
    terms: Terms, members: Orbits, parents: Keys, weights: RealArray, group: Group
) -> Iterator[Neighbours]:
    """Yields this rank's part of the neighbours that any rank finds, most of them once."""
    batches = terms.neighbours(members, parents, weights)
    seen = Seen(len(parents))
    found = next(batches, None)
    while group.any(found is not None):
        group.stop_if_asked()
        if found is None:
            found = Neighbours.empty(0)
        arrived = group.routed(found.hashes % group.size, *found)
        yield seen.new_among(Neighbours(*arrived))
        found = next(batches, None)


def _state_solutions(space: Workspace, solutions: Solutions, group: Group) -> _SectorSolutions:
    """Returns the steady state and its left solutions, at z = 0.

    The channels' sources would read some unlisted orbits too, which gives each of those a probe p.
    """
    system = space.system(None)
    members = _orbits(system)
    routed = []
    for channel in solutions.points:
        of_channel = space.system(channel.sector)
        own, rows = _own_members(of_channel, group)
        keys = of_channel.sector.keys_at(own)
        read, row, factors = action_entries(channel.source, channel.sides, keys)
        del keys
        unlisted = np.flatnonzero(members.locate(read)[1] == 0)
        found, signs, sizes = members.relabellings.signed_hashes(read.take(unlisted, axis=0))
        factors = factors[unlisted] * signs / np.maximum(sizes, 1)
        parts = solutions.left_sums[channel][rows[row[unlisted]]] * factors[:, None]
        routed.append(group.routed(found % group.size, found, parts))
    hashes, summands = (np.concatenate(each) for each in zip(*routed, strict=True))
    outside, place = np.unique(np.asarray(hashes), return_inverse=True)
    # The last row stays zero, for the orbits that no source reads.
    probes = np.zeros((len(outside) + 1, 2, STATE_PROBES), dtype=np.complex64)
    probes[:-1, LEFT, :-1] = _sum_by_place(place, summands, len(outside))
    padded = np.append(outside, np.uint64(0))

    def sources(_: Keys, hashes: Array) -> Array:
        place = np.searchsorted(outside, hashes)
        place[padded[place] != hashes] = len(outside)
        return probes.take(place, axis=0)

    left = solutions.state_left
    both = _side_by_side([np.broadcast_to(solutions.state, left.shape)], [left])
    z = np.zeros(len(left), complex)
    return _SectorSolutions(system=system, z=z, both=both, sources=sources)


def _sector_solutions(
    space: Workspace, solutions: Solutions, sector: SectorKey
) -> _SectorSolutions:
    """Returns the solutions of all channels in a sector, at all of their points."""
    states = space.system(None)
    points = {channel: z for channel, z in solutions.points.items() if channel.sector == sector}
    z = np.hstack(list(points.values()))

    def sources(keys: Keys, _: Array) -> Array:
        found = np.zeros((len(keys), 2, len(z)), dtype=np.complex64)
        first = 0
        for channel, own in points.items():
            source = states.action(channel.source, channel.sides, keys) @ solutions.state
            found[:, RIGHT, first : first + len(own)] = source[:, None]
            first += len(own)
        return found

    both = _side_by_side(
        [solutions.right[channel] for channel in points],
        [solutions.left[channel] for channel in points],
    )
    return _SectorSolutions(system=space.system(sector), z=z, both=both, sources=sources)


def _sum_by_place(places: Array, summands: Array, count: int) -> Array:
    """Returns for each place below ``count`` the sum of its rows of summands, in their order."""
    parts = np.ascontiguousarray(summands, dtype=complex).view(float).T
    sums = np.column_stack([np.bincount(places, part, count) for part in parts])
    return sums.astype(float).view(complex)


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
