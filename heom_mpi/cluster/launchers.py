"""Find a launcher under which the tasks of a SLURM job become one MPI world."""

import os
import shutil
import subprocess
import sys

from heom_mpi.cluster.slurm import SRUN
from heom_mpi.errors import HeomError, InputError

PLUGINS = ("pmix", "pmi2")
PATIENCE = 120  # seconds for one try; a wrong plugin can hang, and a large job starts slowly
# Prints the size of the world, which a wrong launcher leaves at 1.
PROBE = """
from heom_mpi.parallel.world import world
if (comm := world()) is None or comm.rank == 0: print("ranks", comm.size if comm else 1)
"""


def candidates(only: str | None) -> list[str]:
    found = []
    if only != "mpirun" and shutil.which("srun"):
        listing = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True)
        offered = (listing.stdout + listing.stderr).split()
        found += [SRUN, *(f"{SRUN} --mpi={name}" for name in PLUGINS if name in offered)]
    return found + ["mpirun"] * (only != "srun" and bool(shutil.which("mpirun")))


def working_launcher(only: str | None) -> str:
    """``only`` may restrict the search to srun or mpirun."""
    if not (tasks := os.environ.get("SLURM_NTASKS", "")).isdecimal():
        raise InputError("SLURM_NTASKS is not set; run this inside a job that has --ntasks")
    failures = []
    for launcher in candidates(only):
        if (failure := _failure(launcher, tasks)) is None:
            return launcher
        failures.append(f"\n  {launcher}: {failure}")
    raise HeomError(f"no launcher starts {tasks} MPI rank(s) in this job{''.join(failures)}")


def _failure(launcher: str, tasks: str) -> str | None:
    words = [*launcher.split(), "-n", tasks, sys.executable, "-c", PROBE]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, text=True
    ) as trial:
        try:
            printed, complaints = trial.communicate(timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            trial.terminate()  # unlike a kill, this lets it end its ranks
            return f"no answer in {PATIENCE} seconds"
    if trial.returncode == 0 and f"ranks {tasks}" in printed.splitlines():
        return None
    causes = [
        line for line in complaints.splitlines() if "Error" in line
    ] or complaints.splitlines()
    return (
        causes[-1].removeprefix("heom_mpi.errors.InputError: ") if causes else "each task ran alone"
    )
