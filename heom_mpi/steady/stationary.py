"""Step 1 on rank 0: hand out the pinned solves, and mix their solutions into the steady state."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Operator, RealArray
from heom_mpi.frequencies.projection import Projection
from heom_mpi.frequencies.sampling import Sampling
from heom_mpi.impurity.channels import Channel
from heom_mpi.impurity.problem import Tolerances
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.model import fock
from heom_mpi.parallel.tasks import Work, together
from heom_mpi.steady.mixture import SlowSpace
from heom_mpi.steady.slow_states import BALANCED_RATE, SlowStates
from heom_mpi.steady.violations import violations_by_lanczos, violations_by_projection

# Rates in units of the coupling E_0. The conditions of the electrons, and then those of the flips,
# cost solves, and so are used only below these. Their weight grows from there to TRUST, so that a
# loop's map is continuous.
SLOW_RATES, TRUST = (0.25, 0.1), 0.7


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState:
    """``rate`` is the smallest at which a held average is restored; infinite if none was held."""

    density: Operator
    first_level: Array  # tr(a_f† rho_j), indexed (f, j)
    residual: float
    rate: float
    unbalanced_rate: float  # the same, by stationarity alone
    is_balanced: bool  # whether it needed detailed balance
    failures: tuple[str, ...]


def solve_steady_state(
    space: Workspace, slow: SlowStates, start: Operator, tolerances: Tolerances, sampling: Sampling
) -> Work[tuple[SteadyState, dict[str, Projection]]]:
    """Returns the steady state, which all ranks then have, and the projections that it has begun.

    ``start`` is a guess of the density matrix. The ``sampling`` is that of detailed balance.
    """
    yield from space.assemble([None])
    states = SlowSpace(space, slow.free)
    guesses = space.pinned_solutions if sampling.warm else []
    residual = yield from states.solve(start, guesses, tolerances.steady_residual)
    space.pinned_solutions = list(states.vectors)
    mixture = _Mixture(space, states, slow, start, tolerances, sampling)
    state = yield from mixture.best()
    system = space.system(None)
    density = system.operator(state)
    state = state / np.trace(density)
    density = density / np.trace(density)
    yield from space.broadcast_state(state)
    failures = mixture.failures
    if not residual <= (wanted := tolerances.steady_residual):
        failures.append(f"the steady state's residual is {residual:.1e}, not {wanted:.1e}")
    steady = SteadyState(
        density=(density + density.conj().T) / 2,
        first_level=system.bath_exchange(state, fock.annihilators(system.sector.flavours)),
        residual=residual,
        rate=mixture.rate,
        unbalanced_rate=mixture.unbalanced_rate,
        is_balanced=mixture.is_balanced,
        failures=tuple(failures),
    )
    return steady, mixture.projections


class _Mixture:
    """Chooses among the slow states, with as much of detailed balance as their rates call for."""

    def __init__(
        self,
        space: Workspace,
        states: SlowSpace,
        slow: SlowStates,
        start: Operator,
        tolerances: Tolerances,
        sampling: Sampling,
    ) -> None:
        self._space = space
        self._states = states
        self._balance = slow.balance
        self._start = start
        self._tolerances = tolerances
        self._sampling = sampling
        self.rate = self.unbalanced_rate = np.inf
        self.is_balanced = False
        self.projections: dict[str, Projection] = {}
        self.failures: list[str] = []

    def best(self) -> Work[Array]:
        """Returns the mixture that best meets stationarity and detailed balance."""
        states, balance, coupling = self._states, self._balance, self._space.equations.coupling
        if len(states.vectors) == 1:
            return states.vectors[0]
        conditions = states.stationarity()
        weights, rate = states.best_weights(conditions)
        self.unbalanced_rate = slowest = rate
        holds_all = self._tolerances.held == "populations"
        stages = [each for each in (balance.electrons, balance.flips) if each] if balance else []
        for channels, slow_rate in zip(stages, SLOW_RATES, strict=False):
            if self._tolerances.held == "multiplets":  # a mere precaution
                slow_rate = SLOW_RATES[-1]
            trust = TRUST * (coupling - slowest / slow_rate)
            if not trust > 0:
                break
            if holds_all and not self.is_balanced:
                yield from states.extend()
                conditions = states.stationarity()
            groups = max(1, self._space.groups // len(channels))
            found = yield from together(self._violations(*each, groups) for each in channels)
            conditions = np.vstack([conditions, trust * np.hstack(found).T])
            self.is_balanced = True
            weights, slowest = states.best_weights(conditions)
            rate = slowest
            if holds_all:
                slowest = min(rate, float(np.linalg.norm(conditions[:, 1:], -2)))
        self.rate = min(rate, max(self.unbalanced_rate, BALANCED_RATE * coupling))
        return weights @ states.vectors

    def _violations(self, channel: Channel, center: float, groups: int) -> Work[RealArray]:
        """Returns how far each state is from detailed balance, indexed (state, condition)."""
        space, balance, vectors = self._space, self._balance, self._states.vectors
        assert balance is not None
        if self._sampling.method == "projection" and balance.is_of_green(channel):
            # The points are solved for a state near the true one, and then serve for G too.
            projection = Projection(channel, groups)
            provisional = self._states.with_averages_of(self._start)
            if (yield from projection.settle(space, provisional, self._sampling)) <= 1:
                self.projections[channel.name] = projection
                return (
                    yield from violations_by_projection(space, projection, balance, center, vectors)
                )
        residual = self._tolerances.balance_residual
        found = yield from violations_by_lanczos(space, balance, channel, center, vectors, residual)
        if found is None:
            self.failures.append(f"the detailed balance of {channel.name} did not converge")
            return np.zeros((len(vectors), 0))
        return found
