"""The ADOs that a rule keeps, as paths through a graph.

A path adds an ADO's indices in descending order. Indices are sorted by cost, so those that may
follow are the first few. Paths that have the same cost left and the same charge share their node,
which keeps the graph smaller than the hierarchy.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from heom_mpi._ranges import ranges
from heom_mpi._types import Array, IntArray
from heom_mpi.heom.hierarchy.index_rule import IndexRule

# Of one block's net number of indices; 6 such digits and a cost fit in 64 bits.
CHARGE_RANGE = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Tier:
    """The graph's nodes in one tier. ``net`` is creation-type less annihilation-type indices."""

    nodes: IntArray
    widths: IntArray  # how many indices may follow
    net: Array  # (node, block)


class AdoGraph:
    """The graph of all kept ADOs, with its nodes by ``tiers``. The root, node 0, is rho.

    Index k leads from a node to ``following[node + k]``. A node takes one place more than it has
    edges.
    """

    def __init__(self, rule: IndexRule) -> None:
        self.rule = rule
        self.tiers: list[Tier] = []
        species, _, cost = rule.indices
        blocks = len(rule.blocks)
        signs = np.int8(2 * (species[:, None] % 2) - 1)
        added = np.eye(blocks, dtype=np.int8)[species // 2] * signs  # to ``net``, by each index
        digits = CHARGE_RANGE ** np.arange(blocks) * (rule.cost_limit + 2)
        # Each node of the present tier has some cost left, and only indices below its limit follow.
        left = np.array([rule.cost_limit])
        limit = np.array([len(cost)])
        net = np.zeros((1, blocks), dtype=np.int8)
        children = []
        taken = 0
        for tier in count():
            affordable = len(cost) if tier < rule.whole else np.searchsorted(cost, left + 1)
            widths = np.minimum(limit, affordable).astype(np.int32)
            nodes = taken + np.cumsum(widths + 1, dtype=np.int32) - widths - 1
            self.tiers.append(Tier(nodes=nodes, widths=widths, net=net))
            taken = taken + len(nodes) + widths.sum()
            index, parent = ranges(np.zeros_like(widths), widths)
            if not len(index):
                break
            left = left[parent] - cost[index]
            left[left < cost[0]] = -1
            # Edges that end with the same charges and the same cost left lead to one node.
            states = (net @ digits)[parent] + (added @ digits)[index] + left
            _, first, child = np.unique(states, return_index=True, return_inverse=True)
            limit = np.zeros(len(first), dtype=np.int32)
            np.maximum.at(limit, child, index)
            left = left[first]
            net = net[parent[first]] + added[index[first]]
            children.append(child.astype(np.int32))
        self.following: NDArray[np.int32] = np.arange(taken, dtype=np.int32)
        for upper, lower, places in zip(self.tiers, self.tiers[1:], children, strict=False):
            self.following[ranges(upper.nodes, upper.widths)[0]] = lower.nodes[places]

    @property
    def last_tier(self) -> int:
        """Returns the largest number of indices that a kept ADO has."""
        return len(self.tiers) - 1
