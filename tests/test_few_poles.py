"""Baths that keep only Delta(i w_n), with the fewest poles."""

import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_campaign import problems
from support import exact

from heom_mpi import Bath, Hierarchy, hubbard, operators, solve_impurity
from heom_mpi.accuracy import softening, tolerances
from heom_mpi.accuracy.discrete import DiscreteBath
from heom_mpi.app.api.solving import impurity_problem
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.physics.bath.few_poles import allowed_mismatch, fewest_poles
from heom_mpi.physics.bath.fit import FitTarget
from heom_mpi.physics.bath.piecewise import hat_transforms
from heom_mpi.physics.bath.shapes import Semicircle
from heom_mpi.physics.bath.smoothing import matsubara_points

MODEL = {"U": 6.0, "mu": 3.5, "temperature": 0.1}
OMEGA = (2 * np.arange(150) + 1) * np.pi * MODEL["temperature"]


def copper_oxide(z, points=10):
    """Delta of the d level of a CuO2 plane, summed over a coarse k-grid."""
    k = 2 * np.pi * (np.arange(points) + 0.5) / points
    x, y = (np.sin(each.ravel() / 2) for each in np.meshgrid(k, k))
    hopping = np.zeros((points**2, 3, 3))
    hopping[:, 0, 1], hopping[:, 0, 2], hopping[:, 1, 2] = 2.4 * x, -2.4 * y, -2.4 * x * y
    energies, states = np.linalg.eigh(hopping + hopping.swapaxes(1, 2) + np.diag([0, -3.5, -3.5]))
    z = z + np.median(energies[:, 2]) + 0.05
    return z - points**2 / ((states[:, 0] ** 2).ravel() / (z[:, None] - energies.ravel())).sum(1)


def solved(bath, **solver):
    model = hubbard(MODEL["U"], mu=MODEL["mu"])
    return solve_impurity(model, bath, MODEL["temperature"], **solver)


def poles_of(result):
    (fit, *_) = result.details["fit"].values()
    return len(fit["poles"])


def fitted(delta, temperature, reach, tolerance):
    z = matsubara_points(temperature, 2 * reach)
    target = FitTarget(None, np.sqrt(temperature * reach), z, delta(z))
    return fewest_poles(delta, target, reach, tolerance)


@settings(max_examples=6)
@given(st.floats(-6, -3), st.floats(0.5, 2), st.floats(0.03, 0.3), st.floats(0.01, 100))
def test_few_poles_are_positive_and_have_every_matsubara_value(center, width, temperature, unit):
    def delta(z):
        bands = Semicircle(6 / width, width, center), Semicircle(0.7, 1.5, 0.3)
        return unit * sum(band.delta(z / unit) for band in bands)

    tolerance = 2e-3 / unit
    bath = fitted(delta, unit * temperature, unit * 8, tolerance)
    z = 1j * np.pi * unit * temperature * (2 * np.arange(300) + 1)
    missed = np.abs(bath.delta(z) - delta(z)).ravel()
    assert len(bath.poles) <= 5
    assert (missed <= 1.1 * allowed_mismatch(z, delta(z), tolerance)).all()
    assert bath.gamma(unit * np.linspace(-50, 50, 20_001)).real.min() > -5e-3 * unit


def test_a_matrix_stays_positive_and_keeps_time_reversal():
    def delta(z):
        ligands = np.array([[1, 0.3], [0.3, 0.4]]) * Semicircle(4, 1.5, -4).delta(z)
        return ligands + np.array([[0.5, -0.2], [-0.2, 1]]) * Semicircle(0.8, 2, 0.3).delta(z)

    bath = fitted(delta, 0.05, 6, 2e-3)
    z = 1j * np.pi * 0.05 * (2 * np.arange(300) + 1)
    gamma = bath.gamma(np.linspace(-30, 30, 3001))
    missed = np.abs(bath.delta(z) - delta(z)).max(axis=(1, 2))
    assert len(bath.poles) <= 4
    assert (missed <= 1.1 * allowed_mismatch(z, delta(z), 2e-3)).all()
    assert np.abs(gamma.imag).max() < 1e-9 and np.linalg.eigvalsh(gamma).min() > -5e-3


def test_a_sharp_level_has_no_few_broad_poles():
    assert fitted(lambda z: 1 / (z - 1)[:, None, None], 0.05, 2, 1e-5) is None


@pytest.mark.parametrize("share", [tolerances.POLES_SHARE, 10.0])
def test_a_coarse_k_grid_agrees_with_diagonalisation(share, monkeypatch, caplog):
    """With the larger share the first poles are too few, which the run must find and mend."""
    monkeypatch.setattr(tolerances, "POLES_SHARE", share)
    with caplog.at_level(logging.INFO, "heom_mpi"):
        result = solved(Bath.matsubara(OMEGA, copper_oxide(1j * OMEGA)), accuracy=5e-3)
    exact.assert_honest(problems.RandomProblem("a", "narrow", MODEL, {}, copper_oxide), result)
    assert poles_of(result) <= 4
    assert ("refining the smoothing" in caplog.text) == (share > 1)


def test_the_dozen_levels_of_a_cold_k_grid_take_few_poles_and_are_not_widened():
    temperature = 0.025
    z = 1j * np.pi * temperature * (2 * np.arange(400) + 1)
    cosines = np.cos(2 * np.pi * np.arange(8) / 8)
    band = -2 * np.add.outer(cosines, cosines).ravel()
    delta = z - 1 / np.mean(1 / (z[:, None] - band), axis=1)
    problem = impurity_problem(hubbard(2.0, mu=0.0), Bath.matsubara(z.imag, delta), temperature)[0]
    assert DiscreteBath.of(problem, Settings(accuracy=1e-2)) is None


def test_the_band_of_a_table_covers_what_few_poles_change(monkeypatch):
    omega = np.linspace(-6, 2, 801)
    bands = Semicircle(9.0, 0.9, -4.5), Semicircle(0.7, 1.5, 0.2)
    bath = Bath.tabulated(omega, sum(band.gamma(omega) for band in bands).real.ravel())
    monkeypatch.setattr(softening, "COSTLY", 0)  # so that a quick run counts as costly
    few = solved(bath, accuracy=5e-3)
    monkeypatch.setattr(softening, "SMALLER", 0.0)
    close = solved(bath, accuracy=5e-3)
    assert few.converged and poles_of(few) <= 4 < poles_of(close)
    exact.assert_within(few, "filling", close.observables["filling"], close.error["filling"])
    grid = np.linspace(-9, 5, 1401)
    found, band = (np.interp(grid, few.omega, a[0, :, 0]) for a in (few.A, few.error["A"]))
    missed = np.abs(found - np.interp(grid, close.omega, close.A[0, :, 0]))
    # The band is an estimate, and is held to what one and two standard deviations cover.
    assert np.mean(missed <= band) > 0.68 and np.mean(missed <= 2 * band) > 0.95


def test_a_hierarchy_keeps_the_real_axis_of_its_bath(monkeypatch):
    """Its functions have no error band. With so weak a U, G is that of a free level."""
    monkeypatch.setattr(softening, "COSTLY", 0)
    monkeypatch.setattr(softening, "SMALLER", np.inf)
    omega = np.linspace(-6, 2, 801)
    bands = Semicircle(9.0, 0.9, -4.5), Semicircle(0.7, 1.5, 0.2)
    bath = Bath.tabulated(omega, sum(band.gamma(omega) for band in bands).real.ravel())
    hierarchy = Hierarchy(hubbard(1e-3, mu=0.5), bath, 0.2, accuracy=1e-2)
    up = operators()[0, 0]
    z = np.linspace(-3, 3, 13) + 0.5j
    expected = 1 / (z + 0.5 - sum(band.delta(z) for band in bands).ravel())
    found = hierarchy.green(hierarchy.steady_state(), up, up.T, z)
    np.testing.assert_allclose(found, expected, atol=1e-2)


def test_hat_transforms_are_those_of_a_constant_and_a_line():
    nodes = np.array([-1.0, -0.3, -0.2999, 0.5, 2.0])
    z = np.array([0.1j, 0.4 + 2j, 50j])
    logarithm = np.log((z + 1) / (z - 2))
    np.testing.assert_allclose(hat_transforms(nodes, z) @ np.ones(5), logarithm, rtol=1e-10)
    np.testing.assert_allclose(hat_transforms(nodes, z) @ nodes, z * logarithm - 3, rtol=1e-8)
