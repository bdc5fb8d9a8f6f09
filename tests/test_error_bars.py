"""Error bars that are neither far too small nor far too large, and peaks that are real."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit
from support.exact import assert_within
from support.models import dmft

import heom_mpi
from heom_mpi.app.cli.summary import summary


@pytest.mark.parametrize(("filling", "temperature"), [(0.85, 0.5), (0.4, 0.2), (1.5, 1.0)])
def test_the_error_of_mu_covers_what_the_loop_has_left(filling, temperature):
    cosines = np.cos(2 * np.pi * np.arange(200) / 200)
    energies = -2 * (cosines[:, None] + cosines)
    mu = brentq(lambda mu: 2 * expit((mu - energies) / temperature).mean() - filling, -9, 9)
    result = dmft(0, temperature, {"filling": filling}, {"kind": "square"}, accuracy=1e-2)
    assert_within(result, "mu", mu)


def test_the_error_of_mu_leaves_out_the_first_iterations():
    """There mu lies 0.5 higher. An error of the filling of 3e-4 asks for 4e-3."""
    result = dmft(10, 0.3, {"filling": 0.9}, {"kind": "square"}, frequencies=8)
    assert result.converged and 1e-3 < result.error["mu"] < 1e-2


@pytest.fixture(scope="module")
def unlike_orbitals():
    hamiltonian = heom_mpi.hubbard(2.0, orbitals=2, J=0.3, mu=1.0, crystal_field=[0, 3])
    bath = heom_mpi.Bath.lorentzian(0.2, 2.0)
    return heom_mpi.solve_impurity(hamiltonian, bath, 0.5, accuracy=2e-2, frequencies=8)


def test_the_summary_has_each_orbitals_own_error(unlike_orbitals):
    result = unlike_orbitals
    (line,) = (line for line in summary(result).splitlines() if line.startswith("  Z "))
    printed = [float(part.split("+-")[1]) for part in line.split(",")]
    np.testing.assert_allclose(printed, result.error["Z"].ravel(), rtol=0.05)
    assert len(set(printed)) == 2


def test_every_observable_that_is_solved_for_has_an_error(unlike_orbitals):
    given = {"temperature", "mu"}
    assert set(unlike_orbitals.observables) - given <= set(unlike_orbitals.error)


def test_a_line_of_no_weight_is_no_peak():
    """Two levels of the hierarchy leave the high multiplets of two orbitals without any decay."""
    hamiltonian = heom_mpi.hubbard(6.0, orbitals=2, J=1.0, mu=1.2)
    bath = heom_mpi.Bath.from_config(kind="semicircle", gamma=1.0, width=2.0)
    result = heom_mpi.solve_impurity(hamiltonian, bath, 0.1, accuracy=3e-2, frequencies=8)
    omega, spectrum = result.omega, result.A[0, :, 0]
    for peak in np.flatnonzero(spectrum > 0.2 * spectrum[np.abs(omega) < 2].max()):
        around = np.abs(omega - omega[peak]) < 0.5
        assert spectrum[around] @ np.gradient(omega)[around] > 1e-2


def test_the_narrow_lines_of_an_atom_keep_their_places():
    gamma = 1e-6
    hamiltonian, bath = heom_mpi.hubbard(2.0, mu=0.4), heom_mpi.Bath.lorentzian(gamma, 2.0)
    result = heom_mpi.solve_impurity(hamiltonian, bath, 0.5, accuracy=1e-2, frequencies=8)
    omega, spectrum = result.omega, result.A[0, :, 0]
    for side, line in ((omega < 0, -0.4), (omega > 0, 1.6)):
        assert omega[side][spectrum[side].argmax()] == pytest.approx(line, abs=3 * gamma)


def test_the_error_counts_the_dips_that_were_filled_in_a_density_of_states():
    """The table is a sharp level with Methfessel and Paxton's smearing of first order."""
    energies = np.linspace(-4, 4, 401)
    density = (1.5 - energies**2) * np.exp(-(energies**2)) + 2 * np.exp(-((energies - 1) ** 2))
    np.savetxt("dos.dat", np.column_stack([energies, density]))
    with pytest.warns(UserWarning):
        result = dmft(0, 0.1, {"mu": -1.0}, {"kind": "dos", "file": "dos.dat"}, frequencies=8)
    assert_within(result, "filling", 2 * density @ expit((-1 - energies) / 0.1) / density.sum())
    green = density @ (1 / (0.1j * np.pi - 1 - energies)) / density.sum()
    assert abs(result.matsubara.G[0, 0, 0, 0] - green) < 2 * result.error["G"][0, 0, 0, 0]
    assert result.error["budget"]["data"] > 1e-3


def test_a_selections_error_covers_a_double_occupancy_on_which_two_rungs_agree():
    """Exact diagonalisation gives 0.028582. The last two rungs both lie 6e-4 below that."""
    model = {"orbitals": 2, "U": 7.876, "J": 0.74, "temperature": 0.571, "mu": 9.952}
    bath = {"kind": "flat", "width": 1.34, "gamma": 0.588, "center": 0.171}
    result = heom_mpi.run({"model": model | {"field": 0.0302}, "bath": bath})
    assert_within(result, "double_occupancy", 0.028582, 6e-6)
