"""The right and left solutions for a selection's targets, which rank 0 hands out as tasks.

A channel's value is p . r, where the right solution obeys (Lambda - iz) r = b. The left solution,
with l (Lambda - iz) = p, says how much each row matters to that value. The source b = S rho comes
from the steady state, so l S is a probe of that state, which has a left solution of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator, Points
from heom_mpi.heom.frequencies.projection import USUAL_PASSES, expected_passes
from heom_mpi.heom.impurity.channels import Channel, SectorKey
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.heom.selection.targets import Targets, phases
from heom_mpi.parallel.tasks import Work, together
from heom_mpi.physics.model import fock

RESIDUAL = 3e-3  # effects need one digit
STATE_RESIDUAL = 1e-5  # tighter, since slow relaxation magnifies it
SOURCE_ERROR = 0.02  # at most, of the state from which the points take their source
# A rough set has false poles near the real axis, whose solutions would draw in a flood of unknowns.
# So a point that takes too many iterations gets a larger eta, and is solved again.
PATIENCE = 200  # iterations
RAISING = 3.0  # the factor on eta
# Each probe of the state costs a solve, so the points near the real axis share one.
STATE_PROBES = 3
REAL_AXIS_SHARE = 0.6  # their errors add up in the shared probe, which this factor takes back


@dataclass(frozen=True, eq=False, kw_only=True)
class Solutions:
    """The right and left solutions of one round, as whole vectors.

    ``right`` and ``left`` are each channel's, indexed (point, row). The left ones are divided by
    the size of the channel's value, so that effects compare with the accuracy. ``left_sums`` holds
    two weighted sums of them, indexed (row, probe): over the lowest Matsubara point, and over the
    others.

    ``state`` is the steady state, ``density`` its ADO of tier 0, and ``first_tier`` the averages
    tr(a_f† rho_j). ``state_left`` has STATE_PROBES left solutions: for the probes that the two sums
    give, and for the averages.
    """

    points: dict[Channel, Points]  # as they were solved
    right: dict[Channel, Array]
    left: dict[Channel, Array]
    left_sums: dict[Channel, Array]
    state: Array
    state_left: Array
    density: Operator
    first_tier: Array
    converged: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class _ChannelSolutions:
    """One channel's part of the ``Solutions``, and of the steady state's ``probes``."""

    z: Points
    right: Array
    left: Array
    left_sums: Array
    probes: Array
    converged: bool


def solve_targets(space: Workspace, targets: Targets) -> Work[Solutions]:
    """Returns the steady state, the solutions at each channel's points, and the left states."""
    yield from space.assemble([None, *(channel.sector for channel in targets.points)])
    states = space.system(None)
    whole = slice(0, len(states))
    source = space.equations.pinning_rate * targets.held + targets.drag * targets.density
    metric = states.metric(whole)
    average = states.probe(targets.average, whole) / metric

    def solve_state(
        side: str, sources: list[Array], residual: float, guesses: Sequence[Array] = ()
    ) -> Work[tuple[Array, bool]]:
        """Returns the solutions of (Lambda + drag) x = source, or of the transposed system."""
        arguments = (None, side, targets.drag, sources, residual, None, guesses)
        (found,) = yield [space.task("selection", _solve, *arguments, length=USUAL_PASSES)]
        return found

    # The points start from a rough state, and its other digits are solved beside them. No state
    # relaxes more slowly than the drag, which bounds the rough one's error.
    right = [states.at_tier_zero(source, whole)]
    rough_residual = SOURCE_ERROR * targets.drag / (targets.drag + space.equations.pinning_rate)
    ((rough,), _), (of_average, is_average_solved) = yield from together(
        [solve_state("right", right, rough_residual), solve_state("left", [average], RESIDUAL)]
    )
    works: list[Work[Any]] = [solve_state("right", right, STATE_RESIDUAL, [rough])]
    works += [_solve_channel(space, channel, targets, rough) for channel in targets.points]
    ((state,), is_solved), *found = yield from together(works)
    probes = list(np.sum([each.probes for each in found], axis=0).T / metric)
    pairs = [probes] if space.groups == 1 else [probes[:1], probes[1:]]
    of_points = yield from together(solve_state("left", pair, RESIDUAL) for pair in pairs)
    by_channel = dict(zip(targets.points, found, strict=True))
    are_solved = [is_solved, is_average_solved, *(is_met for _, is_met in of_points)]
    return Solutions(
        points={channel: own.z for channel, own in by_channel.items()},
        right={channel: own.right for channel, own in by_channel.items()},
        left={channel: own.left for channel, own in by_channel.items()},
        left_sums={channel: own.left_sums for channel, own in by_channel.items()},
        state=state,
        state_left=np.vstack([*(vectors for vectors, _ in of_points), of_average]),
        density=states.operator(state),
        first_tier=states.first_tier_averages(state, fock.annihilators(states.sector.flavours)),
        converged=all(are_solved) and all(each.converged for each in found),
    )


def _solve_channel(
    space: Workspace, channel: Channel, targets: Targets, state: Array
) -> Work[_ChannelSolutions]:
    """Returns the right and the left solution at each of a channel's points."""
    system = space.system(channel.sector)
    coupling = space.equations.coupling
    whole = slice(0, len(system))
    blocks = yield from space.on_all_ranks("selection", _action_block, channel)
    action = sparse.vstack(blocks, format="csr")
    metric = system.metric(whole)
    sources = [action @ state, system.probe(channel.probe, whole) / metric]
    z = targets.points[channel].copy()
    right, left = np.empty((2, len(z), len(system)), np.complex64)
    unsolved = list(range(len(z)))
    converged = True
    while unsolved:
        patience = {k: PATIENCE if z[k].imag < coupling else None for k in unsolved}
        tasks = []
        for k in unsolved:
            arguments = (channel.sector, "both", -1j * z[k], sources, RESIDUAL, patience[k])
            length = expected_passes(z[k] / coupling)
            tasks.append(space.task("selection", _solve, *arguments, length=length))
        found = yield tasks
        for k, (pair, is_met) in zip(unsolved[:], found, strict=True):
            if is_met or not patience[k]:
                right[k], left[k] = pair
                converged &= is_met
                unsolved.remove(k)
            else:
                z[k] = z[k].real + 1j * RAISING * z[k].imag
        del found
    # Near a pole only the relative error counts.
    values = np.abs(left @ (sources[0] * metric).astype(np.complex64))
    left /= np.maximum(channel.unit / coupling, values)[:, None]
    left[0] *= targets.emphasis
    left_sums = (_probe_weights(len(z)) @ left).T * metric[:, None]
    return _ChannelSolutions(
        z=z,
        right=right,
        left=left,
        left_sums=left_sums,
        probes=action.T @ left_sums,
        converged=converged,
    )


def _action_block(space: Workspace, channel: Channel) -> sparse.csr_array:
    """Returns this rank's rows of the matrix from the steady state to the channel's source."""
    keys = space.system(channel.sector).keys(space.block(channel.sector))
    return space.system(None).action(channel.source, channel.sides, keys)


def _solve(
    space: Workspace,
    sector: SectorKey | None,
    side: str,
    shift: complex,
    sources: list[Array],
    residual: float,
    patience: int | None = None,
    guesses: Sequence[Array] = (),
) -> tuple[Array, bool]:
    """Returns whole solutions of (Lambda + shift) x = source, and whether they meet the residual.

    The ``side`` is "right", "left" for the transposed system, or "both" for one source of each. The
    solutions have single precision.
    """
    rows = space.generator(sector)
    found = space.solve(
        rows.transposed if side == "left" else rows,
        shift,
        [source[rows.span] for source in sources],
        residual,
        guesses=[guess[rows.span] for guess in guesses],
        two_sided=side == "both",
        patience=patience,
    )
    vectors = np.array([space.group.whole(each.vector.astype(np.complex64)) for each in found])
    return vectors, all(each.residual <= residual for each in found)


def _probe_weights(count: int) -> Array:
    """Returns the weight of a channel's points in the state's probes, indexed (probe, point)."""
    weights = np.zeros((STATE_PROBES - 1, count), dtype=np.complex64)
    weights[0, 0] = 1
    weights[1, 1:] = REAL_AXIS_SHARE * phases(count - 1)
    return weights
