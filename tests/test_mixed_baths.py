"""Baths that mix the orbitals: every element of G, against exact diagonalisation and U = 0."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_campaign import mixed_baths, trials
from random_campaign.several_orbitals import _annihilators, _interaction
from random_campaign.truth import FURTHER, truth_of

from heom_mpi import Bath, hubbard, solve_impurity
from heom_mpi.heom.impurity.channels import columns_of, green_channels
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.selection.sets import label
from heom_mpi.heom.steady.coherences import HighCoherences
from heom_mpi.heom.steady.multiplets import multiplets
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.model.local import LocalModel

selects = pytest.mark.skipif(not compiled.is_built(), reason="needs the compiled search")
KANAMORI = {"orbitals": 2, "interaction": "kanamori", "U": 4.0, "J": 0.4, "mu": 1.2}
FAR = {"centers": [-1.75, -1.6], "widths": [0.2, 0.2]}
NEAR = {"centers": [-0.3, 0.4], "widths": [0.7, 0.8]}


def two_orbitals(mixing, bands, **model):
    vectors = 0.3 * np.array([[1, mixing], [mixing / 2, 1]])
    return mixed_baths.mixture("a", KANAMORI | {"crystal_field": [0, 0]} | model, vectors, **bands)


def in_sharp_levels(hamiltonian, energies, vectors, temperature):
    """The problem whose bath has a narrow level for each column of hoppings."""
    amplitudes = np.einsum("mk,nk->kmn", vectors, vectors.conj()) + 0j
    bath = Lorentzians(np.array(energies) - 1e-3j, amplitudes)
    size = len(vectors)
    parts = tuple((tuple(range(first, first + size)), bath) for first in (0, size))
    reservoir = Reservoir(parts=parts, flavours=2 * size, temperature=temperature, mu=0.0)
    return Problem(LocalModel.checked(hamiltonian), (reservoir,))


def high_coherences(problem, bound):
    return HighCoherences.of(problem, multiplets(problem, Structure.of(problem)), bound)


@selects
@pytest.mark.parametrize(
    "problem",
    [
        two_orbitals(0.5, NEAR, U=1.5, J=0.2, mu=0.2, temperature=0.3, crystal_field=[0, 0.2]),
        two_orbitals(0.9j, NEAR, U=1.5, J=0.2, mu=0.2, temperature=0.3, interaction="density"),
        two_orbitals(0.3, FAR, temperature=0.05),
        two_orbitals(0.3j, FAR, temperature=0.05),
        two_orbitals(0.3j, FAR | {"centers": [-1.2, -1.1]}, temperature=0.1),
    ],
    ids=["real", "complex", "real, in a gap", "complex, in a gap", "nearly in a gap"],
)
def test_every_element_is_that_of_exact_diagonalisation(problem):
    # In a gap G is small, and a looser accuracy would leave the mixing out of the hierarchy.
    accuracy = 3e-3 if problem.model["temperature"] < 0.2 else 1e-2
    result, truth = trials.solve_mixture(problem, accuracy=accuracy), truth_of(problem)
    assert result.converged and trials.estimates_off(result, truth).max() <= 2
    assert result.error["budget"]["mixing"] == 0
    between = truth.values[FURTHER].reshape(-1, 2, 2)[:, 0, 1]
    assert np.abs(between).max() > 2 * (result.error["G"].max() + truth.errors.max())


def test_the_truth_without_interaction():
    problem = two_orbitals(0.3j, NEAR, U=0.0, J=0.0, mu=0.2, temperature=0.3)
    truth = truth_of(problem)
    z = 1j * np.pi * 0.3 * (2 * np.arange(3000) + 1)
    green = np.linalg.inv((z[:, None, None] + 0.2) * np.eye(2) - problem.transform(z))
    np.testing.assert_allclose(truth.values[FURTHER], green[:4].ravel(), atol=1e-8)
    assert truth.values[0] == pytest.approx(0.5 + 2 * 0.3 * green[:, 0, 0].real.sum(), abs=1e-4)


def test_the_campaign_has_weak_and_strong_and_complex_mixing():
    problems = [mixed_baths.mixed_bath(3, number) for number in range(8)]
    assert len({(p.model["interaction"], np.iscomplexobj(p.gamma)) for p in problems}) == 4
    sizes = [np.abs(p.gamma).max(axis=0) for p in problems]
    shares = [np.triu(size, 1).max() / size.max() for size in sizes]
    assert min(shares) < 0.02 and max(shares) > 0.15


@pytest.mark.parametrize("method", ["shifted", "projection", "ksp"])
def test_each_method_gives_whole_columns_without_interaction(method):
    gamma = np.array([[0.3, 0.1j], [-0.1j, 0.2]])
    other = np.array([[0.1, 0.05], [0.05, 0.2]])
    baths = [Bath.lorentzian(gamma, 2.0), Bath.lorentzian(other, 1.0)]
    model = hubbard(0.0, orbitals=2, mu=0.1, crystal_field=[0, 0.3])
    omega = np.linspace(-3, 3, 31)
    result = solve_impurity(model, baths, 1.0, omega=omega, method=method, frequencies=32)
    z = omega[:, None, None]
    delta = 2 * gamma / (z + 2j) + other / (z + 1j)
    expected = np.linalg.inv(z * np.eye(2) - np.diag([-0.1, 0.2]) - delta)
    np.testing.assert_allclose(result.G[0], expected, atol=1e-6)
    assert result.details["hierarchy"]["method"] == method and len(result.details["points"]) == 4


def test_each_column_has_a_set_of_its_own():
    vectors = np.array([[0.4, 0.1, 0.0], [0.05, 0.3, 0.1], [0.1, 0.0, 0.35]])
    model = hubbard(2.0, J=0.3, orbitals=3, mu=0.6)
    problem = in_sharp_levels(model, [-0.5, 0.1, 0.4], vectors, 0.1)
    structure = Structure.of(problem)
    columns = columns_of(green_channels(problem.model, structure)[0])
    assert [column[0].name for column in columns] == ["G[0,0]", "G[1,1]", "G[2,2]"]
    names = [{label(structure, channel.sector) for channel in column} for column in columns]
    assert [len(column) for column in columns] == [3, 3, 3]
    assert [len(each) for each in names] == [1, 1, 1] and len(set.union(*names)) == 3
    assert label(structure, replace(columns[0][0], column=None).sector) not in set.union(*names)


@pytest.mark.parametrize("mixing", [0.01, 0.3, 0.3j])
def test_the_error_of_the_drain_covers_the_true_coherences(mixing):
    """Two orbitals have one such coherence for each spin, between states of three electrons."""
    U, J, mu, field, temperature = 3.0, 0.3, 2.6, [0.0, 0.1], 0.1
    energies, vectors = [-0.5, -0.2], 0.3 * np.array([[1, mixing], [mixing.conjugate(), 1]])
    c = [each.toarray() for each in _annihilators(8)]
    keys = {"U": U, "J": J, "interaction": "kanamori"}
    hamiltonian = _interaction(keys, _annihilators(8)[:2], _annihilators(8)[2:4]).toarray() + 0j
    one_body = np.block(
        [[np.diag(field) - mu * np.eye(2), vectors], [vectors.conj().T, np.diag(energies)]]
    )
    for spin in (0, 2):
        own = np.array([c[spin], c[spin + 1], c[spin + 4], c[spin + 5]])
        hamiltonian += (own.transpose(0, 2, 1) @ np.tensordot(one_body, own, 1)).sum(axis=0)
    levels, states = np.linalg.eigh(hamiltonian)
    weights = np.exp((levels[0] - levels) / temperature)
    coherence = c[0].T @ c[1] @ c[2].T @ c[2] @ c[3].T @ c[3]
    true = 2 * abs(weights @ np.diag(states.conj().T @ coherence @ states) / weights.sum())

    model = hubbard(U, J=J, orbitals=2, mu=mu, crystal_field=field)
    problem = in_sharp_levels(model, energies, vectors, temperature)
    estimate = high_coherences(problem, 1.0).error(problem.model.gibbs_state(temperature))
    assert true < estimate < 4 * true
    assert high_coherences(problem, true / 4) is None


@settings(max_examples=8)
@given(st.floats(2, 5), st.floats(0, 0.3), st.floats(0, 0.2), st.floats(0, 2 * np.pi))
def test_the_drain_is_a_projector_that_keeps_the_populations(U, J, field, phase):
    vectors = 0.25 * (np.eye(3) + 0.2 * np.exp(1j * phase) * np.roll(np.eye(3), 1, axis=0))
    model = hubbard(U, J=J, orbitals=3, mu=0.3 * U, crystal_field=[0, field, 2 * field])
    problem = in_sharp_levels(model, [-0.5, 0.1, 0.4], vectors, 0.1)
    drain = high_coherences(problem, 1.0).projector
    assert drain.nnz > 100 and abs(drain @ drain - drain).max() < 1e-7
    assert np.abs(drain @ problem.model.gibbs_state(10.0).ravel()).max() < 1e-8


@selects
@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 1], ids=["strong and real", "weak and complex"])
def test_three_orbitals_are_those_of_exact_diagonalisation(number):
    problem = mixed_baths.mixed_bath(1, number)
    result = trials.solve_mixture(problem)
    assert result.converged and trials.estimates_off(result, truth_of(problem)).max() <= 2


@selects
def test_three_complex_orbitals_are_exact_without_interaction():
    """Their two tiers are too large to keep whole, so this checks the selection of the columns."""
    wide = np.array([[0.3, 0.1j, 0.05], [-0.1j, 0.2, 0.04j], [0.05, -0.04j, 0.25]])
    narrow = np.array([[0.1, 0.05, 0], [0.05, 0.2, 0.06], [0, 0.06, 0.15]])
    baths = [Bath.lorentzian(wide, 2.0), Bath.lorentzian(narrow, 1.0)]
    model = hubbard(0.0, orbitals=3, mu=0.1, crystal_field=[0, 0.3, -0.1])
    result = solve_impurity(model, baths, 0.5, frequencies=8, accuracy=1e-2)
    z = 1j * np.pi * 0.5 * (2 * np.arange(3000) + 1)[:, None, None]
    delta = 2 * wide / (z + 2j) + narrow / (z + 1j)
    green = np.linalg.inv(z * np.eye(3) - np.diag([-0.1, 0.2, -0.2]) - delta)
    assert result.converged and "threshold" in result.details["hierarchy"]
    np.testing.assert_allclose(result.matsubara.G[0, :4], green[:4], atol=1e-6)
    occupations = 0.5 + np.einsum("nff->f", green).real
    np.testing.assert_allclose(result.observables["occupations"][0], occupations, atol=1e-3)
