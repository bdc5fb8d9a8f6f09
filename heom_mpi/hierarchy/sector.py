"""The unknowns of one charge sector: the matrix elements that can be nonzero."""

import numpy as np

from heom_mpi._types import Array, IntArray, Operator
from heom_mpi.hierarchy.auxiliaries import Auxiliaries, ranges
from heom_mpi.model import fock
from heom_mpi.model.charges import Charges


def element_changes(flavours: int) -> Array:
    """n(ket) - n(bra) of every element |ket><bra|, numbered ket * states + bra."""
    occupied = fock.occupations(flavours)
    return (occupied[:, None] - occupied).reshape(-1, flavours)


class Sector:
    """Unknown i is element ``element[i]`` of the auxiliary operator ``auxiliary[i]``.

    ``change`` is the occupation that the top operator adds: none for a state, one electron for
    a†rho. Its parity is the sector's parity.
    """

    def __init__(self, auxiliaries: Auxiliaries, charges: Charges, change: IntArray) -> None:
        self.auxiliaries, self.flavours = auxiliaries, charges.flavours
        self.states, self.is_odd = 2**self.flavours, bool(change.sum() % 2)
        labels, element_class = np.unique(
            charges.label(element_changes(self.flavours)), return_inverse=True
        )
        by_class = np.argsort(element_class, kind="stable").astype(np.int32)
        class_size = np.bincount(element_class).astype(np.int32)
        class_start = np.cumsum(class_size) - class_size
        self._position = np.empty_like(by_class)
        self._position[by_class] = np.arange(len(by_class)) - class_start[element_class[by_class]]

        self.truncation = truncation = auxiliaries.truncation
        carried = auxiliaries.summed(truncation.index_charges(self.flavours)[truncation.indices[0]])
        wanted = charges.label(carried + change.astype(np.int8))
        found = np.minimum(np.searchsorted(labels, wanted), len(labels) - 1)
        self.size = np.where(labels[found] == wanted, class_size[found], 0)
        order = auxiliaries.elimination_order
        self.offset = np.empty_like(self.size)
        self.offset[order] = np.cumsum(self.size[order]) - self.size[order]
        position, owner = ranges(class_start[found[order]], self.size[order])
        self.auxiliary, self.element = order[owner], by_class[position]

    def __len__(self) -> int:
        return len(self.element)

    def locate(self, auxiliary: IntArray, element: IntArray) -> Array:
        """The numbers of unknowns that are known to be in this sector."""
        return self.offset[auxiliary] + self._position[element]

    def operator(self, vector: Array, auxiliary: int = 0) -> Array:
        """One auxiliary operator as a matrix; number 0 is the reduced density matrix."""
        span = slice(self.offset[auxiliary], self.offset[auxiliary] + self.size[auxiliary])
        matrix = np.zeros(self.states**2, dtype=complex)
        matrix[self.element[span]] = vector[span]
        return matrix.reshape(self.states, self.states)

    def at_top(self, operator: Operator) -> Array:
        """The vector that has this operator at level 0 and nothing below."""
        vector = np.zeros(len(self), dtype=complex)
        top = slice(self.offset[0], self.offset[0] + self.size[0])
        vector[top] = operator.ravel()[self.element[top]]
        return vector

    def probe(self, operator: Operator) -> Array:
        """The vector p with p . x = tr(operator x_0)."""
        return self.at_top(operator.T)
