from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import combinations
from threading import Barrier
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from support.models import generator

from heom_mpi import hubbard
from heom_mpi.heom.hierarchy.ado_graph import AdoGraph
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.sector import Sector, element_changes
from heom_mpi.heom.hierarchy.size import unknowns_by_cost
from heom_mpi.parallel.group import ALONE
from heom_mpi.physics.bath.balance import balance
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import Modes, thermal_modes
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import Symmetry, symmetries

SPINS, MIRROR = ((0,), (1,)), Symmetry((0, 1), particle_hole=True)
BATH = Lorentzians(np.array([-1.5j]), np.ones((1, 1, 1)) + 0j)
EXPONENTS = thermal_modes(BATH, PadeFermi.of_order(2, 0.4))


def rule_by_weight(weights):
    costs = tuple(np.rint(20 * np.maximum(0.4, -np.log(weights))).astype(int).tolist())
    return IndexRule(SPINS, (costs, costs), cost_limit=180, whole=2)


def source(system, operator, of_state, state):
    return system.source(operator, (1, 1), system.span(), of_state) @ state


@pytest.mark.usefixtures("any_kernel")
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

    model = LocalModel.checked(hubbard(2.5, mu=0.0)).with_levels_added(one_body)
    drive = hopping.conj()[:, None]
    modes = Modes(
        np.diag(1j * levels), hopping[None], drive * (1 - filled[:, None]), drive * filled[:, None]
    )
    parts = (
        model,
        Charges.of(model, SPINS),
        [modes] * 2,
        IndexRule.by_level(SPINS, [count] * 2, 4 * count),
    )
    (even, even_matrix), (odd, odd_matrix) = generator(*parts, [0, 0]), generator(*parts, [1, 0])
    vector = expm_multiply(-1.3 * even_matrix, even.at_tier_zero(local, even.span()))
    reduced = np.einsum("iaib->ab", state.reshape(4**count, 4, 4**count, 4))
    np.testing.assert_allclose(even.operator(vector), reduced, atol=1e-12)
    a = model.annihilators[0]
    moved = expm_multiply(-0.8 * odd_matrix, source(odd, a.T, even, vector))
    assert odd.probe(a, odd.span()) @ moved == pytest.approx(expected, abs=1e-12)


def _green_at(z, model, modes, rule, group=()):
    parts = (model, Charges.of(model, SPINS), [modes] * 2, rule)
    even, matrix = generator(*parts, [0, 0], group)
    unit, trace = (way(np.eye(4), even.span()) for way in (even.at_tier_zero, even.probe))
    state = np.linalg.solve(matrix.toarray() + np.outer(unit, trace), unit)
    odd, matrix = generator(*parts, [1, 0], mirror=MIRROR if group else None)
    a, shifted = model.annihilators[0], matrix.toarray() - 1j * z * np.eye(len(odd))
    green = -1j * odd.probe(a, odd.span()) @ np.linalg.solve(shifted, source(odd, a.T, even, state))
    return np.append(even.operator(state).diagonal(), green), matrix


def test_the_balanced_and_the_diagonal_basis_agree_at_a_level():
    model, rule = (
        LocalModel.checked(hubbard(3.0, mu=1.0)),
        IndexRule.by_level(SPINS, [3, 3], 4),
    )
    diagonal, balanced = (
        _green_at(0.3, model, m, rule)[0] for m in (EXPONENTS, balance(EXPONENTS, 1.0).modes)
    )
    np.testing.assert_allclose(balanced, diagonal, atol=1e-10)


def test_symmetries_change_nothing_and_make_the_generator_real(any_kernel):
    model, balanced = LocalModel.checked(hubbard(3.0)), balance(EXPONENTS, 1.0, particle_hole=True)
    rule = rule_by_weight(balanced.weights)
    plain, _ = _green_at(0.3, model, balanced.modes, rule)
    reduced, matrix = _green_at(0.3, model, balanced.modes, rule, symmetries(model))
    np.testing.assert_allclose(reduced, plain, atol=1e-10)
    assert not np.iscomplexobj(matrix)


def one_of(size, rank):
    return SimpleNamespace(size=size, rank=rank)


@pytest.mark.parametrize("change", [[0, 0], [1, 0]])
def test_ranks_rows_join_to_the_generator_and_its_transpose(change):
    model, balanced = LocalModel.checked(hubbard(3.0)), balance(EXPONENTS, 1.0, particle_hole=True)
    rule = rule_by_weight(balanced.weights)
    group = ((), MIRROR) if any(change) else (symmetries(model), None)
    baths = [balanced.modes] * 2
    system, _ = generator(model, Charges.of(model, SPINS), baths, rule, change, *group, parts=3)
    parameters, pinned = Parameters.of(model.hamiltonian, baths, rule), [np.eye(4)]
    whole = system.generator(parameters, ALONE, 0.7, pinned).to_csr().toarray()
    parts = [system.generator(parameters, one_of(3, rank), 0.7, pinned) for rank in range(3)]
    np.testing.assert_allclose(np.vstack([part.to_csr().toarray() for part in parts]), whole)
    back, metric = (
        np.vstack([p.transposed().to_csr().toarray() for p in parts]),
        system.metric(system.span()),
    )
    np.testing.assert_allclose(metric[:, None] * back / metric, whole.T, atol=1e-12)


@pytest.mark.parametrize("change", [[0, 0], [1, 0]])
def test_builders_each_get_the_matrix_that_one_rank_builds(change, monkeypatch):
    monkeypatch.setattr("heom_mpi.linalg.coded.SHORTEST_TURN", 7)
    model, balanced = LocalModel.checked(hubbard(3.0)), balance(EXPONENTS, 1.0, particle_hole=True)
    rule, baths = rule_by_weight(balanced.weights), [balanced.modes] * 2
    group = ((), MIRROR) if any(change) else (symmetries(model), None)
    parts = (model, Charges.of(model, SPINS), baths, rule, change, *group)
    systems = [generator(*parts, parts=1)[0] for _ in range(3)]
    arguments = (Parameters.of(model.hamiltonian, baths, rule), ALONE, 0.7, [np.eye(4)])
    expected = systems[0].generator(*arguments).layout
    systems[1].forget_pattern()  # the others have theirs, and must still take part
    given, meeting = [None] * 3, Barrier(3, timeout=30)

    def built(rank):
        def whole(local):
            given[rank] = local
            meeting.wait()
            joined = np.concatenate(given)
            meeting.wait()
            return joined

        return systems[rank].generator(*arguments, SimpleNamespace(size=3, rank=rank, whole=whole))

    with ThreadPoolExecutor(3) as threads:
        for matrix in threads.map(built, range(3)):
            assert matrix.layout is not expected
            for name in ("starts", "sides", "entries"):
                assert np.array_equal(getattr(matrix.layout, name), getattr(expected, name))


@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=3),
    st.integers(0, 9),
    st.sampled_from([0, 2]),
    st.sampled_from(
        [({}, SPINS), ({}, ((0, 1),)), ({"orbitals": 2, "J": 0.3}, ((0,), (1,), (2,), (3,)))]
    ),
)
def test_counting_equals_building(costs, cost_limit, whole, case):
    model, blocks = LocalModel.checked(hubbard(2.0, **case[0])), case[1]
    rule = IndexRule(blocks, (tuple(cost + 1 for cost in costs),) * len(blocks), cost_limit, whole)
    charges = Charges.of(model, blocks)
    for change in (np.zeros(model.flavours, int), np.eye(model.flavours, dtype=int)[0]):
        built = len(Sector(AdoGraph(rule), charges, change))
        assert unknowns_by_cost(rule, charges, change)[-1] == built


def test_more_than_64_indices(any_kernel):
    rule, charges = IndexRule.by_level(SPINS, [20, 20], 3), Charges(2, ((1, 0), (0, 1)))
    sector = Sector(AdoGraph(rule), charges, np.zeros(2, int))
    assert len(sector) == 16 * (1 + 80 + 80 * 79 // 2 + 80 * 79 * 78 // 6)
    found, sign = sector.locate(np.array([[80, 71, 4, 9], [71, 80, 4, 9]], dtype=np.uint16))
    assert found[0] == found[1] and sign.tolist() == [1, -1]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.integers(0, 9), st.booleans())
def test_the_numbers_list_each_kept_unknown_once_with_subsets_last(
    any_kernel, costs, cost_limit, whole
):
    rule = IndexRule(SPINS, (tuple(costs),) * 2, cost_limit, 2 * whole)
    charges = Charges.of(LocalModel.checked(hubbard(2.0)), SPINS)
    (species, _, cost), carried = rule.indices, rule.index_charges(2)
    expected = [
        (chosen, element)
        for level in range(len(cost) + 1)
        for chosen in combinations(range(len(cost), 0, -1), level)
        if level <= rule.whole or sum(cost[k - 1] for k in chosen) <= cost_limit
        for net in [sum((carried[species[k - 1]] for k in chosen), np.array([1, 0]))]
        for element in np.flatnonzero((element_changes(2) == net).all(axis=1))
    ]
    sector = Sector(AdoGraph(rule), charges, np.array([1, 0]))
    keys = sector.keys_at(np.arange(len(sector)))
    listed = [(tuple(key[:-1][key[:-1] > 0]), key[-1]) for key in keys]
    assert listed == sorted(expected, key=lambda pair: (pair[0], -pair[1]), reverse=True)
    assert sector.locate(keys)[0].tolist() == list(range(len(sector)))


def test_a_kept_pattern_is_refilled_or_grows():
    model, rule = LocalModel.checked(hubbard(3.0)), IndexRule.by_level(SPINS, [3, 3], 3)
    parts, dense = (model, Charges.of(model, SPINS)), balance(EXPONENTS, 1.0).modes
    system, _ = generator(*parts, [EXPONENTS] * 2, rule, [1, 0])
    for modes in (dense, dense.conjugated(), EXPONENTS):
        parameters = Parameters.of(model.hamiltonian, [modes] * 2, rule)
        refilled = system.generator(parameters, ALONE, 0.0, [np.eye(4)])
        fresh = generator(*parts, [modes] * 2, rule, [1, 0])[1]
        assert abs(refilled.to_csr() - fresh).max() == 0
