"""Charge order, and order on lattices with a hopping within each sublattice."""

from dataclasses import replace

import numpy as np
import pytest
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
