"""Selects unknowns in rounds, down to a threshold. This code runs on rank 0.

A round goes from the targets to their right and left solutions, to the effects of the members and
their neighbours, and to the next set. It follows selected configuration interaction: Huron, Malrieu
and Rancurel, J. Chem. Phys. 58, 5745 (1973).
"""

import logging
from dataclasses import replace

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.impurity.channels import Channel, OtherChannels, columns_of, green_channels
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.heom.impurity.memory import Machine, most_unknowns
from heom_mpi.heom.impurity.problem import WARMTH, Problem
from heom_mpi.heom.impurity.workspace import Worker
from heom_mpi.heom.selection.choice import Criteria
from heom_mpi.heom.selection.growth import grow_sets, renumber_sets
from heom_mpi.heom.selection.reference import (
    next_reference,
    pair_averages,
    symmetrised,
    transferred,
)
from heom_mpi.heom.selection.sets import Selection, label
from heom_mpi.heom.selection.solutions import solve_targets
from heom_mpi.heom.selection.targets import choose_targets, one_per_sector, summed
from heom_mpi.heom.steady.slow_states import BALANCED_RATE, SlowStates
from heom_mpi.parallel.tasks import Task, Work
from heom_mpi.physics.bath.balance import reordered, rotated

# A depth is -ln(threshold). A new set grows from FIRST_DEPTH in half units, and each halves eta.
FIRST_DEPTH = 6.0
SOUND_DEPTH = 8.0  # a shallower set gives nonsense, unless its points lie far above the real axis
STEP = 1.4  # lowers the error e-fold. No round goes further, since it finds only direct neighbours.
# A small set can have a false slow state, which would draw in a flood of unknowns. So while it
# grows, the state is pulled to a plausible one at the rate DRAG sqrt(threshold), in units of
# the energy scale. A larger rate hides true slow states for longer.
DRAG = 6.0
SLOWEST = 1e-6  # of the pinning rate; a slower one is noise, and would draw in a flood too
MOST_GROWTH = 4  # the factor by which one round may enlarge a set, which cuts such a flood short
FEW_ORBITS = 4000  # a smaller set may grow as if it had this many
MOST_REPEATS = 2  # of the last round, while the set is rough
KEPT_SHARE = 0.25  # of the threshold, for members; a larger one drops them and adds them again
# A set is frozen until its surroundings have moved by this share of the energy scale. A smaller
# distance costs rounds, and makes a loop's map rough.
MOVED = 0.05

log = logging.getLogger(__name__)


def select_unknowns(
    worker: Worker,
    site: int,
    machine: Machine,
    impurity: Impurity,
    rule: IndexRule,
    last: Selection | None,
    depth: float,
    *,
    other_channels: OtherChannels | None = None,
    frozen: bool = False,
) -> Work[Selection]:
    """Returns the unknowns whose effect exceeds exp(-depth), among the indices of the ``rule``.

    The effects are on G, on detailed balance and on any ``other_channels``. The ``last`` selection
    is kept while it suits, and else the new one grows out of it. If ``frozen``, a selection of the
    right depth suits however far the bath has moved.
    """
    structure = impurity.structure
    here = surroundings(impurity.problem)
    if last is None or last.rule.blocks != rule.blocks:  # a first bath may lack some elements
        last = _nothing_selected(impurity, rule)
    channels = _target_channels(impurity, last.density, other_channels)
    sectors = [None, *dict.fromkeys(channel.sector for channel in channels)]
    is_new = any(label(structure, sector) not in last.sets for sector in sectors)
    moved = np.abs(here - last.surroundings).max() / impurity.problem.energy_scale
    is_current = moved <= MOVED and not last.is_outdated
    suits = not is_new and last.depth == depth and (frozen or is_current)
    if suits and last.rule == rule:
        return last
    # Each flavour's weakest mode comes and goes as a loop settles. Tier 1 is enough for it.
    by_block = zip(rule.costs, last.rule.costs, rule.blocks, strict=True)
    stays = suits and (frozen or all(len(new) - len(old) <= len(b) for new, old, b in by_block))

    # Express the last selection in the present modes. It suits only the basis that it was made in,
    # so it may turn to the balanced one only if a round follows.
    baths = impurity.environment.baths(last.baths, rotated if stays else reordered)
    arguments = (site, last, rule, baths, structure, sectors)
    task = Task(function=renumber_sets, arguments=arguments, stage="selection", group_size=None)
    ((sets, *_),) = yield [task]
    reference = () if is_new else transferred(last.reference, last.baths, baths)
    reference = symmetrised(reference, structure)
    selection = replace(last, rule=rule, sets=sets, baths=baths, reference=reference)
    if stays:
        return selection

    why = "that set is only a start" if last.is_outdated else f"the bath has moved by {moved:.1e}"
    log.info("selecting to depth %.1f, from %.1f; %s", depth, last.depth, why)
    selection = replace(selection, surroundings=here, is_outdated=False)
    for next_depth in _depths_of_rounds(selection.depth, depth, is_new):
        selection, is_rough = yield from run_round(
            worker, site, machine, impurity, channels, selection, next_depth
        )
    # A first set lags far behind its threshold, and its error stays in the estimate for two rungs.
    # A loop has further rounds anyway, as its bath moves.
    is_lagging = not last.sets and not impurity.tolerances.feeds_lattice
    for _ in range(MOST_REPEATS):
        if is_rough or is_lagging:
            selection, is_rough = yield from run_round(
                worker, site, machine, impurity, channels, selection, depth
            )
    return selection


def run_round(
    worker: Worker,
    site: int,
    machine: Machine,
    impurity: Impurity,
    channels: list[Channel],
    selection: Selection,
    depth: float,
) -> Work[tuple[Selection, bool]]:
    """Returns the next selection, and whether the given one was too rough or grew too fast."""
    problem = impurity.problem
    threshold = float(np.exp(-depth))

    # 1. The targets.
    drag = DRAG * np.sqrt(threshold) * problem.energy_scale
    least_eta = max(4 ** (FIRST_DEPTH - depth) * problem.energy_scale, drag)
    targets = choose_targets(impurity, channels, selection.density, drag, least_eta)
    pinning_rate = BALANCED_RATE * problem.coupling
    if not problem.in_equilibrium:
        # The pin and the drag restore a population here, but in truth only its own rate does.
        slowest = max(selection.slowest_rate, SLOWEST * pinning_rate)
        gain = max(1.0, (pinning_rate + drag) / slowest)
        targets = replace(targets, average=gain * targets.average)
    criteria = Criteria(
        threshold=threshold,
        # On the way down a rung, members that a fresh selection would lack must go too.
        bonus=1 / KEPT_SHARE if depth > selection.depth - STEP / 2 else 1.0,
        most_orbits=min(machine.most_orbits(impurity.settings), _most_after_round(selection)),
        most_unknowns=most_unknowns(impurity.settings),
        counted=channels[0].sector,
    )

    # 2. Their right and left solutions, on the present set.
    baths = impurity.environment.baths(selection.baths, rotated)
    slow = SlowStates.of(impurity)
    equations = Equations.of(impurity, selection, baths, slow.pinned, slow.drain, machine)
    equations = replace(equations, pinning_rate=pinning_rate)
    space = yield from worker.workspace_for(site, equations)
    solutions = yield from solve_targets(space, targets)

    # 3. The effects, and from them 4. the next set, with its Gaussian reference.
    choice, *_ = yield from space.on_all_ranks("selection", grow_sets, solutions, criteria)
    averages = pair_averages(baths, selection.rule, solutions.first_tier)
    averages = symmetrised(averages, impurity.structure)
    grown = replace(
        selection.with_density(solutions.density),
        sets=choice.sets,
        reference=next_reference(selection.reference, averages, impurity.sharpness),
        depth=depth,
        threshold=choice.threshold,
        unknowns=choice.unknowns,
        converged=solutions.converged,
    )

    raised = sum(int(np.sum(z != targets.points[c])) for c, z in solutions.points.items())
    log.info(
        "  threshold %.1e: %d orbits, %.0f%% of them new; %d points were raised",
        grown.threshold,
        grown.count,
        100 * (1 - choice.stayed / grown.count),
        raised,
    )
    grew_too_fast = grown.is_cut and grown.count > _most_after_round(selection) / 2
    return grown, raised > 0 or grew_too_fast


def surroundings(problem: Problem) -> Array:
    """Returns what a selection depends on: the levels, and Delta at two imaginary frequencies.

    All are energies. Beyond the energy scale Delta is inverted, since there G follows 1 / Delta.
    """
    heights = np.array([np.pi * problem.temperature, problem.energy_scale])
    delta = problem.delta(problem.fermi_level + 1j * heights)
    delta = delta / np.maximum(1, np.abs(delta) / problem.energy_scale) ** 2
    return np.concatenate([problem.model.levels.ravel(), delta.ravel()])


def _target_channels(
    impurity: Impurity, density: Operator, other_channels: OtherChannels | None
) -> list[Channel]:
    """Returns a channel for each column of G, then those of detailed balance, and any others."""
    green = green_channels(impurity.problem.model, impurity.structure)[0]
    channels = [summed(column) for column in columns_of(green)]
    balance = SlowStates.of(impurity).balance
    if balance:
        channels += one_per_sector([channel for channel, _ in balance.flips])
    if other_channels:
        channels += other_channels(impurity.structure, density)
    return channels


def _depths_of_rounds(start: float, end: float, is_new: bool) -> list[float]:
    """Returns the depth of each round, in steps of at most STEP. There is at least one.

    A round's cost follows the set that it starts from, so the short step comes first. A new set
    first grows in half units from FIRST_DEPTH, whatever the ``start``.
    """
    first_depths: list[float] = []
    if is_new:
        first_depths = np.arange(FIRST_DEPTH, SOUND_DEPTH, 0.5).tolist()
        start = first_depths[-1]
    rounds = max(1, int(np.ceil(round((end - start) / STEP, 3))))
    return [*first_depths, *(end - STEP * later for later in reversed(range(rounds)))]


def _most_after_round(selection: Selection) -> int:
    """Returns the number of orbits to which one round may enlarge a selection."""
    return MOST_GROWTH * max(selection.count, FEW_ORBITS)


def _nothing_selected(impurity: Impurity, rule: IndexRule) -> Selection:
    """Returns an empty selection, whose density matrix is that of a warm atom."""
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
