"""Magnetic order near its transition, and loops that start from an earlier result."""

import numpy as np
import pytest
from support.commands import inline, write
from support.exact import assert_within
from support.models import dmft

import heom_mpi

NEEL = {"order": "neel"}
# The Bethe lattice at U = 4. DMFT by exact diagonalisation gives this magnetization at T = 0.2.
NEEL_TEMPERATURE, AT_ONE_FIFTH = 0.2003, 0.0670


@pytest.mark.parametrize(
    "solver",
    [
        {"accuracy": 1e-2, "frequencies": 8},
        pytest.param({"accuracy": 5e-3}, marks=pytest.mark.slow),
        pytest.param({"accuracy": 1e-3, "frequencies": 8}, marks=pytest.mark.slow),
    ],
)
def test_just_below_the_neel_temperature_the_order_survives(solver):
    result = dmft(4, 0.2, lattice=NEEL, **solver)
    assert_within(result, "magnetization", AT_ONE_FIFTH)
    assert result.observables["magnetization"] > 2 * result.error["magnetization"]


def test_just_above_it_the_order_vanishes():
    result = dmft(4, 1.025 * NEEL_TEMPERATURE, lattice=NEEL, frequencies=8)
    assert_within(result, "magnetization", 0.0)


def test_far_above_it_the_seed_dies_without_disturbing_the_bath():
    result = dmft(5, 4.0, lattice=NEEL, accuracy=1e-2, max_unknowns=10_000)
    assert_within(result, "magnetization", 0.0)
    assert_within(result, "double_occupancy", 0.5 / (1 + np.exp(5 / 8)), 3e-3)  # the atom's
    assert result.history["residual"].max() < 0.05


def test_a_neel_run_shows_its_magnetization_and_ends_on_the_sublattice_with_spin_up(capsys):
    """A bath that a positive field has polarised favours spin down on the other sublattice."""
    heom_mpi.save(dmft(2, 0.5, {"field": 1.0}, accuracy=2e-2, frequencies=8), "field.h5")
    text = '[model]\nU = 4\ntemperature = 0.15\n[lattice]\norder = "neel"\n[solver]\n'
    config = write("a.toml", text + 'accuracy = 1e-2\n[dmft]\nstart = "field.h5"\n')
    lines = inline(capsys, "run", config).out.split("\n\nconverged")[0].splitlines()
    result = heom_mpi.load("a.h5")
    assert result.observables["magnetization"] > 0.5
    assert any(line.endswith("seconds  magnetization") for line in lines)
    last = [line for line in lines if line.split()[0].isdigit()][-1]
    assert float(last.split()[-1]) == pytest.approx(result.observables["magnetization"], abs=1e-5)


def test_the_error_bands_of_a_neel_state_mirror_each_other_and_are_small_in_its_gap():
    """The cap is fixed, since rounding decides whether a free run refines its smoothing."""
    result = dmft(4, 0.12, lattice=NEEL, accuracy=3e-3, cap=9.6, frequencies=8)
    omega = np.linspace(-0.1, 0.1, 21)
    up, down = (np.interp(omega, result.omega, band[:, 0]) for band in result.error["A"])
    np.testing.assert_allclose(up, down[::-1], rtol=0.2)
    assert up.max() < 1e-2


@pytest.mark.parametrize("unit", [1e3, 0.1])
def test_a_start_in_other_units_serves_as_well(unit):
    def solved(k, **loop):
        return dmft(2 * k, 0.5 * k, {"mu": 0.4 * k}, {"t": k}, loop, accuracy=1e-2, frequencies=8)

    earlier = solved(unit)
    heom_mpi.save(earlier, "earlier.h5")
    result = solved(1.0, start="earlier.h5")
    assert_within(result, "filling", earlier.observables["filling"], earlier.error["filling"])
    assert result.history["residual"][0] < 3e-2


def test_a_result_of_one_frequency_is_no_start():
    bath = heom_mpi.Bath.lorentzian(0.3, 2.0)
    heom_mpi.save(heom_mpi.solve_impurity(heom_mpi.hubbard(0.0), bath, 0.5, omega=[0.0]), "one.h5")
    with pytest.raises(heom_mpi.InputError, match="only one frequency"):
        dmft(2, 0.5, loop={"start": "one.h5"})
