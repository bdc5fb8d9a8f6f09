"""The error of chi(q) by its sources. Each is carried through the Bethe-Salpeter equation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, IntArray, RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.estimate import Estimate, apportioned
from heom_mpi.accuracy.response_quantities import LEAST_SIZE
from heom_mpi.dmft.susceptibility.bethe_salpeter import BetheSalpeter
from heom_mpi.dmft.susceptibility.bubble import Bubble
from heom_mpi.dmft.susceptibility.lattice_part import LatticePart
from heom_mpi.dmft.susceptibility.vertex import Vertex
from heom_mpi.heom.truncation.interface import Truncation

# A chi that is so many times the local one is near its divergence. There the bound holds for 1/chi.
MOST_ENHANCEMENT = 10.0
LOOP_GAIN = 2.0  # the relative error of the responses, over the loop's error

FIELD = "field's rungs"
BATHS = "baths' rungs"
# The errors that no refinement of the loop would shrink, as messages name them.
OWN_SOURCES = {
    FIELD: "the truncation of the impurity's response to the field",
    BATHS: "the truncation of the impurity's response to its bath",
    "solves": "the modes, steps and residuals of the impurity's response",
    "basis": "the changes of the bath that were not solved",
    "between orbitals": "the vertex between two orbitals, which is left out",
    "bubble": "the k-grid of the bubble, which is at its limit",
}

# A ladder's top truncation, and the vertex with one of its parts taken from each of those rungs.
OnRungs = tuple[Truncation, list[Vertex]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Susceptibility(Estimate):
    """An estimate of chi at some wave vectors, and whether the paramagnet ``is_unstable`` there."""

    is_unstable: Array

    def at(self, rows: IntArray) -> "Susceptibility":
        """Returns the susceptibility at some of its wave vectors, or at one."""
        return replace(
            self,
            value=np.take(self.value, rows),
            parts={name: np.take(part, rows) for name, part in self.parts.items()},
            least_size=np.take(self.least_size, rows),
            is_unstable=self.is_unstable[rows],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Errors:
    """chi from a ``vertex`` and a ``lattice``, in the ``fields``, with its errors.

    ``rungs`` show the truncation's error, by its source. But for that, the responses have the
    relative ``accuracy``.
    """

    approximation: Approximation
    lattice: LatticePart
    fields: RealArray
    vertex: Vertex
    rungs: dict[str, OnRungs]
    accuracy: float

    @cached_property
    def equation(self) -> BetheSalpeter:
        """Returns the equation that gives chi."""
        return BetheSalpeter(self.vertex, self.lattice.bubble, self.fields)

    @cached_property
    def _large(self) -> float:
        """Returns the chi beyond which its inverse is the better measure."""
        local = max(self.vertex.local, LEAST_SIZE / self.approximation.energy_scale)
        return MOST_ENHANCEMENT * local

    @cached_property
    def sizes(self) -> RealArray:
        """Returns what an error of chi is relative to."""
        chi = self.equation.chi
        least = np.maximum(LEAST_SIZE / self.approximation.energy_scale, chi**2 / self._large)
        return np.maximum(np.abs(chi), least)

    def _change(self, vertex: Vertex, bubble: Bubble) -> RealArray:
        """Returns how far chi moves for another vertex and bubble, to first order.

        The difference is taken of arctan(chi / large), which passes smoothly through a divergence.
        So the error of 1/chi is always that of chi over chi^2.
        """
        own = self.equation.chi / self._large
        other = BetheSalpeter(vertex, bubble, self.fields).chi / self._large
        return self._large * (1 + own**2) * np.arctan((other - own) / (1 + own * other))

    @cached_property
    def own(self) -> dict[str, RealArray]:
        """Returns the errors of the ``OWN_SOURCES``."""
        equation = self.equation
        parts = {
            "solves": self.accuracy * equation.sensitivity,
            "basis": equation.error_of_basis,
            "between orbitals": equation.error_of_mixing,
            "bubble": np.abs(self._on_coarse_grid),
        }
        for name, (truncation, vertices) in self.rungs.items():
            parts[name] = truncation.error([self._change(v, self.lattice.bubble) for v in vertices])
        return parts

    @cached_property
    def _on_coarse_grid(self) -> RealArray:
        return self._change(self.vertex, self.lattice.coarse)

    def _of_loop(self) -> dict[str, Array | float]:
        """Returns what the loop's errors do to chi: through Sigma in the bubble, and the bath."""
        budget = self.approximation.budget
        bubbles = self.lattice.moved
        changes = [self._change(self.vertex, each) - self._on_coarse_grid for each in bubbles]
        through_bath = LOOP_GAIN * budget.total * self.equation.sensitivity
        return apportioned(np.linalg.norm([*changes, through_bath], axis=0), budget.sizes)

    def relative(self, error: RealArray) -> float:
        """Returns the largest relative error."""
        return float((error / self.sizes).max())

    def result(
        self, bound: float, failures: tuple[str, ...] = (), obstacle: str | None = None
    ) -> Susceptibility:
        """Returns chi with all errors. An ``obstacle`` may have stopped the refinement."""
        hopeless = None
        if self.relative(combined(self.own)) > bound:
            source = max(self.own, key=lambda name: self.relative(self.own[name]))
            because = f": {obstacle}" if obstacle else ""
            hopeless = f"its largest part is {OWN_SOURCES[source]}{because}"
        return Susceptibility(
            value=self.equation.chi,
            parts={**self.own, **self._of_loop()},
            least_size=self.sizes,
            hopeless=hopeless,
            is_unstable=self.equation.is_unstable,
            failures=failures,
        )
