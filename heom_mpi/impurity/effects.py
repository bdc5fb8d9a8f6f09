"""One rank's search in a round of selection: the effects of some unknowns and their neighbours.

Leaving out unknown j changes a value by about l_j r_j (Lambda_jj - iz). Adding a neighbour j
changes it by u_j v_j / (Lambda_jj - iz), with the residuals u = b - Lambda r and v = p - l Lambda.
An orbit's effect is the sum over its members, at the point where that is largest.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.hierarchy.links import Terms
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.ranking import Ranking, threshold_for
from heom_mpi.hierarchy.unknowns import Keys, levels, origins
from heom_mpi.impurity.answers import STATE_PROBES, Answers, state_weights
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.equations import Equations

# A neighbour is looked at if one parent alone gives it this share of the threshold. That finds
# 95% of those above it; a third of this share finds all, and takes nearly three times as long.
SCREEN = 0.3
ENTRIES_PER_PASS = 2**18  # more take memory, and save calls

Found = dict[SectorKey | None, tuple[Ranking, Ranking]]  # members, and neighbours


def search(
    equations: Equations,
    points: dict[Channel, Points],
    answers: Answers,
    threshold: float,
    most: int,
    turn: slice,
) -> Found:
    """The members in this ``turn``, and the best of their neighbours above the threshold."""
    terms = Terms(equations.truncation, equations.parameters)
    state = _of_state(equations, list(points), answers)
    found: Found = {None: state.ranked(terms, threshold, most, turn)}
    for sector in dict.fromkeys(channel.sector for channel in points):
        own = {channel: z for channel, z in points.items() if channel.sector == sector}
        found[sector] = _of_sector(equations, own, answers).ranked(terms, threshold, most, turn)
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class _Solutions:
    """One sector's columns r and l at the points z. ``source`` and ``probe`` give b and p."""

    members: Orbits
    z: Points
    right: Array
    left: Array
    source: Callable[[Keys], Array | int] = lambda _: 0
    probe: Callable[[Keys], Array | int] = lambda _: 0

    def ranked(
        self, terms: Terms, threshold: float, most: int, turn: slice
    ) -> tuple[Ranking, Ranking]:
        members = self.members
        keys = np.ascontiguousarray(members.keys[turn])
        products = np.abs(self.left[turn] * self.right[turn])
        effects = (products * np.abs(terms.diagonal(keys)[:, None] - 1j * self.z)).max(axis=1)
        # Levels 0 and 1 always stay: they conserve the trace, and give G its moments.
        effects = np.where(levels(keys) < 2, np.inf, effects * members.sizes[turn])
        weights = products.max(axis=1).astype(float) * (members.group.order / (SCREEN * threshold))
        best = Ranking(keys[:0], effects[:0])
        for neighbours in terms.neighbours(members, keys, weights):
            found = Ranking(neighbours, np.hstack([effects[:0], *self._effects(terms, neighbours)]))
            best = Ranking.joined([best, found.above(threshold)])
            if len(best.keys) > 2 * most:
                best = best.distinct(members.group)
                best = best.above(
                    threshold := max(threshold, threshold_for(best.effects, most + 1))
                )
        return Ranking(keys, effects), best

    def _effects(self, terms: Terms, neighbours: Keys) -> Iterator[RealArray]:
        first = 0
        for chunk in terms.chunks(neighbours, self.members, ENTRIES_PER_PASS):
            keys = neighbours[first : (first := first + len(chunk[0]))]
            forward, backward = terms.both_ways(chunk, len(self.members))
            u, v = self.source(keys) - forward @ self.right, self.probe(keys) - backward @ self.left
            gaps = (terms.diagonal(keys)[:, None] - 1j * self.z).astype(np.complex64)
            yield (np.abs(u * v) / np.abs(gaps)).max(axis=1) * self.members.group.leaders(keys)[2]


def _of_state(equations: Equations, channels: list[Channel], answers: Answers) -> _Solutions:
    members, keys = equations.orbits(None), {c: equations.orbits(c.sector).keys for c in channels}
    read = np.concatenate([origins(c.source, c.sides, keys[c])[0] for c in channels])
    # The channels' sources would read these too. The first keeps the list from being empty.
    unlisted = np.concatenate([members.keys[:1], read[members.locate(read)[1] == 0]])
    outside = Orbits(members.group, members.group.distinct(unlisted))
    probes = np.zeros((len(outside), STATE_PROBES), np.complex64)
    for channel in channels:
        left, sizes = answers.left[channel.name], equations.orbits(channel.sector).sizes
        action = outside.matrix_of(channel.source, channel.sides, keys[channel])
        summed = left @ state_weights(left.shape[1]) * sizes[:, None]
        probes += action.T @ summed / outside.sizes[:, None]

    def probe(keys: Keys) -> Array:
        numbers, signs = outside.locate(keys)
        return signs[:, None] * probes[numbers]

    right, left = answers.state[:, None], answers.state_left
    return _Solutions(members=members, z=np.zeros(1), right=right, left=left, probe=probe)


def _of_sector(equations: Equations, points: dict[Channel, Points], answers: Answers) -> _Solutions:
    def source(keys: Keys) -> Array:
        actions = (equations.orbits(None).matrix_of(c.source, c.sides, keys) for c in points)
        columns = np.column_stack([action @ answers.state for action in actions])
        return np.repeat(columns.astype(np.complex64), [*map(len, points.values())], axis=1)

    return _Solutions(
        members=equations.orbits(next(iter(points)).sector),
        z=np.hstack(list(points.values())),
        right=np.hstack([answers.right[channel.name] for channel in points]),
        left=np.hstack([answers.left[channel.name] for channel in points]),
        source=source,
    )
