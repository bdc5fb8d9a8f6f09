"""The command run: solve one config, with a lock on its output, checkpoints and progress."""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.transient import Transient
from heom_mpi.app.cli import console, stopping
from heom_mpi.app.cli.heartbeat import HEARTBEAT
from heom_mpi.app.cli.progress import Progress
from heom_mpi.app.cli.resuming import is_finished, require_same_physics, state_from_result
from heom_mpi.app.cli.summary import summary
from heom_mpi.app.driver import calculate
from heom_mpi.errors import InputError, Stopped, errors_in
from heom_mpi.heom.solve.session import with_solver
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.io.storage import archive
from heom_mpi.io.storage.background import BackgroundWriter
from heom_mpi.io.storage.checkpoint import Checkpoints
from heom_mpi.io.storage.files import require_no_input, require_writable
from heom_mpi.io.storage.lock import OutputLock
from heom_mpi.parallel.scheduler import on_root
from heom_mpi.parallel.world import simulated_if_asked, world

TIMEOUT = 3.0  # seconds that a failed rank waits for the others before it aborts them


def run(arguments: Namespace) -> int:
    """Solves a config and writes its result. Returns 0 if it has converged."""
    comm = simulated_if_asked(world())
    config = on_root(comm, lambda: Config.read(arguments.config, arguments.set))
    output = arguments.output or Path(f"{arguments.config.stem}.h5")
    return run_config(comm, config, output, arguments.resume, arguments.force)


def run_config(comm: Any, config: Config, output: Path, resume: bool, force: bool) -> int:
    """Solves a config into the file ``output``, and returns the exit code. All ranks must call it.

    An existing output is continued with ``resume``, replaced with ``force``, and otherwise refused.
    """

    def solve_under_lock(solver: ImpuritySolver) -> int:
        for path in (output, Path(f"{output}.lock")):
            require_no_input(path, config.inputs())
        if output.is_file() and not (resume or force):
            raise InputError(
                f"{output}: exists; use --resume to go on with it, or --force to overwrite it"
            )
        require_writable(output, force=True)
        # However the run ends, it keeps the lock until its last write is done.
        with OutputLock(output) as lock, closing(BackgroundWriter()) as writer:
            stopping.before_forced_exit[:] = [writer.wait, lock.release]
            HEARTBEAT.stage = lambda: solver.scheduler.watch.stage
            require_writable(output, resume or force)  # another job may have finished meanwhile
            return _solve(solver, config, output, resume and output.exists(), lock.verify, writer)

    must_stop = stopping.stop_requested.is_set
    return with_solver(
        comm, config.settings, solve_under_lock, must_stop=must_stop, timeout=TIMEOUT
    )


def _header(config: Config, stored: dict[str, Any]) -> dict[str, Any]:
    """Returns what a result file says of its run: the config, its physics and its input files."""
    # The content of a start whose file is gone is known from the stored physics alone.
    physics = json.loads(stored.get("physics", "{}")) | config.physics()
    return {
        "config": json.dumps(config.tables),
        "physics": json.dumps(physics),
        "inputs": json.dumps([str(path.absolute()) for path in config.inputs()]),
    }


def _print_ranks_and_backend(solver: ImpuritySolver, config: Config) -> None:
    """Prints a run's first line, and a note if SciPy has to stand in for PETSc."""
    ranks = solver.machine.ranks
    ranks_text = "1 rank, serial" if ranks == 1 else f"{ranks} ranks"
    print(f"{config.name}: {ranks_text}, {solver.backend.description}")
    if solver.backend.name != "petsc" and config.settings.backend == "auto":
        cause = solver.backend.failure or "PETSc is not installed"
        console.notice(f"{cause}, so SciPy's Krylov solvers are used")


def _solve(
    solver: ImpuritySolver,
    config: Config,
    output: Path,
    resume: bool,
    verify_lock: Callable[[], None],
    writer: BackgroundWriter,
) -> int:
    """Returns the exit code of a run on rank 0, which holds the lock on ``output``.

    It saves a checkpoint after each solve, and once more if it is asked to stop.
    """
    calculation = calculation_of(config, console.notice)
    stored = archive.read_archive(output) if resume else {}
    if resume:
        require_same_physics(output, stored, config)
        if is_finished(stored, config):
            converged = archive.result_in(stored, output).converged
            print(f"{output}: is finished; nothing to do")
            return console.exit_code(converged)
    checkpoints = Checkpoints(
        output,
        header=_header(config, stored),
        cache=solver.cache,
        verify=verify_lock,
        writer=writer,
    )
    checkpoints.restore(stored)
    if resume:
        state = state_from_result(solver, calculation, config, output, stored)
        if state is not None:
            checkpoints.go_on_from(state)

    def observe(latest: Approximation | Transient) -> None:
        with solver.scheduler.watch("checkpoint"):
            checkpoints.record(latest)
        for step in latest.latest_steps:
            progress.show(step)
            HEARTBEAT.postpone()

    _print_ranks_and_backend(solver, config)
    try:
        with Progress(config.settings.accuracy) as progress, errors_in(config.name):
            result = calculate(solver, calculation, observe, checkpoints.loop_state)
    except Stopped:
        checkpoints.write()
        raise Stopped(
            f"stopped by a signal or a stop file; {output} holds the checkpoint, "
            "and --resume goes on"
        ) from None
    checkpoints.finish(result)
    print(f"\n{summary(result)}\nwritten to {output}")
    return console.exit_code(result.converged)
