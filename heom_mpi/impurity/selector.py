"""Rank 0's side of the selection: rounds of solves and searches, down to a threshold."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.bath.balance import reordered
from heom_mpi.hierarchy.orbits import Relabellings
from heom_mpi.hierarchy.ranking import Ranking, threshold_for
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.answers import Answers, joined
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.effects import Found
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.questions import Question, averaged_operator, probed_points
from heom_mpi.impurity.selection import Selection, group_of, label, mirror_of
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
LARGEST_THRESHOLD = 1.0  # keeps levels 0 and 1 under any limit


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

    def select(self, last: Selection, rung: float) -> Selection:
        """The ``last`` selection while it suits; else one that grows out of it."""
        structure, here = self.structure, surroundings(self.problem)
        sectors = [None, *dict.fromkeys(channel.sector for channel in self.channels)]
        is_new = any(label(structure, sector) not in last.sets for sector in sectors)
        moved = np.abs(here - last.surroundings).max() > MOVED
        if not (is_new or moved) and (last.truncation, last.rung) == (self.truncation, rung):
            return last
        sets = {label(structure, s): last.carried(self.truncation, structure, s) for s in sectors}
        selection = replace(
            last,
            truncation=self.truncation,
            sets=sets,
            surroundings=here,
            baths=self.environment.baths(last.baths, reordered),
        )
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
        answers = self._answers(selection, points, drag)
        most = min(self.most_orbits, MOST_GROWTH * selection.count + FEW_ORBITS)
        found = self.pool.call(Worker.search, points, answers, threshold, most)
        # On the way down, members that a fresh selection would lack must go too.
        bonus = 1 / KEPT_SHARE if rung >= selection.rung else 1.0
        rankings = {s: self._ranking(s, found, bonus, threshold) for s in found[0]}
        effects = np.concatenate([ranking.effects for ranking in rankings.values()])
        first = self.channels[0].sector
        sizes = self._group(first).leaders(rankings[first].keys)[2]
        fitting = int(np.count_nonzero(np.cumsum(sizes, dtype=int) <= self.most_unknowns))
        threshold = max(
            threshold,
            threshold_for(effects, most),
            threshold_for(rankings[first].effects, fitting),
        )
        threshold = min(threshold, LARGEST_THRESHOLD)
        sets = {
            label(self.structure, sector): self._group(sector).distinct(
                ranking.above(threshold).keys
            )
            for sector, ranking in rankings.items()
        }
        grown = replace(
            selection.near(answers.density),
            sets=sets,
            rung=rung,
            threshold=threshold,
            unknowns=int(sizes[rankings[first].effects > threshold].sum(dtype=int)),
            converged=answers.converged,
        )
        stayed = sum(
            np.count_nonzero(bonus * members.effects > threshold)
            for of_rank in found
            for members, _ in of_rank.values()
        )
        return grown, 1 - stayed / grown.count

    def _answers(self, selection: Selection, points: dict[Channel, Points], drag: float) -> Answers:
        """Scatter the points over the groups, and gather their solutions."""
        equations, average = self.equations(selection), averaged_operator(self.structure)
        question = Question(points=points, average=average, density=selection.density, drag=drag)
        size = equations.group_size
        shares = question.shares(self.pool.ranks.size // size)
        self.pool.call(Worker.begin_round, equations)
        parts = self.pool.scatter(Worker.answer, [share for share in shares for _ in range(size)])
        return joined([part for part in parts if part is not None])

    def _group(self, sector: SectorKey | None) -> Relabellings:
        return group_of(self.truncation, self.structure, sector)

    def _ranking(
        self, sector: SectorKey | None, found: list[Found], bonus: float, threshold: float
    ) -> Ranking:
        """The members and neighbours above the threshold, each together with its adjoint."""
        members, neighbours = (Ranking.joined([f[sector][k] for f in found]) for k in (0, 1))
        both = Ranking.joined([Ranking(members.keys, bonus * members.effects), neighbours])
        both = both.above(threshold)
        if (mirror := mirror_of(self.structure, sector)) is not None:
            adjoints = Relabellings(self.truncation, [mirror], True).first_images(both.keys)[0]
            both = Ranking.joined([both, Ranking(adjoints, both.effects)])
        return both.distinct(self._group(sector))
