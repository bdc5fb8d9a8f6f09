"""Ordinary problems that are hard for a hierarchy: sharp levels, great heat, and little room."""

import numpy as np
import pytest
from random_campaign.diagonalisation import diagonalise, discrete_delta
from support.commands import IMPURITY, inline, write
from support.exact import assert_within

import heom_mpi
from heom_mpi import Bath, hubbard, solve_impurity
from heom_mpi.physics.bath.levels import Levels
from heom_mpi.physics.bath.smoothing import matsubara_points


def frequencies(temperature, count=200):
    return np.pi * temperature * (2 * np.arange(count) + 1)


def in_levels(sites, U, mu, field, temperature, **solver):
    """The result, and the exact one."""
    sites, omega = np.array(sites, dtype=float), frequencies(temperature)
    bath = Bath.matsubara(omega, discrete_delta(sites, 1j * omega))
    result = solve_impurity(hubbard(U, mu=mu, field=field), bath, temperature, **solver)
    levels, z = np.array([-mu - field, -mu + field]), 1j * omega[:8]
    exact = diagonalise(U, levels, np.array([sites, sites]), temperature, z)
    return result, exact, 1 / (z - levels[:, None] - discrete_delta(sites, z) - exact.self_energy)


def assert_exact(result, exact, green):
    assert_within(result, "double_occupancy", exact.double_occupancy)
    assert_within(result, "occupations", exact.occupations[:, None])
    missed = np.abs(result.matsubara.G[:, :8, 0, 0] - green)
    assert np.all(missed <= 2 * result.error["G"][:, :8, 0, 0])


@pytest.mark.parametrize("seed", range(8))
def test_levels_are_found_from_their_matsubara_values(seed):
    random, z = np.random.default_rng(seed), matsubara_points(0.1, 10.0)
    size, energies = 1 + seed % 2, np.array([-2.0, 0.2, 1.7]) + random.uniform(-0.4, 0.4, 3)
    hoppings = random.normal(size=(3, size)) + 1j * random.normal(size=(3, size))
    amplitudes = hoppings[:, :, None] * hoppings[:, None].conj()
    found = Levels.fitted(z, np.tensordot(1 / (z[:, None] - energies), amplitudes, 1), 1e-7)
    np.testing.assert_allclose(found.energies, energies, atol=1e-6)
    np.testing.assert_allclose(found.amplitudes, amplitudes, atol=1e-5)


@pytest.mark.parametrize(
    ("sites", "U", "mu", "field", "temperature", "accuracy"),
    [
        ([[-2.3, 2.3], [1, 1]], 2.0, 1.0, 0.0, 0.1, 1e-3),
        ([[0.4], [0.8]], 3.0, 1.0, 0.1, 0.15, 3e-3),
        pytest.param([[0, 4], [2, 5]], 5.0, 2.0, 0.2, 0.2, 1e-3, marks=pytest.mark.slow),
        pytest.param([[-1.5, 0.1, 2], [1, 0.5, 1]], 3.0, 1.2, 0, 0.1, 1e-2, marks=pytest.mark.slow),
    ],
)
def test_a_bath_of_sharp_levels_is_exact(sites, U, mu, field, temperature, accuracy):
    result, *exact = in_levels(sites, U, mu, field, temperature, accuracy=accuracy)
    assert_exact(result, *exact)
    assert result.details["bath"]["0"]["widened"] and result.A.min() > -1e-9


def test_sharp_levels_meet_no_target_on_the_real_axis():
    with pytest.warns(RuntimeWarning, match="spectrum of sharp levels is broadened"):
        in_levels([[0.4], [0.8]], 3.0, 1.5, 0.0, 0.3, accuracy=0.03, spectrum_accuracy=0.5)


def test_smooth_matsubara_data_keep_their_real_axis():
    omega = frequencies(1.0)
    result = solve_impurity(hubbard(2.0), Bath.matsubara(omega, 0.6 / (1j * omega + 2j)), 1.0)
    assert not result.details["bath"]["0"]["widened"]


@pytest.mark.slow
def test_a_square_lattices_bath_on_eight_by_eight_points():
    """Its Delta is that of twelve levels; six have its Matsubara values to 6e-4."""
    k, omega = np.cos(2 * np.pi * np.arange(8) / 8), frequencies(0.1)
    z, bands = 1j * omega, -2 * (k[:, None] + k).ravel()
    delta = z - 1 / (1 / (z[:, None] - bands)).mean(axis=1)
    result = solve_impurity(hubbard(2.0, mu=0.0), Bath.matsubara(omega, delta), 0.1)
    levels = Levels.fitted(z[:12], delta[:12, None, None], 4e-4)
    sites = np.array([levels.energies, np.sqrt(levels.amplitudes[:, 0, 0].real)])
    assert sites.shape == (2, 6) and np.abs(discrete_delta(sites, z) - delta).max() < 6e-4
    exact = diagonalise(2.0, np.zeros(2), np.array([sites, sites]), 0.1, z[:1])
    assert_within(result, "double_occupancy", exact.double_occupancy, 5e-5)
    assert_within(result, "filling", exact.occupations.sum(), 2e-4)


def test_a_temperature_in_kelvin_is_solved_and_questioned():
    """The atom's, with the fugacity x from n = (2x + 2x^2 y) / (1 + 2x + x^2 y), y = exp(-U/T)."""
    model = {"U": 4.0, "filling": 0.85, "temperature": 300}
    with pytest.warns(UserWarning, match="Is it in kelvin"):
        result = heom_mpi.run({"model": model, "lattice": {"kind": "square", "t": 0.4}})
    y = np.exp(-4 / 300)
    x = np.roots([(2 - 0.85) * y, 2 - 2 * 0.85, -0.85]).max()
    assert_within(result, "double_occupancy", x**2 * y / (1 + 2 * x + x**2 * y), 1e-6)


def test_a_loop_whose_second_bath_does_not_fit_ends_with_its_first_result(capsys):
    config = "model = {U = 3.0, temperature = 0.5}\nlattice = {}\nsolver.max_unknowns = 1500\n"
    assert "limit of 1,500" in inline(capsys, "run", write("a.toml", config), expect=3).out
    assert heom_mpi.load("a.h5").history["unknowns"].max() <= 1500


@pytest.mark.parametrize("truncation", ["auto", "weight"])
def test_little_room_gives_the_best_result_that_fits(capsys, truncation):
    words = ["run", write("a.toml", IMPURITY), "--set=model.temperature=0.02"]
    inline(capsys, *words, "-o", "free.h5")
    limits = ["--set=solver.max_unknowns=1800", f"--set=solver.truncation={truncation}"]
    assert "limit of 1,800" in inline(capsys, *words, *limits, expect=3).out
    small, free = heom_mpi.load("a.h5"), heom_mpi.load("free.h5")
    assert small.history["unknowns"].max() <= 1800 < free.history["unknowns"][1]
    missed = abs(small.observables["double_occupancy"] - free.observables["double_occupancy"])
    assert missed < 2 * small.error["double_occupancy"] < 0.1
    inline(capsys, "check", *words[1:], *limits)
    inline(capsys, *words, *limits, "--set=solver.cap=10", "--force", expect=2)
