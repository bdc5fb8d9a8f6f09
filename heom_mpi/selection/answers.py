"""The solves in a round of selection, which rank 0 hands out as tasks.

A channel's value is p . r, where (Lambda - iz) r = b. The left solution l (Lambda - iz) = p says
how much each row matters to it. The source b comes from the steady state, so l carried back through
the source is a probe of that state, which has a left solution of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator, Points
from heom_mpi.frequencies.projection import USUAL_PASSES, expected_passes
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.model import fock
from heom_mpi.parallel.tasks import Work, together
from heom_mpi.selection.questions import Question, phases

# Effects need one digit. The state's residual is tighter, since slow relaxation magnifies it.
RESIDUAL, STATE_RESIDUAL = 3e-3, 1e-5
# A rough set has false poles near the real axis, whose solutions would draw in a flood of unknowns.
# So a point that takes more iterations than this is raised by this factor, and solved again.
PATIENCE, RAISING = 200, 3.0
# Each probe of the state costs a solve, so the points near the real axis share one. Their errors
# add up in it, which this factor takes back.
STATE_PROBES, REAL_AXIS_SHARE = 3, 0.6


@dataclass(frozen=True, eq=False, kw_only=True)
class Answers:
    """Each channel's solutions, indexed (point, row); the left ones are scaled to the accuracy.

    All vectors are whole. ``state_left`` has STATE_PROBES solutions: for the lowest Matsubara
    points, for the others, and for the averages. The first two are those of the ``carried`` sums
    of left solutions, indexed (row, probe).
    """

    points: dict[Channel, Points]  # as they were solved
    right: dict[Channel, Array]
    left: dict[Channel, Array]
    carried: dict[Channel, Array]
    state: Array
    state_left: Array
    density: Operator
    first_level: Array
    converged: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class _ChannelAnswers:
    """One channel's part of the ``Answers``, and its part of the steady state's ``probes``."""

    z: Points
    right: Array
    left: Array
    carried: Array
    probes: Array
    converged: bool


def answer(space: Workspace, question: Question) -> Work[Answers]:
    """Returns the steady state, the solutions at each channel's points, and the left states."""
    yield from space.assemble([None, *(channel.sector for channel in question.points)])
    states, drag = space.system(None), question.drag
    whole = slice(0, len(states))
    drawn = space.equations.pinning_rate * question.held + drag * question.density
    metric = states.metric(whole)
    average = states.probe(question.average, whole) / metric

    def of_state(side: str, sources: list[Array], residual: float) -> Work[tuple[Array, bool]]:
        arguments = (None, side, drag, sources, residual)
        (found,) = yield [space.task("selection", _solve, *arguments, length=USUAL_PASSES)]
        return found

    ((state,), is_solved), (of_average, is_average_solved) = yield from together(
        [
            of_state("right", [states.at_top(drawn, whole)], STATE_RESIDUAL),
            of_state("left", [average], RESIDUAL),
        ]
    )
    found = yield from together(_of_channel(space, c, question, state) for c in question.points)
    probes = list(np.sum([each.probes for each in found], axis=0).T / metric)
    pairs = [probes] if space.groups == 1 else [probes[:1], probes[1:]]
    of_points = yield from together(of_state("left", pair, RESIDUAL) for pair in pairs)
    by_channel = dict(zip(question.points, found, strict=True))
    are_solved = [is_solved, is_average_solved, *(is_met for _, is_met in of_points)]
    return Answers(
        points={channel: own.z for channel, own in by_channel.items()},
        right={channel: own.right for channel, own in by_channel.items()},
        left={channel: own.left for channel, own in by_channel.items()},
        carried={channel: own.carried for channel, own in by_channel.items()},
        state=state,
        state_left=np.vstack([*(vectors for vectors, _ in of_points), of_average]),
        density=states.operator(state),
        first_level=states.bath_exchange(state, fock.annihilators(states.sector.flavours)),
        converged=all(are_solved) and all(each.converged for each in found),
    )


def _of_channel(
    space: Workspace, channel: Channel, question: Question, state: Array
) -> Work[_ChannelAnswers]:
    """Returns the right and the left solution at each of a channel's points."""
    system, coupling = space.system(channel.sector), space.equations.coupling
    whole = slice(0, len(system))
    blocks = yield from space.on_all_ranks("selection", _action_block, channel)
    action, metric = sparse.vstack(blocks, format="csr"), system.metric(whole)
    sources = [action @ state, system.probe(channel.probe, whole) / metric]
    z = question.points[channel].copy()
    right, left = np.empty((2, len(z), len(system)), np.complex64)
    unsolved, converged = list(range(len(z))), True
    while unsolved:
        patience = {k: PATIENCE if z[k].imag < coupling else None for k in unsolved}
        found = yield [
            space.task(
                "selection",
                _solve,
                *(channel.sector, "both", -1j * z[k], sources, RESIDUAL, patience[k]),
                length=expected_passes(z[k] / coupling),
            )
            for k in unsolved
        ]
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
    left[0] *= question.emphasis
    carried = (_weights(len(z)) @ left).T * metric[:, None]
    return _ChannelAnswers(
        z=z, right=right, left=left, carried=carried, probes=action.T @ carried, converged=converged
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
) -> tuple[Array, bool]:
    """Returns whole solutions in single precision, and whether they meet the residual.

    They are those from the "right", from the "left", or one of "both".
    """
    rows = space.generator(sector)
    found = space.solve(
        rows.transposed if side == "left" else rows,
        shift,
        [source[rows.span] for source in sources],
        residual,
        two_sided=side == "both",
        patience=patience,
    )
    vectors = np.array([space.group.whole(each.vector.astype(np.complex64)) for each in found])
    return vectors, all(each.residual <= residual for each in found)


def summed(places: Array, terms: Array, count: int) -> Array:
    """The sums of the rows of ``terms`` at each of so many places, taken in their order."""
    parts = np.ascontiguousarray(terms, dtype=complex).view(float).T
    return (
        np.column_stack([np.bincount(places, part, count) for part in parts])
        .astype(float)
        .view(complex)
    )


def _weights(count: int) -> Array:
    """How a channel's points enter the probes of the steady state, indexed (probe, point)."""
    weights = np.zeros((STATE_PROBES - 1, count), dtype=np.complex64)
    weights[0, 0], weights[1, 1:] = 1, REAL_AXIS_SHARE * phases(count - 1)
    return weights
