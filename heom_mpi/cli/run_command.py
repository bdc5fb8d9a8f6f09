"""heom-mpi run."""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.cli import console, vigil
from heom_mpi.cli.progress import Progress
from heom_mpi.cli.resuming import is_finished, next_state, require_same_physics
from heom_mpi.cli.summary import summary
from heom_mpi.config.calculation import calculation_of
from heom_mpi.config.tables import Config
from heom_mpi.driver import calculate
from heom_mpi.errors import InputError, Stopped, errors_in
from heom_mpi.parallel.scheduler import on_root
from heom_mpi.parallel.world import simulated_if_asked, world
from heom_mpi.solve.session import with_solver
from heom_mpi.solve.solver import ImpuritySolver
from heom_mpi.storage import archive
from heom_mpi.storage.background import BackgroundWriter
from heom_mpi.storage.checkpoint import Checkpoints
from heom_mpi.storage.files import require_no_input, require_writable
from heom_mpi.storage.lock import OutputLock

TIMEOUT = 3.0  # seconds that a failed rank waits for the others before it aborts them


def run(arguments: Namespace) -> int:
    comm = simulated_if_asked(world())
    config = on_root(comm, lambda: Config.read(arguments.config, arguments.set))
    output = arguments.output or Path(f"{arguments.config.stem}.h5")
    return run_config(comm, config, output, arguments.resume, arguments.force)


def run_config(comm: Any, config: Config, output: Path, resume: bool, force: bool) -> int:
    """Call on all ranks; all return the exit code."""

    def work(solver: ImpuritySolver) -> int:
        for path in (output, Path(f"{output}.lock")):
            require_no_input(path, config.inputs())
        if output.is_file() and not (resume or force):
            raise InputError(
                f"{output}: exists; use --resume to go on with it, or --force to overwrite it"
            )
        require_writable(output, force=True)
        # However the run ends, it keeps the lock until its last write is done.
        with OutputLock(output) as lock, closing(BackgroundWriter()) as writer:
            vigil.before_exit[:] = [writer.wait, lock.release]
            vigil.pulse.stage = lambda: solver.pool.watch.stage
            require_writable(output, resume or force)  # another job may have finished meanwhile
            return _solve(solver, config, output, resume and output.exists(), lock.verify, writer)

    must_stop = vigil.stop_requested.is_set
    return with_solver(comm, config.settings, work, must_stop=must_stop, timeout=TIMEOUT)


def _header(config: Config, stored: dict[str, Any]) -> dict[str, Any]:
    """Returns what a result file says of its run: the config, its physics and its input files."""
    # The content of a start whose file is gone is known from the stored physics alone.
    physics = json.loads(stored.get("physics", "{}")) | config.physics()
    return {
        "config": json.dumps(config.tables),
        "physics": json.dumps(physics),
        "inputs": json.dumps([str(path.absolute()) for path in config.inputs()]),
    }


def _solve(
    solver: ImpuritySolver,
    config: Config,
    output: Path,
    resume: bool,
    verify: Callable[[], None],
    writer: BackgroundWriter,
) -> int:
    calculation = calculation_of(config, console.notice)
    stored = archive.read_archive(output) if resume else {}
    if resume:
        require_same_physics(output, stored, config)
        if is_finished(stored, config):
            converged = archive.result_in(stored, output).converged
            print(f"{output}: is finished; nothing to do")
            return console.CONVERGED if converged else console.NOT_CONVERGED
    checkpoints = Checkpoints(
        output, header=_header(config, stored), cache=solver.cache, verify=verify, writer=writer
    )
    checkpoints.restore(stored)
    if resume and (state := next_state(solver, calculation, config, output, stored)):
        checkpoints.go_on_from(state)

    def observe(approximation: Approximation) -> None:
        with solver.pool.watch("checkpoint"):
            checkpoints.record(approximation)
        for step in approximation.latest_steps:
            progress.show(step)
            vigil.pulse.heard()

    ranks = solver.machine.ranks
    print(
        f"{config.name}: {'1 rank, serial' if ranks == 1 else f'{ranks} ranks'}, "
        f"{solver.backend.description}"
    )
    if solver.backend.name != "petsc" and config.settings.backend == "auto":
        cause = solver.backend.failure or "PETSc is not installed"
        console.notice(f"{cause}, so SciPy's Krylov solvers are used")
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
    return console.CONVERGED if result.converged else console.NOT_CONVERGED
