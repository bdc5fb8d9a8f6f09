"""The chemical potential and the double counting, which advance with the loop."""

from collections.abc import Iterable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Slope:
    """An impurity's dn/dmu in a fixed bath.

    The ``present`` value is inferred from one that was ``measured``, and from ``least``, the lower
    bound ``least_slope`` at that time.
    """

    present: float
    measured: float
    least: float


@dataclass(frozen=True)
class Potentials:
    """The chemical potential ``mu``, and the ``double_counting`` V_dc of each shell.

    Both lower a site's levels, and only mu a ligand's. ``slopes`` has an entry for each shell, once
    a loop that moves mu or V_dc has measured them.
    """

    mu: float
    double_counting: tuple[float, ...] = (0.0,)
    slopes: tuple[Slope, ...] = ()

    @property
    def values(self) -> tuple[float, ...]:
        """Returns mu, and then each V_dc."""
        return (self.mu, *self.double_counting)

    def with_values(self, values: Iterable[float]) -> "Potentials":
        """Returns the potentials that have these ``values``, and the same slopes."""
        mu, *double_counting = map(float, values)
        return replace(self, mu=mu, double_counting=tuple(double_counting))

    def above(self, other: "Potentials") -> list[float]:
        """Returns mu + V_dc of each shell, minus the same sum for the ``other`` potentials."""
        pairs = zip(self.double_counting, other.double_counting, strict=True)
        return [self.mu - other.mu + (own - others) for own, others in pairs]
