"""Where a loop starts. A first hybridization maps z to Delta(z) among all flavours."""

from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.accuracy.rungs import expected_cap, first_rung, lowest_last_rung
from heom_mpi.accuracy.tolerances import tolerances_for
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.matrix_map import MatrixMap
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity.solver import ImpuritySolver
from heom_mpi.model.local import LocalModel

# These shape a first guess. A better one saves iterations, and none changes a solution.
SEED_POLARISATION = 0.8
WARMTH = 0.25  # of the energy scale: the least temperature of the atom, so that no pole is lost
HALF_COHERENT = 2.6  # U over the energy scale at which half of the weight is in the narrow band
LEAST_COHERENT = 0.08  # far above any critical U, a metal only costs iterations
ORDERED_COHERENT = 0.3  # the share of that band that an ordered start keeps
SOFT_EDGE = 1.5  # of its width; a sharper edge needs more Lorentzians
WEAKEST_POLE = 1e-3
K_SPACING = 3.0  # times the usual; each pole costs a sum over k


@dataclass(frozen=True, eq=False, kw_only=True)
class Start:
    """A positive ``lowest_cap`` keeps the loop from the cheap rungs, where a branch may vanish."""

    delta: ArrayFunction
    mu: float
    lowest_cap: float = 0.0


def first_state(solver: ImpuritySolver, setup: LatticeProblem, start: Start) -> LoopState:
    gamma = setup.first_gamma(start.delta, start.mu)
    problem, settings = setup.impurity(gamma, start.mu), solver.settings
    environment = solver.environment(problem, tolerances_for(problem, settings, setup.resolution))
    solver.require_room(environment, lowest_last_rung(problem, environment, settings))
    symmetric = any(symmetry.particle_hole for symmetry in setup.symmetries(environment.structure))
    rung = first_rung(problem, environment, settings)
    lowest = min(start.lowest_cap, expected_cap(problem, settings))
    rung = rung if settings.is_fixed or problem.model.is_quadratic else max(rung, lowest)
    searching = setup.filling is not None and not (
        symmetric and setup.filling == problem.model.orbitals
    )
    return LoopState(
        gamma=gamma,
        mu=start.mu,
        rung=rung,
        searching=searching,
        pinned=lowest > 0,
        selected=environment.selected,
    )


def named_start(
    name: str, model: LocalModel, lattice: LatticeMap, temperature: float, ordered: bool
) -> ArrayFunction:
    """A metal, an insulator or the paper's single Lorentzian; ``ordered`` seeds a magnetization.

    The insulator has a band at each pole of the atom's G. Its gap is then too small rather than too
    large, which matters: a larger one would trap undamped bound states. The metal adds a narrow
    band at the Fermi level, with soft edges.
    """
    energy, unit = lattice.energy, np.eye(model.flavours)
    if name == "lorentzian" and not ordered:
        return lambda z: np.multiply.outer(energy**2 / (z + 1j * energy), unit)
    if model.is_quadratic and not ordered:
        return lambda z: lattice.delta(np.multiply.outer(z, unit) - model.levels)
    spin = np.repeat([1.0, -1.0], model.orbitals)
    warm = max(temperature, WARMTH * energy)
    field = ordered * warm * np.arctanh(SEED_POLARISATION) * (1 if lattice.neel else -1)
    poles, weights = _atomic_poles(model.shifted(np.diag(field * spin)), warm)
    correlation = model.repulsion / (HALF_COHERENT * energy)
    coherent = 0.0 if name == "insulator" else 1 / (1 + correlation**2)
    coherent *= coherent > LEAST_COHERENT
    coherent *= ORDERED_COHERENT if ordered else 1
    plain, roots = replace(lattice, neel=False), np.sqrt(weights)
    plain = plain.on_grid(K_SPACING) if isinstance(plain, MatrixMap) else plain

    def band(z: Points) -> Array:
        return plain.delta(np.multiply.outer(z, unit))

    def delta(z: Points) -> Array:
        bands = [band(z - e) * np.outer(r, r) for e, r in zip(poles, roots, strict=True)]
        narrow = 2 * band(z / coherent + 1j * SOFT_EDGE * energy) if coherent else 0
        return (1 - coherent) * np.sum(bands, axis=0) + narrow

    return delta


def _atomic_poles(model: LocalModel, temperature: float) -> tuple[Array, Array]:
    """The distinct poles of the isolated atom's G, and their weights for each flavour."""
    energies, states = np.linalg.eigh(model.hamiltonian)
    chances = np.exp((energies[0] - energies) / temperature)
    chances /= chances.sum()
    elements = np.abs(states.conj().T @ model.annihilators @ states) ** 2
    weights = (elements * (chances[:, None] + chances)).reshape(model.flavours, -1).T
    unit = 1e-6 * temperature
    poles, owner = np.unique(
        np.rint((energies - energies[:, None]).ravel() / unit), return_inverse=True
    )
    merged = np.zeros((len(poles), model.flavours))
    np.add.at(merged, owner, weights)
    kept = merged.max(axis=1) > WEAKEST_POLE
    return unit * poles[kept], merged[kept] / merged[kept].sum(axis=0)
