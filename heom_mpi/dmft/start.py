"""Where a loop starts: its first hybridization, and its first state."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Matrices, Points
from heom_mpi.accuracy.ladder import FINER, Ladder
from heom_mpi.accuracy.refine import first_ladder
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.accuracy.weak_mixing import first_unmixing
from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.lattice_problem import LatticeProblem, at
from heom_mpi.dmft.matrix_map import MatrixMap
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.dmft.shells import fit_each_bath
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.impurity.problem import WARMTH
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.kinds import truncation_for
from heom_mpi.parallel.tasks import rank_count, scattered
from heom_mpi.physics.model.atom import atomic_poles
from heom_mpi.physics.model.local import LocalModel

# These shape a first guess. A better one saves iterations, and none changes a solution.
SEED_POLARISATION = 0.8
HALF_COHERENT = 2.6  # U over the energy scale at which half of the weight is in the narrow band
ORDERED_COHERENT = 0.3  # the share of that band that an ordered start keeps
SOFT_EDGE = 1.5  # of its width; a sharper edge needs more Lorentzians
K_SPACING = 3.0  # times the usual; each pole costs a sum over k

SAME_BASIS = 1e-6  # a smaller change of a bath's basis is lost in the next iteration


@dataclass(frozen=True, eq=False, kw_only=True)
class Start:
    """The first ``kept_delta`` of the lattice, as a function of z, and its ``potentials``.

    If the start comes from an earlier result, ``hierarchy`` is that result's group of this name.
    """

    delta: ArrayFunction
    potentials: Potentials
    hierarchy: Mapping[str, Any] = field(default_factory=dict)


def first_state(solver: ImpuritySolver, setup: LatticeProblem, start: Start) -> LoopState:
    """Returns the state for the first iteration: the smoothed start, on the first rung.

    mu is searched for if a filling is given, unless particle-hole symmetry already ensures it.
    """
    gamma = setup.first_gamma(start.delta, start.potentials)
    problems = setup.problems(gamma, start.potentials)
    settings = solver.settings
    resolution = Resolution(unmixings=tuple(first_unmixing(p, settings) for p in problems))
    if isinstance(setup.lattice, PeriodicAndersonMap):
        # Its bath may have a pole, which stalls a truncation by weight, and magnifies G's errors.
        resolution = replace(resolution, krylov=FINER)
        if settings.truncation == "auto":
            settings = replace(settings, truncation="effect")
    rung = tuple(truncation_for(shell.model, settings) for shell in setup.shells)
    ladder = Ladder(rung=rung, resolution=resolution)
    state = LoopState(gamma=gamma, potentials=start.potentials, searching=False, ladder=ladder)
    impurities = fit_each_bath(solver, setup, state)
    rung = tuple(t.near(start.hierarchy, i) for t, i in zip(ladder.rung, impurities, strict=True))
    structures = [impurity.whole_structure for impurity in impurities]
    symmetric = any(symmetry.particle_hole for symmetry in setup.symmetries(structures))
    # Only the periodic Anderson model is symmetric with ligands, and it has one for each orbital.
    half = setup.weights.sum() / (1 if setup.counts_ligands else 2)
    is_given = setup.filling is None or (symmetric and setup.filling == half)
    ladder = first_ladder(solver, impurities, replace(ladder, rung=rung))
    # Multiplets that relax slowly make the filling jump from one selection to the next.
    if (
        ladder.is_refinable
        and not is_given
        and any(shell.model.orbitals > 1 for shell in setup.shells)
    ):
        ladder = replace(ladder, resolution=replace(ladder.resolution, hold_multiplets=True))
    return replace(state, searching=not is_given, ladder=ladder, bases=_bases(setup))


def is_in_basis_of(state: LoopState, setup: LatticeProblem) -> bool:
    """Returns whether a saved state has the problem's flavours, and the same blocks among them.

    Another release, or another processor's rounding, may have chosen others.
    """
    bases = _bases(setup)
    columns = setup.lattice.frame.columns(setup.lattice.levels[None]).shape[1]
    return (len(state.bases), state.gamma.shape[1]) == (len(bases), columns) and all(
        np.allclose(saved, own, atol=SAME_BASIS)
        for saved, own in zip(state.bases, bases, strict=True)
    )


def _bases(setup: LatticeProblem) -> tuple[Array, ...]:
    """Returns the basis of each shell whose flavours are not the user's."""
    return tuple(shell.basis for shell in setup.shells if shell.basis is not None)


def coherent_share(model: LocalModel, lattice: LatticeMap) -> float:
    """Returns a guess of the weight in a metal's narrow band, 1 / (1 + (U / U_half)^2)."""
    return 1 / (1 + (model.repulsion / (HALF_COHERENT * lattice.energy_scale)) ** 2)


def named_start(
    name: str, model: LocalModel, lattice: LatticeMap, temperature: float, ordered: bool
) -> ArrayFunction:
    """Returns Delta(z) of a metal, an insulator or the paper's single Lorentzian.

    ``ordered`` seeds a magnetization. The insulator has a band at each pole of the atom's G. Its
    gap is then too small rather than too large, which matters: a larger one would trap undamped
    bound states. The metal adds a narrow band at the Fermi level, with soft edges.
    """
    scale = lattice.energy_scale
    unit = np.eye(model.flavours)
    if name == "lorentzian" and not ordered:
        return lambda z: np.multiply.outer(scale**2 / (z + 1j * scale), unit)
    if model.is_quadratic and not ordered:
        return lambda z: lattice.delta(np.multiply.outer(z, unit) - model.levels, z)
    spin = ordered * np.repeat([1.0, -1.0], model.orbitals)
    warm = _warm(temperature, lattice)
    poles, weights = atomic_poles(_seeded(model, -spin if lattice.neel else spin, warm), warm)
    coherent = 0.0 if name == "insulator" else coherent_share(model, lattice)
    if ordered:
        coherent *= ORDERED_COHERENT
    plain = _without_order(lattice)
    if isinstance(plain, MatrixMap):
        plain = plain.on_grid(K_SPACING)
    bands = partial(_bands_at_poles, plain, poles, np.sqrt(weights), coherent)
    return partial(_scattered_over_ranks, plain, bands)


def charge_ordered_start(name: str, model: LocalModel, setup: LatticeProblem) -> ArrayFunction:
    """Returns Delta(z) of two sublattices: the named start in each one's seeded neighbours."""
    plain = _without_order(setup.lattice)
    warm = _warm(setup.temperature, plain)
    name = "metal" if name == "lorentzian" else name  # which would not feel the seed
    neighbours = (_seeded(model, np.full(model.flavours, sign), warm) for sign in (-1, 1))
    starts = [named_start(name, own, plain, setup.temperature, False) for own in neighbours]

    def delta(z: Points) -> Matrices:
        whole = np.zeros((len(z), *setup.lattice.levels.shape), dtype=complex)
        for shell, start in zip(setup.shells, starts, strict=True):
            whole[at(shell.flavours)] = start(z)
        return whole

    return delta


def anderson_start(
    model: LocalModel, mu: float, setup: LatticeProblem, magnetic: bool
) -> ArrayFunction:
    """Returns Delta_c(z) of a periodic Anderson model whose orbitals are atoms with broad levels.

    They are seeded with the lattice's charge order, or with a ``magnetic`` one.
    """
    lattice = setup.lattice
    warm = _warm(setup.temperature, lattice)
    signs = [(1, 1), (-1, -1)] if lattice.charge_order else [(magnetic, -1 * magnetic)]
    atoms = [atomic_poles(_seeded(model, np.array(own), warm), warm) for own in signs]
    width = 0.0 if model.is_quadratic else lattice.energy_scale

    def delta(z: Points) -> Matrices:
        zeta = np.zeros((len(z), len(lattice.levels)), dtype=complex)
        for shell, (poles, weights) in zip(setup.shells, atoms, strict=True):
            zeta[:, shell.flavours] = 1 / (1 / (z[:, None] + 1j * width - poles) @ weights)
        return lattice.kept_delta(lattice.frame.matrices(zeta), z + mu)

    return delta


def _warm(temperature: float, lattice: LatticeMap) -> float:
    """Returns a temperature at which the atom loses none of its poles."""
    return max(temperature, WARMTH * lattice.energy_scale / 2)


def _seeded(model: LocalModel, signs: Array, temperature: float) -> LocalModel:
    """Returns the atom in a field that fills the flavours of sign 1, and empties those of -1."""
    return model.with_levels_added(np.diag(-temperature * np.arctanh(SEED_POLARISATION) * signs))


def _without_order(lattice: LatticeMap) -> LatticeMap:
    """Returns the lattice with like sublattices."""
    return replace(lattice, neel=False, charge_order=False)


def _scattered_over_ranks(lattice: LatticeMap, bands: ArrayFunction, z: Points) -> Matrices:
    """Returns the ``bands`` at the points z, with the sums over k shared among the ranks."""
    count = min(rank_count(), len(z)) if lattice.k_points(1.0) else 1
    # Neighbouring frequencies cost alike, so they are dealt out in turn.
    pieces = scattered(bands, [z[first::count] for first in range(count)])
    values = np.empty((len(z), *pieces[0].shape[1:]), dtype=complex)
    for first, piece in enumerate(pieces):
        values[first::count] = piece
    return values


def _bands_at_poles(
    lattice: LatticeMap, poles: Array, roots: Array, coherent: float, z: Points
) -> Matrices:
    """Returns (1 - coherent) sum_p r_p D(z - e_p) r_p, plus the narrow band, for the free Delta D.

    The atom's G has the ``poles`` e_p, and r_p are the ``roots`` of their weights.
    """
    unit = np.eye(roots.shape[1])

    def band(z: Points) -> Matrices:
        return lattice.delta(np.multiply.outer(z, unit), z)

    total = np.zeros((len(z), *unit.shape), dtype=complex)
    for pole, root in zip(poles, roots, strict=True):
        total += (1 - coherent) * band(z - pole) * np.outer(root, root)
    if coherent:
        total += 2 * band(z / coherent + 1j * SOFT_EDGE * lattice.energy_scale)
    return total
