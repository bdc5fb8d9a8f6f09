"""How large a calculation will be, before it runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from heom_mpi.accuracy.rungs import lowest_last_rung, planned_rung, selected_last_rung
from heom_mpi.accuracy.tolerances import Resolution, tolerances_for
from heom_mpi.config.calculation import Calculation, calculation_of
from heom_mpi.config.tables import Config
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.errors import errors_in
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.impurity.channels import green_channels
from heom_mpi.impurity.costs import Workload
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.filling import atomic_shift
from heom_mpi.impurity.memory import Machine, Size
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.selection import Selection
from heom_mpi.impurity.session import with_solver
from heom_mpi.impurity.solver import ImpuritySolver

MODEST_BYTES = 1e9  # a job asks for twice its need, and most sites have 2 GB for a core
TRIAL_RUNG = 8.0  # of the selection that a forecast starts from; a higher one is slower, and surer


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpectedSize:
    """Exact for a fixed truncation of a given bath; else for the first bath and a usual rung.

    A run is refused if the ``least`` does not fit.
    """

    problem: Problem
    environment: Environment
    rung: float
    size: Size
    least: Size
    channels: int

    @classmethod
    def by_weight(cls, calculation: Calculation) -> "ExpectedSize":
        problem, settings = _first_problem(calculation), calculation.settings
        tolerances = tolerances_for(problem, settings, Resolution())
        environment = Environment.of(problem, settings, tolerances)
        rung = planned_rung(problem, environment, settings)
        lowest = lowest_last_rung(problem, environment, settings)
        size, least = (
            Size.of(environment, environment.truncation(r, settings.level is not None))
            for r in (rung, lowest)
        )
        return cls(
            problem=problem,
            environment=environment,
            rung=rung,
            size=size,
            least=least,
            channels=len(green_channels(problem.model, environment.structure)[0]),
        )

    def bytes_to_ask_for(self, ranks: int, settings: Settings) -> float:
        """Of a rank: for the fastest groups that need little, or else for the largest group."""
        machine = Machine(ranks=ranks, bytes_per_rank=0, shares_rows=settings.backend != "scipy")
        sizes, work = machine.group_sizes(settings), Workload.of_solve(self.channels, settings)
        modest = [n for n in sizes if self.size.bytes_per_rank(n) <= MODEST_BYTES] or sizes[-1:]
        return self.size.bytes_per_rank(machine.fastest(self.size, modest, work))

    def selected(self, settings: Settings) -> "ExpectedSize":
        """A selection cannot be counted in advance, so a small one is made and scaled up."""
        problem, environment = self.problem, self.environment

        def select(solver: ImpuritySolver) -> Selection:
            tolerances = tolerances_for(problem, settings, Resolution())
            solver.steady_density(problem, environment, TRIAL_RUNG, tolerances)
            assert solver.selection is not None
            return solver.selection

        # SciPy's solvers, since a login node may not start MPI.
        trial = with_solver(None, Settings(backend="scipy"), select)
        rung = selected_last_rung(problem, environment, settings, trial)
        size = Size.of_selection(trial, trial.growth_to(rung))
        return replace(self, rung=rung, size=size, least=Size.of_selection(trial, 0.0))


def _first_problem(calculation: Calculation) -> Problem:
    problem = calculation.problem
    if isinstance(problem, LatticeProblem):
        assert calculation.loop is not None
        start = calculation.loop.start()
        return problem.impurity(problem.first_gamma(start.delta, start.mu), start.mu)
    if calculation.filling in (None, problem.model.orbitals):
        return problem
    assert calculation.filling is not None
    atom = problem.model.with_mu_raised(problem.fermi_level)
    shift = atomic_shift(atom, calculation.filling, problem.temperature, problem.coupling)
    return problem.with_mu_raised(shift.position)


def largest_of(configs: Sequence[Config], notify: Notify) -> tuple[Config, ExpectedSize]:
    """Only the first config gives notices, since a sweep's points would all repeat them."""
    sizes = []
    for config in configs:
        calculation = calculation_of(config, notify if config is configs[0] else lambda _: None)
        with errors_in(config.name):
            sizes.append((config, ExpectedSize.by_weight(calculation)))
    config, expected = max(sizes, key=lambda pair: pair[1].size.entries)
    return config, expected.selected(config.settings) if expected.environment.selected else expected
