"""A sweep on several ranks solves its tasks side by side."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from support.commands import (
    IMPURITY,
    command,
    descendants,
    finish,
    launch,
    needs_mpi,
    wait_until,
    write,
)

import heom_mpi

pytestmark = needs_mpi

ATOM = "model = {U = 2, beta = 1}\nbath = {gamma = 1e-5, width = 5}\nsolver.frequencies = 4\n"


def ranks_of(number):
    return len(heom_mpi.load(f"S/point-{number:05d}.h5").details["timing"]["host"])


def test_teams_solve_each_point_once_and_a_refused_one_costs_no_other():
    lists = "model.mu = [0, 1, 2]\nsolver.max_unknowns = [1000000, 1000000, 1]\n"
    config = write(
        "a.toml", f"{ATOM}[sweep]\n{lists}together = ['model.mu', 'solver.max_unknowns']"
    )
    done = command("sweep", config, "-o", "S", "--task", "0-2", ranks=2, expect=2)
    assert done.stderr.count("task 2 is given up") == 1
    for mu in (0, 1):
        assert done.stdout.count(f"[{mu}] point {mu} of 3") == 1 and ranks_of(mu) == 1
        weights = np.exp([0, mu, mu, 2 * mu - 2])
        pairs = heom_mpi.load(f"S/point-0000{mu}.h5").observables["double_occupancy"]
        assert pairs == pytest.approx(weights[3] / weights.sum(), abs=1e-4)


def test_a_point_that_one_rank_cannot_hold_goes_to_all_ranks():
    solver = "[solver]\nfrequencies = 4\nmemory_gb = 0.203\n"
    config = write("a.toml", f"{IMPURITY}{solver}[sweep]\nsolver.cap = [9, 14]\n")
    command("sweep", config, "-o", "S", ranks=2)
    assert [ranks_of(0), ranks_of(1)] == [1, 2]


def test_a_signal_to_one_team_stops_all():
    config = write("a.toml", f"{IMPURITY}[sweep]\nmodel.U = {{start = 1, stop = 4, count = 500}}")
    process = launch("sweep", config, "-o", "S", ranks=3)
    wait_until(lambda: len(list(Path("S").glob("point-*.h5"))) >= 3)
    os.kill(descendants(process.pid)[-1], signal.SIGUSR1)
    done = finish(process, 60)
    assert done.returncode == 75 and done.stderr.count("--resume goes on") == 1
    assert not list(Path("S").glob("*.lock"))


def swept_with(first, second, expect):
    """Sweep two points on two teams, which run these statements in place of a solve."""
    script = f"""
import os, signal, sys, threading, time
from heom_mpi.app.cli import main, stopping, sweep_command
from heom_mpi.errors import Stopped
from heom_mpi.parallel.world import world

def run_config(comm, config, output, *_):
    world().Barrier()
    if world().rank == 0:
        {first}
    else:
        {second}
    return 0

sweep_command.run_config = run_config
sys.exit(main.main())
"""
    config = write("a.toml", f"{ATOM}[sweep]\nmodel.mu = [0, 1]")
    program = [sys.executable, write("program.py", script)]
    return command("sweep", config, "-o", "S", ranks=2, program=program, expect=expect).stderr


def test_a_failure_is_no_stop_while_another_team_is_deep_in_a_solve():
    said = swept_with("time.sleep(600)", "raise OSError('the disk is full')", expect=1)
    assert said.count("the disk is full") == said.count(") has failed") == 1


def test_a_signal_to_a_team_that_has_finished_stops_the_others():
    later = "threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGUSR1)).start()"
    said = swept_with(later, "stopping.stop_requested.wait(); raise Stopped('saved')", expect=75)
    assert "heom-mpi: saved" in said
