"""The next sets of a selection, from the effects. The ranks agree on one threshold."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.orbits import OWN_BITS, Relabellings
from heom_mpi.heom.hierarchy.unknowns import Keys
from heom_mpi.heom.impurity.channels import SectorKey
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.selection.effects import Effects
from heom_mpi.heom.selection.ranking import Ranking, threshold_for
from heom_mpi.heom.selection.sets import adjoint_symmetry, label, relabellings_of
from heom_mpi.parallel.group import Group

LARGEST_THRESHOLD = 1.0  # keeps the core under any limit


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """What an orbit must meet to be chosen, and the limits on their number.

    Its effect must exceed the ``threshold``; a member's counts ``bonus`` times. ``most_orbits``
    limits all sectors together, and ``most_unknowns`` the ``counted`` one.
    """

    threshold: float
    bonus: float
    most_orbits: int
    most_unknowns: int
    counted: SectorKey


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice:
    """The outcome of a round: ``sets``, ``threshold`` and ``unknowns`` as in ``Selection``.

    ``stayed`` counts the members that were chosen again. Only the first rank has the sets.
    """

    sets: dict[str, Keys]
    threshold: float
    unknowns: int
    stayed: int


def choose_sets(
    effects: dict[SectorKey | None, Effects],
    criteria: Criteria,
    rule: IndexRule,
    structure: Structure,
    group: Group,
) -> Choice:
    """Returns the members and neighbours that meet the criteria. The whole group calls this.

    An orbit is chosen together with its adjoint, where the sector holds both.
    """
    relabellings = {sector: relabellings_of(rule, structure, sector) for sector in effects}
    rankings = {}
    for sector, (members, neighbours) in effects.items():
        both = Ranking.joined([Ranking(members.keys, criteria.bonus * members.effects), neighbours])
        both = both.above(criteria.threshold)
        symmetry = adjoint_symmetry(structure, sector)
        if symmetry is not None:
            adjoints = Relabellings(rule, [symmetry], adjoint=True).first_images(both.keys)[0]
            both = Ranking.joined([both, Ranking(adjoints, both.effects)])
        rankings[sector] = distribute_orbits(both, relabellings[sector], group)
    counted = rankings[criteria.counted]
    sizes = relabellings[criteria.counted].leaders(counted.keys)[2]
    threshold = _threshold_within_limits(rankings, sizes, criteria, group)
    stayed = sum(
        np.count_nonzero(criteria.bonus * members.effects > threshold)
        for members, _ in effects.values()
    )
    sets = {}
    for sector, ranking in rankings.items():
        name = label(structure, sector)
        sets[name] = gather_orbits(ranking.above(threshold).keys, relabellings[sector], group)
    return Choice(
        sets=sets,
        threshold=threshold,
        unknowns=int(group.sum(sizes[counted.effects > threshold].sum(dtype=int))),
        stayed=int(group.sum(stayed)),
    )


def _threshold_within_limits(
    rankings: dict[SectorKey | None, Ranking], sizes: Array, criteria: Criteria, group: Group
) -> float:
    """Returns the criteria's threshold, raised as far as their limits need.

    ``sizes`` are those of this rank's orbits in the counted sector.
    """
    threshold = criteria.threshold
    effects = np.concatenate([ranking.effects for ranking in rankings.values()])
    if group.sum(len(effects)) > criteria.most_orbits:
        threshold = max(threshold, threshold_for(group.whole(effects), criteria.most_orbits))
    if group.sum(sizes.sum(dtype=int)) > criteria.most_unknowns:
        by_unknown = np.repeat(group.whole(rankings[criteria.counted].effects), group.whole(sizes))
        threshold = max(threshold, threshold_for(by_unknown, criteria.most_unknowns))
    return min(threshold, LARGEST_THRESHOLD)


def distribute_orbits(ranking: Ranking, relabellings: Relabellings, group: Group) -> Ranking:
    """Returns this rank's share of all ranks' orbits, each once and with its largest effect.

    The orbits of one ADO go to one rank.
    """
    if group.size > 1:
        owners = (relabellings.places(ranking.keys) >> OWN_BITS) % group.size
        ranking = Ranking(*group.routed(owners, ranking.keys, ranking.effects))
    return ranking.distinct(relabellings)


def gather_orbits(leaders: Keys, relabellings: Relabellings, group: Group) -> Keys:
    """Returns on the first rank all ranks' leaders, sorted by their places; elsewhere none."""
    places = relabellings.places(leaders)
    order = np.argsort(places, kind="stable")  # so the first rank only has to merge sorted runs
    leaders, places = group.routed(np.zeros(len(order)), leaders.take(order, axis=0), places[order])
    return leaders.take(np.argsort(places, kind="stable"), axis=0)
