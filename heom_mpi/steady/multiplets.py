"""The local levels, and what continuous symmetries say about their populations.

The hierarchy knows relabellings only. If a rotation of spins or orbitals keeps H and every Delta,
the steady state commutes with its generator Q too, so a multiplet's members are equally likely.
Their differences relax slowly, and G cannot see them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.structure import SAME, Structure
from heom_mpi.model import fock
from heom_mpi.model.local import LocalModel

DEGENERATE = 1e-9  # of the local energies' range
NEW_PART = 1e-6  # the norm below which an operator adds nothing to a basis
REMEMBERED = 4  # models, for the unlike sites of a cell; each takes a few megabytes


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiplets:
    """``levels`` has a projector for each level of H in each charge sector.

    Each one's mean over the relabellings is in ``relabelled``, and that over all symmetries in
    ``means``. The operators in ``forbidden`` span the differences, so their averages vanish.
    """

    levels: list[Operator]
    relabelled: list[Operator]
    means: list[Operator]
    forbidden: list[Operator]


@lru_cache(maxsize=2)
def multiplets(problem: Problem, structure: Structure) -> Multiplets:
    """Returns the local levels, with their means over the symmetries of H and of the baths."""
    model = problem.model
    if model.unshifted is not None and model.conserves_electrons:
        hamiltonian = model.unshifted  # mu changes no eigenstate, so a search for it shares them
    else:
        hamiltonian = model.hamiltonian
    model = _shared_model(hamiltonian.tobytes(), hamiltonian.dtype.str, len(hamiltonian))
    # For one orbital the spin flip does all that a rotation could.
    rotates = model.orbitals > 1 and not model.is_quadratic
    rotations = _rotations(model, problem).tobytes() if rotates else None
    return _multiplets(model, structure, rotations)


@lru_cache(maxsize=REMEMBERED)
def _shared_model(elements: bytes, dtype: str, size: int) -> LocalModel:
    """Returns one object for all equal Hamiltonians, by which the other caches know them."""
    return LocalModel(np.frombuffer(elements, dtype).reshape(size, size))


@lru_cache(maxsize=REMEMBERED)
def _multiplets(model: LocalModel, structure: Structure, rotations: bytes | None) -> Multiplets:
    """Returns the ``multiplets``. A loop changes the bath, and seldom any of these arguments."""
    labels = structure.charges.label(fock.occupations(model.flavours))
    sectors = (np.eye(len(labels))[:, labels == label] for label in np.unique(labels))
    levels = [b @ b.conj().T for sector in sectors for b in _degenerate(model, sector)]
    relabelled = np.array([structure.symmetrised(level) for level in levels])
    means = relabelled
    if rotations is not None:
        projector = np.frombuffer(rotations, dtype=complex).reshape(model.flavours**2, -1)
        values, vectors = np.linalg.eigh(projector)
        means = _invariant(means, model, np.tensordot(vectors.T[values > 0.5], _hops(model), 1))
    forbidden = orthonormal(list(relabelled - means))
    return Multiplets(
        levels=levels, relabelled=list(relabelled), means=list(means), forbidden=forbidden
    )


def orthonormal(operators: list[Operator]) -> list[Operator]:
    """Returns the orthonormal basis that Gram-Schmidt makes of Hermitian operators."""
    stacked = np.array(operators)
    is_used = stacked.any(axis=0)  # the charges make most elements vanish in all of them
    rows = stacked[:, is_used]
    kept = []
    for number, row in enumerate(rows):
        if (norm := np.linalg.norm(row)) > NEW_PART:
            row /= norm
            later = rows[number + 1 :]
            later -= np.outer((later @ row.conj()).real, row)
            kept.append(number)
    basis = stacked[kept]
    basis[:, is_used] = rows[kept]
    return list(basis)


def _degenerate(model: LocalModel, basis: Array) -> list[Array]:
    """The states of each level of H within the span of some columns."""
    energies, states = np.linalg.eigh(basis.T @ model.hamiltonian @ basis)
    apart = np.flatnonzero(np.diff(energies) > DEGENERATE * model.excitation_range) + 1
    return np.hsplit(basis @ states, apart)


def _hops(model: LocalModel) -> Array:
    """Every a_f† a_g."""
    a = model.annihilators
    return (a.transpose(0, 2, 1)[:, None] @ a).reshape(model.flavours**2, *a.shape[1:])


@lru_cache(maxsize=REMEMBERED)
def _breaking(model: LocalModel) -> Array:
    return _commutators(_hops(model), model.hamiltonian)


def _commutators(each: Array, other: Array) -> Array:
    """A matrix R with |R q| = |[sum_k q_k each_k, other]|, in units of the other."""
    rows = ((each @ other - other @ each) / np.abs(other).max()).reshape(len(each), -1).T
    return np.asarray(np.linalg.qr(np.vstack([rows[rows.any(axis=1)], 0 * rows[:1]]), mode="r"))


def _rotations(model: LocalModel, problem: Problem) -> Array:
    """The projector on the q with [sum q_fg a_f† a_g, H] = 0 and [q, Delta] = 0, less its noise."""
    size = model.flavours
    units = np.eye(size**2).reshape(-1, 1, size, size)
    deltas = np.concatenate([r.delta(problem.probe_points) for r in problem.reservoirs])
    rows = np.vstack([_breaking(model), _commutators(units, deltas)])
    _, sizes, directions = np.linalg.svd(rows)
    kept = directions[np.pad(sizes, (0, size**2 - len(sizes))) < SAME]
    return np.round(kept.conj().T @ kept, 13) + 0j


def _invariant(operators: Array, model: LocalModel, generators: Array) -> Array:
    """The parts that sum_Q [Q†, [Q, .]] takes to zero, of operators that commute with H."""
    means = np.zeros(operators.shape, dtype=complex)
    numbers = fock.occupations(model.flavours).sum(axis=1)
    for number in range(model.flavours + 1):
        states = np.flatnonzero(numbers == number)
        block = (slice(None), states[:, None], states)
        for basis in _degenerate(model, np.eye(len(numbers))[:, states]):
            means[block] += _within(basis[states], operators[block], generators[block])
    # Rounding must not join charge sectors.
    means[np.abs(means) < SAME] = 0
    return means if np.iscomplexobj(operators) else means.real


def _within(basis: Array, operators: Array, generators: Array) -> Array:
    """Likewise within one level, whose states are the columns of ``basis``."""
    q, size = basis.conj().T @ generators @ basis, basis.shape[1]
    square, one = np.einsum("qba,qbc->ac", q.conj(), q), np.eye(size)
    crossed = np.einsum("qac,qbd->abcd", q, q.conj()).reshape(size**2, -1)
    values, vectors = np.linalg.eigh(np.kron(square, one) + np.kron(one, square.T) - 2 * crossed)
    kept = vectors[:, values < NEW_PART]
    inside = (basis.conj().T @ operators @ basis).reshape(len(operators), -1)
    return basis @ (inside @ kept.conj() @ kept.T).reshape(-1, size, size) @ basis.conj().T
