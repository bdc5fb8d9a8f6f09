"""All unknowns of one charge sector, numbered by counting and without a list of them."""

from functools import cached_property

import numpy as np

from heom_mpi._ranges import ranges
from heom_mpi._types import Array, IntArray
from heom_mpi.heom.hierarchy.ado_graph import AdoGraph
from heom_mpi.heom.hierarchy.unknowns import Keys, SignedMap, Unknowns
from heom_mpi.linalg import compiled
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.charges import Charges


def element_changes(flavours: int) -> Array:
    """Returns n(ket) - n(bra) of every element |ket><bra|, numbered ket * states + bra."""
    occupied = fock.occupations(flavours)
    return (occupied[:, None] - occupied).reshape(-1, flavours)


class Sector(Unknowns):
    """The elements of all kept ADOs that the conserved charges allow.

    ``change`` is the occupation that the ADO of tier 0 adds: one electron for a†rho, say.

    Elements are sorted into classes by their charge, and each node of the graph allows one class.
    ``_passed[node + k]`` counts the unknowns at that node, and below its first k edges. The sum
    along a path, plus the element's place in its class, counts back from the last unknown.
    """

    def __init__(self, graph: AdoGraph, charges: Charges, change: IntArray) -> None:
        self.rule = graph.rule
        self.flavours = charges.flavours
        self.slots = max(graph.last_tier, 1)
        self._following = graph.following
        of_element = charges.label(element_changes(self.flavours))
        self._by_class = np.argsort(of_element, kind="stable")[::-1].astype(np.int32)
        self._place = np.argsort(self._by_class).astype(np.int32)
        labels, starts, sizes = np.unique(
            of_element[self._by_class], return_index=True, return_counts=True
        )
        self._passed = np.zeros(len(self._following), dtype=np.int32)
        self._class_start = np.zeros(len(self._following), dtype=np.int16)
        carried = self.rule.index_charges(self.flavours)[1::2]
        widths = np.zeros(len(self._following), dtype=np.int16)
        for tier in reversed(graph.tiers):
            wanted = charges.label(tier.net @ carried + change)
            found = np.minimum(np.searchsorted(labels, wanted), len(labels) - 1)
            self._class_start[tier.nodes] = starts[found]
            widths[tier.nodes] = tier.widths
            own = np.where(labels[found] == wanted, sizes[found], 0)
            edges, parent = ranges(tier.nodes, tier.widths)
            child = self._following[edges]
            index = edges - tier.nodes[parent]
            below = self._passed[child + np.minimum(index, widths[child])]
            running = np.append(0, np.cumsum(below, dtype=np.int64))
            earlier = running[np.cumsum(tier.widths) - tier.widths]
            self._passed[tier.nodes] = own
            self._passed[edges + 1] = running[1:] + (own - earlier)[parent]
        self._count = int(self._passed[graph.tiers[0].widths[0]])

    def __len__(self) -> int:
        return self._count

    def sizes_at(self, numbers: IntArray) -> int:
        """Returns 1, since every unknown stands only for itself."""
        return 1

    def ados(self, keys: Keys) -> Array:
        """Returns the slots of each key, which name its ADO."""
        return keys[:, :-1]

    @cached_property
    def record(self) -> compiled.Record:
        """Returns the tables of the numbering, as the ``Sector`` of ``counting.c``."""
        tables = (self._following, self._passed, self._class_start, self._by_class, self._place)
        return compiled.Record(self._count, self.slots, *tables)

    def keys_at(self, numbers: IntArray) -> Keys:
        """Returns the keys of the unknowns with these numbers, by walking down the graph."""
        keys = np.zeros((len(numbers), self.slots + 1), dtype=np.uint16)
        if compiled.is_built():
            compiled.call("list_keys", self.record, len(keys), numbers.astype(np.int32), keys)
            return keys
        rest = self._count - 1 - numbers
        node = np.zeros(len(numbers), dtype=np.int32)
        for slot in keys.T[:-1]:
            rows = deeper = np.flatnonzero(rest >= self._passed[node])
            while len(rows):
                slot[rows] += 1
                rows = rows[self._passed[node[rows] + slot[rows]] <= rest[rows]]
            edges = node[deeper] + slot[deeper] - 1
            rest[deeper] -= self._passed[edges]
            node[deeper] = self._following[edges]
        keys[:, -1] = self._by_class[self._class_start[node] + rest]
        return keys

    def locate(self, keys: Keys) -> SignedMap:
        """Returns each key's number, and the sign of sorting its indices; 0 for a wrong charge.

        The keys must belong to ADOs that the rule keeps.
        """
        if compiled.is_built():
            numbers = np.empty(len(keys), np.int32)
            signs = np.empty(len(keys), np.int8)
            compiled.call("find_numbers", self.record, len(keys), keys, numbers, signs)
            return numbers, signs
        slots = keys[:, :-1]
        swaps = np.zeros(len(keys), dtype=np.int8)
        for position in range(1, self.slots):
            swaps += (slots[:, :position] < slots[:, position, None]).sum(axis=1, dtype=np.int8)
        node, passed = np.zeros((2, len(keys)), dtype=np.int32)
        for slot in np.sort(slots, axis=1).T[::-1]:
            edges = node + slot - 1
            passed += np.where(slot, self._passed[edges], 0)
            node = np.where(slot, self._following[edges], node)
        place = self._place[keys[:, -1]] - self._class_start[node]
        inside = (place >= 0) & (place < self._passed[node])
        numbers = np.where(inside, self._count - 1 - passed - place, 0)
        return numbers, np.where(inside, 1 - 2 * (swaps & 1), np.int8(0))
