"""The periodic Anderson model: an orbital that is joined to the band of any one-band lattice."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from support import crystals
from support.anderson import diagonalised
from support.bands import band_energies
from support.exact import assert_within
from support.models import dmft

import heom_mpi
from heom_mpi import InputError
from heom_mpi.heom.solve.regular_part import regular_part
from heom_mpi.physics.bath.fit import Fit
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.smoothing import Mesh, Sampled
from heom_mpi.physics.bath.through_level import ThroughLevel

BAND = {"kind": "square", "t": 0.3, "t_prime": -0.1}


def anderson(U, level, mu, V, t, T, accuracy, **loop):
    model = {"crystal_field": [level], "mu": mu}
    return dmft(U, T, model, {"t": t, "hybridization": V}, loop, accuracy=accuracy)


def assert_equals_diagonalisation(result, *parameters):
    filling, pairs, green = diagonalised(*parameters)
    assert_within(result, "filling", filling, 1e-4)
    assert_within(result, "double_occupancy", pairs, 1e-4)
    assert abs(result.matsubara.G[0, 0, 0, 0] - green) < 2 * result.error["G"][0, 0, 0, 0] + 1e-3


@pytest.mark.parametrize("given", [{"mu": -0.2}, {"filling": 0.6}, {"cell_filling": 2.5}])
def test_without_interaction_it_is_the_sum_over_two_bands(given):
    result = dmft(0.0, 0.2, {"crystal_field": [0.1], **given}, BAND | {"hybridization": 0.4})
    mu = result.observables["mu"]
    band = band_energies(2, 0.3, -0.1, 60)
    matrices = np.array([[0.1, 0.4], [0.4, 0]]) + np.multiply.outer(band, np.diag([0, 1]))
    energies, states = np.linalg.eigh(matrices)
    filled = 2 / (np.exp((energies - mu) / 0.2) + 1) / len(band)
    orbital, conduction = np.einsum("kmb,kb->m", states**2, filled)
    expected = {"filling": orbital, "band_filling": conduction, "cell_filling": filled.sum()}
    for name, value in (expected | {"total_energy": np.vdot(energies, filled)}).items():
        assert_within(result, name, value, 1e-5)
    for name, value in given.items():
        assert result.observables[name] == pytest.approx(value, abs=3e-4)
    z = 0.2j * np.pi
    greens = (states**2 / (z + mu - energies[:, None])).sum(axis=2).mean(axis=0)
    assert result.matsubara.G[0, 0, 0, 0] == pytest.approx(greens[0], abs=1e-6)
    ligands = result.details["cell"]["ligands"]
    from_spectrum = trapezoid(ligands["A"][0, :, 0] / (z - ligands["omega"]), ligands["omega"])
    assert from_spectrum == pytest.approx(greens[1], abs=3e-3)


def test_the_bands_error_holds_that_of_mu_which_a_local_moment_hardly_fixes():
    """The reference solves at the mu that was found, moved by its error."""
    model, lattice = {"crystal_field": [-1.5]}, {"t": 0.4, "hybridization": 0.3}
    filled = dmft(3.5, 0.25, model | {"filling": 0.98}, lattice, accuracy=1e-2)
    mu = filled.observables["mu"] + filled.error["mu"]
    moved = dmft(3.5, 0.25, model | {"mu": mu}, lattice, accuracy=1e-2)
    for name in ("filling", "band_filling", "cell_filling", "total_energy"):
        assert_within(filled, name, moved.observables[name], moved.error[name])


def test_a_wannier_band_and_a_cell_with_a_ligand_give_the_same():
    keys = {"U": 2.0, "cell_filling": 1.7, "crystal_field": [-0.8], "solver": crystals.ROUGH}
    band = crystals.completed({(1, 0, 0): -0.3, (0, 1, 0): -0.3}, [[0.2]])
    result = crystals.solve(band, {"hybridization": 0.4}, **keys)
    half = dict.fromkeys([(1, 0, 0), (0, 1, 0)], np.diag([0, -0.3]))
    both = crystals.completed(half, [[0, 0.4], [0.4, 0.2]])
    cell = crystals.solve(both, {"sites": [[1]]}, double_counting=0.0, **keys)
    for name in ("mu", "filling", "double_occupancy", "total_energy"):
        assert_within(result, name, cell.observables[name], cell.error[name])


@pytest.mark.parametrize(
    "parameters",
    [
        pytest.param((2, -1, 0, 0.4, 0.5, 0.02), id="Kondo insulator"),
        pytest.param((2, -1.2, -0.4, 0.5, 0.5, 0.01), id="heavy metal"),
        pytest.param((2, -1, 0, 0.4, 0.5, 0.01), id="deep in the gap", marks=pytest.mark.slow),
    ],
)
def test_cold_lattices_equal_exact_diagonalisation(parameters):
    assert_equals_diagonalisation(anderson(*parameters, accuracy=5e-3), *parameters)


def test_the_gap_of_a_kondo_insulator_is_empty_and_as_wide_as_its_quasiparticles_say():
    """Bands with the hybridization sqrt(Z) V end at sqrt(t^2 + Z V^2) - t."""
    result = anderson(4, -2, 0, 1.0, 1.0, 0.06, 5e-3)
    edge = np.sqrt(1 + result.observables["Z"][0, 0]) - 1
    distance = np.abs(result.omega)
    band = result.details["cell"]["ligands"]["A"]
    assert max(each[0, distance < 0.7 * edge].max() for each in (result.A, band)) < 0.05
    assert result.A[0, distance < 1.3 * edge].max() > 0.5
    assert_within(result, "Z_real_axis", result.observables["Z"], 0.03)


@settings(max_examples=20)
@given(st.floats(-0.5, 0.5), st.floats(0.01, 0.5), st.floats(-3, 3))
def test_the_regular_part_lacks_only_the_poles_within_the_circle(position, width, omega):
    def smooth(z):
        return 1 / (z - 1 + 2j)

    def whole(z):
        return smooth(z) + 0.1 / (z - 0.3 - position + 1j * width) ** 2

    z = np.array([omega + 0j])
    assert regular_part(whole, 0.3, 1.0, z, whole(z)) == pytest.approx(smooth(z), abs=1e-3)


def test_a_result_starts_a_lattice_with_another_hybridization_and_band():
    heom_mpi.save(anderson(2, -1, 0, 0.3, 1.0, 0.2, 1e-2), "a.h5")
    result = anderson(2, -1, 0, 0.5, 0.5, 0.1, 3e-3, start="a.h5")
    assert_equals_diagonalisation(result, 2, -1, 0, 0.5, 0.5, 0.1)


@settings(max_examples=20)
@given(st.floats(-2, 2), st.floats(0.1, 2), st.floats(0.05, 2), st.floats(-1, 1))
def test_a_level_joined_to_fitted_poles_has_their_continued_fraction(level, hopping, width, center):
    behind = Lorentzians(np.array([center - 1j * width, -1 - 0.7j]), np.full((2, 1, 1), 0.3 + 0j))
    mesh = Mesh(temperature=0.1, reach=5.0, smoothing=0.3, widest=1.0)
    sampled = Sampled(mesh, behind.gamma(mesh.omega).real)
    fit = ThroughLevel(hopping=hopping, level=level, behind=sampled).fitted(Fit(behind, 0.0))
    z = np.array([0.1j, 1 + 0.01j, -0.4])
    expected = hopping**2 / (z - level - behind.delta(z)[:, 0, 0])
    np.testing.assert_allclose(fit.lorentzians.delta(z)[:, 0, 0], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "lattice", "message"),
    [
        ({"orbitals": 2}, {}, "one orbital to one band"),
        ({}, {"kind": "t2g"}, "one orbital to one band"),
        ({"double_counting": "fll"}, {}, "no model.double_counting"),
        ({"cell_filling": 4}, {}, "unreachable"),
        ({}, {"hybridization": 0}, "must be positive"),
    ],
)
def test_what_is_no_such_model_is_refused(model, lattice, message):
    with pytest.raises(InputError, match=message):
        dmft(1.0, 0.3, model, {"hybridization": 0.4} | lattice)
