"""How far some states are from detailed balance, from a channel's left solutions.

The left solutions p (Lambda - iz)^-1 come from a Lanczos run, or from the points of a projection
that gives G as well. A channel's ``center`` is q mu, as in ``detailed_balance.py``.
"""

import numpy as np

from heom_mpi._types import Array, Operator, Points, RealArray
from heom_mpi.heom.frequencies.projection import Projection
from heom_mpi.heom.frequencies.shifted import USUAL_STEPS
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.heom.impurity.channels import Channel
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.heom.steady.detailed_balance import DetailedBalance
from heom_mpi.linalg.krylov.transforms import transforms
from heom_mpi.parallel.tasks import Work

# The sides on which a source's operator B acts.
LESSER = (0, 1)  # rho B
GREATER = (1, 0)  # B rho


def violations_by_lanczos(
    space: Workspace,
    balance: DetailedBalance,
    channel: Channel,
    center: float,
    states: Array,
    residual: float,
) -> Work[RealArray | None]:
    """Returns the violations, indexed (state, condition), or None if the run fails."""
    yield from space.assemble([channel.sector], real=True)
    task = space.task(
        "steady_state",
        _by_lanczos,
        channel,
        center + balance.points,
        balance.thermal_factors,
        balance.resolved(channel),
        states,
        residual,
        length=USUAL_STEPS,
    )
    (found,) = yield [task]
    return None if found is None else _joined(balance, *found)


def violations_by_projection(
    space: Workspace, projection: Projection, balance: DetailedBalance, center: float, states: Array
) -> Work[RealArray]:
    """Returns the violations with the last points and without, each indexed (state, condition)."""
    channel = projection.channel
    weights = -1j * projection.left_weights(-1j * (center + balance.points))
    arguments = (channel, weights, balance.thermal_factors, balance.resolved(channel), states)
    parts = yield from space.on_all_ranks("steady_state", _in_block, *arguments)
    values, missed = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    return np.array([_joined(balance, *each) for each in zip(values, missed, strict=True)])


def _joined(balance: DetailedBalance, values: Array, missed: RealArray) -> RealArray:
    """Returns the violations at the test points, followed by the multiplets' ``missed`` averages.

    ``values`` has the transforms of S< for all states, and then the transforms of S>.
    """
    return np.hstack([balance.violations(*np.split(values, 2)), missed])


def _by_lanczos(
    space: Workspace,
    channel: Channel,
    z: Points,
    thermal_factors: Array,
    resolved: list[Operator],
    states: Array,
    residual: float,
) -> tuple[Array, RealArray] | None:
    """Returns the transforms at z and the missed averages. It is a task."""
    rows = space.generator(channel.sector, real=True)
    system = space.system(channel.sector, real=True)
    sources = _sources(space, system, channel, rows.span, states)
    # The start of the run must overlap with what it is to read, so it is the first state's source.
    start = sources[0] + sources[len(states)]
    probe = system.probe(channel.probe, rows.span)
    solved, steps = transforms(rows, probe, start, sources, z, thermal_factors, residual)
    space.worker.iterations += steps
    if solved is None:
        return None
    values, thermal = solved
    (missed,) = _missed_averages(space, system, channel, rows.span, thermal[None], resolved, states)
    return values, rows.group.sum(missed)


def _in_block(
    space: Workspace,
    channel: Channel,
    weights: Array,
    thermal_factors: Array,
    resolved: list[Operator],
    states: Array,
) -> tuple[Array, RealArray]:
    """Returns this rank's part of the transforms and of the missed averages. It is a task.

    Both have a first axis for the ``weights`` with a projection's last points and without them.
    """
    system = space.system(channel.sector)
    subspaces = space.subspaces[channel.name]
    block = subspaces.block
    sources = _sources(space, system, channel, block, states) * subspaces.metric
    thermal = (thermal_factors @ weights) @ subspaces.left * subspaces.metric
    missed = _missed_averages(space, system, channel, block, thermal, resolved, states)
    return sources @ subspaces.left.T @ weights.swapaxes(1, 2), missed


def _sources(
    space: Workspace, system: System, channel: Channel, span: slice, states: Array
) -> Array:
    """Returns some rows of rho B for every state, and then of B rho, indexed (source, row)."""
    actions = (space.source(system, channel.source, sides, span) for sides in (LESSER, GREATER))
    return np.array([action @ state for action in actions for state in states])


def _missed_averages(
    space: Workspace,
    system: System,
    channel: Channel,
    span: slice,
    thermal: Array,
    resolved: list[Operator],
    states: Array,
) -> RealArray:
    """Returns some rows' part of <B a> - int dw f (S< + S>), indexed (k, state, resolved B).

    Each row k of ``thermal`` takes a source to int dw (f - 1/2) S.
    """
    probe = system.probe(channel.probe, span)
    readers = {LESSER: probe / 2 - thermal, GREATER: -probe / 2 - thermal}
    missed = np.zeros((len(thermal), len(states), len(resolved)))
    for number, operator in enumerate(resolved):
        for sides, reader in readers.items():
            # Entry by entry, so that the work falls with a rank's share of the rows.
            source = space.source(system, operator, sides, span)
            weights = reader.take(source.row, axis=1) * source.data
            missed[..., number] += (weights @ states.take(source.col, axis=1).T).real
    # This flavour's electron is one of about so many that a multiplet can lose or gain.
    return system.sector.flavours / 2 * missed
