"""Exact diagonalisation as the judge of a config."""

from pathlib import Path

import numpy as np
from random_campaign import problems, trials
from random_campaign.truth import truth_of

import heom_mpi

GAPPED = np.array([[-3, -2.99, -1.01, -1, 1, 1.01, 2.99, 3], [0, 0.3, 0.3, 0, 0, 0.3, 0.3, 0]]).T


def impurity(model, keys=None, table=None):
    transform = problems.hybridization(keys, table)
    return problems.RandomProblem("a", "narrow", model, keys or {}, transform, table)


def lattice(model, keys, table=None):
    transform = problems.band_transform(keys, table)
    return problems.RandomProblem("a", "bethe", model, keys, transform, table)


def solve(problem, **solver):
    return heom_mpi.run(problem.config(Path.cwd()) | {"solver": solver})


def assert_honest(problem, result):
    """Converged, and within twice its own estimate of a truth that is better than that."""
    truth = truth_of(problem)
    assert result.converged and truth.bounds.max() < 2e-4
    assert trials.estimates_off(result, truth).max() <= 2


def assert_within(result, name, expected, allowed=0.0):
    """Within twice the estimate, plus the reference's own error."""
    assert result.converged, result.problems
    assert np.all(np.abs(result.observables[name] - expected) <= 2 * result.error[name] + allowed)
