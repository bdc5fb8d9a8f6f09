"""What a calculation hands, after every solve, to the analysis."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy import grid
from heom_mpi.accuracy.band import Band, band_sizes
from heom_mpi.accuracy.budget import Budget
from heom_mpi.accuracy.ladder import Dress
from heom_mpi.accuracy.refinement import Target
from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.solution import Solution, causal

INFINITESIMAL = 1e-11  # of the energy scale: gives undamped poles a width that the grid can find
BASE_POINTS = 1200


@dataclass(frozen=True)
class Step:
    """One solve, for the progress line and the history. What does not apply is NaN."""

    iteration: int
    rung: float
    unknowns: float
    mu: float
    filling: float
    double_occupancy: float
    residual: float
    error: float
    seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """``budget`` holds at the points ``matsubara`` and ``contour``; ``misses`` lists unmet targets.

    ``dress`` gives the reported G from Sigma, and ``hybridization`` the reported Delta. ``band_at``
    gives the error band of A at points just above the real axis.
    """

    solution: Solution
    settings: Settings
    dress: Dress
    hybridization: Dress
    band_at: Callable[[Array], Band]
    mu: float
    matsubara: Array
    contour: Array
    budget: Budget
    misses: tuple[str, ...]
    history: tuple[Step, ...]
    band_centers: Array | None = None
    slowest_mode: float = 0.0
    state: dict[str, Array] = field(default_factory=dict)  # from which a loop can go on

    @property
    def energy(self) -> float:
        return self.budget.energy

    def functions(self, z: Array, make_causal: bool) -> Array:
        """The reported G, Sigma and Delta, and the hierarchy's own G, along axis 1."""
        own = self.solution.green(z)
        sigma = self.solution.self_energy(z, own)
        sigma = causal(sigma) if make_causal else sigma
        return np.stack([self.dress(z, sigma), sigma, self.hybridization(z, sigma), own], axis=1)

    def on_real_axis(self, omega: Array) -> Array:
        """``functions``; a result at a given level is reported as it is, faults included."""
        z = omega + 1j * INFINITESIMAL * self.energy
        return self.functions(z, make_causal=self.settings.level is None)

    @cached_property
    def dense(self) -> tuple[Array, Array]:
        """A real grid on which straight lines are accurate, and the functions there."""
        problem, energy, accuracy = self.solution.problem, self.energy, self.settings.accuracy
        return grid.refined(
            self.on_real_axis,
            grid.base_grid(problem.temperature, problem.fermi_level, problem.reach, BASE_POINTS),
            typical=np.array([0.1 / energy, energy, energy, 1 / energy]),
            tolerance=np.array([min(0.3 * accuracy, 1e-3), 0.02, 0.02, np.inf]),
            finest=np.array([1e-4 * accuracy, 1e-3 * energy**2, 1e-4 * energy**2, np.inf]),
        )

    @cached_property
    def band(self) -> Band:
        """The error band on the dense grid."""
        return self.band_at(self.dense[0] + 1j * INFINITESIMAL * self.energy)

    def spectrum_target(self) -> Target | None:
        if self.settings.spectrum_accuracy is None:
            return None
        sizes, total = band_sizes(self.band, self.energy)
        return Target("spectrum_accuracy", self.settings.spectrum_accuracy, total, sizes)


Observer = Callable[[Outcome], None]
