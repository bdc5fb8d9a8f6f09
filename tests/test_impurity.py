import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from support.models import assert_causal, pairs, three_peak_bath, three_peak_gamma, weight

import heom_mpi
from heom_mpi import Bath, InputError, hubbard, solve_impurity
from heom_mpi.heom.frequencies import projection
from heom_mpi.linalg.krylov import lanczos

LORENTZIAN = Bath.lorentzian(0.5, 2.0)


@pytest.mark.parametrize(
    ("keys", "delta"),
    [
        (
            {"gamma": [0.5, 0.2], "width": [2, 0.3], "center": [0, 1]},
            lambda z: 1 / (z + 2j) + 0.06 / (z - 1 + 0.3j),
        ),
        (
            {"kind": "semicircle", "gamma": 1, "width": 2},
            lambda z: (z - np.sqrt(z - 2) * np.sqrt(z + 2)) / 2,
        ),
        (
            {"kind": "flat", "gamma": 0.3, "width": 5},
            lambda z: 0.3 / np.pi * np.log((z + 5) / (z - 5)),
        ),
    ],
)
@pytest.mark.parametrize("method", ["auto", "ksp"])
def test_without_interaction_g_is_exact(keys, delta, method):
    omega = np.linspace(-7.03, 7, 141)
    result = solve_impurity(
        hubbard(0.0, mu=-0.3), Bath.from_config(**keys), 0.1, omega=omega, method=method
    )
    for z, green in ((omega + 1e-14j, result.G), (1j * result.matsubara.omega, result.matsubara.G)):
        np.testing.assert_allclose(green[0, :, 0, 0], 1 / (z - 0.3 - delta(z)), atol=1e-8)


def test_without_interaction_the_filling_is_that_of_the_spectrum():
    result = solve_impurity(hubbard(0.0, mu=-0.3), LORENTZIAN, 0.1)
    filling = quad(
        lambda w: -2 / np.pi * (expit(-w / 0.1) / (w - 0.3 - 1 / (w + 2j))).imag, -np.inf, 5
    )[0]
    assert result.observables["filling"] == pytest.approx(filling, abs=2e-5)


@pytest.mark.parametrize("gamma", [1e-5, 1e-8])
def test_a_vanishing_bath_gives_the_atomic_limit(gamma):
    result = solve_impurity(hubbard(3.0, mu=0.4), Bath.lorentzian(gamma, 5.0), 0.5)
    chances = np.exp(-np.array([0, -0.4, -0.4, 2.2]) / 0.5)
    chances /= chances.sum()
    n, z = chances[2:].sum(), 1j * result.matsubara.omega
    np.testing.assert_allclose(
        result.matsubara.G[0, :, 0, 0], (1 - n) / (z + 0.4) + n / (z - 2.6), atol=1e-4
    )
    assert pairs(result) == pytest.approx(chances[3], abs=1e-4)
    np.testing.assert_allclose(weight(result), 1, atol=1e-3)


def test_the_three_peak_model_equals_qmc():
    result = solve_impurity(hubbard(4.0), three_peak_bath(), 0.05)
    assert abs(pairs(result) - 0.07636) < min(5e-4, 2 * result.error["double_occupancy"][0]) + 4e-5
    lowest = 0.05 * np.pi
    delta = quad(
        lambda w: three_peak_gamma(w) * lowest / (w**2 + lowest**2) / np.pi, -np.inf, np.inf
    )[0]
    assert result.matsubara.G[0, 0, 0, 0].imag == pytest.approx(
        -1 / (lowest + delta + 0.4967), abs=2e-3
    )
    np.testing.assert_allclose(weight(result), 1, atol=1e-3)
    assert_causal(result)


def test_level_3_at_low_temperature_is_flagged():
    with pytest.warns(RuntimeWarning, match="unphysical"):
        result = solve_impurity(
            hubbard(4.0), three_peak_bath(), 0.05, level=3, accuracy=5e-3, frequencies=8
        )
    assert not result.converged and pairs(result) > 0.25


@pytest.mark.parametrize("unit", [1e3, 1e-3])
def test_the_unit_of_energy_changes_nothing(unit):
    plain, scaled = (
        solve_impurity(
            hubbard(3.0 * u, mu=u),
            Bath.from_config(kind="semicircle", gamma=0.4 * u, width=4 * u),
            0.3 * u,
            omega=u * np.linspace(-4, 4, 41),
            accuracy=3e-3,
        )
        for u in (1, unit)
    )
    assert scaled.details["hierarchy"]["unknowns"] == plain.details["hierarchy"]["unknowns"]
    assert pairs(scaled) == pytest.approx(pairs(plain), abs=1e-8)
    np.testing.assert_allclose(unit * scaled.matsubara.G, plain.matsubara.G, atol=1e-6)
    np.testing.assert_allclose(unit * scaled.G, plain.G, atol=1e-3)


@pytest.mark.parametrize("mu", [1.5, 0.7])
def test_methods_agree_between_the_solved_points(mu):
    keys = {"omega": np.linspace(-8, 8, 801), "frequencies": 64}
    exact = solve_impurity(hubbard(3.0, mu=mu), LORENTZIAN, 0.2, residual=1e-10, **keys)
    for extra in (
        {"method": "ksp"},
        {"method": "ksp", "warm_start": False},
        {"method": "shifted"},
        {"backend": "scipy"},
    ):
        result = solve_impurity(hubbard(3.0, mu=mu), LORENTZIAN, 0.2, **keys, **extra)
        np.testing.assert_allclose(result.G, exact.G, atol=1e-4)
        np.testing.assert_allclose(result.matsubara.Sigma, exact.matsubara.Sigma, atol=1e-3)
        (points,) = result.details["points"].values()
        assert len(points["z"]) == (32 if mu == 1.5 else 64)
        assert 0 < points["residual"].max() <= 5e-5


def test_the_papers_plain_lorentzians_give_the_same_physics():
    omega = np.linspace(-12, 12, 601)
    bath = Bath.tabulated(omega, 0.6 * np.exp(-((omega - 0.3) ** 2) / 8))
    skew, plain = (
        solve_impurity(hubbard(3.0), bath, 0.3, accuracy=3e-3, lorentzians=form)
        for form in ("skew", "plain")
    )
    assert not plain.details["fit"]["block 0 bath 0"]["amplitudes"]["0"].imag.any()
    assert pairs(plain) == pytest.approx(pairs(skew), abs=3e-4)


def test_an_accuracy_out_of_reach_is_reported():
    with pytest.warns(RuntimeWarning, match="above the limit of 9,000"):
        result = solve_impurity(
            hubbard(4.0), three_peak_bath(), 0.05, accuracy=1e-3, max_unknowns=9000
        )
    assert not result.converged


def test_an_unreachable_residual_is_reported():
    with pytest.warns(RuntimeWarning, match="have a residual"):
        solve_impurity(
            hubbard(3.0), LORENTZIAN, 1.0, level=2, residual=1e-20, method="ksp", frequencies=4
        )


def test_a_zero_bath_is_refused():
    with pytest.raises(InputError, match="not unique"):
        solve_impurity(hubbard(3.0), Bath.lorentzian(0.0, 1.0), 0.5)


def test_a_filling_finds_the_mu_that_gave_it():
    bath = {"gamma": 0.5, "width": 2.0}
    first = heom_mpi.run({"model": {"U": 3, "temperature": 0.2, "mu": 0.2}, "bath": bath})
    filling = first.observables["filling"]
    second = heom_mpi.run({"model": {"U": 3, "temperature": 0.2, "filling": filling}, "bath": bath})
    assert second.observables["mu"] == pytest.approx(0.2, abs=2e-3)


def test_a_local_moment_in_a_gap_follows_curies_law():
    """The spin flips far too slowly for stationarity to fix it."""
    omega = np.linspace(-4, 4, 801)
    bath = Bath.tabulated(omega, 0.01 * np.maximum(1 - (np.abs(omega) - 2) ** 2, 0) ** 2)
    result = solve_impurity(hubbard(4.0, field=0.1), bath, 0.1, accuracy=3e-3)
    assert result.observables["magnetization"] == pytest.approx(np.tanh(1), abs=2e-3)


@pytest.mark.slow
def test_the_wide_band_limit_equals_qmc():
    """G(i w_0) and G(i w_1) by CT-INT, from the TRIQS benchmarks.

    The error falls like 1 / width.
    """
    expected = [
        [0.13633 - 0.42655j, 0.05688 - 0.27411j],
        [-0.16345 - 0.37506j, -0.07764 - 0.25264j],
    ]
    narrow, wide = (
        solve_impurity(
            hubbard(5.0, mu=2.0, field=0.2), Bath.lorentzian(1.0, width), 0.2, frequencies=8
        ).matsubara.G[:, :2, 0, 0]
        for width in (25, 50)
    )
    np.testing.assert_allclose(2 * wide - narrow, expected, atol=2e-3)


@pytest.mark.parametrize(("most_points", "method"), [(96, "projection"), (0, "ksp")])
def test_other_methods_take_over_after_a_breakdown(monkeypatch, most_points, method):
    keys = {"omega": np.linspace(-6, 6, 61), "frequencies": 4}
    expected = solve_impurity(hubbard(3.0), LORENTZIAN, 0.3, **keys)
    monkeypatch.setattr(lanczos, "BREAKDOWN", 2.0)
    monkeypatch.setattr(projection, "MOST_POINTS", most_points)
    monkeypatch.setattr(projection, "FIRST_POINTS", 5)  # too few to settle
    result = solve_impurity(hubbard(3.0), LORENTZIAN, 0.3, **keys)
    assert result.converged and result.details["hierarchy"]["method"] == method
    np.testing.assert_allclose(result.G, expected.G, atol=1e-3)


def test_a_projection_without_interaction_is_exact():
    omega = np.linspace(-6, 6, 61)
    result = solve_impurity(hubbard(0.0, mu=0.4), LORENTZIAN, 0.3, omega=omega, method="projection")
    assert result.converged and result.details["hierarchy"]["method"] == "projection"
    exact = 1 / (omega + 0.4 - 1 / (omega + 2j))
    np.testing.assert_allclose(result.G[0, :, 0, 0], exact, atol=1e-6)


@pytest.mark.parametrize("method", ["shifted", "projection"])
def test_the_last_solve_meets_the_accuracy_in_g_with_large_residuals(method):
    """The default leaves residuals large; a given one must be met at every point."""
    problem, keys = (
        (hubbard(4.0, mu=1.5), three_peak_bath(), 0.05),
        {"cap": 11, "omega": np.linspace(-8, 8, 321)},
    )
    loose, tight = (
        solve_impurity(*problem, **keys, **more)
        for more in ({"method": method}, {"residual": 1e-8})
    )
    points, precise = (result.details["points"]["G[0,0]"] for result in (loose, tight))
    assert loose.converged and precise["residual"].max() <= 1e-8 < 1e-3 < points["residual"].max()
    missed = np.abs(loose.G - tight.G)
    assert missed.max() < 1e-3 and points["error"].max() < 1e-3
