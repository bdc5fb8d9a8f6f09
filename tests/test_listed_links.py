"""The entries, neighbours and effects of a sparse list of orbits, against the whole hierarchy."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from heom_mpi import hubbard
from heom_mpi.heom.hierarchy.ado_graph import AdoGraph
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.links import Neighbours, Seen, Terms
from heom_mpi.heom.hierarchy.orbits import SLOTS, Orbits, Relabellings
from heom_mpi.heom.hierarchy.sector import Sector
from heom_mpi.heom.hierarchy.unknowns import tiers
from heom_mpi.linalg import compiled
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import symmetries

pytestmark = pytest.mark.skipif(not compiled.is_built(), reason="needs the compiled search")

MODEL = LocalModel.checked(hubbard(2.0))
BLOCKS = ((0,), (1,))
SEEDS = st.integers(0, 1000)


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def random_parameters(rule, rng, paired=False):
    """They have no symmetry. A leader's row is still the sum over each orbit's columns."""
    indices = len(rule.indices[0])
    modes = max(map(len, rule.costs))
    rates = normal(rng, 2, indices, modes)
    return Parameters(
        hamiltonian=MODEL.hamiltonian,
        rates=rates[0],
        rates_back=rates[1],
        couplings=normal(rng, 3, indices, 1),
        decay=1 + rng.random(indices) + 1j * rng.normal(size=indices),
        pairing=normal(rng, indices, modes) if paired else np.zeros(0, complex),
    )


@cache
def counted(mode_counts, level):
    """The rule, the counted sector of a steady state, and all of its keys at a list's width."""
    rule = IndexRule.by_level(BLOCKS, list(mode_counts), level)
    sector = Sector(AdoGraph(rule), Charges.of(MODEL, BLOCKS), np.zeros(2, int))
    keys = sector.keys_at(np.arange(len(sector)))
    return rule, sector, np.insert(keys, [sector.slots] * (SLOTS - sector.slots), 0, axis=1)


def rows_of(parameters, rule, keys, columns):
    """Some rows of Lambda and of its transpose, off the diagonal."""
    chunks = Terms(rule, parameters).chunks(keys, columns)
    lengths, entries = map(np.concatenate, zip(*chunks, strict=True))
    places = (np.repeat(np.arange(len(keys)), lengths), entries[:, 0])
    shape = (len(keys), len(columns))
    return [sparse.csr_array((way[entries[:, 1]], places), shape) for way in parameters.table.T]


def counted_rows(parameters, sector, keys):
    narrow = np.ascontiguousarray(keys[:, [*range(sector.slots), SLOTS]])
    return rows_of(parameters, sector.rule, narrow, sector)


def expansion(members, keys):
    """The matrix from the members' values to those of the keys."""
    numbers, signs = members.locate(keys)
    return sparse.csr_array((signs, (np.arange(len(keys)), numbers)), (len(keys), len(members)))


def some_members(rule, keys, rng, count):
    group = symmetries(MODEL) if len(set(rule.costs)) == 1 else symmetries(MODEL)[:1]
    relabellings = Relabellings(rule, group)
    return Orbits(relabellings, relabellings.distinct(keys[rng.choice(len(keys), count)]))


@pytest.mark.parametrize(
    ("mode_counts", "level"),
    [((3, 3), 4), ((4, 2), 4), ((66, 66), 2)],
    ids=["symmetric", "unequal baths", "more modes than a word has bits"],
)
@settings(max_examples=5)
@given(SEEDS)
def test_a_sparse_list_has_the_entries_of_the_counted_hierarchy(mode_counts, level, seed):
    rng = np.random.default_rng(seed)
    rule, sector, keys = counted(mode_counts, level)
    members = some_members(rule, keys, rng, len(keys) // 30)
    parameters = random_parameters(rule, rng)
    rows = np.concatenate([keys[tiers(keys) < 2], keys[rng.choice(len(keys), 200)]])
    whole = counted_rows(parameters, sector, rows)
    for found, expected in zip(rows_of(parameters, rule, rows, members), whole, strict=True):
        assert found.nnz > 50
        assert abs(found - expected @ expansion(members, keys)).max() < 1e-12


@settings(max_examples=10)
@given(SEEDS)
def test_a_sparse_list_has_the_pairings_of_the_full_one(seed):
    """test_reference.py shows that the full list, without symmetries, has the right ones."""
    rng = np.random.default_rng(seed)
    rule, _, keys = counted((3, 3), 4)
    members = some_members(rule, keys, rng, 40)
    assert any(symmetry.particle_hole for symmetry in symmetries(MODEL))
    full = Orbits(Relabellings(rule, symmetries(MODEL)[:1]), keys)
    parameters = random_parameters(rule, rng, paired=True)
    whole = rows_of(parameters, rule, keys, full)
    for found, expected in zip(rows_of(parameters, rule, keys, members), whole, strict=True):
        assert abs(found - expected @ expansion(members, keys)).max() < 1e-12


@pytest.mark.parametrize(("mode_counts", "level"), [((3, 3), 4), ((4, 2), 4), ((66, 66), 2)])
@settings(max_examples=5)
@given(SEEDS)
def test_the_neighbours_are_those_with_a_strong_link(mode_counts, level, seed):
    rng = np.random.default_rng(seed)
    rule, sector, keys = counted(mode_counts, level)
    members = some_members(rule, keys[tiers(keys) < level], rng, 10)
    parameters = random_parameters(rule, rng)
    weights = 3 * (1 + rng.random(len(members)))
    there, back = counted_rows(parameters, sector, members.keys)
    links = abs(there * back).tocoo()
    is_strong = weights[links.row] * links.data > parameters.diagonal(keys[links.col]).real
    assert 0 < is_strong.sum() < len(is_strong)
    strong = keys[links.col[is_strong]]
    expected = members.relabellings.distinct(strong[members.locate(strong)[1] == 0])
    listed = Terms(rule, parameters).neighbours(members, members.keys, weights)
    found = Neighbours(*map(np.concatenate, zip(*listed, strict=True)))
    np.testing.assert_array_equal(members.relabellings.distinct(found.keys), expected)
    for own, of_leader in zip(found, members.relabellings.leaders(found.keys), strict=True):
        np.testing.assert_array_equal(own, of_leader)


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 11))
def test_an_effect_is_the_product_of_the_residuals_over_the_diagonal(seed, points):
    rng = np.random.default_rng(seed)
    rule, sector, keys = counted((3, 3), 4)
    members = some_members(rule, keys, rng, 100)
    parameters = random_parameters(rule, rng)
    rows = keys[rng.choice(len(keys), 50)]
    solutions = normal(rng, len(members), 2, points).astype(np.complex64)
    sources = normal(rng, len(rows), 2, points).astype(np.complex64)
    z = rng.normal(size=points) + 0.3j
    u, v = (
        sources[:, side] - matrix @ (expansion(members, keys) @ solutions[:, side])
        for side, matrix in enumerate(counted_rows(parameters, sector, rows))
    )
    expected = np.abs(u * v / (parameters.diagonal(rows)[:, None] - 1j * z)).max(axis=1)
    terms = Terms(rule, parameters)
    (chunk,) = terms.chunks(rows, members)
    found = terms.effects(chunk, rows, solutions, sources, z)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@given(SEEDS, st.sampled_from([0, 1000]))
def test_no_new_neighbour_is_taken_for_a_seen_one(seed, parents):
    """With enough room none comes twice, either."""
    rng = np.random.default_rng(seed)
    hashes = rng.choice(rng.bit_generator.random_raw(200), (3, 300))
    seen = Seen(parents)
    batches = (Neighbours.empty(len(part))._replace(hashes=part) for part in hashes)
    new = np.concatenate([seen.new_among(batch).hashes for batch in batches])
    assert set(new) == set(hashes.ravel())
    assert (len(new) == len(set(new))) == (parents > 0)
