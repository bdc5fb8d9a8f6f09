"""Dynamics as users meet it: its keys and tables, its limits, its file, sweeps and resuming."""

import csv
import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.commands import (
    LATTICE,
    ROOT,
    command,
    descendants,
    finish,
    inline,
    launch,
    needs_mpi,
    wait_until,
    write,
)

import heom_mpi as hm
from heom_mpi import deadline
from heom_mpi.heom.dynamics import propagation, propagator
from heom_mpi.heom.dynamics.waveforms import approximated
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config

DOT = """
[model]
U = 2.0
temperature = 1.0
[[bath]]
gamma = 0.2
width = 2.0
[[bath]]
gamma = 0.2
width = 2.0
[solver]
accuracy = 0.01
[dynamics]
max_time = 2.0
time_steps = 4
[[dynamics.drive]]
key = "bias"
"""
STEP = DOT + "amplitude = 1.0\n"
TABLE = DOT + 'file = "drive.dat"\n'
LEAD = hm.Bath.lorentzian(0.2, 2.0)


def experiment_of(text, notify=print):
    return calculation_of(Config.read(Path(write("a.toml", text))), notify).experiment


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", [2, 2, 2, 2, 2]),
        ('shape = "ramp"\nduration = 1', [0, 1, 2, 2, 2]),
        ('shape = "pulse"\nduration = 1', [2, 2, 0, 0, 0]),
        (f'shape = "sine"\nfrequency = {np.pi}', [0, 2, 0, -2, 0]),
        ('file = "drive.dat"', [0, 0, 1, -2, -2]),
    ],
)
def test_the_shapes(keys, expected):
    write("drive.dat", "V,time\n0,0.5\n1,1.5\n-1,1.5\n")
    (drive,) = experiment_of(f"{DOT}amplitude = 2\n{keys}").drives
    assert [drive.waveform(t) for t in (0, 0.5, 1, 1.5, 2)] == pytest.approx(expected)


def test_a_table_that_begins_late_with_a_jump_is_zero_until_then():
    write("drive.dat", "1 0\n1 5\n2 5\n")
    (drive,) = experiment_of(TABLE).drives
    assert [drive.waveform(t) for t in (0, 0.99, 1, 2)] == [0, 0, 5, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LATTICE + "[dynamics]\nmax_time = 1", "a [lattice] cannot be propagated"),
        (STEP.replace("max_time = 2.0", ""), "dynamics.max_time: is missing"),
        (STEP.replace("max_time = 2.0", "max_time = 1e9"), "too many steps"),
        (STEP.replace("time_steps = 4", "time_steps = 1e6"), "from 1 to 100000"),
        (STEP.replace("time_steps = 4", "initial = [1]"), "each of the 2 spin-orbitals"),
        (STEP.replace("time_steps = 4", "initial = [2, 0]"), "between 0 and 1"),
        (STEP.replace("time_steps = 4", "amplitude = 1"), "belongs in [dynamics.drive]"),
        (STEP.replace('"bias"', '"bais"'), "did you mean bias"),
        (STEP.replace('"bias"', '"bath.2.voltage"'), "2 baths, counted from 0"),
        (STEP.replace("[[bath]]\ngamma = 0.2\nwidth = 2.0\n", "", 1), "needs two baths"),
        (DOT, "amplitude: is missing"),
        (STEP + "duration = 1", 'does not apply to shape = "step"'),
        (STEP + 'shape = "pulse"', "duration: is missing"),
        (STEP + 'shape = "sine"\nfrequency = 1e9', "a drive's frequency"),
        (DOT + "amplitude = 1e12", "the largest energy"),
        (STEP + 40 * '[[dynamics.drive]]\nkey = "U"\n', "the limit is 32"),
        (TABLE, "drive.dat"),
    ],
    ids=lambda text: text if len(text) < 50 else "",
)
def test_bad_dynamics_is_refused(capsys, text, message):
    assert message in inline(capsys, "run", write("a.toml", text), expect=2).err


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("0 0\n2 1\n1 1\n", "line 3: the times must ascend"),
        ("0 0\n1 1\n1 2\n1 3\n", "line 4: a time may stand twice"),
        ("0 0\n1 nan\n", "line 2: 'nan' is not a finite number"),
        ("0 0 0\n1 1 1\n", "with the key columns"),
        ("1 1\n2 1\n", "unknown before this time"),
        ("0 1\n", "needs 2 to"),
        ("0 1\n1 1e300\n", "line 2: a number is beyond"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    write("drive.dat", table)
    with pytest.raises(hm.InputError, match=message):
        experiment_of(TABLE)


def test_a_table_is_an_input_and_counts_by_its_content(capsys):
    write("drive.dat", "0 0\n1 1\n")
    config = write("a.toml", TABLE)
    assert "its last value, 1, stays" in inline(capsys, "run", config).err
    inline(capsys, "run", config, "-o", "drive.dat", "--force", expect=2)
    assert "nothing to do" in inline(capsys, "run", config, "--resume").out
    write("drive.dat", "0 0\n1 2\n")
    assert "dynamics.drive.0.file" in inline(capsys, "run", config, "--resume", expect=2).err


@settings(max_examples=10)
@given(st.lists(st.floats(0.01, 0.99), min_size=1, max_size=4), st.floats(0, 40))
def test_the_pieces_of_a_function_end_at_its_jumps(shares, frequency):
    jumps = 3 * np.unique(np.round(shares, 3))

    def function(t):
        return np.cos(frequency * t) + sum(t > jump for jump in jumps) + abs(t - 1.2345)

    pieces = approximated(function, np.array([3.0]), 1e-8).parts[0]
    assert np.abs(pieces.kinks[:, None] - jumps).min(axis=0).max() < 1e-12
    assert max(abs(pieces(t) - function(t)) for t in np.linspace(0.0101, 2.9901, 50)) < 1e-7


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"times": [0]}, "beyond 0"),
        ({"times": range(10**9)}, "at most 100,001"),
        ({"initial": np.diag([2, -1, 0, 0])}, "negative eigenvalue"),
        ({"initial": np.full((4, 4), 0.25)}, "even and an odd"),
        ({"drives": ("mu", np.sin)}, "list of pairs"),
        ({"drives": [("mu", lambda t: np.nan)]}, "one finite number"),
        ({"drives": [("mu", lambda t: None)]}, "it gives None"),
        ({"drives": [("mu", lambda t: 1j)]}, "not Hermitian"),
        ({"drives": [("bath.0.voltage", 1j)]}, "must be real"),
        ({"drives": [("mu", lambda t: np.sin(1e9 * t))]}, "too rough or too fast"),
        ({"drives": [(hm.operators()[0, 0], 1.0)]}, "odd number"),
        ({"drives": [(np.eye(2), 1.0)]}, "Hamiltonian's size"),
        ({"observables": {"current": np.eye(4)}}, "has that name already"),
    ],
)
def test_bad_arguments_are_refused(keys, message):
    with pytest.raises(hm.InputError, match=message):
        hm.evolve(hm.hubbard(2.0), LEAD, 1.0, **{"times": [1.0]} | keys)


def test_the_file_is_shown_drawn_and_exported(capsys):
    printed = inline(capsys, "run", write("a.toml", STEP), "--set=dynamics.drive.0.amplitude=3").out
    with h5py.File("a.h5") as file:
        dynamics = file["result/dynamics"]
        assert list(dynamics["time"]) == [0, 0.5, 1, 1.5, 2] and dynamics["drives/bias"][1] == 3
        shapes = {"occupations": (5, 2, 1), "double_occupancy": (5, 1), "current": (5, 2)}
        for name, shape in shapes.items():
            assert dynamics[name].shape == dynamics[f"{name}_error"].shape == shape
        current = dynamics["current"][:]
    assert f"{current[-1, 0]:.6g} +- " in inline(capsys, "show", "a.h5").out
    assert "at t = 2, the last of 5 times" in printed
    shown = json.loads(inline(capsys, "show", "a.h5", "--json").out)
    assert shown["observables"]["final_current"] == current[-1].tolist()
    inline(capsys, "plot", "a.h5")
    inline(capsys, "export", "a.h5", "-o", "a.dat")
    assert np.loadtxt("a.dat")[:, -2] == pytest.approx(current[:, 1])
    refusal = inline(capsys, "export", "a.h5", "-o", "b.dat", "--matsubara", expect=2)
    assert "has only dynamics" in refusal.err
    stored = hm.load("a.h5")
    assert stored.error["budget"] == stored.dynamics["budget"]
    with pytest.raises(hm.InputError, match="has only dynamics"):
        stored.matsubara.extended(4)


def test_a_response_beside_it_adds_the_steady_spectra(capsys):
    result = hm.run(write("a.toml", STEP + '[response]\nsusceptibilities = ["spin"]'))
    hm.save(result, "a.h5")
    stored = hm.load("a.h5")
    assert stored.has_spectra and "spin" in stored.response
    at_first = stored.dynamics["double_occupancy"][0]
    assert at_first == pytest.approx(stored.observables["double_occupancy"], abs=2e-3)
    assert "--dynamics writes" in inline(capsys, "export", "a.h5", "-o", "G.dat").err
    inline(capsys, "export", "a.h5", "-o", "a.dat", "--dynamics")
    assert np.loadtxt("a.dat")[:, -2] == pytest.approx(stored.dynamics["current"][:, 1])
    hm.save(replace(stored, dynamics={}), "b.h5")
    refusal = inline(capsys, "export", "b.h5", "-o", "b.dat", "--dynamics", expect=2)
    assert "has no transient" in refusal.err


def test_a_sweep_of_a_drive(capsys):
    config = write("a.toml", STEP + "[sweep]\ndynamics.drive.amplitude = [-1, 1]")
    inline(capsys, "sweep", config, "-o", "out")
    inline(capsys, "collect", "out")
    with Path("out/sweep.csv").open() as file:
        backward, forward = (float(row["final_current"]) for row in csv.DictReader(file))
    assert forward > 0.01 and backward == pytest.approx(-forward, abs=1e-4)
    inline(capsys, "plot", "out")


def test_a_miss_shows_on_the_screen_in_the_file_and_in_the_exit_code(capsys):
    words = ["--set=solver.pade_order=1", "--set=model.temperature=0.1"]
    printed = inline(capsys, "run", write("a.toml", STEP), *words, expect=3).out
    assert "NOT CONVERGED" in printed and "solver.pade_order fixes" in printed
    assert not hm.load("a.h5").converged


@pytest.mark.parametrize("filling", ["", "filling = 0.8"])
def test_a_run_out_of_time_ends_with_what_it_has_and_goes_on(capsys, monkeypatch, filling):
    monkeypatch.setattr(propagation, "LEG_ENTRIES", 0)
    monkeypatch.setattr(propagation, "LEG_PRODUCTS", 30)
    starts = []

    def noting(worker, equations, earlier):
        starts.append(earlier.time)
        return propagation.propagate(worker, equations, earlier)

    monkeypatch.setattr(propagator, "propagate", noting)
    config = write("a.toml", STEP.replace("[model]", f"[model]\n{filling}"))
    whole = hm.run(config)
    legs = starts.copy()
    starts.clear()
    with monkeypatch.context() as patch:
        patch.setattr(deadline, "seconds_left", lambda: -1 if len(starts) == 3 else 1)
        printed = inline(capsys, "run", config, "--set=solver.max_minutes=9", expect=3).out
    assert "the dynamics ends at t = " in printed and "max_minutes = 9" in printed
    assert np.isnan(hm.load("a.h5").dynamics["current"][-1]).all()
    inline(capsys, "plot", "a.h5")
    starts.clear()
    inline(capsys, "run", config, "--resume")
    assert starts == pytest.approx(legs[2:]) and starts[0] > 0
    assert hm.load("a.h5").dynamics["current"] == pytest.approx(whole.dynamics["current"], abs=1e-9)


def test_a_hierarchy_that_does_not_fit_ends_the_refinement():
    with pytest.warns(RuntimeWarning, match="above the limit of 900"):
        result = hm.evolve(hm.hubbard(3.0), LEAD, 0.3, [2], accuracy=1e-5, max_unknowns=900)
    assert result.dynamics["hierarchy"]["unknowns"] <= 900


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=needs_mpi)])
def test_a_killed_run_resumes(ranks):
    config = write("a.toml", STEP.replace("0.01", "1e-5"))
    process = launch("run", config, ranks=ranks)
    wait_until(Path("a.h5").exists)
    for pid in (*descendants(process.pid), process.pid):
        os.kill(pid, signal.SIGKILL)
    finish(process)
    with h5py.File("a.h5") as file:
        assert any(name.startswith("trajectory") for name in file["checkpoint/memo"])
    command("run", config, "--resume", ranks=ranks)
    resumed = hm.load("a.h5").dynamics
    rough = hm.run(write("b.toml", STEP)).dynamics
    assert (np.abs(resumed["current"] - rough["current"]) <= rough["current_error"]).all()


def test_the_manuals_example_flips_the_spin(capsys):
    page = (ROOT / "docs" / "dynamics.md").read_text("utf-8")
    exec(page.partition("```python")[2].partition("```")[0], {})
    assert f"# {capsys.readouterr().out}" in page


@needs_mpi
def test_ranks_share_a_function_that_cannot_be_pickled_and_its_exception():
    script = """
import heom_mpi as hm, numpy as np
from mpi4py import MPI
def current(function, comm):
    bath = hm.Bath.lorentzian(0.2, 2.0)
    keys = {"drives": [("mu", function)], "comm": comm, "accuracy": 0.01}
    return hm.evolve(hm.hubbard(2.0), bath, 1.0, [1, 2], **keys).dynamics["current"]
shared, alone = (current(lambda t: t > 0.3, comm) for comm in (MPI.COMM_WORLD, None))
assert np.allclose(shared, alone, atol=1e-4) and shared[0, 0] > 0.01
try:
    current(lambda t: 1 / (t < 1.5), MPI.COMM_WORLD)
except ZeroDivisionError:
    print("raised")
"""
    assert command(program=[sys.executable, "-c", script], ranks=2).stdout.count("raised") == 2
