"""Rank 0's side of the selection: rounds of solves and searches, down to a threshold.

It follows selected CI: Huron, Malrieu and Rancurel, J. Chem. Phys. 58, 5745 (1973).
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.balance import reordered, rotated
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.impurity.channels import Channel, OtherChannels, green_channels
from heom_mpi.impurity.environment import Impurity
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.memory import Machine, most_unknowns
from heom_mpi.impurity.problem import WARMTH, Problem
from heom_mpi.impurity.workspace import Worker
from heom_mpi.parallel.tasks import Task, Work
from heom_mpi.selection.answers import answer
from heom_mpi.selection.choice import Criteria
from heom_mpi.selection.growth import carry, grow
from heom_mpi.selection.questions import Question, averaged_operator, probed_points
from heom_mpi.selection.reference import pair_averages, renewed, symmetrised, transferred
from heom_mpi.selection.sets import Selection, label
from heom_mpi.steady.slow_states import BALANCED_RATE, SlowStates

# A depth is -ln(threshold). Sets above the second give nonsense unless the points lie high, so new
# ones grow from the first in half units, with their points at half the height in each.
FIRST_DEPTH, SOUND_DEPTH = 6.0, 8.0
STEP = 1.4  # lowers the error e-fold. No round goes further, since it finds only direct neighbours.
# A small set can have a false slow state, which would draw in a flood of unknowns. So while it
# grows, the state is drawn to a plausible one at this rate times the root of the threshold, over
# the energy scale. A larger rate hides true slow states for longer.
DRAG = 6.0
# A round adds at most up to this multiple of the set, or of a few orbits, which cuts such a flood.
MOST_GROWTH, FEW_ORBITS = 4, 4000
MOST_REPEATS = 2  # of the last round, while the set is rough
KEPT_SHARE = 0.25  # of the threshold, for members; a larger one drops them and adds them again
# A set is frozen until its surroundings have moved this far. A smaller distance costs rounds, and
# makes a loop's map rough.
MOVED = 0.05

log = logging.getLogger(__name__)


def surroundings(problem: Problem) -> Array:
    """What a selection depends on: the levels and Delta, over the energy scale."""
    near = np.array([np.pi * problem.temperature, problem.energy_scale])
    delta = problem.delta(problem.fermi_level + 1j * near)
    delta = delta / np.maximum(1, np.abs(delta) / problem.energy_scale)  # G follows 1 / Delta there
    return np.concatenate([problem.model.levels.ravel(), delta.ravel()]) / problem.energy_scale


@dataclass(frozen=True, eq=False, kw_only=True)
class Selector:
    """Selects for G, detailed balance and any other channels.

    While ``frozen``, a selection of the right depth suits whatever the bath.
    """

    worker: Worker
    site: int
    machine: Machine
    other_channels: OtherChannels | None = None
    frozen: bool = False

    def select(
        self, impurity: Impurity, rule: IndexRule, last: Selection | None, depth: float
    ) -> Work[Selection]:
        """Returns the ``last`` selection while it suits, and else one that grows out of it."""
        structure, here = impurity.structure, surroundings(impurity.problem)
        if last is None or last.rule.blocks != rule.blocks:  # a first bath may lack some elements
            last = _nothing_selected(impurity, rule)
        channels, balance = (
            green_channels(impurity.problem.model, structure)[0],
            SlowStates.of(impurity).balance,
        )
        channels += [channel for channel, _ in balance.flips] if balance else []
        channels += self.other_channels(structure, last.density) if self.other_channels else []
        sectors = [None, *dict.fromkeys(channel.sector for channel in channels)]
        is_new = any(label(structure, sector) not in last.sets for sector in sectors)
        moved = np.abs(here - last.surroundings).max()
        suits = not is_new and last.depth == depth and (self.frozen or moved <= MOVED)
        if suits and last.rule == rule:
            return last
        arguments = (self.site, last, rule, structure, sectors)
        task = Task(function=carry, arguments=arguments, stage="selection", group_size=None)
        ((sets, *_),) = yield [task]
        baths = impurity.environment.baths(last.baths, reordered)
        reference = () if is_new else transferred(last.reference, last.baths, baths)
        reference = symmetrised(reference, structure)
        selection = replace(last, rule=rule, sets=sets, baths=baths, reference=reference)
        counts = zip(map(len, rule.costs), map(len, last.rule.costs), strict=True)
        # The weakest mode comes and goes as a loop settles. Its first level is enough for it.
        if suits and (self.frozen or all(new <= old + 1 for new, old in counts)):
            return selection
        log.info(
            "selecting to depth %.1f, from %.1f; the bath has moved by %.1e",
            depth,
            last.depth,
            moved,
        )
        selection = replace(selection, surroundings=here)
        lower = np.arange(FIRST_DEPTH, SOUND_DEPTH, 0.5).tolist() * is_new
        start = lower[-1] if lower else selection.depth
        rounds = max(1, int(np.ceil(round((depth - start) / STEP, 3))))
        for next_depth in lower + np.linspace(start, depth, rounds + 1)[1:].tolist():
            selection, is_rough = yield from self._round(impurity, channels, selection, next_depth)
        for _ in range(MOST_REPEATS):
            if is_rough:
                selection, is_rough = yield from self._round(impurity, channels, selection, depth)
        return selection

    def _round(
        self,
        impurity: Impurity,
        channels: list[Channel],
        selection: Selection,
        depth: float,
    ) -> Work[tuple[Selection, bool]]:
        """Returns the next selection, and whether this one was too rough or grew too fast."""
        problem, settings, slow = impurity.problem, impurity.settings, SlowStates.of(impurity)
        threshold, density, scale = float(np.exp(-depth)), selection.density, problem.energy_scale
        drag = DRAG * np.sqrt(threshold) * scale
        height = max(4 ** (FIRST_DEPTH - depth) * scale, drag)
        question = Question(
            points={c: probed_points(problem, c, density, height) for c in channels},
            emphasis=_emphasis(impurity),
            average=averaged_operator(impurity.structure),
            density=density,
            held=slow.held_part(density),
            drag=drag,
        )
        criteria = Criteria(
            threshold=threshold,
            # On the way down a rung, members that a fresh selection would lack must go too.
            bonus=1 / KEPT_SHARE if depth > selection.depth - STEP / 2 else 1.0,
            most_orbits=min(self.machine.most_orbits(settings), _room(selection)),
            most_unknowns=most_unknowns(settings),
            counted=channels[0].sector,
        )
        baths = impurity.environment.baths(selection.baths, rotated)
        equations = Equations.of(impurity, selection, baths, slow.pinned, self.machine)
        equations = replace(equations, pinning_rate=BALANCED_RATE * problem.coupling)
        space = yield from self.worker.workspace_for(self.site, equations)
        found = yield from answer(space, question)
        choice, *_ = yield from space.on_all_ranks("selection", grow, found, criteria)
        raised = sum(int(np.sum(z != question.points[c])) for c, z in found.points.items())
        averages = pair_averages(baths, selection.rule, found.first_level)
        averages = symmetrised(averages, impurity.structure)
        grown = replace(
            selection.near(found.density),
            sets=choice.sets,
            reference=renewed(selection.reference, averages, impurity.sharpness),
            depth=depth,
            threshold=choice.threshold,
            unknowns=choice.unknowns,
            converged=found.converged,
        )
        added = 1 - choice.stayed / grown.count
        log.info(
            "  threshold %.1e: %d orbits, %.0f%% of them new; %d points were raised",
            grown.threshold,
            grown.count,
            100 * added,
            raised,
        )
        return grown, bool(raised) or (grown.is_cut and grown.count > _room(selection) / 2)


def _emphasis(impurity: Impurity) -> float:
    """A lattice takes Sigma, whose error is that of G over G^2. A large Delta makes G small."""
    problem = impurity.problem
    delta = np.abs(problem.delta(np.array([problem.lowest_matsubara]))).max() / problem.coupling
    return max(1.0, float(delta)) ** 2 if impurity.tolerances.feeds_lattice else 1.0


def _room(selection: Selection) -> int:
    return MOST_GROWTH * max(selection.count, FEW_ORBITS)


def _nothing_selected(impurity: Impurity, rule: IndexRule) -> Selection:
    problem = impurity.problem
    return Selection(
        rule=rule,
        sets={},
        baths=impurity.environment.baths(),
        depth=0.0,
        threshold=1.0,
        surroundings=surroundings(problem),
        density=problem.atom.gibbs_state(max(problem.temperature, WARMTH * problem.coupling)),
    )
