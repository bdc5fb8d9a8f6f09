"""The kept sets of indices, stored as a tree.

A set is an ascending list of indices, and its parent in the tree lacks the last one. Indices are
sorted by cost, so the children of a set are consecutive, and finding a set needs no search.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from heom_mpi._types import Array, IntArray
from heom_mpi.hierarchy.truncation import Truncation


def ranges(starts: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
    """Concatenate the ranges [start, start + count); also return the range that each came from."""
    owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    shift = (starts - (np.cumsum(counts) - counts)).astype(np.int32)
    return np.arange(len(owner), dtype=np.int32) + shift[owner], owner


class Auxiliaries:
    """Sets numbered by level, with the links between sets that differ by one index.

    Link i says: removing ``link_index[i]`` from the set ``link_upper[i]`` leaves ``link_lower[i]``.
    ``link_sign[i]`` is (-1)^(indices after the removed one). A set's links are consecutive.
    """

    def __init__(self, truncation: Truncation) -> None:
        self.truncation = truncation
        self._members = [np.zeros((1, 0), dtype=np.int16)]
        self._child_base = np.zeros(0, dtype=np.int32)
        lower = [np.zeros((1, 0), dtype=np.int32)]
        spent = np.zeros(1, dtype=np.int32)
        while len(spent):
            spent = self._grow(lower, spent)
        counts = [len(members) for members in self._members]
        self.level = np.repeat(np.arange(len(counts), dtype=np.int8), counts)
        self.first_link = np.cumsum(self.level, dtype=np.int32) - self.level
        self.link_lower = np.concatenate([table.ravel() for table in lower])
        self.link_index = np.concatenate([members.ravel() for members in self._members])
        self._members = [
            chunk.reshape(count, level)
            for level, (count, chunk) in enumerate(zip(counts, self._split(counts), strict=True))
        ]
        links, self.link_upper = ranges(0 * self.first_link, self.level)
        self.link_sign = (1 - 2 * ((self.level[self.link_upper] - 1 - links) % 2)).astype(np.int8)
        self._sort_links_by_lower_set()

    def __len__(self) -> int:
        return len(self.level)

    def _split(self, counts: list[int]) -> list[Array]:
        return np.split(self.link_index, np.cumsum(np.arange(len(counts)) * counts)[:-1])

    def _grow(self, lower: list[Array], spent: IntArray) -> Array:
        """Add the next level, and return the cost of each of its sets."""
        cost = self.truncation.indices[2]
        members = self._members[-1]
        level, first = members.shape[1], len(self._child_base)
        start = members[:, -1] + 1 if level else np.zeros(1, dtype=np.int16)
        stop = np.searchsorted(cost, self.truncation.budget - spent, side="right")
        counts = np.maximum((len(cost) if level < self.truncation.whole else stop) - start, 0)
        base = first + len(members) + np.cumsum(counts) - counts - start
        self._child_base = np.concatenate([self._child_base, base.astype(np.int32)])
        added, parent = ranges(start, counts)
        if len(added):
            self._members.append(np.column_stack([members[parent], added.astype(np.int16)]))
            without_earlier = self._child_base[lower[-1][parent]] + added[:, None]
            lower.append(np.column_stack([without_earlier, first + parent]))
        return spent[parent] + cost[added]

    def _sort_links_by_lower_set(self) -> None:
        self._species_count = 2 * len(self.truncation.blocks)
        species = self.truncation.indices[0][self.link_index]
        count = len(species)
        table = coo_array(
            (
                np.ones(count, dtype=np.int8),
                (self.link_lower * self._species_count + species, np.arange(count, dtype=np.int32)),
            ),
            shape=(len(self) * self._species_count, max(count, 1)),
        ).tocsr()
        self._upward_start, self._upward = table.indptr, table.indices

    def links_down(self, sets: IntArray) -> tuple[IntArray, IntArray]:
        """The links that remove an index from these sets, and each one's position in ``sets``."""
        return ranges(self.first_link[sets], self.level[sets])

    def links_up(
        self, sets: IntArray, species: IntArray | None = None
    ) -> tuple[IntArray, IntArray]:
        """The links that add an index, of any or of the given species, to these sets."""
        key = sets * self._species_count + (0 if species is None else species)
        start = self._upward_start[key]
        stop = self._upward_start[key + (self._species_count if species is None else 1)]
        position, owner = ranges(start, stop - start)
        return self._upward[position], owner

    def summed(self, per_index: Array) -> Array:
        """For every set, the sum of a quantity over its indices."""
        sums = []
        for members in self._members:
            total = np.zeros((len(members), *per_index.shape[1:]), dtype=per_index.dtype)
            for column in members.T:
                total += per_index[column]
            sums.append(total)
        return np.concatenate(sums)

    @cached_property
    def elimination_order(self) -> IntArray:
        """The sets in descending order of their bit masks, weakest index as the highest bit.

        Every set comes before its subsets, so an incomplete factorisation folds deep levels into
        shallow ones. Neighbours share their weak indices, so a split by rows cuts weak couplings.
        """
        count = len(self.truncation.indices[0])
        masks = self.summed(2.0 ** (np.arange(count) * min(1.0, 1000 / max(count, 1))))
        return np.argsort(masks, kind="stable")[::-1].astype(np.int32)

    def by_level(self) -> Iterator[IntArray]:
        """Each level's sets, as rows of ascending indices."""
        return iter(self._members)

    def find(self, members: Array) -> tuple[IntArray, IntArray]:
        """The numbers of kept sets given in any order, and the signs of sorting them."""
        swaps = np.zeros(len(members), dtype=np.int8)
        for position in range(1, members.shape[1]):
            swaps += (members[:, :position] > members[:, position, None]).sum(axis=1, dtype=np.int8)
        found = np.zeros(len(members), dtype=np.int32)
        for column in np.sort(members, axis=1).T:
            found = self._child_base[found] + column
        return found, 1 - 2 * (swaps & 1)
