"""Charge order, and order on lattices with a hopping within each sublattice."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from support import crystals
from support.bands import band_energies
from support.exact import assert_within
from support.models import dmft

import heom_mpi
from heom_mpi import InputError
from heom_mpi.io.config.lattices import lattice_map
from heom_mpi.io.config.tables import Config

CHARGE = {"order": "charge"}


def two_sublattices(dimensions, t, t_prime, levels, count=48):
    """Returns H(k) of a checkerboard whose sites have these levels."""
    between = band_energies(dimensions, t, 0, count)
    within = band_energies(dimensions, 0, t_prime, count)
    parts = np.multiply.outer(within, np.eye(2)) + np.multiply.outer(between, 1 - np.eye(2))
    return parts + np.diag(levels)


@pytest.mark.parametrize(("kind", "dimensions"), [("square", 2), ("cubic", 3)])
@pytest.mark.parametrize("order", ["neel", "charge"])
def test_ordered_green_function_with_t_prime_is_the_sum_over_k(kind, dimensions, order):
    table = {"kind": kind, "t_prime": -0.3, "order": order}
    config = Config.of({"model": {"U": 1, "temperature": 1}, "lattice": table}, "a", None)
    lattice = lattice_map(config, print)[0]
    zeta = np.array([0.9 + 0.8j, -0.4 + 0.6j])
    if order == "charge":
        lattice = replace(lattice, charge_order=True)
    green = lattice.green(np.diag(np.resize(zeta, len(lattice.levels)))[None], np.zeros(1))
    expected = np.linalg.inv(np.diag(zeta) - two_sublattices(dimensions, 1, -0.3, [0, 0], 30))
    np.testing.assert_allclose(green[0].diagonal()[:2], expected.mean(axis=0).diagonal(), atol=1e-5)


def test_charge_order_at_minus_U_is_the_neel_order_at_U():
    charge = dmft(-4, 0.16, {"filling": 1.0}, CHARGE, accuracy=5e-3)
    neel = dmft(4, 0.16, lattice={"order": "neel"}, accuracy=5e-3)
    numbers, errors = neel.observables, neel.error
    assert numbers["magnetization"] > 0.5
    assert_within(charge, "charge_order", numbers["magnetization"], errors["magnetization"])
    assert_within(charge, "filling", 1 + numbers["magnetization"], errors["magnetization"])
    # Turning the electrons of spin down into holes changes U n_up n_down by U n_up.
    assert_within(charge, "total_energy", numbers["total_energy"] - 2, errors["total_energy"])
    difference = np.abs(charge.sites[1].matsubara.G[0, 0] - neel.matsubara.G[1, 0])
    assert difference < 2 * (charge.error["G"][0, 0] + errors["G"][0, 0])


def test_a_cold_and_strong_charge_order_is_hartrees():
    """The two agree to order (t / U)^2, which is 6e-2 here, and differ in the next."""
    angles = np.pi * (np.arange(200) + 0.5) / 200

    def gap_equation(order):
        energies = np.hypot(2 * np.cos(angles), 3 * order)
        return np.mean(2 * np.sin(angles) ** 2 * 3 / energies) - 1

    result = dmft(-6, 0.05, lattice=CHARGE, accuracy=5e-3)
    assert_within(result, "charge_order", brentq(gap_equation, 0.1, 1), 8e-3)


@pytest.mark.slow
def test_the_neel_state_with_t_prime_is_that_of_a_cell_with_two_sites():
    lattice = {"kind": "square", "t_prime": -0.3, "order": "neel"}
    result = dmft(8, 0.25, lattice=lattice, accuracy=1e-2)
    model = crystals.checkerboard()
    model |= crystals.completed({R: model[R] + 0.3 * np.eye(2) for R in [(1, 0, 0), (0, 1, 0)]})
    keys = {"U": 8, "temperature": 0.25, "mu": 4}
    cell = crystals.solve(model, {"sites": [[1], [2]], "spins": [1, -1]}, crystals.ROUGH, **keys)
    assert cell.observables["magnetization"] > 0.5
    for name in ("magnetization", "double_occupancy", "filling"):
        assert_within(result, name, cell.observables[name], cell.error[name])


@pytest.mark.parametrize("order", ["neel", "charge"])
def test_an_ordered_periodic_anderson_model_is_the_sum_over_four_bands(order):
    table = {"kind": "square", "hybridization": 0.7, "order": order}
    config = Config.of({"model": {"U": 1, "temperature": 1}, "lattice": table}, "a", None)
    lattice = replace(lattice_map(config, print)[0], charge_order=order == "charge")
    zeta, energy = np.array([0.9 + 0.8j, -0.4 + 0.6j]), np.array([0.3 + 0.5j])
    band = energy * np.eye(2) - two_sublattices(2, 1, 0, [0, 0])
    hopping = -0.7 * np.eye(2) + 0 * band
    whole = np.block([[np.diag(zeta) + 0 * band, hopping], [hopping, band]])
    expected = np.linalg.inv(whole).mean(axis=0).diagonal()
    arguments = np.diag(np.resize(zeta, len(lattice.levels)))[None], energy
    found = lattice.green(*arguments)[0].diagonal()[:2], lattice.ligands(*arguments).green.flat[:2]
    np.testing.assert_allclose(np.concatenate(found), expected, atol=1e-6)


@pytest.mark.slow
def test_away_from_half_filling_a_filling_and_its_mu_give_the_same_order():
    filled = dmft(-3, 0.12, {"filling": 0.9}, CHARGE, accuracy=1e-2)
    assert_within(filled, "cell_filling", 0.9)
    assert filled.observables["charge_order"] > 0.2
    heom_mpi.save(filled, "a.h5")
    loop = {"start": "a.h5"}
    fixed = dmft(-3, 0.12, {"mu": filled.observables["mu"]}, CHARGE, loop, accuracy=1e-2)
    for name in ("cell_filling", "charge_order"):
        assert_within(fixed, name, filled.observables[name], filled.error[name])


@pytest.mark.parametrize(
    ("U", "model"), [pytest.param(-2, {"filling": 0.7}, marks=pytest.mark.slow), (2, {})]
)
def test_the_seed_decays_where_the_order_is_unstable(U, model):
    ordered, plain = (dmft(U, 0.3, model, table, accuracy=5e-3) for table in (CHARGE, {}))
    assert abs(ordered.observables["charge_order"]) < 1e-6
    for name in ("double_occupancy", "total_energy"):
        assert_within(ordered, name, plain.observables[name], plain.error[name])


def test_order_on_a_lattice_without_two_sublattices_is_refused():
    with pytest.raises(InputError, match='"charge" needs a square or cubic lattice'):
        dmft(-2, 0.3, {"orbitals": 3}, {"kind": "t2g", "t_prime": 0.2} | CHARGE)
