"""Refine a transient until its error bands meet the accuracy.

The bath and the integrator come first. They are varied on the tiers up to 2, which are cheap and do
not depend on the modes' basis, unless those tiers are unphysical. Then the rungs are climbed, once.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.refine import FIXING_KEYS
from heom_mpi.accuracy.targets import DESCRIPTIONS
from heom_mpi.accuracy.transient import Transient
from heom_mpi.accuracy.transient_estimate import FINER, SEARCH, Estimator, Plan
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.dynamics.experiment import Experiment
from heom_mpi.heom.dynamics.measurement import Curves
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.impurity.problem import NONSENSE
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import GAIN_PER_RUNG, RUNGS_NEEDED
from heom_mpi.heom.truncation.kinds import least_for_accuracy, truncations_for_transient

MOST_REFINEMENTS = 5  # of one source
VARIED_SHARE = 0.4  # of the accuracy, for those sources together; the truncation gets the rest
# Of a truncation's usual steps, from one rung to the next; those between often agree by chance. The
# first step beyond two tiers changes so much that it needs none.
STRIDE = 2
PATIENCE = 5  # steps up the rungs, within which the truncation's error must halve

log = logging.getLogger(__name__)

TransientObserver = Callable[[Transient], None]


def refined_transient(
    solver: ImpuritySolver, experiment: Experiment, mu: float, observe: TransientObserver
) -> Transient:
    """Returns the transient once nothing more would help, with any targets that it misses.

    ``observe`` gets each estimate on the way, and ``mu`` is that of the experiment's model.
    """
    return _Refinement(solver, experiment, mu).result(observe)


class _Refinement:
    """The refinement of one transient."""

    def __init__(self, solver: ImpuritySolver, experiment: Experiment, mu: float) -> None:
        self._solver = solver
        self._settings = settings = solver.settings
        self._mu = mu
        self._tiers, self._first = truncations_for_transient(settings)
        self._experiment = experiment
        self._estimator = Estimator(solver, experiment)
        self._runs = self._estimator.runs
        self._truncation_errors: list[float] = []
        self._obstacle: str | None = None

    def result(self, observe: TransientObserver) -> Transient:
        """Returns the last estimate, with its misses."""
        plan = self._first_plan()
        latest = self._estimator.estimate(plan, None)
        while True:
            started = time.perf_counter()
            self._propagate(plan, is_first=not latest.history)
            if self._obstacle and latest.history and not self._estimator.ended_rungs(plan):
                break
            estimate = self._estimator.estimate(plan, self._obstacle)
            if self._obstacle and estimate.total > latest.total:
                break
            latest = self._with_step(estimate, latest.history, time.perf_counter() - started)
            observe(latest)
            if self._obstacle or (following := self._next_plan(plan, latest)) is None:
                break
            plan = following
        is_judged = self._obstacle or not self._settings.fixed_by
        missed = latest.target(self._settings.accuracy).misses(self._obstacle) if is_judged else []
        return replace(latest, misses=(*latest.misses, *missed), new_steps=0)

    def _propagate(self, plan: Plan, is_first: bool) -> None:
        """Carries out all runs that the plan's estimate needs, or notes the obstacle."""
        runs = [self._estimator.run(plan, rung) for rung in plan.rungs[-RUNGS_NEEDED:]]
        if plan.varied is not None:
            runs += [
                self._estimator.run(plan, plan.varied, source)
                for source in (None, *self._estimator.sources)
            ]
        try:
            with self._solver.time.enforced():
                if is_first:
                    self._runs.choose_integrator(self._estimator.run(plan, self._tiers))
                self._runs.finish(runs)
        except OutOfTime:
            self._obstacle = self._solver.time.reason
        except TooLarge as refusal:
            self._obstacle = f"in the next step {refusal}"

    def _first_plan(self) -> Plan:
        """Returns the plan to begin with. Raises ``TooLarge`` if the run cannot get anywhere."""
        plan = Plan(rungs=(self._first,), varied=self._tiers)
        run = self._estimator.run(plan, self._first)
        self._runs.equations(run)
        impurity = self._runs.impurity(run)
        if self._settings.is_boundless and not self._estimator.is_exact:
            self._solver.bytes_needed(impurity, least_for_accuracy(impurity))
        count = len(self._first.coarser_for_error(impurity))
        stride = STRIDE if self._settings.cap else 1
        lower = (self._first.below(impurity, stride * steps) for steps in range(count, -1, -1))
        return replace(plan, rungs=tuple(lower))

    def _with_step(
        self, estimate: Transient, history: tuple[Step, ...], seconds: float
    ) -> Transient:
        """Returns the estimate with its own row added to the history, which is of the last time."""
        up, down = estimate.curves["occupations"][-1].sum(axis=1)
        step = Step(
            iteration=len(history) + 1,
            rung=estimate.truncation.depth,
            unknowns=estimate.unknowns,
            mu=self._mu + estimate.mu_change,
            filling=up + down,
            double_occupancy=estimate.curves["double_occupancy"][-1].mean(),
            residual=np.nan,
            error=estimate.total,
            seconds=seconds,
            magnetization=up - down,
        )
        return replace(estimate, history=(*history, step))

    # What to refine

    def _next_plan(self, plan: Plan, estimate: Transient) -> Plan | None:
        """Returns the plan that refines the largest errors, or None if the run is to end."""
        accuracy = self._settings.accuracy
        top = plan.rungs[-1]
        if self._needs_balance(plan, estimate):
            log.info("the steady state hinges on a slow rate, so detailed balance fixes it")
            return replace(plan, is_balanced=True)
        if plan.varied is self._tiers and not self._estimator.is_exact:
            curves = self._runs.curves(self._estimator.run(plan, self._tiers))
            if not _is_physical(curves):
                log.info("two tiers are unphysical, so the bath is judged on the last rung")
                plan = replace(plan, varied=None)
        if self._settings.fixed_by or (plan.varied is not None and estimate.total <= accuracy):
            return replace(plan, varied=top) if plan.varied is None else None

        sizes = estimate.sizes
        of_rungs = sizes.pop("truncation")
        share = accuracy if self._estimator.is_exact else VARIED_SHARE * accuracy
        others = share if plan.varied is None else float(combined(sizes))
        if others > share and (finer := self._finer(plan, sizes, share)):
            return finer
        room = accuracy - others if others < accuracy else others / GAIN_PER_RUNG
        if of_rungs > room and (higher := self._higher(plan, of_rungs, room)):
            return higher
        if plan.varied is None:
            return replace(plan, varied=top)
        largest = max(sizes, key=sizes.__getitem__)
        self._obstacle = self._refusal(plan, largest)
        if of_rungs > sizes[largest]:
            self._obstacle = f"the last {PATIENCE} refinements have not halved it"
        return None

    def _needs_balance(self, plan: Plan, estimate: Transient) -> bool:
        """Returns whether a start in equilibrium moves too much with the bath's least change.

        A level outside the band does that. It is also too slow to drift far from where it is put.
        """
        experiment = self._experiment
        if plan.is_balanced or plan.varied is None or self._settings.fixed_by:
            return False
        is_thermal = experiment.initial is None and experiment.problem.in_equilibrium
        at_first = max(estimate.parts[source][0].max() for source in FINER)
        return is_thermal and at_first > self._settings.accuracy

    def _finer(self, plan: Plan, sizes: dict[str, float], share: float) -> Plan | None:
        """Returns the plan with the sources refined that take much of the ``share``, if any can."""
        refinements = dict(plan.refinements)
        for source, size in sizes.items():
            if size > share / 2 and not self._refusal(plan, source):
                log.info("refining %s: its part is %.1e", DESCRIPTIONS[source], size)
                refinements[source] = refinements.get(source, 0) + 1
        return None if refinements == plan.refinements else replace(plan, refinements=refinements)

    def _refusal(self, plan: Plan, source: str) -> str | None:
        """Returns why a source that is varied cannot be refined, or None if it can."""
        if source == SEARCH:
            return "the filling fixes mu too loosely for this drive; give model.mu in its place"
        key = FIXING_KEYS.get(source)
        if key and getattr(self._settings, key) is not None:
            return f"solver.{key} fixes {DESCRIPTIONS[source]}"
        if plan.refinements.get(source, 0) == MOST_REFINEMENTS:
            return f"{MOST_REFINEMENTS} refinements have not been enough"
        return None

    def _higher(self, plan: Plan, error: float, room: float) -> Plan | None:
        """Returns the plan with more rungs, or None if the truncation's ``error`` has stalled.

        It adds as many as are likely to bring that within the ``room``, but only one for each rank.
        """
        self._truncation_errors.append(error)
        earlier = self._truncation_errors[:-PATIENCE]
        if earlier and not min(self._truncation_errors[-PATIENCE:]) < min(earlier) / 2:
            return None
        likely = int(math.log(error / room, GAIN_PER_RUNG)) if math.isfinite(error) else 1
        count = min(likely, self._solver.machine.ranks, RUNGS_NEEDED)
        count = max(count, RUNGS_NEEDED - len(plan.rungs), 1)
        rungs = list(plan.rungs)
        impurity = self._runs.impurity(self._estimator.run(plan, rungs[-1]))
        for _ in range(count):
            rungs.append(rungs[-1].above(impurity, STRIDE if len(rungs) > 1 else 1))
        log.info("refining the truncation to %s: its part is %.1e", rungs[-1], error)
        varied = plan.varied if plan.varied is self._tiers else None
        return replace(plan, rungs=tuple(rungs), varied=varied)


def _is_physical(curves: Curves) -> bool:
    """Returns whether all occupations stay about between 0 and 1."""
    probabilities = np.hstack([curves["occupations"].ravel(), curves["double_occupancy"].ravel()])
    return bool((np.abs(probabilities - 0.5) < 0.5 + NONSENSE).all())
