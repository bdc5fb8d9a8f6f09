"""The repair of Sigma's ripples, on sums of poles whose moments are known exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import heom_mpi
from heom_mpi._integrals import trapezoid
from heom_mpi.accuracy.ripples import spectrum_change
from heom_mpi.heom.solve.solution import Solution, causal
from heom_mpi.physics.bath.piecewise import PiecewiseLinear

OMEGA = np.sinh(np.linspace(-4, 4, 1601)) * 3
LOWEST, ACCURACY = 0.1j, 1e-2


def line(z, position, width):
    """Two poles with the total weight 1, and a spectrum that falls like 1/w^4."""
    return 2 / (z - position + 1j * width) - 1 / (z - position + 2j * width)


def change_of(sigma):
    return spectrum_change(OMEGA, sigma, LOWEST, ACCURACY, 1.0)


def moments_of_a(sigma):
    """Those of a level at 0, in a bath with the weight 1."""
    reflected = causal(sigma[:, None, None])[:, 0, 0]
    spectrum = -(1 / (OMEGA - line(OMEGA, 0, 1) - reflected)).imag / np.pi
    return [trapezoid(spectrum * OMEGA**power, OMEGA) for power in range(3)]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(6, 9), st.floats(-0.5, 0.5), st.floats(0.7, 0.9), st.sampled_from([-1, 1]))
def test_a_repaired_ripple_leaves_the_exact_moments(position, offset, depth, side):
    band, ripple = side * position, side * position + offset
    sigma = 6 * line(OMEGA, band, 2) - depth * line(OMEGA, ripple, 0.1)
    exact = [1, 0, 1 + 6 - depth]
    assert moments_of_a(sigma)[2] > 1.03 * exact[2]
    change = change_of(sigma)
    repaired = sigma + PiecewiseLinear(OMEGA, change).hilbert(OMEGA + 0j)
    assert moments_of_a(repaired) == pytest.approx(exact, rel=3e-3, abs=3e-3)
    assert not change[np.abs(OMEGA) < 2].any()


def test_a_missed_satellite_still_spoils_the_second_moment():
    sigma = 2 * line(OMEGA, 3, 1) - 0.2 * line(OMEGA, 15, 0.5)
    assert not change_of(sigma).any()
    assert moments_of_a(sigma)[2] > 1.05 * (1 + 2 - 0.2)


@pytest.mark.parametrize(("position", "weight"), [(0.0, 4.0), (1.0, 4.0), (7.0, 0.3)])
def test_a_pole_on_the_wrong_side_of_the_axis_is_only_reflected(position, weight):
    sigma = 6 * line(OMEGA, 7, 2) + weight / (OMEGA - position - 0.05j)
    assert sigma.imag.max() > 1
    assert not change_of(sigma).any()


def test_a_ripple_is_not_repaired_at_the_cost_of_the_lowest_matsubara_frequency():
    sigma = 6 * line(OMEGA, 1.5, 0.3) - 0.8 * line(OMEGA, 1.9, 0.05)
    unguarded = spectrum_change(OMEGA, sigma, LOWEST, ACCURACY, 10.0)
    assert abs(trapezoid(unguarded / (LOWEST - OMEGA), OMEGA)) > ACCURACY
    assert not change_of(sigma).any()


def test_a_result_has_the_exact_moments_and_its_band_covers_the_repair(monkeypatch):
    """At half filling the second moment is U^2 / 4, plus the weight 1 of this bath."""
    flattened = Solution.flattened_self_energy

    def with_a_ripple(solution, z, earlier=False, wider=1.0):
        ripple = 0.25 * (line(z, 3, 0.3) - line(z, 3, 0.03))
        return flattened(solution, z, earlier, wider) + ripple[:, None, None] * np.eye(2)

    def solved():
        bath = heom_mpi.Bath.from_config(kind="semicircle", gamma=1.0, width=2.0)
        return heom_mpi.solve_impurity(heom_mpi.hubbard(4.0), bath, 0.5, accuracy=ACCURACY, cap=10)

    def second_moment(result):
        return trapezoid(result.A[0, :, 0] * result.omega**2, result.omega)

    monkeypatch.setattr(Solution, "flattened_self_energy", with_a_ripple)
    repaired = solved()
    monkeypatch.setattr("heom_mpi.accuracy.approximation.ripple_repair", lambda *_: None)
    with pytest.warns(RuntimeWarning, match="second moment"):
        reflected = solved()
    assert second_moment(repaired) == pytest.approx(5, rel=5e-3)
    moved = repaired.A[0, :, 0] - np.interp(repaired.omega, reflected.omega, reflected.A[0, :, 0])
    assert np.abs(moved).max() > 1e-2
    assert (np.abs(moved) <= repaired.error["A"][0, :, 0]).all()
