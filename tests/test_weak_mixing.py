"""Weak mixing stays out of the hierarchy, counts in the error, and is taken in where it matters."""

import numpy as np
import pytest
from random_campaign import diagonalisation
from support import crystals
from support.commands import inline
from support.mixed_exact import diagonalised

import heom_mpi as hm
from heom_mpi.accuracy import weak_mixing
from heom_mpi.linalg.krylov import direct
from heom_mpi.linalg.krylov.interfaces import MATRIX_FREE
from heom_mpi.physics.bath.smoothing import matsubara_points
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.local import LocalModel

SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
BETWEEN_ORBITALS = np.kron(np.eye(2), SWAP)
PATTERNS = (
    BETWEEN_ORBITALS,
    np.kron(SWAP, np.eye(2)),  # a transverse field
    np.kron([[0, 1], [-1, 0]], [[0, 1], [-1, 0]]),  # spin-orbit coupling
    np.diag([0.0, 1, 0, 1]),  # a difference between the orbitals
)


def with_levels(hamiltonian, levels):
    return LocalModel(hamiltonian).with_levels_added(levels).hamiltonian


def true_over_estimated(seed):
    """For G and for the density matrix, of two orbitals with a bath site each."""
    random = np.random.default_rng([5, seed])
    U, T, hopping, splitting = np.exp(
        random.uniform(*np.log([[0.3, 0.02, 0.05, 0.01], [12, 0.5, 1, 2]]))
    )
    model = hm.hubbard(
        U,
        J=U * random.uniform(0, 0.25),
        orbitals=2,
        mu=random.uniform(-0.5, U),
        field=random.choice([0, 0, 0.1]),
        crystal_field=[0, random.choice([0, splitting])],
        interaction=str(random.choice(["kanamori", "density"])),
    )
    weak = 1e-4 * PATTERNS[seed % len(PATTERNS)]
    in_levels, in_bath = [(1, 0), (0, 1), (1, random.normal())][seed % 3]
    energy, z = random.uniform(-1, 1), matsubara_points(T, 3 * U + 4)
    found = []
    for strength in (0, 1):
        whole = with_levels(model, strength * in_levels * weak)
        hoppings = hopping * np.eye(4) + strength * in_bath * weak
        delta = np.multiply.outer(1 / (z - energy), hoppings @ hoppings.T)
        inverse = np.multiply.outer(z, np.eye(4)) - LocalModel(whole).levels - delta
        found.append((inverse, *diagonalised(whole, [energy] * 4, hoppings, T, z)))
    (without, green, density), (inverse, true_green, true_density) = found
    sigma = without - np.linalg.inv(green)
    values = {
        "G": np.linalg.inv(inverse - sigma),
        "Sigma": sigma,
        "occupations": density.diagonal(),
    }
    local = LocalModel(model)
    charges = Charges.of(local, tuple((f,) for f in range(4)))
    effects = weak_mixing.effects(values, without - inverse, z.imag, local.repulsion, charges)
    return (
        np.abs(true_green - values["G"]).max() / effects.green.max(),
        np.abs(true_density - density).max() / effects.density.max(),
    )


@pytest.mark.parametrize("seeds", [range(36), pytest.param(range(36, 300), marks=pytest.mark.slow)])
def test_the_estimate_covers_exact_diagonalisation_and_is_not_idle(seeds):
    ratios = np.array([true_over_estimated(seed) for seed in seeds])
    print(np.percentile(ratios, [50, 100], axis=0))
    assert ratios.max() < 1.2
    assert np.median(ratios, axis=0).min() > 0.08


def assert_exact_within_errors(hamiltonian, gamma, temperature, accuracy):
    """Returns the result and the true <a_g† a_f>, in narrow semicircles of these heights."""
    omega = 0.5 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 201))
    shape = np.sqrt(np.maximum(1 - 4 * omega**2, 0))
    bath = hm.Bath.tabulated(omega, np.multiply.outer(shape, np.diag(gamma)))
    result = hm.solve_impurity(hamiltonian, bath, temperature, accuracy=accuracy, frequencies=8)
    z = diagonalisation.matsubara_sample(temperature)[0]
    delta = 0.5 / (z + np.sqrt(z - 0.5) * np.sqrt(z + 0.5))
    starts = diagonalisation.first_sites(delta, temperature, 2)
    energies, hoppings = diagonalisation.fitted_sites(delta, temperature, starts)
    hoppings = np.kron(np.diag(np.sqrt(np.tile(gamma, 2))), hoppings)
    z = 1j * result.matsubara.omega[:4]
    green, density = diagonalised(hamiltonian, np.tile(energies, 4), hoppings, temperature, z)
    found = LocalModel(hamiltonian).one_body_density(result.details["hierarchy"]["density_matrix"])
    assert result.converged
    assert (np.abs(result.matsubara.G[0, :4] - green[:, :2, :2]) <= result.error["G"][0, :4]).all()
    assert np.abs(found - density).max() <= result.error["occupations"].max()
    return result, density


def test_a_weak_level_and_a_small_difference_stay_out_and_are_counted():
    model = hm.hubbard(
        1.0, J=0.1, orbitals=2, mu=0.3, crystal_field=[0, 2e-3], interaction="density"
    )
    model = with_levels(model, 2e-3 * BETWEEN_ORBITALS)
    result, density = assert_exact_within_errors(model, [0.3, 0.301], 0.25, 1e-2)
    assert abs(density[0, 1]) < result.error["budget"]["mixing"] < 1e-2
    assert result.error["spectrum_budget"]["mixing"] > 0
    assert list(result.details["points"]) == ["G[0,0]"]


def test_a_free_orbital_moment_takes_its_weak_level_in(monkeypatch):
    monkeypatch.setattr(weak_mixing, "WORTH_TRYING", 3.0)
    model = hm.hubbard(6.0, J=0.3, orbitals=2, mu=2.5, interaction="density")
    model = with_levels(model, 8e-3 * BETWEEN_ORBITALS)
    result, density = assert_exact_within_errors(model, [0.1, 0.15], 0.1, 1e-2)
    assert abs(density[0, 1]) > 1.5e-2 and result.error["budget"]["mixing"] == 0
    assert len(result.history["rung"]) > 3, "the run did not begin without the level"


def test_a_current_through_the_weakest_element_is_landauers():
    hop, width = 1e-3, 2.0
    model = with_levels(hm.hubbard(0.0, orbitals=2), hop * BETWEEN_ORBITALS)
    leads = [
        hm.Bath.lorentzian(np.diag(heights), width).at(mu=mu)
        for heights, mu in (([0.3, 0], 0.4), ([0, 0.3], -0.4))
    ]
    result = hm.solve_impurity(model, leads, 0.3, accuracy=1e-2, frequencies=8)
    omega = np.linspace(-8, 8, 4001)
    delta = 0.3 * width / (omega + 1j * width)
    transmission = 4 * delta.imag**2 * np.abs(hop / ((omega - delta) ** 2 - hop**2)) ** 2
    window = (np.tanh((omega + 0.4) / 0.6) - np.tanh((omega - 0.4) / 0.6)) / 2
    expected = (transmission * window).sum() * (omega[1] - omega[0]) / np.pi
    assert result.observables["current"][0] == pytest.approx(expected, rel=1e-2)


def test_a_flavour_without_a_bath_keeps_its_only_link():
    model = with_levels(
        hm.hubbard(0.0, orbitals=2, crystal_field=[0, 0.2]), 5e-3 * BETWEEN_ORBITALS
    )
    bath = hm.Bath.lorentzian(np.diag([0.3, 0]), 2.0)
    result = hm.solve_impurity(model, bath, 0.5, accuracy=1e-2, frequencies=8)
    assert result.error["budget"]["mixing"] == 0
    assert result.observables["occupations"][0, 1] == pytest.approx(1 / (1 + np.exp(0.4)), abs=1e-2)


def free_density(green_at, temperature):
    """<a_g† a_f> from the G(z) of a real H, by a Matsubara sum with its tail in 1 / w^2."""
    green = green_at(1j * np.pi * temperature * (2 * np.arange(1000) + 1)).real
    return np.eye(green.shape[-1]) / 2 + 2 * temperature * (green.sum(axis=0) + 1000 * green[-1])


def test_a_response_has_all_the_mixing():
    """Without the weak level, a†_0 a_1 would not respond to the first orbital's level at all."""
    levels, heights = np.array([[0.3, 4e-3], [4e-3, 0.5]]), np.diag([0.1, 0.2])
    up, down = hm.operators(2)
    hop = sum(a[0].T @ a[1] + a[1].T @ a[0] for a in (up, down))
    result = hm.solve_impurity(
        with_levels(hm.hubbard(0.0, orbitals=2), np.kron(np.eye(2), levels)),
        hm.Bath.lorentzian(heights, 1.0),
        0.5,
        correlations={"cross": (hop, sum(a[0].T @ a[0] for a in (up, down)))},
        accuracy=1e-2,
        frequencies=8,
    )

    def average(change):
        def green(z):
            z = z[:, None, None]
            return np.linalg.inv(z * np.eye(2) - levels - np.diag([change, 0]) - heights / (z + 1j))

        return 4 * free_density(green, 0.5)[0, 1]

    assert result.error["budget"]["mixing"] > 0
    expected = (average(-1e-3) - average(1e-3)) / 2e-3
    assert result.response["cross"]["static"].real == pytest.approx(expected, rel=0.1)


def noisy(level):
    return crystals.E_G | {(0, 0, 0): np.array([[0, level], [level, 0.6]]) + 0j}


def assert_direct_sum(model, result):
    def green(z):
        zeta = np.multiply.outer(z + result.observables["mu"], np.eye(2))
        return crystals.direct_sum(model, zeta, 24)

    z = 1j * result.matsubara.omega[:3]
    np.testing.assert_allclose(result.matsubara.G[0, :3], green(z), atol=1e-4)
    local = LocalModel(hm.hubbard(0.0, orbitals=2))
    found = local.one_body_density(result.details["hierarchy"]["density_matrix"])[:2, :2]
    assert np.abs(found - free_density(green, 0.3)).max() <= result.error["occupations"].max()


def test_the_lattice_sees_the_level_that_its_impurity_leaves_out(capsys, monkeypatch):
    """The run is resumed, so what it leaves out passes through a checkpoint."""
    monkeypatch.setattr(weak_mixing, "WORTH_TRYING", 3.0)
    model = noisy(0.01)
    config = crystals.config_file(model, {}, orbitals=2, mu=0.1, interaction="density")
    inline(
        capsys,
        "run",
        config,
        "--set=dmft.max_iterations=1",
        "--set=dmft.start=lorentzian",
        expect=3,
    )
    inline(capsys, "run", config, "--set=dmft.start=lorentzian", "--resume")
    result = hm.load("a.h5")
    assert 0 < result.error["budget"]["mixing"] < 5e-3
    assert abs(result.matsubara.G[0, 0, 0, 1]) > 1e-3
    assert_direct_sum(model, result)


def test_a_loop_takes_in_what_limits_it(monkeypatch, caplog):
    caplog.set_level("INFO", "heom_mpi")
    monkeypatch.setattr(weak_mixing, "WORTH_TRYING", 100.0)
    monkeypatch.setattr(weak_mixing, "NOISE_IN_DIFFERENCES", 0.0)
    model = noisy(0.15)
    result = crystals.solve(model, {}, crystals.ROUGH, orbitals=2, mu=0.1)
    assert result.error["budget"]["mixing"] == 0
    assert caplog.text.count("refining the weak mixing") == 1
    assert_direct_sum(model, result)


def test_two_whole_tiers_are_factorised_if_the_iteration_fails(monkeypatch):
    calls = []
    solve = direct.DirectSolver.solve
    monkeypatch.setattr(direct.DirectSolver, "solve", lambda *a: calls.append(1) or solve(*a))
    monkeypatch.setattr(direct, "MOST_DENSE", 150)
    monkeypatch.setitem(vars(MATRIX_FREE), "most_iterations", 1)
    heights, levels = np.diag([2.0, 12]), [0.7, 1.8]
    model = hm.hubbard(0.0, orbitals=2, crystal_field=levels)
    bath = hm.Bath.lorentzian(heights, 0.15, 0.1)
    result = hm.solve_impurity(model, bath, 0.1, accuracy=1e-3, frequencies=8)

    def green(z):
        z = z[:, None, None]
        return np.linalg.inv(z * np.eye(2) - np.diag(levels) - 0.15 * heights / (z - 0.1 + 0.15j))

    assert calls and result.converged
    expected = free_density(green, 0.1).diagonal()
    np.testing.assert_allclose(result.observables["occupations"][0], expected, atol=1e-3)
