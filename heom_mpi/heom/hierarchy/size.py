"""Counts a hierarchy's unknowns without building it."""

from collections import defaultdict

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.sector import element_changes
from heom_mpi.physics.model.charges import Charges


def unknowns_by_cost(rule: IndexRule, charges: Charges, change: IntArray) -> Array:
    """Returns the exact size of a sector for every limit on the cost, from 0 to the rule's own.

    ADOs are counted by cost and charge with generating polynomials, one block at a time.
    """
    length = rule.cost_limit + 1
    elements = element_changes(charges.flavours)
    start = np.zeros(length)
    start[0] = 1
    partial = {tuple(charges.reduce(change)): start}
    for number, block in enumerate(rule.blocks):
        later = charges.allowing(f for other in rule.blocks[number + 1 :] for f in other)
        reachable = set(later.label(elements).tolist())
        by_net = _block_polynomials(rule.costs[number], length)
        steps = np.outer(list(by_net), np.eye(charges.flavours, dtype=int)[block[0]])
        grown: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(length))
        for carried, counts in partial.items():
            reached = charges.reduce(carried + steps)
            for target, label, own in zip(
                reached, later.label(reached), by_net.values(), strict=True
            ):
                if label in reachable:
                    grown[tuple(target)] += np.convolve(counts, own)[:length]
        partial = {carried: counts for carried, counts in grown.items() if counts.any()}
    class_size = dict(zip(*np.unique(charges.label(elements), return_counts=True), strict=True))
    total = np.zeros(length)
    for carried, counts in partial.items():
        total += class_size.get(int(charges.label(np.array(carried))), 0) * counts
    return np.cumsum(total) + _unknowns_beyond_limit(rule, charges, change, class_size)


def _block_polynomials(costs: tuple[int, ...], length: int) -> dict[int, Array]:
    """Returns the number of a block's sets of indices at each cost below ``length``.

    The keys are the sets' numbers of creation-type less annihilation-type indices.
    """
    by_size = np.zeros((len(costs) + 1, length))
    by_size[0, 0] = 1
    for cost in (cost for cost in costs if cost < length):
        by_size[1:, cost:] += by_size[:-1, : length - cost].copy()
    by_size = by_size[by_size.any(axis=1)]
    by_net: dict[int, Array] = defaultdict(lambda: np.zeros(length))
    for removed, added in np.ndindex(len(by_size), len(by_size)):
        by_net[added - removed] += np.convolve(by_size[removed], by_size[added])[:length]
    return {net: counts for net, counts in by_net.items() if counts.any()}


def _unknowns_beyond_limit(
    rule: IndexRule, charges: Charges, change: IntArray, class_size: dict[int, int]
) -> Array:
    """Returns for each limit the unknowns of tiers 1 and 2 that are kept despite their cost.

    The rule must keep either two tiers whole, or none.
    """
    if not rule.whole:
        return np.zeros(rule.cost_limit + 1)
    species, _, cost = rule.indices
    carried = rule.index_charges(charges.flavours).astype(int)
    size_of = np.vectorize(lambda label: class_size.get(label, 0))
    single = size_of(charges.label(carried + change))
    pair = size_of(charges.label(carried[:, None] + carried + change))
    first, second = np.triu_indices(len(cost), 1)
    costs = np.minimum(np.concatenate([cost, cost[first] + cost[second]]), rule.cost_limit + 1)
    sizes = np.concatenate([single[species], pair[species[first], species[second]]])
    return sizes.sum() - np.cumsum(np.bincount(costs, sizes, rule.cost_limit + 2))[:-1]
