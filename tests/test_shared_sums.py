"""The sums of the lattice and the bath's fit, whole and in the pieces that ranks would take."""

import pickle
from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heom_mpi.dmft.matrix_map import MatrixMap
from heom_mpi.dmft.start import named_start
from heom_mpi.parallel.tasks import scheduled_by
from heom_mpi.physics.bath import fit
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice import k_grids, tetrahedra
from heom_mpi.physics.lattice.pattern import Pattern
from heom_mpi.physics.lattice.site import Site
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.zone_sum import Zone
from heom_mpi.physics.model.local import LocalModel, hubbard

CELLS = np.vstack([np.eye(3, dtype=int), [[1, 1, 0]]])


class PretendedRanks:
    """Works on each piece as another rank would: on a pickled copy, and with no further help."""

    def __init__(self, size):
        self.size = size
        self.most_pieces = 1  # a lone piece does not come here

    def map(self, function, pieces):
        self.most_pieces = max(self.most_pieces, len(pieces))
        copies = [pickle.loads(pickle.dumps((function, piece))) for piece in pieces]
        with scheduled_by(None):
            return [copy(piece) for copy, piece in copies]


def random_model(seed, size, is_real):
    parts = np.random.default_rng(seed).normal(size=(len(CELLS), size, size, 2))
    hoppings = parts @ [1, 0 if is_real else 1j] + 0j
    back = hoppings.conj().swapaxes(1, 2)
    return TightBinding(cells=np.vstack([CELLS, -CELLS]), hoppings=np.vstack([hoppings, back]))


@pytest.mark.usefixtures("any_kernel")
@pytest.mark.parametrize("size", [1, 3, 4])
def test_a_sum_over_k_in_pieces_is_the_direct_sum(monkeypatch, size):
    monkeypatch.setattr(k_grids, "WORTH_SHARING", 1)
    model = random_model(size, size, is_real=False)
    zeta = np.multiply.outer(np.linspace(-3, 3, 9) + 0.5j, np.eye(size))
    shapes = np.tile([[3, 3, 3], [5, 3, 7], [4, 6, 3]], (3, 1))
    with scheduled_by(ranks := PretendedRanks(3)):
        means = k_grids.Grids.of(model, False, ()).mean_resolvents(zeta, shapes)
    assert ranks.most_pieces == 3
    for point, shape, mean in zip(zeta, shapes, means, strict=True):
        k = (np.indices(shape).reshape(3, -1).T + 0.5) / shape @ model.reduction
        np.testing.assert_allclose(mean, np.linalg.inv(point - model.at(k)).mean(0), atol=1e-12)


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("size", [1, 3])
def test_the_binned_density_is_that_of_each_tetrahedron(monkeypatch, is_real, size):
    """The share of a tetrahedron below E is sum_i (E - e_i)_+^3 / prod_(j != i) (e_j - e_i)."""
    monkeypatch.setattr(tetrahedra, "WORTH_SHARING", 1)
    grid = np.random.default_rng(1).uniform(size=(4, 6, 3))
    if is_real:  # then e(-k) = e(k)
        grid += np.roll(np.flip(grid), 1, axis=(0, 1, 2))
    speeds = 1 + grid
    with scheduled_by(ranks := PretendedRanks(size)):
        planes = (tetrahedra.needed_planes(each[..., None], is_real) for each in (grid, speeds))
        band = tetrahedra._band(*planes, count=60)
    assert ranks.most_pieces == size
    centers = band.density.nodes
    step = centers[1] - centers[0]
    walls = np.append(centers - step / 2, centers[-1] + step / 2)
    expected = np.zeros((2, len(centers)))
    for origin, order in product(np.ndindex(grid.shape), permutations(np.eye(3, dtype=int))):
        corners = tuple((np.cumsum([origin, *order], axis=0) % grid.shape).T)
        e = grid[corners] + 1e-8 * np.arange(4)  # k and -k can be corners of one tetrahedron
        products = (e - e[:, None] + np.eye(4)).prod(axis=1)
        below = (np.maximum(walls[:, None] - e, 0) ** 3 / products).sum(axis=1)
        expected += np.outer([1, np.mean(speeds[corners] ** 2)], np.diff(below))
    found = [band.density.values, band.velocities.values]
    np.testing.assert_allclose(found, expected / (6 * grid.size * step), atol=1e-5)


@given(
    count=st.integers(2, 400),
    stretch=st.floats(0.1, 12),
    place=st.floats(-1.5, 1.5),
    height=st.sampled_from([1e-9, 1e-3, 0.3, 30.0]),
)
def test_a_line_has_its_hilbert_transform_on_any_nodes(count, stretch, place, height):
    nodes = np.sinh(stretch * np.linspace(-1, 1, count)) / np.sinh(stretch)
    z = np.array([place + 1j * height])
    logarithm = np.log((z + 1) / (z - 1))
    found = PiecewiseLinear(nodes, np.column_stack([1 + 0 * nodes, 1j * nodes])).hilbert(z)
    expected = np.column_stack([logarithm, 1j * (z * logarithm - 2)])
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_fit_finds_the_same_terms_on_several_ranks(monkeypatch):
    monkeypatch.setattr(fit, "SHARED_FROM", 1)
    poles = np.linspace(-3, 3, 7) - 0.2j
    z = np.array([1j])
    target = fit.FitTarget(
        gamma=lambda omega: -(1 / (omega[:, None] - poles)).imag.sum(axis=1)[:, None, None],
        scale=1.0,
        matsubara=z,
        matsubara_values=(1 / (z - poles)).sum().reshape(1, 1, 1),
    )
    with scheduled_by(ranks := PretendedRanks(4)):
        found = fit.fit_lorentzians(target, 1e-6, range(1, 48))
    assert ranks.most_pieces == 4
    np.testing.assert_allclose(np.sort_complex(found.lorentzians.poles), poles, atol=1e-6)


def test_a_first_guess_is_the_same_on_several_ranks():
    model = random_model(0, 2, is_real=True)
    pattern = Pattern(blocks=((0, 1),), permutations=frozenset([(0, 1)]), reversal=np.eye(2))
    site = Site(model=model, pattern=pattern, removed=0.0)
    lattice = MatrixMap(site=site, spinors=False, zone=Zone(model))
    atom = LocalModel.checked(hubbard(6.0, orbitals=2, J=1.0))
    z = np.linspace(-9, 9, 7) + 2j
    with scheduled_by(ranks := PretendedRanks(3)):
        shared = named_start("metal", atom, lattice, 0.1, ordered=False)(z)
    assert ranks.most_pieces == 3
    np.testing.assert_allclose(shared, named_start("metal", atom, lattice, 0.1, False)(z))
