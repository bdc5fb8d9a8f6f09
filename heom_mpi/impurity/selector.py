"""Rank 0's side of the selection: rounds of solves and searches, down to a threshold."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.balance import reordered
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.channels import Channel
from heom_mpi.impurity.choice import Rule
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.questions import Question, averaged_operator, probed_points
from heom_mpi.impurity.selection import Selection, label
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.worker import Worker
from heom_mpi.parallel.pool import WorkerPool

# The first sets give nonsense unless the points lie high. These are the rungs of those rounds, and
# their heights over the energy scale.
FIRST_ROUNDS = ((6.0, 1.0), (6.5, 0.5), (7.0, 0.25), (7.5, 0.1))
# A small set can have a false slow state, which would draw in a flood of unknowns. So while it
# grows, the state is drawn to a plausible one at this rate times the root of the threshold, and at
# most at the second, over the energy scale. A larger rate hides true slow states for longer.
DRAG, MOST_DRAG = 6.0, 0.3
WARMTH = 0.5  # of the coupling: the temperature of an atom that is plausible enough
LONGEST_STEP = 1.5  # between the rungs of two rounds; a round finds only direct neighbours
KEPT_SHARE = 0.25  # of the threshold, for members; a larger one drops them and adds them again
MOST_GROWTH, FEW_ORBITS = 5, 20_000  # in one round; a set that is still nonsense would explode
# A round is repeated if it added this much more, as a share of its set, than its step explains.
UNSETTLED, MOST_REPEATS = 0.2, 3
# A set is frozen until its surroundings have moved this far. A smaller distance costs rounds, and
# makes a loop's map rough.
MOVED = 0.05


def surroundings(problem: Problem) -> Array:
    """What a selection depends on: the levels and Delta, over the energy scale."""
    near = np.array([np.pi * problem.temperature, problem.energy])
    delta = problem.delta(problem.fermi_level + 1j * near)
    return np.concatenate([problem.model.levels.ravel(), delta.ravel()]) / problem.energy


def nothing_selected(
    problem: Problem, environment: Environment, truncation: Truncation
) -> Selection:
    atom = problem.model.with_mu_raised(problem.fermi_level)
    return Selection(
        truncation=truncation,
        sets={},
        baths=environment.baths(),
        rung=0.0,
        threshold=1.0,
        surroundings=surroundings(problem),
        density=atom.gibbs_state(max(problem.temperature, WARMTH * problem.coupling)),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Selector:
    """``equations`` gives those of a selection. The first of the ``channels`` is one of G's.

    The limits are on ``Selection.count`` and ``Selection.unknowns``.
    """

    pool: WorkerPool[Worker]
    problem: Problem
    environment: Environment
    truncation: Truncation
    equations: Callable[[Selection], Equations]
    channels: list[Channel]
    most_orbits: int
    most_unknowns: int

    @property
    def structure(self) -> Structure:
        return self.environment.structure

    def select(self, last: Selection, rung: float, frozen: bool = False) -> Selection:
        """The ``last`` selection while it suits; else one that grows out of it.

        A ``frozen`` one suits whatever the bath, and is at most carried to other modes.
        """
        structure, here = self.structure, surroundings(self.problem)
        sectors = [None, *dict.fromkeys(channel.sector for channel in self.channels)]
        is_new = any(label(structure, sector) not in last.sets for sector in sectors)
        moved = np.abs(here - last.surroundings).max() > MOVED
        suits = not is_new and last.rung == rung and (frozen or not moved)
        if suits and last.truncation == self.truncation:
            return last
        sets = self.pool.call(Worker.carry, last, self.truncation, structure, sectors)[0]
        baths = self.environment.baths(last.baths, reordered)
        selection = replace(last, truncation=self.truncation, sets=sets, baths=baths)
        if suits and frozen:
            return selection
        selection = replace(selection, surroundings=here)
        for low, height in FIRST_ROUNDS if is_new else ():
            selection = self._round(selection, min(low, rung), height)[0]
        rounds = int(np.ceil((rung - selection.rung) / LONGEST_STEP))
        for between in np.linspace(selection.rung, rung, max(rounds, 1) + 1)[1:-1]:
            selection = self._round(selection, float(between))[0]
        for _ in range(1 + MOST_REPEATS):
            explained = 1 - 1 / max(1.0, selection.growth_to(rung))
            selection, added = self._round(selection, rung)
            if added < explained + UNSETTLED and selection.converged:
                break
        return selection

    def _round(
        self, selection: Selection, rung: float, height: float = 0.0
    ) -> tuple[Selection, float]:
        """The next selection, and the share of its orbits that are new."""
        problem, threshold = self.problem, float(np.exp(-rung))
        lowest = height * problem.energy
        points = {c: probed_points(problem, c, selection.density, lowest) for c in self.channels}
        drag = min(MOST_DRAG, DRAG * np.sqrt(threshold)) * problem.energy
        average = averaged_operator(self.structure)
        question = Question(points=points, average=average, density=selection.density, drag=drag)
        rule = Rule(
            threshold=threshold,
            # On the way down, members that a fresh selection would lack must go too.
            bonus=1 / KEPT_SHARE if rung >= selection.rung else 1.0,
            most_orbits=min(self.most_orbits, MOST_GROWTH * selection.count + FEW_ORBITS),
            most_unknowns=self.most_unknowns,
            counted=self.channels[0].sector,
        )
        equations = self.equations(selection)
        choice, density, converged = self.pool.call(Worker.select, equations, question, rule)[0]
        grown = replace(
            selection.near(density),
            sets=choice.sets,
            rung=rung,
            threshold=choice.threshold,
            unknowns=choice.unknowns,
            converged=converged,
        )
        return grown, 1 - choice.stayed / grown.count
