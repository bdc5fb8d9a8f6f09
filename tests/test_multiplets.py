"""Multiplets that hardly relax, since the bath lies far from the Fermi level."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_campaign.several_orbitals import _annihilators, _green, _interaction, _thermal
from scipy import sparse
from support.exact import assert_within

from heom_mpi import Bath, hubbard, solve_impurity
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.steady.multiplets import multiplets
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.model.local import LocalModel, operators

LEVEL, HOPPING, TEMPERATURE = -5.0, 0.7, 0.05


def diagonalised(U, J, mu, crystal_field, z):
    """Occupations, double occupancies and G by orbital, with one bath site for each flavour."""
    orbitals = len(crystal_field)
    c = _annihilators(4 * orbitals)
    local, sites = c[::2], c[1::2]
    model = {"U": U, "J": J, "interaction": "kanamori"}
    hamiltonian = _interaction(model, local[:orbitals], local[orbitals:])
    for a, b, level in zip(local, sites, 2 * crystal_field, strict=True):
        hamiltonian += (level - mu) * a.T @ a + LEVEL * b.T @ b + HOPPING * (a.T @ b + b.T @ a)
    owner, blocks = _thermal(sparse.csr_array(hamiltonian), TEMPERATURE)
    chances = np.zeros(len(owner))
    for rows, _, states, weights in blocks:
        chances[rows] = states**2 @ weights
    up, down = np.split(np.array([(a.T @ a).diagonal() for a in local]), 2)
    green = np.array([_green(a, owner, blocks, z) for a in local[:orbitals]]).T
    return up @ chances, (up * down) @ chances, green


@pytest.mark.skipif(not compiled.is_built(), reason="needs the compiled search")
@pytest.mark.parametrize(
    ("mu", "crystal_field"),
    [
        (1.9, [0.0, 0.0]),
        (0.6, [0.0, 0.05]),
        pytest.param(5.6, [-0.05, 0.0, 0.0], marks=pytest.mark.slow),
    ],
    ids=["a spin 1", "an electron in split orbitals", "a split triplet of triplets"],
)
def test_a_far_bath_leaves_the_multiplets_thermal(mu, crystal_field):
    U, J, orbitals = 2.3, 0.4, len(crystal_field)
    omega = LEVEL + np.linspace(-0.1, 0.1, 3)
    bath = Bath.tabulated(omega, np.array([0, 10 * np.pi * HOPPING**2, 0]))
    model = hubbard(U, mu=mu, orbitals=orbitals, J=J, crystal_field=crystal_field)
    result = solve_impurity(model, bath, TEMPERATURE, accuracy=1e-2)
    z = 1j * np.pi * TEMPERATURE * np.array([1, 3, 9])
    occupations, doubles, green = diagonalised(U, J, mu, crystal_field, z)
    assert_within(result, "occupations", occupations)
    assert_within(result, "double_occupancy", doubles)
    found, error = (
        np.diagonal(g[0, [0, 1, 4]], axis1=1, axis2=2)
        for g in (result.matsubara.G, result.error["G"])
    )
    assert np.all(np.abs(found - green) <= 2 * error)


def in_bath(hamiltonian, heights):
    """The multiplets in a bath with these heights on the orbitals."""
    model, amplitudes = LocalModel.checked(hamiltonian), np.diag(np.tile(heights, 2) + 0j)[None]
    shape = Lorentzians(np.array([0.3 - 1j]), amplitudes)
    reservoir = Reservoir(parts=(((0, 1, 2, 3), shape),), flavours=4, temperature=0.1, mu=0.0)
    problem = Problem(model, (reservoir,))
    return multiplets(problem, Structure.of(problem))


@pytest.mark.parametrize(
    ("heights", "field", "interaction", "count"),
    [
        ([1, 2], 0.0, "kanamori", 1),  # the quadrupole of the triplet
        ([1, 1], 0.0, "kanamori", 2),  # and the difference within the doublet of singlets
        ([1, 1], 0.1, "kanamori", 1),
        ([1, 2], 0.1, "kanamori", 0),
        ([1, 1], 0.0, "density", 0),
    ],
)
def test_only_what_the_bath_shares_counts_as_a_symmetry(heights, field, interaction, count):
    model = hubbard(3.0, mu=0.7, orbitals=2, J=0.45, field=field, interaction=interaction)
    assert len(in_bath(model, heights).forbidden) == count


@given(
    J=st.sampled_from([0.0, 0.2, 0.7]),
    split=st.sampled_from([0.0, 0.3]),
    mu=st.floats(0, 6),
    temperature=st.floats(0.1, 3),
)
def test_a_thermal_atom_has_nothing_forbidden(J, split, mu, temperature):
    model = hubbard(3.0, mu=mu, orbitals=2, J=J, crystal_field=[0, split])
    found, state = in_bath(model, [1, 1]), LocalModel.checked(model).gibbs_state(temperature)
    assert found.forbidden and np.allclose(sum(found.means), np.eye(16))
    assert np.abs([np.vdot(operator, state) for operator in found.forbidden]).max() < 1e-9


@pytest.mark.parametrize("pairing", [0.0, 0.3])
def test_the_levels_are_those_at_the_present_mu(pairing):
    """Without pairing they are the same at any mu, and are found only once."""
    up, down = operators(2)[:, 0]
    pair = pairing * up @ down
    model = LocalModel.checked(hubbard(2.0, orbitals=2, J=0.3) + pair + pair.T)
    shape = Lorentzians(np.array([0.3 - 1j]), np.eye(4, dtype=complex)[None])
    reservoir = Reservoir(parts=(((0, 1, 2, 3), shape),), flavours=4, temperature=0.1)
    first = Problem(model.with_mu_raised(0.2), (reservoir,))
    second = first.with_mu_raised(0.5)
    found = [multiplets(problem, Structure.of(problem)) for problem in (first, second)]
    assert (found[0] is found[1]) == (pairing == 0)
    for level in found[1].levels:
        image = second.model.hamiltonian @ level
        np.testing.assert_allclose(image, level * np.trace(image) / np.trace(level), atol=1e-12)
