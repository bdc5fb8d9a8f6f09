"""The latest solution with its errors, which a calculation hands on after every solve."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points, RealGrid
from heom_mpi.accuracy import checks, grid
from heom_mpi.accuracy.budget import SOURCES, Budget, combined
from heom_mpi.accuracy.error_band import ErrorBand, band_sizes, envelope
from heom_mpi.accuracy.ripples import RippleRepair, ripple_repair
from heom_mpi.accuracy.snapshots import Dress, spectrum_of
from heom_mpi.accuracy.targets import Target
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.impurity.problem import Settings
from heom_mpi.solve.solution import Solution, causal

INFINITESIMAL = 1e-11  # of the energy scale: gives undamped poles a width that the grid can find
BASE_POINTS = 1200
# How far a chord of the real grid may miss G: a share of the accuracy, and a limit; and Sigma and
# Delta. Tighter chords make larger files, and better sum rules.
CHORD_SHARE, LOOSEST_CHORD, CHORD_OF_OTHERS = 0.3, 1e-3, 0.02
FINEST_AREA = 1e-4  # of a deviation that is ignored; a smaller one spends more points on each pole
SMALL_GREEN = 0.1  # over the energy scale: below it the chord's tolerance is absolute


@dataclass(frozen=True, kw_only=True)
class Step:
    """A row of the history. ``rung`` is the truncation's depth. What does not apply is NaN."""

    iteration: int
    rung: float
    unknowns: float
    mu: float
    filling: float
    double_occupancy: float
    residual: float
    error: float
    seconds: float
    magnetization: float = np.nan

    @classmethod
    def of(
        cls,
        number: int,
        solution: Solution,
        mu: float,
        residual: float,
        error: float,
        seconds: float,
    ) -> "Step":
        up, down = np.split(solution.occupations, 2)
        return cls(
            iteration=number,
            magnetization=up.sum() - down.sum(),
            rung=solution.truncation.depth,
            unknowns=solution.unknowns,
            mu=mu,
            filling=solution.occupations.sum(),
            double_occupancy=solution.problem.model.double_occupancy(solution.density).mean(),
            residual=residual,
            error=error,
            seconds=seconds,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximation:
    """``budget`` holds at the points ``matsubara`` and ``contour``; ``misses`` lists unmet targets.

    ``dress`` gives the reported G from Sigma, and ``hybridization`` the reported Delta. ``band_at``
    gives the error band of A at points just above the real axis.
    """

    solution: Solution
    resolution: Resolution
    dress: Dress
    hybridization: Dress
    band_at: Callable[[Array], ErrorBand]
    mu: float
    matsubara: Points
    contour: Points
    budget: Budget
    history: tuple[Step, ...]
    new_steps: int = 1  # at the end of the history
    misses: tuple[str, ...] = ()
    is_coarse: bool = False  # no time is left for the dense grid, its error band and the checks
    others: tuple["Approximation", ...] = ()  # those of any further impurities
    limit: "Approximation | None" = None  # off the real axis, if sharp levels were widened
    wider: tuple["Approximation", ...] = ()  # one with wider levels, to compare with
    lattice_levels: Array | None = None
    lattice_filling: float | None = None  # if that is fixed, in place of mu
    basis: Array | None = None  # its columns are the solved flavours, if those are not the user's
    slowest_mode: float = 0.0
    compressibility: float = np.inf  # dn/dmu, if mu was searched for
    embedding: object = None  # the lattice around it
    state: object = None  # from which the run can go on

    @property
    def latest_steps(self) -> tuple[Step, ...]:
        return self.history[len(self.history) - self.new_steps :]

    @property
    def settings(self) -> Settings:
        return self.solution.impurity.settings

    @property
    def energy_scale(self) -> float:
        return self.budget.energy_scale

    def relabelled(self, **changes: object) -> "Approximation":
        """Like ``replace``, for fields that no function depends on. What is worked out stays."""
        other = copy(self)
        vars(other).update(changes)
        return other

    def coarse(self, reason: str) -> "Approximation":
        """Returns a copy whose result stays on the contour, and has that as a missed target."""
        miss = f"the spectra are broadened, on a coarse grid, and unchecked: {reason}"
        others = tuple(each.coarse(reason) for each in self.others)
        return self.relabelled(is_coarse=True, misses=(*self.misses, miss), others=others)

    def functions(self, z: Points, resolved: bool) -> Array:
        """Returns the reported G, Sigma and Delta along axis 1. Sigma may be ``resolved``."""
        solution = self.solution
        sigma = solution.resolved_self_energy(z) if resolved else solution.self_energy(z)
        return self._from_self_energy(z, sigma)

    def _from_self_energy(self, z: Points, sigma: Matrices) -> Array:
        """Returns G, Sigma and Delta along axis 1, for this Sigma(z)."""
        return np.stack([self.dress(z, sigma), sigma, self.hybridization(z, sigma)], axis=1)

    def just_above(self, omega: RealGrid) -> Points:
        """Returns w + i0, high enough for an undamped pole to be wider than the rounding of w."""
        return omega + 1j * INFINITESIMAL * np.maximum(self.energy_scale, np.abs(omega))

    @cached_property
    def _repair(self) -> RippleRepair | None:
        """Returns the repair of Sigma's ripples. A result at a fixed level stands as it is."""
        if not self.solution.truncation.is_repaired:
            return None
        return ripple_repair(self.solution, self.energy_scale, self.just_above)

    def on_real_axis(self, omega: RealGrid) -> Array:
        """Returns the reported G, Sigma and Delta at w + i0, along axis 1."""
        z = self.just_above(omega)
        if self._repair is None:
            return self.functions(z, self.solution.truncation.is_repaired)
        sigma = self.solution.flattened_self_energy(z) + self._repair(z)
        return self._from_self_energy(z, causal(sigma))

    @cached_property
    def dense(self) -> tuple[Array, Array]:
        """A real grid on which straight lines are accurate, and the functions there."""
        problem, scale, accuracy = self.solution.problem, self.energy_scale, self.settings.accuracy
        chord = min(CHORD_SHARE * accuracy, LOOSEST_CHORD)
        return grid.refined(
            self.on_real_axis,
            grid.first_grid(problem, BASE_POINTS),
            typical=np.array([SMALL_GREEN / scale, scale, scale]),
            tolerance=np.array([chord, CHORD_OF_OTHERS, CHORD_OF_OTHERS]),
            finest=FINEST_AREA * np.array([accuracy, scale**2, scale**2]),
        )

    @cached_property
    def band(self) -> ErrorBand:
        """Returns the error band on the dense grid. Repairing ripples counts as truncation."""
        omega, values = self.dense
        z = self.just_above(omega)
        band = self.band_at(z)
        if self._repair is None:
            return band
        green, sigma = values[:, 0], values[:, 1]
        # Dyson's equation at a fixed Delta spares a lattice one more sum over k.
        before = np.linalg.inv(np.linalg.inv(green) + sigma - self.solution.resolved_self_energy(z))
        moved = envelope(np.abs(spectrum_of(green - before)))
        return band | {"truncation": band["truncation"] + moved}

    @cached_property
    def checked(self) -> tuple[dict[str, Array], list[str]]:
        """Each check's violation with its limit, and a sentence for each that fails."""
        (omega, values), accuracy = self.dense, self.settings.accuracy
        z = self.just_above(omega)
        found = checks.violations(self.solution, self.energy_scale, accuracy, z, values[:, 0])
        return checks.judged(found, max(accuracy, self.budget.total))

    def real_axis_targets(self) -> Iterator[Target]:
        """The user's bound on the band of A, and the checks.

        A truncation can miss a weak satellite, whose weight then has the wrong sign.
        """
        if (bound := self.settings.spectrum_accuracy) is not None:
            sizes, total = band_sizes(self.band, self.energy_scale)
            settled = float(combined(sizes | {"fixed_point": 0.0})) if total > bound else total
            yield Target(
                key="spectrum_accuracy", bound=bound, total=total, settled=settled, sizes=sizes
            )
        total, limit = np.max(list(self.checked[0].values()), axis=0)
        sizes = dict.fromkeys(SOURCES, 0.0) | {"truncation": total}
        yield Target(key="checks", bound=limit, total=total, settled=total, sizes=sizes)


Observer = Callable[[Approximation], None]
