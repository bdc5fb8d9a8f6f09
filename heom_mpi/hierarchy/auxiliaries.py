"""The kept sets of indices, as paths through a graph.

A path adds a set's indices in descending order. Indices are sorted by cost, so those that may
follow are the first few. Paths that have the same cost left and the same charge share their node,
which keeps the graph smaller than the hierarchy.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from heom_mpi._ranges import ranges
from heom_mpi._types import Array, IntArray
from heom_mpi.hierarchy.index_rule import IndexRule

# Of one block's net number of indices; 6 such digits and a cost fit in 64 bits.
CHARGE_RANGE = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Tier:
    """The nodes of one tier. ``net`` counts creation-type less annihilation-type indices."""

    nodes: IntArray
    widths: IntArray  # how many indices may follow
    net: Array  # (node, block)


class Auxiliaries:
    """Index k leads from a node to ``following[node + k]``. The root is node 0.

    A node takes one place more than it has edges.
    """

    def __init__(self, rule: IndexRule) -> None:
        self.rule, self.tiers = rule, list[Tier]()
        (species, _, cost), blocks = rule.indices, len(rule.blocks)
        added = np.eye(blocks, dtype=np.int8)[species // 2] * np.int8(
            2 * (species[:, None] % 2) - 1
        )
        digits = CHARGE_RANGE ** np.arange(blocks) * (rule.cost_limit + 2)
        left, limit = np.array([rule.cost_limit]), np.array([len(cost)])
        net, children, taken = np.zeros((1, blocks), dtype=np.int8), [], 0
        for tier in count():
            affordable = len(cost) if tier < rule.whole else np.searchsorted(cost, left + 1)
            widths = np.minimum(limit, affordable).astype(np.int32)
            nodes = taken + np.cumsum(widths + 1, dtype=np.int32) - widths - 1
            self.tiers.append(Tier(nodes=nodes, widths=widths, net=net))
            taken, (index, parent) = taken + len(nodes) + widths.sum(), ranges(0 * widths, widths)
            if not len(index):
                break
            left = left[parent] - cost[index]
            left[left < cost[0]] = -1
            states = (net @ digits)[parent] + (added @ digits)[index] + left
            _, first, child = np.unique(states, return_index=True, return_inverse=True)
            np.maximum.at(limit := np.zeros(len(first), dtype=np.int32), child, index)
            left, net = left[first], net[parent[first]] + added[index[first]]
            children.append(child.astype(np.int32))
        self.following: NDArray[np.int32] = np.arange(taken, dtype=np.int32)
        for upper, lower, places in zip(self.tiers, self.tiers[1:], children, strict=False):
            self.following[ranges(upper.nodes, upper.widths)[0]] = lower.nodes[places]

    @property
    def depth(self) -> int:
        return len(self.tiers) - 1
