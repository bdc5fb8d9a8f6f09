"""The local averages that may relax too slowly for stationarity to fix them.

| Averages  | Why they are slow                           | Fixed by                        |
|-----------|---------------------------------------------|---------------------------------|
| held      | a moment, or a level that sees little bath  | ``detailed_balance.py``         |
| empty     | a level far above the band hardly decays    | draining them to zero           |
| forbidden | G cannot see differences within a multiplet | draining too; ``multiplets.py`` |
| coherent  | two levels far above the band are close     | draining too; ``coherences.py`` |

All kinds are *pinned*: the generator gets a term that damps each average. A held average also gets
a source, whose strength ``stationary.py`` chooses. A drained one gets none.

If orbitals mix in a bath that hardly damps them, the direction of each pair's pseudospin is held
too, by its flips about all three axes. Each held average costs a solve.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.steady.coherences import HighCoherences
from heom_mpi.heom.steady.detailed_balance import DetailedBalance, moments, orbital_moments
from heom_mpi.heom.steady.multiplets import Multiplets, multiplets, orthonormal

# Of the coupling: a state that detailed balance fixes feels errors like one with this rate.
BALANCED_RATE = 0.2
# Times the population of an empty level: how far the drained coherences may move rho. That is a
# quarter of the accuracy at first. With less, strong mixing keeps slow coherences.
COHERENCE_PER_EMPTY = 25


@dataclass(frozen=True, eq=False, kw_only=True)
class SlowStates:
    """The operators whose averages the steady state's generator pins.

    ``free`` has the projector on the levels that are not empty, and then the held operators, which
    are orthogonal and traceless. ``drained`` has the projectors on the empty levels, and the
    forbidden operators. The drained ``coherences`` are too many for such a list. ``balance`` has
    the conditions of detailed balance, or is None if nothing is held or there is no equilibrium.
    With ``holds_populations``, the population of every multiplet is held.
    """

    free: tuple[Operator, ...]
    drained: tuple[Operator, ...] = ()
    coherences: HighCoherences | None = None
    balance: DetailedBalance | None = None
    holds_populations: bool = False
    drained_flux: float = 0.0  # at most, through the empty levels

    @classmethod
    def of(cls, impurity: Impurity) -> "SlowStates":
        """Returns the slow averages of an impurity, as far as its tolerances ask to hold them."""
        tolerances = impurity.tolerances
        return _slow_states(impurity.problem, impurity.structure, tolerances.held, tolerances.empty)

    @property
    def pinned(self) -> tuple[Operator, ...]:
        """Returns all operators whose averages are pinned, the ``free`` ones first."""
        return (*self.free, *self.drained)

    @property
    def drain(self) -> sparse.csr_array | None:
        """Returns the projector on the drained coherences, if there are any."""
        return self.coherences.projector if self.coherences else None

    def drain_error(self, density: Operator) -> float:
        """Returns the most by which the drained coherences have changed a probability."""
        return self.coherences.error(density) if self.coherences else 0.0

    def held_part(self, density: Operator) -> Operator:
        """Returns sum_k O_k tr(O_k rho) / tr(O_k^2), the part of rho along the ``free`` O_k."""
        return np.sum([o * np.trace(o @ density) / np.trace(o @ o) for o in self.free], axis=0)

    def rates(self, problem: Problem, measured: float, golden_rule: float) -> tuple[float, float]:
        """Returns the slowest rate, and what it would be if detailed balance held all populations.

        The ``measured`` rate is that of the held averages. Unless all populations are held, the
        ``golden_rule`` rate counts if it is smaller.
        """
        rate = measured if self.holds_populations else min(measured, golden_rule)
        rate = max(rate, float(np.finfo(float).eps) * problem.energy_scale)
        if problem.in_equilibrium and not self.holds_populations:
            return rate, max(rate, BALANCED_RATE * problem.coupling)
        return rate, rate


@lru_cache(maxsize=2)
def _slow_states(problem: Problem, structure: Structure, held: str, bound: float) -> SlowStates:
    """Returns the slow averages for what is to be ``held``. Levels below ``bound`` are empty."""
    model = problem.model
    everything = np.eye(len(model.hamiltonian))
    if held == "nothing":
        return SlowStates(free=(everything,))
    levels = multiplets(problem, structure)
    is_empty = are_empty(problem, levels, bound)
    empty = empty_levels(levels, is_empty)
    kept = everything - sum(empty)
    candidates = []
    if problem.in_equilibrium:
        candidates = [moment.observable for moment in moments(model, structure)]
    holds_populations = held in ("multiplets", "populations")
    projectors = []
    # One orbital's populations cost a solve or two more than its moment, and gain much.
    if holds_populations or (candidates and model.orbitals == 1):
        operators, occupied = _populations(levels, is_empty)
        if model.orbitals == 1:  # if its spins mix, no population shows the moment
            operators = _traceless(kept, [*operators, *candidates])
        if holds_populations:
            projectors = occupied
    else:
        operators = _traceless(kept, candidates)
    if problem.in_equilibrium and (of_orbitals := orbital_moments(problem, structure)):
        operators = _traceless(kept, [*operators, *(moment.observable for moment in of_orbitals)])
    balance = None
    if operators and problem.in_equilibrium:
        balance = DetailedBalance.of(problem, structure, projectors)
    return SlowStates(
        free=(kept, *operators),
        drained=(*empty, *levels.forbidden),
        coherences=HighCoherences.of(problem, levels, COHERENCE_PER_EMPTY * bound),
        balance=balance,
        holds_populations=holds_populations,
        drained_flux=bound * problem.coupling if empty else 0.0,
    )


def _traceless(kept: Operator, candidates: list[Operator]) -> list[Operator]:
    """Returns an orthonormal basis of the candidates' traceless parts on the kept levels."""
    return orthonormal([kept + 0j, *(kept @ each @ kept for each in candidates)])[1:]


@lru_cache(maxsize=2)  # a step in mu or in the bath seldom empties another level
def _populations(
    levels: Multiplets, is_empty: tuple[bool, ...]
) -> tuple[list[Operator], list[Operator]]:
    """Returns the occupied multiplets' traceless combinations, and their projectors."""
    kept = np.eye(len(levels.levels[0])) - sum(empty_levels(levels, is_empty))
    occupied = orthonormal([kept @ mean for mean in levels.means])
    return _traceless(kept, levels.means), [each * np.trace(each) for each in occupied]


def are_empty(problem: Problem, levels: Multiplets, bound: float) -> tuple[bool, ...]:
    """Returns for each local level whether its population is surely below ``bound``."""
    density = largest_populations(problem)
    return tuple(bool(np.vdot(level, density).real < bound) for level in levels.levels)


@lru_cache(maxsize=2)
def empty_levels(levels: Multiplets, is_empty: tuple[bool, ...]) -> tuple[Array, ...]:
    """Returns projectors on the empty levels, with one for all levels that a relabelling joins."""
    found: list[Array] = []
    for level, mean in compress(zip(levels.levels, levels.relabelled, strict=True), is_empty):
        if abs(np.sum([np.vdot(earlier, level) for earlier in found])) < 0.5:
            found.append(mean * np.trace(mean) / np.vdot(mean, mean))
    return tuple(found)


def largest_populations(problem: Problem) -> Operator:
    """Returns sum_n p_n |n><n|, where p_n is the most that local level n can be populated.

    A level is filled by heat, or virtually from its neighbours in charge: by V^2 / E^2 of their
    populations, for its energy E and V^2 = int Gamma / pi. The heat is overstated, at V plus any
    bias. Given exponents have no known temperature, and may fill any level.
    """
    model = problem.atom
    if problem.has_given_exponents:
        return np.eye(len(model.hamiltonian))
    hottest = max(reservoir.temperature for reservoir in problem.reservoirs)
    energies, states = np.linalg.eigh(model.hamiltonian)
    energies = energies - energies[0]
    hopping = problem.hopping
    links = (np.abs(states.conj().T @ model.annihilators @ states) ** 2).sum(axis=0)
    virtual = (links + links.T) / (1 + (energies[:, None] / hopping) ** 2)
    boltzmann = np.exp(-energies / (max(hottest, hopping) + problem.bias))
    weights = boltzmann
    for _ in range(model.flavours):  # each pass reaches the levels that are one more hop away
        from_neighbours = np.where(energies > hopping, np.minimum(virtual @ weights, 1), 0)
        weights = np.maximum(weights, from_neighbours)
    return (states * weights / boltzmann.sum()) @ states.conj().T
