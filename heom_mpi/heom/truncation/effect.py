"""Truncation by effect: the unknowns that change the result by more than a threshold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.memory import Size
from heom_mpi.heom.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.heom.selection.selector import SOUND_DEPTH, STEP
from heom_mpi.heom.selection.sets import Selection
from heom_mpi.heom.truncation.indices import by_weight, environment_for_rule, with_modes_of
from heom_mpi.heom.truncation.interface import GAIN_PER_RUNG, RUNGS_NEEDED, Truncation
from heom_mpi.heom.truncation.law import ErrorLaw
from heom_mpi.physics.bath.balance import rotated
from heom_mpi.physics.bath.modes import Modes

# Of the first rung, which never lies deeper than usual, since that slows a loop's first steps. In
# the cold a small selection gets the slow states so wrong that a loop goes astray.
FIRST_RUNG = ErrorLaw(usual=9.5, per_error=STEP, per_cold=4.5)
# The least error, in multiples of ``Selection.left_out``. Larger ones are safer.
LEFT_OUT_SHARE = 0.4  # a floor for rungs that agree by chance; a larger one costs rungs
LEFT_OUT_ALONE = 2.0  # where there are too few rungs to compare
# In whole steps. Where more is needed, the next difference between rungs will be too large as well.
LONGEST_STRIDE = 1.4


@dataclass(frozen=True, eq=False, kw_only=True)
class ByEffect(Truncation):
    """Keeps the unknowns of a ``selection``, at the depth -ln(threshold).

    The solver makes the selection, with ``selection/selector.py``. Each rung's grows out of the
    last one.
    """

    selection: Selection | None = None

    is_selected: ClassVar[bool] = True
    is_costly_to_rebuild: ClassVar[bool] = True
    caution: ClassVar[float] = 3.0  # between its targets' frequencies it converges erratically

    def higher(self, impurity: Impurity) -> Self:
        """Returns the rung that is one whole STEP deeper."""
        return self._deeper_by(1.0)

    def enough_for(self, impurity: Impurity, gain: float) -> Self:
        """Returns the rung that is ln(gain) / ln(GAIN_PER_RUNG) of a step deeper.

        One whole step replaces a step longer than LONGEST_STRIDE, or a second short one in a row.
        """
        stride = round(float(np.log(gain) / np.log(GAIN_PER_RUNG)), 1)
        shortest = 1.0 if self.strides and self.strides[-1] < 1 else 0.0
        return self._deeper_by(stride if shortest <= stride <= LONGEST_STRIDE else 1.0)

    def _deeper_by(self, stride: float) -> Self:
        """Returns the rung that is ``stride`` steps deeper, which remembers that stride."""
        return replace(self.at(self.depth + stride * STEP), strides=(*self.strides, stride))

    def lower(self, impurity: Impurity) -> Self | None:
        """Returns the rung one STEP lower, or None if that is half a step below SOUND_DEPTH."""
        return self.at(self.depth - STEP) if self.depth - STEP > SOUND_DEPTH - STEP / 2 else None

    def expected(self, impurity: Impurity) -> Self:
        """Returns the third rung, or a deeper one if the selection leaves out too much for that."""
        first = _first_depth(impurity)
        steps = RUNGS_NEEDED - 1.0
        if self.selection is not None:
            excess = self.selection.left_out / impurity.settings.accuracy
            needed = STEP * np.log(excess) - np.log(self.selection.threshold)
            steps = max(steps, np.ceil((needed - first) / STEP))
        return self.at(float(first + steps * STEP))

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> Truncation:
        """Returns the first rung, which depends on the accuracy and the temperature."""
        return replace(self, depth=max(_first_depth(impurity), self.least_depth))

    def near(self, stored: Mapping[str, Any], impurity: Impurity) -> Self:
        """Returns the rung one step below the lower of the earlier result's and the expected."""
        if "threshold" not in stored:
            return self
        earlier = -np.log(stored["threshold"]) - STEP
        return self.at(float(min(earlier, self.expected(impurity).depth - STEP)))

    def size(self, impurity: Impurity) -> Size:
        """Returns the forecast size if the selection has to grow, and else that of no unknowns.

        A selection that does not grow always fits, since it keeps to the limits.
        """
        grows = self.selection is not None and self.depth > self.selection.depth
        return self.likely_size(impurity) if grows else Size.of_listed(0, 0)

    def likely_size(self, impurity: Impurity) -> Size:
        """Returns the last selection's size, times its expected growth to this depth."""
        last = self.selection
        if last is None:  # it begins with the elements of a density matrix
            return Size.of_listed(0, impurity.problem.model.hamiltonian.size)
        growth = max(1.0, last.growth_to(self.depth))
        return Size.of_listed(growth * last.unknowns, growth * last.count)

    def trial(self) -> Self:
        """Returns the cheapest sound rung, from whose size the others are forecast."""
        return replace(self, depth=SOUND_DEPTH)

    def error(self, values: Sequence[Array]) -> Array:
        """Returns the error from the rungs' differences; a single rung has only ``least_error``."""
        return super().error(values) if len(values) > 1 else np.zeros(np.shape(values[0]))

    def least_error(self, rungs: int) -> float:
        """Returns a multiple of what the selection leaves out; larger if it is cut or alone."""
        alone = rungs < RUNGS_NEEDED or self._selected.is_cut
        return self._selected.left_out * (LEFT_OUT_ALONE if alone else LEFT_OUT_SHARE)

    def adapt_tolerances(
        self, tolerances: Tolerances, problem: Problem, settings: Settings
    ) -> Tolerances:
        """Returns tolerances that favour no frequency, since the effects show which ones matter."""
        return replace(tolerances, favours_fermi_level=False)

    def indices(self, impurity: Impurity) -> IndexRule:
        """Returns the indices by weight. Their costs only order them: a selection has no cap."""
        return by_weight(impurity, self.depth)

    def built(self, impurity: Impurity) -> tuple[Self, Impurity]:
        """Returns the truncation with its ``rule``, and the impurity with the modes of that rule.

        A rung keeps every mode that it has had, and the costs while no mode is added. Weak modes
        come and go as a loop settles, and each return would ask for another selection.
        """
        last = self.selection
        if last is None or last.depth != self.depth:
            return replace(self, rule=self.indices(impurity)), impurity
        impurity = replace(impurity, environment=with_modes_of(impurity.environment, last.rule))
        wanted = self.indices(impurity)
        suits = environment_for_rule(impurity.environment, last.rule, wanted, cost_change=np.inf)
        return replace(self, rule=last.rule if suits else wanted), impurity

    def outdated(self) -> Self:
        """Returns the truncation marked to select again in any bath, from its present unknowns."""
        return replace(self, selection=replace(self._selected, is_outdated=True))

    def hierarchy(self, impurity: Impurity) -> Selection:
        """Returns the selection, which must have been made."""
        return self._selected

    @property
    def digest(self) -> str:
        """Returns a text that changes with the rule and with the selection."""
        return super().digest + (self.selection.digest if self.selection else "")

    def baths(self, impurity: Impurity) -> tuple[Modes, ...]:
        """Returns each block's modes, in the basis nearest to the selection's."""
        return impurity.environment.baths(self._selected.baths, rotated)

    def solved(self, density: Operator, rate: float) -> tuple[Self, tuple[str, ...]]:
        """Returns the truncation with rho and the rate in its selection, and any failure."""
        selection = replace(self._selected.with_density(density), slowest_rate=rate)
        updated = replace(self, selection=selection)
        if self._selected.converged:
            return updated, ()
        return updated, ("the solves by which the unknowns were selected did not converge",)

    def stored(self) -> dict[str, float]:
        """Returns the depth as "cap", and the threshold that the selection reached."""
        return {"cap": self.depth, "threshold": self._selected.threshold}

    def __str__(self) -> str:
        return f"by effect, down to {np.exp(-self.depth):.0e}"

    @property
    def _selected(self) -> Selection:
        assert self.selection is not None
        return self.selection


def _first_depth(impurity: Impurity) -> float:
    """Returns the depth of FIRST_RUNG, kept between SOUND_DEPTH and its usual value."""
    return round(float(np.clip(FIRST_RUNG.depth(impurity), SOUND_DEPTH, FIRST_RUNG.usual)), 1)
