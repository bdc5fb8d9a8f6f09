"""The entry point: parse, dispatch, and turn every failure into one message and an exit code."""

import importlib
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext

from heom_mpi import deadline
from heom_mpi.app.cli import console, stopping
from heom_mpi.app.cli.arguments import SOLVING_COMMANDS, parse
from heom_mpi.app.cli.heartbeat import HEARTBEAT
from heom_mpi.errors import HeomError, InputError, OutOfMemory, RankFailure, Stopped
from heom_mpi.parallel import shortage, world
from heom_mpi.parallel.resources import openblas_threads

# By the kind of exception. Any other kind gives ``console.FAILED``.
EXIT_CODES = (
    (Stopped, console.STOPPED),
    (KeyboardInterrupt, console.STOPPED),
    (InputError, console.BAD_INPUT),
)


@deadline.counting_start_up()
def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit code."""
    # Every BLAS falls back on this variable, and prefers its own if the user has set that.
    os.environ["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS") or "1"
    console.configure_streams()
    try:
        return _dispatch(parse(sys.argv[1:] if argv is None else list(argv)))
    except BrokenPipeError:
        # Python flushes stdout as it exits, which would fail once more.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return console.FAILED
    except (Exception, KeyboardInterrupt) as error:
        return _report(error)


def _dispatch(arguments: Namespace) -> int:
    """Returns the exit code of the command's handler. One that needs no MPI runs only on rank 0."""
    solves = arguments.command in SOLVING_COMMANDS
    starts_mpi = solves or arguments.command == "doctor"
    if not (starts_mpi or console.is_rank_zero()):
        return 0
    _load_blas(starts_mpi)
    if solves:
        console.show_log(arguments.verbose)
    # The other commands' output may be a script or JSON.
    stream = sys.stdout if solves or arguments.command in ("check", "dcore") else sys.stderr
    listening = stopping.listening(arguments.stop_file) if solves else nullcontext()
    with listening, HEARTBEAT.beating(stream):
        module, _, function = arguments.handler.partition(".")
        handler = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        return int(handler(arguments))


def _load_blas(starts_mpi: bool) -> None:
    """Loads BLAS, or raises ``MemoryError`` if the command's libraries would not fit.

    The check comes first, since libraries that lack memory hang or crash while they load.
    """
    size = shortage.NUMPY_BYTES + (openblas_threads() - 1) * shortage.THREAD_BYTES
    if starts_mpi:
        size += shortage.SOLVER_BYTES
    shortage.require_room(size)
    shortage.share_one_heap()
    shortage.reserve_blas_buffers()


def _report(error: BaseException) -> int:
    """Returns the exit code, after one message. A rank that has failed alone aborts the others."""
    if isinstance(error, RankFailure):
        cause = error.__cause__ or error
        alone = True
    else:
        # A lack of memory that all ranks know of has been named already.
        cause = shortage.with_memory_named(error)
        alone = cause is not error
    where = f"{error}: " if alone and not isinstance(cause, OutOfMemory) else ""
    code = next((code for kind, code in EXIT_CODES if isinstance(cause, kind)), console.FAILED)
    if alone or console.is_rank_zero():
        if os.environ.get("HEOM_MPI_TRACEBACK"):
            traceback.print_exception(error)
        prefix = "heom-mpi: " if code == console.STOPPED else "heom-mpi: error: "
        print(f"{prefix}{where}{_message(cause)}", file=sys.stderr, flush=True)
    if alone and world.launched_as()[1] > 1:
        world.abort(code)
    world.wait_for_rank_zero()
    return code


def _message(error: BaseException) -> str:
    """Returns an exception in words for the user. Only an unexpected one shows its type."""
    if isinstance(error, HeomError | OSError | OutOfMemory):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    return f"{type(error).__name__}: {error} (HEOM_MPI_TRACEBACK=1 shows where)"
