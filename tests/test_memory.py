"""A rank that is short of memory ends the job with a message. No size is allocated unchecked."""

import sys

import numpy as np
import pytest
from support.commands import IMPURITY, PROGRAM, command, inline, needs_mpi, write
from support.limits import capped, capped_python

QUICK = ["--set=solver.cap=6", "--set=solver.frequencies=32", "--set=solver.method=ksp"]
# Leaves this process so many bytes of address space beyond what it has.
LEAVE = """
import resource
def leave(size):
    pages = int(open("/proc/self/statm").read().split()[0])
    limit = pages * resource.getpagesize() + size
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
"""


@pytest.mark.parametrize("megabytes", [50, 290, 400, 600])
def test_a_run_without_room_for_its_libraries_says_so(megabytes):
    done = capped("run", write("a.toml", IMPURITY), expect=1, megabytes=megabytes)
    assert "this process is out of memory" in done.stderr


@pytest.mark.parametrize("megabytes", [640, 740])
def test_a_small_run_fits_in_any_limit_above_that(megabytes):
    capped("run", write("a.toml", IMPURITY), "--set=solver.cap=9", expect=0, megabytes=megabytes)


def test_what_the_planner_is_offered_can_be_filled():
    source = """
import numpy as np, scipy.linalg
from heom_mpi.parallel.resources import peak_memory, process_memory
print(np.empty(int(process_memory()) - peak_memory() - 2**24, np.uint8).size)
"""
    assert int(capped_python(source, megabytes=1000).stdout) > 500e6


def test_products_need_no_memory_once_the_buffers_are_reserved():
    """Without them OpenBLAS would spin until the cap on CPU time."""
    source = f"""{LEAVE}
import numpy as np, scipy.linalg
from heom_mpi.parallel.shortage import reserve_blas_buffers
reserve_blas_buffers()
leave(2**24)
matrix = np.eye(300) * 2j
print((matrix @ matrix)[0, 0].real, scipy.linalg.inv(matrix)[0, 0].imag)
"""
    assert capped_python(source, cpu_seconds=5).stdout.split() == ["-4.0", "-0.5"]


@needs_mpi
@pytest.mark.parametrize("rank", [0, 1])
def test_one_rank_without_room_ends_the_job(rank):
    wrapper = f'[ "${{OMPI_COMM_WORLD_RANK:-$PMI_RANK}}" != {rank} ] || ulimit -v 500000; exec "$@"'
    program = ["bash", "-c", wrapper, "bash", *PROGRAM]
    done = command("run", write("a.toml", IMPURITY), program=program, ranks=2, expect=1, timeout=60)
    assert f"rank {rank} is out of memory" in done.stderr


@needs_mpi
@pytest.mark.parametrize(
    ("rank", "place"),
    [(1, "points.PointSolver.moments"), (1, "ranks.Ranks.scatter"), (0, "ranks.Ranks.gather")],
)
def test_a_rank_that_runs_out_within_a_task_or_a_message_ends_the_job(rank, place):
    script = f"""
import sys
import numpy as np
from heom_mpi.app.cli.main import main
from heom_mpi.heom.frequencies import points
from heom_mpi.parallel import ranks, world
if world.launched_as()[0] == {rank}: {place} = lambda *_: np.empty(2**50)
sys.exit(main())
"""
    program = [sys.executable, write("short.py", script)]
    words = ["run", write("a.toml", IMPURITY), *QUICK]
    done = command(*words, program=program, ranks=2, expect=1, timeout=60)
    assert done.stderr.count(f"rank {rank} is out of memory") == 1


@needs_mpi
def test_in_the_library_a_message_that_does_not_fit_raises_on_all_ranks():
    script = f"""{LEAVE}
import numpy as np
from mpi4py import MPI
from heom_mpi.parallel.scheduler import on_root
if MPI.COMM_WORLD.rank == 1: leave(2**26)
try:
    on_root(MPI.COMM_WORLD, lambda: np.zeros(2**25))
except MemoryError as error:
    print(error, on_root(MPI.COMM_WORLD, lambda: np.ones(2**20)).sum())
"""
    printed = command(program=[sys.executable, write("a.py", script)], ranks=2, timeout=60).stdout
    assert printed.count("rank 1 is out of memory") == printed.count("1048576.0") == 2


@needs_mpi
@pytest.mark.slow
def test_python_objects_beyond_2_gib_arrive():
    script = """
import numpy as np
from mpi4py import MPI
from heom_mpi.parallel.ranks import Ranks
ranks = Ranks(MPI.COMM_WORLD)
large = np.zeros(2**31 + 8, np.uint8)
large[-1] = 5 + ranks.rank
gathered = [int(each[-1]) for each in ranks.gather(large) or []]
shared = ranks.share({"sets": large})["sets"][-1]
scattered = ranks.scatter([large[-1:], large] if ranks.is_root else None)[-1]
assert (gathered, shared, scattered) == ([5, 6] if ranks.is_root else [], 5, 5)
"""
    command(program=[sys.executable, "-m", "mpi4py", write("a.py", script)], ranks=2, timeout=120)


def test_check_is_quick_on_200_narrow_lorentzians():
    centers = np.linspace(-4, 4, 200).tolist()
    bath = f"[bath]\ngamma = {[0.05] * 200}\nwidth = {[0.01] * 200}\ncenter = {centers}\n"
    config = write("a.toml", f"[model]\nU = 2.0\ntemperature = 0.2\n{bath}")
    assert "may need far more" in capped("check", config, expect=0, cpu_seconds=10).stderr


@pytest.mark.parametrize(("accuracy", "fits"), [(1e-2, True), (1e-9, False)])
def test_check_says_in_its_first_line_if_the_last_rung_does_not_fit(capsys, accuracy, fits):
    keys = [f"--set=solver.accuracy={accuracy}", "--set=solver.memory_gb=1"]
    model = "[model]\nU = 4.0\ntemperature = 0.1\n[bath]\ngamma = 0.8\nwidth = 2.0\n"
    printed = inline(capsys, "check", write("a.toml", model), *keys)
    assert printed.out.startswith("a.toml: is valid" + ("\n" if fits else ", but too large"))
    assert ("but a rank has 1 GB" in printed.err) != fits
    assert "of 1,000 MB" in printed.out


def test_the_most_ranks_are_checked_quickly():
    assert "a rank has" in capped("check", write("a.toml", IMPURITY), "-n", 10**6).stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["check", "a.toml", "-n", 10**6 + 1], "at most 1,000,000"),
        (["slurm", "a.toml", "-n", "9" * 5000], "at most 1,000,000"),
        (["dcore", "a.ini", "--np", 0], "not a positive whole number"),
        (["bands", "a.h5", "--broadening", "nan"], "not a finite number"),
        (["bands", "a.h5", "--window", "0", "1e999"], "not a finite number"),
    ],
)
def test_numbers_on_the_command_line_are_bounded(capsys, words, cause):
    assert cause in inline(capsys, *words, expect=2).err
