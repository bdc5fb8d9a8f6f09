"""The latest solution with its errors, which a calculation hands on after every solve."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points, RealGrid
from heom_mpi.accuracy import checks
from heom_mpi.accuracy.budget import SOURCES, Budget, combined
from heom_mpi.accuracy.error_band import ErrorBand, band_sizes, envelope
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.accuracy.ripples import RippleRepair, ripple_repair
from heom_mpi.accuracy.snapshots import OfSelfEnergy, spectrum_of
from heom_mpi.accuracy.targets import Target
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.heom.frequencies import grid
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.solve.solution import Solution, causal

# The real grid, and how far a straight line between two of its points (a chord) may miss. Tighter
# chords make larger files, and better sum rules.
BASE_POINTS = 1200  # before any bisection
CHORD_SHARE = 0.3  # of the accuracy, for G
LOOSEST_CHORD = 1e-3  # for G, at any accuracy
CHORD_OF_OTHERS = 0.02  # for Sigma and Delta
FINEST_AREA = 1e-4  # of a deviation that is ignored; a smaller one spends more points on each pole


@dataclass(frozen=True, kw_only=True)
class Step:
    """One solve's row of a result's history. What does not apply is NaN.

    ``rung`` is the truncation's depth, ``residual`` is the DMFT loop's, and ``error`` is the
    budget's total. ``double_occupancy`` is the mean over the orbitals.
    """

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
        """Returns the row of the solve with this ``number``, with the averages of its solution."""
        return cls(
            iteration=number,
            magnetization=solution.problem.model.magnetization(solution.steady.density),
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
    """One impurity's latest solution, with its error budget and all that a result is made from.

    What is needed on the real axis is costly, and is worked out once, when it is first asked for:
    the ``dense`` grid, the error ``band`` of A, and the checks.
    """

    solution: Solution
    resolution: Resolution
    dyson: OfSelfEnergy  # Dyson's equation, which gives the reported G from z and Sigma
    hybridization: OfSelfEnergy  # gives the reported Delta from z and Sigma
    band_at: Callable[[Array], ErrorBand]  # gives the error of A at points just above the real axis
    mu: float
    matsubara: Points  # where the budget has G and Sigma
    contour: Points  # where the budget has A and Im Sigma, above the real axis
    budget: Budget
    history: tuple[Step, ...]
    new_steps: int = 1  # how many rows at the end of the history no observer has seen
    misses: tuple[str, ...] = ()  # a sentence for each target that is not met
    is_coarse: bool = False  # it stays on the contour, without a dense grid, its band and checks
    others: tuple["Approximation", ...] = ()  # those of a cell's further impurities
    rungs: tuple[Solution, ...] = ()  # those of one impurity that show its error, up to this one

    # A bath of sharp levels is solved with the levels widened.
    limit: "Approximation | None" = None  # extrapolated to zero width; only off the real axis
    narrowest: tuple["Approximation", ...] = ()  # the last two widths, which give the responses

    lattice_levels: Array | None = None  # the one-body matrix of a lattice's site
    lattice_filling: float | None = None  # if that is fixed, in place of mu
    basis: Array | None = None  # its columns are the solved flavours, if those are not the user's
    slowest_mode: float = 0.0  # the largest eigenvalue of the linearised DMFT iteration
    compressibility: float = np.inf  # dn/dmu, if mu was searched for

    # These two are only carried along. The DMFT loop's types cannot be named here, since it imports
    # this folder; whoever looks inside them checks the type first.
    embedding: object = None  # the loop's ``Embedding``, or None without a lattice
    state: object = None  # from which the run can go on; a checkpoint saves a ``LoopState``

    @property
    def latest_steps(self) -> tuple[Step, ...]:
        """Returns the rows of the history that are new since the last approximation."""
        return self.history[len(self.history) - self.new_steps :]

    @property
    def settings(self) -> Settings:
        """Returns the solver's settings, with which the solution was found."""
        return self.solution.impurity.settings

    @property
    def energy_scale(self) -> float:
        """Returns the unit of ``accuracy``: an error of G counts times this energy."""
        return self.budget.energy_scale

    def replace_keeping_cache(self, **changes: object) -> "Approximation":
        """Returns a copy with these fields changed, which keeps the real-axis results found so far.

        ``dataclasses.replace`` would drop the cached properties, and a lattice would repeat its
        sums over k. So change only fields that those properties do not read: ``new_steps``,
        ``misses``, ``is_coarse``, ``others``, ``basis`` and ``state``.
        """
        other = copy(self)  # the cached values are in the instance's dictionary, and come along
        vars(other).update(changes)  # a frozen dataclass refuses plain assignment
        return other

    def coarse(self, reason: str) -> "Approximation":
        """Returns a copy whose result stays on the contour, and has that as a missed target."""
        miss = f"the spectra are broadened, on a coarse grid, and unchecked: {reason}"
        others = tuple(each.coarse(reason) for each in self.others)
        return self.replace_keeping_cache(
            is_coarse=True, misses=(*self.misses, miss), others=others
        )

    def functions(self, z: Points, resolved: bool) -> Array:
        """Returns the reported G, Sigma and Delta at the points z, along axis 1.

        With ``resolved``, Sigma is the solution's ``resolved_self_energy``, which is meant for
        points close to the real axis.
        """
        solution = self.solution
        sigma = solution.resolved_self_energy(z) if resolved else solution.self_energy(z)
        return self._from_self_energy(z, sigma)

    def _from_self_energy(self, z: Points, sigma: Matrices) -> Array:
        """Returns G, Sigma and Delta along axis 1, for this Sigma(z)."""
        return np.stack([self.dyson(z, sigma), sigma, self.hybridization(z, sigma)], axis=1)

    def just_above(self, omega: RealGrid) -> Points:
        """Returns w + i0, high enough for an undamped pole to be wider than the rounding of w."""
        return omega + 1j * grid.INFINITESIMAL * np.maximum(self.energy_scale, np.abs(omega))

    @cached_property
    def _repair(self) -> RippleRepair | None:
        """Returns the repair of Sigma's ripples. At a fixed ``solver.level`` there is none."""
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
        """Returns a real grid on which straight lines are accurate, and ``on_real_axis`` there."""
        scale = self.energy_scale
        accuracy = self.settings.accuracy
        chord = min(CHORD_SHARE * accuracy, LOOSEST_CHORD)
        return grid.refined(
            self.on_real_axis,
            grid.first_grid(self.solution.problem, BASE_POINTS),
            typical=np.array([grid.SMALL_GREEN / scale, scale, scale]),
            tolerance=np.array([chord, CHORD_OF_OTHERS, CHORD_OF_OTHERS]),
            finest=FINEST_AREA * np.array([accuracy, scale**2, scale**2]),
        )

    @cached_property
    def band(self) -> ErrorBand:
        """Returns the error band on the dense grid.

        Flattening Sigma and repairing its ripples count as truncation. Every rung is flattened
        alike, so that error is measured by flattening twice as widely.
        """
        omega, values = self.dense
        z = self.just_above(omega)
        band = self.band_at(z)
        solution = self.solution
        if not solution.truncation.is_repaired:
            return band
        green = values[:, 0]
        sigma = values[:, 1]
        # Dyson's equation at a fixed Delta spares a lattice two more sums over k.
        free = np.linalg.inv(green) + sigma
        unrepaired = sigma if self._repair is None else solution.resolved_self_energy(z)
        flatter = causal(solution.flattened_self_energy(z, wider=2))
        greens = np.array([green, *(np.linalg.inv(free - each) for each in (unrepaired, flatter))])
        moved = sum(envelope(np.abs(spectrum_of(step))) for step in np.diff(greens, axis=0))
        return band | {"truncation": band["truncation"] + moved}

    @cached_property
    def checked(self) -> tuple[dict[str, Array], list[str]]:
        """Returns [violation, limit] for each check, and a sentence for each that fails."""
        omega, values = self.dense
        accuracy = self.settings.accuracy
        z = self.just_above(omega)
        found = checks.violations(self.solution, self.energy_scale, accuracy, z, values[:, 0])
        return checks.with_limits(found, max(accuracy, self.budget.total))

    @cached_property
    def known_flows(self) -> dict[bool, dict[str, Estimate]]:
        """Returns the table in which ``plain_flows`` keeps its estimates, by ``with_heat``."""
        return {}

    def real_axis_targets(self) -> Iterator[Target]:
        """Yields the target ``spectrum_accuracy``, if the user has set it, and that of the checks.

        A failed check is blamed on the truncation, which can miss a weak satellite, whose weight
        then has the wrong sign. A coarse result has neither target.
        """
        if self.is_coarse:
            return
        bound = self.settings.spectrum_accuracy
        if bound is not None:
            sizes, total = band_sizes(self.band, self.energy_scale)
            settled = float(combined(sizes | {"fixed_point": 0.0})) if total > bound else total
            yield Target(
                key="spectrum_accuracy",
                measure="the error band of A",
                bound=bound,
                total=total,
                settled=settled,
                sizes=sizes,
                is_on_real_axis=True,
            )
        total, limit = np.max(list(self.checked[0].values()), axis=0)
        sizes = dict.fromkeys(SOURCES, 0.0) | {"truncation": total}
        yield Target(key="checks", bound=limit, total=total, settled=total, sizes=sizes)


Observer = Callable[[Approximation], None]  # is told of each, to show progress or save a checkpoint
