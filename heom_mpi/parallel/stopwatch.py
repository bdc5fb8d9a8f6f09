"""Where a rank's time goes."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Stopwatch:
    """Counts ``seconds`` by stage. Time in a nested stage counts for that stage alone.

    ``serial`` has only the seconds outside all tasks and messages, which no rank can share.
    """

    def __init__(self, now: Callable[[], float] = time.perf_counter) -> None:
        self.now = now
        self.seconds: dict[str, float] = defaultdict(float)
        self.serial: dict[str, float] = defaultdict(float)
        self.tasks = 0  # that this rank has taken from the queue
        self.stage = "other"
        self._since = now()
        self._is_shared = False

    def switch(self, stage: str) -> str:
        """Returns the stage that is left for this one."""
        now = self.now()
        left = self.stage
        self.seconds[left] += now - self._since
        if not self._is_shared:
            self.serial[left] += now - self._since
        self.stage = stage
        self._since = now
        return left

    @contextmanager
    def __call__(self, stage: str, shared: bool = False) -> Iterator[None]:
        """Counts the context's time for a stage. If it is ``shared``, so is all within it."""
        outer = self.switch(stage)
        was_shared = self._is_shared
        self._is_shared = was_shared or shared
        try:
            yield
        finally:
            self.switch(outer)
            self._is_shared = was_shared
