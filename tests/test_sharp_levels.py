"""Sharp levels that mix orbitals or spins, against exact diagonalisation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.sharp_levels import InLevels, for_both_spins, whole_green

from heom_mpi.physics.bath.continuation import continued
from heom_mpi.physics.bath.levels import Levels, widened
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.matsubara_data import MatsubaraData
from heom_mpi.physics.bath.shapes import Semicircle
from heom_mpi.physics.model import fock

# Both orbitals couple alike, so their difference is dark.
SHARED = InLevels(
    U=1.2,
    J=0.15,
    mu=0.2,
    beta=8.0,
    crystal_field=(0.0, 0.08),
    **for_both_spins([-0.5, 0.35], [[0.8, 0.9], [0.8, 0.9]]),
)
SPIN_FLIP = InLevels(
    U=2.5,
    mu=1.1,
    beta=10.0,
    energies=np.array([-2.55, -2.25, 1.85, 2.15]),
    hoppings=np.array([[1, 1, 1, 1], [-1, 1, -1, 1]]) * np.sqrt([0.405, 0.405, 0.5, 0.5]),
)
# The two spins have unlike levels, whose fields on the cold moment nearly cancel.
UNDECIDED = InLevels(
    U=4.0,
    mu=2.0,
    beta=200.0,
    energies=np.array([1.0, 2.5, -2.0, 3.0]),
    hoppings=np.array([[0.6, 0.9, 0, 0], [0, 0, 0.799, 1.6]]),
)


def random_levels(seed, flavours, count):
    random = np.random.default_rng(seed)
    hoppings = 0.4 * random.normal(size=(flavours, count, 2)) @ [1, 1j]
    return {"energies": random.uniform(-2.2, 2.2, count), "hoppings": hoppings}


def in_orbitals(seed, orbitals, count, beta):
    levels = for_both_spins(**random_levels(seed, orbitals, count))
    field = tuple(0.1 * np.arange(orbitals))
    return InLevels(U=1.5, J=0.2, mu=0.6, beta=beta, crystal_field=field, **levels)


def assert_exact(problem, result, accuracy):
    """Within one error bar, and the whole matrix G within the accuracy."""
    assert result.converged, result.problems
    exact = problem.exact(problem.z(8))
    for name in ("occupations", "double_occupancy", "kinetic_energy"):
        missed = np.abs(np.ravel(result.observables[name]) - getattr(exact, name))
        assert np.all(missed <= np.ravel(result.error[name]) + 1e-12), name
    chances = result.details["hierarchy"]["density_matrix"].diagonal().real
    occupations = chances @ fock.occupations(len(exact.occupations))
    assert np.all(np.abs(occupations - exact.occupations) <= result.error["occupations"].ravel())
    np.testing.assert_allclose(occupations, result.observables["occupations"].ravel(), atol=1e-9)
    green, errors = whole_green(result, 8)
    missed = np.abs(green - exact.green)
    assert np.all(missed <= errors + 1e-12)
    assert missed.max() * result.details["energy_scale"] <= accuracy


def test_the_diagonalisation_has_the_known_values():
    shared, flip = (each.exact(each.z(1)) for each in (SHARED, SPIN_FLIP))
    assert shared.occupations == pytest.approx([0.2438, 0.2220] * 2, abs=1e-4)
    assert shared.green[0, 0, 0] == pytest.approx(-0.5674 - 0.5502j, abs=1e-4)
    assert flip.occupations.sum() == pytest.approx(0.96552, abs=1e-5)
    assert flip.double_occupancy == pytest.approx([0.05370], abs=1e-5)
    assert flip.green[0, 0, 0] == pytest.approx(-0.0500 - 0.4325j, abs=1e-4)


def slow(*values, name):
    return pytest.param(*values, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("problem", "accuracy"),
    [
        pytest.param(replace(SHARED, beta=3.0), 3e-2, id="warm shared"),
        pytest.param(SPIN_FLIP, 1e-2, id="rough spin flip"),
        pytest.param(
            InLevels(U=3.0, mu=1.4, beta=12.0, **random_levels(1, 2, 3)), 1e-2, id="no spin axis"
        ),
        slow(SHARED, 2e-2, name="shared"),
        slow(SPIN_FLIP, 1e-3, name="spin flip"),
        slow(UNDECIDED, 1e-2, name="undecided moment"),
        slow(in_orbitals(2, 2, 2, beta=15.0), 2e-2, name="two cold orbitals"),
    ],
)
def test_levels_that_mix_are_exact(problem, accuracy):
    result = problem.solved(accuracy=accuracy)
    assert result.details["bath"]["0"]["widened"]
    assert_exact(problem, result, accuracy)


def test_a_weak_level_that_matters_is_not_dropped(caplog):
    """It is 0.1% of Delta(i w_0), but only it tells the spins of a cold moment apart."""
    hoppings = np.array([[1.0, 0, 0.02], [0, 1.0, 0]])
    levels = {"energies": np.array([1.5, 1.5, -0.6]), "hoppings": hoppings}
    problem = InLevels(U=4.0, mu=1.6, beta=50.0, **levels)
    with caplog.at_level("INFO", logger="heom_mpi"):
        assert_exact(problem, problem.solved(accuracy=2e-2), 2e-2)
    assert "2 levels" in caplog.text and "3 levels" in caplog.text


def test_without_interaction_the_levels_are_exact_too():
    problem = InLevels(U=0.0, mu=0.3, beta=5.0, **for_both_spins([-1.0, 0.7], [[0.5, 0.8]]))
    assert_exact(problem, problem.solved(), 1e-3)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 5), st.floats(0.01, 1))
def test_widened_levels_are_a_bath_near_the_sharp_one(seed, flavours, count, temperature):
    levels = Levels(**random_levels(seed, flavours, count))
    (wide,) = widened([levels], 1.0, temperature)
    assert wide.poles.imag.max() < 0
    assert np.linalg.eigvalsh(wide.gamma(np.linspace(-4, 4, 81))).min() > -1e-10
    np.testing.assert_allclose(wide.amplitudes.sum(0), levels.amplitudes.sum(0), atol=1e-9)
    z = np.array([1j * np.pi * temperature])
    change = widened([levels], 0.01, temperature)[0].delta(z) - levels.delta(z)
    escape = z.imag * np.eye(flavours) + spectral_part(levels.delta(z))
    assert np.abs(np.linalg.eigvals(np.linalg.solve(escape, change))).max() < 0.011


@pytest.mark.parametrize("seed", range(4))
def test_data_of_a_few_levels_become_narrow_peaks(seed):
    hoppings = random_levels(seed, 1 + seed, 3)["hoppings"]
    levels, z = Levels(np.array([-1.7, 0.1 * seed, 1.2]), hoppings), SHARED.z(60)
    bath = continued(MatsubaraData.checked(z.imag, levels.delta(z).round(9), None, "levels"))
    missed = np.abs(bath.delta(z) - levels.delta(z)).max(axis=(1, 2))
    assert bath.is_discrete and np.all(missed <= bath.uncertainty(z))
    assert bath.uncertainty(z).max() < 5e-4 * np.abs(levels.delta(z)).max()


@pytest.mark.parametrize("temperature", [0.01, 0.1, 0.4, 1.0, 3.0, 10.0])
def test_a_band_has_no_distinct_levels(temperature):
    z = 1j * np.pi * temperature * (2 * np.arange(30) + 1)
    delta = Semicircle(height=0.5, width=1.0, center=0.2).delta(z)
    assert Levels.fitted(z, delta, 1e-5) and Levels.distinct(z, delta, 1e-5) is None
