"""Time limits, forecasts, signs of life and stops. A fake clock keeps them from being timed."""

import io
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support.commands import (
    IMPURITY,
    LATTICE,
    command,
    finish,
    inline,
    launch,
    needs_mpi,
    wait_until,
    write,
)

import heom_mpi
from heom_mpi import deadline
from heom_mpi.accuracy import forecast
from heom_mpi.app.cli import heartbeat
from heom_mpi.heom.solve import time_limit

# The clock jumps by an hour on one rank, at a look that a Krylov solver takes after two steps.
LATE = """
import sys, time, types
from pathlib import Path
from heom_mpi import deadline
from heom_mpi.app.cli import main
from heom_mpi.dmft.loop import Loop
from heom_mpi.parallel import group
from heom_mpi.parallel.world import launched_as

watch, attempt, offset = group.Group.watch, Loop.attempt, [0]
deadline.time = types.SimpleNamespace(monotonic=lambda: time.monotonic() + offset[0])

def watched(self, iteration):
    is_last_rank = launched_as()[0] == launched_as()[1] - 1
    offset[0] += 3600 * (is_last_rank and Path("late").exists())
    watch(self, iteration)

def counted(self, state):
    if len(state.history) == 2:
        Path("late").touch()
    return attempt(self, state)

group.Group.watch, Loop.attempt = watched, counted
sys.exit(main.main())
"""
DEAF = """
import ctypes, sys
from pathlib import Path
from heom_mpi.app.cli import main, stopping
from heom_mpi.dmft import loop

next_state = loop.Loop.next_state

def stuck(self, state, *arguments):
    if len(state.history) == 3:
        Path("stuck").touch()
        mutex = ctypes.create_string_buffer(256)
        for _ in range(2):  # the second call never returns, not even for a signal
            ctypes.CDLL(None).pthread_mutex_lock(mutex)
    return next_state(self, state, *arguments)

loop.Loop.next_state, stopping.GRACE_SECONDS = stuck, 0.2
sys.exit(main.main())
"""


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=needs_mpi)])
@pytest.mark.parametrize("truncation", ["weight", "effect"])
def test_a_solve_that_runs_out_of_time_leaves_the_step_before(ranks, truncation):
    words = ["run", write("a.toml", LATTICE), f"--set=solver.truncation={truncation}"]
    limits = ["--set=solver.max_minutes=30", f"--set=solver.ranks_per_group={ranks or 1}"]
    done = command(*words, *limits, ranks=ranks, program=[sys.executable, "-c", LATE], expect=3)
    assert "solver.max_minutes = 30 leaves no time" in done.stdout
    cut = heom_mpi.load("a.h5")
    assert not cut.converged and np.isfinite(cut.A).all()
    command(*words, "--resume")
    whole, steps = heom_mpi.load("a.h5"), len(cut.history["iteration"])
    assert whole.converged and 2 <= steps < len(whole.history["iteration"])


def test_no_rung_is_begun_that_would_not_end_in_time(monkeypatch):
    monkeypatch.setattr(forecast, "TIME_POWER", 200)
    with pytest.warns(RuntimeWarning, match="max_minutes = 60 leaves no time"):
        result = heom_mpi.solve_impurity(
            heom_mpi.hubbard(3.0), heom_mpi.Bath.lorentzian(0.5, 2.0), 0.2, max_minutes=60
        )
    assert len(set(result.history["rung"])) == 1 and result.checks


def test_the_first_solve_ends_however_little_time_there_is(capsys):
    words = ["run", write("a.toml", IMPURITY), "--set=solver.max_minutes=1e-9"]
    assert "leaves no time" in inline(capsys, *words, expect=3).out
    assert len(heom_mpi.load("a.h5").history["iteration"]) == 1


def test_a_long_rung_is_announced_with_its_cost(capsys, monkeypatch):
    words = ["run", write("a.toml", IMPURITY), "--force"]
    assert "next rung" not in inline(capsys, *words).out
    monkeypatch.setattr(forecast, "LONG", 0.0)
    lines = [line for line in inline(capsys, *words).out.splitlines() if "next rung" in line]
    unknowns = heom_mpi.load("a.h5").history["unknowns"][1:]
    assert len(lines) == len(unknowns) and "an error of" in lines[-1]
    for line, count in zip(lines, unknowns, strict=True):
        assert "minutes" in line and "GB" in line and f"{count:,.0f} unknowns" in line


def test_a_silent_command_says_what_it_is_doing(monkeypatch):
    monkeypatch.setattr(heartbeat, "QUIET_SECONDS", 0.0)
    beat, stream = heartbeat.Heartbeat(), io.StringIO()
    beat.stage = lambda: "steady_state"
    with beat.beating(stream):
        wait_until(stream.getvalue)
    assert "solving for the steady state" in stream.getvalue()


@pytest.mark.parametrize("by_file", [False, True])
def test_a_run_stops_even_within_a_call_that_never_returns(by_file):
    words = ["run", write("a.toml", LATTICE)]
    process = launch(*words, "--stop-file=stop", program=[sys.executable, "-c", DEAF])
    wait_until(Path("stuck").exists)
    Path("stop").touch() if by_file else process.send_signal(signal.SIGTERM)
    try:
        done = finish(process, timeout=60)
    finally:
        process.kill()
    assert done.returncode == 75 and "--resume goes on" in done.stderr
    assert not Path("a.h5.lock").exists() and len(heom_mpi.load("a.h5").history["iteration"]) == 2
    command(*words, "--resume")


def test_the_start_up_counts_toward_the_first_runs_time_only(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 100.0)
    monkeypatch.setattr(deadline, "time", clock)
    monkeypatch.setattr(time_limit, "time", clock)
    with deadline.counting_start_up():
        clock.monotonic = lambda: 107.0
        first, second = time_limit.TimeLimit(1.0), time_limit.TimeLimit(1.0)
    assert second.left - first.left == pytest.approx(7)
