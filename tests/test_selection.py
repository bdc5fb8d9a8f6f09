"""Unknowns that are chosen by their effect."""

import re
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_campaign import problems, trials
from random_campaign.truth import truth_of
from support.commands import ROOT, command, inline, write
from support.exact import GAPPED, assert_honest, impurity, solve
from support.models import assert_causal, generator, three_peak_bath

import heom_mpi
from heom_mpi import Bath, hubbard, solve_impurity
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.links import Terms
from heom_mpi.heom.hierarchy.orbits import SLOTS, Orbits, Relabellings, renumbered
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.heom.hierarchy.unknowns import tiers
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.steady.multiplets import multiplets
from heom_mpi.heom.steady.slow_states import are_empty, empty_levels
from heom_mpi.heom.truncation.effect import ByEffect
from heom_mpi.io.config.baths import reservoir
from heom_mpi.io.storage import archive
from heom_mpi.io.storage.loop_state import restored
from heom_mpi.linalg import compiled
from heom_mpi.parallel.group import ALONE
from heom_mpi.physics.bath.balance import balance
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import thermal_modes
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import symmetries

pytestmark = pytest.mark.skipif(not compiled.is_built(), reason="needs the compiled search")

TWO_ORBITALS = """
[model]
orbitals = 2
U = 2.0
J = 0.3
mu = 1.2
temperature = 0.5
[solver]
accuracy = 5e-3
frequencies = 16
"""
IMPURITY = TWO_ORBITALS + "[bath]\nkind = 'semicircle'\ngamma = 0.6\nwidth = 1.5\n"
LATTICE = TWO_ORBITALS + "[lattice]\nt = 0.7\n"


def keys_of(sector):
    keys = sector.keys_at(np.arange(len(sector)))
    return np.insert(keys, [sector.slots] * (SLOTS - sector.slots), 0, axis=1)


def hierarchy(hamiltonian, amplitudes, blocks, level):
    model, bath = LocalModel.checked(hamiltonian), Lorentzians(np.array([-1.5j]), amplitudes[None])
    modes = thermal_modes(bath, PadeFermi.of_order(1, 0.4))
    modes = balance(modes, 1.0, particle_hole=len(amplitudes) == 1).modes
    truncation = IndexRule.by_level(blocks, [len(modes)] * len(blocks), level)
    return model, Charges.of(model, blocks), [modes] * len(blocks), truncation


SEPARATE, UNIT = ((0,), (1,), (2,), (3,)), np.ones((1, 1)) + 0j
KANAMORI = hierarchy(hubbard(2.0, orbitals=2, J=0.3), UNIT, SEPARATE, 3)
MIXING = hierarchy(
    hubbard(2.0, orbitals=2, J=0.3, crystal_field=[0, 0.2]),
    np.array([[1, 0.3j], [-0.3j, 0.5]]),
    ((0, 1), (2, 3)),
    2,
)


@pytest.mark.parametrize("parts", [KANAMORI, MIXING], ids=["symmetric", "a matrix bath"])
@pytest.mark.parametrize("change", [[0, 0, 0, 0], [1, 0, 0, 0]])
def test_listed_orbits_have_the_generator_of_the_whole_hierarchy(parts, change):
    """That generator is itself tested against exact diagonalisation and QuTiP."""
    model, _, baths, truncation = parts
    whole, matrix = generator(*parts, change)
    group = symmetries(model)[: None if parts is KANAMORI else 1]
    group = [s for s in group if not any(change) or (s.images[0], s.particle_hole) == (0, False)]
    relabellings, keys = Relabellings(truncation, group), keys_of(whole.sector)
    orbits = Orbits(relabellings, relabellings.distinct(keys))
    numbers, signs = orbits.locate(keys)
    assert orbits.sizes.sum() == np.count_nonzero(signs)
    vector = np.random.default_rng(1).normal(size=len(orbits))
    parameters = Parameters.of(model.hamiltonian, baths, truncation)
    coded = System(orbits).generator(parameters, ALONE, 0.0, [np.eye(16)])
    for listed, expected in ((coded.to_csr(), matrix), (coded.transposed().to_csr(), matrix.T)):
        np.testing.assert_allclose(
            signs * (listed @ vector)[numbers], expected @ (signs * vector[numbers]), atol=1e-12
        )


@given(st.integers(0, 1000))
def test_the_search_finds_exactly_the_neighbours(seed):
    model, _, baths, truncation = KANAMORI
    whole, matrix = generator(*KANAMORI, [0, 0, 0, 0])
    group, keys = Relabellings(truncation, symmetries(model)), keys_of(whole.sector)
    shallow = np.flatnonzero(tiers(keys) < 3)
    members = Orbits(group, group.distinct(keys[np.random.default_rng(seed).choice(shallow, 8)]))
    inside = members.locate(keys)[1] != 0
    linked = (abs(matrix) + abs(matrix.T)) @ inside > 0
    terms = Terms(truncation, Parameters.of(model.hamiltonian, baths, truncation))
    listed = terms.neighbours(members, members.keys, np.full(len(members), 1e300))
    found = np.concatenate([neighbours.keys for neighbours in listed])
    np.testing.assert_array_equal(group.distinct(found), group.distinct(keys[linked & ~inside]))


def test_a_set_is_carried_to_other_modes():
    old = IndexRule(((0,), (1,)), ((10, 20, 30),) * 2, 60, 2)
    new = replace(old, costs=((25, 20),) * 2)
    keys = np.zeros((2, SLOTS + 1), dtype=np.uint16)
    keys[:, :2], keys[:, SLOTS] = [[5, 2], [9, 1]], 7
    assert renumbered(keys, old, new).tolist() == [[6, 1, *[0] * (SLOTS - 2), 7]]


@pytest.mark.parametrize(
    "model",
    [
        {"mu": 0.9, "interaction": "kanamori"},
        {"mu": 2.25, "interaction": "kanamori"},
        {"mu": 2.0, "interaction": "kanamori", "field": 0.1, "crystal_field": [0.0, 0.3]},
    ],
    ids=["doped", "half filled", "without symmetry"],
)
def test_two_orbitals_equal_exact_diagonalisation(model):
    model = {"orbitals": 2, "U": 2.0, "J": 0.3, "temperature": 0.6} | model
    problem = impurity(model, {"kind": "semicircle", "gamma": 0.6, "width": 1.2})
    result = solve(problem, accuracy=3e-3, frequencies=16)
    assert_honest(problem, result)
    assert result.details["hierarchy"]["threshold"] < 1e-3
    assert_causal(result)


def test_the_truth_of_two_orbitals_has_the_atomic_limit():
    model = {"orbitals": 2, "U": 2.0, "J": 0.4, "mu": 1.5, "interaction": "kanamori"}
    truth = truth_of(impurity(model | {"temperature": 0.5}, {"gamma": 1e-8, "width": 1.0}))
    energies, states = np.linalg.eigh(hubbard(**model))
    chances = states**2 @ np.exp(-energies / 0.5)
    up, down = (np.diag(a.T @ a) for a in heom_mpi.operators(2)[:, 0])
    expected = np.array([up, down, up * down]) @ chances / chances.sum()
    np.testing.assert_allclose(truth.values[:3], expected, atol=1e-7)


def test_the_campaign_has_several_orbitals():
    models = [problems.several_orbitals(3, number).model for number in range(20)]
    assert {(m["orbitals"], m["interaction"]) for m in models} == set(problems.SHELLS)


def test_one_orbital_equals_qmc_with_fewer_unknowns():
    by_effect, by_weight = (
        solve_impurity(hubbard(4.0), three_peak_bath(), 0.05, truncation=way, frequencies=8)
        for way in ("effect", "weight")
    )
    error = by_effect.error["double_occupancy"][0]
    assert by_effect.observables["double_occupancy"] == pytest.approx(0.07636, abs=2 * error + 8e-5)
    assert "threshold" not in by_weight.details["hierarchy"]
    assert by_effect.details["hierarchy"]["unknowns"] < by_weight.details["hierarchy"]["unknowns"]


@given(st.floats(1.3, 10), st.floats(1.3, 10))
def test_after_any_step_the_estimate_still_covers_an_error_that_falls_steadily(gain, again):
    rungs = [ByEffect(depth=8.0)]
    for _ in range(2):
        rungs.append(rungs[-1].higher(None))
    for wanted in (gain, again):
        rungs.append(rungs[-1].enough_for(None, wanted))
        errors = [3.0 ** (-each.depth / 1.4) for each in rungs]
        assert errors[-1] <= rungs[-1].error(errors) <= 2.5 * errors[-1]
    assert errors[-3] / errors[-2] == pytest.approx(gain if gain < 3**1.45 else 3, rel=0.06)


def test_the_levels_that_are_taken_as_empty_are_so():
    """Exact diagonalisation with one bath site for each spin-orbital, at the Fermi level."""
    model = LocalModel.checked(hubbard(8.0, mu=0.5, orbitals=2, J=1.0))
    lorentzian = Lorentzians(np.array([-1e-3j]), np.full((1, 1, 1), 0.25 + 0j))
    problem = Problem(model, (reservoir([lorentzian], 4, 0.1, 0.0),))
    levels = multiplets(problem, Structure.of(problem))
    empty = empty_levels(levels, are_empty(problem, levels, 1e-4))
    c = fock.annihilators(8)
    hopping = 0.5 * sum(a.T @ b + b.T @ a for a, b in zip(c[:4], c[4:], strict=True))
    whole = LocalModel(np.kron(np.eye(16), model.hamiltonian) + hopping).gibbs_state(0.1)
    density = np.einsum("iaib->ab", whole.reshape(16, 16, 16, 16))
    assert empty and max(np.vdot(level, density).real for level in empty) < 1e-4


def test_slow_variables_are_thermal():
    problem = impurity({"U": 1, "mu": 0.3, "temperature": 0.2, "field": 0.1}, table=GAPPED)
    assert_honest(problem, solve(problem, truncation="effect", accuracy=5e-3, frequencies=16))


def test_the_static_susceptibility_is_that_of_exact_diagonalisation():
    model = {"orbitals": 2, "U": 2.0, "J": 0.3, "mu": 1.2, "temperature": 0.6}
    model, bath = model | {"interaction": "kanamori"}, {"kind": "semicircle", "gamma": 0.6}
    up, down = truth_of(impurity(model | {"field": 1e-3}, bath | {"width": 1.2})).values[:2].real
    tables = {"model": model, "bath": bath | {"width": 1.2}, "solver": {"accuracy": 3e-3}}
    result = heom_mpi.run(tables | {"response": {"susceptibilities": ["spin"]}})
    assert result.converged
    assert result.response["spin"]["static"].real == pytest.approx(2e3 * (up - down), rel=0.01)
    found = result.response["spin"]
    error = np.interp(0, found["omega"], found["chi_error"])
    assert abs(found["static"].real - 2e3 * (up - down)) < 2 * error < 0.1


def test_under_bias_two_uncoupled_orbitals_carry_twice_the_current_of_one():
    n = heom_mpi.operators(2).swapaxes(2, 3) @ heom_mpi.operators(2)
    leads = [Bath.lorentzian(0.1, 2.0).at(mu=mu) for mu in (0.5, -0.5)]
    keys = {"accuracy": 3e-3, "frequencies": 4}
    both = solve_impurity(2 * (n[0] @ n[1]).sum(axis=0) - n.sum(axis=(0, 1)), leads, 0.6, **keys)
    alone = solve_impurity(hubbard(2.0), leads, 0.6, accuracy=1e-4, frequencies=4)
    missed = both.observables["current"] - 2 * alone.observables["current"]
    assert both.converged and np.all(np.abs(missed) < 2 * both.error["current"])
    assert both.error["current"].max() < 0.1 * both.observables["current"][0]


def test_a_bath_that_mixes_the_orbitals_equals_the_one_that_does_not():
    """Without pair hopping or J, the interaction is the same in every basis."""
    turn, gamma = np.array([[0.8, 0.6], [-0.6, 0.8]]), np.diag([0.2, 0.1])
    hamiltonian, keys = hubbard(1.5, mu=1.0, orbitals=2), {"accuracy": 1e-2, "frequencies": 4}
    plain, turned = (
        solve_impurity(hamiltonian, Bath.lorentzian(matrix, 2.0), 1.0, **keys)
        for matrix in (gamma, turn @ gamma @ turn.T)
    )
    missed = np.abs(turned.matsubara.G - turn @ plain.matsubara.G @ turn.T).max()
    assert turned.converged and missed < plain.error["G"].max() + turned.error["G"].max()


def test_the_unit_of_energy_changes_nothing():
    results = [
        solve_impurity(
            unit * hubbard(2.0, mu=1.2, orbitals=2, J=0.3),
            Bath.lorentzian(0.3 * unit, 2.0 * unit),
            0.5 * unit,
            accuracy=1e-2,
            frequencies=4,
        )
        for unit in (1.0, 1000.0)
    ]
    sizes = [result.details["hierarchy"]["unknowns"] for result in results]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.1)
    difference = results[0].matsubara.G[:, :20] - 1000 * results[1].matsubara.G[:, :20]
    assert np.abs(difference).max() < results[0].error["G"].max()


@pytest.mark.parametrize("limit", ["max_unknowns=1500", "max_unknowns=6000", "memory_gb=0.256"])
def test_a_limit_ends_the_run_with_its_best_result_and_an_honest_error(capsys, limit):
    options = ["--set=solver.accuracy=1e-4", f"--set=solver.{limit}"]
    printed = inline(capsys, "run", write("a.toml", IMPURITY), *options, expect=3)
    assert "its largest part is truncation" in printed.out + printed.err
    result, model = heom_mpi.load("a.h5"), {"U": 2.0, "J": 0.3, "mu": 1.2, "temperature": 0.5}
    model |= {"orbitals": 2, "interaction": "kanamori"}
    truth = truth_of(impurity(model, {"kind": "semicircle", "gamma": 0.6, "width": 1.5}))
    assert trials.estimates_off(result, truth).max() <= 2 and result.error["G"].max() < 0.2
    assert np.isfinite(result.error["A"]).all()
    if limit.startswith("max"):
        assert result.history["unknowns"].max() <= int(limit.partition("=")[2])


def test_a_loop_freezes_its_set_and_resumes_with_it(capsys):
    whole = heom_mpi.run(write("a.toml", LATTICE))
    assert whole.history["unknowns"][-1] == whole.history["unknowns"][-2]
    inline(capsys, "run", "a.toml", "--set=dmft.max_iterations=4", expect=3)
    saved = archive.read_archive(Path("a.h5"))["checkpoint"]["loop"]
    (truncation,) = restored(saved, None, None).ladder.rung
    assert len(truncation.selection.sets) == 2 and len(truncation.selection.baths) == 4
    assert truncation.selection.unknowns == heom_mpi.load("a.h5").history["unknowns"][-1]
    inline(capsys, "run", "a.toml", "--resume")
    resumed = heom_mpi.load("a.h5")
    assert resumed.history["unknowns"][-1] == pytest.approx(whole.history["unknowns"][-1], rel=0.2)
    assert np.abs(resumed.matsubara.G - whole.matsubara.G).max() < 2 * whole.error["G"].max()


def test_a_version_1_checkpoint_of_two_orbitals_goes_on_by_weight(capsys):
    data = ROOT / "tests" / "data"
    shutil.copy(data / "orbitals-v1.h5", "a.h5")
    inline(capsys, "run", data / "orbitals-v1.toml", "-o", "a.h5", "--resume")
    resumed, fresh = heom_mpi.load("a.h5"), heom_mpi.run(data / "orbitals-v1.toml")
    assert "threshold" in fresh.details["hierarchy"].keys() - resumed.details["hierarchy"].keys()
    allowed = resumed.error["G"].max() + fresh.error["G"].max()
    assert np.abs(resumed.matsubara.G - fresh.matsubara.G).max() < 2 * allowed


def test_a_version_1_checkpoint_goes_on_with_its_selection(capsys):
    data = ROOT / "tests" / "data"
    shutil.copy(data / "selection-v1.h5", "a.h5")
    before = heom_mpi.load("a.h5").history
    printed = inline(capsys, "run", "-v", data / "selection-v1.toml", "-o", "a.h5", "--resume").out
    resumed, fresh = heom_mpi.load("a.h5"), heom_mpi.run(data / "selection-v1.toml")
    np.testing.assert_array_equal(resumed.history["unknowns"][:5], before["unknowns"])
    thresholds = list(map(float, re.findall(r"threshold (\S+):", printed)))
    assert max(thresholds) < np.exp(-before["rung"][-1]) and len(resumed.history["rung"]) <= 8
    assert np.abs(resumed.matsubara.G - fresh.matsubara.G).max() < 2 * fresh.error["G"].max()


def test_a_start_takes_its_depth_only_from_its_own_kind_of_truncation():
    tables = tomllib.loads(LATTICE)
    earlier = heom_mpi.run(tables)
    earlier.details["hierarchy"] |= {"cap": 30.0, "threshold": np.exp(-30.0)}
    heom_mpi.save(earlier, "earlier.h5")

    def first_depth(start, way):
        keys = {
            "dmft": {"start": start, "max_iterations": 1},
            "solver": tables["solver"] | {"truncation": way},
        }
        with pytest.warns(RuntimeWarning):
            return heom_mpi.run(tables | keys).history["rung"][0]

    assert first_depth("earlier.h5", "effect") > first_depth("metal", "effect")
    for key in ("cap", "threshold"):
        del earlier.details["hierarchy"][key]
    heom_mpi.save(earlier, "bare.h5")
    assert first_depth("earlier.h5", "weight") == first_depth("bare.h5", "weight")


def test_check_forecasts_the_size():
    lines = command("check", write("a.toml", IMPURITY)).stdout
    forecast = int(lines.split("unknowns")[1].split()[1].replace(",", ""))
    assert "by effect" in lines
    assert 1 / 4 < forecast / heom_mpi.run("a.toml").details["hierarchy"]["unknowns"] < 4


def test_without_the_compiled_search_a_run_goes_by_weight(monkeypatch, capsys):
    monkeypatch.setattr(compiled, "is_built", lambda: False)
    printed = inline(capsys, "run", write("a.toml", IMPURITY), "--set=solver.accuracy=0.05")
    assert "C compiler" in printed.err
    assert "threshold" not in heom_mpi.load("a.h5").details["hierarchy"]
    asked = ["-o", "b.h5", "--set=solver.truncation=effect"]
    assert "C compiler" in inline(capsys, "run", "a.toml", *asked, expect=2).err


@pytest.mark.parametrize("key", ["cap=9", "level=2"])
def test_a_fixed_truncation_cannot_be_selected(capsys, key):
    options = [f"--set=solver.{key}", "--set=solver.truncation=effect"]
    printed = inline(capsys, "run", write("a.toml", IMPURITY), *options, expect=2)
    assert "solver.truncation" in printed.err
