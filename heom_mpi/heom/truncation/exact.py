"""The truncations for an impurity without interaction, where tiers up to 2 are exact.

After Jin, Zheng and Yan, J. Chem. Phys. 128, 234703 (2008).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from heom_mpi._types import Array
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.memory import Size
from heom_mpi.heom.truncation.effect import ByEffect
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED, Truncation
from heom_mpi.heom.truncation.weight import ByWeight
from heom_mpi.linalg import compiled

# A matrix bath has many unknowns without any effect, so large hierarchies are selected.
MOST_WHOLE = 30_000  # unknowns in the two tiers, up to which all are kept
EXACT_DEPTH = 16.0  # of that selection


@dataclass(frozen=True, eq=False, kw_only=True)
class WholeTiers(ByWeight):
    """Keeps all ADOs up to tier 2, which is what a cap of zero does."""

    is_refinable: bool = False

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> Truncation:
        """Returns itself, or a selection if a matrix bath makes the two tiers large."""
        may_select = compiled.is_built() and impurity.settings.truncation != "weight"
        is_matrix = max(map(len, impurity.structure.blocks)) > 1
        is_large = is_matrix and self.size(impurity).unknowns > MOST_WHOLE
        return SelectedTiers(depth=EXACT_DEPTH) if may_select and is_large else self

    def built(self, impurity: Impurity) -> tuple[Any, Impurity]:
        """Returns what is ``planned`` for this impurity, built. A loop's bath may come to mix."""
        planned = self if self.rule is not None else self.planned(impurity)
        return super().built(impurity) if planned is self else planned.built(impurity)

    def error(self, values: Sequence[Array]) -> Array:
        """Returns zeros, since this truncation is exact."""
        return np.zeros(np.shape(values[0]))

    def for_responses(self, impurity: Impurity) -> Truncation:
        """Returns the expected rung by weight: two densities need two more tiers than G."""
        return ByWeight().expected(impurity)


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectedTiers(ByEffect):
    """Keeps the unknowns that have any effect, by one selection at a fixed, large depth."""

    is_refinable: bool = False

    def lower(self, impurity: Impurity) -> None:
        """Returns None, since this is the only rung."""
        return None

    def expected(self, impurity: Impurity) -> Self:
        """Returns itself, since this is the only rung."""
        return self

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> Truncation:
        """Returns itself, since this is the only rung."""
        return self

    def size(self, impurity: Impurity) -> Size:
        """Returns the size of the selection once it is made, and until then that of no unknowns."""
        return self.selection.size if self.selection else super().size(impurity)

    def trial(self) -> Self:
        """Returns itself, since only making the selection shows its size."""
        return self

    def least_error(self, rungs: int) -> float:
        """Returns the floor for enough rungs, since this one needs no others to compare with."""
        return super().least_error(RUNGS_NEEDED)

    def for_responses(self, impurity: Impurity) -> Truncation:
        """Returns the expected rung by effect: two densities need two more tiers than G."""
        return ByEffect().expected(impurity)
