"""Sites that are copies of each other in turned orbitals, as in a distorted perovskite."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import expit
from scipy.stats import ortho_group, unitary_group
from support import crystals
from support.commands import IMPURITY, inline, write
from support.crystals import E_G, SQUARE, doubled, rotation, solve, turned

from heom_mpi import hubbard, load, save
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.physics.lattice.alignment import Alignment
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.results.crystal import Crystal
from heom_mpi.results.momentum import MomentumResolved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

INTERACTIONS = {
    "kanamori": {"J": 0.4},
    "density": {"J": 0.4, "interaction": "density"},
    "isotropic": {"J": 0.0},
}


def allowed_turn(interaction, spinors, random):
    """A random member of the interaction's known group, for three orbitals."""
    size = 6 if spinors else 3
    if interaction == "isotropic":
        return unitary_group.rvs(size, random_state=random)
    if interaction == "kanamori":
        spin = unitary_group.rvs(2, random_state=random) if spinors else 1
        return np.kron(spin, ortho_group.rvs(3, random_state=random))
    spin = np.eye(2)[random.permutation(2)] if spinors else 1
    return np.kron(spin, np.eye(3)[random.permutation(3)]) * np.exp(6j * random.random(size))


def hermitian(random, count, size, is_real):
    matrices = random.normal(size=(count, size, size, 2)) @ [1, 0 if is_real else 1j]
    return (matrices + matrices.conj().swapaxes(1, 2)) / 4


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-4, 3e-3, 1]), st.booleans(), st.booleans())
@pytest.mark.parametrize("interaction", INTERACTIONS)
def test_any_allowed_turn_is_found_through_noise(interaction, seed, splitting, spinors, is_real):
    """Two levels are degenerate but for the ``splitting``, which may be as small as the noise."""
    random, size, noise = np.random.default_rng(seed), 6 if spinors else 3, 1e-4
    first = np.multiply.outer([1, 0.4, -0.3], np.diag(np.arange(size) % 3 == 0))
    first = (first + splitting * hermitian(random, 3, size, is_real)) * [[[1]], [[1j]], [[1 + 1j]]]
    turn = allowed_turn(interaction, spinors, random)
    own = turn @ first @ turn.conj().T + noise * hermitian(random, 3, size, is_real)
    matrix = hubbard(3.0, orbitals=3, **INTERACTIONS[interaction])
    alignment = Alignment(interaction=LocalModel.checked(matrix), spinors=spinors)
    found = alignment.between(own, first, noise, 4 * noise)
    np.testing.assert_allclose(found.conj().T @ own @ found, first, atol=4 * noise)
    in_fock = fock.rotation(found if spinors else np.kron(np.eye(2), found))
    np.testing.assert_allclose(in_fock @ matrix, matrix @ in_fock, atol=1e-9)


@pytest.mark.parametrize(
    ("interaction", "turn"),
    [("kanamori", np.diag([1, 1j, 1])), ("density", block_diag(rotation(0.01), 1))],
)
def test_a_turn_that_changes_the_interaction_is_not_taken(interaction, turn):
    first = hermitian(np.random.default_rng(1), 3, 3, is_real=True)
    model = LocalModel.checked(hubbard(3.0, orbitals=3, **INTERACTIONS[interaction]))
    alignment = Alignment(interaction=model, spinors=False)
    assert alignment.between(turn @ first @ turn.conj().T, first, 1e-3, 1e-3) is None


def setup_of(model, size, accuracy, **keys):
    count = len(model[0, 0, 0]) // size
    lattice = {"sites": (1 + np.arange(count * size).reshape(count, size)).tolist()}
    config = crystals.config_of(model, lattice, {"accuracy": accuracy}, orbitals=size, **keys)
    return calculation_of(Config.of(config, "config", Path()), lambda _: None).problem


def with_noise(model, size, seed=0):
    """With real, random changes of up to this size in the cell's own H(R = 0)."""
    noise = np.random.default_rng(seed).uniform(-size, size, model[0, 0, 0].shape)
    return model | {(0, 0, 0): model[0, 0, 0] + (noise + noise.T) / 2}


def trigonal():
    """Three orbitals that a turn by 120 degrees maps to each other: a singlet and a doublet."""
    cycle = np.eye(3)[[1, 2, 0]]
    bond = np.array([[-0.5, 0.1, 0.0], [0.2, -0.1, 0.05], [0.0, 0.05, -0.3]])
    cells = (1, 0, 0), (0, 1, 0), (-1, -1, 0)
    powers = (np.linalg.matrix_power(cycle, n) for n in range(3))
    bonds = {cell: power @ bond @ power.T for cell, power in zip(cells, powers, strict=True)}
    return crystals.completed(bonds, 0.1 * (cycle + cycle.T))


@pytest.mark.parametrize("interaction", INTERACTIONS)
def test_four_turned_sites_with_degenerate_levels_are_one_until_their_noise_matters(interaction):
    random = np.random.default_rng(3)
    turns = block_diag(*(allowed_turn(interaction, False, random) for _ in range(4)))
    model = with_noise(turned(doubled(doubled(trigonal())), turns), 1e-3)
    keys = {"U": 2.0, "mu": 1.0} | INTERACTIONS[interaction]
    assert len(setup_of(model, 3, 2e-2, **keys).shells) == 1
    assert len(setup_of(model, 3, 1e-4, **keys).shells) == 4


def test_only_the_site_that_differs_is_solved_apart():
    random = np.random.default_rng(4)
    model = doubled(doubled(trigonal()))
    model[0, 0, 0][:3, :3] += np.diag([0.3, 0, -0.3])
    turns = block_diag(*(allowed_turn("kanamori", False, random) for _ in range(4)))
    setup = setup_of(turned(model, turns), 3, 1e-2, U=2.0, J=0.3, mu=1.0, double_counting=0.0)
    assert (0,) in [kind.members for kind in setup.lattice.cell.kinds]


def test_a_crystal_field_acts_on_each_site_in_its_own_orbitals():
    model = turned(doubled(E_G), block_diag(np.eye(2), rotation(0.7)))
    setup = setup_of(model, 2, 5e-3, mu=0.3, crystal_field=[0.2, -0.2], double_counting=0.0)
    energy = np.array([0.3 + 1j])
    expected = crystals.direct_sum(model, [energy * np.eye(4) - np.diag([0.2, -0.2] * 2)])[0]
    green = setup.lattice.green(energy * np.eye(8)[None] - setup.lattice.levels, energy)[0]
    second = setup.shells[1]
    basis = np.eye(4) if second.basis is None else second.basis
    found = basis @ green[np.ix_(second.flavours, second.flavours)] @ basis.conj().T
    np.testing.assert_allclose(found[:2, :2], expected[2:, 2:], atol=1e-4)


@pytest.mark.parametrize("noise", [0, 3e-3], ids=["exact", "noisy"])
def test_every_site_is_the_direct_sum_in_its_own_orbitals(noise):
    turns = block_diag(rotation(0.2), rotation(0.7) * [1, -1], [[0, 1], [-1, 0]], rotation(2.0))
    model = with_noise(turned(doubled(doubled(E_G)), turns), noise)
    lattice = {"sites": [[1, 2], [3, 4], [5, 6], [7, 8]]}
    result = solve(model, lattice, {"accuracy": 3e-2, "frequencies": 8}, orbitals=2, mu=0.3)
    assert (result.error["budget"]["sites"] > 0) == (noise > 0)
    green = crystals.direct_sum(model, [(0.3 + 0.3j * np.pi) * np.eye(8)], 30)[0]
    energies, states = np.linalg.eigh(crystals.hamiltonians(model, 30))
    occupations = np.einsum("kfb,kb->f", np.abs(states) ** 2, expit((0.3 - energies) / 0.3)) / 900
    for site, own in zip(result.sites, np.arange(8).reshape(4, 2), strict=True):
        missed = np.abs(site.matsubara.G[0, 0] - green[np.ix_(own, own)])
        assert np.all(missed <= site.error["G"][0, 0] + 1e-5)
        missed = np.abs(site.observables["occupations"][0] - occupations[own])
        assert np.all(missed <= site.error["occupations"][0])


def test_the_weights_of_bands_are_those_of_a_turned_site_s_own_orbitals():
    model = turned(doubled(E_G), block_diag(rotation(0.2), rotation(0.9)))
    lattice = {"sites": [[1, 2], [3, 4]]}
    result = solve(model, lattice, {"accuracy": 3e-2, "frequencies": 8}, orbitals=2, mu=0.3)
    save(result, "out.h5")
    result = load("out.h5")
    crystal = Crystal.of(result)
    resolved = MomentumResolved(result, crystal, crystal.chosen([3]))
    k = np.array([[0.13, 0.31, 0.0]])
    matrix = sum(each * np.exp(2j * np.pi * k[0] @ cell) for cell, each in model.items())
    energies, states = np.linalg.eigh(matrix)
    weights = np.abs(states[2]) ** 2
    np.testing.assert_allclose(resolved.bare_weights(k)[0], weights, atol=1e-3)
    expected = -(weights / (0.3 + 0.5j - energies)).sum().imag / np.pi
    assert resolved.spectrum(k, np.zeros(1), 0.5)[0, 0] == pytest.approx(expected, rel=1e-2)


def test_noise_that_a_lone_site_of_a_cell_loses_counts_in_the_error():
    model = {cell: matrix * np.eye(2) for cell, matrix in SQUARE.items()}
    model[0, 0, 0] = np.diag([1e-3, -1e-3]) + 0j
    setup = setup_of(model, 2, 2e-2, mu=0.3, double_counting=0.0)
    assert setup.lattice.levels[0, 0] == setup.lattice.levels[1, 1]
    assert setup.lattice.alteration(np.zeros((1, 4, 4)), np.zeros(1)) == pytest.approx(
        [1e-3], rel=0.5
    )


NARROW = {cell: 0.2 * matrix * np.eye(2) for cell, matrix in SQUARE.items()}
NARROW[0, 0, 0] = np.diag([0, 0.1]) + 0j
PAIR = {"sites": [[1, 2], [3, 4]]}
MOTT = {"U": 4.0, "J": 0.4, "mu": 1.4}
METAL = {"U": 0.8, "J": 0.1, "mu": 0.1}


def interacting(model, lattice, **keys):
    solver = {"accuracy": 4e-2, "frequencies": 4}
    return solve(model, lattice, solver, orbitals=2, temperature=0.2, **keys)


@pytest.mark.parametrize(
    "keys", [pytest.param({}, marks=pytest.mark.slow), {"double_counting": 0}], ids=["site", "cell"]
)
def test_turned_copies_of_an_interacting_site_give_its_result(keys):
    plain = interacting(NARROW, {}, **METAL)
    turns = rotation(0.3), rotation(1.1) * [1, -1]
    result = interacting(turned(doubled(NARROW), block_diag(*turns)), PAIR, **METAL, **keys)
    for site, turn in zip(result.sites, turns, strict=True):
        expected = turn @ plain.matsubara.G[:, :20] @ turn.T
        np.testing.assert_allclose(site.matsubara.G[:, :20], expected, atol=1e-2)
        expected = plain.observables["occupations"] @ turn.T**2
        np.testing.assert_allclose(site.observables["occupations"], expected, atol=3e-3)
        assert np.abs(site.matsubara.G[0, 0, 0, 1]) > 2e-2  # so the wrong basis would show


@pytest.mark.parametrize("keys", [MOTT, pytest.param(METAL, marks=pytest.mark.slow)])
def test_the_error_of_averaged_sites_covers_those_that_are_solved_apart(keys):
    """In the Mott insulator the noise polarises free orbitals, though it hardly changes G."""
    model = doubled(NARROW)
    model[0, 0, 0] += 3.5e-3 * np.diag([-1, 1, 1, -1])
    model = turned(model, block_diag(np.eye(2), [[0, 1], [-1, 0]]))
    keys = keys | {"double_counting": 0}
    averaged = interacting(model, PAIR, **keys)
    apart = interacting(model, PAIR, **keys | {"U": [keys["U"], keys["U"] + 1e-9]})
    assert [r.details["cell"]["solved_as"][1] for r in (averaged, apart)] == [1, 2]
    for site, own in zip(averaged.sites, apart.sites, strict=True):
        missed = np.abs(site.observables["occupations"] - own.observables["occupations"])
        assert np.all(missed <= site.error["occupations"])
        assert np.all(np.abs(site.matsubara.G - own.matsubara.G)[:, :20] <= site.error["G"][:, :20])
    first, second = (site.observables["occupations"] for site in apart.sites)
    half = np.abs(first - second[:, ::-1]).max() / 2
    assert 1e-3 < half <= averaged.error["budget"]["sites"]


def test_check_forecasts_three_unlike_orbitals_that_mix(capsys):
    """What every selection of theirs keeps is more than a trial's usual room."""
    model = trigonal()
    model[0, 0, 0] = model[0, 0, 0] + np.diag([0.1, 0, -0.2])
    keys = {"orbitals": 3, "U": 4.0, "J": 0.5, "filling": 2.0, "temperature": 0.1}
    path = crystals.config_file(model, {}, **keys)
    printed = inline(capsys, "check", path, "--set=solver.accuracy=2e-2").out
    assert 1e4 < int(printed.split("unknowns")[1].split()[1].replace(",", "")) < 1e6


@pytest.mark.parametrize("command", ["check", "run"])
def test_too_little_memory_for_any_selection_names_the_key(capsys, command):
    keys = ["--set=solver.memory_gb=0.1", "--set=solver.truncation=effect"]
    refusal = inline(capsys, command, write("a.toml", IMPURITY), *keys, expect=2).err
    assert "the smallest hierarchy" in refusal and "raise solver.memory_gb" in refusal
