"""Re Delta is checked against Gamma: honest files pass, and what passes is the whole Delta."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heom_mpi import InputError
from heom_mpi.io.formats.real_part import checked_real_part
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.piecewise import PiecewiseLinear

Z = np.array([0.3j, 1 + 1j, 3j])


def semicircle(z):
    return (z - np.sqrt(z - 2) * np.sqrt(z + 2)) / 2


def checked(omega, delta):
    gamma = PiecewiseLinear(omega, np.maximum(-delta.imag, 0))
    whole, level = checked_real_part(omega, delta, gamma)
    return whole.hilbert(Z) / np.pi, level.item()


@settings(max_examples=20)
@given(
    center=st.floats(-0.5, 0.5),
    broadening=st.sampled_from([0, 0.01, 0.1, 0.3]),
    level=st.sampled_from([0, 0.01, -0.3, 5]),
    window=st.floats(3, 10),
    unit=st.sampled_from([1e-3, 1, 1e3]),
)
def test_a_level_and_cut_tails_are_recovered(center, broadening, level, window, unit):
    omega = np.linspace(-window, window, 601)
    delta = semicircle(omega - center + 1j * broadening) + level
    gamma = PiecewiseLinear(unit * omega, -unit * delta.imag)
    whole, found = checked_real_part(unit * omega, unit * delta, gamma)
    total = (whole.hilbert(unit * Z) / np.pi + found.item()) / unit
    np.testing.assert_allclose(total, semicircle(Z - center + 1j * broadening) + level, atol=1e-3)
    assert (found.item() == 0) == (level == 0)


@pytest.mark.parametrize(("points", "noise"), [(21, 0), (50, 0), (301, 1e-3), (301, 1e-2)])
def test_a_coarse_mesh_or_noise_is_no_level(points, noise):
    omega = np.linspace(-3, 3.1, points)
    errors = np.random.default_rng(0).normal(size=(points, 2)) @ [noise, 1j * noise]
    assert checked(omega, semicircle(omega + 0j) + errors)[1] == 0


@pytest.mark.parametrize(
    ("window", "delta", "cause"),
    [
        (1.5, semicircle, "only a part of Gamma"),
        (4, lambda z: semicircle(z) + 1 / (z - 10), "only a part of Gamma"),
        (2, lambda z: 1 / (z + 2j), "only a part of Gamma"),
        (3, lambda z: semicircle(z) + 0.02j * semicircle(z).imag, "one retarded function"),
        (3, lambda z: sum(0.1 / (z - e + 0.003j) for e in (-1.113, -0.3, 0.47)), "implies"),
    ],
    ids=["cut band", "far band", "half of a Lorentzian", "a factor", "unresolved peaks"],
)
def test_what_would_be_lost_is_refused(window, delta, cause):
    omega = np.linspace(-window, window, 301)
    with pytest.raises(InputError, match=cause):
        checked(omega, delta(omega + 0j))


def test_a_matrix_keeps_its_complex_level_and_its_zeros():
    omega = np.linspace(-3, 3, 301)
    weights = np.array([[0.5, 0.1j, 0], [-0.1j, 0.2, 0], [0, 0, 0]])
    level = np.array([[0, 0.2 - 0.1j, 0], [0.2 + 0.1j, 0.3, 0], [0, 0, -1]])
    delta = np.multiply.outer(semicircle(omega + 0j), weights) + level
    found = checked_real_part(omega, delta, PiecewiseLinear(omega, spectral_part(delta)))[1]
    np.testing.assert_allclose(found, level, atol=1e-4)
    np.testing.assert_array_equal(found == 0, level == 0)


def test_a_distant_band_does_not_loosen_the_check_at_the_fermi_level():
    def delta(z):
        return 0.6 / (z + 2j) + 3 / (z - 30 + 1j)

    omega = np.linspace(-97, 97, 4001)
    found, level = checked(omega, delta(omega))
    np.testing.assert_allclose(found + level, delta(Z), atol=1e-3)
