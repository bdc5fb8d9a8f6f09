"""The local levels, and what continuous symmetries say about their populations.

The hierarchy knows relabellings only. If a rotation of spins or orbitals keeps H and every Delta,
the steady state commutes with its generator Q too, so a multiplet's members are equally likely.
Their differences relax slowly, and G cannot see them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from heom_mpi._types import Array, IntArray, Operator
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import SAME, Structure
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.rotations import commuting, generators_of

DEGENERATE = 1e-9  # of the local energies' range
NEW_PART = 1e-6  # the norm below which an operator adds nothing to a basis
REMEMBERED = 4  # models, for the unlike sites of a cell; each takes a few megabytes


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiplets:
    """The local levels, and their means over the symmetries.

    ``levels`` has a projector for each level of H in each charge sector, whose label is in
    ``sectors``. Each projector's mean over the relabellings of flavours is in ``relabelled``, and
    its mean over all symmetries, rotations too, is in ``means``. The operators in ``forbidden``
    span the differences between those two means, so their averages vanish in the steady state.
    """

    levels: list[Operator]
    states: list[Array]  # of each level, as columns
    sectors: IntArray
    relabelled: list[Operator]
    means: list[Operator]
    forbidden: list[Operator]

    def basis(self, numbers: Sequence[int]) -> Array:
        """Returns the eigenstates of some levels, as the columns of one matrix."""
        return np.hstack([self.states[number] for number in numbers])


@lru_cache(maxsize=2)
def multiplets(problem: Problem, structure: Structure) -> Multiplets:
    """Returns the local levels, with their means over the symmetries of H and of the baths."""
    model = problem.model
    if model.before_mu_change is not None and model.conserves_electrons:
        hamiltonian = (
            model.before_mu_change
        )  # mu changes no eigenstate, so a search for it shares them
    else:
        hamiltonian = model.hamiltonian
    model = _shared_model(hamiltonian.tobytes(), hamiltonian.dtype.str, len(hamiltonian))
    rotations = None
    # For one orbital the spin flip does all that a rotation could.
    if model.orbitals > 1 and not model.is_quadratic:
        rotations = _rotation_projector(model, problem).tobytes()
    return _multiplets(model, structure, rotations)


@lru_cache(maxsize=REMEMBERED)
def _shared_model(elements: bytes, dtype: str, size: int) -> LocalModel:
    """Returns one object for all equal Hamiltonians, by which the other caches know them."""
    return LocalModel(np.frombuffer(elements, dtype).reshape(size, size))


@lru_cache(maxsize=REMEMBERED)
def _multiplets(model: LocalModel, structure: Structure, rotations: bytes | None) -> Multiplets:
    """Returns the ``multiplets``. A loop changes the bath, and seldom any of these arguments.

    ``rotations`` has the bytes of the ``_rotation_projector``, since a cache cannot hash an array.
    """
    labels = structure.charges.label(fock.occupations(model.flavours))
    sectors = (np.eye(len(labels))[:, labels == label] for label in np.unique(labels))
    states = [basis for sector in sectors for basis in _eigenspaces(model, sector)]
    levels = [basis @ basis.conj().T for basis in states]
    relabelled = np.array([structure.symmetrised(level) for level in levels])
    means = relabelled
    if rotations is not None:
        projector = np.frombuffer(rotations, dtype=complex).reshape(model.flavours**2, -1)
        values, vectors = np.linalg.eigh(projector)
        generators = np.tensordot(vectors.T[values > 0.5], fock.bilinears(model.flavours), 1)
        means = _invariant_parts(means, model, generators)
    forbidden = orthonormal(list(relabelled - means))
    return Multiplets(
        levels=levels,
        states=states,
        sectors=labels[[level.diagonal().real.argmax() for level in levels]],
        relabelled=list(relabelled),
        means=list(means),
        forbidden=forbidden,
    )


def orthonormal(operators: list[Operator]) -> list[Operator]:
    """Returns the orthonormal basis that Gram-Schmidt makes of Hermitian operators."""
    stacked = np.array(operators)
    is_used = stacked.any(axis=0)  # the charges make most elements vanish in all of them
    rows = stacked[:, is_used]
    kept = []
    for number, row in enumerate(rows):
        norm = np.linalg.norm(row)
        if norm > NEW_PART:
            row /= norm
            later = rows[number + 1 :]
            later -= np.outer((later @ row.conj()).real, row)
            kept.append(number)
    basis = stacked[kept]
    basis[:, is_used] = rows[kept]
    return list(basis)


def _eigenspaces(model: LocalModel, basis: Array) -> list[Array]:
    """Returns the eigenstates of H in the span of a ``basis``, as one matrix for each level."""
    energies, states = np.linalg.eigh(basis.T @ model.hamiltonian @ basis)
    apart = np.flatnonzero(np.diff(energies) > DEGENERATE * model.excitation_range) + 1
    return np.hsplit(basis @ states, apart)


def _rotation_projector(model: LocalModel, problem: Problem) -> Array:
    """Returns the projector on the matrices q that generate rotations which keep H and the baths.

    They obey [sum_fg q_fg a†_f a_g, H] = 0, and [q, Delta] = 0 for every reservoir. The projector
    is rounded, so that baths of one symmetry give the same bytes.
    """
    deltas = np.concatenate([r.delta(problem.probe_points) for r in problem.reservoirs])
    kept = commuting(generators_of(model), deltas).reshape(-1, model.flavours**2)
    return np.round(kept.T @ kept.conj(), 13) + 0j


def _invariant_parts(operators: Array, model: LocalModel, generators: Array) -> Array:
    """Returns the means of some operators over the rotations with these ``generators`` Q.

    A mean is the part that the Casimir operator sum_Q [Q†, [Q, .]] takes to zero. The operators
    must commute with H, so each level is treated by itself.
    """
    means = np.zeros(operators.shape, dtype=complex)
    numbers = fock.occupations(model.flavours).sum(axis=1)
    for number in range(model.flavours + 1):
        states = np.flatnonzero(numbers == number)
        block = (slice(None), states[:, None], states)
        for basis in _eigenspaces(model, np.eye(len(numbers))[:, states]):
            means[block] += _invariant_parts_in_level(
                basis[states], operators[block], generators[block]
            )
    # Rounding must not join charge sectors.
    means[np.abs(means) < SAME] = 0
    return means if np.iscomplexobj(operators) else means.real


def _invariant_parts_in_level(basis: Array, operators: Array, generators: Array) -> Array:
    """Returns the ``_invariant_parts`` in one level, whose states are the columns of ``basis``."""
    size = basis.shape[1]
    one = np.eye(size)
    q = basis.conj().T @ generators @ basis
    square = np.einsum("qba,qbc->ac", q.conj(), q)
    crossed = np.einsum("qac,qbd->abcd", q, q.conj()).reshape(size**2, -1)
    casimir = np.kron(square, one) + np.kron(one, square.T) - 2 * crossed
    values, vectors = np.linalg.eigh(casimir)
    kept = vectors[:, values < NEW_PART]
    inside = (basis.conj().T @ operators @ basis).reshape(len(operators), -1)
    return basis @ (inside @ kept.conj() @ kept.T).reshape(-1, size, size) @ basis.conj().T
