"""A(k, w), and transport with Cartesian velocities and interband terms."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.interpolate import interp1d
from scipy.special import expit
from support import crystals
from support.commands import inline
from support.crystals import E_G, HONEYCOMB, SQUARE, solve
from support.models import dmft
from support.transport import scattering, static

import heom_mpi
from heom_mpi.io.formats.wannier import read_hr
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.results.crystal import Crystal
from heom_mpi.results.momentum import MomentumResolved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SKEW = [[1, 0, 0], [1, 1, 0], [0, 0, 1]]


def test_the_bands_of_the_square_lattice(capsys):
    result = dmft(4, 1.0, model={"mu": 1.0}, lattice={"kind": "square"}, accuracy=1e-2)
    heom_mpi.save(result, "a.h5")
    inline(capsys, "bands", "a.h5", "-o", "b.png", "--broadening", "1e-9")
    _, x, y, _, omega, spectrum = np.loadtxt("b.dat").T
    zeta = omega + 1 - np.interp(omega, result.omega, result.Sigma[0, :, 0, 0])
    energies = -2 * (np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y))
    np.testing.assert_allclose(spectrum, -2 / np.pi * (1 / (zeta - energies)).imag, atol=1e-4)
    x, y, _, surface, bare = np.loadtxt("b-fermi.dat").T
    assert np.ptp(x) == np.ptp(y) == pytest.approx(1) and surface.min() > 0
    assert 2 * expit(-bare).mean() == pytest.approx(result.observables["filling"], abs=0.01)
    assert Path("b.png").exists() and np.loadtxt("b-bare.dat").shape[1] == 5
    assert "use --force" in inline(capsys, "bands", "a.h5", "-o", "b.png", expect=2).err
    assert "not a number" in inline(capsys, "bands", "a.h5", "--path=G 0 0 0 X a 0 0", expect=2).err


def test_the_usual_path_of_a_honeycomb_meets_its_dirac_point(capsys):
    heom_mpi.save(solve(HONEYCOMB, {"sites": [[1], [2]]}, temperature=1.0), "a.h5")
    inline(capsys, "bands", "a.h5")
    bare = np.loadtxt("a-bands-bare.dat")[:, 4:]
    assert np.ptp(bare, axis=1).min() < 1e-5 and bare[0] == pytest.approx([-3, 3], abs=1e-3)
    omega, spectrum = np.loadtxt("a-bands.dat")[:361, 4:].T
    assert trapezoid(spectrum, omega) == pytest.approx(2, rel=0.03)


def test_the_neel_state_has_bands_that_sum_to_the_local_spectrum(capsys):
    result = dmft(6, 0.3, lattice={"kind": "square", "order": "neel"}, accuracy=2e-2)
    assert result.observables["magnetization"] > 0.3
    heom_mpi.save(result, "a.h5")
    inline(capsys, "bands", "a.h5", "--broadening", "1e-9")
    surface = np.loadtxt("a-bands-fermi.dat")[:, 3].reshape(161, 161)[1:, 1:]
    local = np.interp(0, result.omega, result.A.sum(axis=(0, 2)))
    assert surface.mean() == pytest.approx(local, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "lattice"),
    [
        ({"U": 6.0, "filling": 1.0}, {"order": "neel", "t_prime": 0.2}),
        ({"U": -6.0}, {"order": "charge"}),
        ({"U": 3.0, "crystal_field": [-1.0]}, {"hybridization": 1.5, "t_prime": -0.2}),
    ],
    ids=["neel", "charge", "anderson"],
)
def test_the_bands_of_other_models_sum_to_the_local_spectrum(model, lattice):
    result = dmft(0, 0.3, model, lattice | {"kind": "square"}, accuracy=2e-2)
    crystal = Crystal.of(result)
    resolved = MomentumResolved(result, crystal, crystal.chosen([1]))
    axis = np.arange(200) / 200
    k = np.stack(np.meshgrid(axis, axis, 0), axis=-1).reshape(-1, 3)
    omega = np.array([-3.0, -2.0, 2.5])
    local = np.mean([interp1d(s.omega, s.A.sum(axis=(0, 2)))(omega) for s in result.sites], axis=0)
    np.testing.assert_allclose(resolved.spectrum(k, omega, 1e-9).mean(axis=1), local, rtol=0.02)
    filled = 2 * expit(-resolved.bare_bands(k) / 0.3).sum(axis=1).mean()
    assert filled == pytest.approx(result.observables["cell_filling"], abs=0.01)


def test_a_cell_that_is_given_afterwards_sets_the_lengths(capsys):
    result = scattering(dmft(0, 1.0, {"filling": 0.1}, {"kind": "square"}), [0.3])
    plain = static(result)
    heom_mpi.save(result, "a.h5")
    found = json.loads(inline(capsys, "transport", "a.h5", "--json", "--cell", 4, 2, 10).out)
    assert found["conductivity"] == pytest.approx(2 * plain["conductivity"])
    assert found["microohm_cm"] == pytest.approx(410.82 * found["resistivity"], rel=1e-4)
    assert found["cm3_per_coulomb"] == pytest.approx(plain["hall"] * 80e-24 / 1.602177e-19)
    inline(capsys, "bands", "a.h5", "--cell", "[[4, 0, 0], [0, 2, 0], [0, 0, 10]]")
    assert f"X {np.pi / 4:.6g}, M {3 * np.pi / 4:.6g}" in Path("a-bands.dat").read_text()
    for cell in ("1 2", "1 0 0, 2 0 0, 0 0 1", "a", "-1", "nan", ",", "1 " * 10):
        assert "cell" in inline(capsys, "transport", "a.h5", f"--cell={cell}", expect=2).err


@pytest.mark.parametrize(
    "keys", [{"window": 3}, {"window": (1, 0)}, {"broadening": 0}, {"weights": [2]}, {"path": 1}]
)
def test_bad_arguments_of_bands_are_refused(keys):
    result = dmft(0, 1.0, lattice={"kind": "square"})
    with pytest.raises(heom_mpi.InputError, match=next(iter(keys))):
        heom_mpi.bands(result, **keys)


def test_a_lattice_without_momenta_has_no_bands(capsys):
    stored = Path(__file__).parent / "data" / "result-v1.h5"
    assert "has no momenta" in inline(capsys, "bands", stored, "-o", "a.png", expect=2).err


@pytest.mark.parametrize("cell", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_skew_cell_conducts_like_the_square_lattice(capsys, cell):
    if cell:
        rows = "\n".join(" ".join(map(str, row)) for row in np.array(SKEW) * [4, 4, 10])
        Path("a.win").write_text(f"begin unit_cell_cart\n{rows}\nend unit_cell_cart")
    result = solve(crystals.in_other_cell(SQUARE, SKEW), temperature=1.0, mu=1.0)
    nodes, phi = result.details["lattice"]["transport_function"]["0"]
    assert trapezoid(phi, nodes) == pytest.approx(2, rel=1e-3)
    heom_mpi.save(scattering(result, [0.3]), "a.h5")
    printed = inline(capsys, "transport", "a.h5", "--json", "--direction=y")
    found = json.loads(printed.out)
    square = dmft(0, 1.0, model={"mu": 1.0}, lattice={"kind": "square"})
    expected = static(scattering(square, [0.3]))["conductivity"]
    assert found["conductivity"] == pytest.approx(expected, rel=2e-3)
    assert ("assumed" in printed.err) != cell
    # A sheet resistance of hbar / e^2 = 4108 Ohm, times 10 Å between the sheets.
    assert found.get("microohm_cm", 0) == pytest.approx(cell * 410.82 / expected, rel=2e-3)


def test_interband_transport_is_the_direct_sum():
    T, mu, rates, shift = 0.3, 0.2, [0.25, 0.4], 1.5
    result = scattering(solve(E_G, orbitals=2, mu=mu), rates)
    omega = np.arange(-6, 6, 0.1)
    zeta = np.multiply.outer(omega + mu, np.eye(2)) + 1j * np.diag(rates)
    green = np.linalg.inv(zeta[:, None] - crystals.hamiltonians(E_G, 30))
    carried = (
        crystals.hamiltonians(E_G, 30, 1) @ (green - green.conj().swapaxes(2, 3)) / (2j * np.pi)
    )
    filled, steps = expit(-omega / T), round(shift / 0.1)
    static = np.einsum("wkmn,wknm,w->", carried, carried, filled * (1 - filled) / T)
    window = (filled[:-steps] - filled[steps:]) / shift
    optical = np.einsum("wkmn,wknm,w->", carried[:-steps], carried[steps:], window)
    found = heom_mpi.transport(result, frequencies=[shift])
    expected = 2 * np.pi * 0.1 / 900 * np.real([static, optical])
    np.testing.assert_allclose([found["conductivity"], found["optical"][0]], expected, rtol=3e-3)


@pytest.mark.parametrize(
    "sigma", [lambda w: -0.5j + 0 * w, lambda w: 1 / (w - 0.8 + 0.01j) - 0.5j], ids=["flat", "pole"]
)
def test_a_ligand_conducts_with_the_scattering_of_its_site(sigma):
    """A periodic Anderson chain, in which only the ligand has a velocity."""
    T, V = 0.3, 0.4
    model = crystals.completed({(1, 0, 0): np.diag([0, -0.5])}, [[0, V], [V, 0]])
    result = solve(model, {"sites": [[1]]}, crystals.ROUGH, mu=0.0, double_counting=0.0)
    result = replace(result, Sigma=0 * result.Sigma + sigma(result.omega)[:, None, None])
    omega, k = np.linspace(-4, 4, 2001)[:, None], np.pi * (np.arange(1500) + 0.5) / 1500
    spectrum = -(1 / (omega + np.cos(k) - V**2 / (omega - sigma(omega)))).imag / np.pi
    window = expit(omega / T) * expit(-omega / T) / T
    expected = 2 * np.pi * trapezoid((window * (np.sin(k) * spectrum) ** 2).mean(1), omega[:, 0])
    found = heom_mpi.transport(result, frequencies=[1e-4])
    assert abs(found["conductivity"] - expected) < 2 * found["error"]["conductivity"] < expected / 5
    assert abs(found["optical"][0] - expected) < 2 * found["error"]["optical"][0] + 0.01 * expected


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.3, 2e-3])
def test_a_doubled_cell_conducts_like_the_simple_one(rate):
    keys = {"temperature": 0.3, "mu": 1.0}
    table = {"sites": [[1], [2]], "cell": np.diag([2.0, 1.0, 1.0])}
    results = dmft(0, 0.3, keys, {"kind": "square"}), solve(crystals.doubled(SQUARE), table, **keys)
    simple, doubled = (static(scattering(r, [rate])) for r in results)
    assert doubled["conductivity"] == pytest.approx(simple["conductivity"], rel=5e-3)
    assert doubled["thermopower"] == pytest.approx(simple["thermopower"], abs=5e-3)


@pytest.mark.slow
def test_spinors_that_only_turn_as_they_hop_conduct_like_plain_electrons():
    """A gauge transformation undoes the turn. It moves the two spins' bands by +-0.4 in k."""
    keys, k = {"temperature": 0.3, "mu": 1.0}, np.linspace(0, np.pi, 3)
    model = crystals.completed({(1, 0, 0): -crystals.rotation(0.4), (0, 1, 0): -np.eye(2)})
    results = dmft(0, 0.3, keys, {"kind": "square"}), solve(model, {"spinors": True}, **keys)
    plain, turning = (static(scattering(r, [0.3])) for r in results)
    assert turning["conductivity"] == pytest.approx(plain["conductivity"], rel=5e-3)
    resolved = MomentumResolved(results[1], Crystal.of(results[1]), np.ones(2))
    found = resolved.spectrum(np.outer(k / (2 * np.pi), [1, 0, 0]), np.array([-0.5]), 0.2)
    green = 1 / (0.5 + 0.2j + 2 + 2 * np.cos(k[:, None] + [0.4, -0.4]))
    np.testing.assert_allclose(found[0], -green.imag.sum(axis=1) / np.pi, rtol=1e-3)


@pytest.mark.slow
def test_the_error_bar_covers_the_resistivity_of_second_order():
    """Im Sigma = -pi U^2 int A A A (f f f + ...), with the A of the Bethe lattice."""
    U, T, omega = 0.2, 0.3, np.linspace(-6, 6, 2401)
    result = dmft(U, T, accuracy=1e-5)
    empty = np.sqrt(np.maximum(4 - omega**2, 0)) / (2 * np.pi) * expit(omega / T) * 0.005
    rate = np.convolve(np.convolve(empty, empty, "same"), empty, "same") / 0.005
    rate = np.pi * U**2 * (rate + rate[::-1])
    phi = np.maximum(4 - omega**2, 0) ** 1.5 / (6 * np.pi)
    window = expit(omega / T) * expit(-omega / T) / T
    expected = 1 / trapezoid(window * phi / np.maximum(rate, 1e-12), omega)
    found = static(result)
    error = found["error"]["resistivity"]
    assert abs(found["resistivity"] - expected) < error + 0.01 * expected and error < expected / 5


def test_the_layers_of_a_body_centered_crystal_are_found_without_its_cell():
    steps = {(x, y, 1): -0.05 for x in (0, -1) for y in (0, -1)}  # a_3 = (1/2, 1/2, 1)
    primitive = [[-1, 0, 1], [0, -1, 1], [1, 1, -1]]
    model = crystals.in_other_cell(SQUARE | crystals.completed(steps), primitive)
    model = read_hr(Path(crystals.write_model(model)))
    bonds = np.abs(model.cells[model.cells.any(axis=1)] @ Geometry(model).vectors)
    assert {tuple(bond.round(9)) for bond in bonds} == {(1, 0, 0), (0, 1, 0), (0.5, 0.5, 1)}
