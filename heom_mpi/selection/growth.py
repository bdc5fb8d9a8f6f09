"""The steps of a selection that all ranks share: carry the sets along, and grow them."""

import numpy as np

from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.hierarchy.unknowns import Keys
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.workspace import Worker, Workspace
from heom_mpi.selection.answers import Answers
from heom_mpi.selection.choice import Choice, Criteria, chosen, listed, shared_out
from heom_mpi.selection.effects import Search
from heom_mpi.selection.ranking import Ranking
from heom_mpi.selection.sets import Selection, label, relabellings_of


def carry(
    worker: Worker,
    site: int,
    last: Selection,
    rule: IndexRule,
    structure: Structure,
    sectors: list[SectorKey | None],
) -> dict[str, Keys]:
    """Returns on rank 0 the sets of the ``last`` selection, for the modes of another rule."""
    worker.workspaces.pop(site, None)
    sets, everyone = {}, worker.ranks.group(None)
    for sector in sectors:
        keys = last.carried(rule, structure, sector, everyone)
        relabellings = relabellings_of(rule, structure, sector)
        own = shared_out(Ranking(keys, np.zeros(len(keys))), relabellings, everyone)
        sets[label(structure, sector)] = listed(own.keys, relabellings, everyone)
    return sets


def grow(space: Workspace, answers: Answers, criteria: Criteria) -> Choice:
    """Returns the members and neighbours whose effects meet the criteria; rank 0 has their sets."""
    space.forget_generators()
    found = Search(
        space=space,
        group=space.everyone,
        answers=answers,
        threshold=criteria.threshold,
        most=criteria.most_orbits,
    ).run(answers.points)
    equations = space.equations
    return chosen(found, criteria, equations.hierarchy.rule, equations.structure, space.everyone)
