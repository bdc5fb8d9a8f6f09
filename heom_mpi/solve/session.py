"""Set up the ranks of a run."""

from collections.abc import Callable
from typing import Any

from heom_mpi.impurity.memory import Machine
from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.krylov.backend import load_backend
from heom_mpi.parallel.group import Alarm
from heom_mpi.parallel.pool import Returned, Stopwatch, WorkerPool
from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.resources import single_blas_thread
from heom_mpi.parallel.shortage import LAST_BYTES, require_room, reserve_blas_buffers
from heom_mpi.parallel.world import this_rank_alone, unaware_of_slurm_if_alone
from heom_mpi.solve.solver import ImpuritySolver


def with_solver(
    comm: Any,
    settings: Settings,
    work: Callable[[ImpuritySolver], Returned],
    *,
    must_stop: Callable[[], bool] = lambda: False,
    timeout: float | None = None,
) -> Returned:
    """Call on all ranks of ``comm``, or with None. ``work`` runs on rank 0; all return its value.

    A program that owns the job gives the ``timeout`` of ``WorkerPool``, after which it aborts. The
    library may not abort, and may be called on some ranks only.
    """
    is_guest, ranks = timeout is None, Ranks(comm)
    with unaware_of_slurm_if_alone():
        backend = load_backend(settings.backend, this_rank_alone() if is_guest else None)
    if backend.failure:  # SciPy must not stand in on one rank because PETSc did not fit there
        require_room(LAST_BYTES)
    watch = Stopwatch(lambda: comm.clock.seconds) if ranks.is_simulated else Stopwatch()
    space = Workspace(ranks, backend, watch, Alarm(must_stop), is_guest, settings.ranks_per_group)
    pool = WorkerPool(ranks, space, watch, timeout, space.conclude)

    def led() -> Returned:
        pool.call(_prepare)
        machine = Machine.of(pool.call(Workspace.host), backend.shares_rows)
        return work(ImpuritySolver(pool, settings, backend, machine))

    with single_blas_thread():
        value = pool.lead(led)
    space.release()
    return value


def _prepare(_: Workspace) -> None:
    """Takes the memory that must not run out later. As a task, it fails on all ranks or on none."""
    reserve_blas_buffers()
