"""The pages on configs and result files say what the program takes and writes."""

import re
import tomllib
from dataclasses import asdict
from pathlib import Path

import h5py
import pytest
from support.commands import ROOT

import heom_mpi
from heom_mpi.app.batch.sweep import Sweep
from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.io.config import schema
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.consistency import DEFAULTS
from heom_mpi.io.config.tables import Config

CONFIG_PAGE = (ROOT / "docs" / "config.md").read_text("utf-8")
FORMAT_PAGE = (ROOT / "docs" / "format.md").read_text("utf-8")
SAMPLE, SWEEP = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", CONFIG_PAGE, re.DOTALL))


def rows(text):
    """The names in each row's first cell, and its other cells."""
    for line in re.findall(r"^\| (`.*)\|$", text, re.MULTILINE):
        first, *others = (cell.strip() for cell in line.split("|"))
        yield re.findall(r"`(.*?)`", first), others


def documented_keys():
    _, *parts = re.split(r"^#+ `\[+(.*?)\]+`$", CONFIG_PAGE, flags=re.MULTILINE)
    for table, text in zip(parts[::2], parts[1::2], strict=True):
        for keys, (default, allowed, _) in rows(text):
            yield from ((f"{table}.{key}", (default, allowed)) for key in keys)


KEYS = dict(documented_keys())
# The values of keys whose shape the page gives in words: one that is taken, and one that is not.
IN_WORDS = {
    "a path": ("a.dat", 1),
    "true, false": (False, 0),
    "lists of functions, from 1": ([[1], [2]], [[0]]),
    "three vectors": ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 1, 0]]),
    "vectors": ([[0, 0, 0.5]], [0.5]),
    "lists of [Re, Im]": ([[1, 2]], [[1, 2, 3]]),
    "a table": ({"up": [1]}, [1]),
    "a list of names": (["hall", "noise"], ["?"]),
}
CHECKED_LATER = {"model.filling", "dynamics.drive"}


def takes(key, value):
    try:
        schema.parser_at(key)(value)
    except InputError:
        return False
    return True


def config(tables):
    return Config.of(tables, "sample", Path())


def test_the_page_has_every_key_and_no_other():
    tables = schema.SCHEMA | {schema.DRIVE: schema.DRIVE_KEYS}
    assert set(KEYS) == {f"{table}.{key}" for table, keys in tables.items() for key in keys}


@pytest.mark.parametrize("key", sorted(set(KEYS) - CHECKED_LATER))
def test_a_key_takes_what_the_page_allows_and_no_more(key):
    allowed = KEYS[key][1]
    if allowed == "as in `[bath]`":
        allowed = KEYS[key.replace("lattice", "bath")][1]
    if allowed in IN_WORDS:
        assert [takes(key, value) for value in IN_WORDS[allowed]] == [True, False]
        return
    names = re.findall(r'`"(.*?)"`', allowed)
    spelled = allowed.replace("any", "-1e12 to 1e12").replace("positive", "1e-12 to 1e12")
    limits = re.search(r"(\S+) to ([^\s,]+)", spelled.replace("−", "-"))
    assert names or limits
    if names:
        assert all(takes(key, name) for name in names)
    if names and "a path" not in allowed:
        with pytest.raises(InputError, match=r"known: ") as refusal:
            schema.parser_at(key)("?")
        assert set(names) == set(str(refusal.value).partition("known: ")[2].split(", "))
    if limits:
        lowest, highest = map(float, limits.groups())
        is_integer = "integer" in allowed
        below = lowest - (1 if is_integer else abs(lowest) / 100 or 1e-9)
        above = highest + (1 if is_integer else highest / 100)
        assert takes(key, lowest) and takes(key, highest)
        assert not takes(key, below) and not takes(key, above)
        assert takes(key, highest - 0.5 if is_integer else highest * 0.75) != is_integer
        if "matrix" not in allowed:
            assert takes(key, [lowest, highest]) == ("list" in allowed)


@pytest.mark.parametrize("orbitals", [1, 3])
def test_the_filling_lies_strictly_between_empty_and_full(orbitals):
    assert KEYS["model.filling"][1] == "above 0, below 2 × orbitals"

    def with_filling(filling):
        changed = {"orbitals": orbitals, "filling": filling}
        return config(SAMPLE | {"model": SAMPLE["model"] | changed})

    for inside, edge in ((1e-3, 0), (2 * orbitals - 1e-3, 2 * orbitals)):
        assert with_filling(inside).tables["model"]["filling"] == inside
        with pytest.raises(InputError, match="unreachable"):
            with_filling(edge)


def test_the_defaults_are_the_programs():
    tables = DEFAULTS | {"solver": asdict(Settings()) | DEFAULTS["solver"]}
    for table, defaults in tables.items():
        for key, value in defaults.items():
            if value is not None:
                shown = KEYS[f"{table}.{key}"][0].strip("`")
                assert tomllib.loads(f"value = {shown}")["value"] == value, key


def test_the_sample_is_a_calculation():
    assert calculation_of(config(SAMPLE), pytest.fail).problem.filling == 0.9


@pytest.mark.parametrize(
    ("direction", "order"),
    [(None, [3, 1, 2]), ("up", [1, 2, 3]), ("down", [3, 2, 1]), ("both", [1, 2, 3, 3, 2, 1])],
)
def test_a_chain_is_sorted_only_by_a_direction(direction, order):
    table = SWEEP["sweep"] | {"model.U": [3, 1, 2], "direction": direction}
    table = {key: value for key, value in table.items() if value}
    points = Sweep.of(config(SAMPLE | {"sweep": table})).points
    assert [point.values["model.U"] for point in points if point.task == 0] == order


ROUGH = {"accuracy": 0.1}
RUNS = {
    "lattice": {
        "model": {"U": 1.0, "temperature": 1.0},
        "lattice": {"kind": "bethe", "hybridization": 0.5},
        "solver": ROUGH,
    },
    "dot": {
        "model": {"U": 1.0, "temperature": 1.0, "bias": 0.5},
        "bath": [{"gamma": 0.1, "width": 2.0}] * 2,
        "response": {"susceptibilities": ["spin"], "max_time": 1.0},
        "dynamics": {"max_time": 1.0, "drive": [{"key": "mu", "amplitude": 0.5}]},
        "solver": ROUGH,
    },
}
# Groups whose members are named after the run, or are private.
FREELY_NAMED = re.compile(
    r"(budget|checks|drives|amplitudes|model|transport_function|versions|remarks|checkpoint|restart"
    r"|timing/(seconds|serial|longest_tasks))/.*"
)


def datasets(path):
    """The shape of each dataset in a file, by its path."""
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name].shape for name in names if isinstance(file[name], h5py.Dataset)}


def unnamed(paths):
    """Those datasets whose name, or whose group's at the root, is not on the page."""
    named = {part for code in re.findall(r"`(.*?)`", FORMAT_PAGE) for part in code.split("/")}
    named |= {*schema.DOT_QUANTITIES, *schema.LATTICE_QUANTITIES}
    named |= {f"{name}_error" for name in named}
    parts = {path: FREELY_NAMED.sub(r"\1", path).split("/") for path in paths}
    return [path for path, own in parts.items() if not {own[0], own[-1]} <= named]


@pytest.mark.parametrize("name", RUNS)
def test_a_results_datasets_are_on_the_page_with_their_indices(name):
    result = heom_mpi.run(RUNS[name])
    heom_mpi.save(result, "a.h5")
    shapes = datasets("a.h5")
    assert not unnamed(shapes)
    sizes = {"spin": 2, "orbital": 1, "bath": 2, "time": 201}
    sizes |= {"frequency": len(result.omega), "n": len(result.matsubara.omega)}
    compared = set()
    for names, cells in rows(FORMAT_PAGE):
        if len(cells) == 2 and cells[0]:
            paths = {f"result/{group}{own}" for own in names for group in ("", "observables/")}
            for path in paths & set(shapes):
                assert shapes[path] == tuple(sizes[index] for index in cells[0].split(", ")), path
                compared.add(path)
    assert {"result/G", "result/error/G", "result/observables/Z"} <= compared
