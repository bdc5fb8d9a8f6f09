"""Solving in the best basis, and spin-orbit coupling. Every result is judged in the user's."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components
from scipy.special import exprel
from support import crystals, exact
from support.commands import inline, write

import heom_mpi
from heom_mpi import Bath, InputError, hubbard, operators, solve_impurity
from heom_mpi.app.api.solving import impurity_problem
from heom_mpi.app.cli.summary import summary
from heom_mpi.dmft.start import is_in_basis_of
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.impurity.channels import green_channels
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.impurity.turning import in_best_basis
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.physics.lattice.pattern import generic_hermitian
from heom_mpi.physics.model.atom import atomic_green
from heom_mpi.physics.model.basis import least_mixing
from heom_mpi.results.result import among_flavours

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
NARROW = 0.25  # a band of this half-width is one bath site at T = 0.4, to 3e-4 in G


def l_dot_s():
    """L.S of a d shell from the ladder operators, among the real functions yz, zx and xy."""
    m = np.arange(2, -3, -1)
    raising = np.diag(np.sqrt(6 - m[1:] * (m[1:] + 1)), 1)
    momentum = [(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)]
    t2g = np.array([[0, 1j, 0, 1j, 0], [0, -1, 0, 1, 0], [-1j, 0, 0, 0, 1j]]).T / np.sqrt(2)
    return sum(np.kron(s / 2, t2g.conj().T @ k @ t2g) for s, k in zip(PAULI, momentum, strict=True))


def one_body(levels):
    a = operators(len(levels) // 2).reshape(len(levels), 2 ** len(levels), -1)
    return np.einsum("fg,fba,gbc->ac", levels, a, a, optimize=True)


class Diagonalised:
    """An impurity with one bath site at the Fermi level for each flavour: Delta = v v / z."""

    def __init__(self, hamiltonian, hopping, temperature):
        size, states = len(hopping), len(hamiltonian)
        own = operators(size // 2).reshape(size, states, states)
        parity = np.diag([(-1) ** state.bit_count() for state in range(states)])
        self.a = [sparse.kron(sparse.eye(states), a, "csr") for a in own]
        whole = sparse.kron(sparse.eye(states), hamiltonian, "csr")
        for f, g in zip(*np.nonzero(hopping), strict=True):
            term = hopping[f, g] * self.a[f].T @ sparse.kron(own[g], parity, "csr")
            whole = whole + term + term.conj().T
        count, owner = connected_components(abs(whole) > 1e-12)
        self.sectors = [np.flatnonzero(owner == number) for number in range(count)]
        self.levels = [np.linalg.eigh(whole[own][:, own].toarray()) for own in self.sectors]
        self.beta = 1 / temperature
        self.sum = sum(np.exp(-self.beta * energies).sum() for energies, _ in self.levels)

    def _elements(self, operator):
        """Yields the blocks of an operator between eigenstates, with both states' energies."""
        for bra, (first, left) in zip(self.sectors, self.levels, strict=True):
            rows = operator[bra]
            for ket, (second, right) in zip(self.sectors, self.levels, strict=True):
                if (block := rows[:, ket]).nnz:
                    yield first[:, None], second, left.conj().T @ (block @ right)

    def _local(self, operator):
        return sparse.kron(sparse.eye(len(operator)), operator, "csr")

    def density(self):
        states = int(np.sqrt(self.a[0].shape[0]))
        density = np.zeros((states, states), dtype=complex)
        for sector, (energies, vectors) in zip(self.sectors, self.levels, strict=True):
            block = vectors * np.exp(-self.beta * energies) @ vectors.conj().T
            bath, own = np.divmod(sector, states)
            np.add.at(density, (own[:, None], own), block * (bath[:, None] == bath))
        return density / self.sum

    def green(self, vector, z):
        """v† G(z) v."""
        a = sum(np.conj(c) * each for c, each in zip(vector, self.a, strict=True) if c)
        total = 0
        for first, second, block in self._elements(a):
            weights = np.exp(-self.beta * first) + np.exp(-self.beta * second)
            total += (np.abs(block) ** 2 * weights / (z + first - second)).sum()
        return total / self.sum

    def susceptibility(self, operator):
        """Of an operator whose average is zero."""
        total = 0
        for first, second, block in self._elements(self._local(operator)):
            lower = np.exp(-self.beta * np.minimum(first, second))
            total += (np.abs(block) ** 2 * lower * exprel(-self.beta * abs(first - second))).sum()
        return self.beta * total / self.sum


def narrow_bath(hopping):
    omega = NARROW * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 201))
    shape = 2 * np.sqrt(1 - (omega / NARROW) ** 2) / NARROW
    return Bath.tabulated(omega, np.multiply.outer(shape, hopping @ hopping))


def assert_agree(result, truth, hamiltonian, vectors):
    """G along some vectors, and the averages, within twice the errors plus that of the one site."""
    density = truth.density()
    a = operators(len(vectors[0]) // 2)
    n = a.swapaxes(2, 3) @ a
    exact.assert_within(result, "occupations", np.einsum("smab,ba->sm", n, density).real, 2e-4)
    pairs = np.einsum("mab,ba->m", n[0] @ n[1], density).real
    exact.assert_within(result, "double_occupancy", pairs, 2e-4)
    bar = result.error["occupations"].max()
    assert np.abs(result.details["hierarchy"]["density_matrix"] - density).max() < 2 * bar + 2e-4
    exact.assert_within(result, "potential_energy", np.trace(hamiltonian @ density).real, 1e-3)
    green = among_flavours(result, "G", matsubara=True)[0]
    for vector in vectors:
        expected = truth.green(vector, 1j * result.matsubara.omega[0])
        assert abs(vector.conj() @ green @ vector - expected) < 2 * result.error["G"].max() + 3e-4
    assert max(bar, result.error["G"].max()) < 0.02
    return density


def test_spin_orbit_coupling_is_that_of_a_d_shell():
    added = hubbard(2.0, orbitals=3, J=0.3, spin_orbit=0.4) - hubbard(2.0, orbitals=3, J=0.3)
    np.testing.assert_allclose(added, one_body(0.4 * l_dot_s()), atol=1e-12)
    np.testing.assert_allclose(np.linalg.eigvalsh(l_dot_s()), [-0.5] * 4 + [1] * 2)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        pytest.param({"crystal_field": [0.3, 0.0, 0.0], "field": 0.1}, marks=pytest.mark.slow),
        pytest.param({"interaction": "density"}, marks=pytest.mark.slow),
    ],
)
def test_a_t2g_shell_with_spin_orbit_coupling_agrees_with_exact_diagonalisation(keys):
    keys = {"orbitals": 3, "U": 2.0, "J": 0.3} | keys
    bath = {"kind": "semicircle", "gamma": 2 * 0.3**2 / NARROW, "width": NARROW}
    model = keys | {"mu": 6.7, "spin_orbit": 0.5, "temperature": 0.4}
    result = heom_mpi.run({"model": model, "bath": bath, "solver": {"accuracy": 5e-3}})
    levels = one_body(0.5 * l_dot_s())
    truth = Diagonalised(hubbard(**keys, mu=6.7) + levels, 0.3 * np.eye(6), 0.4)
    states = np.linalg.eigh(l_dot_s())[1].T
    interaction = hubbard(**keys | {"crystal_field": None, "field": 0.0}, mu=0.0)
    density = assert_agree(result, truth, interaction, [np.eye(6)[2], states[0], states[5]])
    solved = result.details["solved_basis"]
    for vector, n, bar in zip(
        solved["vectors"].T, solved["occupations"], solved["occupations_error"], strict=True
    ):
        expected = np.trace(one_body(np.outer(vector, vector.conj())) @ density).real
        assert abs(n - expected) < 2 * bar + 2e-4
    assert sorted(solved["j"]) == [0.5] * 2 + [1.5] * 4
    assert np.ptp(solved["occupations"]) > 0.1 and "j = 1/2" in summary(result)
    assert len(result.plot().axes) == 6


TWO_ORBITALS = hubbard(1.5, orbitals=2, J=0.25, mu=0.9) + one_body(0.3 * np.kron(*PAULI[:2]))
MIXING = 0.3 * np.eye(4) + 0.08 * np.kron(*PAULI[:2])


def test_a_bath_and_the_users_operators_turn_with_the_basis():
    spin = one_body(np.kron(PAULI[2], np.diag([1, 0])))
    keys = {"accuracy": 5e-3, "correlations": {"spin": (spin, spin)}}
    result = solve_impurity(TWO_ORBITALS, narrow_bath(MIXING), 0.4, **keys)
    truth = Diagonalised(TWO_ORBITALS, MIXING, 0.4)
    vectors = np.linalg.eigh(generic_hermitian((4, 4)))[1].T
    assert_agree(result, truth, hubbard(1.5, orbitals=2, J=0.25, mu=0.0), vectors)
    assert "solved_basis" in result.details
    assert result.response["spin"]["static"] == pytest.approx(truth.susceptibility(spin), rel=0.01)


def test_a_turned_hierarchy_speaks_of_the_users_flavours():
    hierarchy = heom_mpi.Hierarchy(TWO_ORBITALS, narrow_bath(MIXING), 0.4, accuracy=1e-2)
    truth = Diagonalised(TWO_ORBITALS, MIXING, 0.4)
    state = hierarchy.steady_state()
    np.testing.assert_allclose(state.density_matrix, truth.density(), atol=2e-3)
    vector = np.array([1, 0, 0, 1j]) / np.sqrt(2)
    a = np.tensordot(vector.conj(), operators(2).reshape(4, 16, 16), 1)
    z = 0.4j * np.pi
    assert abs(hierarchy.green(state, a, a.conj().T, z) - truth.green(vector, z)) < 5e-3
    # Each mode couples to an eigenvector of the bath, which is a sum of the user's flavours.
    for index in hierarchy.indices:
        coupling = index.coupling[0] if index.sign == "-" else index.coupling[0].conj()
        assert np.linalg.matrix_rank([coupling, MIXING @ coupling], 1e-9) == 1
        assert len(index.flavours) > 1


def structure_of(hamiltonian, bath):
    problem = in_best_basis(impurity_problem(hamiltonian, bath, 0.1)[0], accuracy=1e-2)
    return problem.model, Structure.of(problem)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_any_axes_and_some_noise_leave_two_channels_and_a_real_hamiltonian(seed):
    spins = expm(10j * generic_hermitian((2, 2), seed))
    orbitals = expm(10 * generic_hermitian((3, 3), seed + 1).imag)
    turn = np.kron(spins, orbitals)
    levels = 0.4 * turn @ l_dot_s() @ turn.conj().T + 1e-7 * generic_hermitian((6, 6), seed)
    hamiltonian = hubbard(2.0, orbitals=3, J=0.3) + one_body(levels)
    model, structure = structure_of(hamiltonian, Bath.lorentzian(0.3, 1.0))
    assert not model.hamiltonian.imag.any()
    assert len(structure.symmetries) == 2 and len(structure.charges.flavour_classes()) == 4
    assert len(green_channels(model, structure)[0]) == 2
    energies = (np.linalg.eigvalsh(matrix) for matrix in (model.hamiltonian, hamiltonian))
    np.testing.assert_allclose(*energies, atol=1e-5)


def test_a_narrow_peak_beside_a_wide_band_keeps_its_matrix():
    peak = np.array([[0.2, 0.16], [0.16, 0.2]])
    model = hubbard(1.0, orbitals=2, J=0.1)
    bath = Bath.lorentzian([0.2 * np.eye(2), peak], [1e4, 0.05])
    problem = in_best_basis(impurity_problem(model, bath, 0.05)[0], accuracy=1e-2)
    basis, z = problem.model.basis, 0.02j
    expected = 0.2 * 1e4 / (z + 1e4j) * np.eye(2) + peak * 0.05 / (z + 0.05j)
    found = basis @ problem.delta(np.array([z]))[0] @ basis.conj().T
    np.testing.assert_allclose(found, np.kron(np.eye(2), expected), atol=1e-9)


def test_a_tables_background_beside_a_tall_peak_keeps_its_matrix():
    omega = np.linspace(-4, 4, 801)
    background = np.array([[0.2, 0.01], [0.01, 0.2]])
    peak = np.multiply.outer(3e3 * (np.abs(omega - 3) < 0.005), np.eye(2))
    gamma = np.multiply.outer(np.maximum(1 - (omega / 2) ** 2, 0), background) + peak
    given = impurity_problem(hubbard(1.0, orbitals=2, J=0.1), Bath.tabulated(omega, gamma), 0.05)[0]
    problem = in_best_basis(given, accuracy=1e-2)
    basis = problem.model.basis
    found = basis @ problem.delta(np.array([1e-7j]))[0] @ basis.conj().T
    np.testing.assert_allclose(-found.imag, np.kron(np.eye(2), background), atol=1e-5)


def test_a_basis_that_would_spoil_density_terms_is_not_taken():
    levels = one_body(np.kron(np.eye(2), 0.02 * generic_hermitian((3, 3)).real))
    bath = Bath.lorentzian(0.3, 1.0)
    for interaction, is_turned in (("density", False), ("kanamori", True)):
        hamiltonian = hubbard(2.0, orbitals=3, J=0.3, interaction=interaction) + levels
        assert (structure_of(hamiltonian, bath)[0].basis is not None) == is_turned


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_no_small_rotation_lowers_the_least_mixing(seed):
    matrices = generic_hermitian((3, 3, 3), seed)

    def mixing(basis):
        return np.linalg.norm(basis.conj().T @ matrices @ basis * (1 - np.eye(3)))

    basis = least_mixing(matrices)
    steps = [basis @ expm(1e-2j * q) for q in generic_hermitian((20, 3, 3), seed + 1)]
    assert mixing(basis) < min(map(mixing, [np.eye(3), *steps]))


# Orbital m lies in the plane normal to axis m. Only the first two axes have hoppings.
LAYER = crystals.completed(
    {(1, 0, 0): np.diag([-0.05, -0.3, -0.3]), (0, 1, 0): np.diag([-0.3, -0.05, -0.3])},
    np.diag([0.0, 0.0, 0.1]),
)


def with_spin_orbit(model, coupling):
    spinors = {cell: np.kron(np.eye(2), matrix) for cell, matrix in model.items()}
    return spinors | {(0, 0, 0): spinors.get((0, 0, 0), 0) + coupling * l_dot_s()}


def setup_of(tables):
    return calculation_of(Config.of(tables, "config", Path()), lambda _: None).problem


def assert_sums_over_k(setup, expected):
    """The lattice's G for a Sigma like the atom's, against ``expected``(z - Sigma)."""
    (shell,) = setup.shells
    z = np.array([0.3 + 0.6j, -0.5 + 0.9j])
    free = np.multiply.outer(z, np.eye(6)) - shell.model.levels
    atom = [atomic_green(shell.model, 1.0, point) for point in z]
    sigma = 0.3 * (free - np.linalg.inv(atom))
    found = setup.lattice.green(free - sigma, z + setup.potentials.mu)
    basis = np.eye(6) if shell.basis is None else shell.basis
    zeta = np.multiply.outer(z + setup.potentials.mu, np.eye(6)) - basis @ sigma @ basis.conj().T
    np.testing.assert_allclose(basis @ found @ basis.conj().T, expected(zeta), atol=2e-5)


INTERACTING = {"orbitals": 3, "U": 2.0, "J": 0.4, "mu": 0.2, "temperature": 0.3}


def test_the_t2g_lattice_has_the_orbitals_of_the_spin_orbit_coupling():
    lattice = {"kind": "t2g", "t": 0.3, "t_perp": 0.05}
    setup = setup_of({"model": INTERACTING | {"spin_orbit": 0.4}, "lattice": lattice})
    cosines = np.cos(2 * np.pi * (np.array(list(product(range(16), repeat=3))) + 0.3) / 16)
    bands = -0.6 * (cosines.sum(axis=1, keepdims=True) - cosines) - 0.1 * cosines
    energies = np.tile(bands, 2)[:, :, None] * np.eye(6) + 0.4 * l_dot_s()
    assert_sums_over_k(setup, lambda zeta: np.linalg.inv(zeta[:, None] - energies).mean(axis=1))
    assert (
        setup.lattice.site.pattern.is_diagonal and len(set(setup.lattice.site.pattern.kinds)) == 2
    )


@pytest.mark.parametrize("keys", [{}, {"field": 0.2}, {"interaction": "density"}])
def test_a_model_band_is_a_function_of_the_matrix_zeta(keys):
    model = INTERACTING | {"spin_orbit": 0.4, "crystal_field": [0.0, 0.0, 0.1]} | keys
    setup = setup_of({"model": model, "lattice": {"kind": "square", "t": 0.3}})
    square = {cell: 0.3 * hopping * np.eye(3) for cell, hopping in crystals.SQUARE.items()}
    spinors = with_spin_orbit(square | {(0, 0, 0): LAYER[0, 0, 0]}, 0.4)
    spinors[0, 0, 0] = spinors[0, 0, 0] - keys.get("field", 0) * np.kron(PAULI[2], np.eye(3))
    assert_sums_over_k(setup, lambda zeta: crystals.direct_sum(spinors, zeta, 30))


@pytest.mark.parametrize("given_by", ["key", "file", "cell"])
def test_a_wannier_model_takes_its_spin_orbit_coupling_from_the_key_or_the_file(given_by):
    spinors = with_spin_orbit(LAYER, 0.4)
    if given_by == "file":
        lattice = {"spinors": True, "spin_order": "up_first"}
        tables = crystals.config_of(spinors, lattice, **INTERACTING)
    else:
        cell = {"double_counting": 0.0} if given_by == "cell" else {}
        tables = crystals.config_of(LAYER, **INTERACTING, spin_orbit=0.4, **cell)
    setup = setup_of(tables)
    assert_sums_over_k(setup, lambda zeta: crystals.direct_sum(spinors, zeta, 30))
    assert sorted(map(len, setup.lattice.frame.blocks)) == [1, 1, 2, 2]


def test_a_ligand_gets_both_spins_and_no_spin_orbit_coupling():
    bond = np.zeros((4, 4))
    bond[0, 1:] = 0.3, 0.2, 0.4
    model = {cell: np.pad(matrix, (1, 0)) for cell, matrix in LAYER.items()}
    model[0, 0, 0] = model[0, 0, 0] + bond + bond.T - np.diag([1.0, 0, 0, 0])
    keys = INTERACTING | {"spin_orbit": 0.4, "double_counting": 0.0}
    setup = setup_of(crystals.config_of(model, {"sites": [[2, 3, 4]]}, **keys))
    spinors = {cell: np.kron(np.eye(2), matrix) for cell, matrix in model.items()}
    site = np.ix_([1, 2, 3, 5, 6, 7], [1, 2, 3, 5, 6, 7])
    spinors[0, 0, 0][site] += 0.4 * l_dot_s()

    def expected(zeta):
        whole = np.multiply.outer(np.array([0.5 + 0.6j, -0.3 + 0.9j]), np.eye(8))
        whole[:, *site] = zeta
        return crystals.direct_sum(spinors, whole, 30)[:, *site]

    assert_sums_over_k(setup, expected)


def test_a_free_lattice_has_the_occupations_of_its_bands():
    model = {"orbitals": 3, "U": 0.0, "mu": 0.3, "temperature": 0.3, "spin_orbit": 0.4}
    tables = {"lattice": {"kind": "square", "t": 0.3}, "solver": {"accuracy": 1e-2}}
    result = heom_mpi.run(tables | {"model": model})
    band = 0.3 * crystals.hamiltonians(crystals.SQUARE, 40).real.ravel()
    half, quartet = (1 / (1 + np.exp((band + level - 0.3) / 0.3)) for level in (0.4, -0.2))
    exact.assert_within(result, "occupations", (half.mean() + 2 * quartet.mean()) / 3)
    energy = 2 * ((band + 0.4) * half).mean() + 4 * ((band - 0.2) * quartet).mean()
    exact.assert_within(result, "total_energy", energy)
    solved = result.details["solved_basis"]
    expected = np.where(solved["j"] == 0.5, half.mean(), quartet.mean())
    assert np.all(np.abs(solved["occupations"] - expected) < 2 * solved["occupations_error"])


def test_a_checkpoint_of_another_basis_is_not_taken_for_this_one():
    setup = setup_of({"model": INTERACTING | {"spin_orbit": 0.4}, "lattice": {}})
    basis = setup.shells[0].basis
    keys = {"gamma": np.ones((9, 6)), "potentials": None, "searching": False, "ladder": None}
    assert is_in_basis_of(LoopState(**keys, bases=(basis,)), setup)
    assert not is_in_basis_of(LoopState(**keys), setup)
    assert not is_in_basis_of(LoopState(**keys, bases=(basis[:, ::-1],)), setup)


def test_a_loop_whose_checkpoint_has_another_basis_goes_on_from_its_result(capsys, monkeypatch):
    bands = {cell: hopping * np.diag([0.3, 0.2]) for cell, hopping in crystals.SQUARE.items()}
    bands[0, 0, 0] = np.diag([-0.2, 0.2])
    model = crystals.turned(bands, crystals.rotation(0.4))
    crystals.write_model(model)
    text = """
    model = {orbitals = 2, U = 0.0, mu = 0.1, temperature = 0.3}
    lattice = {kind = "wannier90", file = "a_hr.dat"}
    dmft = {start = "lorentzian"}
    solver = {accuracy = 1e-2}
    """
    words = ("run", write("a.toml", text), "-o", "out.h5")
    with monkeypatch.context() as release:  # whose checkpoints do not name their basis
        release.setattr("heom_mpi.dmft.start._bases", lambda setup: ())
        inline(capsys, *words, "--set", "dmft.max_iterations=1", expect=3)
    before = heom_mpi.load("out.h5").history["filling"]
    inline(capsys, *words, "--resume")
    result = heom_mpi.load("out.h5")
    assert "solved_basis" in result.details
    np.testing.assert_array_equal(result.history["filling"][: len(before)], before)
    assert result.history["residual"][len(before)] < result.history["residual"][0] / 2
    energies, states = np.linalg.eigh(crystals.hamiltonians(model, 40).reshape(-1, 2, 2))
    filled = 1 / (1 + np.exp((energies - 0.1) / 0.3))
    expected = np.einsum("kmn,kn->m", np.abs(states) ** 2, filled) / len(filled)
    exact.assert_within(result, "occupations", expected)


@pytest.mark.parametrize(
    ("model", "lattice", "message"),
    [
        ({"orbitals": 2}, {}, "model.spin_orbit: needs the three t2g orbitals"),
        ({"spin_orbit": "large"}, {}, "model.spin_orbit: must be a number"),
        ({}, {"order": "neel"}, "model.spin_orbit: magnetic order"),
    ],
)
def test_spin_orbit_coupling_is_refused_where_it_has_no_meaning(model, lattice, message):
    with pytest.raises(InputError, match=message):
        setup_of({"model": INTERACTING | {"spin_orbit": 0.4} | model, "lattice": lattice})
    with pytest.raises(InputError, match="spin_orbit: needs the three"):
        hubbard(1.0, spin_orbit=0.1)


@pytest.mark.slow
def test_the_insulator_of_j_one_half_settles_though_it_starts_at_its_fixed_point():
    example = Path(heom_mpi.__file__).parent / "examples/spin_orbit.toml"
    result = heom_mpi.run(example)
    assert result.converged and len(result.history["filling"]) <= 20
    solved = result.details["solved_basis"]
    in_the_atom = np.where(solved["j"] == 0.5, 0.5, 1.0)
    assert np.all(np.abs(solved["occupations"] - in_the_atom) < solved["occupations_error"])
