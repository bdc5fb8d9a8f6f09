"""What the rest of the code may ask of a truncation."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, ClassVar, Self

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.hierarchies import TruncatedHierarchy
from heom_mpi.heom.impurity.memory import Size
from heom_mpi.heom.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.heom.truncation.indices import environment_for_rule
from heom_mpi.physics.bath.balance import rotated
from heom_mpi.physics.bath.modes import Modes

RUNGS_NEEDED = 3  # two give one difference, which can vanish by chance
GAIN_PER_RUNG = 3.0  # the error falls by about this factor per rung, but not monotonically
# The error is this share of the differences between rungs. The last one can be small by chance, so
# the one before it counts too. A larger share is safer, and costs rungs.
DIFFERENCE_SHARE = 0.6


@dataclass(frozen=True, eq=False, kw_only=True)
class Truncation(ABC):
    """One way to make the hierarchy finite, at one ``depth``. A deeper one keeps more unknowns.

    Each truncation that a run solves is a *rung*. One that has been ``built`` remembers its
    ``rule`` and its ``modes``, for the next solve. A checkpoint saves all fields by their names.
    """

    depth: float = 0.0
    least_depth: float = 0.0  # no plan goes below it
    is_refinable: bool = True  # false if the user or the problem has fixed the depth
    strides: tuple[float, ...] = ()  # the steps up to it, as shares of whole ones; 1 if left out
    rule: IndexRule | None = None
    modes: tuple[Modes, ...] = ()

    is_repaired: ClassVar[bool] = True  # by causality and Wick's theorem, where those apply
    is_selected: ClassVar[bool] = False  # so that its unknowns can differ between equal flavours
    is_costly_to_rebuild: ClassVar[bool] = False  # so that a run avoids going down again
    caution: ClassVar[float] = 1.0  # the factor on its error of a current, or of a derivative

    # Its size

    @abstractmethod
    def higher(self, impurity: Impurity) -> Self:
        """Returns the next rung, whose error is about GAIN_PER_RUNG times smaller."""

    def enough_for(self, impurity: Impurity, gain: float) -> Self:
        """Returns the next rung, for an error that has to become ``gain`` times smaller."""
        return self.higher(impurity)

    @abstractmethod
    def lower(self, impurity: Impurity) -> Self | None:
        """Returns the rung before this one, or None if there is none."""

    def expected(self, impurity: Impurity) -> Self:
        """Returns the rung on which a run is expected to meet its accuracy."""
        return self

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> "Truncation":
        """Returns the rung on which to begin, so that a run ends after about so many ``rungs``.

        It may be of another kind, if that suits the impurity better.
        """
        return self

    def near(self, stored: Mapping[str, Any], impurity: Impurity) -> "Truncation":
        """Returns the rung on which to begin from an earlier result with this ``/hierarchy``.

        It skips the cheap rungs far below that result's, on which its branch may vanish.
        """
        return self

    def replacement(self, impurity: Impurity) -> "Truncation | None":
        """Returns a first rung of another kind, if starting anew there is faster than this rung."""
        return None

    def at(self, depth: float) -> Self:
        """Returns this truncation at another depth, below which no later plan goes."""
        return replace(self, depth=depth, least_depth=depth)

    def above(self, impurity: Impurity, steps: int) -> Self:
        """Returns the rung that lies ``steps`` higher."""
        return self.higher(impurity).above(impurity, steps - 1) if steps > 0 else self

    def below(self, impurity: Impurity, steps: int) -> Self:
        """Returns the rung that lies ``steps`` lower, or the lowest if there are fewer."""
        lower = self.lower(impurity) if steps > 0 else None
        return self if lower is None else lower.below(impurity, steps - 1)

    # Its cost

    def size(self, impurity: Impurity) -> Size:
        """Returns the size that building it afresh would give, as far as that is known."""
        return replace(self, rule=None).hierarchy(impurity).size

    def likely_size(self, impurity: Impurity) -> Size:
        """Returns the expected size of its next solve, even if that needs nothing built."""
        return self.size(impurity)

    def trial(self) -> Self | None:
        """Returns a small rung to build first if ``size`` cannot count the unknowns, else None."""
        return None

    # Its error

    def error(self, values: Sequence[Array]) -> Array:
        """Returns the error of a quantity, from its ``values`` on the rungs up to this one.

        It is DIFFERENCE_SHARE max_k |d_k| / GAIN_PER_RUNG^s_k, over the last differences d_k
        between rungs. Here s_k < RUNGS_NEEDED - 1 counts the whole steps taken since d_k. A single
        value has an infinite error.
        """
        if len(values) == 1:
            return np.full(np.shape(values[0]), np.inf)
        # Each difference counts by how far the run has refined since.
        steps = np.abs(np.diff(values[-RUNGS_NEEDED - 1 :], axis=0))[::-1]
        pairs = zip(steps, accumulate([0, *self.strides[::-1], 1, 1]), strict=False)
        recent = [step / GAIN_PER_RUNG**since for step, since in pairs if since < RUNGS_NEEDED - 1]
        return DIFFERENCE_SHARE * np.max(recent, axis=0)

    def least_error(self, rungs: int) -> float:
        """Returns a floor for the error of G times the energy scale, after so many ``rungs``."""
        return 0.0

    def coarser_for_error(self, impurity: Impurity) -> list[Self]:
        """Returns up to two cheaper rungs, lowest first, that show the error of a fixed depth.

        A truncation that a run refines needs none.
        """
        nearer = None if self.is_refinable else self.lower(impurity)
        if nearer is None:
            return []
        further = nearer.lower(impurity)
        return [nearer] if further is None else [further, nearer]

    # Building it

    def adapt_tolerances(
        self, tolerances: Tolerances, problem: Problem, settings: Settings
    ) -> Tolerances:
        """Returns the tolerances, changed as this kind of truncation needs them."""
        return tolerances

    @abstractmethod
    def indices(self, impurity: Impurity) -> IndexRule:
        """Returns the indices of the impurity's present modes, with their costs and the limit."""

    def built(self, impurity: Impurity) -> tuple[Self, Impurity]:
        """Returns the truncation with its ``rule``, and the impurity with the modes of that rule.

        The last rule stays while it suits, which saves assembly and keeps a loop's map smooth.
        """
        wanted = self.indices(impurity)
        environment = impurity.environment
        if self.rule is not None:
            fitted = environment_for_rule(environment, self.rule, wanted)
            if fitted is not None:
                return self, replace(impurity, environment=fitted)
        return replace(self, rule=wanted, modes=environment.baths()), impurity

    @abstractmethod
    def hierarchy(self, impurity: Impurity) -> TruncatedHierarchy:
        """Returns the unknowns of its ``rule`` if it has been built, or else of its ``indices``."""

    @property
    def digest(self) -> str:
        """Returns a text that changes whenever the unknowns that were built do."""
        return repr(self.rule)

    def baths(self, impurity: Impurity) -> tuple[Modes, ...]:
        """Returns each block's modes, in the basis nearest to the one that it was built with."""
        return impurity.environment.baths(self.modes, rotated)

    def outdated(self) -> Self:
        """Returns the truncation marked to select its unknowns again, if it selects any."""
        return self

    def solved(self, density: Operator, rate: float) -> tuple[Self, tuple[str, ...]]:
        """Returns the truncation updated by a solve's rho and slowest rate, and any failures."""
        return self, ()

    def for_responses(self, impurity: Impurity) -> "Truncation":
        """Returns the rung on which to solve for other correlation functions than G."""
        return self

    # Reporting it

    @abstractmethod
    def stored(self) -> dict[str, float]:
        """Returns its keys and values in a result's ``/hierarchy``."""

    @abstractmethod
    def __str__(self) -> str: ...
