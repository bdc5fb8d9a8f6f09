"""The indices that ADOs carry, and the rule for which ADOs are kept."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heom_mpi._types import IntArray
from heom_mpi.physics.model.charges import Blocks


class Indices(NamedTuple):
    """The ``species``, the ``mode`` and the ``cost`` of every index, cheapest first."""

    species: IntArray
    mode: IntArray
    cost: IntArray


@dataclass(frozen=True)
class IndexRule:
    """Keeps an ADO if its tier is at most ``whole``, or its indices cost at most ``cost_limit``.

    An index is a (species, mode) pair. Species 2b and 2b + 1 are the annihilation and the creation
    type of block b, and ``costs[b]`` holds one cost for each mode of that block.
    """

    blocks: Blocks
    costs: tuple[tuple[int, ...], ...]
    cost_limit: int
    whole: int

    @classmethod
    def by_level(cls, blocks: Blocks, mode_counts: list[int], level: int) -> "IndexRule":
        """Returns the rule that keeps all tiers up to ``level``: every index costs 1."""
        costs = tuple((1,) * count for count in mode_counts)
        return cls(blocks=blocks, costs=costs, cost_limit=level, whole=0)

    @cached_property
    def indices(self) -> Indices:
        """Returns the species, the mode and the cost of every index, cheapest first."""
        table = sorted(
            (cost, mode, 2 * block + kind)
            for block, costs in enumerate(self.costs)
            for mode, cost in enumerate(costs)
            for kind in (0, 1)
        )
        cost, mode, species = np.array(table, dtype=np.int32).reshape(-1, 3).T
        return Indices(species, mode, cost)

    @cached_property
    def mode_numbers(self) -> IntArray:
        """Returns every index's place within its species: 1 for the cheapest."""
        species = self.indices[0]
        return np.tril(species[:, None] == species).sum(axis=1, dtype=np.int32)

    def index_charges(self, flavours: int) -> IntArray:
        """Returns the change n(ket) - n(bra) that an index brings, indexed (species, flavour).

        The block's first flavour stands for all of them, since they carry the same conserved
        charges.
        """
        unit = np.eye(flavours, dtype=np.int8)
        rows = [sign * unit[block[0]] for block in self.blocks for sign in (-1, 1)]
        return np.array(rows, dtype=np.int8).reshape(-1, flavours)
