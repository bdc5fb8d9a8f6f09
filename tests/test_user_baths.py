"""Baths from Python: exponents with their own filling, spins without a bath, and bad arguments."""

import numpy as np
import pytest
from scipy.special import expit
from support import peer

from heom_mpi import Bath, InputError, hubbard, solve_impurity
from heom_mpi.physics.bath.exponents import modes_of, own_filling

GAMMA, WIDTH, T = 0.3, 2.0, 0.5


def matsubara_exponents(terms, mu=0.0):
    """Returns the lists of a Lorentzian centered at mu, with so many Matsubara terms."""
    rates = (2 * np.arange(terms) + 1) * np.pi * T
    thermal = -2j * T * GAMMA * WIDTH**2 / (WIDTH**2 - rates**2)
    ck = np.append(GAMMA * WIDTH / (np.exp(1j * WIDTH / T) + 1), thermal)
    vk = np.append(WIDTH, rates)
    return ck, vk - 1j * mu, ck, vk + 1j * mu


@pytest.mark.parametrize("mu", [0.0, 1.5, -40.0])
@pytest.mark.parametrize("terms", [1, 2, 6])
def test_exponents_give_the_mu_and_temperature_that_made_them(mu, terms):
    for lists in (matsubara_exponents(terms, mu), peer.exponents(GAMMA, WIDTH, T, terms, mu)):
        assert own_filling(modes_of(*lists)) == pytest.approx((mu, T))
        shuffled = (lists[0][::-1], lists[1][::-1], *lists[2:])
        assert own_filling(modes_of(*shuffled)) == pytest.approx((mu, T))


def test_fitted_exponents_give_them_nearly():
    ck_plus, vk_plus, ck_minus, vk_minus = peer.exponents(GAMMA, WIDTH, T, 3, 1.5)
    found = own_filling(modes_of(ck_plus, vk_plus * 1.001, ck_minus, vk_minus))
    assert found == pytest.approx((1.5, T), rel=1e-2)


def test_exponents_count_their_frequencies_from_their_own_fermi_level():
    bath = Bath.exponents(*peer.exponents(GAMMA, WIDTH, T, 3, 1.5))
    result = solve_impurity(hubbard(0.0, mu=-1.2), bath, 1.0, level=2)
    z = 1j * np.pi * T
    assert result.matsubara.G[0, 0, 0, 0] == pytest.approx(
        1 / (z + 0.3 - GAMMA * WIDTH / (z + 1j * WIDTH)), abs=1e-5
    )


@pytest.mark.parametrize("keys", [{"mu": 1.0}, {"temperature": 5.0}])
def test_exponents_are_filled_anew(keys):
    bath = Bath.exponents(*matsubara_exponents(6)).at(**keys)
    result = solve_impurity(hubbard(0.0, mu=0.3), bath, T, accuracy=1e-2)
    omega = np.linspace(-300, 300, 60001)
    spectrum = -(1 / (omega + 0.3 - GAMMA * WIDTH / (omega + 1j * WIDTH))).imag / np.pi
    filled = expit((keys.get("mu", 0.0) - omega) / keys.get("temperature", T))
    assert result.observables["filling"] == pytest.approx(0.02 * spectrum @ filled, abs=1e-3)


def test_a_config_cannot_give_exponents_another_filling():
    names = ("ck_plus", "vk_plus", "ck_minus", "vk_minus")
    keys = {name: list(part + 0j) for name, part in zip(names, matsubara_exponents(2), strict=True)}
    Bath.from_config(kind="exponents", mu=0.0, temperature=T, **keys)
    with pytest.raises(InputError, match=r"mu = 0 and the temperature 0\.5"):
        Bath.from_config(kind="exponents", mu=0.1, **keys)


def test_at_keeps_what_it_is_not_given():
    lead = Bath.lorentzian(GAMMA, WIDTH)
    for bath in (lead.at(mu=0.5).at(temperature=0.2), lead.at(temperature=0.2).at(mu=0.5)):
        result = solve_impurity(hubbard(0.0), bath, 1.0, accuracy=1e-2)
        z = 0.5 + 0.2j * np.pi
        expected = 1 / (z - GAMMA * WIDTH / (z + 1j * WIDTH))
        assert result.matsubara.G[0, 0, 0, 0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("axis", ["real", "matsubara"])
def test_a_spin_without_a_bath_is_thermal(axis):
    """Spin down is a conserved 0 or 1, as in the Falicov-Kimball model."""
    U, mu, temperature = 1.0, 0.3, 0.2
    z = 1j * (2 * np.arange(200_000) + 1) * np.pi * temperature
    delta = 0.6 / (z + np.sqrt(z - 2) * np.sqrt(z + 2))
    determinants = 2 * np.log(np.abs((z + mu - U - delta) / (z + mu - delta))).sum()
    down = expit((mu - U / 2) / temperature + determinants)
    up = [0.5 + 2 * temperature * (1 / (z + mu - n * U - delta)).real.sum() for n in (0, 1)]
    only_up = np.array([1, 0])[:, None, None, None]
    if axis == "real":
        omega = np.linspace(-2, 2, 201)
        bath = Bath.tabulated(omega, only_up * 0.15 * np.sqrt(4 - omega**2)[:, None, None])
    else:
        bath = Bath.matsubara(z[:200], only_up * delta[:200, None, None])
    result = solve_impurity(hubbard(U, mu=mu), bath, temperature, accuracy=1e-2)
    assert result.converged
    expected = [(1 - down) * up[0] + down * up[1], down]
    np.testing.assert_allclose(result.observables["occupations"].ravel(), expected, atol=1e-3)


def test_an_array_without_axes_is_a_number():
    bath = Bath.lorentzian(np.array(GAMMA), np.array(WIDTH), np.array(0.0)).at(mu=np.array(0.0))
    result = solve_impurity(hubbard(0.0), bath, T, accuracy=1e-2)
    assert result.matsubara.Delta[0, 0, 0, 0] == pytest.approx(
        GAMMA * WIDTH / (1j * np.pi * T + 1j * WIDTH)
    )


OMEGA = (2 * np.arange(8) + 1) * np.pi * T
ARGUMENTS = {
    Bath.lorentzian: (GAMMA, WIDTH, 0.0),
    Bath.tabulated: (OMEGA, np.ones(8)),
    Bath.matsubara: (OMEGA, 1 / (1j * OMEGA + 1j), 1e-3),
    Bath.exponents: ([0.25], [2.0], [0.25], [2.0]),
}
MALFORMED = ["text", {}, [], [[]], [[1], [1, 2]], np.nan, np.ones((8, 2, 3)), np.ones((8, 0, 0))]


def test_arrays_have_limits():
    with pytest.raises(InputError, match="limit is 200"):
        Bath.lorentzian(np.ones(201), WIDTH)
    with pytest.raises(InputError, match="1,200 Lorentzians or exponents in all"):
        solve_impurity(hubbard(0.0), [Bath.lorentzian(np.ones(200), WIDTH)] * 6, T)
    with pytest.raises(InputError, match="at most 200"):
        Bath.exponents(*np.ones((4, 201)))
    for build in (Bath.tabulated, Bath.matsubara):
        with pytest.raises(InputError, match="limit of 2,000,001 points"):
            build(np.arange(2_000_002), np.ones(2_000_002))


@pytest.mark.parametrize("build", ARGUMENTS, ids=lambda build: build.__name__)
def test_any_malformed_argument_gets_an_input_error(build):
    valid = ARGUMENTS[build]
    for place in range(len(valid)):
        for value in (
            *MALFORMED,
            np.ones((3, 8, 1, 1)),
            np.ones((8, 7, 7)),
            np.ones((1,) * 5 + (2,)),
        ):
            with pytest.raises(InputError):
                build(*valid[:place], value, *valid[place + 1 :])
