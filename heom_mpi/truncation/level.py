"""All operators up to a level, as in Hou et al., Phys. Rev. B 90, 045141 (2014)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.impurity.environment import Impurity
from heom_mpi.impurity.hierarchies import Counted
from heom_mpi.impurity.memory import Size
from heom_mpi.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.truncation.indices import unknowns_up_to
from heom_mpi.truncation.interface import Truncation

LOOSER_MODES = 17  # times the usual tolerance, since a weak mode is as costly here as a strong one


@dataclass(frozen=True, eq=False, kw_only=True)
class ByLevel(Truncation):
    """The depth is the level. Its result stands as it is, so that it compares with other codes'."""

    is_repaired = False

    def higher(self, impurity: Impurity) -> Self:
        return self.at(self.depth + 1)

    def lower(self, impurity: Impurity) -> Self | None:
        return self.at(self.depth - 1) if self.depth > 1 else None

    def beside(self, impurity: Impurity) -> list[Self]:
        return super().beside(impurity)[-1:]

    def adapted(self, tolerances: Tolerances, problem: Problem, settings: Settings) -> Tolerances:
        return replace(
            tolerances,
            modes=LOOSER_MODES * tolerances.modes,
            pade=LOOSER_MODES * tolerances.pade,
            held="nothing",
            keeps_exponents=settings.pade_order is not None or problem.has_given_exponents,
        )

    def indices(self, impurity: Impurity) -> IndexRule:
        counts = list(map(len, impurity.environment.weights()))
        return IndexRule.by_level(impurity.structure.blocks, counts, round(self.depth))

    def hierarchy(self, impurity: Impurity) -> Counted:
        rule, rates = self.rule or self.indices(impurity), impurity.environment.baths()[0].rates
        per_index = np.count_nonzero(rates) / len(rates) + 2 * max(map(len, rule.blocks))
        per_row = 1 + min(self.depth, 4 * max(map(len, rule.costs))) * per_index
        unknowns = float(unknowns_up_to(rule, impurity.structure.charges)[-1])
        return Counted(rule, Size.of_counted(unknowns, per_row))

    def baths(self, impurity: Impurity) -> tuple[Modes, ...]:
        """Exponents that are kept must not mix."""
        return impurity.environment.baths(self.modes)

    def stored(self) -> dict[str, float]:
        return {"level": self.depth}

    def __str__(self) -> str:
        return f"level {self.depth:g}"
