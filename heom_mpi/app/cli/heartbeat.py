"""The heartbeat: a line that says what a command is doing, whenever it has long been silent."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from heom_mpi.app.cli import console

QUIET_SECONDS = 7.0  # the longest silence
POLL_SECONDS = 0.5  # between two looks at the clock
STAGES = {
    "fit": "fitting the bath",
    "selection": "selecting unknowns",
    "assembly": "building the generator",
    "steady_state": "solving for the steady state",
    "frequencies": "solving the frequencies",
    "dynamics": "propagating in time",
    "lattice": "summing over the lattice",
    "analysis": "measuring the errors",
}


class Heartbeat:
    """A thread on rank 0 that prints a line after each ``QUIET_SECONDS`` without other output.

    ``stage`` returns the name of the present stage of the work. A run sets it.
    """

    def __init__(self) -> None:
        self.stage: Callable[[], str] = lambda: ""
        self._last_output = time.monotonic()

    def postpone(self) -> None:
        """Counts the silence from now, since the command has just printed something."""
        self._last_output = time.monotonic()

    @contextmanager
    def beating(self, stream: TextIO) -> Iterator[None]:
        """Writes the heartbeat to ``stream``, for the duration of the context."""
        started = time.monotonic()
        ended = threading.Event()

        def beat() -> None:
            while not ended.wait(POLL_SECONDS):
                now = time.monotonic()
                if now - max(self._last_output, started) > QUIET_SECONDS:
                    self.postpone()
                    doing = STAGES.get(self.stage(), "working")
                    with suppress(OSError, ValueError):  # a closed pipe is the command's to report
                        stream.write(f"     ... {doing}, after {now - started:.0f} s\n")

        if console.is_rank_zero():
            threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            ended.set()


HEARTBEAT = Heartbeat()  # of this process
