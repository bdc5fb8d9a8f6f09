"""Whether the ordered state or the paramagnet is the stable one, and how sure that is.

``order.py`` has the growth rate g = a - b x^2. Both coefficients are measured in the direction of
the order itself, each by one more iteration from a bath of another amplitude x.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.budget import Budget, Scales, combined
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.order import UNLIKE, UNORDERED, Landau, Order
from heom_mpi.dmft.state import LoopState

# The factor by which the amplitude may change before b is measured again. Order that is within this
# factor of its least amplitude may be dropped.
STALE = 2.0

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Stability:
    """Measures Landau's coefficients, and counts what they leave open in the error.

    ``trial_iteration`` runs the loop once from a state, and returns the solved impurities in their
    lattice and the next Gamma.
    """

    setup: LatticeProblem
    trial_iteration: Callable[[LoopState], tuple[Embedding, Array]]

    def with_order(self, state: LoopState, embedding: Embedding, next_gamma: Array) -> LoopState:
        """Returns the state with Landau's coefficients, if its bath is spontaneously ordered."""
        amplitude = Order(self.setup, None).amplitude(state.gamma)
        if amplitude < UNORDERED or (state.landau and state.landau.probe is not None):
            return state
        if state.landau is None or not 1 / STALE < amplitude / state.landau.amplitude < STALE:
            state = self._with_saturation(state, next_gamma)
        assert state.landau is not None
        order = Order(self.setup, state.landau)
        a = order.growth_rate(state.gamma, next_gamma) + state.landau.b * amplitude**2
        is_faint = amplitude < STALE * order.least_amplitude
        odd = _odd_occupations(embedding)
        landau = replace(
            state.landau,
            a=a,
            polarisation=float(np.abs(odd).max()) / amplitude,
            is_reversed=bool(odd[: self.setup.shells[0].model.orbitals].sum() < 0),
            is_wrong_phase=is_faint and order.is_dying(state.gamma, next_gamma),
        )
        return replace(state, landau=landau)

    def _with_saturation(self, state: LoopState, next_gamma: Array) -> LoopState:
        """Returns the state with b, from a trial iteration at another amplitude."""
        order = Order(self.setup, None)
        trial = order.trial(state.gamma)
        amplitude = order.amplitude(state.gamma)
        _, after_trial = self.trial_iteration(replace(state, gamma=trial, is_final=False))
        b = order.saturation((state.gamma, next_gamma), (trial, after_trial))
        log.info("the order has the amplitude %.2g, and Landau's b is %.2g", amplitude, b)
        landau = replace(state.landau or Landau(b=b, amplitude=amplitude), amplitude=amplitude)
        if state.landau and 1 / UNLIKE < b / landau.b < UNLIKE:
            return replace(state, landau=landau)
        return replace(state, landau=replace(landau, b=b), mixing=state.mixing.without_history())

    def probed(
        self, state: LoopState, embedding: Embedding, budgets: Sequence[Budget]
    ) -> LoopState:
        """Returns a paramagnet's state with the coefficient a of this rung.

        A trial iteration from a weakly ordered bath measures it, unless it is known to be negative.
        """
        landau = state.landau
        if landau is None or landau.probe is None:
            return state
        is_last_comparison = state.is_final and not state.ladder.is_refinable
        if landau.a is not None and not is_last_comparison:
            errors_of_a = self._errors_of_a(state, budgets)
            if not landau.a_below:  # a single rung gives the truncation no error yet
                errors_of_a["truncation"] = 0
            if landau.a + combined(errors_of_a) < 0:
                return state
        order = Order(self.setup, landau)
        amplitude = order.least_amplitude
        probe = order.polarised(state.gamma, landau.probe, amplitude)
        polarised = replace(state, gamma=probe, is_final=False)
        saturated = landau.b * amplitude**2
        if is_last_comparison:
            lower = tuple(s.truncation.below(s.impurity, 1) for s in embedding.solutions)
            _, after = self.trial_iteration(
                replace(polarised, ladder=replace(state.ladder, rung=lower))
            )
            landau = replace(landau, a_below=(order.growth_rate(probe, after) + saturated,))
        solved, after = self.trial_iteration(polarised)
        rate = order.growth_rate(probe, after)
        log.info("a small order grows by %.2g in an iteration", rate)
        turned = order.odd(after) - (1 + rate) * order.odd(probe)
        landau = replace(
            landau,
            a=rate + saturated,
            polarisation=float(np.abs(_odd_occupations(solved)).max()) / amplitude,
            probe=(probe + after) / 2,
            probe_error=order.size(turned) / amplitude,
        )
        errors_of_a = self._errors_of_a(replace(state, landau=landau), budgets)
        is_unstable = rate + saturated > combined(errors_of_a | {"truncation": 0.0})
        return replace(state, landau=replace(landau, is_wrong_phase=bool(is_unstable)))

    def _errors_of_a(self, state: LoopState, budgets: Sequence[Budget]) -> dict[str, float]:
        """Returns each source's part of the error of a paramagnet's a."""
        assert state.landau is not None
        landau = state.landau
        amplitude = Order(self.setup, landau).least_amplitude
        errors_of_a = {
            name: max(b.sizes[name] for b in budgets) / amplitude for name in budgets[0].parts
        }
        values = [np.array(a) for a in (*landau.a_below, landau.a)]
        errors_of_a["truncation"] = max(float(t.error(values)) for t in state.ladder.rung)
        errors_of_a["fixed_point"] = errors_of_a["fixed_point"] * amplitude * np.sqrt(4 * landau.b)
        errors_of_a["fixed_point"] += landau.probe_error
        errors_of_a["modes"] += (
            landau.b * amplitude**2
        )  # b is rough; finer modes lower the amplitude
        return errors_of_a

    def magnified(
        self, state: LoopState, budgets: Sequence[Budget], scales: Sequence[Scales], distance: float
    ) -> list[Budget]:
        """Returns the budgets with how far each source may have moved the order's amplitude."""
        landau = state.landau
        if landau is None:
            return list(budgets)
        if landau.probe is None:
            moves = self._moves_of_order(state, budgets, distance)
        else:
            moves = self._moves_of_paramagnet(state, budgets)
        found = []
        for budget, own in zip(budgets, scales, strict=True):
            for name, move in moves.items():
                errors = replace(own, compressibility=np.inf).errors(
                    move, landau.polarisation * move
                )
                budget = budget.raised(name, errors)
            found.append(budget)
        return found

    def _moves_of_order(
        self, state: LoopState, budgets: Sequence[Budget], distance: float
    ) -> dict[str, float]:
        """Returns how far each source may have moved an ordered state's amplitude.

        That is its part times (s / x)^2 - 1. Differences between rungs hold that factor already.
        """
        order = Order(self.setup, state.landau)
        gain = order.magnification(state.gamma) ** 2 - 1
        moves = {name: gain * max(b.sizes[name] for b in budgets) for name in budgets[0].parts}
        if state.ladder.is_refinable or not np.isfinite(moves["truncation"]):
            del moves["truncation"]
        return moves | {"fixed_point": distance}

    def _moves_of_paramagnet(self, state: LoopState, budgets: Sequence[Budget]) -> dict[str, float]:
        """Returns sqrt((a + its error) / b), the most order there may be, shared by the parts."""
        assert state.landau is not None
        if state.landau.a is None:
            return {}  # the loop is still far from its fixed point
        errors_of_a = self._errors_of_a(state, budgets)
        error_of_a = float(combined(errors_of_a))
        if not np.isfinite(error_of_a):
            return {"truncation": float(1 / np.sqrt(4 * state.landau.b))}
        amplitude = np.sqrt(max(0.0, state.landau.a + error_of_a) / state.landau.b)
        return {name: amplitude * part / error_of_a for name, part in errors_of_a.items()}


def in_stable_phase(setup: LatticeProblem, state: LoopState) -> LoopState:
    """Returns the state for the next iteration, with its order dropped or seeded if need be."""
    landau = state.landau
    if landau is None:
        return state
    order = Order(setup, landau)
    if not landau.is_wrong_phase:
        if not (order.is_present and setup.lattice.is_staggered and landau.is_reversed):
            return state
        log.info("reversing the order, to report the sublattice with more electrons of spin up")
        gamma = order.scaled(state.gamma, -1)
    elif landau.probe is None:
        log.info("the order has died out")
        gamma = order.scaled(state.gamma, 0)
        landau = replace(landau, probe=state.gamma)
    else:
        log.info("the paramagnet is unstable, so the order is seeded again")
        assert landau.a is not None
        gamma = order.polarised(state.gamma, landau.probe, np.sqrt(landau.a / landau.b))
        landau = replace(landau, probe=None)
    landau = replace(landau, is_wrong_phase=False, is_reversed=False, a=None)
    return replace(state, gamma=gamma, landau=landau, mixing=state.mixing.without_history())


def _odd_occupations(embedding: Embedding) -> Array:
    """Returns half of what each flavour's occupation loses when the order is reversed."""
    setup = embedding.setup
    occupations = np.zeros(len(setup.weights))
    for shell, solution in zip(setup.shells, embedding.solutions, strict=True):
        occupations[list(shell.flavours)] = solution.occupations
    return (occupations - setup.with_order_reversed(np.diag(occupations)).diagonal()) / 2
