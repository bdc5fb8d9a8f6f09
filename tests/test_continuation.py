"""Baths from Matsubara data."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from support import exact
from support.commands import inline, write
from support.models import three_peak_table

import heom_mpi
from heom_mpi import Bath, InputError, hubbard, solve_impurity
from heom_mpi.io.config.baths import shapes_of

T = 0.2
OMEGA = (2 * np.arange(200) + 1) * np.pi * T
MATRIX = np.array([[0.5, 0.2 + 0.1j], [0.2 - 0.1j, 0.3]])


def semicircle(z):
    return 2 / (z + np.sqrt(z - 2) * np.sqrt(z + 2))


def noisy(values, noise, seed=1):
    return values + np.random.default_rng(seed).normal(size=(*values.shape, 2)) @ [
        noise,
        1j * noise,
    ]


def shape_of(*arguments):
    return Bath.matsubara(*arguments)._shapes[0]


@settings(max_examples=8)
@given(st.floats(-3, 3), st.floats(0.2, 3), st.sampled_from([0, 1e-4, 3e-3]), st.floats(0.01, 100))
def test_gamma_is_positive_and_has_the_values_within_its_uncertainty(center, width, noise, unit):
    z = 1j * OMEGA
    true = semicircle((z - center) / width) + 0.3 / (z + 1 + 0.5j)
    shape = shape_of(unit * OMEGA, unit * noisy(true, noise))
    missed = np.abs(shape.delta(unit * z[:20]).ravel() / unit - true[:20])
    assert shape.table.values.real.min() >= 0
    assert missed.max() < 5 * noise + 2e-4
    assert missed.max() < 2 * shape.uncertainty(unit * z[:20]).max() / unit
    assert not noise or shape.noise / unit == pytest.approx(noise, rel=0.4)


@pytest.mark.slow
def test_a_matrix_bath_without_interaction_is_exact():
    z = 1j * OMEGA[:, None, None]
    delta = MATRIX * semicircle(z - 0.5) + np.diag([0.1, 0.4]) / (z + 1 + 1j)
    result = solve_impurity(hubbard(0.0, mu=0.3, orbitals=2), Bath.matsubara(OMEGA, delta), T)
    expected = np.linalg.inv((z + 0.3) * np.eye(2) - delta)
    np.testing.assert_allclose(result.matsubara.G[0, :200], expected, atol=1e-4)


def test_a_matrix_gamma_is_positive_and_has_the_values():
    z = 1j * OMEGA[:, None, None]
    delta = MATRIX * semicircle(z - 0.5) + np.diag([0.0, 0.4]) / (z + 1 + 1j)
    shape = shape_of(OMEGA, delta)
    np.testing.assert_allclose(shape.delta(1j * OMEGA), delta, atol=5e-5)
    assert np.linalg.eigvalsh(shape.table.values).min() > -1e-12


@pytest.mark.parametrize(("noise", "given"), [(0.0, None), (2e-3, 2e-3)])
def test_averages_agree_with_qmc_within_the_accuracy_plus_the_noise(noise, given):
    (nodes, gamma), omega = three_peak_table(), OMEGA / 4
    delta = trapezoid(gamma / np.pi / (1j * omega[:, None] - nodes), nodes)
    bath = Bath.matsubara(omega, noisy(delta, noise), given)
    result = solve_impurity(hubbard(4.0), bath, T / 4, accuracy=3e-3)
    exact.assert_within(result, "double_occupancy", 0.07636, 4e-5)
    sigma, error = result.matsubara.Sigma[0, 0, 0, 0], result.error["Sigma"][0, 0, 0, 0]
    assert abs(sigma.imag + 0.4967) < 2 * error + 1.1e-3
    assert (result.error["budget"]["data"] > 1e-3) == bool(noise)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_the_band_covers_the_true_spectrum(noise):
    delta = noisy(semicircle(1j * OMEGA), noise)
    result = solve_impurity(hubbard(0.0, mu=0.3), Bath.matsubara(OMEGA, delta), T)
    omega = np.linspace(-2.5, 2.5, 1001)
    found, band = (
        np.interp(omega, result.omega, a[0, :, 0]) for a in (result.A, result.error["A"])
    )
    missed = np.abs(found + (1 / (omega + 0.3 - semicircle(omega + 1e-9j))).imag / np.pi)
    # The band is an estimate, and is held to what one and two standard deviations cover.
    assert np.mean(missed <= band) > 0.68 and np.mean(missed <= 2 * band) > 0.95
    assert np.median(band) < 0.15
    assert result.error["spectrum_budget"]["data"] > 0.01


@pytest.mark.parametrize(
    ("omega", "delta", "noise", "cause"),
    [
        (OMEGA, -semicircle(1j * OMEGA), None, "no positive Gamma.*must be negative"),
        (OMEGA, semicircle(1j * OMEGA) + 0.3, None, "tends to 0.3"),
        (OMEGA, 1 / (1j * OMEGA + 1j) - 0.5 / (1j * OMEGA - 2), None, "no positive Gamma.*misses"),
        (OMEGA, noisy(semicircle(1j * OMEGA), 1e-2), 1e-5, "true noise"),
        (OMEGA, noisy(semicircle(1j * OMEGA), 0.5) - 1j, None, "no positive Gamma"),
        (OMEGA + np.pi * T, semicircle(1j * OMEGA), None, "not the Matsubara frequencies"),
        (np.arange(200), semicircle(1j * OMEGA), None, "not their numbers"),
        (OMEGA * 1.1, semicircle(1.1j * OMEGA), None, "temperature 0.22.*do not match"),
        (OMEGA, semicircle(1j * OMEGA)[1:], None, "shape"),
        (OMEGA, semicircle(1j * OMEGA), -1, "noise must"),
        (OMEGA, 0 * OMEGA, None, "zero everywhere"),
    ],
)
def test_unusable_data_name_the_cause(omega, delta, noise, cause):
    with pytest.raises(InputError, match=cause):
        solve_impurity(hubbard(2.0), Bath.matsubara(omega, delta, noise), T)


def test_a_bias_is_refused():
    leads = [Bath.matsubara(OMEGA, semicircle(1j * OMEGA)), Bath.lorentzian(0.3, 2.0).at(mu=0.5)]
    with pytest.raises(InputError, match="only in equilibrium"):
        solve_impurity(hubbard(2.0), leads, T)


def test_a_table_needs_the_key_and_the_result_names_it(capsys):
    omega = np.append(-OMEGA[::-1], OMEGA)
    delta = 1 / (1j * omega + 2j * np.sign(omega))
    rows = np.column_stack([omega, delta.real, delta.imag])
    np.savetxt("d.dat", rows, "%.5f", header="iw_n Re_Delta Im_Delta")
    write("a.toml", "model = {U = 2, temperature = 0.2}\nbath.file = 'd.dat'")
    assert 'bath.axis = "matsubara"' in inline(capsys, "run", "a.toml", expect=2).err
    assert (
        "Matsubara data: d.dat" in inline(capsys, "run", "a.toml", "--set=bath.axis=matsubara").out
    )
    known = solve_impurity(hubbard(2.0), Bath.lorentzian(0.5, 2.0), T)
    pairs = known.observables["double_occupancy"], known.error["double_occupancy"]
    exact.assert_within(heom_mpi.load("a.h5"), "double_occupancy", *pairs)


@pytest.mark.parametrize("name", ["Delta_iw", "Delta_tau", "G0_iw"])
def test_a_triqs_archive_gives_delta_from_any_of_its_forms(name):
    energies, z = np.linspace(-1, 2, 30), 1j * np.append(-OMEGA[::-1], OMEGA)
    delta = (0.02 / (z[:, None] - energies)).sum(axis=1)
    decays = np.exp(-np.outer(np.linspace(0, 1 / T, 2001), energies)) / (1 + np.exp(-energies / T))
    values = {
        "Delta_iw": delta,
        "Delta_tau": -0.02 * decays.sum(axis=1),
        "G0_iw": 1 / (z - 0.7 - delta),
    }
    with h5py.File("a.h5", "w") as file:
        for own, data in ((name, values[name]), ("Sigma_iw", 2 * delta)):
            group = file.create_group(f"solver/{own}")
            group["data"] = np.stack([data.real, data.imag], axis=-1)[:, None, None]
            group["data"].attrs["__complex__"] = "1"
            mesh = group.create_group("mesh")
            mesh.attrs["Format"] = "MeshImTime" if "tau" in own else "MeshImFreq"
            mesh.update({"beta": 1 / T, "size": len(data), "positive_freq_only": 0})
    notes, keys = [], {"kind": "file", "file": "a.h5"}
    (shape,) = shapes_of(keys | {"axis": "matsubara"}, Path(), notes.append)
    np.testing.assert_allclose(shape.data.delta[:50].ravel(), delta[200:250], atol=1e-7)
    assert name in notes[0]
    assert shape.source.levels == (pytest.approx(0.7) if name == "G0_iw" else None)
    with pytest.raises(InputError, match=r'bath\.axis = "matsubara"'):
        shapes_of(keys, Path(), notes.append)
