"""Exit codes, signals, and output that appears once whatever the number of ranks."""

import io
import logging
import os
import signal
import sys
import threading
from pathlib import Path

from heom_mpi.parallel.world import launched_as

CONVERGED, FAILED, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 1, 2, 3, 75
STOP_FILE_SECONDS = 0.5  # between two looks; fewer load a shared file system more

stop_requested = threading.Event()


def prepare() -> None:
    """Logs get whole lines at once, and a terminal that lacks a character does not end the run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(line_buffering=True, errors="backslashreplace")


def show_decisions() -> None:
    """Only rank 0 makes any."""
    handler, log = logging.StreamHandler(sys.stdout), logging.getLogger("heom_mpi")
    handler.setFormatter(logging.Formatter("     - %(message)s"))
    log.handlers = [handler]
    log.setLevel(logging.INFO)


def catch_stop_signals() -> None:
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, lambda *_: stop_requested.set())


def watch_for(stop_file: Path) -> None:
    """Stop once the file exists. A launcher need not pass any signal on for that."""

    def watch() -> None:
        while not stop_requested.wait(STOP_FILE_SECONDS):
            if os.path.exists(stop_file):
                stop_requested.set()

    threading.Thread(target=watch, daemon=True).start()


def is_rank_zero() -> bool:
    return launched_as()[0] == 0


def notice(message: str) -> None:
    print(f"heom-mpi: note: {message}", file=sys.stderr)
