import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heom_mpi import InputError, hubbard, operators
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import Symmetry, symmetries


def test_operators_anticommute():
    a = fock.annihilators(4)
    for f, g in np.ndindex(4, 4):
        np.testing.assert_array_equal(a[f] @ a[g].T + a[g].T @ a[f], (f == g) * np.eye(16))
        assert not (a[f] @ a[g] + a[g] @ a[f]).any()


@given(st.permutations(range(4)), st.booleans())
def test_relabelling_moves_each_operator(images, particle_hole):
    a, symmetry = fock.annihilators(4), Symmetry(tuple(images), particle_hole)
    for flavour, image in enumerate(images):
        expected = a[image].T if particle_hole else a[image]
        np.testing.assert_array_equal(symmetry.transform(a[flavour]), expected)


def test_kanamori_multiplets():
    """Two electrons in three orbitals: 9 states at U - 3J, 5 at U - J and one at U + 2J."""
    two = fock.occupations(6).sum(axis=1) == 2
    energies = np.linalg.eigvalsh(hubbard(4.0, mu=0.0, orbitals=3, J=0.5)[np.ix_(two, two)])
    np.testing.assert_allclose(energies, [2.5] * 9 + [3.5] * 5 + [5.0], atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "order"),
    [
        ({}, 4),
        ({"mu": 1.0}, 2),
        ({"field": 0.1}, 2),
        ({"orbitals": 2, "J": 0.3}, 8),
        ({"orbitals": 2, "J": 0.3, "mu": 0.2, "crystal_field": [0, 0.1]}, 2),
        ({"orbitals": 3, "J": 0.3, "interaction": "density"}, 24),
    ],
)
def test_symmetries_are_found(keys, order):
    assert len(symmetries(LocalModel.checked(hubbard(3.0, **keys)))) == order


def test_pair_hopping_leaves_an_orbital_parity():
    blocks = ((0,), (1,), (2,), (3,))
    kanamori, density = (
        Charges.of(LocalModel.checked(hubbard(3, orbitals=2, J=0.3, interaction=kind)), blocks)
        for kind in ("kanamori", "density")
    )
    one_hop, two_hops = np.array([1, -1, 0, 0]), np.array([1, -1, 1, -1])
    assert kanamori.reduce(one_hop).any() and not kanamori.reduce(two_hops).any()
    assert density.reduce(two_hops).any()


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.eye(3), "shape"),
        (np.triu(np.ones((4, 4))), "Hermitian"),
        (np.full((4, 4), np.nan), "NaN"),
        (operators()[0, 0] + operators()[0, 0].T, "odd number"),
    ],
)
def test_bad_hamiltonians_are_refused(matrix, cause):
    with pytest.raises(InputError, match=cause):
        LocalModel.checked(matrix)
