"""Exit codes, signals, and output that appears once whatever the number of ranks."""

import io
import signal
import sys
import threading

from heom_mpi.parallel.world import launched_as

CONVERGED, FAILED, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 1, 2, 3, 75

stop_requested = threading.Event()


def prepare() -> None:
    """Logs get whole lines at once, and a terminal that lacks a character does not end the run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(line_buffering=True, errors="backslashreplace")


def catch_stop_signals() -> None:
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, lambda *_: stop_requested.set())


def is_rank_zero() -> bool:
    return launched_as()[0] == 0


def notice(message: str) -> None:
    print(f"heom-mpi: note: {message}", file=sys.stderr)
