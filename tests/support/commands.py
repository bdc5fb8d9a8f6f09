import glob
import importlib.util
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import heom_mpi
from heom_mpi.app.cli.main import main

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "heom_mpi" / "examples"
PROGRAM = [sys.executable, "-m", "heom_mpi"]
_PETSC = importlib.util.find_spec("petsc4py")
ON_DEBIANS_MPI = bool(_PETSC and _PETSC.origin.startswith("/usr/lib/petsc"))
PLUGIN = "pmix" if ON_DEBIANS_MPI else "pmi2"  # launch/setup --build takes MPICH
REAL_PETSC = (
    sorted(glob.glob("/usr/lib/petscdir/*/*-real/lib/python3/dist-packages")) * ON_DEBIANS_MPI
)
# Taken before any test starts MPI in this process, which would confuse a later mpirun.
ENVIRONMENT = {
    k: v for k, v in os.environ.items() if not k.startswith(("PMIX_", "SLURM_", "PETSC_OPT"))
} | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_orte_execute_quiet": "1",
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    "HEOM_MPI_TRACEBACK": "",
}

needs_petsc = pytest.mark.skipif(not importlib.util.find_spec("petsc4py"), reason="needs PETSc")
needs_mpi = pytest.mark.skipif(
    not (importlib.util.find_spec("petsc4py") and shutil.which("mpirun", path=ENVIRONMENT["PATH"])),
    reason="needs mpirun and PETSc",
)

IMPURITY = """
[model]
U = 3.0
temperature = 0.2
[bath]
kind = "lorentzian"
gamma = 0.5
width = 2.0
"""
LATTICE = """
[model]
U = 3.0
temperature = 0.3
[lattice]
kind = "bethe"
"""


def write(name, text):
    Path(name).write_text(text, "utf-8")
    return name


def launch(*words, ranks=None, environment=None, program=PROGRAM, **options):
    prefix = ["mpirun", "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        [*prefix, *map(str, [*program, *words])],
        env=ENVIRONMENT | (environment or {}),
        **{
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "text": True,
        }
        | options,
    )


def finish(process, timeout=300):
    try:
        out, error = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()
        process.communicate()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, error)


def command(*words, expect=0, timeout=300, **options):
    done = finish(launch(*words, **options), timeout)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def inline(capsys, *words, expect=0):
    """Run a command in this process, which is faster. Returns what it printed."""
    code = main([str(word) for word in words])
    printed = capsys.readouterr()
    assert code == expect, printed.out + printed.err
    return printed


def solved(config, *words, name="out.h5", **options):
    command("run", config, "-o", name, *words, **options)
    return heom_mpi.load(name)


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def descendants(pid):
    """The processes below one that a test started."""
    files = glob.glob(f"/proc/{pid}/task/*/children")
    try:
        children = [int(word) for file in files for word in Path(file).read_text().split()]
    except OSError:
        return []
    return [*children, *(below for child in children for below in descendants(child))]
