"""The entry point: parse, dispatch, and turn every failure into one message and an exit code."""

import importlib
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext

from heom_mpi.cli import console, vigil
from heom_mpi.cli.arguments import parse
from heom_mpi.errors import HeomError, InputError, Stopped
from heom_mpi.parallel import world
from heom_mpi.parallel.resources import THREAD_VARIABLES

EXIT_CODES = (
    (Stopped, console.STOPPED),
    (KeyboardInterrupt, console.STOPPED),
    (InputError, console.BAD_INPUT),
)


def main(argv: Sequence[str] | None = None) -> int:
    if not any(os.environ.get(name) for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    console.prepare()
    try:
        arguments = parse(sys.argv[1:] if argv is None else list(argv))
        solves = arguments.command in ("run", "sweep")
        if not (solves or arguments.command == "doctor" or console.is_rank_zero()):
            return 0
        if solves:
            console.show_log(arguments.verbose)
        # The other commands' output may be a script or JSON.
        stream = sys.stdout if solves or arguments.command in ("check", "dcore") else sys.stderr
        listening = vigil.listening(arguments.stop_file) if solves else nullcontext()
        with listening, vigil.pulse.beating(stream):
            module, _, name = arguments.handler.partition(".")
            return int(getattr(importlib.import_module(f"heom_mpi.cli.{module}"), name)(arguments))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return console.FAILED
    except (Exception, KeyboardInterrupt) as error:
        return _report(error)


def _report(error: BaseException) -> int:
    from heom_mpi.parallel.pool import RankFailure

    alone = isinstance(error, RankFailure)
    where, cause = (f"{error}: ", error.__cause__ or error) if alone else ("", error)
    code = next((code for kind, code in EXIT_CODES if isinstance(cause, kind)), console.FAILED)
    if alone or console.is_rank_zero():
        if os.environ.get("HEOM_MPI_TRACEBACK"):
            traceback.print_exception(error)
        print(
            f"heom-mpi: {'' if code == console.STOPPED else 'error: '}{where}{_message(cause)}",
            file=sys.stderr,
            flush=True,
        )
    if alone:
        world.abort(code)
    world.wait_for_rank_zero()
    return code


def _message(error: BaseException) -> str:
    if isinstance(error, HeomError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; loosen solver.accuracy, or set solver.memory_gb to what a rank has"
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    return f"{type(error).__name__}: {error} (HEOM_MPI_TRACEBACK=1 shows where)"
