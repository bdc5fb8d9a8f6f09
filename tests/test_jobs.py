"""Whose lock is alive, and what a job's variables mean, here and on the private SLURM."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path

import pytest
from support.commands import needs_mpi, write
from support.private_slurm import UNTIL_IDLE, needs_slurm, on_cluster

from heom_mpi import InputError
from heom_mpi.io.storage import lock
from heom_mpi.io.storage.lock import OutputLock
from heom_mpi.parallel.slurm_queries import job_memory


def own_lock():
    with OutputLock(Path("a.h5")):
        return json.loads(Path("a.h5.lock").read_text())


def is_taken_over(holder, age=0):
    Path("a.h5.lock").write_text(json.dumps(holder))
    os.utime("a.h5.lock", (time.time() - age,) * 2)
    try:
        with OutputLock(Path("a.h5")):
            return True
    except InputError:
        return False


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(lock, "GRACE", 0.0)


def test_a_lock_is_held_by_one_process_and_not_by_its_number(impatient):
    holder = own_lock()
    assert not is_taken_over(holder, age=86400)
    assert is_taken_over(holder | {"started": "0"})


def test_a_lock_without_a_start_time_expires_although_its_number_is_in_use(impatient):
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "job": "7"}
    assert not is_taken_over(holder, age=500)
    assert is_taken_over(holder, age=700)


@pytest.mark.parametrize("other", ["host", "namespace", "user"])
def test_a_holder_that_cannot_be_seen_is_not_taken_for_dead(impatient, other):
    with subprocess.Popen(["true"]) as ended:
        holder = own_lock() | {"pid": ended.pid}
    assert is_taken_over(holder)
    assert not is_taken_over(holder | {other: -1})
    assert is_taken_over(holder | {other: -1}, age=700)


def test_without_the_controller_the_larger_of_two_memory_variables_counts(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    for name, value in {"MEM_PER_NODE": "100", "MEM_PER_CPU": "500", "CPUS_ON_NODE": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert job_memory() == 1000 * 2**20


@needs_slurm
def test_a_job_knows_its_own_memory_from_what_it_has_inherited():
    write("a.py", "from heom_mpi.parallel.slurm_queries import job_memory\nprint(job_memory())")
    on_cluster(f"""
        SLURM_MEM_PER_NODE=100 sbatch -o 1 --mem-per-cpu=700 --wrap 'python a.py'
        SLURM_MEM_PER_NODE=5000 sbatch -o 2 --mem-per-cpu=700 --wrap 'python a.py'
        SLURM_MEM_PER_CPU=5000 sbatch -o 3 --mem=700 --wrap 'python a.py'
        SLURM_MEM_PER_CPU=100 sbatch -o 4 --mem=0 --wrap 'python a.py'
        {UNTIL_IDLE}
    """)
    assert [Path(name).read_text().strip() for name in "1234"] == [str(700 * 2**20)] * 3 + ["None"]


@needs_slurm
def test_slurm_is_asked_about_one_job_whatever_the_users_filters():
    """The last element of the array ends at once, and has the array's own id."""
    write(
        "a.py",
        "import sys\nfrom heom_mpi.parallel.slurm_queries import has_ended\n"
        "print(*map(has_ended, sys.argv[1:]))",
    )
    printed = on_cluster("""
        work='echo $SLURM_JOB_ID >$SLURM_ARRAY_TASK_ID; [ $SLURM_ARRAY_TASK_ID = 1 ] || sleep 600'
        array=$(sbatch --parsable --array=0-1 --wrap "$work")
        until [ -s 0 ] && [ -s 1 ] && [ "$(squeue --noheader | wc -l)" = 1 ]; do sleep 0.2; done
        test "$(cat 1)" = "$array"
        SQUEUE_PARTITION=other SQUEUE_NAMES=other python a.py "$(cat 0)" "$array" 99
    """)
    assert printed.split() == ["False", "True", "True"]


@needs_mpi
@needs_slurm
def test_a_detached_child_of_an_interactive_shell_is_serial_and_a_further_srun_is_not():
    write("a.py", "from heom_mpi.parallel.world import launched_as\nprint(launched_as()[1])")
    typed = """
        [ "$SLURM_PROCID" = 0 ] || exit 0
        setsid --wait heom-mpi doctor >detached </dev/null
        srun --overlap -n 2 bash -c 'python a.py; true' >further </dev/null
    """
    write("typed.sh", typed)
    on_cluster("script --quiet --command 'srun -n 2 --pty bash typed.sh' /dev/null")
    assert "1 rank(s)" in Path("detached").read_text()
    assert Path("further").read_text().split() == ["2", "2"]
