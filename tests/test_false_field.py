"""A cold moment whose true fields cancel, so that the bath's errors decide it."""

import numpy as np
import pytest
from random_campaign.diagonalisation import diagonalise

import heom_mpi

U = 4.0
OMEGA = np.linspace(-4, 4, 1601)
BANDS = [(0.3, 1.2, 0.9), (0.2, -1.5, 1.0)]  # each spin's semicircle: height, center, half-width
SITES = 5


def gauss_sites(gamma):
    """Returns the energies and hoppings that have the first 2 SITES moments of the table."""
    fine = np.linspace(OMEGA[0], OMEGA[-1], 20 * len(OMEGA) - 19)
    weights = np.interp(fine, OMEGA, gamma) * (fine[1] - fine[0]) / np.pi
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * np.vander(fine, SITES, increasing=True))[0]
    energies, states = np.linalg.eigh(basis.T @ (fine[:, None] * basis))
    return energies, np.sqrt(weights.sum()) * states[0]


@pytest.mark.parametrize(("temperature", "accuracy"), [(0.002, 3e-3), (0.005, 1e-2)])
def test_the_error_bar_covers_the_field_of_the_baths_errors(temperature, accuracy):
    field = -0.0367  # it cancels the exchange field, so that the moment is free
    gammas = [h * np.sqrt(np.clip(1 - ((OMEGA - c) / w) ** 2, 0, None)) for h, c, w in BANDS]
    sites = np.array([gauss_sites(gamma) for gamma in gammas])
    levels = -U / 2 + np.array([-field, field])
    exact = diagonalise(U, levels, sites, temperature, np.array([1j])).occupations
    assert 0.4 < exact[0] < 0.6

    bath = heom_mpi.Bath.tabulated(OMEGA, np.array(gammas)[:, :, None, None])
    model = heom_mpi.hubbard(U, mu=U / 2, field=field)
    result = heom_mpi.solve_impurity(model, bath, temperature, accuracy=accuracy, frequencies=8)
    missed = np.abs(result.observables["occupations"].ravel() - exact)
    assert result.converged and np.all(missed <= 1.5 * result.error["occupations"].ravel())
    assert missed.max() < accuracy
