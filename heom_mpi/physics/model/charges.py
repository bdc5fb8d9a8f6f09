"""Conserved charges, found from which occupations the Hamiltonian and the bath can change.

Two occupation vectors carry the same charges when they differ by an integer combination of those
changes. This covers both numbers (N_up, N_down) and parities (of an orbital, with pair hopping).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import LocalModel

Blocks = tuple[tuple[int, ...], ...]  # disjoint sets of flavours


@dataclass(frozen=True)
class Charges:
    """The conserved charges, described by the changes of the occupations that keep them all.

    A change is an integer vector with one entry for each of the ``flavours``. The allowed changes
    are the integer combinations of the rows of ``basis``, which is in echelon form.
    """

    flavours: int
    basis: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: LocalModel, blocks: Blocks) -> "Charges":
        """Returns the charges of a model whose bath mixes the flavours within each block."""
        occupied = fock.occupations(model.flavours)
        row, column = np.nonzero(model.hamiltonian)
        unit = np.eye(model.flavours, dtype=int)
        changes = list(np.unique(occupied[row] - occupied[column], axis=0))
        changes += [unit[flavour] - unit[block[0]] for block in blocks for flavour in block[1:]]
        return cls(model.flavours, echelon_form(changes, model.flavours))

    def allowing(self, flavours: Iterable[int]) -> "Charges":
        """Returns the charges that are left if these flavours' occupations may change freely."""
        unit = np.eye(self.flavours, dtype=int)
        changes = [*map(np.array, self.basis), *(unit[flavour] for flavour in flavours)]
        return Charges(self.flavours, echelon_form(changes, self.flavours))

    def reduce(self, changes: IntArray) -> IntArray:
        """Returns each vector modulo the allowed changes; equal charges give equal vectors."""
        reduced = np.array(changes, dtype=np.int64)
        for row in map(np.array, self.basis):
            pivot = np.flatnonzero(row)[0]
            reduced -= (reduced[..., pivot] // row[pivot])[..., None] * row
        return reduced

    def label(self, changes: Array) -> IntArray:
        """Returns an integer for each vector, which is the same for vectors of equal charges."""
        return self.reduce(changes) @ (211 ** np.arange(self.flavours, dtype=np.int64))

    def flavour_classes(self) -> Blocks:
        """Returns the sets of flavours with equal charges; G is zero between two such sets."""
        labels = self.label(np.eye(self.flavours, dtype=int))
        classes = {tuple(np.flatnonzero(labels == label).tolist()) for label in labels}
        return tuple(sorted(classes))


def echelon_form(vectors: Sequence[Array], width: int) -> tuple[tuple[int, ...], ...]:
    """Returns an echelon basis of the vectors' integer combinations, by Euclid's algorithm.

    The first ``width`` entries of a vector are whole numbers. Any further ones are carried along.
    """
    rows = [np.array(vector) for vector in vectors]
    basis = []
    for column in range(width):
        while True:
            nonzero = sorted((row for row in rows if row[column]), key=lambda row: abs(row[column]))
            if len(nonzero) <= 1:
                break
            smallest = nonzero[0]
            for row in nonzero[1:]:
                row -= row[column] // smallest[column] * smallest
        if nonzero:
            pivot_row = nonzero[0]
            basis.append(tuple((pivot_row * np.sign(pivot_row[column])).tolist()))
            rows = [row for row in rows if not row[column]]
    return tuple(basis)
