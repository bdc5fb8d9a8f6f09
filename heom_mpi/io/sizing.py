"""How large a job will be, before it runs."""

from dataclasses import dataclass

from heom_mpi.accuracy import ladder
from heom_mpi.impurity.channels import green_channels
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.memory import Size
from heom_mpi.impurity.problem import Problem, Resolution
from heom_mpi.io.job import Job, LatticeJob


@dataclass(frozen=True, eq=False)
class Forecast:
    """Exact for a fixed truncation of a given bath; else for the first bath and a usual cap."""

    problem: Problem
    environment: Environment
    rung: float
    size: Size
    least: Size
    channels: int

    @classmethod
    def of(cls, job: Job) -> "Forecast":
        physics, settings = job.physics, job.settings
        if isinstance(physics, LatticeJob):
            setup, start = physics.setup, physics.start()
            problem = setup.impurity(setup.first_gamma(start.delta, start.mu), start.mu)
        else:
            problem = physics.problem
        environment = Environment.of(problem, settings, Resolution())
        rung = ladder.planned_rung(problem, environment, settings)
        lowest = ladder.lowest_last_rung(problem, environment, settings)
        size, least = (
            Size.of(environment, environment.truncation(r, settings.level is not None))
            for r in (rung, lowest)
        )
        channels = len(green_channels(problem.model, environment.structure)[0])
        return cls(problem, environment, rung, size, least, channels)
