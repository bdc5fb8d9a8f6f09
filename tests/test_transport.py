import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, trapezoid
from scipy.special import expit
from support import crystals
from support.commands import ROOT, inline, write
from support.crystals import E_G, SQUARE, completed, config_of, solve
from support.models import dmft
from support.transport import direct_sum, hall_in_a_field, scattering, static, with_sigma

from heom_mpi import Bath, InputError, hubbard, load, run, solve_impurity, transport
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.results.conductivity.carriers import Carrier
from heom_mpi.results.conductivity.conduction import Conduction

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = ["resistivity", "thermopower", "thermal_conductivity", "hall"]
T = 0.2


def sigma(omega):
    return 1.0 / (omega + 0.5 + 2j)


def asking(quantities, model, lattice=None, accuracy=0.05, **solver):
    response = {"quantities": quantities, "accuracy": accuracy}
    solver = {"frequencies": 8} | solver
    return run({"model": model, "lattice": lattice or {}, "solver": solver, "response": response})


def layers(t, t_prime, t_perp, normal):
    """A band on the cubic lattice, whose square layers lie across one axis."""
    band = {}
    for cell in product((-1, 0, 1), repeat=3):
        steps = np.abs(cell).sum()
        if steps == 1 or (steps == 2 and not cell[normal]):
            band[cell] = -t_perp if cell[normal] else -t if steps == 1 else -t_prime
    return {cell: hopping for cell, hopping in band.items() if hopping}


def assert_agrees(found, expected, rtol):
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, rel=rtol, abs=rtol / 10), name


@settings(max_examples=25)
@given(st.floats(-6, 6), st.floats(-7, 2))
def test_the_closed_form_is_the_integral_at_any_rate_and_in_a_gap(center, power):
    rate = 10**power
    nodes, values = np.array([-2.0, -1.5, 0.0, 1.0, 2.0]), np.array([0.0, 0.4, 1.0, 0.3, 0.0])
    table = PiecewiseLinear(nodes, np.outer(values, np.ones(12)))
    (found,) = Carrier(table, np.zeros(1), np.array([center + 1j * rate])).static().values

    def integral(n):
        """Over x = asinh((e - center) / rate), in which the peak is smooth."""

        def integrand(x):
            return np.interp(center + rate * np.sinh(x), nodes, values) / np.cosh(x) ** (2 * n - 1)

        walls = np.arcsinh((nodes - center) / rate)
        pieces = (quad(integrand, *walls[i : i + 2], epsabs=0)[0] for i in range(4))
        return sum(pieces) / (np.pi**n * rate ** (n - 1))

    expected = np.pi * integral(2), 2 * np.pi**2 / 3 * integral(3)
    np.testing.assert_allclose(found[[0, -1]], expected, rtol=1e-6)


def test_the_optics_equal_the_double_integral():
    omega, energies = np.linspace(-8, 8, 1601), np.linspace(-2, 2, 801)
    phi = (4 - energies**2) ** 1.5 / (6 * np.pi)
    first, second = (
        -(1 / ((w + 0.4 - sigma(w))[:, None] - energies)).imag / np.pi for w in (omega, omega + 0.7)
    )
    window = (expit(-omega / T) - expit(-(omega + 0.7) / T)) / 0.7
    expected = 2 * np.pi * trapezoid(window * trapezoid(phi * first * second, energies), omega)
    found = transport(with_sigma(dmft(0, T, {"mu": 0.4}), sigma), frequencies=[1e-6, 0.7])
    np.testing.assert_allclose(found["optical"], [found["conductivity"], expected], rtol=1e-4)


CUBIC = dict.fromkeys(layers(1, 0, 1, 0), -0.5)


@pytest.mark.parametrize(
    ("lattice", "bands", "count"),
    [
        ({"kind": "square", "t_prime": -0.3}, [layers(1, -0.3, 0, 2)], 120),
        ({"kind": "square", "t": [1.0, 0.4]}, [layers(t, 0, 0, 2) for t in (1, 0.4)], 120),
        ({"kind": "cubic", "t": 0.5}, [CUBIC], 32),
        (
            {"kind": "t2g", "t": 0.5, "t_prime": 0.1, "t_perp": 0.05},
            [layers(0.5, 0.1, 0.05, normal) for normal in range(3)],
            32,
        ),
    ],
    ids=["t_prime", "two_widths", "cubic", "t2g"],
)
def test_a_lattice_has_the_transport_of_the_direct_sum(lattice, bands, count):
    result = dmft(0, T, {"mu": -0.6, "orbitals": len(bands)}, lattice, **crystals.ROUGH)
    expected = direct_sum(bands, lambda w: w - 0.6 - sigma(w), T, count)
    assert_agrees(static(with_sigma(result, sigma)), expected, 2e-3)


def test_a_triclinic_crystal_has_the_hall_coefficient_of_its_whole_tensor():
    half = {(1, 0, 0): -0.5, (0, 1, 0): -0.3, (0, 0, 1): -0.25, (1, 0, 1): -0.2, (0, 1, -1): 0.15}
    band, vectors = completed(half), [[3, 0.4, 0.8], [1, 4, -0.5], [0.6, 1, 3.5]]
    result = with_sigma(solve(band, solver=crystals.ROUGH, temperature=T, mu=-0.6), sigma)
    expected = direct_sum([band], lambda w: w - 0.6 - sigma(w), T, 32, vectors)
    assert_agrees(static(result, cell=vectors), expected, 2e-3)


def test_mixed_orbitals_have_the_hall_coefficient_of_a_magnetic_cell():
    """Each orbital has its own Sigma. The field's error falls like its square."""

    def own(omega):
        return np.stack([3 * sigma(omega), 3 / (omega - 0.3 + 3j)], axis=1)[..., None] * np.eye(2)

    def zeta(omega):
        return np.multiply.outer(omega - 0.6, np.eye(2)) - own(omega)

    free = solve(E_G, None, crystals.ROUGH, temperature=T, mu=-0.6, orbitals=2)
    found = Conduction(replace(free, Sigma=0 * free.Sigma + own(free.omega)), spacing=1.5).values
    strong, weak = (hall_in_a_field(E_G, zeta, T, cells) for cells in (36, 72))
    assert found["hall"] == pytest.approx((4 * weak - strong) / 3, rel=5e-3)


def test_two_sites_in_a_triclinic_cell_have_the_transport_of_one():
    half = {(1, 0, 0): -0.5, (0, 1, 0): -0.3, (0, 0, 1): -0.25, (1, 0, 1): -0.2, (0, 1, -1): 0.15}
    band, vectors = completed(half), np.array([[3, 0.4, 0.8], [1, 4, -0.5], [0.6, 1, 3.5]])
    table = {"sites": [[1], [2]], "centers": [[0, 0, 0], [0.5, 0, 0]]}
    free = solve(crystals.doubled(band), table, crystals.ROUGH, temperature=T, mu=-0.6)
    found = Conduction(with_sigma(free, sigma), None, vectors * [[2], [1], [1]], spacing=2).values
    assert_agrees(found, direct_sum([band], lambda w: w - 0.6 - sigma(w), T, 24, vectors), 0.02)


def test_a_cold_metal_of_flat_layers_finds_its_fermi_surface_on_the_grid():
    """A grid along the axes has only some tens of distinct energies in each of these bands."""
    bands = [layers(0.25, 0.08, 0.03, normal) for normal in range(3)]
    cells = set().union(*bands)
    model = {cell: np.diag([band.get(cell, 0.0) for band in bands]) for cell in cells}
    keys = {"orbitals": 3, "temperature": 0.02, "mu": -0.3}
    free = scattering(solve(model, None, crystals.ROUGH, **keys), [0.02] * 3)
    lattice = free.details["lattice"]
    as_mixed = lattice | {"model": lattice["model"] | {"mixed": True}}
    summed = replace(free, details=free.details | {"lattice": as_mixed})
    expected, found = (Conduction(each, spacing=1.5).values for each in (free, summed))
    for name in ("resistivity", "thermal_conductivity", "hall"):
        assert found[name] == pytest.approx(expected[name], rel=0.03), name


def test_two_sites_have_the_hall_coefficient_of_one_if_it_is_asked_for():
    free = solve(crystals.checkerboard(), {"sites": [[1], [2]]}, temperature=T, mu=-0.6)
    expected = direct_sum([SQUARE], lambda w: w - 0.6 - sigma(w), T, 100)
    assert_agrees(static(with_sigma(free, sigma), hall=True), expected, 3e-3)


def test_a_layer_has_one_hall_coefficient_however_it_lies():
    band = completed({(1, 0, 0): -1.0, (0, 1, 0): -1.0, (1, -1, 0): -1.0})
    result = with_sigma(solve(band, temperature=T, mu=0.5), sigma)
    flat = [[1, 0, 0], [0.5, np.sqrt(0.75), 0], [0, 0, 1]]
    expected = direct_sum([band], lambda w: w + 0.5 - sigma(w), T, 120, flat)
    assert_agrees(static(result), expected, 2e-3)
    tilted = static(result, cell=[[1, -1, 0], [1, 0, -1], [1, 1, 1]])
    assert_agrees(
        tilted, {"hall": expected["hall"], "resistivity": 1.5 * expected["resistivity"]}, 2e-3
    )


def test_a_tiny_rate_gives_boltzmanns_transport_at_a_van_hove_point():
    temperature, rate, mu = 0.03, 1e-3, -1.2
    result = dmft(0, temperature, {"mu": mu}, {"kind": "square", "t_prime": -0.3})
    x = np.pi * (np.arange(1000) + 0.5) / 1000
    cx, cy, sx, sy = np.cos(x), np.cos(x)[:, None], np.sin(x), np.sin(x)[:, None]
    energy = (-2 * (cx + cy) + 1.2 * cx * cy - mu) / temperature
    vx, vy = sx * (2 - 1.2 * cy), sy * (2 - 1.2 * cx)
    window = 2 * expit(energy) * expit(-energy) / temperature
    drude = (window * vx**2).mean()
    hall = (window * (vx**2 * cy * (2 - 1.2 * cx) - vx * vy * 1.2 * sx * sy)).mean()
    expected = {"thermopower": -(window * vx**2 * energy).mean() / drude, "hall": -hall / drude**2}
    free = static(result)
    assert_agrees(free, expected, 5e-3)
    assert free["resistivity"] == 0 and "nothing scatters" in free["notes"][0]
    expected["conductivity"] = drude / (2 * rate)
    assert_agrees(static(scattering(result, [rate])), expected, 0.02)


@pytest.mark.parametrize(
    "lattice",
    [
        {"kind": "square", "t_prime": 0.2},
        {"kind": "cubic"},
        {"kind": "bethe", "t": 4.0},
        {"kind": "hypercubic", "t": 0.2},
    ],
    ids=lambda lattice: lattice["kind"],
)
@pytest.mark.parametrize("filling", [2e-3, 2 - 2e-3])
def test_few_carriers_are_counted_by_the_hall_coefficient(lattice, filling):
    """What is left is of the order of T over the band's width."""
    temperature = 0.3 if lattice["kind"] == "hypercubic" else 0.03
    result = asking(["hall"], {"U": 0.0, "temperature": temperature, "filling": filling}, lattice)
    expected = -1 / filling if filling < 1 else 1 / (2 - filling)
    assert result.converged and result.observables["hall"] == pytest.approx(expected, rel=0.015)


def test_a_constant_rate_obeys_wiedemann_franz_and_mott():
    temperature, mu, rate = 0.02, -0.8, 1e-3
    found = static(scattering(dmft(0, temperature, {"mu": mu}), [rate]))
    assert found["conductivity"] == pytest.approx((4 - mu**2) ** 1.5 / (6 * np.pi * rate), rel=2e-3)
    lorenz = found["thermal_conductivity"] * found["resistivity"] / temperature
    assert lorenz == pytest.approx(np.pi**2 / 3, rel=5e-3)
    slope = -3 * mu / (4 - mu**2)  # of ln Phi
    assert found["thermopower"] == pytest.approx(-(np.pi**2) / 3 * temperature * slope, rel=5e-3)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_carriers_of_a_wide_gap_are_found_at_the_bands_edge(mixed):
    """The band begins 25 T above the Fermi level, and nothing scatters in the gap."""
    temperature, mu = 0.1, -6.5
    model, table = (crystals.checkerboard(), {"sites": [[1], [2]]}) if mixed else (SQUARE, {})

    def gapped(omega):
        return -0.1j * expit((omega - 2.2) / 0.04)

    result = with_sigma(solve(model, table, temperature=temperature, mu=mu), gapped)
    expected = direct_sum([SQUARE], lambda w: w + mu - gapped(w), temperature, 150, reach=40)
    found = static(result)
    assert any("--hall" in note for note in found["notes"]) == mixed
    for name in NAMES[: 3 if mixed else 4]:
        assert found[name] == pytest.approx(expected[name], rel=0.02), name


def test_in_an_anderson_lattice_the_band_carries_the_current():
    model = {"mu": -0.6, "crystal_field": [-0.4]}
    result = dmft(0, T, model, {"kind": "square", "hybridization": 0.8})
    expected = direct_sum(
        [SQUARE], lambda w: w - 0.6 - 0.64 / (w - 0.2 - sigma(w)), T, 300, reach=20
    )
    assert_agrees(static(with_sigma(result, sigma)), expected, 3e-3)


@pytest.mark.parametrize(("kind", "dimensions"), [("bethe", 1), ("square", 2)])
def test_the_f_sum_is_the_kinetic_energy(kind, dimensions):
    result = dmft(4, 0.5, model={"mu": 1.0}, lattice={"kind": kind}, frequencies=8)
    found = transport(result)
    expected = -np.pi / 2 * result.observables["kinetic_energy"] / dimensions
    np.testing.assert_allclose([found["f_sum"], found["f_sum_expected"]], expected, rtol=3e-3)


def relative_error(result):
    found = static(result)
    return found["error"]["resistivity"] / found["resistivity"]


def test_a_run_refines_for_the_resistivity():
    keys = {"model": {"mu": 1.0}, "accuracy": 2e-2, "frequencies": 8}
    rough = dmft(3, 0.25, **keys)
    wanted = relative_error(rough) / 4
    fine = dmft(3, 0.25, resistivity_accuracy=wanted, **keys)
    assert fine.converged and relative_error(fine) <= wanted
    before, after = (static(r)["resistivity"] for r in (rough, fine))
    assert abs(before / after - 1) < relative_error(rough) + wanted


def test_the_quantities_of_a_run_are_those_of_the_command(capsys):
    text = f"""
        model = {{U = 8.0, temperature = 0.3, filling = 0.8}}
        lattice.kind = "square"
        response.quantities = {json.dumps(NAMES)}
    """
    shown = inline(capsys, "run", write("a.toml", text)).out
    found, result = json.loads(inline(capsys, "transport", "a.h5", "--json").out), load("a.h5")
    for name in NAMES:
        assert f"  {name} " in shown and result.observables[name] == pytest.approx(found[name])
        assert result.error[name] == pytest.approx(found["error"][name])
        assert 0 < result.error[name] < 0.05 * abs(found[name])


def test_an_insulators_bar_covers_what_the_smooth_bath_puts_into_its_gap():
    model = {"U": 7.0, "temperature": 0.3}
    rough, fine = (asking(NAMES, model, accuracy=accuracy) for accuracy in (0.2, 0.02))
    assert rough.converged and fine.converged
    for name in ("resistivity", "thermal_conductivity"):
        distance = abs(rough.observables[name] - fine.observables[name])
        assert fine.error[name] < distance < rough.error[name]
    del rough.details["bath_shift"]  # as in an older result
    distance = abs(rough.observables["resistivity"] - fine.observables["resistivity"])
    assert distance < static(rough)["error"]["resistivity"] < 4 * distance
    assert fine.observables["thermopower"] == fine.observables["hall"] == 0


@pytest.mark.parametrize(
    ("model", "lattice", "message"),
    [
        ({"U": 7.0, "temperature": 0.04}, {}, "the gap is so wide"),
        (
            {"U": 14.0, "temperature": 0.25, "filling": 1.0},
            {"kind": "square", "t_prime": -0.3},
            "leaves mu open within the gap",
        ),
    ],
    ids=["cold", "filling"],
)
def test_an_activated_resistivity_that_cannot_be_known_is_not_converged(model, lattice, message):
    with pytest.warns(RuntimeWarning, match=message):
        result = asking(["resistivity"], model, lattice)
    assert result.error["resistivity"] > result.observables["resistivity"] / 2


def test_a_resistivity_that_misses_its_target_says_so():
    with pytest.warns(RuntimeWarning, match="the relative error of the resistivity is"):
        assert not dmft(3, 0.5, cap=6, resistivity_accuracy=1e-3, frequencies=8).converged


def test_a_run_does_not_refine_for_a_resistivity_that_its_grids_cannot_resolve():
    with pytest.warns(RuntimeWarning, match="cannot resolve this scattering rate"):
        result = run(config_of(E_G, None, {"resistivity_accuracy": 0.1}, orbitals=2, mu=0.0))
    assert len(result.history["iteration"]) < 10


def test_only_a_lattice_has_a_resistivity():
    with pytest.raises(InputError, match=r"resistivity_accuracy: needs a \[lattice\]"):
        solve_impurity(hubbard(2.0), Bath.lorentzian(0.3, 3.0), 0.5, resistivity_accuracy=0.1)


@pytest.mark.parametrize(
    ("name", "model", "lattice", "message"),
    [
        ("hall", completed({(1, 0, 0): -1.0}), {}, "a chain has no"),
        ("thermopower", SQUARE, {"order": "neel"}, "with Néel order"),
        ("resistivity", SQUARE, {"order": "charge"}, "with charge order"),
        ("thermal_conductivity", SQUARE, {}, "is infinite"),
    ],
)
def test_a_quantity_that_cannot_be_had_is_refused_before_the_run(name, model, lattice, message):
    config = config_of(model, lattice) | {"response": {"quantities": [name]}}
    with pytest.raises(InputError, match=f"response.quantities: .*{message}"):
        run(config, progress=pytest.fail)


@pytest.mark.parametrize(
    "keys", [{"direction": "w"}, {"frequencies": [0.0]}, {"frequencies": "a"}, {"cell": np.eye(3)}]
)
def test_bad_arguments_of_transport_are_refused(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        transport(ROOT / "tests/data/result-v1.h5", **keys)


def test_an_older_result_has_an_error_too():
    result = load(ROOT / "tests/data/wannier-v1.h5")
    assert "scattering" not in result.error and 0 < relative_error(result) < 1
