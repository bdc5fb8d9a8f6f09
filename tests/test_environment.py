"""What MPI, BLAS and PETSc make of the user's variables, files and options."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from support.commands import IMPURITY, command, needs_mpi, needs_petsc, solved, write

from heom_mpi.app.cli.arguments import parse

NO_THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "")
SEPARATE = ["--set=solver.cap=9", "--set=solver.frequencies=48", "--set=solver.method=ksp"]


@needs_mpi
@pytest.mark.parametrize(
    ("asked", "level"),
    [({}, "THREAD_FUNNELED"), ({"MPI4PY_RC_THREAD_LEVEL": "serialized"}, "THREAD_SERIALIZED")],
)
@pytest.mark.parametrize("ranks", [None, 2])
def test_mpi_gets_no_more_threads_than_needed_or_asked_for(asked, level, ranks):
    script = f"""
from heom_mpi.parallel.world import world
world()
from mpi4py import MPI
assert MPI.Query_thread() == MPI.{level}
"""
    command(script, program=[sys.executable, "-c"], ranks=ranks, environment=asked, timeout=60)


def test_another_librarys_variable_leaves_openblas_one_thread():
    report = command("doctor", environment=NO_THREADS | {"MKL_NUM_THREADS": "2"}).stdout
    assert "openblas: 1" in report and "openblas: 2" not in report


@pytest.mark.parametrize(
    ("variable", "threads"),
    [("MKL_NUM_THREADS", 1), ("OPENBLAS_NUM_THREADS", 2), ("OMP_NUM_THREADS", 2)],
)
def test_the_library_limits_each_blas_whose_count_is_not_set(variable, threads):
    script = """
import numpy
from threadpoolctl import threadpool_info
from heom_mpi.parallel.resources import single_blas_thread
with single_blas_thread():
    print(*{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
"""
    done = command(script, program=[sys.executable, "-c"], environment=NO_THREADS | {variable: "2"})
    assert int(done.stdout) == min(threads, len(os.sched_getaffinity(0)))


@needs_petsc
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("-pc_type lu -pc_factor_mat_solver_type nonesuch", "nonesuch"),
        ("-ksp_type cg -ksp_pc_side right", "side"),
        ("-options_file nonesuch", "PETSc could not start"),
    ],
)
def test_a_solver_that_cannot_be_set_up_is_refused(options, reason):
    done = command("run", write("a.toml", IMPURITY), *SEPARATE, *options.split(), expect=2)
    assert reason in done.stderr


@needs_petsc
def test_a_zero_pivot_is_left_to_the_fallback_solvers():
    """Every pivot counts as zero below this bound, and PETSc is told to raise an error for it."""
    options = ["-pc_type", "ilu", "-pc_factor_zeropivot", "1e9", "-ksp_error_if_not_converged"]
    result = solved(write("a.toml", IMPURITY), *SEPARATE, *options)
    assert all(points["fallback"].any() for points in result.details["points"].values())


@needs_mpi
def test_a_serial_factorisation_is_obeyed_where_ranks_share_the_rows():
    options = ["--set=solver.ranks_per_group=2", "-ksp_type", "gmres", "-pc_type", "ilu"]
    result = solved(write("a.toml", IMPURITY), *SEPARATE, *options, "--set=model.mu=1", ranks=2)
    assert np.median(result.details["points"]["G[0,0]"]["fallback"]) == 0


@needs_petsc
def test_a_petscrc_with_a_monitor_changes_no_digit_and_one_with_a_solver_is_shown():
    words = [write("a.toml", IMPURITY), "--set=solver.cap=9"]
    plain = solved(*words)
    Path(".petscrc").write_text("-ksp_monitor\n-ksp_converged_reason\n")
    assert "KSP Residual norm" in command("run", *words, "-o", "printed.h5").stdout
    np.testing.assert_array_equal(solved(*words, name="watched.h5").G, plain.G)
    Path(".petscrc").write_text("-ksp_type gmres\n")
    assert "with -ksp_type gmres" in command("doctor").stdout


def test_negative_values_are_values(monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "")
    options = ["-pc_factor_shift_amount", "-1e-3", "-mat_mumps_icntl_4", "-1", "-ksp_monitor"]
    assert parse(["run", "a.toml", *options, "-v"]).verbose
    assert os.environ["PETSC_OPTIONS"].split() == options
    assert parse(["bands", "a.h5", "--window", "-1e-1", "-.05"]).window == [-0.1, -0.05]
