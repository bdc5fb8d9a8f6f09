"""The command dcore."""

import signal
from argparse import Namespace

from heom_mpi.app.cli import console, stopping
from heom_mpi.errors import InputError
from heom_mpi.parallel.world import launched_as, leave_launcher


def dcore(arguments: Namespace) -> int:
    """Runs DCore's loop with this solver. Returns 0 if each shell's last solve has converged."""
    for path in arguments.inputs:
        if not path.is_file():
            raise InputError(f"{path}: does not exist")
    ranks = arguments.np or launched_as()[1]
    for number in stopping.STOP_SIGNALS:  # each then acts like Ctrl-C, which also ends the ranks
        signal.signal(number, signal.default_int_handler)
    leave_launcher()  # DCore starts the ranks itself, for each step
    try:
        from heom_mpi.app.clients.dcore_loop import run_dcore
    except ImportError as error:
        raise InputError(
            f'DCore does not load ({error}); pip install "heom-mpi[dcore]" adds one that does'
        ) from None

    problems = run_dcore([str(path) for path in arguments.inputs], ranks, console.notice)
    for problem in problems:
        print(f"NOT CONVERGED: {problem}")
    return console.exit_code(converged=not problems)
