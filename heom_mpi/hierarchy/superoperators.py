"""How local operators act on auxiliary operators. Every fermion sign of the impurity is here.

For an odd operator a, define L(a) X = a X and R(a) X = (-1)^(parity of X) X a. With that sign the
two anticommute, and one generator serves both parities. An odd operator that acts from outside
must also pass the indices of the auxiliary operator, which gives (-1)^level.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.model import fock
from heom_mpi.model.charges import Blocks


def is_odd(operator: Operator) -> bool:
    parity = fock.parities(len(operator).bit_length() - 1)
    return bool(operator[parity[:, None] != parity].any())


def left(operator: Operator) -> sparse.csr_array:
    """L(operator) on elements."""
    return _on_elements(operator, len(operator), 1)


def right(operator: Operator) -> sparse.csr_array:
    """R(operator) on elements; an even operator gets no sign."""
    states = len(operator)
    matrix = _on_elements(operator.T, 1, states)
    if is_odd(operator):
        parity = fock.parities(states.bit_length() - 1)
        matrix.data = matrix.data * np.outer(parity, parity).ravel()[matrix.indices]
    return matrix


def _on_elements(matrix: Operator, stride: int, other_stride: int) -> sparse.csr_array:
    """The matrix on the ket or the bra, whichever has this stride in an element's number."""
    nonzero, others = np.nonzero(matrix), other_stride * np.arange(len(matrix))
    places = tuple((stride * part[:, None] + others).ravel() for part in nonzero)
    return sparse.csr_array((matrix[nonzero].repeat(len(matrix)), places), shape=(matrix.size,) * 2)


def two_sided(operator: Operator, sides: tuple[float, float]) -> sparse.csr_array:
    """sides[0] L(operator) + sides[1] R(operator)."""
    action = sparse.csr_array(sides[0] * left(operator) + sides[1] * right(operator))
    action.eliminate_zeros()
    return action


def numbered_hopping(hamiltonian: Operator) -> sparse.csr_array:
    """L(H) - R(H) off the diagonal, with the number of H's element, from 1, as each value."""
    hopping = hamiltonian - np.diag(hamiltonian.diagonal())
    numbered = np.where(hopping != 0, 1 + np.arange(hopping.size).reshape(hopping.shape), 0)
    commutator = left(numbered) - right(numbered)
    commutator.eliminate_zeros()
    return commutator


@lru_cache(maxsize=4)
def ladder_tables(blocks: Blocks, flavours: int) -> tuple[Array, Array]:
    """The element that L or R of a ladder operator reads, and its sign (0 for none).

    Indexed (side, flavour in block, species * elements + element). The operator is a for an
    annihilation-type species and a† for a creation-type one.
    """
    annihilators, widest = fock.annihilators(flavours), max(map(len, blocks), default=0)
    shape = (2, widest, 2 * len(blocks), 4**flavours)
    source, sign = np.zeros(shape, dtype=np.int32), np.zeros(shape, dtype=np.int8)
    for species in range(2 * len(blocks)):
        for slot, flavour in enumerate(blocks[species // 2]):
            operator = annihilators[flavour].T if species % 2 else annihilators[flavour]
            for side, action in enumerate((left, right)):
                row, column, value = sparse.find(action(operator))
                source[side, slot, species, row] = column
                sign[side, slot, species, row] = value
    flat = (2, widest, shape[2] * shape[3])
    return source.reshape(flat), sign.reshape(flat)
