"""The propagations that a transient is estimated from, each with its own bath and hierarchy."""

from dataclasses import astuple, dataclass, replace
from functools import cache, partial

import numpy as np

from heom_mpi.accuracy.tolerances import Resolution, tolerances_for
from heom_mpi.heom.dynamics.equations import DrivenEquations
from heom_mpi.heom.dynamics.experiment import Experiment
from heom_mpi.heom.dynamics.measurement import Curves, Measurement
from heom_mpi.heom.dynamics.propagation import Trajectory
from heom_mpi.heom.dynamics.propagator import SAVED_AS, Propagator
from heom_mpi.heom.impurity.environment import Environment, Impurity
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.solve.filling import Root, solve_for_filling
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.heom.truncation.kinds import truncations_for_transient
from heom_mpi.linalg import compiled

STEP_SHARE = 0.02  # of the accuracy, for one step's error; a whole transient gathers about as much
STEADY_SHARE = 1e-4  # of that, for the initial state's residual, which a slow rate magnifies
TIGHTEST = 1e-12  # that rounding lets an integrator or a solve meet
# The work of the two integrators, in products with Lambda.
EXPLICIT_PER_RATE = 5.0  # for each unit of time and of the fastest mode's rate, to stay stable
IMPLICIT_PER_STOP = 100  # at least, since it starts again from the first order
WITHOUT_C = 30  # times slower are implicit steps without the compiled preconditioner


@dataclass(frozen=True, kw_only=True)
class Run:
    """One propagation: on a ``truncation``, with the bath of a ``resolution`` and ``settings``.

    The resolution's ``krylov`` is the factor on the integrator's tolerance. A run that
    ``moves_mu`` lies at the edge of the leeway that the search for a filling has left.
    """

    truncation: Truncation
    resolution: Resolution
    settings: Settings
    moves_mu: bool = False


def fitted(experiment: Experiment, settings: Settings, resolution: Resolution) -> Impurity:
    """Returns the impurity with its baths as modes, and with the experiment's structure."""
    settings = replace(settings, ranks_per_group=1)  # a propagation is one rank's task
    to_fit = experiment.problem_to_fit
    tiers, _ = truncations_for_transient(settings)
    tolerances = tolerances_for(to_fit, settings, resolution)
    tolerances = tiers.adapt_tolerances(tolerances, to_fit, settings)
    modes = Environment.of(to_fit, settings, tolerances, structure_of=experiment.structure)
    return Impurity(
        problem=experiment.problem, settings=settings, tolerances=tolerances, environment=modes
    )


class Runs:
    """Fits, propagates and remembers the runs of one measurement, all by the same integrator."""

    def __init__(self, solver: ImpuritySolver, measurement: Measurement) -> None:
        self._solver = solver
        self._measurement = measurement
        self._experiment = measurement.experiment
        self._propagator = Propagator(solver)
        self._is_stiff = False
        self._fitted = cache(partial(fitted, self._experiment))
        self._equations: dict[Run, DrivenEquations] = {}
        self._mu_changes: dict[Run, Root] = {}

    def choose_integrator(self, run: Run) -> None:
        """Takes the implicit integrator if, on this cheap run, it beats the explicit one.

        The explicit one's steps are bound to the fastest mode, so their number is known beforehand.
        """
        experiment = self._experiment
        equations = self.equations(run)
        fastest = max(np.linalg.norm(modes.rates, 2) for modes in equations.undriven.baths)
        rate = fastest + experiment.problem.model.excitation_range + experiment.reach
        explicit = EXPLICIT_PER_RATE * rate * experiment.end
        if not compiled.is_built():
            explicit /= WITHOUT_C
        if explicit > IMPLICIT_PER_STOP * (1 + len(equations.stops)):
            self._use(is_stiff=True)
            self.finish([run])
            self._use(is_stiff=bool(self.trajectory(run).products < explicit))

    def _use(self, is_stiff: bool) -> None:
        """Gives all runs one of the two integrators."""
        self._is_stiff = is_stiff
        self._equations = {run: replace(e, is_stiff=is_stiff) for run, e in self._equations.items()}

    def finish(self, runs: list[Run]) -> None:
        """Propagates these runs to their ends. If one is too large, those before it still end."""
        wanted = []
        try:
            for run in runs:
                wanted.append(self.equations(run))
                if run.resolution.hold_populations:
                    self._start_balanced(run)
        except TooLarge:
            self._propagator.finish(wanted)
            raise
        self._propagator.finish(wanted)

    def _start_balanced(self, run: Run) -> None:
        """Gives a run the steady state of detailed balance."""
        impurity = self._for_steady_state(run).with_mu_raised(self.mu_change(run))
        self._propagator.start_balanced(self.equations(run), impurity, run.truncation)

    def _for_steady_state(self, run: Run) -> Impurity:
        """Returns a run's impurity with the tolerances of the solver's own steady states."""
        tolerances = tolerances_for(self._experiment.problem, run.settings, run.resolution)
        return replace(self.impurity(run), tolerances=tolerances)

    def _search_mu(self, run: Run) -> None:
        """Finds the mu at which this run's own steady state has the filling, if one is asked for.

        So the differences between runs include what each approximation does through mu. A
        checkpoint keeps it, since the saved trajectories belong to its very digits.
        """
        filling = self._experiment.filling
        first = self._experiment.first_mu_change
        if filling is None or first is None:
            return
        run = replace(run, moves_mu=False)
        guess = next(reversed(self._mu_changes.values()), first)
        impurity = self._for_steady_state(run)
        saved = self._solver.cache.arrays
        key = f"{SAVED_AS} mu {self._equations_at(run, 0.0).undriven.digest(run.resolution)}"
        if key not in saved:
            root, _ = solve_for_filling(self._solver, impurity, run.truncation, filling, guess)
            saved[key] = np.array(astuple(root))
        self._mu_changes[run] = Root(*saved[key].tolist())

    def mu_change(self, run: Run) -> float:
        """Returns how far a run has moved mu for the filling. It starts no work."""
        root = self._mu_changes.get(replace(run, moves_mu=False))
        if root is None:
            return 0.0
        # Deep in a gap the leeway has no bound.
        leeway = min(root.leeway, self._experiment.problem.spectral_range)
        return root.position + run.moves_mu * leeway

    def impurity(self, run: Run) -> Impurity:
        """Returns the impurity with the modes of a run."""
        with self._solver.scheduler.watch("fit"):
            return self._fitted(run.settings, replace(run.resolution, krylov=1.0))

    def equations(self, run: Run) -> DrivenEquations:
        """Returns a run's equations. Raises ``TooLarge`` if a rank cannot hold them."""
        if run not in self._equations:
            self._search_mu(run)
            self._equations[run] = self._equations_at(run, self.mu_change(run))
        return self._equations[run]

    def _equations_at(self, run: Run, mu_change: float) -> DrivenEquations:
        """Returns a run's equations with H - mu_change N."""
        settings = run.settings
        problem = self._experiment.problem
        step = run.resolution.krylov * (settings.residual or STEP_SHARE * settings.accuracy)
        return DrivenEquations.of(
            self._experiment,
            self.impurity(run),
            run.truncation,
            self._solver.machine,
            mu_change=mu_change,
            operators=self._measurement.operators,
            tolerance=max(step, TIGHTEST),
            steady_residual=max(STEADY_SHARE * step, TIGHTEST, problem.rounding),
            is_stiff=self._is_stiff,
        )

    def trajectory(self, run: Run) -> Trajectory:
        """Returns how far a run has come. It starts no work."""
        if run not in self._equations:
            return Trajectory()
        return self._propagator.trajectory(self._equations[run])

    def curves(self, run: Run) -> Curves:
        """Returns a run's curves, with NaN where it has not come."""
        return self._measurement.curves(self.trajectory(run))
