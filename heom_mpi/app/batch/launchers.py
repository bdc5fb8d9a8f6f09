"""Find a launcher under which the tasks of a SLURM job become one MPI world."""

import os
import shutil
import subprocess
import sys

from heom_mpi.app.batch.slurm import SRUN
from heom_mpi.errors import HeomError, InputError

PLUGINS = ("pmix", "pmi2")  # of srun, in the order in which they are tried
TRIAL_SECONDS = 120  # for one launcher; a wrong plugin can hang, and a large job starts slowly
# Prints the size of the world, which a wrong launcher leaves at 1.
PROBE = """
from heom_mpi.parallel.world import world
comm = world()
if comm is None or comm.rank == 0:
    print("ranks", comm.size if comm else 1)
"""


def _candidates(only: str | None) -> list[str]:
    """Returns the launchers to try: srun, srun with each plugin that it offers, and mpirun."""
    launchers = []
    if only != "mpirun" and shutil.which("srun"):
        listing = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True)
        offered = (listing.stdout + listing.stderr).split()
        launchers.append(SRUN)
        launchers += [f"{SRUN} --mpi={name}" for name in PLUGINS if name in offered]
    if only != "srun" and shutil.which("mpirun"):
        launchers.append("mpirun")
    return launchers


def working_launcher(only: str | None) -> str:
    """Returns the first launcher's command that starts one rank for each of the job's tasks.

    ``only`` may restrict the search to "srun" or "mpirun".
    """
    ranks = os.environ.get("SLURM_NTASKS", "")
    if not ranks.isdecimal():
        raise InputError("SLURM_NTASKS is not set; run this inside a job that has --ntasks")
    failures = []
    for launcher in _candidates(only):
        failure = _failure(launcher, ranks)
        if failure is None:
            return launcher
        failures.append(f"\n  {launcher}: {failure}")
    raise HeomError(f"no launcher starts {ranks} MPI rank(s) in this job{''.join(failures)}")


def _failure(launcher: str, ranks: str) -> str | None:
    """Returns why a launcher does not start one world of so many ranks, or None if it does."""
    words = [*launcher.split(), "-n", ranks, sys.executable, "-c", PROBE]
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as trial:
        try:
            printed, complaints = trial.communicate(timeout=TRIAL_SECONDS)
        except subprocess.TimeoutExpired:
            trial.terminate()  # unlike a kill, this lets it end its ranks
            return f"no answer in {TRIAL_SECONDS} seconds"
    if trial.returncode == 0 and f"ranks {ranks}" in printed.splitlines():
        return None
    lines = complaints.splitlines()
    if not lines:
        return "each task ran alone"
    errors = [line for line in lines if "Error" in line]
    cause = errors[-1] if errors else lines[-1]
    return cause.removeprefix(f"{InputError.__module__}.InputError: ")
