"""The end of a round of selection: the ranks rank their own orbits, and agree on a threshold."""

from dataclasses import dataclass

import numpy as np

from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.hierarchy.orbits import OWN_BITS, Relabellings
from heom_mpi.hierarchy.unknowns import Keys
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.structure import Structure
from heom_mpi.parallel.group import Group
from heom_mpi.selection.effects import Found
from heom_mpi.selection.ranking import Ranking, threshold_for
from heom_mpi.selection.sets import label, mirror_of, relabellings_of

LARGEST_THRESHOLD = 1.0  # keeps levels 0 and 1 under any limit


@dataclass(frozen=True, kw_only=True)
class Criteria:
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
    found: Found, criteria: Criteria, rule: IndexRule, structure: Structure, ranks: Group
) -> Choice:
    relabellings = {sector: relabellings_of(rule, structure, sector) for sector in found}
    rankings = {}
    for sector, (members, neighbours) in found.items():
        both = Ranking.joined([Ranking(members.keys, criteria.bonus * members.effects), neighbours])
        both = both.above(criteria.threshold)
        if (mirror := mirror_of(structure, sector)) is not None:
            adjoints = Relabellings(rule, [mirror], True).first_images(both.keys)[0]
            both = Ranking.joined([both, Ranking(adjoints, both.effects)])
        rankings[sector] = shared_out(both, relabellings[sector], ranks)
    counted = rankings[criteria.counted]
    sizes = relabellings[criteria.counted].leaders(counted.keys)[2]
    threshold, effects = criteria.threshold, np.concatenate([r.effects for r in rankings.values()])
    if ranks.sum(len(effects)) > criteria.most_orbits:
        threshold = max(threshold, threshold_for(ranks.whole(effects), criteria.most_orbits))
    if ranks.sum(sizes.sum(dtype=int)) > criteria.most_unknowns:
        each = np.repeat(ranks.whole(counted.effects), ranks.whole(sizes))
        threshold = max(threshold, threshold_for(each, criteria.most_unknowns))
    threshold = min(threshold, LARGEST_THRESHOLD)
    stayed = sum(
        np.count_nonzero(criteria.bonus * m.effects > threshold) for m, _ in found.values()
    )
    return Choice(
        sets={
            label(structure, sector): listed(
                ranking.above(threshold).keys, relabellings[sector], ranks
            )
            for sector, ranking in rankings.items()
        },
        threshold=threshold,
        unknowns=int(ranks.sum(sizes[counted.effects > threshold].sum(dtype=int))),
        stayed=int(ranks.sum(stayed)),
    )


def shared_out(ranking: Ranking, relabellings: Relabellings, ranks: Group) -> Ranking:
    """Each orbit once, with its largest effect, on the rank that its operator names."""
    if ranks.size > 1:
        owners = (relabellings.places(ranking.keys) >> OWN_BITS) % ranks.size
        ranking = Ranking(*ranks.routed(owners, ranking.keys, ranking.effects))
    return ranking.distinct(relabellings)


def listed(leaders: Keys, relabellings: Relabellings, ranks: Group) -> Keys:
    """All that were ``shared_out``, on the first rank. Its sorting only merges the ranks' runs."""
    order = np.argsort(places := relabellings.places(leaders), kind="stable")
    leaders, places = ranks.routed(np.zeros(len(order)), leaders.take(order, axis=0), places[order])
    return leaders.take(np.argsort(places, kind="stable"), axis=0)
