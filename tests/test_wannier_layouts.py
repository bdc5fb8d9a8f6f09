"""Wannier models written in each layout and read back, and those whose meaning is not settled."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import crystals
from support.commands import write
from support.crystals import E_G, HONEYCOMB, HOP, NO_SYMMETRY, SQUARE, completed, write_model
from support.limits import capped

from heom_mpi import InputError
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.io.config.wannier_model import crystal_of
from heom_mpi.io.formats.wannier import read_hr
from heom_mpi.io.formats.wannier_cell import parse_path
from heom_mpi.physics.lattice.geometry import Geometry

K = np.random.default_rng(0).random((5, 3))
CELL = "begin unit_cell_cart\n4 0 0\n0 4 0\n0 0 30\nend unit_cell_cart\n"
LENGTHS = np.array([4.0, 4.0, 30.0])
DIMERS = completed({(-1, 0, 0): HOP, (0, 1, 0): -0.4 * np.eye(2)}, 0.6 * (HOP + HOP.T))
seeds = st.integers(0, 10_000)


def random_model(random, size, filled=1.0):
    """Returns hoppings to first and second neighbours, of which a share is not zero."""
    shape = (size, size)
    half = {
        cell: (random.normal(size=(*shape, 2)) @ [1, 1j]) * (random.random(shape) < filled)
        for cell in [(1, 0, 0), (0, 1, 0), (1, 1, 0), (1, -1, 0), (0, 0, 0)]
    }
    half[1, 0, 0] += np.eye(size)
    half[1, 1, 0] += np.eye(size)
    levels = half.pop((0, 0, 0))
    return dict(sorted(completed(half, levels + levels.conj().T).items()))


def at(model, k):
    return np.tensordot(np.exp(2j * np.pi * k @ np.array(list(model)).T), list(model.values()), 1)


def write_rows(model, rows, degeneracies=None):
    """Writes a ``_hr.dat`` file of the elements (R, m, n), and returns its path."""
    degeneracies = degeneracies or dict.fromkeys(model, 1)
    lines = ["title", len(model[1, 0, 0]), len(model), " ".join(map(str, degeneracies.values()))]
    for cell, m, n in rows:
        value = degeneracies[cell] * model[cell][m, n]
        lines.append(" ".join(map(str, [*cell, m + 1, n + 1, value.real, value.imag])))
    return Path(write("a_hr.dat", "\n".join(map(str, lines))))


def write_grid(model, axes, period):
    k = np.array(list(product(*axes)))
    lines = [f"{len(k)} {len(model[0, 0, 0])} 7 # k-points, functions, bands"]
    for point, matrix in zip(k, at(model, k), strict=True):
        lines.append(" ".join(f"{x:.6f}" for x in period * point))
        lines += [" ".join(f"{x:.9f}" for x in row.view(float)) for row in matrix]
    return Path(write("a.hk", "\n".join(lines)))


def crystal(model, orbitals=1, **table):
    return crystal_of(Path(write_model(model)), table, orbitals, lambda _: None)


@given(seeds, st.integers(1, 3), st.booleans(), st.booleans())
def test_rows_come_in_any_order_and_without_their_zeros(seed, size, sparse, shuffled):
    random = np.random.default_rng(seed)
    model = random_model(random, size, filled=0.6)
    rows = list(product(model, range(size), range(size)))
    if sparse:
        rows = [(cell, m, n) for cell, m, n in rows if model[cell][m, n]]
    if shuffled:
        rows = [rows[row] for row in random.permutation(len(rows))]
    np.testing.assert_allclose(read_hr(write_rows(model, rows)).at(K), at(model, K), atol=1e-12)


@given(seeds, st.booleans())
def test_each_cell_gets_its_own_degeneracy(seed, by_element):
    random = np.random.default_rng(seed)
    model = random_model(random, 2)
    cells = [list(model)[place] for place in random.permutation(len(model))]
    degeneracies = {cell: 1 + abs(cell[0]) + 2 * abs(cell[1]) for cell in cells}
    rows = list(product(cells, range(2), range(2)))
    if by_element:
        rows.sort(key=lambda row: row[1:])
    found = read_hr(write_rows(model, rows, degeneracies))
    np.testing.assert_allclose(found.at(K), at(model, K), atol=1e-12)
    with pytest.raises(InputError, match="which cell has which"):
        read_hr(write_rows(model, [row for row in rows if any(row[0])], degeneracies))


@given(seeds, st.integers(1, 3), st.floats(0.1, 0.99))
def test_a_file_that_has_lost_its_last_rows_is_not_taken_for_a_sparse_one(seed, size, share):
    model = random_model(np.random.default_rng(seed), size)
    model[0, 0, 0] += 1e6 * np.eye(size)  # beside which the hoppings look Hermitian anyway
    rows = list(product(model, range(size), range(size)))
    with pytest.raises(InputError, match="not a whole"):
        read_hr(write_rows(model, rows[: int(share * len(rows))]))


@pytest.mark.parametrize(
    ("shells", "is_sorted"),
    [
        ([[(1, 0, 0), (0, 1, 0)], [(1, 1, 0), (1, -1, 0)]], False),
        ([[(1, 0, 0), (0, 1, 0), (1, 1, 0), (1, -1, 0)], [(2, 0, 0), (0, 2, 0)]], True),
        ([[(1, 0, 0)], [(0, 1, 0)]], True),
    ],
)
def test_one_orbital_that_has_lost_its_last_shell_is_refused(shells, is_sorted):
    model = completed({cell: -1.0 for shell in shells for cell in shell}, np.ones((1, 1)))
    cells = [(0, 0, 0), *((s * x, s * y, 0) for x, y, _ in shells[0] for s in (1, -1))]
    rows = [(cell, 0, 0) for cell in (sorted(cells) if is_sorted else cells)]
    with pytest.raises(InputError, match="not a whole"):
        read_hr(write_rows(model, rows))


@pytest.mark.parametrize("announced", [5, 9, 27, 125])
def test_sorted_neighbours_may_be_all_that_is_left_of_a_larger_box(announced):
    rows = "".join(f"{x} {y} 0 1 1 -1 0\n" for x, y in [(-1, 0), (0, -1), (0, 1), (1, 0)])
    model = read_hr(Path(write("a_hr.dat", f"title\n1\n{announced}\n{'1 ' * announced}\n{rows}")))
    np.testing.assert_allclose(model.at(K)[:, 0, 0], -2 * np.cos(2 * np.pi * K[:, :2]).sum(axis=1))


def test_rows_that_stop_between_two_pairs_or_repeat_are_refused():
    model = completed({(x, 0, 0): -1 / x for x in (1, 2, 3)} | {(0, 1, 0): -1.0})
    rows = [(cell, 0, 0) for cell in sorted(model, key=lambda cell: np.abs(cell).tolist())]
    with pytest.raises(InputError, match="not a whole"):
        read_hr(write_rows(model, rows[:-2]))
    with pytest.raises(InputError, match="two rows"):
        read_hr(write_rows(model, rows[:-1] + rows[:1]))


@given(
    seeds,
    st.tuples(st.integers(3, 9), st.integers(3, 9)),
    st.sampled_from([0.0, -0.5, 0.07]),
    st.sampled_from([1, 2 * np.pi]),
    st.booleans(),
)
def test_a_grid_of_k_gives_back_its_hoppings(seed, counts, first, period, with_end):
    model = random_model(np.random.default_rng(seed), 2)
    axes = [first + np.arange(count + with_end) / count for count in counts]
    found = read_hr(write_grid(model, [*axes, [0.0]], period))
    np.testing.assert_allclose(found.at(K), at(model, K), atol=2e-4)


def test_a_hopping_on_the_edge_of_a_grid_is_shared_by_both_sides():
    model = SQUARE | completed({(2, 0, 0): -0.12}, [[0.0]])
    found = read_hr(write_grid(model, [np.arange(4) / 4] * 2 + [[0.0]], 2 * np.pi))
    np.testing.assert_allclose(found.at(K), at(model, K), atol=1e-8)


@pytest.mark.parametrize(
    ("bond", "axis", "cause"),
    [(1, np.arange(9) / 16, "whole zone"), (0.5, np.arange(16) / 16, "not smooth and periodic")],
)
def test_a_grid_that_does_not_fix_the_hoppings_is_refused(bond, axis, cause):
    model = completed({(bond, 0, 0): HOP + HOP.T}, np.eye(2))
    with pytest.raises(InputError, match=cause):
        read_hr(write_grid(model, [axis, [0.0], [0.0]], 1))


def test_a_crystal_field_acts_on_a_file_without_a_home_cell():
    bands = {cell: matrix * np.eye(2) for cell, matrix in SQUARE.items()}
    keys = {"cell_filling": 1.6, "crystal_field": [-0.4, 0.4]}
    config = Config.of(crystals.config_of(bands, orbitals=2, **keys), "config", Path())
    levels = calculation_of(config, print).problem.lattice.levels
    np.testing.assert_allclose(levels.diagonal(), [-0.4, 0.4] * 2)


def with_spins(model, up_first):
    """Returns the model for both spins."""
    factors = (lambda matrix: (np.eye(2), matrix)) if up_first else (lambda m: (m, np.eye(2)))
    return {cell: np.kron(*factors(matrix)) for cell, matrix in model.items()}


@given(seeds, st.booleans(), st.sampled_from([0.0, 0.012]), st.sampled_from([0.0, 0.3]))
def test_the_hoppings_tell_the_order_of_spins(seed, up_first, noise, exchange):
    plain = completed({(1, 0, 0): np.diag([-0.5, -0.3])}, np.diag([-0.2, 0.4]))
    model = with_spins(plain, up_first)
    errors = noise * np.random.default_rng(seed).uniform(-1, 1, (4, 4))
    model |= completed({(1, 0, 0): model[1, 0, 0] + errors})
    expected = [0, 1, 2, 3] if up_first else [0, 2, 1, 3]
    model[0, 0, 0][expected[:2], expected[:2]] += exchange
    assert crystal(model, 2, spinors=True).order.tolist() == expected


@pytest.mark.parametrize(
    "model",
    [
        # A crystal field with spin up first, or an exchange field with alternating spins.
        completed({(1, 0, 0): -np.eye(4)}, np.diag([0.3, -0.3, 0.3, -0.3])),
        with_spins(NO_SYMMETRY, up_first=True),
    ],
)
def test_an_order_that_time_reversal_does_not_tell_needs_its_key(model):
    with pytest.raises(InputError, match=r"lattice\.spin_order"):
        crystal(model, 2, spinors=True)
    for name, order in {"alternating": [0, 2, 1, 3], "up_first": [0, 1, 2, 3]}.items():
        assert crystal(model, 2, spinors=True, spin_order=name).order.tolist() == order


def test_spin_up_first_runs_over_all_sites():
    model, key = with_spins(HONEYCOMB, up_first=True), {"spin_order": "up_first"}
    with pytest.raises(InputError, match=r"all of spin up first.*lattice\.spin_order"):
        crystal(model, spinors=True, sites=[[1, 2], [3, 4]])
    for sites, keys in [([[1, 3], [2, 4]], {}), ([[3, 1], [4, 2]], key), ([[1, 2], [3, 4]], key)]:
        assert crystal(model, spinors=True, sites=sites, **keys).order.tolist() == [0, 2, 1, 3]
    with pytest.raises(InputError, match="together with its spin down"):
        crystal(with_spins(HONEYCOMB, False), spinors=True, sites=[[1, 2], [3, 4]], **key)


@pytest.mark.parametrize(
    ("text", "orbitals"),
    [("spinors = true", 1), ("SPINORS : .T.", 1), ("spinors F", 2), ("! spinors = true", 2)],
)
def test_a_win_file_says_whether_the_functions_are_spinors(text, orbitals):
    write("a.win", f"num_wann = 2\n{text}\n")
    raw = crystals.config_of(with_spins(SQUARE, False), {"sites": [[1, 2]]})
    problem = calculation_of(Config.of(raw, "config", Path()), print).problem
    assert problem.shells[0].model.orbitals == orbitals


def translated(model, shifts):
    """Returns the hoppings among the functions' images at these lattice vectors."""
    found = {}
    for cell, matrix in model.items():
        for m, n in np.ndindex(matrix.shape):
            place = tuple(cell + shifts[m] - shifts[n])
            found.setdefault(place, 0 * matrix)[m, n] = matrix[m, n]
    return found


def write_centers(centers):
    rows = "".join(f"X {x} {y} {z}\n" for x, y, z in np.multiply(centers, LENGTHS))
    write("a_centres.xyz", f"{len(centers)}\ntitle\n{rows}")


def bonds_along_x(model):
    """Returns the lengths of the bonds between the first two functions."""
    return sorted(np.abs(model.bonds[model.hoppings[:, 0, 1] != 0, 0, 1, 0]))


@pytest.mark.parametrize("mode", ["bands_plot = T\nbands_plot_mode = cut", "transport = true"])
def test_centers_follow_hoppings_that_wannier90_has_translated(mode):
    write("a.win", CELL + mode)
    write_centers([[0.2, 0, 0], [0.8, 0, 0]])
    model = crystal(translated(DIMERS, np.array([[1, 0, 0], [0, 0, 0]])), sites=[[1], [2]]).model
    assert bonds_along_x(model) == pytest.approx([0.4, 0.6])


@pytest.mark.parametrize("source", ["centers", "cut"])
def test_functions_of_one_site_in_different_cells_are_joined(source):
    model = E_G | {(0, 0, 0): np.array([[0, 0.2], [0.2, 0.6]]) + 0j}
    shifts = np.array([[0, 0, 0], [1, -1, 0]])
    write("a.win", CELL + ("bands_plot t\nbands_plot_mode cut" if source == "cut" else ""))
    if source == "centers":
        write_centers(shifts)
    found = crystal(translated(model, shifts), 2).model
    np.testing.assert_allclose(found.at(K), at(model, K), atol=1e-12)


@pytest.mark.parametrize("keys", [{"orbitals": 2}, {"sites": [[1], [2]]}])
def test_a_layer_at_half_height_stays_one_layer(keys):
    write("a.win", CELL)
    write_centers([[0, 0, 0.499], [0, 0, -0.499]])
    model = crystal(E_G, **keys).model
    np.testing.assert_allclose(model.at(K), at(E_G, K), atol=1e-12)
    assert np.abs(model.bonds[..., 2]).max() < 0.003


def test_centers_come_from_the_key_or_from_the_last_state_in_a_wout_file():
    vectors = "".join(f" a_{n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(np.diag(LENGTHS), 1))
    row = "  WF centre and spread    {}  ( {:9.6f},  0.000000,  0.000000 )     1.5\n".format
    states = f" Initial State\n{row(1, 0)}{row(2, 2)} Final State\n{row(1, 0.8)}{row(2, 3.2)}"
    write("a.wout", f" Lattice Vectors (Bohr)\n{vectors}{states}")
    assert bonds_along_x(crystal(DIMERS, sites=[[1], [2]]).model) == pytest.approx([0.4, 0.6])
    given = crystal(DIMERS, sites=[[1], [2]], centers=[[0, 0, 0], [0.1, 0, 0]]).model
    assert bonds_along_x(given) == pytest.approx([0.1, 0.9])


@pytest.mark.parametrize("weaker", [0.9, 0.5, 0.001])
def test_transport_needs_the_positions_that_no_symmetry_fixes(weaker):
    sites = {"sites": [[1], [2]]}
    model = DIMERS | {(0, 0, 0): weaker * (HOP + HOP.T) + 0j}
    geometry = Geometry(crystal(model, **sites).model)
    with pytest.raises(InputError, match=r"along x.*lattice\.centers"):
        geometry.require_positions(0)
    geometry.require_positions(1)
    Geometry(crystal(model, centers=[[0, 0, 0], [0.6, 0, 0]], **sites).model).require_positions(0)
    Geometry(crystal(HONEYCOMB, **sites).model).require_positions(0)


FAR = completed({(999, 0, 0): 1.0, (0, 998, 0): 1.0}) | SQUARE


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.win", "begin unit_cell_cart\n" * 200_000, "has no end"),
        ("a_hr.dat", "title\n" + "9999*0 " * 500_000, "limit of 12,000,000 numbers"),
        ("a_hr.dat", "title\n90000\n1\n1\n0 0 0 1 1 1 0", "the limit is 64"),
        ("a_hr.dat", "title\n1\n2\n1 1\n-5000 0 0 1 1 1 0\n5000 0 0 1 1 1 0", "1000 cells"),
        ("notes.txt", "", "k-points along the axes"),
    ],
    ids=["blocks", "repeats", "functions", "cells", "k-points"],
)
def test_a_file_beyond_a_limit_is_refused_quickly(name, text, cause):
    config = crystals.config_file(FAR, {})
    write(name, text)
    assert cause in capped("check", config).stderr


@pytest.mark.parametrize("text", ["G 0 0 0, X 0.5 0 0, " * 101, "G 0 0 0, X 1e300 0 0"])
def test_a_path_has_limits(text):
    with pytest.raises(InputError, match="limit of"):
        parse_path(text)
