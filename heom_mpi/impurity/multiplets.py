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


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiplets:
    """``levels`` has a projector for each level of H in each charge sector.

    Each one's mean over all symmetries is in ``means``. The operators in ``forbidden`` span what
    the rotations take out of those, so their averages vanish.
    """

    levels: list[Operator]
    means: list[Operator]
    forbidden: list[Operator]


@lru_cache(maxsize=2)
def multiplets(problem: Problem, structure: Structure) -> Multiplets:
    model = problem.model
    labels = structure.charges.label(fock.occupations(model.flavours))
    sectors = (np.eye(len(labels))[:, labels == label] for label in np.unique(labels))
    levels = [b @ b.conj().T for sector in sectors for b in _degenerate(model, sector)]
    relabelled = np.array([structure.symmetrised(level) for level in levels])
    # For one orbital the spin flip does all that a rotation could.
    rotates = model.orbitals > 1 and not model.is_quadratic
    means = _invariant(relabelled, model, _generators(problem)) if rotates else relabelled
    forbidden = orthonormal(list(relabelled - means))
    return Multiplets(levels=levels, means=list(means), forbidden=forbidden)


def orthonormal(operators: list[Operator]) -> list[Operator]:
    """Gram-Schmidt for Hermitian operators."""
    basis: list[Operator] = []
    for operator in operators:
        operator = operator - sum(np.vdot(other, operator).real * other for other in basis)
        if np.linalg.norm(operator) > NEW_PART:
            basis.append(operator / np.linalg.norm(operator))
    return basis


def _degenerate(model: LocalModel, basis: Array) -> list[Array]:
    """The states of each level of H within the span of some columns."""
    energies, states = np.linalg.eigh(basis.T @ model.hamiltonian @ basis)
    apart = np.flatnonzero(np.diff(energies) > DEGENERATE * model.excitation_range) + 1
    return np.hsplit(basis @ states, apart)


def _generators(problem: Problem) -> Array:
    """A basis of the Q = sum q_fg a_f† a_g with [Q, H] = 0 and [q, Delta] = 0."""
    model, size = problem.model, problem.model.flavours
    a, units = model.annihilators, np.eye(size**2).reshape(-1, size, size)
    hops = (a.transpose(0, 2, 1)[:, None] @ a).reshape(size**2, *a.shape[1:])
    deltas = np.concatenate([r.delta(problem.probe_points) for r in problem.reservoirs])
    commutators = [
        ((x @ y - y @ x) / np.abs(y).max()).reshape(size**2, -1)
        for x, y in ((hops, model.hamiltonian), (units[:, None], deltas))
    ]
    rows = np.hstack(commutators).T
    _, sizes, directions = np.linalg.svd(np.linalg.qr(rows[rows.any(axis=1)], mode="r"))
    sizes = np.pad(sizes, (0, size**2 - len(sizes)))
    return np.tensordot(directions[sizes < SAME].conj(), hops, 1)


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
