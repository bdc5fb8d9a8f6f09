"""The two tasks of a selection that all ranks run together: renumber the sets, and grow them."""

import numpy as np

from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.unknowns import Keys
from heom_mpi.heom.impurity.channels import SectorKey
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.impurity.workspace import Worker, Workspace
from heom_mpi.heom.selection.choice import (
    Choice,
    Criteria,
    choose_sets,
    distribute_orbits,
    gather_orbits,
)
from heom_mpi.heom.selection.effects import find_effects
from heom_mpi.heom.selection.ranking import Ranking
from heom_mpi.heom.selection.sets import Selection, label, relabellings_of
from heom_mpi.heom.selection.solutions import Solutions
from heom_mpi.physics.bath.modes import Modes


def renumber_sets(
    worker: Worker,
    site: int,
    last: Selection,
    rule: IndexRule,
    baths: tuple[Modes, ...],
    structure: Structure,
    sectors: list[SectorKey | None],
) -> dict[str, Keys]:
    """Returns on rank 0 the sets of the ``last`` selection, for the modes of another rule."""
    worker.workspaces.pop(site, None)
    group = worker.ranks.group(None)
    sets = {}
    for sector in sectors:
        keys = last.renumbered_share(rule, baths, structure, sector, group)
        relabellings = relabellings_of(rule, structure, sector)
        own = distribute_orbits(Ranking(keys, np.zeros(len(keys))), relabellings, group)
        sets[label(structure, sector)] = gather_orbits(own.keys, relabellings, group)
    return sets


def grow_sets(space: Workspace, solutions: Solutions, criteria: Criteria) -> Choice:
    """Returns the members and neighbours whose effects meet the criteria; rank 0 has their sets."""
    space.forget_generators()
    group = space.all_ranks
    equations = space.equations
    effects = find_effects(space, solutions, criteria.threshold, criteria.most_orbits, group)
    return choose_sets(effects, criteria, equations.hierarchy.rule, equations.structure, group)
