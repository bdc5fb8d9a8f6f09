"""The random campaign, and the exact diagonalisation that judges it."""

from dataclasses import replace

import numpy as np
import pytest
from random_campaign import cells, dots, extremes, leads, problems, trials
from random_campaign.truth import FURTHER, Truth, truth_of
from scipy.integrate import quad
from scipy.special import expit, polygamma, psi
from support.crystals import hamiltonians
from support.exact import impurity, lattice, solve


def test_the_truth_without_interaction():
    truth = truth_of(impurity({"U": 0, "mu": -0.3, "temperature": 0.3}, {"gamma": 0.5, "width": 2}))
    n = quad(lambda w: -(expit(-w / 0.3) / (w - 0.3 - 1 / (w + 2j))).imag / np.pi, -np.inf, 12)[0]
    z = 0.3j * np.pi
    np.testing.assert_allclose(
        truth.values[:4], [n, n, n * n, 1 / (z - 0.3 - 1 / (z + 2j))], atol=1e-5
    )


def test_the_truth_of_a_lattice_equals_qmc():
    """CT-HYB gives 0.05333(13) and -0.30833(27)."""
    truth = truth_of(lattice({"U": 4, "temperature": 0.4}, {"kind": "bethe", "t": 1.0}))
    assert truth.values[2] == pytest.approx(0.05333, abs=1.3e-4)
    assert truth.values[3] == pytest.approx(-0.30833j, abs=2.7e-4)


def test_the_truth_of_a_cell_without_interaction_is_the_direct_sum():
    problem = cells.cell(1, 1)
    problem.model.update(U=[0.0, 0.0], temperature=0.5, double_counting=[0.3, 0.0])
    model = {(*cell, 0): matrix for cell, matrix in problem.hoppings.items()}
    energies, states = np.linalg.eigh(hamiltonians(model, 40) - np.diag([0.3, 0]))
    weights, energies = np.abs(states[:, 0]) ** 2 / len(states), energies - problem.model["mu"]
    n, green = (weights * expit(-2 * energies)).sum(), (weights / (0.5j * np.pi - energies)).sum()
    np.testing.assert_allclose(truth_of(problem).values[:4], [n, n, n * n, green], atol=1e-5)


def test_a_wrong_value_is_caught():
    problem = impurity({"U": 2, "temperature": 0.5}, {"gamma": 0.5, "width": 2})
    result, truth = solve(problem), truth_of(problem)
    assert trials.Trial(problem, truth, result, 1.0).off <= 2
    for number in range(len(truth.values)):
        wrong = replace(
            truth, values=truth.values + 5e-3 * (np.arange(len(truth.values)) == number)
        )
        assert trials.Trial(problem, wrong, result, 1.0).off > 3
    assert not trials.Trial(
        problem, Truth(truth.values, truth.errors + 1, 1.0), result, 1.0
    ).is_judged


def test_the_problems_are_seeded_and_span_the_ranges():
    models = [problems.impurity(2, number).model for number in range(200)]
    assert models[7] == problems.impurity(2, 7).model != problems.impurity(1, 7).model
    U, T = np.array([(model["U"], model["temperature"]) for model in models]).T
    assert U.min() < -3.5 and U.max() > 25 and T.min() < 0.025 and T.max() > 1.8


def test_the_susceptibilities_without_interaction_are_the_matsubara_sum():
    """Both are -2 T sum_n G(i w_n)^2. Its tail is a trigamma function."""
    problem = impurity({"U": 0, "mu": -0.3, "temperature": 0.5}, {"gamma": 0.3, "width": 1})
    truth = truth_of(replace(problem, further="susceptibilities"))
    z = 0.5j * np.pi * (2 * np.arange(2000) + 1)
    tail = polygamma(1, len(z) + 0.5) / np.pi**2
    expected = 2 * (tail - (1 / (z - 0.3 - 0.3 / (z + 1j)) ** 2).real.sum())
    np.testing.assert_allclose(truth.values[FURTHER], expected, atol=1e-5)


def test_the_susceptibilities_of_an_atom_are_its_variances_over_t():
    model = {"U": 2, "mu": 0.4, "field": 0.2, "temperature": 0.5}
    problem = replace(impurity(model, {"gamma": 1e-8, "width": 1}), further="susceptibilities")
    chances = np.exp(np.array([0, 0.6, 0.2, -1.2]) / 0.5)
    variances = np.cov([[0, 1, -1, 0], [0, 1, 1, 2]], aweights=chances, ddof=0).diagonal()
    np.testing.assert_allclose(truth_of(problem).values[FURTHER], variances / 0.5, atol=1e-6)


def test_the_truth_at_a_huge_u_is_that_of_a_large_one():
    """The limit is approached like Gamma width / U."""
    large, huge = (
        truth_of(impurity({"U": U, "mu": 0.5, "temperature": 1}, {"gamma": 0.3, "width": 0.5}))
        for U in (1e5, 1e8)
    )
    np.testing.assert_allclose(huge.values, large.values, atol=2e-5)
    assert huge.values[2].real < 1e-12


def two_leads(model, gamma, width, limit):
    both = [
        {"gamma": share * gamma, "width": width, "mu": mu}
        for share, mu in ((0.25, 1), (0.75, -0.5))
    ]
    return truth_of(leads.dot("a", leads.WIDE, model | {"temperature": 0.4}, both, limit))


def test_landauers_integrals_in_a_wide_band_are_digamma_functions():
    truth = two_leads({"U": 0, "mu": -0.2}, 0.3, 1e8, "landauer")
    left, right = (
        0.5 - psi(0.5 + (0.3 + 1j * (0.2 - np.array([1, -0.5]))) / 0.8 / np.pi).imag / np.pi
    )
    current = 4 * 0.3 * 0.25 * 0.75 * (left - right)
    assert truth.values[0] == pytest.approx(0.25 * left + 0.75 * right, abs=1e-7)
    np.testing.assert_allclose(truth.values[FURTHER], [current, -current], atol=1e-7)
    assert truth.errors.max() < 1e-8


def test_the_rate_equations_meet_landauer_without_interaction():
    rates, exact = (two_leads({"U": 0, "mu": 0.3}, 1e-5, 3, way) for way in ("rates", "landauer"))
    assert np.all(np.abs(rates.values - exact.values) < rates.errors)
    np.testing.assert_allclose(rates.values, exact.values, rtol=1e-3)


def test_the_rate_equations_give_the_coulomb_staircase():
    """With one transition in the bias window, I = 2 g_L g_R / (2 g_L + g_R), for g = 2 Gamma."""
    both = [{"gamma": 1e-6, "width": 1e6, "mu": 20}, {"gamma": 3e-6, "width": 1e6, "mu": -20}]
    model = {"U": 50, "mu": 0, "temperature": 1}
    truth = truth_of(leads.dot("a", leads.WIDE, model, both, "rates"))
    np.testing.assert_allclose(truth.values[FURTHER], [2.4e-6, -2.4e-6], rtol=1e-6)


def test_a_wrong_current_is_caught():
    both = [{"gamma": 1e-5, "width": 2, "mu": mu} for mu in (0.5, -0.5)]
    problem = leads.dot("a", leads.MANY, {"U": 0, "mu": 0.2, "temperature": 0.5}, both, "landauer")
    result, truth = solve(problem), truth_of(problem)
    assert trials.Trial(problem, truth, result, 1.0).off <= 2
    result.observables["current"] += 4 * result.error["current"] + 1e-8
    assert trials.Trial(problem, truth, result, 1.0).off > 3


@pytest.mark.parametrize("number", [1, 2, 4, 5])
def test_each_judge_of_dots_meets_landauer_without_interaction(number):
    problem = dots.dot(1, number)
    problem.model.update({"U": 0.0} | ({"U_between": 0.0} if "orbitals" in problem.model else {}))
    problem.model.setdefault("bias", 0.0)
    truth, exact = (truth_of(each) for each in (problem, replace(problem, case="free")))
    known = ~np.isnan(truth.values)
    assert known[FURTHER].sum() >= 3
    np.testing.assert_allclose(truth.values[known], exact.values[known], rtol=1e-3, atol=1e-14)


@pytest.mark.parametrize("number", [12, 7, 14, 16], ids=["free", "weak", "equilibrium", "warm"])
def test_a_dot_has_honest_flows_and_a_wrong_one_is_caught(number):
    problem = dots.dot(1, number)
    result, truth = solve(problem), truth_of(problem)
    trial = trials.Trial(problem, truth, result, 1.0)
    assert trial.is_judged and trial.off <= 2
    result.observables["conductance"] *= 1.25
    assert trial.off > 3


def test_the_extreme_families_reach_their_ends():
    assert max(extremes.huge_energies(2, number).model["U"] for number in range(10)) == 1e8
    assert max(len(leads.many_leads(2, number).leads) for number in range(10)) == 12
    assert {extremes.gap(2, number).is_lattice for number in range(10)} == {True, False}
