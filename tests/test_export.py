"""An export keeps the weights, the bath, the Fermi level and the verdict of its result."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from support.commands import ROOT, inline
from support.limits import capped

import heom_mpi
from heom_mpi.io.formats.even_mesh import on_even_mesh
from heom_mpi.results.matsubara_tail import with_tail

STORED = ROOT / "tests/data/result-v1.h5"


def exported(capsys, result, *options, expect=0):
    heom_mpi.save(result, "a.h5", overwrite=True)
    words = ["export", "a.h5", "--format=triqs", "-o", "t.h5", "--force", *options]
    return inline(capsys, *words, expect=expect).err


def function(name):
    """The mesh and the values of spin up's first element."""
    with h5py.File("t.h5") as file:
        values, mesh = file[f"{name}/up/data"][:, 0, 0] @ [1, 1j], file[f"{name}/up/mesh"]
        if "beta" in mesh:
            return np.pi / mesh["beta"][()] * np.arange(1 - len(values), len(values), 2), values
        return np.linspace(mesh["min"][()], mesh["max"][()], len(values)), values


def weight(name):
    omega, values = function(name)
    return trapezoid(-values.imag, omega) / np.pi


def free_dot(bath, mu=0.4, **options):
    return heom_mpi.solve_impurity(heom_mpi.hubbard(0.0, mu=mu), bath, 0.5, **options)


@given(st.floats(-3, 3), st.floats(-8, 0), st.integers(2, 3000))
def test_a_pole_keeps_its_weight_on_any_mesh(position, log_width, points):
    width = 10**log_width
    distances = np.geomspace(1e-3 * width, 20, 3000)
    omega = position + np.concatenate([-distances[::-1], distances])
    pole = (16 / (omega - position + 1j * width))[:, None, None]
    mesh = np.linspace(-10, 10, points)
    found = on_even_mesh(omega, pole, mesh).ravel()
    inside = 16 * np.diff(np.arctan((mesh[[0, -1]] - position) / width))[0]
    assert trapezoid(-found.imag, mesh) == pytest.approx(inside, rel=1.2e-3)
    assert (found.imag < 0).all()


def test_a_smooth_function_keeps_its_values():
    omega, mesh = np.linspace(-12, 12, 24001), np.linspace(-10, 10, 401)
    found = on_even_mesh(omega, (1 / (omega + 1j))[:, None, None], mesh)
    np.testing.assert_allclose(found.ravel(), 1 / (mesh + 1j), atol=1e-12)


def test_a_mott_insulators_sigma_has_the_weight_of_its_sum_rule(capsys):
    config = {"model": {"U": 8, "temperature": 0.1}, "lattice": {}, "solver": {"accuracy": 1e-2}}
    result = heom_mpi.run(config)
    for options in ([], ["--points=8000"], ["--points=60"]):
        exported(capsys, result, *options)
        assert weight("Sigma_w") == pytest.approx(8**2 / 4, rel=0.02)
        assert weight("G_w") == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("gamma", "width", "center"), [([0.3, 3.0], [2.0, 1.0], [0.0, 30.0]), (0.3, 20.0, 0.0)]
)
def test_the_default_window_holds_the_bath(capsys, gamma, width, center):
    result = free_dot(heom_mpi.Bath.lorentzian(gamma, width, center))
    assert "outside" not in exported(capsys, result)
    assert weight("Delta_w") == pytest.approx(np.dot(gamma, width), rel=0.02)
    assert "weight of Delta is outside" in exported(capsys, result, "--window", "-8", "8")
    assert "Sigma" not in exported(capsys, result, "--window", "-8", "8")  # it has no weight


@pytest.mark.parametrize("is_older", [False, True])
def test_both_axes_count_from_the_baths_mu(capsys, is_older):
    model = {"U": 1.0, "mu": -1.2, "temperature": 0.5}
    bath = {"gamma": 0.4, "width": 2.0, "center": 1.5, "mu": 1.5}
    result = heom_mpi.run({"model": model, "bath": bath, "solver": {"accuracy": 1e-2}})
    if is_older:
        del result.details["fermi_level"]
    exported(capsys, result)
    omega, green = function("G_w")
    from_real_axis = trapezoid(-green.imag / np.pi * (1 - np.tanh(omega)) / 2, omega)
    from_matsubara = 0.5 + 0.5 * function("G_iw")[1].sum().real
    assert from_real_axis == pytest.approx(from_matsubara, abs=2e-3)
    inline(capsys, "export", "a.h5", "--matsubara", "-o", "a.dat")
    assert "z = 1.5 + i omega" in Path("a.dat").read_text()


def test_frequencies_beyond_the_results_come_from_the_tail(capsys):
    result = free_dot(heom_mpi.Bath.lorentzian(0.3, 5.0, 1.0))
    for options, count in (([], 1025), (["--n-iw=5000"], 5000), (["--n-iw=7"], 7)):
        exported(capsys, result, *options)
        omega, found = function("Delta_iw")
        delta = 1.5 / (1j * omega - 1.0 + 5j * np.sign(omega))
        assert len(omega) == 2 * count
        np.testing.assert_allclose(found, delta, rtol=1e-4)
        np.testing.assert_allclose(function("G_iw")[1], 1 / (1j * omega + 0.4 - delta), rtol=1e-4)


def test_the_tail_of_a_complex_matrix_keeps_its_constant():
    constant, levels = np.array([[1, 0.3j], [-0.3j, 2]]), np.array([[0.5, 1 + 1j], [1 - 1j, -1]])
    z = 1j * (2 * np.arange(3000) + 1)[:, None, None]
    exact = np.linalg.inv(z * np.eye(2) - levels)
    found = with_tail(constant + exact[:256], 3000, has_constant=True)
    np.testing.assert_allclose((found - constant) * z, exact * z, atol=1e-5)


def test_an_unconverged_result_stays_marked(capsys):
    exported(capsys, replace(heom_mpi.load(STORED), problems=("too rough",)), expect=3)
    with h5py.File("t.h5") as file:
        assert not file.attrs["converged"] and file["NOT_CONVERGED"][()] == b"too rough"
    inline(capsys, "export", "a.h5", "-o", "a.dat", expect=3)
    assert "NOT CONVERGED: too rough" in Path("a.dat").read_text()


def test_no_value_is_made_up_outside_the_users_frequencies(capsys):
    result = free_dot(heom_mpi.Bath.lorentzian(0.3, 2.0), omega=np.linspace(-1, 2, 31))
    exported(capsys, result)
    assert function("G_w")[0][0] >= -1 and function("G_w")[0][-1] <= 2
    assert "-1 to 2" in exported(capsys, result, "--window", "-3", "3", expect=2)


def test_a_result_with_one_frequency_is_drawn_but_fills_no_mesh(capsys):
    result = free_dot(heom_mpi.Bath.lorentzian(0.3, 2.0), omega=[0.0])
    assert "--format text" in exported(capsys, result, expect=2)
    point = result.plot().axes[0].lines[0]
    assert point.get_marker() == "o" and point.get_ydata() == result.A[0, :, 0]


@pytest.mark.parametrize("option", ["--points=2000001", "--n-iw=900000000"])
def test_a_mesh_has_a_limit(option):
    assert "2,000,000" in capped("export", STORED, "--format=triqs", "-o", "t.h5", option).stderr
