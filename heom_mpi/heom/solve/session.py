"""Set up the ranks of a run, and report where their time went."""

import socket
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from heom_mpi.errors import RankFailure
from heom_mpi.heom.impurity.memory import Machine
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.impurity.workspace import Worker
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.linalg.krylov.backend import load_backend
from heom_mpi.parallel import resources
from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.scheduler import Scheduler
from heom_mpi.parallel.shortage import LAST_BYTES, require_room, reserve_blas_buffers
from heom_mpi.parallel.stopwatch import Stopwatch
from heom_mpi.parallel.tasks import Value
from heom_mpi.parallel.world import this_rank_alone, unaware_of_slurm_if_alone


def with_solver(
    comm: Any,
    settings: Settings,
    work: Callable[[ImpuritySolver], Value],
    *,
    must_stop: Callable[[], bool] = lambda: False,
    timeout: float | None = None,
) -> Value:
    """Returns on all ranks of ``comm`` the value of ``work``, which runs on rank 0.

    A program that owns the job gives the ``timeout`` of ``Scheduler``, after which it aborts. The
    library may not abort, and may be called on some ranks only.
    """
    is_library = timeout is None
    ranks = Ranks(comm, guarded=is_library, must_stop=must_stop)
    with unaware_of_slurm_if_alone():
        backend = load_backend(settings.backend, this_rank_alone() if is_library else None)
    if backend.failure:  # SciPy must not stand in on one rank because PETSc did not fit there
        require_room(LAST_BYTES)
    watch = Stopwatch(lambda: comm.clock.seconds) if ranks.is_simulated else Stopwatch()
    worker = Worker(ranks=ranks, backend=backend, watch=watch)
    scheduler = Scheduler(ranks, worker, watch, timeout)

    def on_root() -> Value:
        machine = Machine.of(scheduler.call(_prepared_host), backend.shares_rows)
        return work(ImpuritySolver(scheduler, settings, machine))

    with ExitStack() as ending, resources.single_blas_thread():
        ending.callback(ranks.free)
        ending.callback(worker.workspaces.clear)
        try:
            return scheduler.lead(on_root)
        except RankFailure:  # the other ranks are still using their communicators
            ending.pop_all()
            raise


def _prepared_host(_: Worker) -> tuple[str, float, float]:
    """Returns this rank's host name, its node's memory and its own limit, in bytes.

    It first takes the memory that must not run out later.
    """
    reserve_blas_buffers()
    return socket.gethostname(), resources.node_memory(), resources.process_memory()


def timing(solver: ImpuritySolver) -> dict[str, Any]:
    """Returns a result's ``/timing``: arrays with an entry per rank, and rank 0's own times."""
    scheduler = solver.scheduler
    per_rank = scheduler.call(_statistics)
    found: dict[str, Any] = {
        key: np.array([rank[key] for rank in per_rank]) for key in per_rank[0] if key != "seconds"
    }
    stages = dict.fromkeys(stage for rank in per_rank for stage in rank["seconds"])
    found["seconds"] = {
        stage: np.array([rank["seconds"].get(stage, 0.0) for rank in per_rank]) for stage in stages
    }
    found["serial"] = dict(scheduler.watch.serial)
    found["longest_tasks"] = dict(scheduler.longest)
    if scheduler.ranks.is_simulated:
        found["simulated"] = True
    return found


def _statistics(worker: Worker) -> dict[str, Any]:
    """Returns this rank's entries of a result's ``/timing``."""
    return {
        "seconds": dict(worker.watch.seconds),
        "host": socket.gethostname(),
        "peak_memory": resources.peak_memory(),
        "bytes_broadcast": worker.ranks.bytes_broadcast,
        "krylov_iterations": worker.iterations,
        "tasks": worker.watch.tasks,
    }
