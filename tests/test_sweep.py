import csv
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.commands import LATTICE, inline, write
from support.limits import capped

import heom_mpi
from heom_mpi import InputError
from heom_mpi.app.batch.collection import _csv_entry, read_sweep
from heom_mpi.app.batch.figure.whole import sweep_figure
from heom_mpi.app.batch.sweep import Sweep, format_tasks, parse_tasks, point_config
from heom_mpi.io.config.tables import Config
from heom_mpi.results.labels import label

GRID = """
[model]
U = 2.0
[bath]
gamma = 1e-5
width = 5.0
[solver]
frequencies = 4
[sweep]
model.mu = { start = 0.0, stop = 1.0, step = 0.5 }
"model.temperature" = [0.5, 1.0]
"""


def sweep_of(table):
    return Sweep.of(
        Config.of({"model": {"U": 1, "temperature": 1}, "lattice": {}, "sweep": table}, "a", Path())
    )


def test_ranges_and_chains():
    sweep = sweep_of(
        {
            "model.beta": {"start": 1, "stop": 100, "count": 3, "spacing": "log"},
            "model.U": {"start": 4.3, "stop": 4.1, "step": -0.1},
            "chain": "model.U",
            "direction": "Both",
        }
    )
    assert sweep.task_count == 3 and sweep.keys == ["model.U", "model.beta"]
    chain = [point for point in sweep.points if point.task == 1]
    assert [point.values["model.U"] for point in chain] == [4.1, 4.2, 4.3, 4.3, 4.2, 4.1]
    assert [point.after for point in chain] == [None, 6, 7, 8, 9, 10]
    assert point_config(sweep.base, chain[0].values).tables["model"]["temperature"] == 0.1


@given(st.permutations([1.0, 2.0, 3.0, 4.0]), st.sampled_from(["model.U", "model.mu"]))
def test_keys_that_advance_together_stay_paired_along_a_chain(values, chain):
    pairs = {"model.U": values, "model.mu": [-value for value in values]}
    options = {"together": list(pairs), "chain": chain, "direction": "both"}
    sweep = sweep_of({"model.beta": [1, 2]} | pairs | options)
    assert sweep.task_count == 2 and len(sweep.points) == 16 and sweep.keys[0] == chain
    assert all(point.values["model.U"] == -point.values["model.mu"] for point in sweep.points)
    chained = [point.values[chain] for point in sweep.points[8:]]
    assert chained[:4] == sorted(pairs[chain]) == chained[:3:-1]


def test_several_groups_advance_independently_and_ranges_may_join_them():
    table = {"model.U": {"start": 1, "stop": 3, "step": 1}, "model.beta": [1, 2]}
    table |= {"model.mu": [4, 5, 6], "model.field": [7, 8]}
    groups = [["model.U", "model.mu"], ["model.beta", "model.field"]]
    found = [
        tuple(point.values.values()) for point in sweep_of(table | {"together": groups}).points
    ]
    assert found == [(U, U + 3, beta, beta + 6) for U in (1, 2, 3) for beta in (1, 2)]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({}, "names no key"),
        ({"model.UU": [1]}, "did you mean U"),
        ({"model.U": []}, "must be a list"),
        ({"model.temperature": [1, -1]}, "must be positive"),
        ({"model.U": {"start": 0, "stop": 1, "step": 0}}, "step must lead"),
        ({"model.U": {"start": 0, "stop": 1, "step": 1e-9}}, "100,000"),
        ({"model.U": [1], "chain": "model.J"}, "not swept"),
        ({"model.U": [1], "direction": "up"}, "needs sweep.chain"),
        ({"model.beta": [1], "model.kelvin": [2]}, "sweep.model.beta and sweep.model.kelvin"),
        ({"model.U": [1], "model": {"U": [2]}}, "sweep.model.U and sweep.model.U"),
        ({"dmft.start": ["metal", "insulator"], "chain": "dmft.start"}, "would overwrite"),
        ({"model.U": [1], "together": "model.U"}, "together: must be a list"),
        ({"model.U": [1], "together": ["model.U", "model.mu"]}, "'model.mu' is not swept"),
        ({"model.U": [1], "together": ["model.U", ["model.U"]]}, "must be text"),
        ({"model.U": [1], "together": [["model.U"], ["model.U"]]}, "names model.U twice"),
        (
            {"model.U": [1, 2], "model.mu": [1], "together": ["model.U", "model.mu"]},
            "model.U has 2 and model.mu has 1",
        ),
    ],
)
def test_bad_sweeps(table, cause):
    with pytest.raises(InputError, match=cause):
        sweep_of(table)


LEADS = "model = {U = 2, beta = 2}\nbath = [{gamma = 0.2, width = 2}, {gamma = 0.2, width = 2}]\n"


@pytest.mark.parametrize("command", [["check"], ["sweep", "-o", "S"], ["slurm", "--max-array=9"]])
@pytest.mark.parametrize(
    ("swept", "override", "cause"),
    [
        (["bath.0.gamma", "bath.gamma"], "model.U=1", "sweep.bath.0.gamma and sweep.bath.gamma"),
        (["bath.gamma", "bath.1.gamma"], "model.U=1", "sweep.bath.gamma and sweep.bath.1.gamma"),
        (["model.U"], "model.U = 1", "--set model.U and sweep.model.U"),
        (["model.temperature"], "model.beta=1", "--set model.beta and sweep.model.temperature"),
        (["bath.mu"], "bath.1.mu=1", "--set bath.1.mu and sweep.bath.mu"),
    ],
)
def test_keys_that_overwrite_each_other_are_refused(capsys, command, swept, override, cause):
    config = write("a.toml", LEADS + "[sweep]\n" + "".join(f'"{key}" = [0.1]\n' for key in swept))
    assert cause in inline(capsys, *command, config, "--set", override, expect=2).err
    assert not Path("S").exists()


def test_each_bath_may_have_its_own_list():
    config = write("a.toml", f"{LEADS}[sweep]\nbath.0.mu = [1]\nbath.1.mu = [2]")
    [point] = Sweep.of(Config.read(Path(config))).sample()
    assert [bath["mu"] for bath in point.tables["bath"]] == [1, 2]


def test_both_directions_count_toward_the_limit():
    text = f"{LATTICE}[sweep]\nmodel.U = {{start = 1, stop = 2, count = 50001}}\n"
    config = write("a.toml", text + "chain = 'model.U'\ndirection = 'both'")
    assert "100,000 points" in capped("sweep", config, "-o", "S", cpu_seconds=5).stderr


def test_tasks_in_steps():
    assert parse_tasks("1-9:4", 20) == [1, 5, 9] and parse_tasks("2-:8,3", 20) == [2, 3, 10, 18]
    for text in ("1-9:0", "20-", "3:2", "-1", "2-1"):
        with pytest.raises(InputError, match="0 to 19"):
            parse_tasks(text, 20)


@given(st.sets(st.integers(0, 30), min_size=1))
def test_task_lists_read_back(tasks):
    assert parse_tasks(format_tasks(sorted(tasks)), 31) == sorted(tasks)


def test_text_is_not_a_formula_in_the_table():
    assert [_csv_entry(value) for value in ("=1+1", "@a", "metal", -1.5)] == [
        "'=1+1",
        "'@a",
        "metal",
        -1.5,
    ]


def test_tasks_collect_and_resubmit(capsys, monkeypatch):
    config, folder = write("my grid.toml", GRID), "it's $(here)"
    inline(capsys, "sweep", config, "-o", folder, "--task", "0,4")
    with monkeypatch.context() as patch:
        patch.setenv("SLURM_ARRAY_TASK_ID", "1")
        inline(capsys, "sweep", config, "-o", folder)
    report = inline(capsys, "collect", folder, expect=3).out
    assert report.count("missing:") == 3
    inline(capsys, "plot", folder)
    resubmit = shlex.split(next(line for line in report.splitlines() if "heom-mpi sweep" in line))
    assert resubmit[-1] == "2-3,5"
    inline(capsys, *resubmit[1:])
    assert inline(capsys, "sweep", config, "-o", folder).out.count("nothing to do") == 6
    inline(capsys, "collect", folder)

    rows = list(csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines()))
    assert len(rows) == 6
    for row in rows:
        mu, T = float(row["model.mu"]), float(row["model.temperature"])
        weights = np.exp(np.array([0, mu, mu, 2 * mu - 2]) / T)
        assert float(row["double_occupancy"]) == pytest.approx(weights[3] / weights.sum(), abs=1e-4)
    with h5py.File(Path(folder, "sweep.h5")) as file:
        np.testing.assert_array_equal(
            file["points/3/G"], heom_mpi.load(Path(folder, "point-00003.h5")).G
        )
    inline(capsys, "plot", Path(folder, "sweep.h5"), "--map", "-o", "map.png")
    assert (
        "another sweep"
        in inline(
            capsys, "sweep", write("b.toml", GRID.replace("0.5 }", "1 }")), "-o", folder, expect=2
        ).err
    )
    assert "0 to 5" in inline(capsys, "sweep", config, "-o", folder, "--task", "6", expect=2).err


TWO_ATOMS = """
[model]
U = 0.0
orbitals = 2
temperature = 1.0
mu = 0.0
[bath]
gamma = 1e-5
width = 5.0
[solver]
frequencies = 4
accuracy = 1e-2
[sweep]
together = ["model.field", "model.crystal_field"]
"""


def test_each_orbital_and_spin_has_columns_and_paired_lists_can_grow(capsys):
    lists = "model.field = [0.0]\nmodel.crystal_field = [[-0.5, 1.0]]"
    inline(capsys, "sweep", write("a.toml", TWO_ATOMS + lists), "-o", "S")
    assert "Z_1_up" not in read_sweep(Path("S")).columns
    lists = "model.field = [0.3, 0.0]\nmodel.crystal_field = [[0.0, 2.0], [-0.5, 1.0]]"
    printed = inline(capsys, "sweep", write("a.toml", TWO_ATOMS + lists), "-o", "S").out
    assert printed.count("nothing to do") == 1
    inline(capsys, "collect", "S")
    rows = csv.DictReader(Path("S", "sweep.csv").read_text().splitlines())
    for row, field, levels in zip(rows, (0.3, 0.0), ((0.0, 2.0), (-0.5, 1.0)), strict=True):
        for orbital, level in enumerate(levels, 1):
            up, down = (1 / (1 + np.exp(level + sign * field)) for sign in (-1, 1))
            expected = {
                f"occupation_{orbital}": up + down,
                f"occupation_{orbital}_down": down,
                f"magnetization_{orbital}": up - down,
                f"double_occupancy_{orbital}": up * down,
                f"Z_{orbital}": 1.0,
                f"ImG0_{orbital}_up": (1 / (1j * np.pi - level + field)).imag,
            }
            for name, value in expected.items():
                assert float(row[name]) == pytest.approx(value, abs=1e-3)
                assert 0 <= float(row[f"{name}_error"]) < 0.1
        assert float(row["A0_1"]) + float(row["A0_2"]) == pytest.approx(2 * float(row["A0"]))


def test_a_chained_point_starts_from_the_last_solution(capsys):
    text = f"{LATTICE}[solver]\naccuracy = 1e-2\n[sweep]\nmodel.U = [3.0, 3.01]\nchain = 'model.U'"
    inline(capsys, "sweep", write("a.toml", text), "-o", "chain")
    first, second = (
        heom_mpi.load(f"chain/point-0000{n}.h5").history["residual"][0] for n in range(2)
    )
    assert second < first / 10


def test_a_sweeps_figure_has_symbols_one_legend_no_constant_and_stacked_spectra(capsys):
    text = f"{LATTICE}[solver]\naccuracy = 2e-2\n[sweep]\nmodel.U = [1.0, 3.0]\n"
    config = write("a.toml", text + "chain = 'model.U'\ndirection = 'both'")
    inline(capsys, "sweep", config, "-o", "both")
    inline(capsys, "collect", "both")
    for source in ("both", "both/sweep.h5"):
        figure = sweep_figure(read_sweep(Path(source)))
        *curves, spectra = figure.axes
        assert [axis.get_ylabel() for axis in curves] == ["⟨n↑n↓⟩", "A(0)  [1/t]", "Z"]
        assert {axis.get_xlabel() for axis in curves} == {"U  [t]"}
        assert len(figure.legends) == 1 and not any(axis.get_legend() for axis in figure.axes)
        baselines = [line.get_ydata()[0] > 0.01 for line in spectra.lines]
        assert baselines == [False, True, False, True]


def test_labels_of_one_bath_among_several_and_of_keys_without_a_symbol():
    assert label("bath.1.mu", "t") == "bath μ 1  [t]"
    assert label("solver.pade_order", "t") == "pade order"
