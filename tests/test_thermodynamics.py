"""A sweep's entropy, free energy and specific heat, on models that are solved exactly."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import entr, expit, softmax
from support.commands import inline, write

from heom_mpi.app.batch import specific_heat
from heom_mpi.app.batch import thermodynamics as notes
from heom_mpi.app.batch.collection import read_sweep
from heom_mpi.app.batch.sweep import Point
from heom_mpi.app.batch.thermodynamics import thermodynamics
from heom_mpi.results.result import Result

NOISE = 1e-5
ANGLES = np.pi * (np.arange(400) + 0.5) / 400


def atom(U):
    def state(T, mu):
        levels, electrons = np.array([0, 0, 0, U]), np.array([0, 1, 1, 2])
        chances = softmax(-(levels - mu * electrons) / T)
        found = {"E": chances @ levels, "N": chances @ electrons, "S": entr(chances).sum()}
        return found | {"D": chances[3], "hot": U / 4, "U": U}

    return state


def bands(*shapes):
    """Free electrons in semicircular bands, each given by its center and half width."""
    levels = np.concatenate([center + width * np.cos(ANGLES) for center, width in shapes])
    weights = np.tile(4 * np.sin(ANGLES) ** 2 / len(ANGLES), len(shapes))

    def state(T, mu):
        filled = expit((mu - levels) / T)
        found = {"E": (filled * levels) @ weights, "N": filled @ weights}
        found |= {"S": (entr(filled) + entr(1 - filled)) @ weights, "hot": levels @ weights / 2}
        return found | {"M": 2 * len(shapes)}

    return state


def magnet(quartic=0.0, start=1.0):
    """Spins in a mean field, with E = -m²/2 - quartic m⁴/4; of first order if quartic > 1/3.

    Their band is half filled, at mu = 0. Charges freeze out as in an atom with U = 2.
    """

    def state(T, mu):
        m = start
        for _ in range(3000):
            m = np.tanh((m + quartic * m**3) / T)
        charges = expit(-1 / T)
        entropy = entr((1 + m) / 2) + entr((1 - m) / 2) + entr(charges) + entr(1 - charges)
        energy = charges - m**2 / 2 - quartic * m**4 / 4
        return {"E": energy, "N": 1.0, "S": entropy, "m": m, "hot": 0.5}

    return state


def result_of(state, T, mu, model):
    observables = {"temperature": T, "mu": mu, "total_energy": state["E"], "Z": 1.0}
    observables |= {"cell_filling": state["N"], "filling": state["N"], "hot_energy": state["hot"]}
    observables |= {"double_occupancy": state.get("D", 0.0), "magnetization": state.get("m", 0.0)}
    observables |= {"spin_orbitals": state.get("M", 2)}
    error = {name: NOISE for name in observables if name not in ("mu", "temperature")}
    unused = dict.fromkeys(("omega", "G", "Sigma", "Delta", "matsubara", "checks", "history"))
    details = {"config": json.dumps({"model": {"U": state.get("U", 0), "J": 0} | model})}
    result = Result(observables=observables, error=error, problems=(), details=details, **unused)
    if "charge_order" not in state:
        return result
    order = state["charge_order"]
    error["charge_order"] = NOISE
    sites = tuple(
        replace(result, observables=observables | {"charge_order": order, "filling": filling})
        for filling in (state["N"] + order, state["N"] - order)
    )
    return replace(sites[0], _sites=sites)


def swept(key, values, *legs, T=1.0, mu=0.0, model=None):
    """The rows of a sweep with one leg for each model. Those that have numbers must be right."""
    points, results, exact = [], {}, []
    for direction, state in zip(("up", "down"), legs, strict=False):
        for value in values:
            own = {"temperature": T, "mu": mu} | {key: value}
            if key == "filling":
                own["mu"] = brentq(lambda x, s=state, n=value: s(T, x)["N"] - n, -99, 99)
            exact.append(state(own["temperature"], own["mu"]))
            exact[-1]["F"] = exact[-1]["E"] - own["temperature"] * exact[-1]["S"]
            table = {key: value} | (model or {})
            results[len(points)] = result_of(exact[-1], own["temperature"], own["mu"], table)
            points.append(
                Point(
                    number=len(points), task=0, values={f"model.{key}": value}, direction=direction
                )
            )
    rows = [{"entropy_note": ""} | row for row in thermodynamics(points, results).values()]
    for row, state in zip(rows, exact, strict=True):
        assert np.isnan(row["entropy"]) == np.isnan(row["free_energy"]) == bool(row["entropy_note"])
        if not row["entropy_note"]:
            assert row["entropy"] >= 0
            assert abs(row["entropy"] - state["S"]) <= row["entropy_error"]
            assert abs(row["free_energy"] - state["F"]) <= row["free_energy_error"]
    return rows


def notes_of(rows):
    return [row["entropy_note"] for row in rows]


MODELS = {
    "atom": atom(4.0),
    "attractive atom": atom(-2.0),
    "band": bands((0, 2)),
    "a flat band above a wide one": bands((0, 3), (-1.5, 0.05)),
    "two bands with a gap": bands((-3, 1), (3, 1)),
}
steps = st.lists(st.floats(0.05, 1), min_size=5, max_size=14)


@settings(max_examples=60)
@given(st.sampled_from([*MODELS, "magnet"]), steps, st.floats(0.1, 1), st.floats(-2, 2))
def test_the_error_along_temperature_covers_the_true_one(name, steps, scale, mu):
    state, mu = (magnet(), 0.0) if name == "magnet" else (MODELS[name], mu)
    rows = swept("temperature", 1 / (scale * np.cumsum([0.2, *steps])), state, mu=mu)
    assert not rows[0]["entropy_note"]


@settings(max_examples=60)
@given(st.sampled_from(list(MODELS)), steps, st.floats(0.15, 2), st.floats(0.002, 0.15))
def test_the_error_along_mu_covers_the_true_one(name, steps, T, dilution):
    state = MODELS[name]
    first = dilution * T  # electrons; a colder sweep must begin lower to give any entropy
    lowest = brentq(lambda mu: state(T, mu)["N"] - first, -99, 99)
    rows = swept("mu", lowest + np.cumsum([0, *steps]), state, T=T)
    rows += swept("filling", first + 1.6 * np.cumsum([0, *steps]) / sum(steps), state, T=T)
    assert not all(notes_of(rows))


@pytest.mark.parametrize("name", MODELS)
def test_a_fine_sweep_gives_every_entropy_precisely(name):
    for rows in (
        swept("temperature", np.geomspace(20, 0.3, 30), MODELS[name], mu=0.5),
        swept("mu", np.linspace(-7, 2, 37), MODELS[name], T=0.7),
    ):
        assert max(row["entropy_error"] for row in rows[5:]) < 0.03
        assert not any(notes_of(rows[5:]))


def test_a_continuous_transition_is_crossed():
    rows = swept("temperature", 1 / np.linspace(0.1, 2, 24), magnet())
    assert not any(notes_of(rows)) and rows[-1]["entropy_error"] < 0.05


@pytest.mark.parametrize(("quartic", "is_crossed"), [(0.0, True), (2.0, False)])
def test_only_a_jump_of_the_charge_order_ends_the_entropy(quartic, is_crossed):
    def state(T, mu):
        found = magnet(quartic)(T, mu)
        return found | {"charge_order": found["m"], "m": 0.0}

    rows = swept("temperature", 1 / np.arange(0.09, 2, 0.1), state)
    assert notes_of(rows)[-1] == ("" if is_crossed else notes.JUMP)


def test_no_polynomial_reaches_across_the_onset_of_order():
    rows = swept(
        "temperature", 1 / np.array([0.075, 0.26, 0.56, 0.837, 0.942, 1.007, 1.38]), magnet()
    )
    assert not any(notes_of(rows))


def test_points_around_a_transition_say_little_of_the_way_from_infinite_temperature():
    rows = swept("temperature", [0.6, 0.8, 0.9, 0.95, 0.975, 1.001, 1.025, 1.1], magnet())
    assert all(row["entropy_note"] or row["entropy_error"] > 0.05 for row in rows)
    rows = swept("temperature", [0.12, 0.16, 0.18, 0.19, 0.2, 0.22], atom(4.0), mu=2.0)
    assert all("add points toward high T" in note for note in notes_of(rows))


def test_a_sweep_that_begins_above_a_gap_has_no_entropy():
    rows = swept("filling", [1.2, 1.3, 1.4, 1.5], atom(12.0), T=0.5)
    assert set(notes_of(rows)) == {notes.NOT_DILUTE}


@pytest.mark.parametrize("count", [12, 25, 60])
def test_the_entropy_ends_at_a_jump(count):
    heated, temperatures = magnet(quartic=2.0), 1 / np.linspace(0.1, 1.3, count)
    rows = swept("temperature", temperatures, heated)
    is_ordered = [heated(T, 0)["m"] > 0.5 for T in temperatures]
    assert any(is_ordered)
    assert notes_of(rows) == [notes.JUMP if ordered else "" for ordered in is_ordered]


def test_the_entropy_ends_on_both_legs_where_they_differ():
    heated, cooled = magnet(quartic=2.0), magnet(quartic=2.0, start=1e-3)
    temperatures = 1 / np.linspace(0.1, 0.95, 12)  # the cooled leg never jumps
    rows = swept("temperature", temperatures, heated, cooled)
    expected = [notes.COEXISTENCE if heated(T, 0)["m"] > 0.5 else "" for T in temperatures]
    assert notes.COEXISTENCE in expected and notes_of(rows) == 2 * expected


def test_the_entropy_ends_where_a_gas_condenses():
    def attracting(T, mu):
        """A band in the mean field -2.5 N, on its dilute branch for as long as that exists."""
        electrons = 0.0
        for _ in range(500):
            state = MODELS["band"](T, mu + 2.5 * electrons)
            electrons = state["N"]
        return state | {"E": state["E"] - 1.25 * electrons**2}

    mus = np.linspace(-4, -1.5, 21)
    is_dense = [attracting(0.3, mu)["N"] > 1 for mu in mus]
    assert any(is_dense) and not all(is_dense)
    rows = swept("mu", mus, attracting, T=0.3)
    assert [note == notes.JUMP for note in notes_of(rows)] == is_dense


def test_a_hamiltonian_that_changes_with_mu_has_no_integral():
    rows = swept("mu", np.linspace(-6, 0, 7), MODELS["band"], model={"double_counting": "fll"})
    assert set(notes_of(rows)) == {notes.MOVING_LEVELS}


def at_filling(state, filling):
    return lambda T, _: state(T, brentq(lambda mu: state(T, mu)["N"] - filling, -99, 99))


def true_heat(state, T, mu):
    """T dS/dT, which no energy enters."""
    return (state(1.0001 * T, mu)["S"] - state(0.9999 * T, mu)["S"]) / 2e-4


def heats(temperatures, state, mu=0.0, model=None, noise=NOISE, unconverged=(), slack=1.5):
    """The rows of a sweep whose energies are off by up to their error. Each C is right."""
    points, results = [], {}
    offsets = np.random.default_rng(0).uniform(-noise, noise, len(temperatures))
    for number, (T, offset) in enumerate(zip(temperatures, offsets, strict=True)):
        values = {"model.beta": 1 / T, "solver.accuracy": T / 1000}
        points.append(Point(number=number, task=0, values=values))
        exact = state(T, mu)
        result = result_of(exact | {"E": exact["E"] + offset}, T, mu, model or {})
        result.error["total_energy"] = noise
        if number in unconverged:
            wrong = result.observables | {"total_energy": 9.0}
            result = replace(result, problems=("no",), observables=wrong)
        results[number] = result
    rows = list(specific_heat.specific_heats(points, results).values())
    for T, row in zip(temperatures, rows, strict=True):
        assert np.isnan(row["specific_heat"]) == bool(row.get("specific_heat_note", ""))
        if not row.get("specific_heat_note", ""):
            miss = abs(row["specific_heat"] - true_heat(state, T, mu))
            assert miss <= slack * row["specific_heat_error"]
    return rows


@settings(max_examples=40)
@given(st.sampled_from(list(MODELS)), steps, st.floats(0.1, 1), st.floats(-2, 2), st.floats(3, 6))
def test_the_specific_heats_error_covers_the_true_one(name, steps, lowest, mu, digits):
    rows = heats(lowest * np.exp(0.5 * np.cumsum(steps)), MODELS[name], mu, noise=10**-digits)
    assert not all(row.get("specific_heat_note", "") for row in rows)


@pytest.mark.parametrize("name", MODELS)
def test_a_fine_sweep_gives_the_heat_at_a_fixed_mu_or_filling_precisely(name):
    temperatures = np.geomspace(0.3, 5, 25)
    filled = heats(temperatures, at_filling(MODELS[name], 0.7), model={"filling": 0.7})
    for rows in (heats(temperatures, MODELS[name], mu=0.5, unconverged=[9]), filled):
        assert np.nanmax([row["specific_heat_error"] for row in rows[1:]]) < 0.02
        assert [n for n, row in enumerate(rows) if row.get("specific_heat_note", "")] in ([], [9])


def test_close_points_do_not_magnify_the_noise():
    rows = heats(np.linspace(0.4, 1.2, 161), MODELS["band"], noise=1e-3)
    assert np.median([row["specific_heat_error"] for row in rows]) < 0.2 * 1e-3 / 0.005


@pytest.mark.parametrize("quartic", [0.0, 2.0])
def test_each_side_of_a_transition_has_its_own_specific_heat(quartic):
    rows = heats(np.linspace(0.52, 1.72, 25), magnet(quartic), slack=3)  # C diverges at an end
    assert max(row["specific_heat_error"] for row in rows[-6:] + rows[:6]) < 0.05
    assert sum(bool(row.get("specific_heat_note", "")) for row in rows) <= 2


def test_a_lone_point_beyond_a_transition_has_no_specific_heat():
    rows = heats([0.97, 1.1, 1.2, 1.3], magnet())
    assert [row.get("specific_heat_note", "") for row in rows] == [
        specific_heat.SHORT_BRANCH,
        "",
        "",
        "",
    ]


@pytest.mark.parametrize(
    ("text", "state", "words"),
    [
        ("U = 0\nfilling = 0.7\n[lattice]", at_filling(bands((0, 2)), 0.7), "a fixed filling"),
        pytest.param(
            "U = 4\nmu = 1\n[lattice]\nt = 0.05", atom(4.0), "a fixed mu", marks=pytest.mark.slow
        ),
    ],
    ids=["free", "atomic"],
)
def test_a_solved_sweep_has_the_specific_heat_of_its_limit(capsys, text, state, words):
    temperatures = [0.5, 0.6, 0.7, 0.85, 1.0]
    config = write("a.toml", f"[model]\n{text}\n[sweep]\nmodel.temperature = {temperatures}")
    inline(capsys, "sweep", config, "-o", "S")
    assert words in inline(capsys, "collect", "S").out
    table = read_sweep(Path("S/sweep.h5")).columns
    misses = np.abs(table["specific_heat"] - [true_heat(state, T, 1.0) for T in temperatures])
    assert np.all(misses <= table["specific_heat_error"]) and misses.max() < 0.01
