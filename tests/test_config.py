import copy
import json
import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.commands import EXAMPLES, IMPURITY, LATTICE, inline, write
from support.limits import capped

from heom_mpi import InputError
from heom_mpi.io.config import schema
from heom_mpi.io.config.tables import Config

KEYS = [(table, key) for table, keys in schema.SCHEMA.items() for key in keys]
VALUES = st.recursive(
    st.floats() | st.integers() | st.text(max_size=5) | st.booleans(),
    lambda inner: st.lists(inner, max_size=3),
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[model\nU = 1", "not valid TOML"),
        (
            LATTICE.replace("temperature", "temprature"),
            "model.temprature: unknown key; did you mean temperature?",
        ),
        (LATTICE.replace("temperature", "T"), "did you mean temperature?"),
        (LATTICE.replace("U =", "u ="), "did you mean U?"),
        (LATTICE.replace("[lattice]", "[latice]"), "did you mean lattice?"),
        (LATTICE + "accuracy = 0.1", "belongs in [solver]"),
        (LATTICE.replace("0.3", "0"), "model.temperature: must be positive"),
        (LATTICE.replace("3.0", "nan"), "model.U: must be a finite number, not NaN"),
        (LATTICE.replace("3.0", '"3"'), "model.U: must be a number"),
        (LATTICE.replace("U = 3.0", ""), "model.U: is missing"),
        (LATTICE.replace("U", "mu = 1\nfilling = 1\nU"), "model.mu and model.filling"),
        (LATTICE.replace("U", "filling = 2\nU"), "model.filling: 2 is unreachable"),
        (LATTICE.replace("bethe", "beth"), "did you mean bethe?"),
        (LATTICE.replace("bethe", "dos"), "lattice.file: is missing"),
        (LATTICE + "file = 'a'", "lattice.file: does not apply"),
        (LATTICE + "[dmft]\nstart = 'insulater'", "did you mean insulator?"),
        (LATTICE + "[solver]\nlevel = 9", "lower solver.level"),
        (LATTICE + "[solver]\naccuracy = 1e-11", "loosen solver.accuracy"),
        (LATTICE + "[bath]\ngamma = 1", "not both"),
        (IMPURITY.replace("0.5", "-0.5"), "bath.gamma: must not be negative"),
        (IMPURITY.replace("0.2", "1e-11"), "too low"),
        ("[model]\nU = 1\nbeta = 2\n[bath]\nfile = 'none.dat'", "bath.file"),
    ],
)
@pytest.mark.parametrize("command", ["run", "check"])
def test_bad_input_gives_one_line_with_file_key_and_cause(capsys, text, cause, command):
    message = inline(capsys, command, write("bad.toml", text), expect=2).err
    assert message.count("\n") == 1 and "bad.toml" in message and cause in message
    assert [path.name for path in Path().iterdir()] == ["bad.toml"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_as_people_save_it(encoding):
    text = LATTICE.replace("temperature = 0.3", "beta = 4").replace(
        '"bethe"', '"Bethe"\norder = "Néel"'
    )
    Path("a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    tables = Config.read(Path("a.toml")).tables
    assert tables["model"]["temperature"] == 0.25
    assert tables["lattice"] == {"kind": "bethe", "order": "neel", "t": 1.0}


def test_overrides_and_relative_paths():
    Path("folder").mkdir()
    config = Config.read(
        Path(write("folder/a.toml", LATTICE)), ["model.beta=.5", "dmft.start=My File.h5"]
    )
    assert config.tables["model"]["temperature"] == 2
    assert config.path(config.tables["dmft"]["start"]) == Path("folder/My File.h5").resolve()


@given(st.sampled_from(KEYS), VALUES)
def test_any_value_is_accepted_or_refused_by_name(place, value):
    table, key = place
    try:
        parsed = schema.parse_table(table, {key: value})
    except InputError as error:
        assert str(error).startswith(f"{table}.{key}: ")
    else:
        assert schema.parse_table(table, parsed) == parsed


VALID = [
    tomllib.loads(text)
    for text in (
        IMPURITY,
        LATTICE,
        *(path.read_text("utf-8") for path in sorted(EXAMPLES.glob("*.toml"))),
    )
    if "[sweep]" not in text
]
PLAUSIBLE = st.sampled_from([1, 2, 0.1, 0.01, -1.5, True, [0.5, 1.0], "auto", "neel", "insulator"])


@st.composite
def mutated_configs(draw):
    """A valid config in which one key is added, changed or removed."""
    raw = copy.deepcopy(draw(st.sampled_from(VALID)))
    table = draw(st.sampled_from(sorted({*raw, "solver"})))
    entry = raw.setdefault(table, {})
    entry = entry[0] if isinstance(entry, list) else entry
    key = draw(st.sampled_from([*entry] or ["accuracy"]) | st.sampled_from([*schema.SCHEMA[table]]))
    if draw(st.booleans()):
        entry[key] = draw(PLAUSIBLE | VALUES)
    else:
        entry.pop(key, None)
    return raw


def test_a_mutated_config_is_refused_by_name_or_checks_again_unchanged():
    outcomes = Counter()

    @settings(max_examples=200)
    @given(mutated_configs())
    def check(raw):
        try:
            tables = Config.of(raw, "config", Path()).tables
        except InputError as error:
            assert re.match(rf"config: ({'|'.join(schema.SCHEMA)})\.\w+", str(error))
            outcomes["refused"] += 1
        else:
            assert tables["model"]["temperature"] > 0
            assert Config.of(json.loads(json.dumps(tables)), "stored", Path()).tables == tables
            outcomes["accepted"] += 1

    check()
    assert min(outcomes["accepted"], outcomes["refused"]) >= 30


def test_the_number_of_baths_is_limited():
    model = "[model]\nU = 1\ntemperature = 1\n"
    bath = "[[bath]]\ngamma = 0.1\nwidth = 2\n"
    assert len(Config.read(Path(write("a.toml", model + 64 * bath))).tables["bath"]) == 64
    assert "the limit is 64" in capped("check", write("a.toml", model + 20_000 * bath)).stderr


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.toml")))
def test_every_example_is_printed_and_valid(capsys, name):
    text = inline(capsys, "example", name).out
    for needed in re.findall(r"heom-mpi example (\S+\.dat) >", text):
        write(needed, inline(capsys, "example", needed).out)
    write("a.toml", text)
    assert "unknowns" in inline(capsys, "check", "a.toml").out
    assert name in inline(capsys, "example").out


def test_check_respects_the_jobs_memory_and_ranks(capsys, monkeypatch):
    words = [
        "check",
        write("a.toml", IMPURITY),
        "--set=solver.level=4",
        "--set=solver.pade_order=9",
    ]
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    assert "of 1,049 MB" in inline(capsys, *words).out
    assert "a rank has 0.118 GB" in inline(capsys, *words, "--ranks=8", expect=2).err
