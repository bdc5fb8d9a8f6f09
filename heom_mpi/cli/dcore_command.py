"""heom-mpi dcore."""

from argparse import Namespace
from importlib.util import find_spec

from heom_mpi.cli import console
from heom_mpi.errors import InputError
from heom_mpi.parallel.world import launched_as, leave_launcher


def dcore(arguments: Namespace) -> int:
    if find_spec("dcore") is None:
        raise InputError('DCore is not installed; pip install "heom-mpi[dcore]" adds it')
    for path in arguments.inputs:
        if not path.is_file():
            raise InputError(f"{path}: does not exist")
    ranks = arguments.np or launched_as()[1]
    leave_launcher()  # DCore starts the ranks itself, for each step
    from heom_mpi.clients.dcore_loop import run_dcore

    problems = run_dcore([str(path) for path in arguments.inputs], ranks, console.notice)
    for problem in problems:
        print(f"NOT CONVERGED: {problem}")
    return console.NOT_CONVERGED if problems else console.CONVERGED
