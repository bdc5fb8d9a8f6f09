"""The cost of each mode as an index, and when earlier costs still serve."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from heom_mpi._types import Array
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.size import unknowns_by_cost
from heom_mpi.heom.impurity.environment import Environment, Impurity
from heom_mpi.heom.impurity.hierarchies import Counted
from heom_mpi.heom.impurity.memory import COUNTLESS, Size
from heom_mpi.physics.model.charges import Charges

COST_UNIT = 0.05  # costs are whole multiples of this, so a hierarchy can be counted exactly
LOWEST_COST = 0.4  # a lower one lets the strongest mode reach very high tiers, for little gain
WHOLE_TIERS = 2  # enough to make U = 0 exact
# Below U = 3.3 E_0, strong modes at high tiers matter more than weak ones at low tiers. This is
# measured for one orbital only. A larger discount makes the hierarchy converge more slowly again.
STRONG_INTERACTION = 3.3  # U / E_0, from which on there is no discount
MOST_DISCOUNT = 0.5  # of a cost
HIGH_TIER = 16  # below it, counting the unknowns takes no time
COST_CHANGE = 0.3  # a rule is kept until the cost of a mode that matters has moved this far


def by_weight(impurity: Impurity, cap: float) -> IndexRule:
    """Returns the rule that keeps an ADO if the costs of its modes sum to at most the ``cap``.

    Mode k costs max(0.4, ln(E_0 / weight_k) - r) (1 + r / 2). The discount r = ln(3.3 E_0 / U),
    kept between 0 and 0.5, favours the strong modes of a single orbital. The last factor keeps a
    cap's size about the same.
    """
    model = impurity.problem.model
    coupling = impurity.problem.coupling
    discount = 0.0
    if model.orbitals == 1:
        correlation = model.repulsion / (STRONG_INTERACTION * coupling)
        discount = -np.log(np.clip(correlation, np.exp(-MOST_DISCOUNT), 1))
    weights = impurity.environment.weights()
    costs = (np.maximum(LOWEST_COST, np.log(coupling / each) - discount) for each in weights)
    units = (np.rint(cost * (1 + discount / 2) / COST_UNIT).astype(int) for cost in costs)
    return IndexRule(
        blocks=impurity.structure.blocks,
        costs=tuple(tuple(each.tolist()) for each in units),
        cost_limit=round(cap / COST_UNIT),
        whole=WHOLE_TIERS,
    )


@lru_cache(maxsize=16)
def unknowns_up_to(rule: IndexRule, charges: Charges) -> Array:
    """Returns the size of the sector of a†rho at every limit on the cost, up to the rule's.

    Counting very high tiers takes long, so it stops once the size is beyond ``COUNTLESS``.
    """
    cost = rule.indices.cost
    if cost[:HIGH_TIER].sum() < rule.cost_limit and len(cost) > HIGH_TIER:
        lower = unknowns_up_to(replace(rule, cost_limit=rule.cost_limit // 2), charges)
        if lower[-1] > COUNTLESS:
            return np.pad(lower, (0, rule.cost_limit + 1 - len(lower)), mode="edge")
    return unknowns_by_cost(rule, charges, np.eye(charges.flavours, dtype=int)[0])


def environment_for_rule(
    environment: Environment, kept: IndexRule, wanted: IndexRule, cost_change: float = COST_CHANGE
) -> Environment | None:
    """Returns the environment with as many modes as the ``kept`` rule has, if that still suits.

    Returns None if the kept rule differs from the ``wanted`` one in more than a ``cost_change``
    and some surplus modes, or if its costs break a symmetry between the blocks.
    """
    if replace(kept, costs=wanted.costs) != wanted:
        return None
    origins = [kept.blocks.index(environment.structure.origin(block)[0]) for block in kept.blocks]
    if kept.costs != tuple(kept.costs[origin] for origin in origins):
        return None
    parts = []
    for part, old, new in zip(environment.parts, kept.costs, wanted.costs, strict=True):
        if not len(new) <= len(old) <= len(part.modes):
            return None
        # Weak modes appear in few sets, so their costs may move further.
        pairs = np.minimum(np.array(list(zip(old, new, strict=False))), kept.cost_limit) * COST_UNIT
        before, now = pairs.T
        if (np.abs(before - now) > cost_change * np.maximum(1, before / 2)).any():
            return None
        parts.append(replace(part, needed=len(old)))
    return replace(environment, parts=tuple(parts))


def with_modes_of(environment: Environment, rule: IndexRule) -> Environment:
    """Returns the environment with at least the rule's number of modes, where its fit has them."""
    structure = environment.structure
    counts = dict(zip(rule.blocks, map(len, rule.costs), strict=True))
    parts = []
    for block, part in zip(structure.blocks, environment.parts, strict=True):
        earlier = min(counts.get(structure.origin(block)[0], 0), len(part.modes))
        parts.append(replace(part, needed=max(part.needed, earlier)))
    return replace(environment, parts=tuple(parts))


def counted(rule: IndexRule, impurity: Impurity, entries_per_row: float) -> Counted:
    """Returns the hierarchy of all unknowns that a rule allows, with their exact number."""
    unknowns = float(unknowns_up_to(rule, impurity.structure.charges)[-1])
    return Counted(rule, Size.of_counted(unknowns, entries_per_row))
