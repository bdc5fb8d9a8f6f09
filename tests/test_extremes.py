"""Legal but extreme impurities: a huge U or field, many leads or very wide ones, and pairing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import digamma, expit
from support.exact import assert_honest, assert_within, impurity, solve

import heom_mpi
from heom_mpi import Bath, hubbard, solve_impurity
from heom_mpi.heom.truncation import weight
from heom_mpi.physics.bath.pade import PadeFermi

NARROW = Bath.lorentzian(0.3, 2.0)


def landauer(level, leads, temperature):
    """Returns one spin's occupation and currents between Lorentzians (gamma, width, mu)."""

    def integrands(omega):
        deltas = np.array([g * w / (omega + 1j * w) for g, w, _ in leads])
        gammas = -deltas.imag
        filled = expit((np.array([mu for *_, mu in leads]) - omega) / temperature)
        weight = abs(omega - level - deltas.sum()) ** -2 / np.pi
        inflow = 2 * gammas * (filled * gammas.sum() - filled @ gammas)
        return weight * np.append(filled @ gammas, inflow)

    parts = range(len(leads) + 1)
    found = [quad(lambda w, k=k: integrands(w)[k], -np.inf, np.inf)[0] for k in parts]
    return found[0], np.array(found[1:])


@pytest.mark.parametrize("U", [1e4, 1e6])
def test_a_huge_U_gives_the_limit_of_an_infinite_one(U):
    problem = impurity({"U": U, "mu": 0.5, "temperature": 0.3}, {"gamma": 0.3, "width": 2.0})
    result = solve(problem)
    assert_honest(problem, result)
    assert_within(result, "double_occupancy", 0.0, 1e-8)
    assert result.error["Z"].max() < 1e-3 and result.error["potential_energy"] < 1e-2


def test_a_huge_U_leaves_a_free_spin():
    result = solve_impurity(hubbard(1e6, field=0.1), NARROW, 0.3)
    assert_within(result, "magnetization", np.tanh(0.1 / 0.3), 1e-5)


@pytest.mark.parametrize("U", [0.0, 2.0])
def test_a_huge_field_leaves_one_spin_between_biased_leads(U):
    leads = [(0.3, 2.0, 0.5), (0.1, 4.0, -0.2)]
    baths = [Bath.lorentzian(g, w).at(mu=mu) for g, w, mu in leads]
    result = solve_impurity(hubbard(U, mu=0.4 - 1e6, field=1e6), baths, 0.3)
    occupation, currents = landauer(-0.4, leads, 0.3)
    assert_within(result, "occupations", [[occupation], [0.0]], 1e-6)
    assert_within(result, "current", currents, 1e-6)


def test_twelve_unequal_leads_give_landauers_currents():
    random = np.random.default_rng(0)
    leads = random.uniform([0.01, 1, -1], [0.08, 5, 1], (12, 3)).tolist()
    leads[0][0] = 1e-5  # a probe, whose own small current must be right too
    baths = [Bath.lorentzian(g, w).at(mu=mu) for g, w, mu in leads]
    result = solve_impurity(hubbard(0.0, mu=0.2), baths, 0.4)
    occupation, currents = landauer(-0.2, leads, 0.4)
    assert_within(result, "filling", 2 * occupation, 1e-6)
    np.testing.assert_allclose(result.observables["current"], 2 * currents, rtol=2e-3)


def test_leads_that_are_cut_into_parts_give_the_result_of_whole_ones():
    def dot(parts, **solver):
        leads = [Bath.lorentzian(0.15 / parts, 2.0).at(mu=mu) for mu in (0.25, -0.25)] * parts
        return solve_impurity(hubbard(2.0, mu=0.5), leads, 0.5, **solver)

    whole = dot(1, level=5, pade_order=2)  # with separate exponents, as in other HEOM codes
    cut = dot(6, accuracy=1e-2)
    assert_within(cut, "filling", whole.observables["filling"], 5e-5)
    assert_within(cut, "current", np.tile(whole.observables["current"], 6) / 6, 1e-5)


def test_rungs_differ_however_weak_the_modes_are(monkeypatch):
    """All modes are made to cost so much that no usual step of the cap admits a third one."""
    by_weight = weight.by_weight

    def costly(impurity, cap):
        rule = by_weight(impurity, cap)
        costs = tuple(tuple(cost + 100 for cost in block) for block in rule.costs)
        return type(rule)(rule.blocks, costs, rule.cost_limit, rule.whole)

    monkeypatch.setattr(weight, "by_weight", costly)
    unknowns = solve_impurity(hubbard(2.0, mu=0.5), NARROW, 0.5, accuracy=1e-2).history["unknowns"]
    assert len(unknowns) >= 3 and (unknowns[1:] > 1.3 * unknowns[:-1]).all()


@pytest.mark.parametrize("width", [1e2, 1e5])
def test_a_resonant_level_in_a_wide_band(width):
    """n is the digamma function of the wide-band limit, and the energy a Matsubara sum."""
    gamma, level = 0.4, 0.5
    result = solve_impurity(hubbard(0.0, mu=-level), Bath.lorentzian(gamma, width), 1.0)
    occupation = 0.5 - digamma(0.5 + (gamma + 1j * level) / (2 * np.pi)).imag / np.pi
    assert_within(result, "filling", 2 * occupation, gamma / width)
    z = 1j * np.pi * (2 * np.arange(3_000_000) + 1)
    delta = gamma * width / (z + 1j * width)
    beyond = -2 * gamma * np.log1p(width / z[-1].imag) / np.pi
    assert_within(result, "kinetic_energy", 4 * (delta / (z - level - delta)).real.sum() + beyond)


def test_weak_flat_leads_a_million_times_as_wide_as_T_follow_the_rate_equation():
    gammas, mus = np.array([1e-3, 2e-3]), np.array([1.0, -1.0])
    leads = [
        Bath.from_config(kind="flat", gamma=g, width=1e6, mu=mu)
        for g, mu in zip(gammas, mus, strict=True)
    ]
    result = solve_impurity(hubbard(10.0, mu=-1.0), leads, 1.0, accuracy=1e-2, frequencies=8)
    into, out = 4 * gammas * expit(mus - 1), 2 * gammas * expit(1 - mus)
    filling = into.sum() / (into.sum() + out.sum())
    assert result.converged
    assert result.observables["filling"] == pytest.approx(filling, rel=1e-2)
    current = into * (1 - filling) - out * filling
    np.testing.assert_allclose(result.observables["current"], current, rtol=1e-2)


def test_pairing_beside_a_lead_off_zero_is_a_driven_state():
    level, pairing, mu, temperature = 0.2, 0.5, 0.6, 0.2
    up, down = heom_mpi.operators()[:, 0]
    hamiltonian = hubbard(0.0, mu=-level) + pairing * (up @ down + (up @ down).T)
    result = solve_impurity(hamiltonian, Bath.lorentzian(0.4, 2.0).at(mu=mu), temperature)

    def occupied(omega):
        """Returns G< of the electron, from Nambu's G and the lead's electrons and holes."""
        delta = 0.8 / (omega + 2j)
        green = np.linalg.inv([[omega - level - delta, pairing], [pairing, omega + level - delta]])
        filled = expit((np.array([mu, -mu]) - omega) / temperature)
        return -delta.imag * np.abs(green[0]) ** 2 @ filled / np.pi

    assert_within(result, "occupations", quad(occupied, -np.inf, np.inf)[0], 1e-6)
    assert result.observables["current"][0] > 0.01  # pairs flow on into the superconductor


@given(st.floats(0, 8))
def test_the_poles_of_the_fermi_function_cover_any_reach(decades):
    reach = 10**decades
    omega = np.geomspace(1e-2, reach, 300)
    fermi = PadeFermi.covering(reach, 1.0, 0.0)
    np.testing.assert_allclose(fermi(omega), expit(-omega), atol=1e-6)
    assert len(fermi.rates) < 200
