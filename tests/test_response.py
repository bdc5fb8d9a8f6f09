import numpy as np
import pytest
from scipy.integrate import quad, simpson, trapezoid
from scipy.special import expit

from heom_mpi import Bath, InputError, hubbard, operators, solve_impurity

UP, DOWN = operators()[:, 0]
SPIN, CHARGE = UP.T @ UP - DOWN.T @ DOWN, UP.T @ UP + DOWN.T @ DOWN
BATH, T = Bath.lorentzian(0.8, 2.0), 0.4
PAIRS = {
    "spin": (SPIN, SPIN),
    "charge": (CHARGE, CHARGE),
    "mixed": (CHARGE, UP.T @ UP @ DOWN.T @ DOWN),
    "green": (UP, UP.T),
    "transverse": (UP.T @ DOWN + DOWN.T @ UP,) * 2,
}


@pytest.fixture(scope="module")
def result():
    times = np.linspace(0, 30, 1201)
    return solve_impurity(
        hubbard(2.0, mu=0.6),
        BATH,
        T,
        correlations=PAIRS,
        times=times,
        accuracy=2e-4,
        frequencies=16,
    )


@pytest.mark.parametrize("name", PAIRS)
def test_time_and_frequency_agree(result, name):
    parts, omega = result.response[name], np.array([0.0, 0.5, 2.0])
    transformed = simpson(
        np.exp(1j * omega[:, None] * parts["time"]) * parts["chi_time"], x=parts["time"]
    )
    np.testing.assert_allclose(
        transformed, np.interp(omega, parts["omega"], parts["chi"]), atol=2e-3
    )
    assert trapezoid(parts["C"], parts["omega"]) / (2 * np.pi) == pytest.approx(
        parts["C_time"][0], abs=2e-3
    )


@pytest.mark.parametrize("name", ["spin", "charge", "mixed"])
def test_fluctuation_and_dissipation(result, name):
    parts = result.response[name]
    near = np.abs(parts["omega"]) < 8
    omega, correlation, chi = (parts[key][near] for key in ("omega", "C", "chi"))
    np.testing.assert_allclose(
        np.tanh(omega / (2 * T)) * correlation, 2 * expit(omega / T) * chi.imag, atol=1e-3
    )


def test_an_odd_pair_gives_g_and_spin_is_isotropic(result):
    green, spin, transverse = (result.response[name] for name in ("green", "spin", "transverse"))
    np.testing.assert_allclose(
        -np.interp(result.omega, green["omega"], green["chi"]), result.G[0, :, 0, 0], atol=2e-3
    )
    assert transverse["static"] == pytest.approx(spin["static"], abs=2e-3)


def test_static_susceptibilities_are_derivatives(result):
    def observed(name, **keys):
        return solve_impurity(
            hubbard(2.0, **keys), BATH, T, accuracy=2e-4, frequencies=4
        ).observables[name]

    spin = observed("magnetization", mu=0.6, field=0.02) / 0.02
    charge = (observed("filling", mu=0.62) - observed("filling", mu=0.58)) / 0.04
    assert result.response["spin"]["static"] == pytest.approx(spin, rel=3e-3)
    assert result.response["charge"]["static"] == pytest.approx(charge, rel=3e-3)


def test_without_interaction_the_current_is_landauers():
    leads = [
        Bath.lorentzian(0.3, 3.0).at(mu=0.8),
        Bath.lorentzian(0.2, 2.0, 0.5).at(mu=-0.4, temperature=0.5),
    ]
    result = solve_impurity(hubbard(0.0, mu=-0.2), leads, 0.1)

    def flow(w):
        left, right = 0.9 / (w + 3j), 0.4 / (w - 0.5 + 2j)
        transmission = 4 * left.imag * right.imag / abs(w - 0.2 - left - right) ** 2
        return transmission * (expit((0.8 - w) / 0.1) - expit((-0.4 - w) / 0.5)) / np.pi

    current = quad(flow, -30, 30, points=[-0.4, 0.8])[0]
    np.testing.assert_allclose(result.observables["current"], [current, -current], rtol=2e-4)


def test_the_interacting_current_is_that_of_meir_and_wingreen():
    leads = [Bath.lorentzian(0.25, 4.0).at(mu=mu) for mu in (0.5, -0.5)]
    result = solve_impurity(hubbard(3.0), leads, 0.3)
    w = result.omega
    window = expit((0.5 - w) / 0.3) - expit((-0.5 - w) / 0.3)
    expected = trapezoid(2 * 4 / (w**2 + 16) * window * result.A[0, :, 0], w)
    assert result.observables["current"][0] == pytest.approx(
        expected, abs=2 * result.error["current"][0]
    )


def test_operators_of_mixed_parity_are_refused():
    with pytest.raises(InputError, match="both operators must be even"):
        solve_impurity(hubbard(1.0), BATH, T, correlations={"bad": (UP, CHARGE)})
