"""The tasks of a selection, which all ranks share: carry the sets along, and grow them."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.hierarchy.unknowns import Keys
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.systems import Systems
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.selection.answers import Answerer
from heom_mpi.selection.choice import Choice, Criteria, chosen, listed, shared_out
from heom_mpi.selection.effects import Search
from heom_mpi.selection.questions import Question
from heom_mpi.selection.ranking import Ranking
from heom_mpi.selection.sets import Selection, label, relabellings_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Round:
    choice: Choice
    density: Operator
    first_level: Array  # as in ``SteadyState``
    converged: bool  # its solves
    raised: int  # points that could not be solved where they were asked for


def carry(
    space: Workspace,
    last: Selection,
    rule: IndexRule,
    structure: Structure,
    sectors: list[SectorKey | None],
) -> dict[str, Keys]:
    """The sets for other modes, on rank 0. This frees the last hierarchy."""
    space.clear()
    sets, group = {}, space.group
    with space.watch("selection"):
        for sector in sectors:
            keys = last.carried(rule, structure, sector, group)
            relabellings = relabellings_of(rule, structure, sector)
            own = shared_out(Ranking(keys, np.zeros(len(keys))), relabellings, group)
            sets[label(structure, sector)] = listed(own.keys, relabellings, group)
    return sets


def grow(space: Workspace, equations: Equations, question: Question, criteria: Criteria) -> Round:
    group, systems = space.group, Systems(equations, space.group)
    with space.watch("selection"):
        answers = Answerer(systems, space.crew).answer(question)
        space.iterations += answers.iterations
        found = Search(
            systems=systems,
            group=group,
            answers=answers,
            threshold=criteria.threshold,
            most=criteria.most_orbits,
        ).run(answers.points)
        raised = sum(int(np.sum(z != question.points[c])) for c, z in answers.points.items())
        density, first_level, converged = answers.density, answers.first_level, answers.converged
        del answers, systems
        choice = chosen(found, criteria, equations.hierarchy.rule, equations.structure, group)
    return Round(
        choice=choice, density=density, first_level=first_level, converged=converged, raised=raised
    )
