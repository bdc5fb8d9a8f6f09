"""Exit codes, signals, and output that appears once whatever the number of ranks."""

import io
import logging
import sys

from heom_mpi.parallel.world import launched_as

CONVERGED, FAILED, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 1, 2, 3, 75


def prepare() -> None:
    """Logs get whole lines at once, and a terminal that lacks a character does not end the run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(line_buffering=True, errors="backslashreplace")


def show_log(with_decisions: bool) -> None:
    """Only rank 0 logs anything. Forecasts of long rungs always show."""
    handler, log = logging.StreamHandler(sys.stdout), logging.getLogger("heom_mpi")
    handler.setFormatter(logging.Formatter("     - %(message)s"))
    log.handlers = [handler]
    log.setLevel(logging.INFO if with_decisions else logging.WARNING)


def is_rank_zero() -> bool:
    return launched_as()[0] == 0


def notice(message: str) -> None:
    print(f"heom-mpi: note: {message}", file=sys.stderr)
