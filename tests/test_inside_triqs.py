"""The real TRIQS, which PyPI does not have. ``launch/test-triqs`` installs it, and runs these."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.commands import ROOT, inline

import heom_mpi
from heom_mpi.io.config.baths import shapes_of

pytestmark = pytest.mark.triqs
PAGE = (ROOT / "docs/clients.md").read_text("utf-8")
RECIPE = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
STORED = ROOT / "tests/data/result-v1.h5"


def blocks_on(mesh, orbitals=1):
    from triqs.gf import BlockGf

    return BlockGf(mesh=mesh, gf_struct=[("up", orbitals), ("down", orbitals)])


def matsubara_blocks(beta, orbitals=1):
    from triqs.gf import MeshImFreq

    return blocks_on(MeshImFreq(beta, "Fermion", 300), orbitals)


def self_energy_by_recipe(weiss, levels, U, J=0.0):
    sigma = weiss.copy()
    names = {"np": np, "heom_mpi": heom_mpi, "comm": None, "beta": weiss.mesh.beta}
    exec(RECIPE, names | {"G0_iw": weiss, "Sigma_iw": sigma, "levels": levels, "U": U, "J": J})
    return sigma


def test_a_bethe_loop_with_the_recipe_equals_qmc():
    """Im G(i w_0) by segment CT-HYB is -0.35783(65), at U = 4 and T = 0.2."""
    from triqs.gf import SemiCircular, inverse, iOmega_n

    green, weiss = matsubara_blocks(5.0), matsubara_blocks(5.0)
    green << SemiCircular(2.0)
    for _ in range(10):
        for spin, block in green:
            weiss[spin] << inverse(iOmega_n + 2.0 - block)
        green << inverse(inverse(weiss) - self_energy_by_recipe(weiss, np.array([[-2.0]]), U=4.0))
    assert green["up"](0)[0, 0] == pytest.approx(-0.35783j, abs=2e-3)
    assert green.total_density() == pytest.approx(1.0, abs=2e-3)


def test_the_recipe_equals_exact_diagonalisation_for_two_mixed_orbitals():
    """Two sites at ±D/2 have a semicircle's first four moments, which is enough when hot."""
    from triqs.atom_diag import AtomDiag, atomic_g_iw
    from triqs.gf import SemiCircular, inverse, iOmega_n
    from triqs.operators import c, c_dag
    from triqs.operators.util import U_matrix_kanamori, h_int_kanamori

    beta, spins, hopping = 1.0, ("up", "down"), 0.4
    levels = np.array([[-2.0, 0.5], [0.5, -1.2]])
    one_body = np.kron([[0, hopping, hopping], [hopping, 1, 0], [hopping, 0, -1]], np.eye(2))
    one_body[:2, :2] = levels
    h = h_int_kanamori(spins, 2, *U_matrix_kanamori(2, 3.0, 0.6), 0.6, off_diag=True)
    for spin in spins:
        for (m, n), value in np.ndenumerate(one_body):
            h += value * c_dag(spin, m) * c(spin, n)
    cluster = AtomDiag(h, [(spin, m) for spin in spins for m in range(6)])
    exact = atomic_g_iw(cluster, beta, [(spin, 6) for spin in spins], 2)

    weiss = matsubara_blocks(beta, 2)
    weiss << inverse(iOmega_n - levels - 2 * hopping**2 * SemiCircular(2.0))
    green = inverse(inverse(weiss) - self_energy_by_recipe(weiss, levels, U=3.0, J=0.6))
    for spin in spins:
        for n in range(-2, 2):
            np.testing.assert_allclose(green[spin](n), exact[spin](n)[:2, :2], atol=1e-3)


def test_triqs_loads_an_export(capsys):
    from h5 import HDFArchive
    from triqs.gf import BlockGf

    inline(capsys, "export", STORED, "--format", "triqs", "-o", "a.h5")
    result = heom_mpi.load(STORED)
    with HDFArchive("a.h5", "r") as archive:
        for name in ("G", "Sigma", "Delta"):
            assert isinstance(archive[f"{name}_w"], BlockGf)
            matsubara, real = archive[f"{name}_iw"]["down"], archive[f"{name}_w"]["down"]
            first = getattr(result.matsubara, name)[1, 0]
            assert matsubara.mesh.beta == pytest.approx(2.5)
            np.testing.assert_allclose([matsubara(0), matsubara(-1).conj()], [first] * 2)
            omega = [point.value for point in real.mesh]
            expected = np.interp(omega, result.omega, getattr(result, name)[1, :, 0, 0])
            np.testing.assert_allclose(real.data.ravel(), expected, atol=1e-9)


def test_an_export_is_what_dfttools_asks_for_and_has_its_tail(capsys):
    """SumkDFT.put_Sigma needs its own mesh and block names. Sigma = U/2 + U^2 / (4 z) + ..."""
    from h5 import HDFArchive
    from triqs.gf import MeshImFreq

    inline(capsys, "export", STORED, "--format", "triqs", "-o", "a.h5")
    with HDFArchive("a.h5", "r") as archive:
        sigma, green = archive["Sigma_iw"], archive["G_iw"]
    assert list(sigma.indices) == ["up", "down"]
    assert sigma.mesh == MeshImFreq(2.5, "Fermion", 1025)
    moments = sigma["up"].fit_hermitian_tail()[0]
    np.testing.assert_allclose(moments[:2].ravel(), [2.0, 4.0], rtol=2e-3)
    assert green.total_density() == pytest.approx(1.0, abs=1e-5)


def test_triqs_sees_that_an_export_is_not_converged(capsys):
    from h5 import HDFArchive

    unfinished = STORED.with_name("records-v1.h5")
    inline(capsys, "export", unfinished, "--format", "triqs", "-o", "a.h5", expect=3)
    with HDFArchive("a.h5", "r") as archive:
        assert archive["NOT_CONVERGED"] == "the run has not finished"


def test_the_recipe_keeps_the_tail_of_sigma():
    """At half filling Sigma = U/2 + U^2 / (4 z) + ..."""
    from triqs.gf import MeshImFreq, SemiCircular, inverse, iOmega_n

    weiss = blocks_on(MeshImFreq(2.0, "Fermion", 1025))
    weiss << inverse(iOmega_n + 2.0 - SemiCircular(2.0))
    sigma = self_energy_by_recipe(weiss, np.array([[-2.0]]), U=4.0)
    moments = sigma["up"].fit_hermitian_tail()[0]
    np.testing.assert_allclose(moments[:2].ravel(), [2.0, 4.0], rtol=5e-3)


@pytest.mark.parametrize("name", ["Delta_w", "Delta_iw", "Delta_tau", "G0_iw"])
def test_what_triqs_writes_is_read(name):
    from h5 import HDFArchive
    from triqs.gf import MeshReFreq, SemiCircular, inverse, iOmega_n, make_gf_from_fourier

    real, matsubara = blocks_on(MeshReFreq(-3, 3, 601)), matsubara_blocks(5.0)
    for function in (real, matsubara):
        function << SemiCircular(2.0)
    weiss = matsubara.copy()
    for spin, block in matsubara:
        weiss[spin] << inverse(iOmega_n - 0.7 - block)
    forms = {"Delta_w": real, "Delta_iw": matsubara, "G0_iw": weiss}
    with HDFArchive("a.h5", "w") as archive:
        archive[name] = forms[name] if name in forms else make_gf_from_fourier(matsubara, 4001)

    keys = {"kind": "file", "file": "a.h5"} | ({} if name == "Delta_w" else {"axis": "matsubara"})
    shape = shapes_of(keys, Path(), lambda _: None)[0]
    if name == "Delta_w":
        omega = np.linspace(-1.5, 1.5, 7)
        found, expected = shape.gamma(omega), np.sqrt(4 - omega**2) / 2
    else:
        omega = np.pi / 5.0 * np.arange(1, 40, 2)
        found, expected = shape.data.delta[:20], 0.5j * (omega - np.sqrt(omega**2 + 4))
    np.testing.assert_allclose(found[:, 0, 0], expected, atol=1e-5)


@pytest.mark.parametrize("form", ["frequencies", "coefficients", "times"])
def test_a_function_on_a_dlr_mesh_is_read(form):
    from h5 import HDFArchive
    from triqs.gf import Gf, MeshDLRImFreq, make_gf_dlr, make_gf_dlr_imtime

    def delta(z):
        return (z - np.sqrt(z - 2) * np.sqrt(z + 2)) / 2 + 0.3 / (z - 0.7)

    function = Gf(mesh=MeshDLRImFreq(5.0, "Fermion", 10.0, 1e-10), target_shape=[1, 1])
    for point in function.mesh:
        function[point] = delta(point.value)
    poles = make_gf_dlr(function)
    forms = {"frequencies": function, "coefficients": poles, "times": make_gf_dlr_imtime(poles)}
    with HDFArchive("a.h5", "w") as archive:
        archive["Delta"] = forms[form]
    keys = {"kind": "file", "file": "a.h5", "axis": "matsubara"}
    data = shapes_of(keys, Path(), lambda _: None)[0].data
    np.testing.assert_allclose(data.delta.ravel(), delta(1j * data.omega), atol=1e-8)
    assert data.omega[0] == pytest.approx(np.pi / 5)
