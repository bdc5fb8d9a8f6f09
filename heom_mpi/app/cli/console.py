"""The exit codes, and the output streams of a command."""

import io
import logging
import sys

from heom_mpi.parallel.world import launched_as

CONVERGED = 0  # or, for a command that solves nothing, done
FAILED = 1  # for any reason that has no code of its own
BAD_INPUT = 2  # also a damaged file
NOT_CONVERGED = 3  # the results are saved, and marked so
STOPPED = 75  # by a signal or a stop file; the run can be resumed


def exit_code(converged: bool) -> int:
    """Returns the exit code of a command that has come to its end: 0 if converged, or else 3."""
    return CONVERGED if converged else NOT_CONVERGED


def configure_streams() -> None:
    """Makes stdout and stderr pass on each line at once, and escape what they cannot encode."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(line_buffering=True, errors="backslashreplace")


def show_log(with_decisions: bool) -> None:
    """Prints the package's log on stdout. Only rank 0 logs anything.

    Warnings, such as the forecast of a long rung, always show. A run's decisions are optional.
    """
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(logging.Formatter("     - %(message)s"))
    log = logging.getLogger("heom_mpi")
    log.handlers = [handler]
    log.setLevel(logging.INFO if with_decisions else logging.WARNING)


def is_rank_zero() -> bool:
    """Returns whether this process is the launcher's first, or alone. It does not start MPI."""
    return launched_as()[0] == 0


def notice(message: str) -> None:
    """Prints a note on stderr, where it cannot spoil a script or JSON on stdout."""
    print(f"heom-mpi: note: {message}", file=sys.stderr)
