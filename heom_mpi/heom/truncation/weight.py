"""Truncation by weight: all ADOs whose modes are strong enough together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from heom_mpi._types import Array
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.hierarchies import Counted
from heom_mpi.heom.truncation.effect import ByEffect
from heom_mpi.heom.truncation.indices import COST_UNIT, by_weight, counted, unknowns_up_to
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED, Truncation
from heom_mpi.heom.truncation.law import ErrorLaw
from heom_mpi.linalg import compiled

LAW = ErrorLaw(usual=11.5, per_error=1.2, per_cold=0.7)
STEP = 1.0  # of the cap, from one rung to the next
# Rungs with the same unknowns agree, whatever their error. So a step of the cap is lengthened until
# the unknowns have grown by this factor.
GROWTH = 1.4
FIRST_SIZE = 2300  # unknowns for each local state, at most; a narrow band fills even low caps
MOST_COUNTED = 80_000  # unknowns on a rung; beyond them a selection is faster
# Of a dot's energy scale over T. In colder leads low caps are unstable, and stall the solvers.
COLDEST_DOT = 60
ENTRIES_PER_FLAVOUR = 12  # in a row, besides one for each mode


@dataclass(frozen=True, eq=False, kw_only=True)
class ByWeight(Truncation):
    """Keeps the ADOs whose modes' costs sum to at most a cap, which is the depth.

    Strong modes cost little, and so reach high tiers. Tiers up to 2 are always kept whole.
    """

    def higher(self, impurity: Impurity) -> Self:
        """Returns the next rung that has really more unknowns, or else the whole hierarchy."""
        wanted = GROWTH * _sizes(impurity, self.depth)[-1]
        whole_hierarchy = COST_UNIT * float(self.indices(impurity).indices.cost.sum())
        cap = self.depth + STEP
        while _sizes(impurity, cap)[-1] <= wanted and cap < whole_hierarchy:
            cap += STEP
        grown = _largest_cap(_sizes(impurity, cap)[:-1], wanted) + COST_UNIT
        return self.at(max(self.depth + STEP, grown))

    def lower(self, impurity: Impurity) -> Self | None:
        """Returns a rung with really fewer unknowns, or None if only the whole tiers are left."""
        sizes = _sizes(impurity, self.depth)
        if sizes[-1] == sizes[0]:
            return None  # all lower caps hold just the whole tiers too, and would agree
        return self.at(max(0, min(self.depth - STEP, _largest_cap(sizes, sizes[-1] / GROWTH))))

    def expected(self, impurity: Impurity) -> Self:
        """Returns the rung that LAW gives for the accuracy, unless the cap is fixed."""
        return self.at(LAW.depth(impurity)) if self.is_refinable else self

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> Truncation:
        """Returns a cheap first rung, or a truncation by effect if that should end sooner."""
        if not self.is_refinable:
            return self
        if _may_select(impurity) and self._is_slower_than_selection(impurity):
            return ByEffect().planned(impurity)
        cap = LAW.depth(impurity)
        states = len(impurity.problem.model.hamiltonian)
        sizes = _sizes(impurity, cap)
        cheap = _largest_cap(sizes, sizes[0] + FIRST_SIZE * states)
        cap = min(cap, cheap + (RUNGS_NEEDED - 1) * STEP) - (rungs - 1) * STEP
        beyond_whole_tiers = _largest_cap(sizes, sizes[0]) + COST_UNIT
        return replace(self, depth=max(round(cap, 1), beyond_whole_tiers, self.least_depth))

    def _is_slower_than_selection(self, impurity: Impurity) -> bool:
        """Returns whether the impurity is a cold dot, or the expected rung is too large."""
        problem = impurity.problem
        if problem.has_currents and problem.energy_scale > COLDEST_DOT * problem.temperature:
            return True
        return self.expected(impurity).size(impurity).unknowns > MOST_COUNTED

    def replacement(self, impurity: Impurity) -> Truncation | None:
        """Returns a truncation by effect, if a loop's bath has become sharp and this rung large.

        A loop plans in its first, smooth baths. Once a gap has opened, the strongest modes hardly
        decay and all have the least cost, and results jump from rung to rung. The selection starts
        one step below its expected rung, since the loop's branch may vanish on a rougher one.
        """
        is_free = self.is_refinable and impurity.tolerances.feeds_lattice and _may_select(impurity)
        if is_free and impurity.sharpness > 1 and self.size(impurity).unknowns > MOST_COUNTED:
            return ByEffect().expected(impurity).below(impurity, 1)
        return None

    def near(self, stored: Mapping[str, Any], impurity: Impurity) -> Truncation:
        """Returns the rung two below the earlier result's, but no deeper than the expected one.

        After a result by effect it returns a truncation by effect, if the settings allow that.
        """
        if self.is_refinable and "threshold" in stored and _may_select(impurity):
            return ByEffect().near(stored, impurity)
        if not self.is_refinable or "cap" not in stored or "threshold" in stored:
            return self
        earlier = self.at(stored["cap"]).below(impurity, RUNGS_NEEDED - 1)
        return self.at(min(earlier.depth, LAW.depth(impurity)))

    def indices(self, impurity: Impurity) -> IndexRule:
        """Returns the rule with the modes' costs by weight, and this cap as their limit."""
        return by_weight(impurity, self.depth)

    def hierarchy(self, impurity: Impurity) -> Counted:
        """Returns the rule with its exact number of unknowns, and an estimate of the entries."""
        rule = self.rule or self.indices(impurity)
        per_row = ENTRIES_PER_FLAVOUR * max(map(len, rule.blocks)) + max(map(len, rule.costs))
        return counted(rule, impurity, per_row)

    def stored(self) -> dict[str, float]:
        """Returns the depth, as "cap"."""
        return {"cap": self.depth}

    def __str__(self) -> str:
        return f"cap {self.depth:.3g}"


def _may_select(impurity: Impurity) -> bool:
    return impurity.settings.truncation == "auto" and compiled.is_built()


def _sizes(impurity: Impurity, cap: float) -> Array:
    """Returns the number of unknowns at every multiple of COST_UNIT, from 0 up to the cap."""
    return unknowns_up_to(by_weight(impurity, cap), impurity.structure.charges)


def _largest_cap(sizes: Array, unknowns: float) -> float:
    """Returns the largest cap whose size is at most ``unknowns``, or 0 if there is none."""
    return max(0, int(np.count_nonzero(sizes <= unknowns)) - 1) * COST_UNIT
