"""Problems away from the Bethe metal: slow relaxation, sharp baths, and the search for mu.

Quoted values are from exact diagonalisation, unless a test names another source.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_campaign import problems
from scipy.integrate import quad
from scipy.special import expit
from support.exact import GAPPED, assert_honest, assert_within, impurity, lattice, solve
from support.models import dmft, pairs, three_peak_gamma

import heom_mpi
from heom_mpi import Bath, hubbard, solve_impurity
from heom_mpi.heom.solve.filling import Root, rising_root

NARROW = {"gamma": 0.3, "width": 0.2}
NARROWER = {"kind": "semicircle", "gamma": 1.0, "width": 0.05}


@pytest.mark.parametrize(
    ("problem", "accuracy", "expected"),
    [
        (impurity({"U": 3, "mu": 0.3, "temperature": 0.1}, NARROW), 1e-3, (0.003818, 0.847276)),
        (impurity({"U": 3, "mu": 0.3, "temperature": 0.1}, NARROW), 1e-2, (0.003818, 0.847276)),
        (impurity({"U": 2, "mu": 0.6, "temperature": 0.1}, NARROWER), 3e-3, (0.007573, 0.969176)),
        (
            impurity({"U": 1, "mu": 0.3, "temperature": 0.1}, table=GAPPED),
            3e-3,
            (0.028373, 0.946706),
        ),
    ],
)
def test_levels_that_see_almost_no_bath(problem, accuracy, expected):
    result = solve(problem, accuracy=accuracy, frequencies=16)
    assert_within(result, "double_occupancy", expected[0], 2e-6)
    assert_within(result, "filling", expected[1], 3e-6)
    assert result.error["double_occupancy"] <= accuracy


@pytest.mark.parametrize(
    "problem",
    [
        impurity({"U": -2, "mu": -0.97, "temperature": 0.1}, table=GAPPED),
        impurity({"U": 1, "filling": 0.3, "temperature": 0.2}, table=GAPPED),
        impurity(
            {"U": 1.5, "temperature": 0.15}, {"kind": "semicircle", "gamma": 1.5, "width": 0.1}
        ),
    ],
    ids=["a pair in a gap", "a filling in a gap", "a molecule"],
)
def test_slow_variables_are_thermal(problem):
    assert_honest(problem, solve(problem, accuracy=5e-3, frequencies=16))


@pytest.mark.parametrize("solver", [{}, {"cap": 9.45}])
def test_rungs_of_nearly_one_size_are_not_compared(solver):
    """This bath has so few modes that the caps from 7.5 to 9.5 all agree, and miss G by 9e-5."""
    problem = impurity({"U": 6, "temperature": 0.095}, {"gamma": 0.72, "width": 0.215})
    assert_honest(problem, solve(problem, frequencies=16, **solver))


def test_a_bound_state_without_interaction_is_thermal():
    problem = impurity({"U": 0, "mu": -0.2, "temperature": 0.2}, table=GAPPED)
    result = solve(problem, frequencies=16)
    assert_honest(problem, result)
    assert pairs(result) == pytest.approx(result.observables["occupations"].prod())


def test_the_slow_populations_of_two_orbitals_are_thermal():
    """Without U between them, two orbitals are two copies of one."""
    up, down = heom_mpi.operators(2)
    hamiltonian = sum(
        3 * u.T @ u @ d.T @ d - 0.3 * (u.T @ u + d.T @ d) for u, d in zip(up, down, strict=True)
    )
    result = solve_impurity(
        hamiltonian, Bath.lorentzian(0.3, 0.2), 0.1, accuracy=1e-2, frequencies=4
    )
    assert_within(result, "double_occupancy", 0.003818)
    assert_within(result, "filling", 2 * 0.847276)


def test_multiplets_above_the_band_have_their_virtual_populations():
    """They cannot decay, and all their lines lie far from the Fermi level. CT-HYB: 0.0077(4)."""
    model = hubbard(6.0, mu=1.2, orbitals=3, J=1.0)
    bath = Bath.from_config(kind="semicircle", gamma=1.0, width=2.0)
    with pytest.warns(RuntimeWarning, match="not converged"):
        result = solve_impurity(
            model, bath, 0.05, accuracy=1e-2, max_unknowns=60_000, frequencies=8
        )
    assert result.observables["double_occupancy"] == pytest.approx(0.0077, abs=3 * 4e-4)
    assert result.checks["density_matrix"][0] < 1e-3


def test_a_large_ising_spin_is_thermal():
    """Only rare states lead from S = 3/2 to -3/2. Exact diagonalisation gives 1.0910(1)."""
    model = hubbard(6.524, mu=10.795, orbitals=3, J=1.103, field=0.0505, interaction="density")
    bath = Bath.from_config(kind="semicircle", gamma=0.289, width=0.546, center=-0.068)
    result = solve_impurity(model, bath, 0.39, accuracy=4e-3, frequencies=16)
    assert_within(result, "magnetization", 1.0910)


def test_the_kinks_of_a_table_cost_nothing():
    """CT-HYB gives 0.07636(4) for the smooth curve."""
    omega = np.linspace(-20, 20, 1601)
    bath = Bath.tabulated(omega, three_peak_gamma(omega))
    result = solve_impurity(hubbard(4.0), bath, 0.05)
    assert_within(result, "double_occupancy", 0.07636, 1e-4)
    assert -result.details["fit"]["block 0 bath 0"]["poles"].imag.max() > 0.05
    assert not result.details["points"]["G[0,0]"]["fallback"].any()
    assert result.details["timing"]["krylov_iterations"][0] < 600 * len(result.history["rung"])


@pytest.mark.slow
def test_a_table_of_the_converged_bath_gives_the_lattices_result():
    """CT-HYB gives 0.07896(8)."""
    loop, omega = dmft(4, 0.05), np.linspace(-9, 9, 721)
    gamma = -np.interp(omega, loop.omega, loop.Delta[0, :, 0, 0].imag)
    result = solve_impurity(hubbard(4.0), Bath.tabulated(omega, gamma), 0.05)
    assert_within(result, "double_occupancy", 0.07896, 2e-4)


def test_an_insulator_next_to_the_transition():
    """G is small at w_0, and yet follows the bath there: the moment scatters."""
    result = dmft(5.2, 0.05, loop={"start": "insulator"}, frequencies=16)
    assert_within(result, "double_occupancy", 0.02166, 3e-5)
    assert abs(result.matsubara.G[0, 0, 0, 0] + 0.05142j) < 2 * result.error["G"][0, 0, 0, 0] + 3e-5


@pytest.mark.slow
def test_a_dirac_band_equals_qmc():
    """CT-HYB gives 0.1646(2) and -0.2871(4)."""
    table = problems.density_table("honeycomb")
    problem = lattice({"U": 4, "temperature": 0.1}, {"kind": "dos"}, table)
    result = solve(problem, accuracy=5e-3, frequencies=16)
    assert_within(result, "double_occupancy", 0.1646, 2e-4)
    assert abs(result.matsubara.G[0, 0, 0, 0].imag + 0.2871) < 2 * result.error["G"].max() + 4e-4


@pytest.mark.slow
def test_a_cold_dirac_band_equals_qmc():
    """The lattice magnifies the impurity's errors. CT-HYB gives 0.1651(3) and -0.0352(5)."""
    table = problems.density_table("honeycomb")
    result = solve(lattice({"U": 4, "temperature": 0.04}, {"kind": "dos"}, table), frequencies=16)
    assert_within(result, "double_occupancy", 0.1651, 3e-4)
    missed = abs(result.matsubara.Sigma[0, 0, 0, 0].imag + 0.0352)
    assert missed < 2 * result.error["G"].max() + 5e-4  # here dG / dSigma is near 1


def test_a_warm_dirac_band_on_a_small_machine():
    """CT-HYB gives 0.155."""
    table = problems.density_table("honeycomb")
    problem = lattice({"U": 4, "temperature": 0.3}, {"kind": "dos"}, table)
    result = solve(problem, accuracy=5e-3, max_unknowns=30_000, frequencies=16)
    assert_within(result, "double_occupancy", 0.155, 5e-4)


@pytest.mark.parametrize("accuracy", [2e-2, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_the_square_lattices_antiferromagnet(accuracy):
    """DCore's tutorial has 0.565, to about 0.01."""
    result = dmft(
        4, 0.1, lattice={"kind": "square", "order": "neel"}, accuracy=accuracy, frequencies=16
    )
    assert_within(result, "magnetization", 0.56602, 4e-5)


@pytest.mark.parametrize(
    ("U", "filling", "accuracy", "mu"),
    [(-2, 0.8, 5e-3, -1.1753), (2, 0.02, 1e-3, -2.1355), (100, 0.8, 5e-3, 0.880)],
)
def test_mu_is_found_for_any_interaction_and_filling(U, filling, accuracy, mu):
    result = dmft(U, 0.2, {"filling": filling}, accuracy=accuracy, frequencies=16)
    assert_within(result, "filling", filling)
    assert result.observables["mu"] == pytest.approx(mu, abs=0.01)
    assert len(result.history["mu"]) < 30
    if U < 0:
        assert_within(result, "double_occupancy", 0.25153)


@pytest.mark.parametrize("filling", [0.001, 1.9])
def test_mu_without_interaction(filling):
    mu = dmft(0, 0.1, {"filling": filling}, frequencies=8).observables["mu"]
    found = quad(lambda e: np.sqrt(4 - e**2) / np.pi * expit((mu - e) / 0.1), -2, 2)[0]
    assert found == pytest.approx(filling, abs=5e-4 * min(1, 100 * filling))


@given(st.floats(0.001, 1.999), st.floats(-50, 50), st.floats(0.01, 3), st.floats(1e-4, 1e3))
def test_the_search_crosses_plateaus_from_any_guess(filling, guess, width, slope):
    def excess(mu):
        calls.append(mu)
        return expit(mu / width) + expit((mu - 30) / width) - filling

    calls = []
    root = rising_root(excess, Root(guess, slope), 1.0, 1e-6, 1e-7)
    assert len(calls) < 100 and abs(excess(root.position)) < 1e-5


def test_the_search_ends_at_its_bound_if_no_mu_gives_the_filling():
    root = rising_root(lambda mu: 0.1 + expit(mu), Root(0.0, 1.0), 1.0, 1e-6, 1e-7, bounds=(-5, 5))
    assert root.position == -5
