"""The lattice's step of an iteration: from the impurities' Sigma to the next mu, V_dc and bath."""

from dataclasses import dataclass, replace

from heom_mpi.accuracy.budget import Scales
from heom_mpi.dmft.chemical_potential import NewtonStep, PotentialUpdate
from heom_mpi.dmft.embedding import Embedding, NextBath
from heom_mpi.dmft.order import UNORDERED, Order
from heom_mpi.dmft.settling import FAR, FLOOR_SHARE
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.truncation.interface import GAIN_PER_RUNG, RUNGS_NEEDED

FIRST_SLACK = 5.0  # loosens the matching on the first rung, whose rough Sigma would raise spikes


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticeUpdate:
    """What the lattice asks for before any mixing: the ``newton`` step and the ``next_bath``.

    The ``scales`` of each shell hold its observables, and carry an error over to each of them.
    """

    newton: PotentialUpdate
    next_bath: NextBath
    scales: tuple[Scales, ...]


def update_lattice(state: LoopState, embedding: Embedding) -> LatticeUpdate:
    """Returns the next mu and V_dc, and the smooth bath that has their Delta = zeta - 1 / G."""
    setup = embedding.setup
    newton = _update_potentials(state, embedding)
    scales = tuple(_scales(embedding, shell, newton) for shell in range(len(setup.shells)))
    tolerance = _matching_tolerance(state, embedding, scales)
    next_bath = embedding.next_bath(tolerance, newton.change, _noise_at_pole(state, embedding))
    order = Order(setup, None)
    if setup.lattice.charge_order and order.amplitude(state.gamma) < UNORDERED:
        # Two equal impurities differ by the errors of their own selections, which are no order.
        next_bath = replace(next_bath, gamma=order.scaled(next_bath.gamma, 0))
    return LatticeUpdate(newton=newton, next_bath=next_bath, scales=scales)


def _update_potentials(state: LoopState, embedding: Embedding) -> PotentialUpdate:
    """Returns the step of whichever of mu and V_dc is not given."""
    if state.searching and embedding.setup.filling is not None:
        return NewtonStep(embedding, state.potentials).at_filling(embedding.setup.filling)
    if embedding.setup.follows_impurities:
        return NewtonStep(embedding, state.potentials).at_fixed_mu()
    return PotentialUpdate(potentials=state.potentials)


def _scales(embedding: Embedding, shell: int, newton: PotentialUpdate) -> Scales:
    """Returns a shell's snapshot, with what carries an error over to each of its quantities."""
    values = embedding.shell_snapshot(shell)
    return Scales(
        # Rungs are compared at the mu that each is heading for.
        values=values | {"mu": values["mu"] + newton.change.mu},
        frequencies=embedding.setup.mesh.matsubara.imag,
        energy_scale=embedding.setup.lattice.energy_scale,
        repulsion=embedding.setup.shells[shell].model.repulsion,
        compressibility=newton.compressibility,
    )


def _matching_tolerance(
    state: LoopState, embedding: Embedding, scales: tuple[Scales, ...]
) -> float:
    """Returns the tolerance to which the next bath keeps Delta(i w_n)."""
    setup = embedding.setup
    slack = FIRST_SLACK if state.ladder.is_refinable and not state.ladder.below else 1
    moved = state.history[-1].residual if state.history else FAR
    if moved >= FAR and not setup.is_quadratic:
        slack = max(slack, moved / setup.accuracy)  # the next step will undo that much anyway
    return slack * min(setup.matching(own, embedding.matsubara_slopes) for own in scales)


def _noise_at_pole(state: LoopState, embedding: Embedding) -> float:
    """Returns the error of the loop's Delta(i w_n) on this rung, if the bath has a pole; else 0.

    In a hybridization gap the true Sigma has next to no width, so its error is as often acausal as
    not. Matching that error would give the bath spikes, and leave its pole undamped.
    """
    setup = embedding.setup
    if embedding.matsubara_slopes.max() <= 1 or setup.is_quadratic or not state.ladder.is_refinable:
        return 0.0
    expected = setup.accuracy * GAIN_PER_RUNG ** (RUNGS_NEEDED - 2 - len(state.ladder.below))
    left_out = max(solution.truncation.least_error(1) for solution in embedding.solutions)
    return FLOOR_SHARE * max(expected, left_out) * setup.lattice.kept_scale
