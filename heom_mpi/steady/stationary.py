"""Step 1 on rank 0: hand out the pinned solves, and mix their solutions into the steady state."""

import logging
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
from heom_mpi.steady.detailed_balance import Conditions
from heom_mpi.steady.mixture import SlowSpace
from heom_mpi.steady.slow_states import BALANCED_RATE, SlowStates
from heom_mpi.steady.violations import violations_by_lanczos, violations_by_projection

# Rates in units of the coupling E_0. The conditions of the electrons, and then those of the flips,
# cost solves, and so are used only below these. Their weight grows from there to TRUST, so that a
# loop's map is continuous.
SLOW_RATES, TRUST = (0.25, 0.1), 0.7
MOST_POINTS = 48  # of a projection; if detailed balance needs more, a Lanczos run is faster

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState:
    """``rate`` is the smallest at which a held average is restored; infinite if none was held."""

    density: Operator
    first_level: Array  # tr(a_f† rho_j), indexed (f, j)
    residual: float
    rate: float
    unbalanced_rate: float  # the same, by stationarity alone
    is_balanced: bool  # whether it needed detailed balance
    doubt: float  # the most that a projection's last points have still moved an occupation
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
        doubt=mixture.doubt,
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
        self._by_lanczos: dict[str, RealArray] = {}
        self.is_balanced = False
        self.doubt = 0.0
        self.projections: dict[str, Projection] = {}
        self.failures: list[str] = []

    def best(self) -> Work[Array]:
        """Returns the mixture that best meets stationarity and detailed balance."""
        states, coupling = self._states, self._space.equations.coupling
        if len(states.vectors) == 1:
            return states.vectors[0]
        stationarity = states.stationarity()
        weights, self.unbalanced_rate = states.best_weights(stationarity)
        self.rate = self.unbalanced_rate
        self.is_balanced = bool(self._stages) and self._trust(0, self.unbalanced_rate) > 0
        if not self.is_balanced:
            return weights @ states.vectors
        if self._tolerances.held == "populations":
            yield from states.extend()
            stationarity = states.stationarity()
        space, sampling = self._space, self._sampling
        if sampling.method == "projection":
            yield from self._begin_projections()
        while True:
            weights, rate, moved = yield from self._balanced(stationarity)
            distance = np.linalg.norm(moved, "nuc") / 2
            if not self.projections or distance <= self._tolerances.shifted_residual:
                break
            begun = self.projections.values()
            if max(len(each.solved) for each in begun) < min(MOST_POINTS, sampling.most_points):
                yield from together(each.add_wave(space, sampling) for each in begun)
            else:
                log.info("points leave the slow states open by %.1e; Lanczos takes over", distance)
                self.projections = {}
        occupied = fock.occupations(space.equations.structure.charges.flavours)
        self.doubt = float(np.abs(moved.diagonal() @ occupied).max())
        self.rate = min(rate, max(self.unbalanced_rate, BALANCED_RATE * coupling))
        return weights @ states.vectors

    @property
    def _stages(self) -> list[Conditions]:
        balance = self._balance
        return [each for each in (balance.electrons, balance.flips) if each] if balance else []

    def _trust(self, stage: int, slowest: float) -> float:
        """Returns the weight of a stage's conditions, given the slowest rate without them."""
        is_precaution = self._tolerances.held == "multiplets"
        slow_rate = SLOW_RATES[-1 if is_precaution else stage]
        return TRUST * (self._space.equations.coupling - slowest / slow_rate)

    def _begin_projections(self) -> Work[None]:
        """Solves points of each electron's channel for a state near the true one. They serve G."""
        space, channels = self._space, [channel for channel, _ in self._stages[0]]
        groups = max(1, space.groups // len(channels))
        self.projections = {channel.name: Projection(channel, groups) for channel in channels}
        provisional = self._states.with_averages_of(self._start)
        begun = self.projections.values()
        yield from together(each.settle(space, provisional, self._sampling) for each in begun)

    def _balanced(self, stationarity: RealArray) -> Work[tuple[RealArray, float, Operator]]:
        """Returns the weights, the slowest rate, and what the last points have changed in rho."""
        states, slowest = self._states, self.unbalanced_rate
        conditions = np.array([stationarity, stationarity])  # with the last points, and without
        for stage, channels in enumerate(self._stages):
            if not (trust := self._trust(stage, slowest)) > 0:
                break
            found = yield from together(self._violations(*each) for each in channels)
            added = trust * np.concatenate(found, axis=2).swapaxes(1, 2)
            conditions = np.concatenate([conditions, added], axis=1)
            weights, rate = states.best_weights(conditions[0])
            slowest = rate
            if self._tolerances.held == "populations":  # no held average shows the further states
                slowest = min(rate, float(np.linalg.norm(conditions[0][:, 1:], -2)))
        moved = (weights - states.best_weights(conditions[1])[0]) @ states.vectors
        return weights, rate, self._space.system(None).operator(moved)

    def _violations(self, channel: Channel, center: float) -> Work[RealArray]:
        """Returns the violations of detailed balance, with and without a projection's last points.

        Each of the two is indexed (state, condition).
        """
        space, balance, vectors = self._space, self._balance, self._states.vectors
        assert balance is not None
        if projection := self.projections.get(channel.name):
            return (
                yield from violations_by_projection(space, projection, balance, center, vectors)
            )
        if channel.name not in self._by_lanczos:
            residual = self._tolerances.balance_residual
            found = yield from violations_by_lanczos(
                space, balance, channel, center, vectors, residual
            )
            if found is None:
                self.failures.append(f"the detailed balance of {channel.name} did not converge")
                found = np.zeros((len(vectors), 0))
            self._by_lanczos[channel.name] = np.array([found, found])
        return self._by_lanczos[channel.name]
