"""Correlation and response functions, their errors and their checks."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from random_campaign.truth import FURTHER, truth_of
from scipy.integrate import quad, simpson, trapezoid
from scipy.special import expit
from support.exact import impurity, lattice, solve
from support.limits import capped

from heom_mpi import Bath, InputError, hubbard, operators, run, solve_impurity
from heom_mpi.heom.response.correlation import Correlation
from heom_mpi.heom.response.fourier import in_time, spherical_bessels
from heom_mpi.heom.response.growing_poles import damped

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


def test_detailed_balance_gives_what_the_commutator_does():
    """A bias far below T makes a run solve for the commutator, and changes nothing else."""
    pairs = {"mixed": PAIRS["mixed"], "pair": (UP @ DOWN, DOWN.T @ UP.T)}
    thermal, direct = (
        solve_impurity(hubbard(2.0, mu=0.3), leads, 1.0, correlations=pairs, accuracy=3e-3).response
        for leads in (
            Bath.lorentzian(0.2, 1.0).at(mu=0.5),
            [Bath.lorentzian(0.1, 1.0).at(mu=0.5 + bias) for bias in (0, 1e-6)],
        )
    )
    omega = np.linspace(-4, 4, 41)
    for name, key in product(pairs, ("C", "chi")):
        first, second = (
            np.interp(omega, r[name]["omega"], r[name][key]) for r in (thermal, direct)
        )
        np.testing.assert_allclose(first, second, atol=0.01 * np.abs(first).max())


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


def weight(parts):
    return trapezoid(parts["C"], parts["omega"]) / (2 * np.pi)


def assert_statics_are_exact(problem, largest_share, **solver):
    """Within two error bars of exact diagonalisation, which are below a share of the largest."""
    problem = replace(problem, further="susceptibilities")
    result, truth = solve(problem, **solver), truth_of(problem)
    assert result.converged, result.problems
    exact = truth.values[FURTHER].real
    for name, value, bound in zip(("spin", "charge"), exact, truth.errors[FURTHER], strict=True):
        parts = result.response[name]
        assert abs(parts["static"] - value) < 2 * parts["static_error"] + bound
        assert parts["static_error"] < largest_share * exact.max()
        assert parts["static_error"] == np.interp(0, parts["omega"], parts["chi_error"])
        assert parts["C"].real.min() >= 0
    return result


def test_the_moment_of_a_mott_insulator_has_its_weight_and_obeys_curies_law():
    problem = lattice({"U": 7.0, "temperature": 0.15}, {"kind": "bethe", "t": 1.0})
    result = assert_statics_are_exact(problem, 0.003, accuracy=3e-3)
    moment = 1 - 2 * result.observables["double_occupancy"][0]
    assert weight(result.response["spin"]) == pytest.approx(moment, abs=2e-3)


def test_the_error_of_a_doped_lattice_counts_the_loop_and_the_filling():
    problem = lattice({"U": 5.0, "temperature": 0.4, "filling": 0.85}, {"kind": "bethe", "t": 1.0})
    assert_statics_are_exact(problem, 0.03, accuracy=1e-2)


def test_the_susceptibilities_at_a_huge_u_are_exact():
    problem = impurity({"U": 1e6, "mu": 0.5, "temperature": 0.5}, {"gamma": 0.2, "width": 1.0})
    assert_statics_are_exact(problem, 0.03, accuracy=1e-2)


def test_a_spin_in_a_huge_field_precesses():
    """It is polarised, so C(t) of its x component is exp(-2iht), and chi(0) is 1 / h."""
    field, pairs, times = 1e5, {"x": PAIRS["transverse"]}, np.array([0, 1e-5, 3e-5])
    hamiltonian = hubbard(2.0, field=field)
    result = solve_impurity(hamiltonian, BATH, T, correlations=pairs, times=times, accuracy=1e-2)
    assert result.converged
    np.testing.assert_allclose(
        result.response["x"]["C_time"], np.exp(-2j * field * times), atol=1e-3
    )
    assert result.response["x"]["static"] == pytest.approx(1 / field, rel=0.01)


@pytest.mark.parametrize("gamma", [1e-6, 1e-10])
def test_an_atom_has_the_susceptibility_of_its_gibbs_state(gamma):
    bath, pairs = Bath.lorentzian(gamma, 2.0), {"n": (CHARGE, CHARGE)}
    result = solve_impurity(hubbard(2.0, mu=0.4), bath, 0.5, correlations=pairs, accuracy=1e-2)
    variance = np.cov([0, 1, 1, 2], aweights=np.exp(np.array([0, 0.4, 0.4, -1.2]) / 0.5), ddof=0)
    assert result.converged and result.response["n"]["static"].imag == 0
    assert result.response["n"]["static"].real == pytest.approx(variance / 0.5, abs=2e-4)
    assert weight(result.response["n"]) == pytest.approx(variance, abs=1e-3)


def test_under_a_bias_a_weakly_coupled_dot_follows_the_rate_equations():
    def filling(mu):
        energies = np.array([0, 2.0]) - mu
        filled = (expit((0.5 - energies) / 0.5) + expit((-0.3 - energies) / 0.5)) / 2
        return np.average([0, 1, 2], weights=np.cumprod([1, *(filled / (1 - filled) * [2, 0.5])]))

    leads = [Bath.lorentzian(1e-6, 2.0).at(mu=mu) for mu in (0.5, -0.3)]
    pairs = {"n": (CHARGE, CHARGE)}
    result = solve_impurity(hubbard(2.0, mu=0.4), leads, 0.5, correlations=pairs, accuracy=1e-2)
    parts, expected = result.response["n"], (filling(0.4001) - filling(0.3999)) / 2e-4
    assert result.converged and abs(parts["static"] - expected) < 2 * parts["static_error"] < 2e-3


def test_without_interaction_the_functions_of_time_follow_wicks_theorem():
    times, omega = np.array([0, 0.5, 2, 6, 1e6]), np.linspace(-200, 200, 40001)
    pairs = {"n": (CHARGE, CHARGE)}
    result = solve_impurity(hubbard(0.0, mu=-0.3), BATH, T, correlations=pairs, times=times)
    spectrum = -(1 / (omega - 0.3 - 1.6 / (omega + 2j))).imag / np.pi
    waves = np.exp(-1j * times[:-1, None] * omega) * spectrum
    empty, filled = (trapezoid(waves * expit(sign * omega / T), omega) for sign in (1, -1))
    exact, parts = np.append(2 * empty * filled.conj(), 0), result.response["n"]
    for key, values in (("C_time", exact), ("chi_time", -2 * exact.imag)):
        assert np.all(np.abs(parts[key] - values) < np.minimum(parts[f"{key}_error"], 2e-3))
        assert parts[f"{key}_error"].max() < 0.03


def atom(pairs, **keys):
    bath = Bath.lorentzian(0.05, 1.0)
    return solve_impurity(
        hubbard(2.0, mu=0.4), bath, 1.0, correlations=pairs, accuracy=0.01, **keys
    )


def test_the_functions_are_bilinear_in_their_operators():
    factors = {"one": (1, 1), "large": (1e11, 1e15j), "tiny": (1e-60, -1e-30)}
    pairs = {name: (a * CHARGE, b * CHARGE) for name, (a, b) in factors.items()}
    pairs["offset"] = (CHARGE + 1e9 * np.eye(4), CHARGE)
    result = atom(pairs, times=[0, 1, 5])
    assert result.converged
    for name, key in product(pairs, ("static", "C_time", "chi_time")):
        found = result.response[name][key] / np.prod(factors.get(name, 1))
        np.testing.assert_allclose(found, result.response["one"][key], atol=1e-4)


@pytest.mark.parametrize("beside", [{}, {"n": (CHARGE, CHARGE)}])
def test_a_correlation_that_a_conserved_charge_forbids_is_zero(beside):
    pairs = {
        "xz": (PAIRS["transverse"][0], SPIN),
        "flip": (UP, DOWN.T),
        "raising": (UP.T @ DOWN,) * 2,
        "identity": (np.eye(4), CHARGE),
        "zero": (SPIN, np.zeros((4, 4))),
    }
    result = atom(pairs | beside, times=[0, 1])
    assert result.converged
    for name, key in product(pairs, ("C", "chi", "static", "C_time", "chi_time")):
        assert not np.any(result.response[name][key])
        assert np.isfinite(result.response[name][f"{key}_error"]).all()


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ((0.5, 1), "the weight of C differs"),
        ((-1, 1), "C is negative"),
        ((1, 1 + 0.5j), "is not real"),
        ((1, 2), "exceeds <dA"),
        ((1, -1), r"chi\(0\) is negative"),
    ],
)
def test_a_response_that_breaks_a_relation_is_not_converged(monkeypatch, factors, words):
    right = Correlation.in_frequency
    monkeypatch.setattr(Correlation, "in_frequency", lambda *both: right(*both) * factors)
    with pytest.warns(RuntimeWarning, match=f"unphysical response n: [^;]*{words}"):
        assert not atom({"n": (CHARGE, CHARGE)}).converged


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-9, -2), st.floats(-2, 2), st.floats(0.01, 1))
def test_a_growing_pole_is_reflected_and_keeps_its_weight(exponent, position, residue):
    rate = 10**exponent
    omega = position + rate * np.sinh(np.linspace(-25, 25, 400))

    def with_rate(rate):
        return lambda z: residue / (z - position + 1j * rate) + 0.5 / (z - 1 + 0.7j)

    found = damped(with_rate(-rate), omega + 1e-11j, 1e-7)
    np.testing.assert_allclose(found(omega + 0j), with_rate(rate)(omega), rtol=1e-4, atol=1e-4)


def test_the_transform_of_a_lorentzian_is_an_exponential_at_any_time():
    rate, times = 1e-6, np.append(0, np.geomspace(1, 1e7, 300))
    omega = 2 + rate * np.sinh(np.linspace(-20, 20, 800))
    found = in_time(lambda w: 2 * rate / ((w[:, None] - 2) ** 2 + rate**2), omega, times)
    np.testing.assert_allclose(found[:, 0], np.exp(-(rate + 2j) * times), atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"correlations": {1: (SPIN, SPIN)}}, "printable text"),
        ({"correlations": {"a\0b": (SPIN, SPIN)}}, "printable text"),
        ({"correlations": [(SPIN, SPIN)]}, "must be a dictionary"),
        ({"correlations": SPIN}, "must be a dictionary"),
        ({"correlations": {"a": SPIN}}, "two matrices"),
        ({"correlations": {"a": (1e200 * SPIN, SPIN)}}, "at most 1e"),
        ({"correlations": dict.fromkeys(map(str, range(2001)), (SPIN, SPIN))}, "at most 2000"),
        ({"bath": [BATH] * 65}, "at most 64 baths"),
        ({"times": range(10**12)}, "at most 100,001"),
        ({"times": np.array([0, 1j])}, "must be real"),
        ({"times": np.array(2.0)}, "ascending list"),
        ({"times": [-1, 0]}, "between 0 and"),
        ({"times": [0, 1e9]}, "at most 1e\\+07 over the energy scale"),
        ({"omega": [0, 1e300]}, "must lie between"),
        ({"omega": [10**400]}, "array of numbers"),
        ({"comm": "world"}, "communicator"),
        ({"progress": True}, "must be a function"),
    ],
)
def test_bad_arguments_are_refused_before_the_solve(keys, words):
    with pytest.raises(InputError, match=words):
        solve_impurity(**{"hamiltonian": hubbard(1.0), "bath": BATH, "temperature": T} | keys)


@pytest.mark.parametrize("table", ["[lattice]", "[bath]\ngamma = 0.3\nwidth = 2"])
def test_a_time_beyond_the_limit_is_refused_at_once(tmp_path, table):
    response = '[response]\nsusceptibilities = ["spin"]\nmax_time = 1e9'
    (tmp_path / "a.toml").write_text(f"[model]\nU = 4\ntemperature = 0.1\n{table}\n{response}")
    assert "response.max_time" in capped("run", tmp_path / "a.toml").stderr


@pytest.mark.parametrize("config", [None, 3, [("model", {})], "a\0b"])
def test_what_is_no_config_is_refused(config):
    with pytest.raises(InputError, match="config"):
        run(config)


@pytest.mark.parametrize(
    "key", ["U", "mu", "field", "J", "orbitals", "crystal_field", "interaction"]
)
@pytest.mark.parametrize(
    "value", [[1.0, 2.0, 3.0], "two", 1j, np.nan, {}, 10**400, np.ones((2, 2))]
)
def test_hubbard_names_a_bad_argument(key, value):
    with pytest.raises(InputError, match=f"{key} must be"):
        hubbard(**{"U": 2.0, "orbitals": 2} | {key: value})


def test_the_number_of_orbitals_may_be_any_whole_number():
    np.testing.assert_array_equal(operators(2.0), operators(2))
    np.testing.assert_array_equal(
        hubbard(np.array(2), orbitals=np.float32(2)), hubbard(2, orbitals=2)
    )
    with pytest.raises(InputError, match="1 to 3"):
        operators(1.5)


def test_the_bessel_functions_of_the_fourier_transform_are_scipys():
    x = np.append(0, np.geomspace(1e-6, 1e4, 500))
    expected = scipy.special.spherical_jn(np.arange(4)[:, None], x)
    np.testing.assert_allclose(spherical_bessels(x), expected, atol=1e-9)
