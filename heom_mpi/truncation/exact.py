"""Without interaction two levels are exact: Jin, Zheng, Yan, J. Chem. Phys. 128, 234703 (2008)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array
from heom_mpi.impurity.environment import Impurity
from heom_mpi.impurity.memory import Size
from heom_mpi.truncation.effect import ByEffect
from heom_mpi.truncation.interface import RUNGS_NEEDED, Truncation
from heom_mpi.truncation.weight import ByWeight

# A matrix bath has so many unknowns without any effect that they are selected, to this depth, if
# its two levels have more than this many.
EXACT_DEPTH, MOST_WHOLE = 16.0, 30_000


@dataclass(frozen=True, eq=False, kw_only=True)
class WholeLevels(ByWeight):
    """A cap of zero keeps just those two."""

    climbs: bool = False

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> Truncation:
        may_select = compiled.is_built() and impurity.settings.truncation != "weight"
        is_matrix = max(map(len, impurity.structure.blocks)) > 1
        is_large = is_matrix and self.size(impurity).unknowns > MOST_WHOLE
        return SelectedLevels(depth=EXACT_DEPTH) if may_select and is_large else self

    def error(self, values: Sequence[Array]) -> Array:
        return np.zeros(np.shape(values[0]))

    def for_responses(self, impurity: Impurity) -> Truncation:
        """Correlations of two densities need two more levels than G."""
        return ByWeight().expected(impurity)


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectedLevels(ByEffect):
    """What has any effect of those two."""

    climbs: bool = False

    def lower(self, impurity: Impurity) -> None:
        return None

    def expected(self, impurity: Impurity) -> Self:
        return self

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> Truncation:
        return self

    def size(self, impurity: Impurity) -> Size:
        return self.selection.size if self.selection else super().size(impurity)

    def trial(self) -> Self:
        return self

    def least_error(self, rungs: int) -> float:
        return super().least_error(RUNGS_NEEDED)

    def for_responses(self, impurity: Impurity) -> Truncation:
        return ByEffect().expected(impurity)
