"""Find the MPI world, and notice when the launcher belongs to another MPI."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from heom_mpi.errors import InputError
from heom_mpi.parallel.processes import has_terminal

# Variables in which launchers give the number of processes and this one's rank.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
OPEN_MPI_LAUNCHER = LAUNCHERS[0][0]
MPIRUN = (OPEN_MPI_LAUNCHER, "MPI_LOCALNRANKS")  # that of Open MPI, and of the MPICH family
STEP_PREFIXES = ("SLURM_", "PMI_", "PMIX_")  # of the variables that srun sets
PLUGINS = ("PMI_RANK", "PMIX_RANK")  # srun's option --mpi sets one of these
# What mpirun tells its ranks, as against what a user tells mpirun.
OF_MPIRUN = (
    "OMPI_COMM_WORLD",
    "OMPI_UNIVERSE",
    "OMPI_MCA_orte_",
    "OMPI_MCA_ess",
    "OMPI_MCA_pmix",
    "OMPI_MCA_initial",
    "PRTE_LAUNCHED",
    "PMI_",
    "PMIX_",
    "MPI_LOCAL",
    "MV2_COMM_WORLD",
)
SIMULATE = "HEOM_MPI_SIMULATE"
MPICH_FAMILY = ("MPICH", "MVAPICH", "Intel")


def is_alone_in_a_step() -> bool:
    """Returns whether srun's variables are those of one plain task, or of ``srun --pty``."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ or any(name in os.environ for name in MPIRUN):
        return False
    has_plugin = any(name.startswith(("PMI_", "PMIX_", "PALS_")) for name in os.environ)
    if os.environ["SLURM_STEP_NUM_TASKS"] == "1" and not has_plugin:
        return True
    # The shell has a terminal, also where its child was detached from that. The tasks of a further
    # srun inherit the shell's variables, but not its terminal.
    task = os.environ.get("SLURM_TASK_PID")
    return task != str(os.getpid()) and (has_terminal(task) or has_terminal("self"))


@contextmanager
def unaware_of_slurm_if_alone() -> Iterator[None]:
    """Hides srun's variables within the context, if this process is alone in its step.

    MPI would look for the step's other tasks as it starts, and abort without them.
    """
    names = []
    if is_alone_in_a_step():
        names = [name for name in os.environ if name.startswith(STEP_PREFIXES)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def leave_launcher() -> None:
    """Lets a process that mpirun has started call mpirun itself, on all cores."""
    if any(name in os.environ for name in MPIRUN):
        for name in [name for name in os.environ if name.startswith(OF_MPIRUN)]:
            del os.environ[name]
        os.sched_setaffinity(0, os.sched_getaffinity(os.getppid()))


def this_rank_alone() -> Any:
    """Returns MPI_COMM_SELF if the program has started MPI, and else None."""
    mpi = _started_mpi()
    return mpi.COMM_SELF if mpi else None


def _started_mpi() -> Any:
    """Returns the module ``mpi4py.MPI`` if MPI has been started, and else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() else None


def launched_as() -> tuple[int, int]:
    """Returns this process's rank and the number of processes, as the launcher states them."""
    if is_alone_in_a_step():
        return 0, 1
    for size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def mpi_library() -> str | None:
    """Returns the name of the MPI that mpi4py loads, or None without one."""
    try:
        import mpi4py

        # Only the main thread calls MPI. For mpi4py's default, "multiple", Open MPI drops a UCX
        # that was built without threads. MPI4PY_RC_THREAD_LEVEL overrides this, in the import.
        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc.thread_level = "funneled"
        if launched_as()[1] > 1 or OPEN_MPI_LAUNCHER in os.environ:  # a wrong start would abort
            mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings(), unaware_of_slurm_if_alone():
            warnings.filterwarnings("ignore", "suspicious MPI")  # ``world`` says it, and only once
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):  # the wheel raises the latter without a library
        return None
    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def world() -> Any:
    """Starts MPI, and returns MPI_COMM_WORLD, or None for one process without MPI.

    It raises an ``InputError`` if several processes were launched that cannot find each other.
    """
    library = mpi_library()
    _, launched = launched_as()
    if library is None:
        if launched == 1:
            return None
        cause = "mpi4py or its MPI library is not installed"
    else:
        from mpi4py import MPI, rc

        by_srun = "SLURM_STEP_NUM_TASKS" in os.environ and OPEN_MPI_LAUNCHER not in os.environ
        if launched > 1 and by_srun and not _has_plugin() and "Open MPI" in library:
            raise _without_plugin(launched, "pmix")
        if not (OPEN_MPI_LAUNCHER in os.environ and any(name in library for name in MPICH_FAMILY)):
            if not MPI.Is_initialized():
                level = rc.thread_level if rc.threads else "single"
                MPI.Init_thread(getattr(MPI, f"THREAD_{level.upper()}", MPI.THREAD_FUNNELED))
            if launched == 1 or MPI.COMM_WORLD.size > 1:
                return MPI.COMM_WORLD
            if by_srun and not _has_plugin():  # some MPICHs need none, so it was tried
                raise _without_plugin(launched, "pmi2")
        cause = f"the launcher does not belong to the MPI that mpi4py uses ({library})"
    raise InputError(
        f"started as {launched} process(es), but each would run alone as rank 0: {cause}. "
        "Use that MPI's own mpirun, or launch/run"
    )


def _has_plugin() -> bool:
    """Returns whether srun has been given an MPI plugin."""
    return any(name in os.environ for name in PLUGINS)


def _without_plugin(tasks: int, plugin: str) -> InputError:
    return InputError(
        f"srun started {tasks} tasks without an MPI plugin, so they cannot find each other; "
        f"use srun --mpi={plugin}, or mpirun"
    )


def simulated_if_asked(comm: Any) -> Any:
    """Returns the communicator, with the clock of ``simulation.py`` if HEOM_MPI_SIMULATE is set."""
    if comm is None or not os.environ.get(SIMULATE):
        return comm
    from heom_mpi.parallel.simulation import ClockedComm

    return ClockedComm(comm)


def abort(code: int) -> None:
    """Ends all ranks at once, with this exit code."""
    world().Abort(code)


def wait_for_rank_zero() -> None:
    """Makes any other rank pause before it exits, so that rank 0 can say why the run has failed.

    A launcher ends all processes once one has failed.
    """
    if launched_as()[0] == 0:
        return
    mpi = _started_mpi()
    if not mpi or mpi.COMM_WORLD.size == 1:  # else MPI_Finalize waits
        time.sleep(2)
