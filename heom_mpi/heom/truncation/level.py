"""Truncation by tier: all ADOs up to a tier, as in Hou et al., Phys. Rev. B 90, 045141 (2014)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.hierarchies import Counted
from heom_mpi.heom.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.heom.truncation.indices import counted
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.physics.bath.modes import Modes

LOOSER_MODES = 17  # times the usual tolerance, since a weak mode is as costly here as a strong one


@dataclass(frozen=True, eq=False, kw_only=True)
class ByLevel(Truncation):
    """Keeps all ADOs whose tier is at most the depth, which is the key ``solver.level``.

    Its result is not repaired, so that it compares with those of other HEOM codes.
    """

    is_repaired = False

    def higher(self, impurity: Impurity) -> Self:
        """Returns the rung with one more tier."""
        return self.at(self.depth + 1)

    def lower(self, impurity: Impurity) -> Self | None:
        """Returns the rung with one tier less, or None if this one ends at tier 1."""
        return self.at(self.depth - 1) if self.depth > 1 else None

    def coarser_for_error(self, impurity: Impurity) -> list[Self]:
        """Returns only the next lower rung, if there is one, to show the error of a fixed depth."""
        return super().coarser_for_error(impurity)[-1:]

    def adapt_tolerances(
        self, tolerances: Tolerances, problem: Problem, settings: Settings
    ) -> Tolerances:
        """Returns tolerances with fewer modes and no held averages, which keep given exponents."""
        return replace(
            tolerances,
            modes=LOOSER_MODES * tolerances.modes,
            pade=LOOSER_MODES * tolerances.pade,
            held="nothing",
            keeps_exponents=settings.pade_order is not None or problem.has_given_exponents,
        )

    def indices(self, impurity: Impurity) -> IndexRule:
        """Returns the rule in which every index costs 1, and the limit is the last tier."""
        counts = list(map(len, impurity.environment.weights()))
        return IndexRule.by_level(impurity.structure.blocks, counts, round(self.depth))

    def hierarchy(self, impurity: Impurity) -> Counted:
        """Returns the rule with its exact number of unknowns, and an estimate of the entries."""
        rule = self.rule or self.indices(impurity)
        rates = impurity.environment.baths()[0].rates
        per_index = np.count_nonzero(rates) / len(rates) + 2 * max(map(len, rule.blocks))
        per_row = 1 + min(self.depth, 4 * max(map(len, rule.costs))) * per_index
        return counted(rule, impurity, per_row)

    def baths(self, impurity: Impurity) -> tuple[Modes, ...]:
        """Returns each block's modes, aligned but not rotated: kept exponents must not mix."""
        return impurity.environment.baths(self.modes)

    def stored(self) -> dict[str, float]:
        """Returns the last tier, as "level"."""
        return {"level": self.depth}

    def __str__(self) -> str:
        return f"level {self.depth:g}"
