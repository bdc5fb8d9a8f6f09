"""Step 1 on rank 0: hand out the pinned solves, and mix their solutions into the steady state."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from heom_mpi._types import Array, Operator, RealArray
from heom_mpi.heom.frequencies.projection import Projection
from heom_mpi.heom.frequencies.sampling import Sampling
from heom_mpi.heom.impurity.channels import Channel
from heom_mpi.heom.impurity.problem import Tolerances
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.heom.steady.mixture import SlowSpace
from heom_mpi.heom.steady.slow_states import BALANCED_RATE, SlowStates
from heom_mpi.heom.steady.violations import violations_by_lanczos, violations_by_projection
from heom_mpi.parallel.tasks import Work, together
from heom_mpi.physics.model import fock

# Rates in units of the coupling E_0. The conditions of the electrons, and then those of the flips,
# cost solves, and so are used only below these.
SLOW_RATES = (0.25, 0.1)
# The conditions' weight at the rate zero, in units of E_0. It falls linearly to nothing at
# SLOW_RATES, so that a loop's map is continuous.
TRUST = 0.7
MOST_POINTS = 48  # of a projection; if detailed balance needs more, a Lanczos run is faster

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState:
    """What rank 0 keeps of a steady state: tiers 0 and 1, and how well they are fixed."""

    density: Operator  # rho
    first_tier: Array  # tr(a_f† rho_j) of the ADOs of tier 1, indexed (f, j)
    residual: float  # the largest of the pinned solves
    rate: float  # the smallest at which a held average is restored; infinite if none is held
    unbalanced_rate: float  # the smallest rate by stationarity alone
    is_balanced: bool  # whether it needed detailed balance
    doubt: float  # the most that a projection's last points have still moved an occupation
    failures: tuple[str, ...]  # a sentence for each tolerance that it has missed


def solve_steady_state(
    space: Workspace,
    slow: SlowStates,
    start: Operator,
    tolerances: Tolerances,
    sampling: Sampling,
    ahead: Sequence[Projection] = (),
) -> Work[tuple[SteadyState, dict[str, Projection]]]:
    """Returns the steady state, which all ranks then have, and the projections that it has begun.

    ``start`` is a guess of the density matrix. The ``sampling`` is that of detailed balance. The
    projections ``ahead`` solve their first points on the ranks that the pinned solves leave idle.
    """
    yield from space.assemble([None])
    states = SlowSpace(space, slow.free)
    guesses = space.pinned_solutions if sampling.warm else []
    wanted = tolerances.steady_residual
    works: list[Work[Any]] = []
    if ahead:
        # A point is solved to half of the digits, so its source needs no more either.
        yield from states.solve(start, guesses, np.sqrt(wanted))
        guesses = list(states.vectors)
        rough = states.with_averages_of(start)
        works = [projection.begin(space, rough, sampling) for projection in ahead]
    residual, *_ = yield from together([states.solve(start, guesses, wanted), *works])
    begun = {projection.channel.name: projection for projection in ahead}
    space.pinned_solutions = list(states.vectors)
    mixture = _MixtureFit(space, states, slow, start, tolerances, sampling)
    state = yield from mixture.best(begun)
    system = space.system(None)
    density = system.operator(state)
    state = state / np.trace(density)
    density = density / np.trace(density)
    yield from space.broadcast_state(state)
    failures = mixture.failures
    if not residual <= wanted:
        failures.append(f"the steady state's residual is {residual:.1e}, not {wanted:.1e}")
    steady = SteadyState(
        density=(density + density.conj().T) / 2,
        first_tier=system.first_tier_averages(state, fock.annihilators(system.sector.flavours)),
        residual=residual,
        rate=mixture.rate,
        unbalanced_rate=mixture.unbalanced_rate,
        is_balanced=mixture.is_balanced,
        doubt=mixture.doubt,
        failures=tuple(failures),
    )
    return steady, begun | mixture.projections


class _MixtureFit:
    """The least-squares fit of the slow states' weights c, with c_0 = 1.

    It minimises |Lambda rho|^2 + sum_k trust_k^2 |violations_k|^2 for rho = sum_i c_i state_i. The
    sets k of conditions are those of the electrons and of the flips, and each is used only if the
    slowest rate without it is small.

    After ``best``, the attributes ``rate``, ``unbalanced_rate``, ``is_balanced``, ``doubt`` and
    ``failures`` are as in ``SteadyState``, and ``projections`` has the projections that G can go on
    with, by channel.
    """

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
        self._condition_sets = []
        if balance := slow.balance:
            self._condition_sets = [each for each in (balance.electrons, balance.flips) if each]
        self._by_lanczos: dict[str, RealArray] = {}  # the violations, by channel
        self.rate = np.inf
        self.unbalanced_rate = np.inf
        self.is_balanced = False
        self.doubt = 0.0
        self.projections: dict[str, Projection] = {}
        self.failures: list[str] = []

    def best(self, begun: dict[str, Projection]) -> Work[Array]:
        """Returns the mixture that best meets stationarity and detailed balance.

        It takes those projections out of ``begun`` that it goes on with.
        """
        states = self._states
        if len(states.vectors) == 1:
            return states.vectors[0]
        stationarity = states.stationarity()
        weights, self.unbalanced_rate = states.best_weights(stationarity)
        self.rate = self.unbalanced_rate
        self.is_balanced = bool(self._condition_sets) and self._trust(0, self.unbalanced_rate) > 0
        if not self.is_balanced:
            return weights @ states.vectors
        if self._tolerances.held == "populations":
            yield from states.extend()
            stationarity = states.stationarity()
        if self._sampling.method == "projection":
            yield from self._settle_projections(begun)
        while True:
            weights, rate, last_change = yield from self._fit_with_balance(stationarity)
            trace_distance = float(np.linalg.norm(last_change, "nuc") / 2)
            if not self.projections or trace_distance <= self._tolerances.shifted_residual:
                break
            yield from self._refine_projections(trace_distance)
        equations = self._space.equations
        occupations = fock.occupations(equations.structure.charges.flavours)
        self.doubt = float(np.abs(last_change.diagonal() @ occupations).max())
        self.rate = min(rate, max(self.unbalanced_rate, BALANCED_RATE * equations.coupling))
        return weights @ states.vectors

    def _trust(self, number: int, slowest: float) -> float:
        """Returns the weight of one set of conditions, given the slowest rate without that set.

        It is TRUST (E_0 - slowest / slow_rate). A set whose weight is not positive is left out.
        """
        is_precaution = self._tolerances.held == "multiplets"
        slow_rate = SLOW_RATES[-1 if is_precaution else number]
        return TRUST * (self._space.equations.coupling - slowest / slow_rate)

    def _settle_projections(self, begun: dict[str, Projection]) -> Work[None]:
        """Solves points of each electron's channel for a state near the true one. They serve G."""
        space = self._space
        channels = [channel for channel, _ in self._condition_sets[0]]
        groups = max(1, space.groups // len(channels))
        for channel in channels:
            self.projections[channel.name] = begun.pop(channel.name, Projection(channel, groups))
        provisional = self._states.with_averages_of(self._start)
        projections = self.projections.values()
        yield from together(each.settle(space, provisional, self._sampling) for each in projections)

    def _refine_projections(self, trace_distance: float) -> Work[None]:
        """Adds a wave of points to each projection, or drops them all if they have too many."""
        begun = self.projections.values()
        if max(len(each.solved) for each in begun) < min(MOST_POINTS, self._sampling.most_points):
            yield from together(each.add_wave(self._space, self._sampling) for each in begun)
        else:
            log.info(
                "points leave the slow states open by %.1e; Lanczos takes over", trace_distance
            )
            self.projections = {}

    def _fit_with_balance(self, stationarity: RealArray) -> Work[tuple[RealArray, float, Operator]]:
        """Returns the weights, the slowest rate, and what the last points have changed in rho."""
        states = self._states
        slowest = self.unbalanced_rate
        # Indexed (with or without the projections' last points, condition, state).
        conditions = np.array([stationarity, stationarity])
        for number, channels in enumerate(self._condition_sets):
            trust = self._trust(number, slowest)
            if not trust > 0:  # never for the first set, as ``best`` has made sure
                break
            found = yield from together(self._violations(*each) for each in channels)
            added = trust * np.concatenate(found, axis=2).swapaxes(1, 2)
            conditions = np.concatenate([conditions, added], axis=1)
            weights, rate = states.best_weights(conditions[0])
            slowest = rate
            if self._tolerances.held == "populations":  # no held average shows the further states
                least_singular_value = float(np.linalg.norm(conditions[0][:, 1:], -2))
                slowest = min(rate, least_singular_value)
        earlier_weights, _ = states.best_weights(conditions[1])
        change = (weights - earlier_weights) @ states.vectors
        return weights, rate, self._space.system(None).operator(change)

    def _violations(self, channel: Channel, center: float) -> Work[RealArray]:
        """Returns the violations of detailed balance, with and without a projection's last points.

        Each of the two is indexed (state, condition).
        """
        space = self._space
        balance = self._balance
        vectors = self._states.vectors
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
