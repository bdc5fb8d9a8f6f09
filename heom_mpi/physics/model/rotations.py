"""Continuous rotations of the flavours that keep a Hamiltonian and some one-body matrices.

A rotation is exp(iq), for a matrix q among the flavours. A set of *generators* is an orthonormal
basis of such matrices, indexed (generator, f, g).
"""

from functools import lru_cache

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import NEGLIGIBLE, LocalModel

EXACT = 1e-9  # the relative size below which a commutator vanishes
NEARLY_COMMUTING = 0.05  # the commutator of two unit matrices; spins give 0.15 or more
MOST_PROJECTIONS = 100  # in ``with_exact_symmetry``, which converges linearly
REMEMBERED = 4  # Hamiltonians, for the unlike sites of a cell


def generators_of(model: LocalModel) -> Array:
    """Returns the generators q with [sum_fg q_fg a†_f a_g, H] = 0."""
    is_mu_free = model.before_mu_change is not None and model.conserves_electrons
    hamiltonian = model.before_mu_change if is_mu_free else model.hamiltonian
    return _generators(np.asarray(hamiltonian, dtype=complex).tobytes(), model.flavours)


@lru_cache(maxsize=REMEMBERED)
def _generators(elements: bytes, flavours: int) -> Array:
    """Returns ``generators_of`` the Hamiltonian with these bytes; a cache cannot hash an array."""
    hamiltonian = np.frombuffer(elements, dtype=complex).reshape(2**flavours, -1)
    bilinears = fock.bilinears(flavours)
    commutators = bilinears @ hamiltonian - hamiltonian @ bilinears
    sizes, directions = _directions(commutators)
    tolerance = 10 * NEGLIGIBLE * np.abs(hamiltonian).max()
    return directions[sizes <= tolerance].reshape(-1, flavours, flavours)


def _directions(images: Array) -> tuple[Array, Array]:
    """Returns a linear map's singular values, descending, and as rows the vectors that have them.

    ``images`` has the image of each unit vector along its first axis.
    """
    columns = images.reshape(len(images), -1)
    rows = np.vstack([columns.T[columns.any(axis=0)], np.zeros((len(images),) * 2)])
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return sizes, directions.conj()


def _by_commutator(generators: Array, matrices: Array) -> tuple[Array, Array]:
    """Returns the generators in the basis that sorts them by |[q, matrices]|, after those norms."""
    sizes, directions = _directions(generators[:, None] @ matrices - matrices @ generators[:, None])
    return sizes, np.tensordot(directions, generators, 1)


def commuting(generators: Array, matrices: Array, tolerance: float = EXACT) -> Array:
    """Returns those of the generators' combinations that commute with all of the matrices.

    The ``tolerance`` is relative to the matrices' largest element.
    """
    if not len(generators):
        return generators
    sizes, combinations = _by_commutator(generators, matrices)
    return combinations[sizes <= tolerance * np.abs(matrices).max(initial=0)]


def part_along(generators: Array, matrices: Array) -> Array:
    """Returns the orthogonal projection of each matrix on the span of the generators."""
    return np.tensordot(np.einsum("...fg,qfg->...q", matrices, generators.conj()), generators, 1)


def invariant_part(generators: Array, matrices: Array, tolerance: float = EXACT) -> Array:
    """Returns the mean of each matrix over the rotations: its part that commutes with them all."""
    size = matrices.shape[-1]
    units = np.eye(size**2).reshape(-1, size, size)
    return part_along(commuting(units, generators, tolerance), matrices)


def with_exact_symmetry(generators: Array, matrices: Array, noise: float) -> Array:
    """Returns nearby matrices that commute exactly with the generators with which these nearly do.

    The noise also bends those generators, so both are projected in turn.
    """
    sizes, _ = _by_commutator(generators, matrices)
    count = np.count_nonzero(sizes <= noise * np.sqrt(len(matrices)))
    rounding = 10 * np.finfo(float).eps * np.linalg.norm(matrices)
    for _ in range(MOST_PROJECTIONS if count else 0):
        sizes, combinations = _by_commutator(generators, matrices)
        if sizes[-count] <= rounding:
            break
        matrices = invariant_part(combinations[-count:], matrices, NEARLY_COMMUTING)
    return matrices


def first_equal_elements(generators: Array) -> IntArray:
    """Returns for each element of a matrix that commutes with the generators the first equal one.

    Elements are numbered row by row, and one that must vanish gets -1.
    """
    size = generators.shape[-1]
    units = np.eye(size**2).reshape(-1, size, size)
    invariants = commuting(units, generators).reshape(-1, size**2)
    are_equal = np.linalg.norm(invariants[:, :, None] - invariants[:, None], axis=0) < EXACT
    vanishes = np.linalg.norm(invariants, axis=0) < EXACT
    return np.where(vanishes, -1, are_equal.argmax(axis=1)).reshape(size, size)
