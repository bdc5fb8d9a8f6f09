"""Threads that keep a busy command from being silent or deaf."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from heom_mpi.cli import console

QUIET_SECONDS = 7.0  # the longest silence
# How long the solvers get to notice a stop request. Rank 0 goes first, since it has the file.
PATIENCE, OTHER_RANKS_PATIENCE = 7.0, 8.5
LOOK_SECONDS = 0.5  # between two looks at a stop file; fewer load a shared file system more
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
STAGES = {
    "fit": "fitting the bath",
    "selection": "selecting unknowns",
    "assembly": "building the generator",
    "steady_state": "solving for the steady state",
    "frequencies": "solving the frequencies",
    "lattice": "summing over the lattice",
    "analysis": "measuring the errors",
}


class Pulse:
    """Says that the command is alive, unless it has just said something itself."""

    def __init__(self) -> None:
        self.stage: Callable[[], str] = str
        self._heard = time.monotonic()

    def heard(self) -> None:
        self._heard = time.monotonic()

    @contextmanager
    def beating(self, stream: TextIO) -> Iterator[None]:
        started, ended = time.monotonic(), threading.Event()

        def beat() -> None:
            while not ended.wait(LOOK_SECONDS):
                if (now := time.monotonic()) - max(self._heard, started) > QUIET_SECONDS:
                    self.heard()
                    doing = STAGES.get(self.stage(), "working")
                    with suppress(OSError, ValueError):  # a closed pipe is the command's to report
                        stream.write(f"     ... {doing}, after {now - started:.0f} s\n")

        if console.is_rank_zero():
            threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            ended.set()


pulse = Pulse()
stop_requested = threading.Event()
before_exit: list[Callable[[], None]] = []


@contextmanager
def listening(stop_file: Path | None) -> Iterator[None]:
    """For a signal, or for the file, which needs no launcher to pass anything on.

    A rank that is deep in a library's call is ended by force. Its last checkpoint is whole.
    """
    ended, (woken, waker) = threading.Event(), os.pipe()
    for end in (woken, waker):
        os.set_blocking(end, False)
    # Python runs a handler only once that call has returned, but it writes to the pipe at once.
    earlier = signal.set_wakeup_fd(waker)
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: stop_requested.set())

    def listen() -> None:
        while not (stop_requested.is_set() or ended.wait(LOOK_SECONDS)):
            with suppress(BlockingIOError):
                if set(os.read(woken, 64)) & set(STOP_SIGNALS):
                    stop_requested.set()
            if stop_file and os.path.exists(stop_file):
                stop_requested.set()
        if not ended.wait(PATIENCE if console.is_rank_zero() else OTHER_RANKS_PATIENCE):
            _end_by_force()

    (thread := threading.Thread(target=listen, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        signal.set_wakeup_fd(earlier)
        os.close(woken)
        os.close(waker)


def _end_by_force() -> None:
    try:
        for release in before_exit:
            release()
        if console.is_rank_zero():
            print("heom-mpi: stopped within a solve; --resume goes on", file=sys.stderr, flush=True)
    finally:
        os._exit(console.STOPPED)
