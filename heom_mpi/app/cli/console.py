"""The exit codes, and the output streams of a command."""

import io
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TextIO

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
    log = logging.getLogger("heom_mpi")
    log.handlers = [_Printer()]
    log.setLevel(logging.INFO if with_decisions else logging.WARNING)


class _Printer(logging.Handler):
    """A handler that writes to whatever stdout is at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        """Prints a message of the log, set off from the table of the solves."""
        print(f"     - {record.getMessage()}")


class _Prefixed(io.TextIOBase):
    """A stream that passes on only whole lines, each behind a prefix."""

    def __init__(self, stream: TextIO, prefix: str) -> None:
        self._stream = stream
        self._prefix = prefix
        self._begun = ""

    def write(self, text: str) -> int:
        """Returns the length of the text, after passing on the lines that it completes."""
        *lines, self._begun = (self._begun + text).split("\n")
        self._stream.write("".join(f"{self._prefix}{line}\n" for line in lines))
        return len(text)


@contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Puts a prefix before each line of stdout, where several runs print at once."""
    with redirect_stdout(_Prefixed(sys.stdout, prefix)):
        yield


def is_rank_zero() -> bool:
    """Returns whether this process is the launcher's first, or alone. It does not start MPI."""
    return launched_as()[0] == 0


def notice(message: str) -> None:
    """Prints a note on stderr, where it cannot spoil a script or JSON on stdout."""
    print(f"heom-mpi: note: {message}", file=sys.stderr)
