import numpy as np
import pytest
from scipy.linalg import expm, logm

from heom_mpi import Bath, InputError, hubbard, operators, solve_impurity

A = operators(2)
OMEGA = np.linspace(-4, 4, 9)
GAMMA = np.array([[0.3, 0.1 + 0.05j], [0.1 - 0.05j, 0.15]])


def one_body(matrix):
    return np.einsum("mn,smba,snbc->ac", matrix, A, A)


def test_two_uncoupled_orbitals_factorise():
    n = A.swapaxes(2, 3) @ A
    hamiltonian = 2 * n[0, 0] @ n[1, 0] + 3 * n[0, 1] @ n[1, 1] - one_body(np.diag([1.0, 0.5]))
    both = solve_impurity(hamiltonian, Bath.lorentzian(np.diag([0.2, 0.1]), 2.0), 0.5, omega=OMEGA)
    for orbital, (U, mu, gamma) in enumerate([(2, 1, 0.2), (3, 0.5, 0.1)]):
        alone = solve_impurity(
            hubbard(U, mu=mu), Bath.lorentzian(gamma, 2.0), 0.5, omega=OMEGA, accuracy=1e-4
        )
        np.testing.assert_allclose(
            both.matsubara.G[:, :20, orbital, orbital], alone.matsubara.G[:, :20, 0, 0], atol=1e-3
        )
        assert both.observables["double_occupancy"][orbital] == pytest.approx(
            alone.observables["double_occupancy"][0], abs=5e-4
        )


@pytest.mark.parametrize("tabulated", [False, True])
def test_a_complex_matrix_bath_is_exact_without_interaction(tabulated):
    levels, grid = np.array([[0.2, 0.1j], [-0.1j, -0.4]]), np.linspace(-10, 10, 801)
    bath = (
        Bath.tabulated(grid, np.exp(-(grid**2) / 6)[:, None, None] * GAMMA)
        if tabulated
        else Bath.lorentzian(GAMMA, 2.0)
    )
    result = solve_impurity(one_body(levels), bath, 0.5, omega=OMEGA, frequencies=8)
    delta = result.Delta[0] if tabulated else 2 * GAMMA / (OMEGA + 2j)[:, None, None]
    np.testing.assert_allclose(
        result.G[0], np.linalg.inv(OMEGA[:, None, None] * np.eye(2) - levels - delta), atol=1e-8
    )
    assert result.checks["filling"][0] < 1e-4


@pytest.mark.parametrize(
    "turn", [np.array([[0, 1], [1, 0]]), expm(np.array([[0.2j, 0.6], [-0.6, 0]]))]
)
def test_reordering_or_rotating_the_orbitals_changes_nothing(turn):
    hamiltonian = hubbard(1.5, mu=1.0, orbitals=2, J=0.2, crystal_field=[0.0, 0.3])
    gamma, unitary = np.diag([0.2, 0.1]), expm(one_body(logm(turn + 0j)))
    keys = {"omega": OMEGA, "cap": 7.0, "frequencies": 4, "accuracy": 3e-3}
    plain = solve_impurity(hamiltonian, Bath.lorentzian(gamma, 2.0), 1.0, **keys)
    turned = solve_impurity(
        unitary @ hamiltonian @ unitary.conj().T,
        Bath.lorentzian(turn @ gamma @ turn.conj().T, 2.0),
        1.0,
        **keys,
    )
    np.testing.assert_allclose(
        turned.matsubara.G, turn @ plain.matsubara.G @ turn.conj().T, atol=1e-4
    )
    np.testing.assert_allclose(turned.G, turn @ plain.G @ turn.conj().T, atol=5e-3)


def test_equivalent_orbitals_are_solved_once():
    result = solve_impurity(
        hubbard(1.0, orbitals=2, J=0.1), Bath.lorentzian(0.1, 2.0), 1.0, accuracy=1e-2
    )
    assert list(result.details["points"]) == ["G[0,0]"]


@pytest.mark.parametrize(
    ("gamma", "name"),
    [
        (np.diag([0.3, 0.0]), "reaches orbital 1 spin up, orbital 1 spin down"),
        (np.full((2, 2), 0.2), "a combination of"),
    ],
)
def test_an_orbital_that_no_bath_reaches_is_named(gamma, name):
    with pytest.raises(InputError, match=f"not unique.*{name}"):
        solve_impurity(hubbard(2.0, orbitals=2, J=0.2), Bath.lorentzian(gamma, 2.0), 0.5)


def test_an_orbital_reached_through_another_is_fine():
    levels = np.array([[0.0, 0.5], [0.5, 0.2]])
    result = solve_impurity(
        one_body(levels), Bath.lorentzian(np.diag([0.3, 0.0]), 2.0), 0.5, omega=OMEGA
    )
    np.testing.assert_allclose(
        result.G[0, :, 0, 0], 1 / (OMEGA - 0.6 / (OMEGA + 2j) - 0.25 / (OMEGA - 0.2)), atol=1e-8
    )


def test_orbitals_far_from_their_bath_get_thermal_occupations():
    """One electron, and a narrow filled band that only shifts the levels, by V^2 / distance."""
    hamiltonian = hubbard(4.0, mu=1.0, orbitals=2, J=0.5, crystal_field=[0.0, 0.05])
    bath = Bath.tabulated([-12.5, -12.0, -11.5], [0.0, 0.3, 0.0])
    result = solve_impurity(hamiltonian, bath, 0.05, accuracy=0.1)
    expected = 0.5 / (1 + np.exp([-1, 1]))
    assert result.converged
    np.testing.assert_allclose(result.observables["occupations"][0], expected, atol=5e-3)
