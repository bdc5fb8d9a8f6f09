"""Set up the ranks of a run."""

from collections.abc import Callable
from typing import Any

from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.solver import ImpuritySolver
from heom_mpi.impurity.worker import Worker
from heom_mpi.krylov.backend import load_backend
from heom_mpi.parallel.pool import Returned, Stopwatch, WorkerPool
from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.resources import single_blas_thread


def with_solver(
    comm: Any,
    settings: Settings,
    work: Callable[[ImpuritySolver], Returned],
    *,
    must_stop: Callable[[], bool] = lambda: False,
    timeout: float | None = None,
) -> Returned:
    """Call on all ranks of ``comm``, or with None. ``work`` runs on rank 0; all return its value.

    ``timeout`` is that of ``WorkerPool``.
    """
    backend, ranks = load_backend(settings.backend), Ranks(comm)
    watch = Stopwatch(lambda: comm.clock.seconds) if ranks.is_simulated else Stopwatch()
    worker = Worker(ranks, backend, watch, must_stop)
    pool = WorkerPool(ranks, worker, watch, timeout)
    with single_blas_thread():
        value = pool.lead(lambda: work(ImpuritySolver(pool, settings, backend)))
    worker.release()
    return value
