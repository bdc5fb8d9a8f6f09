"""Carry out a job on rank 0's solver: the solve or the loop, then the analysis."""

import platform
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

from heom_mpi import __version__
from heom_mpi._types import Array
from heom_mpi.accuracy.outcome import Observer, Outcome
from heom_mpi.accuracy.single import SingleImpurity
from heom_mpi.analysis.assemble import result_of
from heom_mpi.analysis.response import responses
from heom_mpi.analysis.result import Result
from heom_mpi.dmft.loop import Loop, first_state
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity.solver import ImpuritySolver
from heom_mpi.impurity.worker import Worker
from heom_mpi.io.job import Job, LatticeJob


def calculate(
    solver: ImpuritySolver, job: Job, observe: Observer, saved: dict[str, Array] | None = None
) -> Result:
    """``saved`` is the state of an interrupted loop."""
    outcome = _solve(solver, job, observe, saved)
    with solver.crew.watch("analysis"):
        result = result_of(outcome, job.omega)
        if isinstance(job.physics, LatticeJob):
            result.details["lattice"] = _lattice_details(job.physics, outcome)
        if job.pairs:
            found, failures = responses(solver, outcome, job.pairs, job.times)
            result = replace(result, response=found, problems=(*result.problems, *failures))
    versions = {name: metadata.version(name) for name in ("numpy", "scipy", "h5py")}
    versions |= {"heom_mpi": __version__, "python": platform.python_version()}
    result.details["versions"] = versions | {"backend": solver.backend.description}
    result.details["timing"] = _timing(solver.crew.call(Worker.statistics))
    return result


def _solve(
    solver: ImpuritySolver, job: Job, observe: Observer, saved: dict[str, Array] | None
) -> Outcome:
    physics = job.physics
    if isinstance(physics, LatticeJob):
        state = (
            LoopState.from_arrays(saved)
            if saved
            else first_state(solver, physics.setup, physics.start())
        )
        return Loop(solver, physics.setup, physics.loop, state).run(observe)
    return SingleImpurity(solver, physics.problem, physics.mu, physics.filling).run(observe)


def _lattice_details(job: LatticeJob, outcome: Outcome) -> dict[str, Any]:
    """What transport needs. Band energies are measured from each band's center."""
    tables = ((band, band.transport_function()) for band in job.setup.lattice.bands)
    return {
        "order": job.order,
        "levels": outcome.solution.problem.model.levels.diagonal().real.reshape(2, -1),
        "transport_function": {
            str(orbital): np.array([phi.nodes - band.mean, phi.values])
            for orbital, (band, phi) in enumerate(tables)
        },
    }


def _timing(per_rank: list[dict[str, Any]]) -> dict[str, Any]:
    """Arrays with one entry per rank."""
    stages = dict.fromkeys(stage for rank in per_rank for stage in rank["seconds"])
    timing: dict[str, Any] = {
        key: np.array([rank[key] for rank in per_rank]) for key in per_rank[0] if key != "seconds"
    }
    timing["seconds"] = {
        s: np.array([rank["seconds"].get(s, 0.0) for rank in per_rank]) for s in stages
    }
    return timing
