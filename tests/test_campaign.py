"""The random campaign, and the exact diagonalisation that judges it."""

from dataclasses import replace

import numpy as np
import pytest
from random_campaign import cells, problems, trials
from random_campaign.truth import Truth, truth_of
from scipy.integrate import quad
from scipy.special import expit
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
