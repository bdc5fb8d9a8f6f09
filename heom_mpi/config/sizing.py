"""How large a calculation will be, before it runs."""

from collections.abc import Sequence
from dataclasses import dataclass

from heom_mpi.accuracy.rungs import lowest_last_rung, planned_rung
from heom_mpi.accuracy.tolerances import Resolution, tolerances_for
from heom_mpi.config.calculation import Calculation, calculation_of
from heom_mpi.config.tables import Config
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.errors import errors_in
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.impurity.channels import green_channels
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.memory import Size


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpectedSize:
    """Exact for a fixed truncation of a given bath; else for the first bath and a usual cap."""

    environment: Environment
    rung: float
    size: Size
    least: Size
    channels: int

    @classmethod
    def of(cls, calculation: Calculation) -> "ExpectedSize":
        problem, settings = calculation.problem, calculation.settings
        if isinstance(problem, LatticeProblem):
            assert calculation.loop is not None
            start = calculation.loop.start()
            problem = problem.impurity(problem.first_gamma(start.delta, start.mu), start.mu)
        tolerances = tolerances_for(problem, settings, Resolution())
        environment = Environment.of(problem, settings, tolerances)
        rung = planned_rung(problem, environment, settings)
        lowest = lowest_last_rung(problem, environment, settings)
        size, least = (
            Size.of(environment, environment.truncation(r, settings.level is not None))
            for r in (rung, lowest)
        )
        channels = len(green_channels(problem.model, environment.structure)[0])
        return cls(environment=environment, rung=rung, size=size, least=least, channels=channels)


def largest_of(configs: Sequence[Config], notify: Notify) -> tuple[Config, ExpectedSize]:
    """Only the first config gives notices, since a sweep's points would all repeat them."""
    sizes = []
    for config in configs:
        calculation = calculation_of(config, notify if config is configs[0] else lambda _: None)
        with errors_in(config.name):
            sizes.append((config, ExpectedSize.of(calculation)))
    return max(sizes, key=lambda pair: pair[1].size.entries)
