"""Stop a run when a signal arrives or its stop file appears.

Either one sets ``stop_requested``. The solvers poll that, and the run then saves a checkpoint and
exits. A stop file serves where a launcher does not pass signals on to its ranks.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from heom_mpi.app.cli import console

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
GRACE_SECONDS = 7.0  # that the solvers get to notice a request, before rank 0 is ended by force
OTHER_RANKS_GRACE_SECONDS = 8.5  # longer, so that rank 0 can finish writing its file
POLL_SECONDS = 0.5  # between two looks at the stop file; fewer load a shared file system more

stop_requested = threading.Event()
stop_files: list[Path] = []  # any one of them stops the run once it exists
passed_on: list[Path] = []  # files that a request to stop makes, for ranks that run apart
before_forced_exit: list[Callable[[], None]] = []  # called in order, to finish writes and unlock


@contextmanager
def listening(stop_file: Path | None) -> Iterator[None]:
    """Sets ``stop_requested`` on a signal or once the file exists, during the context.

    A rank that does not leave the context in time, since it is deep in a library's call, is ended
    by force. The last checkpoint stays whole.
    """
    ended = threading.Event()
    stop_files[:] = [stop_file] if stop_file else []
    grace = GRACE_SECONDS if console.is_rank_zero() else OTHER_RANKS_GRACE_SECONDS

    def listen(signal_pipe: int) -> None:
        while not (stop_requested.is_set() or ended.wait(POLL_SECONDS)):
            if _has_stop_signal(signal_pipe) or any(map(os.path.exists, stop_files)):
                stop_requested.set()
        if stop_requested.is_set():
            for path in passed_on:
                with suppress(OSError):  # those ranks have ended, and their folder is gone
                    path.touch()
        if not ended.wait(grace):
            _exit_by_force()

    with _signal_pipe() as signal_pipe:
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: stop_requested.set())
        thread = threading.Thread(target=listen, args=(signal_pipe,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


@contextmanager
def _signal_pipe() -> Iterator[int]:
    """Yields the reading end of a pipe that gets the number of each signal, as one byte.

    Python runs a handler only once a library's call has returned, but writes to this pipe at once.
    """
    reading_end, writing_end = os.pipe()
    os.set_blocking(reading_end, False)
    os.set_blocking(writing_end, False)
    earlier = signal.set_wakeup_fd(writing_end)
    try:
        yield reading_end
    finally:
        signal.set_wakeup_fd(earlier)
        os.close(reading_end)
        os.close(writing_end)


def _has_stop_signal(signal_pipe: int) -> bool:
    """Returns whether one of ``STOP_SIGNALS`` has arrived since the last call. It never waits."""
    with suppress(BlockingIOError):
        return any(number in STOP_SIGNALS for number in os.read(signal_pipe, 64))
    return False


def _exit_by_force() -> None:
    """Ends this process from the listening thread, with the exit code of a stopped run."""
    try:
        for clean_up in before_forced_exit:
            clean_up()
        if console.is_rank_zero():
            print("heom-mpi: stopped within a solve; --resume goes on", file=sys.stderr, flush=True)
    finally:
        os._exit(console.STOPPED)
