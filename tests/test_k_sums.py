"""Sums over k with long hoppings, gaps and flat bands, against direct sums."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from support import crystals
from support.crystals import BOND, HOP, completed, solve
from support.exact import assert_within

from heom_mpi.dmft.shell_errors import K_GRID_SHARE
from heom_mpi.io.formats.wannier import read_hr
from heom_mpi.physics.lattice.tetrahedra import Tetrahedra
from heom_mpi.physics.lattice.zone_sum import Zone, ZoneSum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cubic_with(reach, hopping):
    """Returns a cubic lattice with one long hopping along x."""
    half = dict.fromkeys([(1, 0, 0), (0, 1, 0), (0, 0, 1)], -0.25) | {(reach, 0, 0): hopping}
    return read_hr(Path(crystals.write_model(completed(half))))


def direct_green(z, reach, hopping):
    """Returns mean_k 1 / (z - e_k) for that lattice."""
    x, y = (2 * np.pi * (np.arange(count) + 0.5) / count for count in (60 * reach, 60))
    along = -0.5 * np.cos(x)[:, None] + 2 * hopping * np.cos(reach * x)[:, None]
    rest = z - along + 0.5 * np.cos(y)
    return np.mean(1 / (np.sqrt(rest - 0.5) * np.sqrt(rest + 0.5)))


@pytest.mark.parametrize(("reach", "hopping"), [(100, -0.2), (88, -0.005)])
def test_the_tetrahedra_of_a_long_hopping_are_as_good_as_their_coarser_grid_says(reach, hopping):
    z, source = np.array([0.7 + 0.9j]), Tetrahedra(cubic_with(reach, hopping), (0,))
    coarse, coarser = (source.bands(spacing)[0].hilbert(z)[0] for spacing in (1.0, 2.0))
    error = abs(coarse - direct_green(z[0], reach, hopping))
    assert error < K_GRID_SHARE * abs(coarser - coarse)
    assert error < 0.01


@pytest.mark.parametrize(("reach", "hopping"), [(100, -0.2), (14, -0.2), (150, -0.005)])
def test_the_matrix_sum_resolves_a_long_hopping(reach, hopping):
    zone, z = Zone(cubic_with(reach, hopping)), np.array([[[0.7 + 0.3j]]])
    sums, coarser = ZoneSum(zone), ZoneSum(zone, 2.0)
    green = 1 / (z - sums.delta(z)[:, 0]).item()
    assert green == pytest.approx(direct_green(z.item(), reach, hopping), abs=2e-3)
    assert (sums.finest > 1.3 * coarser.finest).all()


def test_the_gap_of_a_kondo_insulator_is_empty():
    """Its edges are at (sqrt(1 + 4 V^2) - 1) / 2 = 0.14."""
    band = dict.fromkeys([(1, 0, 0), (0, 1, 0), (0, 0, 1)], np.diag([0, -1 / 6]))
    keys = {"temperature": 0.05, "mu": 0.0, "double_counting": 0.0}
    result = solve(completed(band, 0.4 * (HOP + HOP.T)), {"sites": [[1]]}, **keys)
    assert np.abs(result.A[:, np.abs(result.omega) < 0.12]).max() < 5e-3


def test_the_lieb_lattice_keeps_its_sum_rules():
    bonds = BOND[0] + BOND[1]
    model = completed({(-1, 0, 0): -BOND[0], (0, -1, 0): -BOND[1]}, -bonds - bonds.T)
    result = solve(model, {"sites": [[2], [3]]}, temperature=0.2, mu=0.1, double_counting=0.0)
    energies, states = np.linalg.eigh(crystals.hamiltonians(model, 60))
    filled = expit((0.1 - energies) / 0.2)
    occupations = np.einsum("kmb,kb->m", np.abs(states) ** 2, filled) / len(energies)
    assert_within(result, "occupations", occupations[1])
    assert_within(result, "total_energy", 2 * (energies * filled).sum(axis=1).mean())
    ligands = result.details["cell"]["ligands"]
    assert (np.abs(ligands["occupations"] - occupations[0]) < ligands["occupations_error"]).all()
    assert ligands["occupations_error"].max() < 5e-3
