"""DMFT for Wannier models of several orbitals, sites and spinors."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.linalg import block_diag
from support import crystals, exact
from support.commands import inline, write
from support.crystals import E_G, HONEYCOMB, NO_SYMMETRY, SQUARE, direct_sum, rotation, solve

import heom_mpi
from heom_mpi import InputError
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.frame import Frame
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.io.formats.wannier import read_hr, with_shortest_bonds
from heom_mpi.io.formats.wannier_cell import read_cell
from heom_mpi.physics.lattice.analytic import Square
from heom_mpi.physics.lattice.layered import layered_hoppings
from heom_mpi.physics.lattice.pattern import generic_hermitian
from heom_mpi.physics.lattice.zone_sum import Zone, ZoneSum
from heom_mpi.results.result import among_flavours

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PAULI_Y, PAULI_Z = np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1.0])
PAULI_X = np.array([[0, 1.0], [1, 0]])
# Spin alternates fastest, as in Wannier90.
SPIN_ORBIT = {cell: np.kron(matrix, np.eye(2)) for cell, matrix in E_G.items()}
SPIN_ORBIT[0, 0, 0] = SPIN_ORBIT[0, 0, 0] + 0.3 * np.kron(PAULI_Y, PAULI_X)
SPIN_FIRST = [0, 2, 1, 3]
ROUGH = {"accuracy": 2e-2}


def lattice_of(model, lattice=None, **keys):
    notes = []
    config = Config.of(crystals.config_of(model, lattice, **keys), "config", Path())
    return calculation_of(config, notes.append).problem.lattice, notes


def assert_self_consistent(result, model, mu, tolerance, order=slice(None)):
    """G is the direct sum over k with the result's own Sigma."""
    green, sigma = (among_flavours(result, name, matsubara=True)[:3] for name in ("G", "Sigma"))
    size = len(model[0, 0, 0])
    if size == sigma.shape[-1]:
        # For spinors the lattice takes Sigma with time reversal, which the solver only approaches.
        turn = np.kron([[0, 1], [-1, 0]], np.eye(size // 2))
        reversed_sigma = turn @ sigma.swapaxes(1, 2) @ turn.T
        assert np.abs(reversed_sigma - sigma).max() < 2 * result.error["Sigma"].max()
        sigma = (sigma + reversed_sigma) / 2
    model = {cell: matrix[order][:, order] for cell, matrix in model.items()}
    z = 1j * result.matsubara.omega[:3, None, None] + mu
    expected = direct_sum(model, z * np.eye(size) - sigma[:, :size, :size])
    np.testing.assert_allclose(green[:, :size, :size], expected, atol=tolerance)


@pytest.mark.parametrize(
    "model",
    [crystals.turned(E_G, rotation(0.4)), pytest.param(NO_SYMMETRY, marks=pytest.mark.slow)],
)
def test_without_interaction_the_result_is_the_direct_sum(model):
    result = solve(model, solver={"accuracy": 5e-3}, orbitals=2, mu=0.2)
    energies, states = np.linalg.eigh(crystals.hamiltonians(model, 60))
    filled = 1 / (1 + np.exp((energies - 0.2) / 0.3))
    occupations = np.einsum("kmb,kb->m", np.abs(states) ** 2, filled) / len(energies)
    assert np.abs(result.matsubara.Sigma).max() < 1e-6
    assert_self_consistent(result, model, 0.2, 1e-5)
    exact.assert_within(result, "occupations", occupations)
    exact.assert_within(result, "kinetic_energy", 2 * (energies * filled).sum(axis=1).mean())


@pytest.mark.parametrize("keys", [{"mu": 1001.5}, {"filling": 1.0}])
def test_the_band_energy_has_the_error_of_its_large_levels(keys):
    """At a fixed mu, the filling's error moves it; at a fixed filling, nothing does."""
    result = solve(crystals.completed({(1, 0, 0): -1.0, (0, 1, 0): -1.0}, [[1000.0]]), U=2, **keys)
    share = result.error["kinetic_energy"] / (1000 * result.error["filling"])
    assert 1 < share < 1.1 if "mu" in keys else share < 0.1


@pytest.mark.slow
def test_inequivalent_orbitals_agree_with_qmc():
    """Segment CT-HYB with a loop and a sum over k of its own; good to 1.5e-3 in G."""
    model = layered_hoppings()
    model = dict(zip(map(tuple, model.cells.tolist()), model.hoppings, strict=True))
    keys = {"U": 3.0, "J": 0.45, "interaction": "density", "mu": 0.8, "temperature": 0.1}
    result = solve(model, solver={"accuracy": 5e-3}, orbitals=2, **keys)
    exact.assert_within(result, "occupations", [0.4140, 0.0608], 2e-4)
    exact.assert_within(result, "double_occupancy", [0.0617, 0.0011], 2e-4)
    green, error = (g[0, 0].diagonal() for g in (result.matsubara.G, result.error["G"]))
    assert np.all(np.abs(green - [0.0070 - 0.7798j, -0.6838 - 0.4401j]) <= 2 * error + 1.5e-3)


@pytest.mark.slow
def test_spinors_without_interaction_are_the_direct_sum():
    result = solve(SPIN_ORBIT, {"spinors": True}, ROUGH, orbitals=2, mu=0.2)
    assert np.abs(among_flavours(result, "G", matsubara=True)[0, 0, 3]) > 0.01
    assert_self_consistent(result, SPIN_ORBIT, 0.2, 1e-5, SPIN_FIRST)


def test_the_order_of_spinors_follows_from_time_reversal():
    reordered = {cell: matrix[SPIN_FIRST][:, SPIN_FIRST] for cell, matrix in SPIN_ORBIT.items()}
    (usual, silent), (other, notes) = (
        lattice_of(model, {"spinors": True}, orbitals=2) for model in (SPIN_ORBIT, reordered)
    )
    z = np.array([0.4 + 0.5j, -1 + 1j])[:, None, None] * np.eye(4)
    for lattice in (usual, other):
        expected = direct_sum(reordered, z)
        np.testing.assert_allclose(
            lattice.green(z - lattice.levels, z[:, 0, 0]), expected, atol=1e-5
        )
    assert not silent and "all of spin up" in notes[0]


def test_the_sum_stays_accurate_on_the_real_axis(any_kernel):
    """Two square bands in a rotated basis, at different distances from their centers."""
    turn = rotation(0.5)
    model = crystals.turned({c: m * np.diag([1.0, 0.5]) for c, m in SQUARE.items()}, turn)
    zeta = np.array([[-3.1, 0.9], [1.3, -0.6], [0.5, 2.8], [4.6, 1.2]]) + 1e-9j
    sums = ZoneSum(Zone(read_hr(Path(crystals.write_model(model)))), halved=True)
    local = turn @ (zeta[:, :, None] * np.eye(2)) @ turn.T
    green = turn.T @ np.linalg.inv(local - sums.delta(local)[:, 0]) @ turn
    expected = np.column_stack([Square(1.0).hilbert(zeta[:, 0]), Square(0.5).hilbert(zeta[:, 1])])
    np.testing.assert_allclose(green, expected[:, :, None] * np.eye(2), rtol=5e-3, atol=1e-12)


@given(st.integers(0, 1000), st.booleans())
def test_a_frame_loses_nothing_and_keeps_positive_matrices_positive(seed, real):
    roots = generic_hermitian((2, 3, 3), seed)
    roots = roots.real if real else roots
    matrices, frame = roots @ roots, Frame(((0, 1, 2),), real)
    assert frame.columns(matrices).real.min() >= 0
    np.testing.assert_allclose(frame.matrices(frame.columns(matrices).real), matrices, atol=1e-14)


@given(st.lists(st.tuples(st.permutations(range(3)), st.integers(-2, 2)), max_size=3))
def test_any_unit_cell_gets_the_same_grid(shears):
    vectors = np.eye(3, dtype=int)
    for (first, second, _), multiple in shears:
        vectors[first] += multiple * vectors[second]
    model = read_hr(Path(crystals.write_model(crystals.in_other_cell(SQUARE, vectors))))
    assert np.abs(model.reduced_cells).sum(axis=1).tolist() == [1, 1, 0, 1, 1]


def assert_same(first, second, turn=None):
    turn = np.eye(first.G.shape[-1]) if turn is None else turn
    difference = second.matsubara.G[:, :20] - turn @ first.matsubara.G[:, :20] @ turn.conj().T
    assert np.abs(difference).max() <= first.error["G"].max() + second.error["G"].max()
    exact.assert_within(second, "filling", first.observables["filling"], first.error["filling"])


def test_two_honeycomb_sites_are_its_density_of_states():
    energies = np.linalg.eigvalsh(crystals.hamiltonians(HONEYCOMB, 500)).ravel()
    density, walls = np.histogram(energies, 243, (-3.0375, 3.0375))
    np.savetxt("dos.dat", np.column_stack([walls[1:] - 0.0125, density + density[::-1]]))
    model = {"U": 3.0, "temperature": 0.6, "mu": 0.5}
    table = heom_mpi.run({"model": model, "lattice": {"kind": "dos", "file": "dos.dat"}})
    assert_same(table, solve(HONEYCOMB, {"sites": [[1], [2]]}, **model))


@pytest.mark.slow
def test_a_skew_or_doubled_cell_is_the_square_lattice():
    model = {"U": 4.0, "temperature": 1.0, "mu": 1.0}
    square = heom_mpi.run({"model": model, "lattice": {"kind": "square"}})
    skew = crystals.in_other_cell(SQUARE, [[1, 0, 0], [1, 1, 0], [0, 0, 1]])
    assert_same(square, solve(skew, **model))
    assert_same(square, solve(crystals.doubled(SQUARE), {"sites": [[1], [2]]}, **model))


def test_a_rotated_basis_and_tilted_sites_change_nothing():
    keys = {"orbitals": 2, "U": 2.0, "J": 0.3, "mu": 1.2, "temperature": 0.8}
    plain = solve(E_G, solver=ROUGH, **keys)
    assert_self_consistent(plain, E_G, 1.2, 1e-5)
    assert_same(
        plain, solve(crystals.turned(E_G, rotation(0.4)), solver=ROUGH, **keys), rotation(0.4)
    )
    tilted = crystals.turned(crystals.doubled(E_G), block_diag(np.eye(2), rotation(0.7)))
    assert_same(plain, solve(tilted, {"sites": [[1, 2], [3, 4]]}, ROUGH, **keys))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "spinors", "order"),
    [(NO_SYMMETRY, False, slice(None)), (SPIN_ORBIT, True, SPIN_FIRST)],
)
def test_a_matrix_bath_gives_the_self_energy_of_second_order(model, spinors, order):
    """With J = 0, Sigma(tau) = -U^2 [G tr(G G') - G G' G], for G = G(tau) and G' = G(-tau)."""
    U, T = 0.2, 0.5
    result = solve(model, {"spinors": spinors}, orbitals=2, U=U, mu=0.4, temperature=T)
    assert_self_consistent(result, model, 0.4, 1e-5, order)
    green, omega = among_flavours(result, "G"), result.omega
    spectrum = (green - green.conj().swapaxes(1, 2)) * 0.5j / np.pi
    tau = np.linspace(0, 1 / T, 201)
    kernel = np.exp(-np.outer(tau, omega) - np.logaddexp(0, -omega / T)) * np.gradient(omega)
    after = -np.tensordot(kernel, spectrum, 1)
    before = -after[::-1]
    closed = np.einsum("tfg,tgf->t", after, before)[:, None, None]
    second = -(U**2) * (after * closed - after @ before @ after)
    second = trapezoid(np.exp(1j * np.pi * T * tau)[:, None, None] * second, tau, axis=0)
    hartree = U * (np.trace(before[0]) * np.eye(4) - before[0])
    found = among_flavours(result, "Sigma", matsubara=True)[0]
    assert np.abs(hartree - np.diag(hartree.diagonal())).max() > 4e-3 < np.abs(second).max()
    np.testing.assert_allclose(found, hartree + second, atol=0.15 * U**3)  # the third order


def test_spin_orbit_coupling_is_not_taken_for_magnetic_order():
    tables = crystals.config_of(SPIN_ORBIT, {"spinors": True}, orbitals=2, U=0.2, temperature=0.5)
    setup = calculation_of(Config.of(tables, "config", Path()), lambda _: None).problem
    matrices = np.random.default_rng(0).normal(size=(3, 4, 4))
    np.testing.assert_array_equal(setup.with_order_reversed(matrices), matrices)


def test_noise_that_breaks_a_symmetry_is_removed_with_its_size():
    bands = {(1, 0, 0): [[-1.0, 0], [0, -0.3]], (0, 1, 0): [[-0.3, 0], [0, -1.0]]}
    model = crystals.completed(bands | {(1, 1, 0): 0.1 * PAULI_X, (1, -1, 0): -0.1 * PAULI_X})
    lattice, (note,) = lattice_of(model | {(0, 0, 0): 1e-4 * (PAULI_Z + PAULI_X)}, orbitals=2)
    assert isinstance(lattice, DiagonalMap) and "noise of up to 1.0e-04" in note
    split, notes = lattice_of(model, orbitals=2, crystal_field=[0.0, 1e-4])
    assert not isinstance(split, DiagonalMap) and not notes


def test_a_symmetric_start_does_not_make_the_lattice_symmetric():
    model = SQUARE | crystals.completed({(1, 1, 0): 0.4, (1, -1, 0): 0.4}, [[0.0]])
    config = crystals.config_of(model, U=1e-3, temperature=0.5) | {"dmft": {"start": "lorentzian"}}
    energies = crystals.hamiltonians(model, 60).real
    exact.assert_within(heom_mpi.run(config), "filling", np.mean(2 / (1 + np.exp(2 * energies))))


@pytest.mark.parametrize(
    ("model", "lattice", "keys", "cause"),
    [
        (HONEYCOMB, {}, {}, "has 2 orbital.s., but model.orbitals is 1.*lattice.sites"),
        (crystals.doubled(E_G), {}, {"orbitals": 3}, "too large.*double counting"),
        (HONEYCOMB, {"sites": [[1]]}, {}, "needs model.mu"),
        (HONEYCOMB, {"sites": [[1], [1]]}, {}, "each function once"),
        (HONEYCOMB, {"sites": [1, 2]}, {}, "one list for each site"),
        (HONEYCOMB, {"sites": [[1], [2]]}, {"orbitals": 2}, "must have 2 orbital"),
        (E_G, {"sites": [[1], [2]]}, {}, "double_counting: is missing, since the sites differ"),
        (E_G, {"order": "neel"}, {"orbitals": 2}, '"neel" needs'),
        (E_G, {"spinors": True, "order": "ferromagnetic"}, {}, "order of spinors"),
        (SQUARE, {"cell": [[1, 0, 0], [2, 0, 0], [0, 0, 1]]}, {}, "three independent"),
        ({(0, 0, 0): PAULI_X + 0j}, {}, {"orbitals": 2}, "flat"),
        (crystals.completed({(1, 0, 0): crystals.HOP}), {"sites": [[1], [2]]}, {}, "flat"),
    ],
)
def test_a_model_that_cannot_be_solved_is_refused_with_the_reason(model, lattice, keys, cause):
    with pytest.raises(InputError, match=cause):
        lattice_of(model, lattice, **keys)


def test_the_shifts_of_a_wsvec_file_move_and_share_hoppings():
    model = read_hr(Path(crystals.write_model(crystals.completed({(1, 0, 0): -1.0}))))
    lines = ["## use_ws_distance=.true.", "1 0 0 1 1", "2", "0 0 0", "-1 1 0"]
    lines += ["-1 0 0 1 1", "2", "0 0 0", "1 -1 0"]
    Path("a_wsvec.dat").write_text("\r\n".join(lines))
    moved = with_shortest_bonds(model, Path("a_wsvec.dat"))
    assert moved.at(np.array([[0.0, 0.5, 0.0], [0, 0, 0]])).ravel() == pytest.approx([0, -2])
    assert lattice_of(crystals.completed({(1, 0, 0): -1.0}))[0].energy_scale == pytest.approx(
        1, abs=1e-3
    )
    Path("a_wsvec.dat").write_text("\n".join(lines[:-2]))
    with pytest.raises(InputError, match="shifts for 1 of its 2 hoppings"):
        with_shortest_bonds(model, Path("a_wsvec.dat"))


@pytest.mark.parametrize(
    ("name", "text", "unit"),
    [
        ("a.win", "Begin Unit_Cell_Cart ! x\n2d0 0 0\n1,2,0\n0 0 3\nEND unit_cell_cart", 1),
        ("a.win", "begin unit_cell_cart\nBohr\n2 0 0\n1 2 0\n0 0 3\nend unit_cell_cart", 0.529177),
        ("a.wout", " Lattice Vectors (Ang)\n a_1 2 0 0\n a_2 1 2 0\n a_3 0 0 3\n", 1),
    ],
)
def test_the_cell_is_read_in_angstrom(name, text, unit):
    Path(name).write_text(text)
    expected = unit * np.array([[2, 0, 0], [1, 2, 0], [0, 0, 3]])
    np.testing.assert_allclose(read_cell(Path(name)), expected, rtol=1e-6)


def test_a_matrix_loop_resumes_and_starts_another(capsys):
    crystals.write_model(crystals.turned(E_G, rotation(0.4)))
    model = "model = {orbitals = 2, U = 2, J = 0.3, filling = 1.2, temperature = 0.8}"
    write("a.toml", f"{model}\nlattice = {{kind = 'wannier90', file = 'a_hr.dat'}}")
    run = ["run", "a.toml", "--set=solver.accuracy=2e-2"]
    inline(capsys, *run, "--set=dmft.max_iterations=2", expect=3)
    inline(capsys, *run, "--resume")
    inline(capsys, *run, "--set=dmft.start=a.h5", "-o", "b.h5")
    first, second = map(heom_mpi.load, ("a.h5", "b.h5"))
    assert_same(first, second)
    assert second.history["residual"][0] < first.history["residual"][0] / 5
