"""Spectra and their error bands against outside results."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import expit
from support.commands import inline, write
from support.exact import GAPPED, impurity, solve
from support.models import dmft

import heom_mpi

# i G(t) by the influence-functional method, good to 2e-3: from C. Guo's GTEMPO examples.
KONDO = impurity({"U": 1.0, "temperature": 0.025}, {"kind": "semicircle", "gamma": 0.1, "width": 2})
IN_TIME = {
    1: 0.8371,
    2: 0.4717,
    4: -0.1069,
    6: -0.1727,
    8: 0.0294,
    10: 0.1502,
    13: 0.0792,
    16: 0.0117,
    20: 0.0391,
}


@pytest.mark.parametrize("accuracy", [1e-3, 3e-4, 1e-4, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_every_accuracy_gives_the_same_kondo_peak(accuracy):
    result = solve(KONDO, accuracy=accuracy, frequencies=16)
    omega, spectrum = result.omega, result.A[0, :, 0]
    found = trapezoid(spectrum * np.cos(np.outer(list(IN_TIME), omega)), omega)
    np.testing.assert_allclose(found, list(IN_TIME.values()), atol=2.5e-3)
    assert np.interp(0, omega, spectrum) == pytest.approx(0.890, abs=2e-3)


def second_order(omega, spectrum, U, temperature):
    """Im Sigma at half filling: -pi U^2 times the threefold convolutions of A f and A (1 - f)."""
    step, total = omega[1] - omega[0], 0
    for sign in (-1, 1):
        part = spectrum * expit(sign * omega / temperature)
        total = total + np.convolve(np.convolve(part, part), part)[len(omega) - 1 : 1 - len(omega)]
    return -np.pi * U**2 * total * step**2


def assert_second_order(result, spectrum_of, U, temperature, share):
    omega = np.linspace(-14, 14, 5601)
    expected = second_order(omega, spectrum_of(omega + 1e-12j), U, temperature)
    found = np.interp(omega, result.omega, result.Sigma[0, :, 0, 0].imag)
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max())


def semicircle(z, width):
    return 2 / (z + np.sqrt(z - width) * np.sqrt(z + width))


@pytest.mark.parametrize(
    ("keys", "delta"),
    [
        ({"gamma": 1.0, "width": 1.5}, lambda z: 1.5 / (z + 1.5j)),
        ({"kind": "semicircle", "gamma": 0.6, "width": 2}, lambda z: 0.6 * semicircle(z, 2)),
        (
            {"kind": "flat", "gamma": 0.5, "width": 4},
            lambda z: np.log((z + 4) / (z - 4)) / 2 / np.pi,
        ),
    ],
)
def test_a_weak_interaction_gives_second_order_perturbation_theory(keys, delta):
    result = solve(impurity({"U": 0.15, "temperature": 0.1}, keys), accuracy=1e-4, frequencies=16)
    assert_second_order(result, lambda z: -(1 / (z - delta(z))).imag / np.pi, 0.15, 0.1, 0.01)


def test_a_weakly_interacting_lattice_gives_it_too():
    result = dmft(0.2, 0.1, accuracy=1e-4, frequencies=16)
    assert_second_order(result, lambda z: -semicircle(z, 2).imag / np.pi, 0.2, 0.1, 0.01)


def widest(result):
    return result.error["A"].max() * result.details["energy_scale"]


@pytest.mark.parametrize(
    "config",
    [
        {"bath": {"kind": "semicircle", "gamma": 0.5, "width": 2.0}},
        {"lattice": {"kind": "bethe"}},
    ],
)
def test_spectrum_accuracy_narrows_the_band(config):
    config = config | {"model": {"U": 2.5, "temperature": 0.3}}
    loose = heom_mpi.run(config | {"solver": {"accuracy": 5e-3, "frequencies": 8}})
    wanted = widest(loose) / 3
    keys = {"accuracy": 5e-3, "frequencies": 8, "spectrum_accuracy": wanted}
    tight = heom_mpi.run(config | {"solver": keys})
    assert tight.converged and widest(tight) <= wanted
    change = np.abs(np.interp(loose.omega, tight.omega, tight.A[0, :, 0]) - loose.A[0, :, 0])
    assert (change <= 2 * loose.error["A"][0, :, 0] + 1e-5).all()


def test_the_band_covers_what_flattening_does_at_a_sharp_pole_of_sigma():
    """Outside this band Sigma has a pole at w = 3.47, which is narrower than the flattening."""
    h = heom_mpi.hubbard(5.14, mu=0.82, field=0.05)
    bath = heom_mpi.Bath.from_config(kind="flat", gamma=0.485, width=1.055)
    omega = np.linspace(3, 4, 201)
    loose, tight = (
        heom_mpi.solve_impurity(h, bath, 0.1, omega=omega, accuracy=each) for each in (3e-3, 4e-4)
    )
    assert (np.abs(loose.A - tight.A) <= loose.error["A"] + tight.error["A"]).all()


def test_a_band_that_cannot_be_narrowed_is_reported(capsys):
    """A level in a gap is a spike, whose height no solve fixes."""
    np.savetxt("gap.dat", GAPPED)
    text = "[model]\nU = 0.5\ntemperature = 0.1\n[bath]\nfile = 'gap.dat'\n[solver]\ncap = 5\n"
    words = ["run", write("a.toml", text), "--set=solver.spectrum_accuracy=1e-6"]
    printed = inline(capsys, *words, "--set=solver.frequencies=4", expect=3).out
    assert "the error band of A is" in printed and "its largest part is" in printed
