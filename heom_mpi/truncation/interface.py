"""What the rest of the code may ask of a truncation."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, ClassVar, Self

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.bath.balance import rotated
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.impurity.environment import Impurity
from heom_mpi.impurity.hierarchies import Hierarchy
from heom_mpi.impurity.memory import Size
from heom_mpi.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.truncation.indices import fitted_into

RUNGS_NEEDED = 3  # two give one difference, which can vanish by chance
# The error falls about this much per rung, but not monotonically: the last difference can be small
# by chance, so the one before it counts too. A larger share of them is safer, and costs rungs.
GAIN_PER_RUNG, DIFFERENCE_SHARE = 3.0, 0.6


@dataclass(frozen=True, eq=False, kw_only=True)
class Truncation(ABC):
    """One way to make the hierarchy finite, at one ``depth``. A deeper one keeps more unknowns.

    Each truncation that a run solves is a *rung*. One that has been ``built`` remembers its
    ``rule`` and its ``modes``, for the next solve. A checkpoint saves all fields by their names.
    """

    depth: float = 0.0
    least_depth: float = 0.0  # no plan goes below it
    climbs: bool = True  # false if the user or the problem has fixed the depth
    strides: tuple[float, ...] = ()  # the steps up to it, as shares of whole ones; 1 if left out
    rule: IndexRule | None = None
    modes: tuple[Modes, ...] = ()

    is_repaired: ClassVar[bool] = True  # by causality and Wick's theorem, where those apply
    is_costly_to_rebuild: ClassVar[bool] = False  # so that a run avoids going down again

    # Its size

    @abstractmethod
    def higher(self, impurity: Impurity) -> Self:
        """The next rung, with an error about GAIN_PER_RUNG times smaller."""

    def enough_for(self, impurity: Impurity, gain: float) -> Self:
        """The next rung, if its error need only be so many times smaller."""
        return self.higher(impurity)

    @abstractmethod
    def lower(self, impurity: Impurity) -> Self | None:
        """The rung before, if there is one."""

    def expected(self, impurity: Impurity) -> Self:
        """The rung on which a run is expected to end."""
        return self

    def planned(self, impurity: Impurity, rungs: int = RUNGS_NEEDED) -> "Truncation":
        """The first of about so many rungs."""
        return self

    def near(self, stored: Mapping[str, Any], impurity: Impurity) -> "Truncation":
        """Kept from the cheap rungs below an earlier result's, where its branch may vanish."""
        return self

    def at(self, depth: float) -> Self:
        return replace(self, depth=depth, least_depth=depth)

    def above(self, impurity: Impurity, steps: int) -> Self:
        return self.higher(impurity).above(impurity, steps - 1) if steps > 0 else self

    def below(self, impurity: Impurity, steps: int) -> Self:
        """So many rungs lower, or as far as they go."""
        lower = self.lower(impurity) if steps > 0 else None
        return self if lower is None else lower.below(impurity, steps - 1)

    # Its cost

    def size(self, impurity: Impurity) -> Size:
        """What building it afresh would give, as far as that is known."""
        return replace(self, rule=None).hierarchy(impurity).size

    def likely_size(self, impurity: Impurity) -> Size:
        """Of its next solve, even if that needs nothing built."""
        return self.size(impurity)

    def trial(self) -> Self | None:
        """What must be built first, if ``size`` cannot count the unknowns."""
        return None

    # Its error

    def error(self, values: Sequence[Array]) -> Array:
        """That of a quantity, from its values on the rungs up to this one."""
        if len(values) == 1:
            return np.full(np.shape(values[0]), np.inf)
        # Each difference counts by how far the run has climbed since.
        steps = np.abs(np.diff(values[-RUNGS_NEEDED - 1 :], axis=0))[::-1]
        pairs = zip(steps, accumulate([0, *self.strides[::-1], 1, 1]), strict=False)
        recent = [step / GAIN_PER_RUNG**since for step, since in pairs if since < RUNGS_NEEDED - 1]
        return DIFFERENCE_SHARE * np.max(recent, axis=0)

    def least_error(self, rungs: int) -> float:
        """Of G times the energy scale, however well so many rungs agree."""
        return 0.0

    def beside(self, impurity: Impurity) -> list[Self]:
        """The cheaper rungs that show the error of one that does not climb, lowest first."""
        nearer = None if self.climbs else self.lower(impurity)
        return [rung for rung in (nearer and nearer.lower(impurity), nearer) if rung]

    # Building it

    def adapted(self, tolerances: Tolerances, problem: Problem, settings: Settings) -> Tolerances:
        """The tolerances that go with this truncation."""
        return tolerances

    @abstractmethod
    def indices(self, impurity: Impurity) -> IndexRule: ...

    def built(self, impurity: Impurity) -> tuple[Self, Impurity]:
        """The last rule stays while it suits, which saves assembly and keeps a loop's map smooth.

        The impurity comes back with the modes that the rule has.
        """
        wanted, environment = self.indices(impurity), impurity.environment
        if self.rule is not None and (fitted := fitted_into(environment, self.rule, wanted)):
            return self, replace(impurity, environment=fitted)
        return replace(self, rule=wanted, modes=environment.baths()), impurity

    @abstractmethod
    def hierarchy(self, impurity: Impurity) -> Hierarchy:
        """The unknowns of its ``rule`` if it has been built, or else of its ``indices``."""

    @property
    def digest(self) -> str:
        """It changes with the unknowns that were built."""
        return repr(self.rule)

    def baths(self, impurity: Impurity) -> tuple[Modes, ...]:
        """The modes, turned towards those that it was built with."""
        return impurity.environment.baths(self.modes, rotated)

    def solved(self, density: Operator) -> tuple[Self, tuple[str, ...]]:
        """With what it learns from the steady state; and the failures in building it."""
        return self, ()

    def for_responses(self, impurity: Impurity) -> "Truncation":
        """The rung for other functions than G."""
        return self

    # Reporting it

    @abstractmethod
    def stored(self) -> dict[str, float]:
        """Its keys in a result's ``/hierarchy``."""

    @abstractmethod
    def __str__(self) -> str: ...
