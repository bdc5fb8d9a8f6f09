import contextlib
import errno
import os
import signal
import time
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.commands import (
    IMPURITY,
    LATTICE,
    ROOT,
    command,
    descendants,
    finish,
    inline,
    launch,
    needs_mpi,
    solved,
    wait_until,
    write,
)

import heom_mpi
from heom_mpi.app.cli import stopping
from heom_mpi.heom.frequencies import points
from heom_mpi.io.storage import archive

# Tight solves leave no noise that could hide a piece of state that a checkpoint lacks.
LOOP = f"{LATTICE}[solver]\nresidual = 1e-7\n"


@pytest.fixture(scope="module")
def uninterrupted():
    return heom_mpi.run(tomllib.loads(LOOP))


def assert_same(path, expected):
    result = heom_mpi.load(path)
    assert result.converged
    np.testing.assert_allclose(result.matsubara.G, expected.matsubara.G, atol=2e-5)
    np.testing.assert_array_equal(result.history["iteration"], expected.history["iteration"])


def running(ranks=None, **options):
    process = launch("run", write("a.toml", LOOP), ranks=ranks, **options)
    wait_until(Path("a.h5").exists)
    return process


def kill_all(process):
    for pid in [process.pid, *descendants(process.pid)]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    finish(process)


@needs_mpi
@pytest.mark.parametrize("kills", [4, pytest.param(50, marks=pytest.mark.slow)])
def test_sigkill_at_random_times_loses_nothing(kills, uninterrupted):
    rng, landed = np.random.default_rng(2014), 0
    write("a.toml", LOOP)
    while landed < kills:
        process = launch("run", "a.toml", "--resume", ranks=rng.integers(1, 4))
        process.stdout.readline()  # the job has begun
        time.sleep(rng.uniform(0, 1.5))
        kill_all(process)
        stored = (
            archive.read_archive(Path("a.h5")) if Path("a.h5").exists() else {"checkpoint": None}
        )
        landed += "checkpoint" in stored
        if "checkpoint" not in stored:
            assert_same("a.h5", uninterrupted)
            Path("a.h5").unlink()
    command("run", "a.toml", "--resume", ranks=2)
    assert_same("a.h5", uninterrupted)
    assert sorted(path.name for path in Path().iterdir()) == ["a.h5", "a.toml"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_saves_and_stops(number, uninterrupted, capsys):
    process = running()
    process.send_signal(number)
    done = finish(process)
    assert done.returncode == 75 and "--resume" in done.stderr
    inline(capsys, "run", "a.toml", "--resume")
    assert_same("a.h5", uninterrupted)


@needs_mpi
def test_launch_run_turns_sigterm_into_a_clean_stop():
    process = launch(write("a.toml", LOOP), program=[ROOT / "launch" / "run"])
    wait_until(Path("a.h5").exists)
    process.terminate()
    done = finish(process)
    assert done.returncode == 75 and done.stderr.count("stopped by a signal") == 1


@needs_mpi
def test_a_dead_rank_ends_the_job(uninterrupted):
    process = launch(write("a.toml", LOOP), program=[ROOT / "launch" / "run"])
    wait_until(Path("a.h5").exists)
    os.kill(descendants(process.pid)[-1], signal.SIGKILL)
    done = finish(process, timeout=30)
    assert done.returncode == 1 and "died" in done.stderr
    command("run", "a.toml", "--resume")
    assert_same("a.h5", uninterrupted)


def test_a_long_solve_keeps_its_finished_frequencies(capsys, monkeypatch):
    words = [
        "run",
        write("a.toml", IMPURITY),
        "--set=solver.method=ksp",
        "--set=solver.level=1",
        "--set=model.U=0.1",
    ]
    solve, calls = points.PointSolver.solve, []

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 25:
            stopping.stop_requested.set()
        return solve(*arguments)

    monkeypatch.setattr(points.PointSolver, "solve", counted)
    try:
        inline(capsys, *words, expect=75)
    finally:
        stopping.stop_requested.clear()
    assert "has not finished its first solve" in inline(capsys, "show", "a.h5", expect=2).err
    inline(capsys, *words, "--resume")
    assert len(calls) == len(heom_mpi.load("a.h5").details["points"]["G[0,0]"]["z"]) == 64


def test_a_full_disk_leaves_the_last_checkpoint(capsys, monkeypatch, uninterrupted):
    sync, calls = os.fsync, []

    def filling_up(descriptor):
        calls.append(1)
        if len(calls) > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling_up)
        assert "No space left" in inline(capsys, "run", write("a.toml", LOOP), expect=1).err
    # Two writes have succeeded. A state is skipped if the next is ready before its write begins.
    saved = len(heom_mpi.load("a.h5").history["iteration"])
    assert 2 <= saved < len(uninterrupted.history["iteration"])
    inline(capsys, "run", "a.toml", "--resume")
    assert_same("a.h5", uninterrupted)


def test_a_running_job_can_be_shown_and_keeps_others_out(capsys, uninterrupted):
    process = running()
    process.send_signal(signal.SIGSTOP)
    try:
        assert "has not finished" in inline(capsys, "show", "a.h5").out
        inline(capsys, "plot", "a.h5")
        assert f"process {process.pid}" in inline(capsys, "run", "a.toml", "--force", expect=2).err
    finally:
        process.send_signal(signal.SIGCONT)
    assert finish(process).returncode == 0 and Path("a.png").stat().st_size > 10_000
    assert_same("a.h5", uninterrupted)


def test_changed_physics_is_not_resumed(capsys):
    inline(capsys, "run", write("a.toml", LOOP), "--set=dmft.max_iterations=1", expect=3)
    before = Path("a.h5").read_bytes()
    message = inline(
        capsys, "run", "a.toml", "--resume", "--set=model.U=3.5", "--set=lattice.t=2", expect=2
    ).err
    assert "model.U (3.0 there, 3.5 now)" in message and "lattice.t" in message
    assert "--force" in inline(capsys, "run", "a.toml", expect=2).err
    assert Path("a.h5").read_bytes() == before


def test_a_changed_data_file_is_not_resumed(capsys):
    config = write("a.toml", "[model]\nU = 0\ntemperature = 1\n[bath]\nfile = 'bath.dat'\n")
    write("bath.dat", "-4 0\n0 1\n4 0\n")
    inline(capsys, "run", config)
    assert "nothing to do" in inline(capsys, "run", config, "--resume").out
    write("bath.dat", "-4 0\n0 2\n4 0\n")
    assert "bath.file" in inline(capsys, "run", config, "--resume", expect=2).err


@pytest.mark.parametrize("output", ["missing/a.h5", ".", "a.toml/a.h5"])
def test_an_unwritable_output_is_found_before_the_work(capsys, output):
    assert not inline(capsys, "run", write("a.toml", LOOP), "-o", output, expect=2).out


def test_hdf5_locks_are_neither_taken_nor_needed():
    solved(write("a.toml", IMPURITY))
    with h5py.File("out.h5", "r+"):
        command("show", "out.h5")


def test_a_run_that_dies_in_the_analysis_resumes_to_the_same_result(capsys, uninterrupted):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("heom_mpi.app.driver.plain_result", None)
        inline(capsys, "run", write("a.toml", LOOP), expect=1)
    inline(capsys, "run", "a.toml", "--resume")
    assert_same("a.h5", uninterrupted)


def test_points_of_another_bath_are_not_taken_from_a_checkpoint(capsys):
    """The stored points are those of another U, as if the key had changed unnoticed."""
    words = ["run", write("a.toml", IMPURITY), "--set=solver.cap=8", "--set=solver.frequencies=8"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("heom_mpi.app.driver.plain_result", None)
        inline(capsys, *words, "--set=model.U=1", expect=1)
    inline(capsys, *words, "-o", "fresh.h5")
    with h5py.File("a.h5", "r+") as stale, h5py.File("fresh.h5") as fresh:
        assert len(stale["checkpoint/memo"])
        stale["physics"][()] = fresh["physics"][()]
        del stale["physics"].attrs["crc32"]
    inline(capsys, *words, "--resume")
    assert_same("a.h5", heom_mpi.load("fresh.h5"))
