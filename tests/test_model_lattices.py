"""Model lattices with a second hopping t', or with a hopping for each orbital."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from support.bands import band_energies
from support.models import dmft

from heom_mpi import InputError
from heom_mpi.physics.lattice.analytic import Cubic
from heom_mpi.physics.lattice.cubic import SecondNeighbourBand
from heom_mpi.results.crystal import Crystal


@settings(max_examples=20)
@given(st.sampled_from([2, 3]), st.floats(0.01, 1.2), st.sampled_from([-1, 1]), st.floats(-7, 7))
def test_hilbert_transform_is_the_sum_over_k(dimensions, size, sign, energy):
    band = SecondNeighbourBand(dimensions, 1.0, sign * size)
    energies = band_energies(dimensions, 1.0, sign * size, 60)
    z = np.array([energy + 1.2j])
    assert band.hilbert(z)[0] == pytest.approx(np.mean(1 / (z - energies)), abs=1e-6)
    assert band.variance == pytest.approx(np.mean(energies**2))
    np.testing.assert_allclose(band.edges, [energies.min(), energies.max()], atol=0.03)


@pytest.mark.parametrize("distance", [1e-2, 1e-5, -1e-5])
def test_density_of_states_next_to_the_van_hove_point(distance):
    """At a fixed ky, the band a + b cos kx has the density 1 / (pi sqrt(b^2 - (e - a)^2))."""
    t_prime = -0.3
    energy = 4 * t_prime + distance
    # The roots of b^2 - (e - a)^2 in cos ky, and those of the measure, bound the integral.
    roots = (2 - energy) / (2 - 4 * t_prime), -(2 + energy) / (2 + 4 * t_prime)
    outer, lower, upper, other = np.sort([*roots, -1, 1])

    def rest(c):
        return 1 / np.sqrt((c - outer) * (other - c) * (4 - 16 * t_prime**2))

    expected = quad(rest, lower, upper, weight="alg", wvar=(-0.5, -0.5), limit=200)[0] / np.pi**2
    found = -SecondNeighbourBand(2, 1.0, t_prime).hilbert(np.array([energy + 0j])).imag / np.pi
    assert found[0] == pytest.approx(expected, rel=1e-6)


def test_cubic_band_has_joyces_limit_at_its_van_hove_points():
    z = np.add.outer([-6.001, -5.999, -2.001, -2, 0, 1.999], [0, 1e-6j, 1e-3j]).ravel()
    found = SecondNeighbourBand(3, 1.0, 1e-12).hilbert(z)
    np.testing.assert_allclose(found, Cubic(1.0).hilbert(z), atol=1e-5)


@pytest.mark.parametrize(("kind", "dimensions"), [("square", 2), ("cubic", 3)])
def test_each_orbital_has_its_own_band(kind, dimensions):
    lattice = {"kind": kind, "t": [1.0, 0.5], "t_prime": [-0.3, 0.1]}
    result = dmft(0.0, 0.4, {"orbitals": 2, "mu": -0.4}, lattice, accuracy=1e-2)
    k = np.array([[0.1, 0.3, 0.4]])
    cosines = np.cos(2 * np.pi * k[0, :dimensions])
    for orbital, (t, t_prime) in enumerate(zip(lattice["t"], lattice["t_prime"], strict=True)):
        energies = band_energies(dimensions, t, t_prime, 40) + 0.4
        green = np.mean(1 / (0.4j * np.pi - energies))
        assert result.matsubara.G[0, 0, orbital, orbital] == pytest.approx(green, abs=1e-4)
        filling = np.mean(1 / (np.exp(energies / 0.4) + 1))
        assert result.observables["occupations"][0, orbital] == pytest.approx(filling, abs=2e-3)
        at_k = -2 * t * cosines.sum() - 2 * t_prime * (cosines.sum() ** 2 - cosines @ cosines)
        assert Crystal.of(result).model.at(k)[0, orbital, orbital] == pytest.approx(at_k)


@pytest.mark.parametrize(
    ("model", "lattice", "message"),
    [
        ({}, {"t": [1, 0.5]}, "one for each of the 1 orbital"),
        ({"orbitals": 2}, {"t": [1, 0]}, "must be positive"),
        ({}, {"t_prime": 0.1}, 'does not apply to kind = "bethe"'),
        ({"orbitals": 3, "spin_orbit": 0.1}, {"t": [1, 1, 0.5]}, "takes only one t"),
    ],
)
def test_hoppings_that_do_not_fit_are_refused(model, lattice, message):
    with pytest.raises(InputError, match=message):
        dmft(1.0, 0.3, model, lattice)
