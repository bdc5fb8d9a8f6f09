"""How local operators act on ADOs. Every fermion sign of the impurity is here.

For an odd operator a, define a_L X = a X and a_R X = (-1)^(parity of X) X a. With that sign the
two anticommute, and one generator serves both parities. An odd operator that acts from outside
must also pass the indices of the ADO, which gives (-1)^tier.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.charges import Blocks


def is_odd(operator: Operator) -> bool:
    """Returns whether the operator has an element between states of opposite fermion parity."""
    parity = fock.parities(len(operator).bit_length() - 1)
    return bool(operator[parity[:, None] != parity].any())


def left(operator: Operator) -> sparse.csr_array:
    """Returns the matrix of X -> operator X, on the flattened elements of X."""
    return _on_elements(operator, len(operator), 1)


def right(operator: Operator) -> sparse.csr_array:
    """Returns the matrix of X -> X operator, times the parity of X if the operator is odd."""
    states = len(operator)
    matrix = _on_elements(operator.T, 1, states)
    if is_odd(operator):
        parity = fock.parities(states.bit_length() - 1)
        matrix.data = matrix.data * np.outer(parity, parity).ravel()[matrix.indices]
    return matrix


def _on_elements(matrix: Operator, stride: int, other_stride: int) -> sparse.csr_array:
    """Returns the matrix acting on the ket or the bra, whichever has this stride in an element."""
    nonzero = np.nonzero(matrix)
    others = other_stride * np.arange(len(matrix))
    places = tuple((stride * part[:, None] + others).ravel() for part in nonzero)
    return sparse.csr_array((matrix[nonzero].repeat(len(matrix)), places), shape=(matrix.size,) * 2)


def two_sided(operator: Operator, sides: tuple[float, float]) -> sparse.csr_array:
    """Returns the matrix sides[0] L(operator) + sides[1] R(operator)."""
    action = sparse.csr_array(sides[0] * left(operator) + sides[1] * right(operator))
    action.eliminate_zeros()
    return action


def numbered_hopping(hamiltonian: Operator) -> sparse.csr_array:
    """Returns L(H) - R(H) off the diagonal, with each H_mn replaced by its number, from 1."""
    hopping = hamiltonian - np.diag(hamiltonian.diagonal())
    numbered = np.where(hopping != 0, 1 + np.arange(hopping.size).reshape(hopping.shape), 0)
    commutator = left(numbered) - right(numbered)
    commutator.eliminate_zeros()
    return commutator


@lru_cache(maxsize=4)
def ladder_tables(blocks: Blocks, flavours: int) -> tuple[Array, Array]:
    """Returns the element that a_L or a_R of a ladder operator reads, and its sign (0 for none).

    Both are indexed (side, flavour in block, species * elements + element). The operator is a for
    an annihilation-type species and a† for a creation-type one.
    """
    annihilators = fock.annihilators(flavours)
    widest = max(map(len, blocks), default=0)
    shape = (2, widest, 2 * len(blocks), 4**flavours)
    source = np.zeros(shape, dtype=np.int32)
    sign = np.zeros(shape, dtype=np.int8)
    for species in range(2 * len(blocks)):
        for slot, flavour in enumerate(blocks[species // 2]):
            operator = annihilators[flavour].T if species % 2 else annihilators[flavour]
            for side, action in enumerate((left, right)):
                row, column, value = sparse.find(action(operator))
                source[side, slot, species, row] = column
                sign[side, slot, species, row] = value
    flat = (2, widest, shape[2] * shape[3])
    return source.reshape(flat), sign.reshape(flat)
