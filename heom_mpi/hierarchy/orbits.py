"""Unknowns that are listed one by one, each standing for its orbit under a symmetry group.

A key is a row of 16 numbers: the unknown's indices plus one, descending and padded with zeros, and
then its element.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from heom_mpi._types import Array, IntArray, Operator
from heom_mpi.hierarchy import compiled, superoperators
from heom_mpi.hierarchy.auxiliaries import Auxiliaries, ranges
from heom_mpi.hierarchy.reduction import SignedMap, element_images, index_images
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.model.charges import Charges
from heom_mpi.model.symmetry import Symmetry

Keys = NDArray[np.uint16]  # (unknown, SLOTS + 1)
SLOTS, SHAPE_BITS = 15, 2**18  # as in search.c
FILTER_BITS = 8  # per slot of a table; more reject more searches, and leave the cache sooner


def levels(keys: Keys) -> IntArray:
    return np.count_nonzero(keys[:, :SLOTS], axis=1)


def lowest_levels(truncation: Truncation, charges: Charges, change: IntArray) -> Keys:
    """All unknowns of levels 0 and 1 in one charge sector."""
    sector = Sector(Auxiliaries(replace(truncation, budget=0, whole=1)), charges, change)
    keys = np.zeros((len(sector), SLOTS + 1), dtype=np.uint16)
    keys[:, 0], keys[:, SLOTS] = sector.auxiliary, sector.element
    return keys


def renumbered(keys: Keys, old: Truncation, new: Truncation) -> Keys:
    """The same unknowns among another truncation's indices, unless it lacks one of their modes."""
    numbers = {pair: k + 1 for k, pair in enumerate(zip(*new.indices[:2], strict=True))}
    image = np.array([0, *(numbers.get(pair, -1) for pair in zip(*old.indices[:2], strict=True))])
    slots = np.sort(image.astype(np.int16)[keys[:, :SLOTS]], axis=1)
    return np.column_stack([slots[:, ::-1].astype(np.uint16), keys[:, SLOTS]])[slots[:, 0] >= 0]


def origins(
    operator: Operator, sides: tuple[float, float], keys: Keys
) -> tuple[Keys, IntArray, Array]:
    """The unknowns that ``superoperators.act`` reads for some keys, for which, and the factors."""
    local = superoperators.two_sided(operator, sides).tocsr()
    start = local.indptr[keys[:, SLOTS]]
    entry, row = ranges(start, local.indptr[1:][keys[:, SLOTS]] - start)
    read = keys[row]
    read[:, SLOTS] = local.indices[entry]
    passed = 1 - 2 * (levels(keys) % 2) * superoperators.is_odd(operator)
    return read, row, passed[row] * local.data[entry]


class Relabellings:
    """Some symmetries as signed permutations of keys. Orbits need them to form a group."""

    def __init__(
        self, truncation: Truncation, symmetries: Sequence[Symmetry], adjoint: bool = False
    ) -> None:
        self.truncation, self.order = truncation, len(symmetries)
        self.flavours = len(symmetries[0].images)
        indices = np.array([index_images(truncation, s, adjoint) for s in symmetries], np.uint16)
        elements, signs = zip(*(element_images(s, adjoint) for s in symmetries), strict=True)
        images = np.array(elements, dtype=np.uint16)
        # A fixed seed gives every rank and every run the same leaders.
        random = np.random.PCG64(0).random_raw(images.shape[1] + indices.shape[1])
        of_element, of_index = np.split(random, [images.shape[1]])
        self.record = compiled.Record(
            self.order,
            len(of_index),
            len(of_element),
            np.ascontiguousarray(of_index[indices].T),
            np.ascontiguousarray(of_element[images].T),
            indices,
            images,
            np.array(signs, dtype=np.int8),
            of_index[truncation.indices[1]],
        )

    def first_images(self, keys: Keys) -> tuple[Keys, Array]:
        images, signs = np.empty_like(keys), np.empty(len(keys), dtype=np.int8)
        compiled.call("relabel", self.record, len(keys), keys, images, signs)
        return images, signs

    def leaders(self, keys: Keys) -> tuple[Keys, NDArray[np.uint64], Array]:
        """The leader, the hash and the size of each key's orbit; size 0 if it must vanish."""
        leaders, hashes = np.empty_like(keys), np.empty(len(keys), dtype=np.uint64)
        sizes = np.empty(len(keys), dtype=np.int8)
        compiled.call("find_leaders", self.record, len(keys), keys, leaders, hashes, sizes)
        return leaders, hashes, sizes

    def distinct(self, keys: Keys) -> Keys:
        """One leader for each orbit among the keys, in the order of elimination."""
        leaders, hashes, sizes = self.leaders(keys)
        first = np.unique(hashes, return_index=True)[1]
        leaders = leaders[first[sizes[first] > 0]]
        # As in ``Auxiliaries.elimination_order``, every set comes before its subsets.
        words = leaders.astype(">u2").view(">u8").astype(np.uint64)
        return leaders[np.lexsort(words.T[::-1])[::-1]]


class Orbits:
    """A list of leaders. A vector holds the value of each leader, which fixes its whole orbit."""

    def __init__(self, group: Relabellings, keys: Keys) -> None:
        self.group, self.keys, self.truncation = group, keys, group.truncation
        self.flavours, self.states = group.flavours, 2**group.flavours
        _, self.hashes, self.sizes = group.leaders(keys)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def table(self) -> compiled.Record:
        capacity = 1 << (2 * len(self)).bit_length()
        table = compiled.Record(
            capacity,
            FILTER_BITS * capacity,
            np.zeros(capacity, dtype=np.uint64),
            np.full(capacity, -1, dtype=np.int32),
            np.zeros(FILTER_BITS * capacity // 8, dtype=np.uint8),
            np.zeros(SHAPE_BITS // 8, dtype=np.uint8),
        )
        compiled.call("fill_table", self.group.record, table, len(self), self.keys, self.hashes)
        return table

    def locate(self, keys: Keys) -> tuple[IntArray, Array]:
        """Each key's orbit, and its sign against the leader; 0 for an orbit that is not listed."""
        numbers, signs = np.empty(len(keys), dtype=np.int32), np.empty(len(keys), dtype=np.int8)
        compiled.call("locate", self.group.record, self.table, len(keys), keys, numbers, signs)
        return np.maximum(numbers, 0), signs

    def adjoint_map(self, symmetry: Symmetry) -> SignedMap:
        """As ``symmetry_map`` with the adjoint. The list must hold the images."""
        images, signs = Relabellings(self.truncation, [symmetry], True).first_images(self.keys)
        numbers, to_leader = self.locate(images)
        assert to_leader.all()
        level = levels(self.keys)
        is_odd = (int(self.keys[0, SLOTS]).bit_count() + level[0]) % 2
        swaps = level * (level - 1) // 2 + is_odd * level
        return numbers, (signs * to_leader * (1 - 2 * (swaps % 2))).astype(np.int8)

    def _elements_of(self, auxiliary: int) -> tuple[IntArray, Array]:
        keys = np.zeros((self.states**2, SLOTS + 1), dtype=np.uint16)
        keys[:, 0], keys[:, SLOTS] = auxiliary, np.arange(len(keys))
        return self.locate(keys)

    def operator(self, vector: Array, auxiliary: int = 0) -> Array:
        """The reduced density matrix, or the operator of level 1 whose index is auxiliary - 1."""
        numbers, signs = self._elements_of(auxiliary)
        return (signs * vector[numbers]).astype(complex).reshape(self.states, self.states)

    def probe(self, operator: Operator) -> Array:
        """The vector p with p . x = tr(operator x_0)."""
        numbers, signs = self._elements_of(0)
        vector = np.zeros(len(self), dtype=complex)
        np.add.at(vector, numbers, signs * operator.T.ravel())
        return vector

    def at_top(self, operator: Operator) -> Array:
        """The vector that has the symmetric part of this operator at level 0, and nothing below."""
        return self.probe(operator.T) / self.sizes

    def action(
        self, operator: Operator, sides: tuple[float, float], keys: Keys
    ) -> sparse.csr_array:
        """The matrix from a state in this list to ``superoperators.act`` on it, at some keys."""
        read, row, values = origins(operator, sides, keys)
        columns, signs = self.locate(read)
        kept = np.flatnonzero(signs)
        entries = (signs[kept] * values[kept], (row[kept], columns[kept]))
        return sparse.csr_array(entries, shape=(len(keys), len(self)))
