"""The search in a round of selection: the effects of the unknowns and of their neighbours.

Leaving out unknown j changes a value by about l_j r_j (Lambda_jj - iz). Adding a neighbour j
changes it by u_j v_j / (Lambda_jj - iz), with the residuals u = b - Lambda r and v = p - l Lambda.
An orbit's effect is the sum over its members, at the point where that is largest.

A rank takes the members of its own rows. A neighbour goes to the rank that its hash names.

After Becker and Rannacher, Acta Numerica 10, 1 (2001).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.hierarchy.links import Terms
from heom_mpi.hierarchy.orbits import SLOTS, Orbits
from heom_mpi.hierarchy.reduction import KIND_BITS
from heom_mpi.hierarchy.system import System
from heom_mpi.hierarchy.unknowns import Keys, levels, origins
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.systems import Systems
from heom_mpi.parallel.group import Group
from heom_mpi.selection.answers import STATE_PROBES, Answers, summed
from heom_mpi.selection.ranking import Ranking, threshold_for

# A neighbour is looked at if one parent alone gives it this share of the threshold. That finds
# 95% of those above it; a third of this share finds all, and takes nearly three times as long.
SCREEN = 0.3
# Neighbours that a rank takes at once, for each of its members. Fewer are more often taken twice.
BATCH_PER_MEMBER = 4
NEIGHBOURS_PER_PASS = 2**14  # more leave the cache, and save calls

Found = dict[SectorKey | None, tuple[Ranking, Ranking]]  # members, and neighbours


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    """Finds this rank's members, and the ``most`` effective neighbours above the ``threshold``."""

    systems: Systems
    group: Group
    answers: Answers
    threshold: float
    most: int

    def run(self, points: dict[Channel, Points]) -> Found:
        terms = Terms(self.systems.equations.hierarchy.rule, self.systems.equations.parameters)
        found: Found = {None: self._ranked(terms, self._of_state(list(points)))}
        for sector in dict.fromkeys(channel.sector for channel in points):
            own = {channel: z for channel, z in points.items() if channel.sector == sector}
            found[sector] = self._ranked(terms, self._of_sector(own))
        return found

    def _ranked(self, terms: Terms, solutions: "_Solutions") -> tuple[Ranking, Ranking]:
        members, span, threshold = (
            solutions.members,
            solutions.system.span(self.group),
            self.threshold,
        )
        keys = solutions.system.keys(span)
        effects, weights, diagonal = np.zeros(len(keys)), np.zeros(len(keys)), terms.diagonal(keys)
        for z, right, left in solutions.each():
            np.maximum(weights, product := np.abs(left * right), out=weights)
            np.maximum(effects, product * np.abs(diagonal - 1j * z), out=effects)
        # Levels 0 and 1 always stay: they conserve the trace, and give G its moments.
        effects = np.where(levels(keys) < 2, np.inf, effects * solutions.system.multiplicity(span))
        weights *= members.relabellings.order / (SCREEN * threshold)
        best, listed = Ranking(keys[:0], effects[:0]), terms.neighbours(members, keys, weights)
        while batch := self._batch(listed, members, BATCH_PER_MEMBER * len(keys)):
            self.group.stop_if_asked()
            neighbours, hashes, sizes = batch
            found = Ranking(neighbours, sizes * self._effects(terms, solutions, neighbours, hashes))
            best = Ranking.joined([best, found.above(threshold)])
            if len(best.keys) > 2 * self.most:
                best = best.distinct(members.relabellings)
                threshold = max(threshold, threshold_for(best.effects, self.most + 1))
                best = best.above(threshold)
        return Ranking(keys, effects), best

    def _batch(self, listed: Iterator[Array], members: Orbits, count: int) -> list[Array] | None:
        """This rank's part of the next neighbours, with their hashes and sizes, each once."""
        taken = [np.zeros((0, SLOTS + 1), dtype=np.uint16)]
        while sum(map(len, taken)) <= count and (more := next(listed, None)) is not None:
            taken.append(more)
        if not self.group.any(len(taken) > 1):
            return None
        keys, hashes, sizes = members.relabellings.leaders(np.concatenate(taken))
        del taken
        keys, hashes, sizes = self.group.routed(hashes % self.group.size, keys, hashes, sizes)
        first = np.sort(np.unique(hashes, return_index=True)[1])  # the order of listing is local
        return [part.take(first, axis=0) for part in (keys, hashes, sizes)]

    def _effects(
        self, terms: Terms, solutions: "_Solutions", keys: Keys, hashes: Array
    ) -> RealArray:
        """Of one member of each orbit. No rank holds more than one point's whole solutions."""
        rows, passes = solutions.system.reduction.places >> KIND_BITS, []
        for first in range(0, len(keys), NEIGHBOURS_PER_PASS):
            part = slice(first, first + NEIGHBOURS_PER_PASS)
            chunks = list(terms.chunks(keys[part], solutions.members))
            lengths, entries = (np.concatenate(pieces) for pieces in zip(*chunks, strict=True))
            entries[:, 0] = rows[entries[:, 0]]
            known = solutions.given(keys[part], hashes[part])
            passes.append((part, (lengths, entries), terms.diagonal(keys[part]), known))
        effects = np.zeros(len(keys))
        for number, (z, right, left) in enumerate(solutions.each()):
            both = self.group.whole(np.column_stack([right, left]))
            for part, chunk, diagonal, known in passes:
                source, probe = known(number)
                terms.raise_effects(chunk, both, source, probe, diagonal, z, effects[part])
        return effects

    def _of_state(self, channels: list[Channel]) -> "_Solutions":
        """The channels' sources would read some unlisted orbits too, which gives those a probe."""
        system, routed = self.systems.of(None), []
        members = _orbits(system)
        for channel in channels:
            sector = self.systems.of(channel.sector)
            keys = sector.keys(sector.span(self.group))
            read, row, factors = origins(channel.source, channel.sides, keys)
            unlisted = members.locate(read)[1] == 0
            found, signs, sizes = members.relabellings.signed_hashes(read[unlisted])
            factors = factors[unlisted] * signs / np.maximum(sizes, 1)
            carried = self.answers.carried[channel][row[unlisted]] * factors[:, None]
            routed.append(self.group.routed(found % self.group.size, found, carried))
        hashes, terms = (np.concatenate(parts) for parts in zip(*routed, strict=True))
        outside, place = np.unique(np.asarray(hashes), return_inverse=True)
        probes = np.zeros((STATE_PROBES, len(outside) + 1), dtype=np.complex64)
        probes[:-1, :-1] = summed(place, terms, len(outside)).T

        def given(_: Keys, hashes: Array) -> Given:
            place = np.searchsorted(outside, hashes)
            place[np.append(outside, hashes[:1])[place] != hashes] = len(outside)
            return lambda number: (None, probes[number][place])

        own, left = self.answers.state[system.span(self.group)], list(self.answers.state_left)
        right, z = [own] * len(left), np.zeros(len(left))
        return _Solutions(system=system, z=z, right=right, left=left, given=given)

    def _of_sector(self, points: dict[Channel, Points]) -> "_Solutions":
        states, answers = self.systems.of(None), self.answers
        owners = [number for number, z in enumerate(points.values()) for _ in z]

        def given(keys: Keys, _: Array) -> Given:
            actions = (states.action(c.source, c.sides, keys) for c in points)
            sources = [(action @ answers.state).astype(np.complex64) for action in actions]
            return lambda number: (sources[owners[number]], None)

        return _Solutions(
            system=self.systems.of(next(iter(points)).sector),
            z=np.hstack(list(points.values())),
            right=[row for channel in points for row in answers.right[channel]],
            left=[row for channel in points for row in answers.left[channel]],
            given=given,
        )


Given = Callable[[int], tuple[Array | None, Array | None]]  # b and p of a point; None for zero


@dataclass(frozen=True, eq=False, kw_only=True)
class _Solutions:
    """This rank's rows of r and l at the points z. ``given`` takes leaders and their hashes."""

    system: System
    z: Points
    right: list[Array]
    left: list[Array]
    given: Callable[[Keys, Array], Given]

    @property
    def members(self) -> Orbits:
        return _orbits(self.system)

    def each(self) -> Iterator[tuple[complex, Array, Array]]:
        return zip(self.z, self.right, self.left, strict=True)


def _orbits(system: System) -> Orbits:
    assert isinstance(system.sector, Orbits)
    return system.sector
