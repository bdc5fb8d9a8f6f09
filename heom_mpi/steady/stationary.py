"""The task of step 1: the first group of ranks solves for the steady state, and keeps it."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.impurity.channels import Channel
from heom_mpi.impurity.problem import Tolerances
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.krylov.teams import Teams
from heom_mpi.krylov.transforms import transforms
from heom_mpi.matrix.rows import Rows
from heom_mpi.model import fock
from heom_mpi.steady.detailed_balance import Conditions, DetailedBalance
from heom_mpi.steady.mixture import SlowSpace
from heom_mpi.steady.slow_states import SlowStates

LESSER, GREATER = (0, 1), (1, 0)  # the sides on which a source acts


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState:
    """``rate`` is the smallest at which a held average is restored; infinite if none was held."""

    density: Operator
    first_level: Array  # tr(a_f† rho_j), indexed (f, j)
    residual: float
    rate: float
    is_balanced: bool  # whether it needed detailed balance
    failures: tuple[str, ...]


def solve_steady_state(
    space: Workspace, slow: SlowStates, start: Operator, tolerances: Tolerances, warm: bool
) -> SteadyState | None:
    """From the last solutions if ``warm``, or else from a guess of the density matrix."""
    if space.ranks.rank >= space.group.size:
        return None
    rows, system, equations = space.assembled(None), space.system(None), space.equations
    crew, failures = replace(space.crew, factor_shift=equations.factor_shift), list[str]()
    with space.watch("steady_state"), closing(Teams(crew, rows)) as teams:
        states = SlowSpace(system, rows, teams, slow.free, equations.coupling)
        solved = states.solve(start, space.earlier_states * warm, tolerances.steady_residual)
        violations = []
        if (balance := slow.balance) is not None:
            of = partial(_violations, space, states, balance, tolerances.balance_residual, failures)
            violations = [partial(of, each) for each in (balance.electrons, balance.flips) if each]
        further, precaution = (tolerances.held == way for way in ("populations", "multiplets"))
        own, rate, iterations = states.mixture(further, precaution, violations)
        space.iterations += iterations + sum(each.iterations for each in solved)
        density = system.operator(whole := space.group.whole(own))
        density, own, whole = (part / np.trace(density) for part in (density, own, whole))
        space.earlier_states, space.state = solved, own if space.is_one_group else whole
        first_level = system.bath_exchange(whole, fock.annihilators(system.sector.flavours))
    residual, wanted = max(each.residual for each in solved), tolerances.steady_residual
    if not residual <= wanted:
        failures.append(f"the steady state's residual is {residual:.1e}, not {wanted:.1e}")
    return SteadyState(
        density=(density + density.conj().T) / 2,
        first_level=first_level,
        residual=residual,
        rate=rate,
        is_balanced=states.is_balanced,
        failures=tuple(failures),
    )


def _violations(
    space: Workspace,
    states: SlowSpace,
    balance: DetailedBalance,
    residual: float,
    failures: list[str],
    conditions: Conditions,
) -> Array:
    """How far each state is from detailed balance, indexed (state, condition)."""
    found = [np.zeros((len(states.vectors), 0))]
    wholes = np.array([space.group.whole(state) for state in states.vectors])
    for channel, center in conditions:
        rows, system = space.assembled(channel.sector, True), space.system(channel.sector, True)
        sources = [
            space.source(replace(channel, sides=sides), True, state)
            for state in wholes
            for sides in (LESSER, GREATER)
        ]
        probe, z = system.probe(channel.probe, rows.span), center + balance.points
        solved, steps = transforms(
            rows, probe, np.array(sources), z, balance.thermal_factors, residual
        )
        space.iterations += steps
        if solved is None:
            failures.append(f"the detailed balance of {channel.name} did not converge")
            continue
        values, thermal = solved
        found.append(balance.violations(values[::2], values[1::2]))
        if conditions is balance.electrons:
            readers = {LESSER: probe / 2 - thermal, GREATER: -probe / 2 - thermal}
            missed = partial(_missed_average, space, channel, rows, readers, wholes)
            found += map(missed, balance.resolved(channel.source))
    return np.hstack(found)


def _missed_average(
    space: Workspace,
    channel: Channel,
    rows: Rows,
    readers: dict[tuple[int, int], Array],
    states: Array,
    source: Operator,
) -> Array:
    """<B a> - int dw f (S< + S>) for the ``source`` B, as a column with a row for each state."""
    system, missed = space.system(channel.sector, True), np.zeros(len(states))
    for sides, reader in readers.items():
        action = system.source(source, sides, rows.span, space.system(None))
        missed += rows.group.sum(reader @ (action @ states.T)).real
    # This flavour's electron is one of about so many that a multiplet can lose or gain.
    return system.sector.flavours / 2 * missed[:, None]
