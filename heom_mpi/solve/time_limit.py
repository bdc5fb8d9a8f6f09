"""The time that ``solver.max_minutes`` leaves for solves."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from heom_mpi.errors import OutOfTime
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.parallel.pool import WorkerPool

# Kept for the start-up, the analysis and the file: a share of the time, and at most these seconds.
RESERVE, LONGEST_RESERVE = 0.15, 30.0


class TimeLimit:
    def __init__(self, pool: WorkerPool[Workspace], minutes: float | None) -> None:
        seconds = 60 * (minutes or math.inf)
        self._pool, self._end = pool, time.monotonic() + seconds
        self._end -= min(RESERVE * seconds, LONGEST_RESERVE)
        self.reason = f"solver.max_minutes = {minutes or math.inf:g} leaves no time for more"

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Within it, any solve raises ``OutOfTime`` at the limit."""
        if math.isinf(self._end):
            yield
            return
        self._pool.call(Workspace.limit_time, self.left)
        try:
            yield
        except OutOfTime:
            self._pool.call(Workspace.limit_time, math.inf)
            raise
        self._pool.call(Workspace.limit_time, math.inf)
