"""A run's inputs are never replaced, and ``--resume`` knows each of them by its content."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.commands import ROOT, inline, write
from support.crystals import SQUARE, write_model

import heom_mpi
from heom_mpi.io.config.fingerprint import changed_physics
from heom_mpi.io.config.tables import Config

STORED = ROOT / "tests/data/result-v1.h5"
LOOP = "[model]\nU = 3\ntemperature = 0.5\n[solver]\naccuracy = 2e-2\n[lattice]\n"
FREE = LOOP.replace("U = 3", "U = 0")


def test_no_command_replaces_an_input(capsys):
    Path("case").mkdir()
    write("case/a.dat", "-2 0\n0 0.5\n2 0\n")
    write("case/a.toml", f"{FREE}kind = 'dos'\nfile = 'a.dat'\n")
    inline(capsys, "run", "case/a.toml")
    Path("link.png").symlink_to("case/a.dat")
    Path("hard.h5").hardlink_to("case/a.toml")
    Path("elsewhere").symlink_to("case")
    before = {path: path.read_bytes() for path in (*Path("case").iterdir(), Path("a.h5"))}
    for words in (
        ["run", "case/a.toml", "-o", "case/a.dat"],
        ["run", "case/a.toml", "-o", "elsewhere/a.toml", "--force"],
        ["run", "case/a.toml", "-o", "hard.h5", "--force"],
        ["run", "case/a.toml", "--set=dmft.start=../a.h5", "--force"],
        ["export", "a.h5", "-o", "case/a.dat", "--force"],
        ["export", "a.h5", "-o", "case/a.toml", "--force"],
        ["export", "a.h5", "-o", "a.h5", "--force"],
        ["plot", "a.h5", "-o", "link.png"],
        ["transport", "a.h5", "-o", "case/a.png", "--force"],
    ):
        assert "is the input" in inline(capsys, *words, expect=2).err
    assert {path: path.read_bytes() for path in before} == before

    Path("case").rename("moved")
    Path("a.h5").rename("moved/a.h5")
    for name in ("moved/a.dat", "moved/a.toml"):
        words = ["export", "moved/a.h5", "-o", name, "--force"]
        assert "is the input" in inline(capsys, *words, expect=2).err


@pytest.mark.parametrize("ending", ["_hr.dat", "_wsvec.dat", ".win", ".wout", "_centres.xyz"])
def test_every_file_of_a_wannier_model_is_physics(ending):
    write_model(SQUARE, "a_hr.dat")
    config = Config.read(Path(write("a.toml", f"{LOOP}kind = 'wannier90'\nfile = 'a_hr.dat'\n")))
    versions = [config.physics()]
    for text in ("one text", "another text"):
        write(f"a{ending}", text)
        versions.append(config.physics())
        assert len(changed_physics(*versions[-2:])) == 1
    write(f"a{ending}", "one text")
    assert not changed_physics(versions[1], config.physics())


def test_a_start_counts_by_its_content_and_may_be_gone(capsys):
    for folder in ("A", "B"):
        Path(folder).mkdir()
    shutil.copy(STORED, "A/x.h5")
    shutil.copy(STORED, "B/renamed.h5")
    earlier = heom_mpi.load(STORED)
    heom_mpi.save(replace(earlier, Delta=earlier.Delta / 2), "B/x.h5")
    words = ["run", write("a.toml", FREE), "--resume", "--set"]
    inline(capsys, *words, "dmft.start=A/x.h5")
    assert "dmft.start" in inline(capsys, *words, "dmft.start=B/x.h5", expect=2).err
    assert "nothing to do" in inline(capsys, *words, "dmft.start=B/renamed.h5").out
    Path("A/x.h5").unlink()
    assert "nothing to do" in inline(capsys, *words, "dmft.start=A/x.h5").out


def test_physics_of_an_older_release_is_compared_in_what_it_holds(capsys):
    for name in ("layered_hr.dat", "layered.win"):
        write(name, inline(capsys, "example", name).out)
    config = Config.read(Path(shutil.copy(STORED.with_name("wannier-v1.toml"), "a.toml")))
    with h5py.File(STORED.with_name("wannier-v1.h5")) as file:
        earlier = json.loads(file["physics"][()])
    assert not changed_physics(earlier | {"solver.truncation": "weight"}, config.physics())
    assert changed_physics(earlier | {"model.U": 0.1}, config.physics())


def test_a_tighter_tolerance_goes_on_from_a_converged_loop(capsys):
    words = ["run", write("a.toml", LOOP), "--resume"]
    inline(capsys, *words)
    before = heom_mpi.load("a.h5").history["residual"]
    assert before[-1] > 1e-5
    assert "nothing to do" in inline(capsys, *words, "--set=dmft.tolerance=0.1").out
    inline(capsys, *words, "--set=dmft.tolerance=1e-5")
    after = heom_mpi.load("a.h5").history["residual"]
    np.testing.assert_array_equal(after[: len(before)], before)
    assert after[-1] < 1e-5
    assert "nothing to do" in inline(capsys, *words, "--set=dmft.tolerance=1e-5").out


def test_a_loop_goes_on_with_another_truncation(capsys):
    words = ["run", write("a.toml", LOOP), "--resume"]
    inline(
        capsys, *words, "--set=solver.truncation=weight", "--set=dmft.max_iterations=2", expect=3
    )
    assert "threshold" not in heom_mpi.load("a.h5").details["hierarchy"]
    inline(capsys, *words, "--set=solver.truncation=effect")
    assert "threshold" in heom_mpi.load("a.h5").details["hierarchy"]
    assert "nothing to do" in inline(capsys, *words).out
