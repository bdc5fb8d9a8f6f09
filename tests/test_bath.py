import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import expit

from heom_mpi.physics.bath import pade
from heom_mpi.physics.bath.balance import balance, reordered, rotated
from heom_mpi.physics.bath.fit import FitTarget, fit_lorentzians
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import thermal_modes
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.shapes import Semicircle, Tabulated
from heom_mpi.physics.bath.smoothing import Mesh, matsubara_points

AXIS = np.linspace(-8, 8, 161)
TWO_TERMS = Lorentzians(np.array([-1 - 0.5j, 2 - 1.5j]), np.array([0.4, 0.6])[:, None, None] + 0j)


def target_of(shape, temperature=0.1):
    matsubara = matsubara_points(temperature, 10)
    return FitTarget(shape.gamma, 1.0, matsubara, shape.delta(matsubara))


@pytest.mark.parametrize("temperature", [0.005, 0.05, 5.0])
def test_pade_order_is_the_smallest_that_meets_the_tolerance(temperature):
    order = pade.smallest_order(AXIS, np.ones(len(AXIS)), temperature, 1e-7)
    errors = [
        np.abs(pade.PadeFermi.of_order(n, temperature)(AXIS) - expit(-AXIS / temperature)).max()
        for n in (order - 1, order)
    ]
    assert errors[1] <= 1e-7 < errors[0]


@given(st.sampled_from([0.0, 1e-13, 1e-7, 3e-3, 0.02, 1.0]), st.floats(-1, 1))
def test_modes_give_gamma_times_fermi_even_where_two_poles_meet(offset, mu):
    temperature = 0.3
    poles = np.array([mu - 1j * np.pi * temperature * (1 + offset), 1 - 2j])
    bath = Lorentzians(poles, np.array([0.5, 0.3 + 0.1j])[:, None, None])
    modes = thermal_modes(bath, pade.PadeFermi.of_order(12, temperature, mu))
    expected = bath.gamma(AXIS).ravel() * expit((mu - AXIS) / temperature)
    np.testing.assert_allclose(modes.gamma_filled(AXIS).ravel(), expected, atol=1e-10)
    np.testing.assert_allclose(modes.delta(AXIS), bath.delta(AXIS), atol=1e-10)
    assert np.abs(modes.filled).max() < 20


@pytest.mark.parametrize("plain", [False, True])
def test_the_fit_finds_two_lorentzians_with_two_terms(plain):
    fit = fit_lorentzians(target_of(TWO_TERMS), 1e-7, range(1, 10), plain)
    np.testing.assert_allclose(np.sort(fit.lorentzians.poles), TWO_TERMS.poles, atol=1e-6)
    assert not plain or not fit.lorentzians.amplitudes.imag.any()


def test_the_fit_takes_the_fewest_terms():
    omega = np.linspace(-8, 8, 4001)
    shape = Tabulated(PiecewiseLinear(omega, np.exp(-((omega - 0.5) ** 2))[:, None, None]))
    fit = fit_lorentzians(target_of(shape), 1e-4, range(1, 30))
    assert np.abs(fit.lorentzians.gamma(AXIS) - shape.gamma(AXIS)).max() < 1.1e-4
    assert (
        fit_lorentzians(target_of(shape), 1e-4, range(1, len(fit.lorentzians.poles))).error > 1e-4
    )


@pytest.mark.parametrize("symmetric", [False, True])
def test_balancing_keeps_the_bath_and_makes_every_set_of_modes_decay(symmetric):
    bath = Lorentzians(np.array([-1j]), np.ones((1, 1, 1)) + 0j) if symmetric else TWO_TERMS
    modes = thermal_modes(bath, pade.PadeFermi.of_order(14, 0.05))
    balanced = balance(modes, 1.0, particle_hole=symmetric)
    few = balanced.modes.leading(balanced.needed(1e-5))
    assert len(few) < len(modes)
    np.testing.assert_allclose(few.gamma_filled(AXIS), modes.gamma_filled(AXIS), atol=1e-4)
    assert np.linalg.eigvalsh(few.rates + few.rates.conj().T).min() > -1e-6
    assert np.iscomplexobj(few.rates) != symmetric


@given(st.floats(-30, 30), st.sampled_from([0.02, 1.0, 1e4]))
def test_table_transform_equals_quadrature(real, imaginary):
    table = PiecewiseLinear(
        np.array([-1, -1e-99, 1e-99, 0.5, 0.5 + 1e-12, 2]), np.array([1, 2, 2, 1, 3, 0.5])
    )
    z = complex(real, imaginary)
    expected = quad(
        lambda x: table(np.array([x]))[0] / (z - x),
        -1,
        2,
        points=[0, 0.5],
        complex_func=True,
        limit=200,
    )[0]
    assert table.hilbert(np.array([z]))[0] == pytest.approx(expected, rel=1e-7)


def test_thinning_keeps_a_step():
    omega = np.linspace(-2, 2, 100_001)
    table = PiecewiseLinear(omega, np.cos(omega) * (np.abs(omega) < 1))
    thinned, deviation = table.thinned(2000)
    assert len(thinned.nodes) <= 2000 and deviation < 1e-5
    np.testing.assert_allclose(thinned(omega), table.values, atol=2e-5)


@pytest.mark.parametrize("blur", [0.0, 0.9])
def test_smoothing_keeps_the_matsubara_values(blur):
    shape, mesh = Semicircle(1.0, 2.0, 0.3), Mesh(0.05, 12.0, 0.3, 0.6, blur=blur)
    (smooth, bias), exact = mesh.smoothed(shape.delta), shape.delta(mesh.matsubara)
    matched = mesh.blurred(mesh.matched(smooth, bias, exact, 1e-6))
    before, after = (
        np.abs(np.tensordot(mesh.kernel(mesh.matsubara), g, 1) - exact).max()
        for g in (smooth, matched)
    )
    assert after < 2e-5 < 1e-3 < before
    assert matched.real.min() >= 0


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-13])
def test_a_closer_match_leaves_the_fermi_level_alone(tolerance):
    shape, mesh = Semicircle(1.0, 2.0), Mesh(0.025, 8.0, 0.2, 3.0)
    matched = mesh.matched(*mesh.smoothed(shape.delta), shape.delta(mesh.matsubara), tolerance)
    near = np.abs(mesh.omega) < 0.5
    np.testing.assert_allclose(matched[near], shape.gamma(mesh.omega[near]), atol=5e-3)


@given(st.integers(0, 1000), st.sampled_from([1e-3, 1e-7, 1e-14]), st.sampled_from([1e-4, 0.3]))
def test_values_that_no_bath_has_still_give_a_positive_one(seed, tolerance, noise):
    shape, mesh = Semicircle(1.0, 0.5, 1.0), Mesh(0.1, 8.0, 0.3, 1.0)
    values = shape.delta(mesh.matsubara)
    values *= 1 + noise * np.random.default_rng(seed).normal(size=values.shape)
    matched = mesh.matched(*mesh.smoothed(shape.delta), values, tolerance)
    assert np.isfinite(matched).all() and matched.real.min() >= 0


def test_the_fit_resolves_a_band_far_from_the_fermi_level():
    def gamma(omega):
        return (np.exp(-(omega**2)) + np.exp(-((omega - 100) ** 2)))[:, None, None]

    omega = np.linspace(-10, 110, 6001)
    matsubara = matsubara_points(0.1, 200)
    target = FitTarget(
        gamma, 3.0, matsubara, Tabulated(PiecewiseLinear(omega, gamma(omega))).delta(matsubara)
    )
    fit = fit_lorentzians(target.resolving(1e-3), 1e-3, range(1, 30))
    np.testing.assert_allclose(fit.lorentzians.gamma(omega), gamma(omega), atol=2e-3)


@given(st.integers(0, 1000))
def test_a_turn_of_the_modes_is_undone(seed):
    bath = Lorentzians(np.array([-1.5j, 0.7 - 0.4j]), np.ones((2, 1, 1)) + 0j)
    modes = balance(thermal_modes(bath, pade.PadeFermi.of_order(2, 0.4)), 1.0).modes
    rng, count = np.random.default_rng(seed), len(modes)
    turn = np.linalg.qr(rng.normal(size=(count, count, 2)) @ [1, 1j])[0]
    np.testing.assert_allclose(rotated(modes.in_basis(turn), modes).rates, modes.rates, atol=1e-7)
    shuffled = modes.in_basis(np.eye(count)[rng.permutation(count)])
    np.testing.assert_allclose(reordered(shuffled, modes).rates, modes.rates, atol=1e-12)
