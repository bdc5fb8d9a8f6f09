"""Set up the ranks of a run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.solver import ImpuritySolver
from heom_mpi.impurity.spectra import Memo
from heom_mpi.impurity.worker import Worker
from heom_mpi.krylov.backend import load_backend
from heom_mpi.parallel.crew import Crew, Stopwatch
from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.resources import single_blas_thread

Outcome = TypeVar("Outcome")


@dataclass(frozen=True, eq=False)
class Session:
    """The ranks of ``comm``, or one process if it is None. ``patience`` is that of ``Crew``."""

    comm: Any = None
    must_stop: Callable[[], bool] = lambda: False
    patience: float | None = None
    memo: Memo = field(default_factory=Memo)

    def run(self, settings: Settings, work: Callable[[ImpuritySolver], Outcome]) -> Outcome:
        """Call on all ranks. ``work`` runs on rank 0, and all ranks return its outcome."""
        backend, ranks, watch = load_backend(settings.backend), Ranks(self.comm), Stopwatch()
        worker = Worker(ranks, backend, watch, self.must_stop)
        crew = Crew(ranks, worker, watch, self.patience)
        with single_blas_thread():
            outcome = crew.lead(lambda: work(ImpuritySolver(crew, settings, backend, self.memo)))
        worker.release()
        return outcome
