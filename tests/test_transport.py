import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import expit
from support.commands import ROOT
from support.crystals import E_G, config_of
from support.models import dmft

from heom_mpi import Bath, InputError, hubbard, load, run, solve_impurity
from heom_mpi.physics.lattice.analytic import Bethe
from heom_mpi.results.conductivity.conduction import conduction
from heom_mpi.results.conductivity.transport import Carrier, carriers_of, transport

T, OMEGA = 0.2, np.linspace(-8, 8, 3201)


def zeta(omega, strength):
    return omega + 0.4 - strength / (omega + 0.5 + 2j)


def test_the_closed_form_equals_the_double_integral():
    energies = np.linspace(-2, 2, 1501)
    phi = (4 - energies**2) ** 1.5 / (6 * np.pi)

    def overlap(shift):
        first, second = (
            -(1 / (zeta(OMEGA + s, 1.0)[:, None] - energies)).imag / np.pi for s in (0, shift)
        )
        return np.pi * trapezoid(phi * first * second, energies)

    found = transport(
        [Carrier(Bethe(1.0).transport_function(), OMEGA, zeta(OMEGA, 1.0))],
        T,
        np.array([1e-6, 0.7]),
    )
    static = expit(OMEGA / T) * expit(-OMEGA / T) / T * overlap(0)
    optical = trapezoid((expit(-OMEGA / T) - expit(-(OMEGA + 0.7) / T)) / 0.7 * overlap(0.7), OMEGA)
    assert found.conductivity == pytest.approx(trapezoid(static, OMEGA), rel=1e-4)
    assert found.thermopower == pytest.approx(
        -trapezoid(OMEGA * static, OMEGA) / T / found.conductivity, rel=1e-3
    )
    np.testing.assert_allclose(found.optical, [found.conductivity, optical], rtol=1e-4)


def test_a_tiny_scattering_rate_gives_boltzmanns_conductivity():
    found = transport(
        [Carrier(Bethe(1.0).transport_function(), OMEGA, OMEGA + 1e-7j)], T, np.array([1.0])
    )
    phi = np.maximum(4 - OMEGA**2, 0) ** 1.5 / (6 * np.pi)
    expected = trapezoid(phi * expit(OMEGA / T) * expit(-OMEGA / T) / T, OMEGA) / 2e-7
    assert found.conductivity == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("kind", "dimensions"), [("bethe", 1), ("square", 2)])
def test_the_f_sum_is_the_kinetic_energy(kind, dimensions):
    result = dmft(4, 0.5, model={"mu": 1.0}, lattice={"kind": kind}, frequencies=8)
    found = transport(carriers_of(result), 0.5, np.geomspace(1e-3, 30, 300))
    expected = -np.pi / 2 * result.observables["kinetic_energy"] / dimensions
    np.testing.assert_allclose([found.f_sum, found.f_sum_expected], expected, rtol=3e-3)


def relative_error(result):
    found = conduction(result, np.zeros(0))
    return found.error["resistivity"] / found.values.resistivity


def test_a_run_refines_for_the_resistivity():
    keys = {"model": {"mu": 1.0}, "accuracy": 2e-2, "frequencies": 8}
    rough = dmft(3, 0.25, **keys)
    wanted = relative_error(rough) / 4
    fine = dmft(3, 0.25, resistivity_accuracy=wanted, **keys)
    assert fine.converged and relative_error(fine) <= wanted
    before, after = (conduction(r, np.zeros(0)).values.resistivity for r in (rough, fine))
    assert abs(before / after - 1) < relative_error(rough) + wanted


def test_a_resistivity_that_misses_its_target_says_so():
    with pytest.warns(RuntimeWarning, match="the relative error of the resistivity is"):
        assert not dmft(3, 0.5, cap=6, resistivity_accuracy=1e-5, frequencies=8).converged


def test_a_run_does_not_refine_for_a_resistivity_that_its_grids_cannot_resolve():
    with pytest.warns(RuntimeWarning, match="cannot resolve this scattering rate"):
        result = run(config_of(E_G, None, {"resistivity_accuracy": 0.1}, orbitals=2, mu=0.0))
    assert len(result.history["iteration"]) < 10


def test_only_a_lattice_has_a_resistivity():
    with pytest.raises(InputError, match=r"resistivity_accuracy: needs a \[lattice\]"):
        solve_impurity(hubbard(2.0), Bath.lorentzian(0.3, 3.0), 0.5, resistivity_accuracy=0.1)


def test_an_older_result_has_an_error_too():
    result = load(ROOT / "tests/data/wannier-v1.h5")
    assert "scattering" not in result.error and 0 < relative_error(result) < 1
