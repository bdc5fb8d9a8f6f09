"""The end of a round of selection: the ranks rank their own orbits, and agree on a threshold."""

from dataclasses import dataclass

import numpy as np

from heom_mpi.hierarchy.orbits import OWN_BITS, Relabellings
from heom_mpi.hierarchy.ranking import Ranking, threshold_for
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.hierarchy.unknowns import Keys
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.effects import Found
from heom_mpi.impurity.selection import group_of, label, mirror_of
from heom_mpi.impurity.structure import Structure
from heom_mpi.krylov.group import Group

LARGEST_THRESHOLD = 1.0  # keeps levels 0 and 1 under any limit


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Orbits above the ``threshold`` are chosen; a member's effect counts ``bonus`` times.

    The limits are on all orbits, and on the unknowns of the ``counted`` sector.
    """

    threshold: float
    bonus: float
    most_orbits: int
    most_unknowns: int
    counted: SectorKey


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice:
    """As in ``Selection``. So many members have ``stayed``. Only the first rank has the sets."""

    sets: dict[str, Keys]
    threshold: float
    unknowns: int
    stayed: int


def chosen(
    found: Found, rule: Rule, truncation: Truncation, structure: Structure, ranks: Group
) -> Choice:
    groups = {sector: group_of(truncation, structure, sector) for sector in found}
    rankings = {}
    for sector, (members, neighbours) in found.items():
        both = Ranking.joined([Ranking(members.keys, rule.bonus * members.effects), neighbours])
        both = both.above(rule.threshold)
        if (mirror := mirror_of(structure, sector)) is not None:
            adjoints = Relabellings(truncation, [mirror], True).first_images(both.keys)[0]
            both = Ranking.joined([both, Ranking(adjoints, both.effects)])
        rankings[sector] = shared_out(both, groups[sector], ranks)
    counted = rankings[rule.counted]
    sizes = groups[rule.counted].leaders(counted.keys)[2]
    threshold, effects = rule.threshold, np.concatenate([r.effects for r in rankings.values()])
    if ranks.sum(len(effects)) > rule.most_orbits:
        threshold = max(threshold, threshold_for(ranks.whole(effects), rule.most_orbits))
    if ranks.sum(sizes.sum(dtype=int)) > rule.most_unknowns:
        each = np.repeat(ranks.whole(counted.effects), ranks.whole(sizes))
        threshold = max(threshold, threshold_for(each, rule.most_unknowns))
    threshold = min(threshold, LARGEST_THRESHOLD)
    stayed = sum(np.count_nonzero(rule.bonus * m.effects > threshold) for m, _ in found.values())
    return Choice(
        sets={
            label(structure, sector): listed(ranking.above(threshold).keys, groups[sector], ranks)
            for sector, ranking in rankings.items()
        },
        threshold=threshold,
        unknowns=int(ranks.sum(sizes[counted.effects > threshold].sum(dtype=int))),
        stayed=int(ranks.sum(stayed)),
    )


def shared_out(ranking: Ranking, group: Relabellings, ranks: Group) -> Ranking:
    """Each orbit once, with its largest effect, on the rank that its operator names."""
    if ranks.size > 1:
        owners = (group.places(ranking.keys) >> OWN_BITS) % ranks.size
        ranking = Ranking(*ranks.routed(owners, ranking.keys, ranking.effects))
    return ranking.distinct(group)


def listed(leaders: Keys, group: Relabellings, ranks: Group) -> Keys:
    """All that were ``shared_out``, on the first rank. Its sorting only merges the ranks' runs."""
    order = np.argsort(places := group.places(leaders), kind="stable")
    leaders, places = ranks.routed(np.zeros(len(order)), leaders.take(order, axis=0), places[order])
    return leaders.take(np.argsort(places, kind="stable"), axis=0)
