"""Conserved charges, found from which occupations the Hamiltonian and the bath can change.

Two occupation vectors carry the same charges when they differ by an integer combination of those
changes. This covers both numbers (N_up, N_down) and parities (of an orbital, with pair hopping).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.model import fock
from heom_mpi.model.local import LocalModel

Blocks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Charges:
    """The lattice of allowed changes, as the rows of an integer echelon form."""

    flavours: int
    basis: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: LocalModel, blocks: Blocks) -> "Charges":
        """The charges of a model whose bath mixes the flavours within each block."""
        occupied = fock.occupations(model.flavours)
        row, column = np.nonzero(model.hamiltonian)
        unit = np.eye(model.flavours, dtype=int)
        changes = list(np.unique(occupied[row] - occupied[column], axis=0))
        changes += [unit[flavour] - unit[block[0]] for block in blocks for flavour in block[1:]]
        return cls(model.flavours, _echelon_form(changes, model.flavours))

    def allowing(self, flavours: Iterable[int]) -> "Charges":
        """The charges that are left if these flavours' occupations may change freely."""
        unit = np.eye(self.flavours, dtype=int)
        changes = [*map(np.array, self.basis), *(unit[flavour] for flavour in flavours)]
        return Charges(self.flavours, _echelon_form(changes, self.flavours))

    def reduce(self, changes: IntArray) -> IntArray:
        """The one representative of each vector's class."""
        reduced = np.array(changes, dtype=np.int64)
        for row in map(np.array, self.basis):
            pivot = np.flatnonzero(row)[0]
            reduced -= (reduced[..., pivot] // row[pivot])[..., None] * row
        return reduced

    def label(self, changes: Array) -> IntArray:
        """One integer per class."""
        return self.reduce(changes) @ (211 ** np.arange(self.flavours, dtype=np.int64))

    def flavour_classes(self) -> Blocks:
        """Flavours with equal charges: only these can have an off-diagonal Green's function."""
        labels = self.label(np.eye(self.flavours, dtype=int))
        classes = {tuple(np.flatnonzero(labels == label).tolist()) for label in labels}
        return tuple(sorted(classes))


def _echelon_form(vectors: Sequence[IntArray], width: int) -> tuple[tuple[int, ...], ...]:
    """Row-reduce over the integers, with Euclid's algorithm in each column."""
    rows = [np.array(vector) for vector in vectors]
    basis = []
    for column in range(width):
        while len(live := sorted((r for r in rows if r[column]), key=lambda r: abs(r[column]))) > 1:
            for row in live[1:]:
                row -= row[column] // live[0][column] * live[0]
        if live:
            basis.append(tuple((live[0] * np.sign(live[0][column])).tolist()))
            rows = [row for row in rows if not row[column]]
    return tuple(basis)
