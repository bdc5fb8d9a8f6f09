"""The error budget, and what is refined next."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.commands import IMPURITY, LATTICE, command, inline, write
from support.exact import assert_honest, impurity, lattice, solve

import heom_mpi
from heom_mpi.accuracy import tolerances
from heom_mpi.accuracy.budget import SOURCES, combined
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.targets import Target
from heom_mpi.dmft import lattice_problem
from heom_mpi.heom.truncation.effect import ByEffect
from heom_mpi.physics.lattice import tetrahedra

MODEL = {"U": 2.0, "mu": 0.4, "temperature": 0.25}
SEMICIRCLE = {"kind": "semicircle", "gamma": 0.5, "width": 2.0}


@pytest.mark.parametrize("config", [IMPURITY, LATTICE])
def test_the_parts_are_stored_and_shown(capsys, config):
    inline(capsys, "run", write("a.toml", config), "--set=solver.accuracy=5e-3")
    with h5py.File("a.h5") as file:
        parts = {name: part[()] for name, part in file["result/error/budget"].items()}
        total = file["result/history/error"][-1]
    assert set(parts) == set(SOURCES) and 0 < max(parts.values()) <= total <= combined(parts)
    assert f"truncation {parts['truncation']:.1e}" in inline(capsys, "show", "a.h5").out
    assert json.loads(inline(capsys, "show", "a.h5", "--json").out)["error"]["budget"] == parts


@pytest.mark.parametrize(
    ("name", "value"),
    [("MODE_SHARE", 30.0), ("FIT_SHARE", 5000.0)],
)
def test_a_tolerance_that_starts_too_loose_is_tightened(monkeypatch, name, value):
    monkeypatch.setattr(tolerances, name, value)
    problem = impurity(MODEL, SEMICIRCLE)
    result = solve(problem, frequencies=8)
    assert_honest(problem, result)
    assert np.diff(result.history["rung"]).min() <= 0, "only the truncation was refined"


def test_the_loop_tightens_its_smoothing(monkeypatch):
    monkeypatch.setattr(lattice_problem, "MATCH_SHARE", 10.0)
    problem = lattice({"U": 2.0, "temperature": 0.4}, {"kind": "square", "t": 0.5})
    assert_honest(problem, solve(problem, frequencies=8))


def test_the_loop_refines_its_k_grid(monkeypatch):
    monkeypatch.setattr(tetrahedra, "K_POINTS", 64)
    cells = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    rows = [f"{x} {y} 0 1 1 -0.5 0" for x, y in cells]
    Path("a_hr.dat").write_text("\n".join(["square", "1", "4", "1 1 1 1", *rows]))
    problem = lattice({"U": 1.0, "temperature": 0.4}, {"kind": "square", "t": 0.5})
    keys = {"kind": "wannier90", "file": "a_hr.dat"}
    result = heom_mpi.run({"model": problem.model, "lattice": keys, "solver": {"accuracy": 4e-3}})
    assert_honest(problem, result)
    assert result.error["budget"]["k_grid"] > 1e-5


@pytest.mark.parametrize(
    ("config", "key", "part"),
    [
        (IMPURITY, "pade_order=1", "pade"),
        (LATTICE.replace("0.3", "0.15"), "pade_order=1", "pade"),
        (IMPURITY.replace("lorentzian", "semicircle"), "fit_terms=1", "fit"),
    ],
)
def test_a_part_that_cannot_shrink_ends_the_run_and_is_named(capsys, config, key, part):
    words = ["run", write("a.toml", config), f"--set=solver.{key}", "--set=solver.frequencies=8"]
    printed = inline(capsys, *words, expect=3).out
    assert f"its largest part is {part}" in printed and f"solver.{key[:-2]} fixes" in printed
    result = heom_mpi.load("a.h5")
    assert not result.converged and len(set(result.history["rung"][-8:])) <= 4


def refine_until_done(size_of, sizes):
    """Play the policy against parts whose size is a function of how often they were refined."""
    ladder, counts = Ladder(rung=(ByEffect(depth=12),), below=((), ())), dict.fromkeys(sizes, 0)
    for rounds in range(200):
        now = dict.fromkeys(SOURCES, 0.0) | {n: size_of(n, sizes[n], counts[n]) for n in sizes}
        total = combined(now)
        target = Target(
            key="accuracy", measure="the error", bound=1e-3, total=total, settled=total, sizes=now
        )
        if (
            target.is_met
            or (ladder := ladder.refined(target, [None], (), lambda *_: None)).obstacle
        ):
            return target, ladder, rounds
        ladder = replace(ladder, below=((), ()))
        counts = {name: len(ladder.tried.get(f"accuracy {name}", [])) for name in sizes}
    raise AssertionError("the refinement does not end")


KNOBS = ("modes", "pade", "fit", "smoothing", "mesh", "k_grid", "krylov")


@given(st.fixed_dictionaries(dict.fromkeys(KNOBS, st.floats(0, 0.1))))
def test_parts_that_yield_are_refined_until_the_target_is_met(sizes):
    assert refine_until_done(lambda _, size, count: size / 3**count, sizes)[0].is_met


@pytest.mark.parametrize("stuck", ["truncation", *KNOBS])
def test_a_floor_is_named_within_a_few_rounds(stuck):
    sizes = dict.fromkeys(KNOBS, 2e-3) | {stuck: 5e-3}
    target, ladder, rounds = refine_until_done(
        lambda name, size, count: size / (1 if name == stuck else 3**count), sizes
    )
    assert rounds <= 4 and f"largest part is {stuck}" in target.misses(ladder.obstacle)[0]
    assert "no longer helps" in ladder.obstacle


def test_each_decision_is_printed_with_its_figures():
    words = ["run", write("a.toml", LATTICE), "--set=solver.accuracy=5e-3", "--force"]
    assert "\n     - " not in command(*words).stdout
    lines = command(*words, "-v").stdout.splitlines()
    decisions = [line.removeprefix("     - ") for line in lines if line.startswith("     - ")]
    depths = np.unique(heom_mpi.load("a.h5").history["rung"][-4:])
    assert decisions[0].startswith("starting with cap") and decisions[-1] == "done"
    assert sum(line.startswith("refining the truncation") for line in decisions) >= 2
    assert all(any(f"(cap {depth:.3g})" in line for line in decisions) for depth in depths)


def test_the_library_logs_its_decisions(caplog):
    with caplog.at_level("INFO", logger="heom_mpi"):
        solve(impurity(MODEL, SEMICIRCLE), pade_order=8, accuracy=1e-2, frequencies=4)
    assert "refining the truncation for the accuracy 0.01: too few rungs" in caplog.messages


def test_an_unknown_error_band_meets_no_target():
    with pytest.warns(RuntimeWarning, match="error band of A is unknown.*solver.level fixes"):
        result = solve(impurity(MODEL | {"U": 0.1}, SEMICIRCLE), level=1, spectrum_accuracy=1e-3)
    assert not result.converged
