"""Cells with unlike sites, ligands, a double counting or collinear order."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import entr, expit
from support import crystals
from support.commands import inline, write
from support.crystals import (
    CHARGE_TRANSFER,
    E_G,
    HONEYCOMB,
    ROUGH,
    SQUARE,
    checkerboard,
    config_file,
    hamiltonians,
    rotation,
    solve,
)
from support.exact import assert_within

import heom_mpi
from heom_mpi import InputError, hubbard
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.linalg import compiled
from heom_mpi.physics.model.double_counting import DoubleCounting
from heom_mpi.physics.model.local import LocalModel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def setup_of(model, lattice, solver=None, **keys):
    notes, config = [], crystals.config_of(model, lattice, solver, **keys)
    return calculation_of(Config.of(config, "config", Path()), notes.append).problem, notes


def bare(model, mu, temperature, shifts=0.0):
    """Each function's electrons, the energy, and the diagonal of G(i w_0), by a sum over k."""
    matrices = hamiltonians(model, 48)
    energies, states = np.linalg.eigh(matrices - np.eye(matrices.shape[-1]) * shifts)
    weights, filled = np.abs(states) ** 2 / len(states), expit((mu - energies) / temperature)
    green = np.einsum("kfb,kb->f", weights, 1 / (1j * np.pi * temperature + mu - energies))
    return 2 * np.einsum("kfb,kb->f", weights, filled), 2 * (energies * filled).sum(1).mean(), green


def assert_green(site, expected, noise=1e-6, spin=0):
    missed = np.abs(site.matsubara.G[spin, 0].diagonal() - expected).max()
    assert missed <= 2 * site.error["G"][spin, 0].max() + noise


def test_ligands_without_interaction_are_the_direct_sum():
    result = solve(CHARGE_TRANSFER, {"sites": [[1]]}, ROUGH, cell_filling=4.8, double_counting=0.4)
    shifts = np.array([0.4, 0, 0])
    mu = brentq(lambda mu: bare(CHARGE_TRANSFER, mu, 0.3, shifts)[0].sum() - 4.8, -3, 3)
    electrons, energy, green = bare(CHARGE_TRANSFER, mu, 0.3, shifts)
    for name, value in {"mu": mu, "filling": electrons[0], "total_energy": energy}.items():
        assert_within(result, name, value)
        assert result.error[name] < 0.05
    assert_green(result, green[0])
    ligands = result.details["cell"]["ligands"]
    np.testing.assert_allclose(ligands["occupations"].sum(axis=0), electrons[1:], atol=5e-3)
    assert trapezoid(ligands["A"], ligands["omega"], axis=1) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("is_built", [compiled.is_built(), False])
def test_folded_ligands_give_the_direct_sum(monkeypatch, is_built):
    model = {cell: np.pad(matrix, (0, 2)) for cell, matrix in crystals.NO_SYMMETRY.items()}
    bonds = np.random.default_rng(0).normal(size=(4, 4, 2)) @ [0.2, 0.2j]
    model |= crystals.completed({(1, 1, 0): bonds - np.diag(bonds.diagonal())})
    model[0, 0, 0] += np.diag([0, 0, -1.0, 0.7])
    lattice = setup_of(model, {"sites": [[1, 2]]}, mu=0.0, double_counting=0.0)[0].lattice
    model = crystals.turned(model, block_diag(lattice.cell.bases[0].conj().T, np.eye(2)))
    monkeypatch.setattr(compiled, "is_built", lambda: is_built)
    energy, sigma = np.array([0.3 + 0.8j]), np.diag([0.2 - 0.3j, -0.1j, 0, 0])
    whole = np.linalg.inv(energy * np.eye(4) - sigma - hamiltonians(model, 48)).mean(axis=0)
    zeta = energy * np.eye(4) - lattice.levels - np.kron(np.eye(2), sigma[:2, :2])
    np.testing.assert_allclose(
        lattice.green(zeta[None], energy)[0, :2, :2], whole[:2, :2], atol=1e-5
    )


def test_sites_of_different_sizes_without_interaction_are_the_direct_sum():
    model = {cell: block_diag(0.6 * SQUARE.get(cell, 0), matrix) for cell, matrix in E_G.items()}
    model[0, 0, 0][0, 1] = model[0, 0, 0][1, 0] = 0.5
    result = solve(model, {"sites": [[2, 3], [1]]}, ROUGH, mu=0.2, double_counting=[0.0, 0.3])
    electrons, energy, green = bare(model, 0.2, 0.3, np.array([0.3, 0, 0]))
    for site, functions in zip(result.sites, ([1, 2], [0]), strict=True):
        assert_within(site, "filling", electrons[functions].sum())
        assert_green(site, green[functions])
    assert_within(result, "total_energy", energy)


def test_an_ionic_lattice_equals_qmc():
    """Segment CT-HYB, with twice its standard error."""
    keys = {"U": 4.0, "mu": 1.2, "temperature": 0.15, "double_counting": 0.0}
    result = solve(checkerboard(1.0), {"sites": [[1], [2]]}, {"accuracy": 3e-3}, **keys)
    expected = (1.0799, 0.1996, 0.0862 - 0.5229j), (0.6125, 0.0463, -0.2276 - 0.3676j)
    for site, (filling, pairs, green) in zip(result.sites, expected, strict=True):
        assert_within(site, "filling", filling, 4e-4)
        assert_within(site, "double_occupancy", pairs, 4e-4)
        assert_green(site, green, 1e-3)


def test_two_sites_with_opposite_spins_are_the_neel_state():
    """DCore's tutorial has a magnetization of 0.565, to about 0.01."""
    lattice = {"sites": [[1], [2]], "spins": [1, -1]}
    result = solve(checkerboard(), lattice, {"accuracy": 2e-2}, U=4.0, temperature=0.1)
    assert result.details["cell"]["solved_as"].tolist() == [1, 1]
    for site, sign in zip(result.sites, (1, -1), strict=True):
        assert_within(site, "magnetization", sign * 0.565, 0.01)
    np.testing.assert_allclose(result.sites[1].G, result.G[::-1], atol=1e-12)


@pytest.mark.parametrize(("spins", "kinds"), [([1, -1], 1), ([1, 1], 1), ([1, 0], 2)])
def test_only_sites_that_a_spin_flip_relates_share_an_impurity(spins, kinds):
    assert len(setup_of(HONEYCOMB, {"sites": [[1], [2]], "spins": spins})[0].shells) == kinds
    in_field = setup_of(HONEYCOMB, {"sites": [[1], [2]], "spins": spins}, field=0.1)[0]
    assert len(in_field.shells) == len(set(spins))


@pytest.mark.parametrize(("interaction", "kinds"), [("kanamori", 1), ("density", 2)])
def test_turned_sites_are_one_kind_if_that_keeps_the_interaction(interaction, kinds):
    model = crystals.turned(crystals.doubled(E_G), block_diag(np.eye(2), rotation(0.7)))
    keys = {"U": 2.0, "J": 0.3, "interaction": interaction, "mu": 1.0, "double_counting": "fll"}
    assert len(setup_of(model, {"sites": [[1, 2], [3, 4]]}, **keys)[0].shells) == kinds


def test_a_turned_site_is_reported_in_its_own_orbitals():
    model = crystals.turned(crystals.doubled(E_G), block_diag(np.eye(2), rotation(0.7)))
    result = solve(model, {"sites": [[1, 2], [3, 4]]}, ROUGH, mu=0.3, double_counting=0.0)
    expected = crystals.direct_sum(model, [(0.3 + 0.3j * np.pi) * np.eye(4)])[0]
    np.testing.assert_allclose(result.sites[1].matsubara.G[0, 0], expected[2:, 2:], atol=1e-4)


def test_nearly_equivalent_sites_are_averaged_only_within_the_accuracy():
    model, lattice = checkerboard(4e-3), {"sites": [[1], [2]]}
    apart, notes = setup_of(model, lattice, mu=0.3)
    assert len(apart.shells) == 2 and "use_ws_distance" in notes[0]
    with pytest.warns(UserWarning, match="averaged"):
        result = solve(model, lattice, {"accuracy": 2e-2}, mu=0.3)
    assert result.error["budget"]["sites"] > 1e-3
    for site, green in zip(result.sites, bare(model, 0.3, 0.3)[2], strict=True):
        assert_green(site, green)


@given(st.floats(1, 8), st.floats(0, 0.25), st.integers(1, 3), st.floats(0, 6))
def test_the_double_countings_have_their_defining_limits(U, share, orbitals, electrons):
    """Mean field has Hartree's potential. The others lie midway between two steps in charge."""
    J = share * U * (orbitals > 1)
    pairs = LocalModel(hubbard(U, orbitals=orbitals, J=J)).pair_energies
    fll, held, amf = (DoubleCounting.named(name, U, J, orbitals) for name in ("fll", "held", "amf"))
    assert amf.potential(electrons) == pytest.approx(pairs[0].mean() * electrons)
    assert held.potential(electrons) == pytest.approx(
        pairs[0, 1:].mean() * (electrons - 0.5), abs=1e-9
    )
    u, equal_spins = pairs[0, orbitals:].mean(), U - 3 * J
    expected = u * electrons / 2 + equal_spins * (electrons - 1) / 2
    assert fll.potential(electrons) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("source", ["bands", "impurity"])
def test_a_formula_takes_the_electrons_that_it_is_asked_for(source):
    keys = {"U": 2.0, "mu": 0.8, "double_counting": "fll", "double_counting_from": source}
    result = solve(CHARGE_TRANSFER, {"sites": [[1]]}, ROUGH, **keys)
    own = result.observables["filling"]
    electrons = bare(CHARGE_TRANSFER, 0.8, 0.3)[0][0] if source == "bands" else own
    solved = -0.8 - result.details["lattice"]["levels"][0, 0]
    assert solved == pytest.approx(2 * (electrons - 0.5), abs=5e-3)
    assert abs(bare(CHARGE_TRANSFER, 0.8, 0.3)[0][0] - own) > 0.02
    error = 0 if source == "bands" else 2 * result.error["filling"]
    assert result.details["cell"]["double_counting_error"] == pytest.approx([error])


@pytest.mark.parametrize(
    ("lattice", "keys", "cause"),
    [
        ({"sites": [[1]]}, {"mu": 1}, 'double_counting: is missing.*"fll", "held", "amf"'),
        ({"sites": [[1], [2], [3]]}, {"mu": 1}, "the sites differ"),
        ({"sites": [[1, 2], [2]]}, {}, "has 2 twice"),
        ({"sites": [[1], [4]]}, {}, "function 4, but they go from 1 to 3"),
        ({"sites": [[1, 2, 3, 4]]}, {}, "too large"),
        ({"sites": [[1]]}, {"U": [1, 2]}, "model.U: has 2 entries, for 1 site"),
        ({"sites": [[1]]}, {"double_counting": "ffl"}, "did you mean fll"),
        ({"sites": [[1]]}, {"double_counting": 1, "cell_filling": 6}, "unreachable"),
        ({"sites": [[1]]}, {"mu": 1, "cell_filling": 5}, "only one of them"),
        ({"sites": [[1]]}, {"double_counting": 1, "double_counting_from": "bands"}, "a formula"),
        ({"sites": [[1]], "order": "neel"}, {}, "lattice.spins"),
        ({"sites": [[1]], "spins": [2]}, {}, "from -1 to 1"),
    ],
)
def test_a_bad_cell_is_refused_with_the_cause(lattice, keys, cause):
    with pytest.raises(InputError, match=cause):
        setup_of(CHARGE_TRANSFER, lattice, **keys)


def test_every_command_takes_a_cell(capsys):
    keys = {"U": [1.0, 0.5], "cell_filling": 4.5, "double_counting": "amf", "temperature": 0.5}
    path = config_file(CHARGE_TRANSFER, {"sites": [[1], [3]]}, **keys)
    inline(capsys, "run", path, "--set=dmft.max_iterations=2", expect=3)
    assert "site 2" in inline(capsys, "run", path, "--resume").out
    result = heom_mpi.load("a.h5")
    assert_within(result, "cell_filling", 4.5)
    with h5py.File("a.h5") as file:
        np.testing.assert_array_equal(file["result/sites/2/G"], result.sites[1].G)
        np.testing.assert_array_equal(file["result/sites/1/G"], file["result/G"])
    assert len(json.loads(inline(capsys, "show", "a.h5", "--json").out)["sites"]) == 2
    inline(capsys, "plot", "a.h5")
    inline(capsys, "export", "a.h5", "-o", "b.dat", "--site=2")
    np.testing.assert_allclose(np.loadtxt("b.dat")[:, 1], result.sites[1].G[0, :, 0, 0].real)
    inline(capsys, "bands", "a.h5", "--weights", "3", "--window", "-12", "12", "--broadening=0.1")
    spectrum = np.loadtxt("a-bands.dat")[:361]
    assert trapezoid(spectrum[:, -1], spectrum[:, -2]) == pytest.approx(2, abs=0.05)
    np.testing.assert_allclose(np.loadtxt("a-bands-bare.dat")[:, -3:].sum(axis=1), 1, atol=1e-5)
    inline(capsys, "run", path, "-o", "b.h5", "--set=dmft.start=a.h5")
    again = heom_mpi.load("b.h5")
    assert again.history["residual"][0] < 0.8 * result.history["residual"][0]
    assert_within(again, "mu", result.observables["mu"], result.error["mu"])


@pytest.mark.slow
def test_a_cell_of_two_like_sites_conducts_like_the_square_lattice(capsys):
    """In two dimensions the unit of the conductivity has no length."""
    keys, found = {"U": 2.0, "mu": 0.5, "temperature": 0.5}, []
    for name, model, lattice, own in (
        ("a.h5", SQUARE, {}, {}),
        (
            "b.h5",
            crystals.doubled(SQUARE),
            {"sites": [[1], [2]], "cell": np.diag([2, 1, 1])},
            {"double_counting": 0},
        ),
    ):
        heom_mpi.save(solve(model, lattice, ROUGH, **keys, **own), name)
        found.append(json.loads(inline(capsys, "transport", name, "--json").out))
    assert found[1]["conductivity"] == pytest.approx(found[0]["conductivity"], rel=0.03)
    assert found[1]["f_sum"] == pytest.approx(found[1]["f_sum_expected"], rel=0.05)


def test_an_export_has_the_elements_between_spins(capsys):
    model = {cell: np.kron(matrix, np.eye(2)) for cell, matrix in SQUARE.items()}
    model[0, 0, 0] = np.array([[0, 0.3], [0.3, 0]])
    heom_mpi.save(solve(model, {"spinors": True}, {"accuracy": 5e-2}, mu=0.0), "a.h5")
    expected = crystals.direct_sum(model, [0.3j * np.pi * np.eye(2)])[0, 0, 1]
    inline(capsys, "export", "a.h5", "-o", "a.dat", "--matsubara")
    names = [line for line in Path("a.dat").read_text().splitlines() if line[0] == "#"][-1].split()
    assert np.loadtxt("a.dat")[0, names.index("ReG_updn_0_0") - 1] == pytest.approx(
        expected.real, abs=1e-4
    )
    inline(capsys, "export", "a.h5", "-o", "b.h5", "--format=triqs")
    with h5py.File("b.h5") as file:
        data = file["G_ud_iw/ud/data"]
        assert data[len(data) // 2, 0, 1, 0] == pytest.approx(expected.real, abs=1e-4)


def collected(capsys, text):
    inline(capsys, "sweep", write("a.toml", text), "-o", "all")
    inline(capsys, "collect", "all")
    with Path("all/sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    numbers = [name for name in rows[0] if name not in ("status", "converged")]
    return {name: np.array([float(row[name]) for row in rows]) for name in numbers}


def assert_thermodynamics(table, entropy, free_energy, most):
    for name, expected in (("entropy", entropy), ("free_energy", free_energy)):
        assert np.all(np.abs(table[name] - expected) <= table[f"{name}_error"])
    assert table["entropy_error"].max() < most


@pytest.mark.parametrize(
    "sweep",
    [
        "model.filling = 0.7\nsweep.model.beta = [0.2, 0.5, 0.9, 1.4, 2]",
        "model.beta = 1\nsweep.model.mu = [-6, -4.5, -3, -2, -1, 0, 1]",
    ],
    ids=["along T", "along mu"],
)
def test_the_entropy_of_free_electrons(capsys, sweep):
    table = collected(
        capsys, f"model.U = 0\nlattice.kind = 'bethe'\nsolver.frequencies = 4\n{sweep}"
    )
    angle = np.pi * (np.arange(400) + 0.5) / 400
    energies, weights = 2 * np.cos(angle), 4 * np.sin(angle) ** 2 / 400
    beta = table.get("model.beta", np.ones(7))
    filled = expit(beta[:, None] * (table["mu"][:, None] - energies))
    entropy = (entr(filled) + entr(1 - filled)) @ weights
    assert_thermodynamics(table, entropy, filled @ (weights * energies) - entropy / beta, 0.03)


def test_the_entropy_of_the_atomic_limit(capsys):
    text = (
        "model = {U = 3, mu = 1}\nlattice.t = 0.05\nsolver = {accuracy = 5e-3, frequencies = 4}\n"
    )
    table = collected(capsys, text + "sweep.model.beta = [0.3, 0.6, 1, 1.5, 2]")
    levels, electrons = np.array([0, 0, 0, 3.0]), np.array([0, 1, 1, 2])
    chances = np.exp(-table["model.beta"][:, None] * (levels - electrons))
    chances /= chances.sum(axis=1, keepdims=True)
    entropy = entr(chances).sum(axis=1)
    assert_thermodynamics(table, entropy, chances @ levels - entropy / table["model.beta"], 0.05)
