"""The latest solution with its errors, which a calculation hands on after every solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.accuracy import checks, grid
from heom_mpi.accuracy.budget import SOURCES, Budget
from heom_mpi.accuracy.error_band import ErrorBand, band_sizes
from heom_mpi.accuracy.refinement import Target
from heom_mpi.accuracy.rungs import Dress
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.solution import Solution, causal

INFINITESIMAL = 1e-11  # of the energy scale: gives undamped poles a width that the grid can find
BASE_POINTS = 1200
# How far a chord of the real grid may miss G: a share of the accuracy, and a limit; and Sigma and
# Delta. Tighter chords make larger files, and better sum rules.
CHORD_SHARE, LOOSEST_CHORD, CHORD_OF_OTHERS = 0.3, 1e-3, 0.02
# The areas below which a deviation is ignored, in G (times the accuracy), Sigma and Delta. Smaller
# ones spend more points on each pole.
FINEST_AREAS = np.array([1e-4, 1e-3, 1e-4, np.inf])
SMALL_GREEN = 0.1  # over the energy scale: below it the chord's tolerance is absolute


@dataclass(frozen=True, kw_only=True)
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
class Approximation:
    """``budget`` holds at the points ``matsubara`` and ``contour``; ``misses`` lists unmet targets.

    ``dress`` gives the reported G from Sigma, and ``hybridization`` the reported Delta. ``band_at``
    gives the error band of A at points just above the real axis.
    """

    solution: Solution
    settings: Settings
    resolution: Resolution
    dress: Dress
    hybridization: Dress
    band_at: Callable[[Array], ErrorBand]
    mu: float
    matsubara: Points
    contour: Points
    budget: Budget
    misses: tuple[str, ...]
    history: tuple[Step, ...]
    lattice_levels: Array | None = None
    lattice_filling: float | None = None  # if that is fixed, in place of mu
    basis: Array | None = None  # its columns are the solved flavours, if those are not the user's
    slowest_mode: float = 0.0
    state: dict[str, Array] = field(default_factory=dict)  # from which a loop can go on

    @property
    def energy(self) -> float:
        return self.budget.energy

    def functions(self, z: Points, make_causal: bool) -> Array:
        """The reported G, Sigma and Delta, and the hierarchy's own G, along axis 1."""
        own = self.solution.green(z)
        sigma = self.solution.self_energy(z, own)
        sigma = causal(sigma) if make_causal else sigma
        return np.stack([self.dress(z, sigma), sigma, self.hybridization(z, sigma), own], axis=1)

    def on_real_axis(self, omega: RealGrid) -> Array:
        """``functions``; a result at a given level is reported as it is, faults included."""
        z = omega + 1j * INFINITESIMAL * self.energy
        return self.functions(z, make_causal=self.settings.level is None)

    @cached_property
    def dense(self) -> tuple[Array, Array]:
        """A real grid on which straight lines are accurate, and the functions there."""
        problem, energy, accuracy = self.solution.problem, self.energy, self.settings.accuracy
        chord = min(CHORD_SHARE * accuracy, LOOSEST_CHORD)
        return grid.refined(
            self.on_real_axis,
            grid.base_grid(problem.temperature, problem.fermi_level, problem.reach, BASE_POINTS),
            typical=np.array([SMALL_GREEN / energy, energy, energy, 1 / energy]),
            tolerance=np.array([chord, CHORD_OF_OTHERS, CHORD_OF_OTHERS, np.inf]),
            finest=FINEST_AREAS * [accuracy, energy**2, energy**2, 1],
        )

    @cached_property
    def band(self) -> ErrorBand:
        """The error band on the dense grid."""
        return self.band_at(self.dense[0] + 1j * INFINITESIMAL * self.energy)

    @cached_property
    def checked(self) -> tuple[dict[str, Array], list[str]]:
        """Each check's violation with its limit, and a sentence for each that fails."""
        (omega, values), accuracy = self.dense, self.settings.accuracy
        found = checks.violations(self.solution, self.energy, accuracy, omega, values[:, 0])
        return checks.judged(found, max(accuracy, self.budget.total))

    def spectrum_target(self) -> Target | None:
        """The bound on the band of A. If that holds, a selection must also pass the checks.

        Its few points can miss a weak satellite, whose weight then has the wrong sign.
        """
        if (bound := self.settings.spectrum_accuracy) is not None:
            sizes, total = band_sizes(self.band, self.energy)
            if total > bound or self.solution.equations.selection is None:
                return Target(key="spectrum_accuracy", bound=bound, total=total, sizes=sizes)
        if self.solution.equations.selection is None:
            return None
        total, limit = np.max(list(self.checked[0].values()), axis=0)
        sizes = dict.fromkeys(SOURCES, 0.0) | {"truncation": total}
        return Target(key="checks", bound=limit, total=total, sizes=sizes)


Observer = Callable[[Approximation], None]
