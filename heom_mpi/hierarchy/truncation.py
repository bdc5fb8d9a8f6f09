"""Which auxiliary operators are kept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.model.charges import Blocks

COST_UNIT = 0.05  # costs are whole multiples of this, so a hierarchy can be counted exactly
LOWEST_COST = 0.4  # a lower one lets the strongest mode reach very high levels, for little gain
WHOLE_LEVELS = 2  # enough to make U = 0 exact


@dataclass(frozen=True)
class Truncation:
    """Keep a set of indices if it has at most ``whole`` members or costs at most ``budget``.

    An index is a (species, mode) pair. Species 2b and 2b + 1 are the annihilation and the creation
    type of block b, and ``costs[b]`` holds one cost for each mode of that block.
    """

    blocks: Blocks
    costs: tuple[tuple[int, ...], ...]
    budget: int
    whole: int

    @classmethod
    def by_level(cls, blocks: Blocks, mode_counts: list[int], level: int) -> "Truncation":
        costs = tuple((1,) * count for count in mode_counts)
        return cls(blocks=blocks, costs=costs, budget=level, whole=0)

    @classmethod
    def by_weight(
        cls, blocks: Blocks, weights: list[Array], energy: float, cap: float, discount: float = 0.0
    ) -> "Truncation":
        """Mode k costs max(0.4, ln(energy / weight_k) - discount) (1 + discount / 2).

        ``discount`` favours the strong modes; the last factor keeps a cap's size about the same.
        """
        costs = [np.maximum(LOWEST_COST, np.log(energy / block) - discount) for block in weights]
        costs = [cost * (1 + discount / 2) for cost in costs]
        units = tuple(tuple(np.rint(cost / COST_UNIT).astype(int).tolist()) for cost in costs)
        return cls(blocks=blocks, costs=units, budget=round(cap / COST_UNIT), whole=WHOLE_LEVELS)

    @cached_property
    def indices(self) -> tuple[IntArray, IntArray, IntArray]:
        """Species, mode and cost of every index, cheapest first."""
        table = sorted(
            (cost, mode, 2 * block + kind)
            for block, costs in enumerate(self.costs)
            for mode, cost in enumerate(costs)
            for kind in (0, 1)
        )
        cost, mode, species = np.array(table, dtype=np.int32).reshape(-1, 3).T
        return species, mode, cost

    @cached_property
    def mode_numbers(self) -> IntArray:
        """Every index's place within its species: 1 for the cheapest."""
        species = self.indices[0]
        return np.tril(species[:, None] == species).sum(axis=1, dtype=np.int32)

    def index_charges(self, flavours: int) -> IntArray:
        """The change of occupation n(ket) - n(bra) that each species brings, up to charges."""
        unit = np.eye(flavours, dtype=np.int8)
        rows = [sign * unit[block[0]] for block in self.blocks for sign in (-1, 1)]
        return np.array(rows, dtype=np.int8).reshape(-1, flavours)
