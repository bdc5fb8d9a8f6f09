"""Dots as users state them: voltages, leads on some orbitals, and hopping between orbitals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_campaign import landauer
from support import mixed_exact, peer
from support.exact import assert_within

import heom_mpi as hm
from heom_mpi.accuracy.tolerances import Resolution, fit_baths
from heom_mpi.app.api.solving import impurity_problem
from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.truncation.weight import ByWeight
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath.balance import rotated

LEAD = {"gamma": 0.3, "width": 3.0}
FREE = {"U": 0.0, "mu": 0.2, "temperature": 0.5}
RING = [[0.0, 0.4, 0.3], [0.4, 0.0, 0.5], [0.3, 0.5, 0.0]]


def on(*orbitals, **keys):
    return LEAD | {"orbitals": list(orbitals)} | keys


@pytest.mark.parametrize(
    ("model", "leads"),
    [
        ({"bias": 1.5}, [LEAD | {"mu": 0.2}, LEAD | {"voltage": -0.3, "temperature": 0.7}]),
        ({"bias": 1.0}, [LEAD | {"kind": "semicircle"}, LEAD | {"kind": "flat", "center": 0.5}]),
        ({"orbitals": 2, "hopping": 0.4, "bias": 1.0}, [on(1), on(2, kind="semicircle")]),
        ({"orbitals": 2, "hopping": 0.4, "bias": 1.0, "crystal_field": [0, 0.5]}, [LEAD, on(2, 1)]),
        ({"orbitals": 3, "hopping": 0.5, "bias": 1.0}, [on(1), on(3)]),
        pytest.param(
            {"orbitals": 3, "hopping": RING}, [on(1, voltage=0.7), on(2)], marks=pytest.mark.slow
        ),
    ],
    ids=["single", "bands", "series", "parallel", "chain", "ring"],
)
def test_free_dots_obey_landauer(model, leads):
    result = hm.run({"model": FREE | model, "bath": leads})
    expected = landauer.both_spins(FREE | model, leads)
    assert abs(expected["current"][0]) > 20 * result.error["current"].max()
    assert_within(result, "current", expected["current"])
    assert_within(result, "occupations", expected["occupations"])


def _kinds_of_bath():
    omega = np.linspace(-3, 3, 61)
    matsubara = (2 * np.arange(60) + 1) * np.pi * 0.5
    sharp = 0.2 / (1j * matsubara - 0.6) + 0.1 / (1j * matsubara + 0.9)
    return {
        "table": lambda: hm.Bath.tabulated(
            omega, 0.02 * (3 - omega) * (3 + omega) * (2 + omega / 3)
        ),
        "exponents": lambda: hm.Bath.exponents(*peer.exponents(0.2, 2.0, 0.5, 3, mu=0.2)),
        "matsubara": lambda: hm.Bath.matsubara(matsubara, 0.4 / (1j * matsubara - 0.5 + 2j)),
        "levels": lambda: hm.Bath.matsubara(matsubara, sharp),
    }


@pytest.mark.parametrize("kind", _kinds_of_bath())
def test_a_voltage_on_the_only_bath_acts_like_a_gate(kind):
    bath = _kinds_of_bath()[kind]()
    plain = hm.solve_impurity(hm.hubbard(1.0, mu=0.2), bath, 0.5, accuracy=5e-3)
    raised = hm.solve_impurity(hm.hubbard(1.0, mu=-1.8), bath.at(voltage=2.0), 0.5, accuracy=5e-3)
    for name in ("occupations", "double_occupancy", "Z"):
        assert_within(raised, name, plain.observables[name], plain.error[name])


def test_a_double_dot_has_the_spectrum_of_the_hubbard_dimer():
    U, between, t = 4.0, 1.0, 0.7
    matrix = hm.hubbard(U, mu=0.0, orbitals=2, hopping=t, U_between=between)
    a = hm.operators(2).reshape(4, 16, 16)
    electrons = np.einsum("fab,fab->b", a, a)
    root = np.hypot((U - between) / 2, 2 * t)
    singlets = [(U + between) / 2 - root, U, (U + between) / 2 + root]
    two = np.linalg.eigvalsh(matrix[np.ix_(electrons == 2, electrons == 2)])
    assert two == pytest.approx(sorted([*singlets, *[between] * 3]))
    bonding = (a[0] + a[1]).T[:, 0] / 2**0.5
    assert matrix @ bonding == pytest.approx(-t * bonding)


def test_a_dot_on_the_side_agrees_with_exact_diagonalisation():
    """Only the second orbital has a bath, of two sharp levels for each spin."""
    energies, hoppings, temperature = np.array([-0.8, 0.6]), np.array([0.3, 0.25]), 0.5
    omega = (2 * np.arange(60) + 1) * np.pi * temperature
    delta = 1 / (1j * omega[:, None] - energies) @ hoppings**2
    dot = hm.hubbard(2.0, mu=1.0, orbitals=2, J=0.2, hopping=0.5, U_between=0.8)
    bath = hm.Bath.matsubara(omega, delta).at(orbitals=[2])
    result = hm.solve_impurity(dot, bath, temperature, accuracy=1e-2)
    contacts = np.kron(np.eye(2), np.outer([0, 1], hoppings))
    green, density = mixed_exact.diagonalised(
        dot, np.tile(energies, 2), contacts, temperature, 1j * omega[:3]
    )
    assert_within(result, "occupations", density.diagonal().reshape(2, 2))
    assert (
        np.abs(result.matsubara.G[0, :3] - green[:, :2, :2]) < 2 * result.error["G"][0, :3]
    ).all()


def test_a_matrix_has_the_rows_of_its_orbitals_in_their_order():
    shared = np.outer([0.5, 0.2], [0.5, 0.2])
    lead = hm.Bath.lorentzian(shared, 3.0).at(orbitals=[3, 1], voltage=0.4)
    problem, _ = impurity_problem(hm.hubbard(1.0, orbitals=3), lead, 0.5)
    expected = np.kron(np.eye(2), np.outer([0.2, 0, 0.5], [0.2, 0, 0.5]))
    assert -problem.delta(np.array([0.4]))[0].imag == pytest.approx(expected)


@settings(max_examples=15)
@given(st.floats(0, 6), st.floats(0, 4), st.floats(0, 1), st.floats(-1, 1), st.integers(2, 3))
def test_the_default_mu_fills_a_chain_to_one_half(U, between, J, hopping, orbitals):
    keys = {"orbitals": orbitals, "J": J, "hopping": hopping}
    energies, states = np.linalg.eigh(hm.hubbard(U, U_between=between, **keys))
    a = hm.operators(orbitals)
    weights = np.exp(energies[0] - energies)
    filling = np.einsum("smab,smab,bk,k->", a, a, states**2, weights) / weights.sum()
    assert filling == pytest.approx(orbitals)
    assert hm.hubbard(U, U_between=U - 2 * J, **keys) == pytest.approx(hm.hubbard(U, **keys))


def test_leads_with_their_own_modes_shift_alone():
    def modes(voltage, accuracy=1e-6):
        lead = hm.Bath.lorentzian(0.3, 3.0)
        leads = [lead.at(voltage=voltage), hm.Bath.lorentzian(0.2, 2.0), lead.at(mu=-0.3)]
        problem = impurity_problem(hm.hubbard(2.0), leads, 0.5)[0].with_own_modes([1, 0, 0])
        impurity = fit_baths(problem, Settings(accuracy=accuracy), ByWeight(), Resolution())
        return impurity.environment.baths()[0]

    omega = np.linspace(-3, 3, 13)
    turned = rotated(modes(0.0), modes(0.1, accuracy=1e-2))
    assert not turned.rates[turned.groups[:, None] != turned.groups].any()
    for lead, (gamma, width, center, mu) in enumerate(
        [(0.3, 3.0, 0.8, 0.8), (0.2, 2.0, 0.0, 0.0), (0.3, 3.0, 0.0, -0.3)]
    ):
        filled = gamma / (1 + ((omega - center) / width) ** 2) / (1 + np.exp((omega - mu) / 0.5))
        found = turned.shifted(np.array([0.0, 0.8])).of_lead(lead).gamma_filled(omega)
        assert found.ravel() == pytest.approx(filled, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "rest", "message"),
    [
        ({"bias": 1.0}, {"bath": LEAD}, "model.bias: needs two baths, not 1"),
        ({"bias": 1.0}, {"lattice": {}}, "model.bias: needs one impurity"),
        ({"orbitals": 2, "U_between": 1.0}, {"lattice": {}}, "model.U_between: needs one impurity"),
        ({"hopping": 1.0}, {"bath": LEAD}, "model.hopping: acts between orbitals"),
        ({"orbitals": 2, "hopping": RING}, {"bath": LEAD}, "a 2 x 2 matrix"),
        ({"orbitals": 2, "hopping": [[0, 1], [2]]}, {"bath": LEAD}, "a 2 x 2 matrix"),
        ({"orbitals": 2, "hopping": [[0, 1], [2, 0]]}, {"bath": LEAD}, "symmetric"),
        ({"orbitals": 2, "U_between": [[1, 1], [1, 1]]}, {"bath": LEAD}, "diagonal must be 0"),
        ({"orbitals": 2}, {"bath": on(3)}, "names orbital 3, but the model has 2"),
        ({"orbitals": 2}, {"bath": on(0)}, "bath.orbitals: must be a whole number from 1"),
        ({"orbitals": 2}, {"bath": on(1, 1)}, "names an orbital twice"),
        ({"orbitals": 2}, {"bath": on(1)}, "no bath reaches"),
    ],
)
def test_a_dot_that_makes_no_sense_is_refused(model, rest, message):
    with pytest.raises(InputError, match=message):
        hm.run({"model": FREE | model} | rest)


@pytest.mark.skipif(not compiled.is_built(), reason="needs selection")
def test_a_cold_dot_converges_under_a_bias():
    """Its A(w) in equilibrium gives a conductance of 0.90(3) times 2e^2/h."""
    leads = [{"gamma": 0.5, "width": 10.0, "mu": mu} for mu in (0.01, -0.01)]
    model = {"U": 10.0, "temperature": 0.005}
    result = hm.run({"model": model, "bath": leads, "solver": {"accuracy": 1e-2}})
    perfect = 0.02 / np.pi
    assert_within(result, "current", 0.9 * perfect * np.array([1, -1]), 0.03 * perfect)


def test_a_spin_in_gapped_leads_under_a_bias_is_blamed_on_its_relaxation():
    lead = hm.Bath.tabulated([-3, -2, -1, 1, 2, 3], [0, 0.01, 0, 0, 0.01, 0])
    leads = [lead.at(mu=1e-5), lead.at(mu=-1e-5)]
    dot = hm.hubbard(4.0, field=0.1)
    with pytest.warns(RuntimeWarning, match="largest part is relaxation.*in a gap of the leads"):
        hm.solve_impurity(dot, leads, 0.1, accuracy=1e-2)
    as_advised = hm.solve_impurity(dot, [lead, lead], 0.1, accuracy=1e-2)
    assert_within(as_advised, "magnetization", 0.7606, 1e-4)


@pytest.mark.skipif(not compiled.is_built(), reason="needs selection")
def test_a_selection_sees_the_cotunnelling_that_turns_a_blockaded_spin():
    """Truncation by weight keeps all of it, and sequential tunnelling alone gives 0.62."""
    leads = [hm.Bath.lorentzian(1e-4, 5.0).at(voltage=voltage) for voltage in (0.5, -0.5)]
    selected, whole = (
        hm.solve_impurity(hm.hubbard(5.0, field=0.2), leads, 0.25, truncation=kind)
        for kind in ("effect", "weight")
    )
    assert whole.observables["magnetization"] > 0.64
    expected, allowed = whole.observables["magnetization"], whole.error["magnetization"]
    assert_within(selected, "magnetization", expected, allowed)
