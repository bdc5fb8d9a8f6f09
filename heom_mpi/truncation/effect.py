"""The unknowns whose effect on the answer is above a threshold. ``selection/`` finds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.bath.balance import rotated
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.impurity.environment import Impurity
from heom_mpi.impurity.memory import Size
from heom_mpi.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.selection.selector import SOUND_DEPTH, STEP
from heom_mpi.selection.sets import Selection
from heom_mpi.truncation.indices import by_weight
from heom_mpi.truncation.interface import GAIN_PER_RUNG, RUNGS_NEEDED, Truncation
from heom_mpi.truncation.law import ErrorLaw

# Of the first rung, which never lies deeper than usual, since that slows a loop's first steps. In
# the cold a small selection gets the slow states so wrong that a loop goes astray.
FIRST_RUNG = ErrorLaw(usual=9.5, per_error=STEP, per_cold=4.5)
# Multiples of ``Selection.left_out``: as a floor for rungs that agree by chance, and where there
# are too few rungs to compare. Larger ones are safer, and the first costs rungs.
LEFT_OUT_SHARE, LEFT_OUT_ALONE = 0.4, 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class ByEffect(Truncation):
    """The depth is -ln(threshold). Each rung grows out of the last ``selection``."""

    selection: Selection | None = None

    is_costly_to_rebuild: ClassVar[bool] = True

    def higher(self, impurity: Impurity) -> Self:
        return self._after(1.0)

    def enough_for(self, impurity: Impurity, gain: float) -> Self:
        """A short step that was not enough is followed by a whole one."""
        stride = (
            np.log(gain) / np.log(GAIN_PER_RUNG) if min(self.strides[-1:], default=1) == 1 else 1
        )
        return self._after(min(1.0, round(float(stride), 1)))

    def _after(self, stride: float) -> Self:
        return replace(self.at(self.depth + stride * STEP), strides=(*self.strides, stride))

    def lower(self, impurity: Impurity) -> Self | None:
        return self.at(self.depth - STEP) if self.depth - STEP > SOUND_DEPTH - STEP / 2 else None

    def expected(self, impurity: Impurity) -> Self:
        """From what a selection leaves out, if there is one."""
        first, steps = _first_depth(impurity), RUNGS_NEEDED - 1.0
        if (known := self.selection) is not None:
            excess = known.left_out / impurity.settings.accuracy
            needed = STEP * np.log(excess) - np.log(known.threshold)
            steps = max(steps, np.ceil((needed - first) / STEP))
        return self.at(float(first + steps * STEP))

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> Truncation:
        return replace(self, depth=max(_first_depth(impurity), self.least_depth))

    def near(self, stored: Mapping[str, Any], impurity: Impurity) -> Self:
        if "threshold" not in stored:
            return self
        earlier = -np.log(stored["threshold"]) - STEP
        return self.at(float(min(earlier, self.expected(impurity).depth - STEP)))

    def size(self, impurity: Impurity) -> Size:
        """A forecast. A selection that does not grow always fits, since it keeps to the limits."""
        grows = self.selection is not None and self.depth > self.selection.depth
        return self.likely_size(impurity) if grows else Size.of_listed(0, 0)

    def likely_size(self, impurity: Impurity) -> Size:
        if (last := self.selection) is None:  # it begins with the elements of a density matrix
            return Size.of_listed(0, impurity.problem.model.hamiltonian.size)
        growth = max(1.0, last.growth_to(self.depth))
        return Size.of_listed(growth * last.unknowns, growth * last.count)

    def trial(self) -> Self:
        return replace(self, depth=SOUND_DEPTH)

    def error(self, values: Sequence[Array]) -> Array:
        return super().error(values) if len(values) > 1 else np.zeros(np.shape(values[0]))

    def least_error(self, rungs: int) -> float:
        alone = rungs < RUNGS_NEEDED or self._selected.is_cut
        return self._selected.left_out * (LEFT_OUT_ALONE if alone else LEFT_OUT_SHARE)

    def adapted(self, tolerances: Tolerances, problem: Problem, settings: Settings) -> Tolerances:
        """The effects show by themselves which frequencies matter."""
        return replace(tolerances, favours_fermi_level=False)

    def indices(self, impurity: Impurity) -> IndexRule:
        return by_weight(impurity, self.depth)

    def hierarchy(self, impurity: Impurity) -> Selection:
        return self._selected

    @property
    def digest(self) -> str:
        return super().digest + (self.selection.digest if self.selection else "")

    def baths(self, impurity: Impurity) -> tuple[Modes, ...]:
        return impurity.environment.baths(self._selected.baths, rotated)

    def solved(self, density: Operator) -> tuple[Self, tuple[str, ...]]:
        failures = ("the solves by which the unknowns were selected did not converge",)
        nearer = replace(self, selection=self._selected.with_density(density))
        return nearer, () if self._selected.converged else failures

    def stored(self) -> dict[str, float]:
        return {"cap": self.depth, "threshold": self._selected.threshold}

    def __str__(self) -> str:
        return f"by effect, down to {np.exp(-self.depth):.0e}"

    @property
    def _selected(self) -> Selection:
        assert self.selection is not None
        return self.selection


def _first_depth(impurity: Impurity) -> float:
    return round(float(np.clip(FIRST_RUNG.depth(impurity), SOUND_DEPTH, FIRST_RUNG.usual)), 1)
