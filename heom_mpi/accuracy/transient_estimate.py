"""The estimate of a transient's errors, from the runs of one plan.

Each source of error but the truncation is *varied*: solved once more with a finer tolerance.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.refine import FIXING_KEYS
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.accuracy.transient import Transient, band_of
from heom_mpi.accuracy.transient_runs import Run, Runs
from heom_mpi.heom.dynamics.experiment import Experiment
from heom_mpi.heom.dynamics.measurement import Measurement
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED, Truncation

# The factors on a resolution by which each source is varied, and refined. Each should shrink its
# error severalfold. The fit's part includes the smoothing, whose error is quadratic.
FINER = {
    "modes": {"modes": 0.1},
    "pade": {"pade": 0.1},
    "fit": {"fit": 0.2, "matching": 0.2, "smoothing": 0.45},
    "integrator": {"krylov": 0.1},
}
SEARCH = "fixed_point"  # the source that the search for a filling is; nothing refines it
ERROR_PER_CHANGE = 3.0  # which holds if such a step leaves two thirds of the error
LEAST_ERROR = 1e-9  # the balanced modes resolve a bath no better


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What an estimate rests on: the ``rungs``, and the hierarchy on which sources are ``varied``.

    That is None while it waits for the last rung. ``refinements`` counts those of each source. A
    steady start ``is_balanced`` if detailed balance helps to fix it.
    """

    rungs: tuple[Truncation, ...]
    varied: Truncation | None
    refinements: dict[str, int] = field(default_factory=dict)
    is_balanced: bool = False


class Estimator:
    """Names the runs that a plan needs, and turns what they have found into a transient.

    The experiment ``is_exact`` on two tiers if it has no interaction, and no key fixes the depth.
    Its ``sources`` of error are those that are varied.
    """

    def __init__(self, solver: ImpuritySolver, experiment: Experiment) -> None:
        self._settings = solver.settings
        self.is_exact = experiment.is_free and not solver.settings.fixed_by
        self.sources = (*FINER, SEARCH) if experiment.first_mu_change else tuple(FINER)
        self._measurement = Measurement(experiment, by_wick=self.is_exact)
        self.runs = Runs(solver, self._measurement)

    def run(self, plan: Plan, truncation: Truncation, varied: str | None = None) -> Run:
        """Returns the plan's run on a hierarchy, perhaps with one source ``varied``.

        If a key fixes that source, the varied run goes without the key.
        """
        factors: dict[str, float] = {}
        for source, finer in FINER.items():
            steps = plan.refinements.get(source, 0) + (source == varied)
            factors |= {name: factor**steps for name, factor in finer.items()}
        settings = self._settings
        if varied in FIXING_KEYS:
            settings = replace(settings, **{FIXING_KEYS[varied]: None})  # type: ignore[arg-type]
        resolution = Resolution(hold_populations=plan.is_balanced, **factors)  # type: ignore[arg-type]
        return Run(
            truncation=truncation,
            resolution=resolution,
            settings=settings,
            moves_mu=varied == SEARCH,
        )

    def ended_rungs(self, plan: Plan) -> list[Run]:
        """Returns the runs of the plan's rungs that have ended."""
        runs = (self.run(plan, rung) for rung in plan.rungs)
        return [run for run in runs if self.runs.trajectory(run).has_ended]

    def estimate(self, plan: Plan, obstacle: str | None) -> Transient:
        """Returns the transient on the highest rung that has ended, or else on the lowest.

        An ``obstacle`` says why the runs have not all ended.
        """
        ended = self.ended_rungs(plan) or [self.run(plan, plan.rungs[0])]
        top = ended[-1]
        rungs = [self.runs.curves(run) for run in ended[-RUNGS_NEEDED:]]
        curves = rungs[-1]
        if self.is_exact:
            of_rungs = {name: 0 * curve for name, curve in curves.items()}
        else:
            of_rungs = {name: top.truncation.error([c[name] for c in rungs]) for name in curves}
        parts = {"truncation": band_of(self._measurement, of_rungs)}
        for source in self.sources:
            parts[source] = np.full(parts["truncation"].shape, np.inf)
            if plan.varied is not None:
                parts[source] = ERROR_PER_CHANGE * self._change(plan, plan.varied, source)
        impurity = self.runs.impurity(top)
        if not parts["fit"].any():  # the fit met the finer tolerance too, and so stayed as it was
            misfits = [fit.error for lead in impurity.environment.leads for fit in lead.fits]
            parts["fit"] += max(misfits, default=0.0) / impurity.problem.coupling
        # A level that is taken as empty at first may have that much population.
        parts["modes"] = np.maximum(parts["modes"], max(LEAST_ERROR, impurity.tolerances.empty))
        return Transient(
            measurement=self._measurement,
            curves=curves,
            parts=parts,
            truncation=top.truncation,
            unknowns=top.truncation.size(impurity).unknowns,
            mu_change=self.runs.mu_change(top),
            mu_error=self._mu_error(plan, ended[-RUNGS_NEEDED:]),
            misses=tuple(self._failures(top, len(rungs), obstacle)),
        )

    def _mu_error(self, plan: Plan, rungs: list[Run]) -> float | None:
        """Returns the error of the mu on the last of some rungs, if it was searched for."""
        if SEARCH not in self.sources:
            return None
        if plan.varied is None:
            return np.inf
        parts = {}
        if not self.is_exact:
            of_rungs = [np.array(self.runs.mu_change(run)) for run in rungs]
            parts["truncation"] = float(rungs[-1].truncation.error(of_rungs))
        usual = self.runs.mu_change(self.run(plan, plan.varied))
        for source in self.sources:
            varied = self.runs.mu_change(self.run(plan, plan.varied, source))
            parts[source] = ERROR_PER_CHANGE * abs(varied - usual)
        return float(combined(parts))

    def _change(self, plan: Plan, hierarchy: Truncation, source: str) -> Array:
        """Returns the band of what varying a source changes on a hierarchy."""
        usual, varied = (self.runs.curves(self.run(plan, hierarchy, s)) for s in (None, source))
        return band_of(self._measurement, {name: varied[name] - usual[name] for name in usual})

    def _failures(self, run: Run, rungs: int, obstacle: str | None) -> list[str]:
        """Returns a sentence for each way in which a run, the last of so many rungs, has failed."""
        trajectory = self.runs.trajectory(run)
        failures = []
        if trajectory.has_bad_start:
            failures.append("the solve for the initial steady state has missed its tolerance")
        if len(trajectory.values) < len(self._measurement.experiment.measured_times):
            cause = "this hierarchy is unstable" if trajectory.has_ended else obstacle
            failures.append(f"the dynamics ends at t = {trajectory.time:.4g}: {cause}")
        elif 1 < rungs < RUNGS_NEEDED and not self._settings.fixed_by:
            failures.append(f"the error estimate rests on too few truncations: {obstacle}")
        return failures
