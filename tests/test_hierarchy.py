from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from support.models import generator

from heom_mpi import hubbard
from heom_mpi.bath.balance import balance
from heom_mpi.bath.lorentzians import Lorentzians
from heom_mpi.bath.modes import Modes, thermal_modes
from heom_mpi.bath.pade import PadeFermi
from heom_mpi.hierarchy.auxiliaries import Auxiliaries
from heom_mpi.hierarchy.generator import Parameters
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.size import unknowns_by_budget
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.model import fock
from heom_mpi.model.charges import Charges
from heom_mpi.model.local import LocalModel
from heom_mpi.model.symmetry import symmetries

SPINS = ((0,), (1,))
BATH = Lorentzians(np.array([-1.5j]), np.ones((1, 1, 1)) + 0j)
EXPONENTS = thermal_modes(BATH, PadeFermi.of_order(2, 0.4))


@pytest.mark.parametrize("levels", [[0.7], [0.7, -0.4]])
@pytest.mark.parametrize("transverse", [0.0, 0.3j])
def test_undamped_levels_follow_exact_diagonalisation(levels, transverse):
    """The state after a quench, and <{a(t), a†}> from that correlated state."""
    levels, count = np.array(levels), len(levels)
    hopping, filled = np.array([0.6, 0.5 + 0.3j])[:count], np.array([0.2, 0.7])[:count]
    one_body = np.array([[-0.9, transverse], [np.conj(transverse), -1.2]])
    local = np.diag([0.1, 0.2, 0.3, 0.4])

    c = fock.annihilators(2 + 2 * count)
    total = 2.5 * c[0].T @ c[0] @ c[1].T @ c[1] + np.einsum(
        "fg,fba,gbc->ac", one_body, c[:2], c[:2]
    )
    for k, spin in np.ndindex(count, 2):
        d = c[2 + 2 * k + spin]
        total = (
            total
            + levels[k] * d.T @ d
            + hopping[k] * c[spin].T @ d
            + np.conj(hopping[k]) * d.T @ c[spin]
        )
    state = reduce(np.kron, [*(np.diag([1 - f, f]) for f in np.repeat(filled, 2)[::-1]), local])
    first, second = expm(-1.3j * total), expm(-0.8j * total)
    state = first @ state @ first.conj().T
    expected = np.trace(c[0] @ second @ (c[0].T @ state + state @ c[0].T) @ second.conj().T)

    model = LocalModel.checked(hubbard(2.5, mu=0.0)).shifted(one_body)
    drive = hopping.conj()[:, None]
    modes = Modes(
        np.diag(1j * levels), hopping[None], drive * (1 - filled[:, None]), drive * filled[:, None]
    )
    parts = (
        model,
        Charges.of(model, SPINS),
        [modes] * 2,
        Truncation.by_level(SPINS, [count] * 2, 4 * count),
    )
    (even, even_matrix), (odd, odd_matrix) = generator(*parts, [0, 0]), generator(*parts, [1, 0])
    vector = expm_multiply(-1.3 * even_matrix, even.at_top(local))
    reduced = np.einsum("iaib->ab", state.reshape(4**count, 4, 4**count, 4))
    np.testing.assert_allclose(even.sector.operator(vector), reduced, atol=1e-12)
    a = model.annihilators[0]
    moved = expm_multiply(-0.8 * odd_matrix, odd.source(a.T, (1, 1), vector, even.sector))
    assert odd.probe(a) @ moved == pytest.approx(expected, abs=1e-12)


def _green_at(z, model, modes, truncation, group=()):
    parts = (model, Charges.of(model, SPINS), [modes] * 2, truncation)
    even, matrix = generator(
        *parts, [0, 0], [(s, adjoint) for s in group for adjoint in (False, True)]
    )
    pinned = matrix.toarray() + np.outer(even.at_top(np.eye(4)), even.probe(np.eye(4)))
    state = even.expand(np.linalg.solve(pinned, even.at_top(np.eye(4))))
    mirrors = [(s, True) for s in group if s.particle_hole and s.images == (0, 1)]
    odd, matrix = generator(*parts, [1, 0], mirrors)
    a = model.annihilators[0]
    solution = np.linalg.solve(
        matrix.toarray() - 1j * z * np.eye(len(odd)), odd.source(a.T, (1, 1), state, even.sector)
    )
    return np.append(even.sector.operator(state).diagonal(), -1j * odd.probe(a) @ solution), matrix


def test_the_balanced_and_the_diagonal_basis_agree_at_a_level():
    model, truncation = (
        LocalModel.checked(hubbard(3.0, mu=1.0)),
        Truncation.by_level(SPINS, [3, 3], 4),
    )
    diagonal, balanced = (
        _green_at(0.3, model, m, truncation)[0] for m in (EXPONENTS, balance(EXPONENTS, 1.0).modes)
    )
    np.testing.assert_allclose(balanced, diagonal, atol=1e-10)


def test_symmetries_change_nothing_and_make_the_generator_real():
    model, balanced = LocalModel.checked(hubbard(3.0)), balance(EXPONENTS, 1.0, particle_hole=True)
    truncation = Truncation.by_weight(SPINS, [balanced.weights] * 2, 1.0, 9.0)
    plain, _ = _green_at(0.3, model, balanced.modes, truncation)
    reduced, matrix = _green_at(0.3, model, balanced.modes, truncation, symmetries(model))
    np.testing.assert_allclose(reduced, plain, atol=1e-10)
    assert not np.iscomplexobj(matrix)


@pytest.mark.parametrize("change", [[0, 0], [1, 0]])
def test_ranks_rows_join_to_the_generator_and_its_transpose(change):
    model, balanced = LocalModel.checked(hubbard(3.0)), balance(EXPONENTS, 1.0, particle_hole=True)
    truncation = Truncation.by_weight(SPINS, [balanced.weights] * 2, 1.0, 9.0)
    group = [(s, True) for s in symmetries(model) if s.particle_hole and s.images == (0, 1)]
    group = group if any(change) else [(s, False) for s in symmetries(model)]
    baths = [balanced.modes] * 2
    system, _ = generator(model, Charges.of(model, SPINS), baths, truncation, change, group)
    parameters, pinned = Parameters.of(model.hamiltonian, baths, truncation), [np.eye(4)]
    whole = system.generator(parameters, slice(0, len(system)), 0.7, pinned).to_csr().toarray()
    spans = [system.span(parameters, rank, 3) for rank in range(3)]
    parts = [system.generator(parameters, span, 0.7, pinned) for span in spans]
    np.testing.assert_allclose(np.vstack([part.to_csr().toarray() for part in parts]), whole)
    back, metric = np.vstack([p.transposed().to_csr().toarray() for p in parts]), system.metric
    np.testing.assert_allclose(metric[:, None] * back / metric, whole.T, atol=1e-12)


@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=3),
    st.integers(0, 9),
    st.sampled_from([0, 2]),
    st.sampled_from(
        [({}, SPINS), ({}, ((0, 1),)), ({"orbitals": 2, "J": 0.3}, ((0,), (1,), (2,), (3,)))]
    ),
)
def test_counting_equals_building(costs, budget, whole, case):
    model, blocks = LocalModel.checked(hubbard(2.0, **case[0])), case[1]
    truncation = Truncation(
        blocks, (tuple(cost + 1 for cost in costs),) * len(blocks), budget, whole
    )
    charges = Charges.of(model, blocks)
    for change in (np.zeros(model.flavours, int), np.eye(model.flavours, dtype=int)[0]):
        built = len(Sector(Auxiliaries(truncation), charges, change))
        assert unknowns_by_budget(truncation, charges, change)[-1] == built


def test_more_than_64_indices():
    tree = Auxiliaries(Truncation.by_level(SPINS, [20, 20], 3))
    assert len(tree) == 1 + 80 + 80 * 79 // 2 + 80 * 79 * 78 // 6
    found, sign = tree.find(np.array([[79, 3, 70], [3, 79, 70]]))
    assert found[0] == found[1] and sign.tolist() == [1, -1]


def test_a_kept_pattern_is_refilled_or_grows():
    model, truncation = LocalModel.checked(hubbard(3.0)), Truncation.by_level(SPINS, [3, 3], 3)
    parts, dense = (model, Charges.of(model, SPINS)), balance(EXPONENTS, 1.0).modes
    system, _ = generator(*parts, [EXPONENTS] * 2, truncation, [1, 0])
    for modes in (dense, dense.conjugated(), EXPONENTS):
        parameters = Parameters.of(model.hamiltonian, [modes] * 2, truncation)
        refilled = system.generator(parameters, slice(0, len(system)), 0.0, [np.eye(4)])
        fresh = generator(*parts, [modes] * 2, truncation, [1, 0])[1]
        assert abs(refilled.to_csr() - fresh).max() == 0
