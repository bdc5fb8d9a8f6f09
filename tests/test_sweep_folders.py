"""A sweep's folder knows its points by their physics: it can grow, and never mixes or loses any."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.commands import ROOT, inline, write

from heom_mpi.app.batch.growth import place_in_folder, prepare_folder
from heom_mpi.app.batch.sweep import Sweep
from heom_mpi.io.config.tables import Config

ATOM = "model.temperature = 0.5\nbath = {gamma = 1e-5, width = 5.0}\nsolver.frequencies = 4\n"
HOT = (
    "model.temperature = 2.0\nlattice.kind = 'bethe'\nsolver = {accuracy = 5e-2, frequencies = 2}\n"
)
CHAIN = f"{HOT}sweep.chain = 'model.U'\n"


def run(capsys, values, *words, base=ATOM, expect=0):
    config = write("a.toml", f"{base}sweep.model.U = {values}\n")
    return inline(capsys, "sweep", config, "-o", "S", *words, expect=expect)


def table():
    return list(csv.DictReader(Path("S/sweep.csv").read_text().splitlines()))


def files(pattern="point-*.h5"):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in Path("S").glob(pattern)}


def assert_atoms(rows):
    """A half-filled atom has the double occupancy 1 / (2 + 2 exp(U / 2T))."""
    for row in rows:
        U, T = float(row["model.U"]), float(row.get("model.temperature", 0.5))
        expected = 1 / (2 + 2 * np.exp(U / 2 / T))
        assert float(row["double_occupancy"]) == pytest.approx(expected, abs=1e-4)


def as_released():
    """Removes from the manifest what the first release did not write."""
    stored = json.loads(Path("S/sweep.json").read_text())
    write("S/sweep.json", json.dumps({k: stored[k] for k in ("config", "set", "keys", "points")}))


def test_a_sweep_grows_by_values_and_by_keys(capsys):
    run(capsys, [1.0, 3.0])
    before = files()
    assert run(capsys, [3, 0.5, 1]).out.count("nothing to do") == 2
    wider = ATOM + "sweep.model.temperature = [1.0, 0.5]\n"
    assert run(capsys, [3, 0.5, 1], base=wider).out.count("nothing to do") == 3
    assert before.items() <= files().items() and len(files()) == 6
    inline(capsys, "collect", "S")
    assert [row["model.U"] for row in table()] == 2 * ["3.0", "0.5", "1.0"]
    assert_atoms(table())
    with h5py.File("S/sweep.h5") as file:
        for row in table():
            stored = file[f"points/{row['point']}/observables/double_occupancy"][()]
            assert stored.mean() == float(row["double_occupancy"])


def test_a_chain_grows_at_its_start_in_its_middle_and_by_a_direction(capsys):
    run(capsys, [1.0, 2.0], base=CHAIN + "sweep.direction = 'up'\n")
    before = files()
    grown = run(capsys, [0.0, 1.0, 1.5, 2.0], base=CHAIN + "sweep.direction = 'both'\n")
    assert grown.out.count("nothing to do") == 2 and before.items() <= files().items()
    assert inline(capsys, "collect", "S").out.count("before its chain grew") == 2
    assert [row["started_from"] for row in table()[:4]] == ["", "dmft.start", "", "point 0"]
    with h5py.File("S/point-00003.h5") as file:  # U = 1.5, which follows U = 1
        assert json.loads(file["physics"][()])["dmft.start"] == "point-00000.h5"
    inline(capsys, "plot", "S/sweep.h5")


def test_a_chain_goes_on_after_a_point_before_has_changed(capsys):
    run(capsys, [1.0, 2.0], "--set=dmft.max_iterations=1", base=CHAIN, expect=3)
    run(capsys, [1.0, 2.0], base=CHAIN)
    inline(capsys, "collect", "S")


def placed(values, folder, **options):
    raw = {"model": {"beta": 1}, "lattice": {}, "sweep": {"model.U": values} | options}
    return place_in_folder(Sweep.of(Config.of(raw, "a.toml", Path())), folder, [], force=False)


@given(
    st.lists(st.tuples(st.integers(0, 4), st.booleans()), min_size=1, max_size=9),
    st.sampled_from([{}, {"chain": "model.U"}, {"chain": "model.U", "direction": "both"}]),
)
def test_any_added_values_leave_the_old_points_their_files(tmp_path_factory, entries, options):
    folder = tmp_path_factory.mktemp("sweep")
    old = placed([value for value, is_old in entries if is_old] + [5], folder, **options)
    prepare_folder(old, folder)
    for point in old.manifest.points:
        (folder / point.file).touch()
    values = [value for value, _ in entries] + [5]
    new = placed(values, folder, **options)
    by_file = {point.file: (point.values, point.direction) for point in new.manifest.points}
    assert len(by_file) == len(new.manifest.points)
    assert all(by_file[p.file] == (p.values, p.direction) for p in old.manifest.points)
    prepare_folder(new, folder)
    assert placed(values, folder, **options) == new  # as a later job of an array finds it


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(
    ("values", "base", "cause"),
    [
        ([1.0, 2.0], CHAIN.replace("2.0", "3.0"), "model.temperature (2.0 there, 3.0 now)"),
        ([1.0, 2.0], CHAIN + "dmft.start = 'insulator'\n", "dmft.start (metal there"),
        ([1.0, 3.0], CHAIN, "(model.U = 2.0) is no longer listed"),
        ([2.0, 1.0], CHAIN, "another chain or direction"),
        ([1.0, 2.0], CHAIN + "sweep.direction = 'down'\n", "another chain or direction"),
        ([1.0, 2.0], HOT, "another chain or direction"),
    ],
    ids=["temperature", "start", "value", "order", "direction", "no chain"],
)
def test_another_sweep_is_refused(capsys, released, values, base, cause):
    shutil.copytree(ROOT / "tests" / "data" / "sweep-v1", "S")
    if not released:
        run(capsys, [0.0, 1.0, 2.0], base=CHAIN)
    else:
        Path("S/point-00002.h5").touch()
    before = files("*")
    assert cause in run(capsys, [0.0, *values], "--task=0", base=base, expect=2).err
    assert cause in inline(capsys, "slurm", "a.toml", "--results=S", "--max-array=9", expect=2).err
    assert files("*") == before


def test_a_data_file_counts_by_its_content(capsys):
    base = HOT.replace("'bethe'", "'dos'") + "lattice.file = 'dos.dat'\n"
    write("dos.dat", "-1 0\n-0.5 0.5\n0 1\n0.5 0.5\n1 0\n")
    run(capsys, [0.0, 1.0], "--task=0", base=base)
    write("dos.dat", "-2 0\n-1 0.25\n0 0.5\n1 0.25\n2 0\n")
    assert "lattice.file" in run(capsys, [0.0, 1.0], "--task=1", base=base, expect=2).err


def test_force_sets_the_earlier_sweep_aside(capsys):
    run(capsys, [1.0, 2.0, 3.0])
    inline(capsys, "collect", "S")
    run(capsys, [0.5, 1.5, 3.0], "--force", "--task=0")
    assert inline(capsys, "collect", "S", expect=3).out.count("missing:") == 1
    assert_atoms(table()[::2])
    kept = {path.name for path in Path("S/replaced-1").iterdir()}
    assert kept == {"point-00000.h5", "point-00001.h5", "sweep.csv", "sweep.h5", "sweep.json"}


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("foreign", ["model.U=7.0", "model.temperature=1.0"])
def test_collect_leaves_out_a_file_of_other_physics(capsys, released, foreign):
    run(capsys, [1.0, 2.0, 3.0])
    words = ["--set=model.U=1.0", f"--set={foreign}", "-o", "S/point-00000.h5", "--force"]
    inline(capsys, "run", write("b.toml", ATOM), *words)
    if released:
        as_released()
    report = inline(capsys, "collect", "S", expect=3).out
    assert report.count("other physics:") == 1 and f"; {foreign.partition('=')[0]} (" in report
    assert (table()[0]["status"], table()[0]["double_occupancy"]) == ("other physics", "")
    assert_atoms(table()[1:])


@pytest.mark.parametrize("removed", ["point-*.h5", "point-00001.h5", "*.h5"])
def test_the_only_copy_of_a_table_stays(capsys, removed):
    run(capsys, [1.0, 2.0])
    inline(capsys, "collect", "S")
    for path in Path("S").glob(removed):
        path.unlink()
    before = files("sweep.*")
    assert "only copy" in inline(capsys, "collect", "S", expect=2).err
    assert "another sweep" in run(capsys, [5.0, 6.0], expect=2).err
    assert files("sweep.*") == before
    run(capsys, [1.0, 2.0])
    inline(capsys, "collect", "S")


def test_a_damaged_point_gets_exit_code_2_and_the_others_their_rows(capsys):
    run(capsys, [1.0, 2.0])
    intact = inline(capsys, "saved", "S", "--task=1").out
    path = Path("S/point-00000.h5")
    path.write_bytes(path.read_bytes()[:-100])
    for name in ("collect", "plot", "saved"):
        done = inline(capsys, name, "S", expect=2)
        assert path.name in done.err
    assert done.out == intact  # a job script still sees the other points' progress
    assert table()[0]["status"] == "damaged"
    assert_atoms(table()[1:])


def test_a_script_replaces_no_file_of_its_sweep(capsys):
    run(capsys, [1.0])
    for name in ("point-00000.h5", "sweep.json"):
        words = ["a.toml", "--results=S", "--max-array=9", "--force", "-o", f"S/{name}"]
        assert "is the input" in inline(capsys, "slurm", *words, expect=2).err


def test_a_figure_replaces_no_input_of_its_sweep(capsys):
    run(capsys, [1.0])
    Path("a.png").symlink_to("a.toml")
    assert "is the input" in inline(capsys, "plot", "S", "-o", "a.png", expect=2).err


def test_a_damaged_manifest_relabels_no_row(capsys):
    run(capsys, [1.0, 2.0])
    whole = Path("S/sweep.json").read_text()
    write("S/sweep.json", whole.replace('"values": {"model.U": 2.0}', '"values": {"model.U": 3.0}'))
    assert "other physics: point 1" in inline(capsys, "collect", "S", expect=3).out
    for old, new in (
        ('"number": 1', '"number": 0'),
        ('"task"', '"tusk"'),
        ('["model.U"]', '["U"]'),
    ):
        write("S/sweep.json", whole.replace(old, new))
        assert "is damaged" in inline(capsys, "collect", "S", expect=2).err


def test_a_folder_of_the_first_release_collects_resumes_and_grows(capsys):
    """It holds the chain U = 0, 1, 2, whose last point is missing."""
    shutil.copytree(ROOT / "tests" / "data" / "sweep-v1", "S")
    before = files()
    assert "2 of 3 points converged" in inline(capsys, "collect", "S", expect=3).out
    assert run(capsys, [0.0, 0.5, 1.0, 2.0], base=CHAIN).out.count("nothing to do") == 2
    inline(capsys, "collect", "S")
    assert before.items() <= files().items()
    assert [row["point"] for row in table()] == ["0", "3", "1", "2"]
    for row in table():  # nearly atoms, at T = 2
        expected = 1 / (2 + 2 * np.exp(float(row["model.U"]) / 4))
        assert float(row["double_occupancy"]) == pytest.approx(expected, abs=6e-3)


def test_a_missing_entropy_has_its_reason_on_the_screen_and_in_both_files(capsys):
    config = write("a.toml", f"{HOT}model.U = 0\nsweep.model.filling = [1.2, 1.4]")
    inline(capsys, "sweep", config, "-o", "S")
    assert "2 point(s): the sweep must begin near the empty" in inline(capsys, "collect", "S").out
    assert {(row["entropy"], row["free_energy"]) for row in table()} == {("", "")}
    with h5py.File("S/sweep.h5") as file:
        notes = file["sweep/table/entropy_note"].asstr()[:]
    assert list(notes) == [row["entropy_note"] for row in table()] and "empty band" in notes[0]
