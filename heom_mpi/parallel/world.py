"""Find the MPI world, and notice when the launcher belongs to another MPI."""

import os
import sys
import time
from typing import Any

from heom_mpi.errors import InputError

# Variables in which launchers give the number of processes and this one's rank.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of processes, as the launcher states them."""
    for size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def mpi_library() -> str | None:
    """The name of the MPI that mpi4py loads, or None without one. This starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):  # the wheel raises the latter without a library
        return None
    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def world() -> Any:
    """MPI_COMM_WORLD, or None without MPI."""
    library, comm = mpi_library(), None
    if library is not None:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    launched = launched_as()[1]
    if launched > 1 and (comm is None or comm.size == 1):
        cause = (
            "mpi4py or its MPI library is not installed"
            if library is None
            else f"the launcher does not belong to the MPI that mpi4py uses ({library})"
        )
        raise InputError(
            f"started as {launched} processes, but each would run alone as rank 0: {cause}. "
            "Use that MPI's own mpirun, or launch/run"
        )
    return comm


def abort(code: int) -> None:
    world().Abort(code)


def let_rank_zero_speak() -> None:
    """A launcher ends all processes once one has failed, perhaps before rank 0 has said why."""
    if launched_as()[0] != 0:
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi is None or mpi.COMM_WORLD.size == 1:  # otherwise MPI_Finalize waits for rank 0
            time.sleep(2)
