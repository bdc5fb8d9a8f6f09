"""The physics of driven dots, against exact dynamics, QuTiP and an influence functional."""

import logging
import re

import numpy as np
import pytest
import qutip
from qutip.solver.heom import FermionicBath, HEOMSolver
from random_campaign import exact_dynamics
from random_campaign.driven import CURVES, flattened
from random_campaign.exact_dynamics import DrivenDot
from scipy import sparse
from scipy.integrate import cumulative_simpson, solve_ivp
from support import peer

import heom_mpi as hm

UP, DOWN = hm.operators()[:, 0]
RAISING = UP.T @ DOWN
SEMICIRCLE = {"kind": "semicircle", "gamma": 0.3, "width": 2.0}
LEAD = hm.Bath.lorentzian(0.3, 3.0)


def drive(key, amplitude, shape="step", **keys):
    return {"key": key, "amplitude": amplitude, "shape": shape, **keys}


def config(model, baths, max_time, *drives, initial="steady", **solver):
    dynamics = {"max_time": max_time, "time_steps": 8, "initial": initial, "drive": list(drives)}
    return {"model": model, "bath": baths, "dynamics": dynamics, "solver": solver}


def assert_honest(result, exact, known_to=1e-7, estimates=1):
    assert result.converged
    errors = estimates * flattened(result.dynamics, "_error")
    assert (np.abs(flattened(result.dynamics) - flattened(exact)) <= errors + known_to).all()
    assert result.dynamics["occupations_error"].max() <= 1e-3


FREE = {"U": 0, "mu": 0.4, "temperature": 0.3}


@pytest.mark.parametrize(
    "tables",
    [
        config(FREE, [SEMICIRCLE] * 2, 6, drive("bias", 1.5)),
        config(
            FREE | {"mu": 0},  # the voltage breaks particle-hole symmetry
            [SEMICIRCLE | {"kind": "flat"}],
            6,
            drive("bath.0.voltage", 1.5, "sine", frequency=2),
        ),
        config(FREE | {"bias": 1}, [SEMICIRCLE] * 2, 5, initial="empty"),
        config(FREE | {"mu": 2.3}, [SEMICIRCLE], 4, drive("field", 1.0)),
    ],
    ids=["step", "sine", "filling", "bound state"],
)
def test_a_free_dot_is_exact_within_its_errors(tables):
    assert_honest(hm.run(tables), exact_dynamics.free(DrivenDot(tables), 30))


@pytest.mark.parametrize(
    ("initial", "drives"),
    [
        ("empty", []),
        ("empty", [drive("field", 2, "ramp", duration=0.6)]),
        ([1, 0], [drive("U", -2, "pulse", duration=0.7), drive("mu", 1, "sine", frequency=3)]),
    ],
    ids=["empty", "field", "polarised"],
)
def test_a_symmetric_dot_loses_the_symmetries_that_its_start_and_its_drives_break(initial, drives):
    model = {"U": 3, "temperature": 0.2}
    tables = config(model, [SEMICIRCLE | {"gamma": 0.8}], 1.4, *drives, initial=initial)
    coarse, exact = (exact_dynamics.interacting(DrivenDot(tables), count) for count in (3, 4))
    known_to = np.abs(flattened(coarse) - flattened(exact)).max()
    assert known_to < 2e-4  # the error of the coarser one
    assert_honest(hm.run(tables), exact, known_to)


@pytest.mark.slow
def test_an_interacting_dot_under_a_driven_bias_agrees_with_exact_diagonalisation():
    """Three levels in each part of a lead leave less than 2e-4 by this time, as above."""
    leads = [SEMICIRCLE | {"gamma": 0.5, "mu": 0.3}, SEMICIRCLE | {"center": 0.2}]
    model = {"U": 3, "mu": 1.0, "temperature": 0.3}
    tables = config(model, leads, 1.4, drive("bias", 3, "sine", frequency=2), initial=[1, 0])
    tables["dynamics"]["time_steps"] = 2
    assert_honest(hm.run(tables), exact_dynamics.interacting(DrivenDot(tables), 3), 2e-4)


@pytest.mark.parametrize("initial", ["steady", "empty"])
def test_a_filling_sets_the_mu_that_the_drives_start_from(initial):
    """The symmetric default mu must not leave its symmetry behind."""
    tables = config(FREE, [SEMICIRCLE], 4, drive("field", 0.7), initial=initial)
    steady = config(FREE, [SEMICIRCLE], 1e-3)
    filling = exact_dynamics.free(DrivenDot(steady), 30)["occupations"][0].sum()
    result = hm.run(tables | {"model": {"U": 0, "temperature": 0.3, "filling": filling}})
    assert abs(result.observables["mu"] - FREE["mu"]) <= result.error["mu"] < 3e-3
    assert_honest(result, exact_dynamics.free(DrivenDot(tables), 30), estimates=2)


def test_an_interacting_dot_with_a_filling_starts_from_its_steady_state():
    model = {"U": 2.0, "filling": 0.7, "temperature": 0.5}
    baths = [{"gamma": 0.2, "width": 3.0}] * 2
    result = hm.run(config(model, baths, 2, drive("bias", 1.0)))
    steady = hm.run({"model": model, "bath": baths})
    assert result.converged
    for name in ("mu", "filling", "double_occupancy"):
        missed = abs(result.observables[name] - steady.observables[name])
        assert missed <= result.error[name] + steady.error[name] < 0.01


def test_a_filling_on_a_plateau_leaves_mu_too_loose_for_a_gate_that_magnifies_it():
    model = {"U": 8.0, "filling": 1.0, "temperature": 0.3}
    baths = [{"gamma": 0.05, "width": 3.0, "center": 1.0}]
    with pytest.warns(RuntimeWarning, match="give model.mu in its place"):
        hm.run(config(model, baths, 5, drive("mu", 3.5), accuracy=2e-4))


def test_a_drive_of_U_makes_a_free_dot_interact():
    model = {"U": 0, "mu": 1, "temperature": 0.2}
    tables = config(model, [SEMICIRCLE | {"gamma": 0.8}], 1.4, drive("U", 4), initial=[1, 1])
    assert_honest(hm.run(tables), exact_dynamics.interacting(DrivenDot(tables), 4), 2e-5)


def test_qutips_driven_hierarchy_gives_the_same_numbers():
    """A voltage, a turning field and a coherent start, on one and the same hierarchy."""
    U, T, times = 3.0, 0.4, np.linspace(0, 3, 7)
    up, down = (qutip.fdestroy(2, spin) for spin in range(2))
    n_up, n_down, raising = up.dag() * up, down.dag() * down, up.dag() * down
    turning = [lambda t: 0.7 * np.exp(-2j * t), lambda t: 0.7 * np.exp(2j * t)]
    H = [U * n_up * n_down - (n_up + n_down), [raising, turning[0]], [raising.dag(), turning[1]]]
    baths = [
        FermionicBath(a, *peer.exponents(0.3, 3.0, T, 1, mu), tag=lead)
        for lead, mu in enumerate((0.5, 0.0))
        for a in (up, down)
    ]
    solver = HEOMSolver(qutip.QobjEvo(H), baths, 2)
    # Their C+ goes like exp(+i mu t).
    signs = [(e.tag == 0) * (1 if e.type.name == "+" else -1) for e in solver.ados.exponents]
    phases = sparse.diags_array(np.repeat(1j * np.array(solver.ados.labels) @ signs, 16))
    vacuum = qutip.basis([2, 2], [0, 0])
    first = np.zeros(phases.shape[0], complex)
    first[:16] = ((up + 1j * down).dag() * vacuum).unit().proj().full().ravel("F")

    def derivative(t, y):
        undriven = solver.rhs.matmul_data(t, qutip.data.Dense(y[:, None])).to_array()[:, 0]
        return undriven + 2 * np.sin(3 * t) * (phases @ y)

    states = solve_ivp(derivative, (0, 3), first, "DOP853", times, rtol=1e-9, atol=1e-10).y[:16]
    theirs = [each.full().ravel() @ states for each in (n_up, n_up * n_down, raising)]

    spinor = (UP + 1j * DOWN).conj().T[:, 0]
    ours = hm.evolve(
        hm.hubbard(U, mu=1.0),
        [LEAD.at(voltage=0.5), LEAD],
        T,
        times,
        initial=np.outer(spinor, spinor.conj()) / 2,
        drives=[
            ("bath.0.voltage", lambda t: 2 * np.sin(3 * t)),
            (RAISING, turning[0]),
            (RAISING.T, turning[1]),
        ],
        observables={"raising": RAISING},
        level=2,
        pade_order=1,
        residual=1e-8,
    ).dynamics
    found = [ours["occupations"][:, 0, 0], ours["double_occupancy"][:, 0], ours["raising"]]
    np.testing.assert_allclose(found, theirs, atol=2e-6)


def test_a_filling_dot_agrees_with_an_influence_functional():
    """What U = 0.4 adds to the occupation at T = 0, from the examples of C. Guo's GTEMPO.

    Its time step of 0.14 is of first order, and so moves these by a few percent.
    """
    lead = hm.Bath.from_config(**SEMICIRCLE | {"gamma": 0.05})
    leads = [lead.at(mu=mu) for mu in (0.0268, -0.0268)]
    free, interacting = (
        hm.evolve(hm.hubbard(U), leads, 0.02, [2.52, 4.2], initial="empty", accuracy=5e-3)
        for U in (0.0, 0.4)
    )
    added = (interacting.dynamics["occupations"] - free.dynamics["occupations"])[:, 0, 0]
    assert added == pytest.approx([0.19692 - 0.17553, 0.32303 - 0.27137], rel=0.05)


def test_a_late_current_agrees_with_that_influence_functional():
    """GTEMPO has 2 pi I / Gamma = 0.896 for one spin, to about 1%, at T = 0 and U = 2 Gamma."""
    lead = hm.Bath.from_config(**SEMICIRCLE | {"gamma": 0.05})
    leads = [lead.at(mu=mu) for mu in (0.05357, -0.05357)]
    result = hm.evolve(hm.hubbard(0.2), leads, 0.004, [84], initial="empty", accuracy=0.02)
    left, right = result.dynamics["current"][0]
    assert 2 * np.pi * (left - right) / 4 / 0.1 == pytest.approx(0.896, rel=0.03)


def test_the_currents_add_up_to_the_change_of_charge():
    times = np.linspace(0, 2, 401)
    leads = [LEAD.at(orbitals=[1]), LEAD.at(orbitals=[2], mu=0.3)]
    hamiltonian = hm.hubbard(2.0, orbitals=2, hopping=0.6, U_between=0.5)
    drives = [("bias", lambda t: 2 * np.sin(2 * t)), ("field", 0.4)]
    keys = {"initial": [[1, 0], [0, 0.5]], "level": 2, "pade_order": 1, "residual": 1e-7}
    dynamics = hm.evolve(hamiltonian, leads, 0.5, times, drives=drives, **keys).dynamics
    assert dynamics["occupations"][0].tolist() == [[1, 0], [0, 0.5]]
    charge = dynamics["occupations"].sum(axis=(1, 2))
    entered = cumulative_simpson(dynamics["current"].sum(axis=1), x=times, initial=0)
    assert np.ptp(charge) > 0.1
    np.testing.assert_allclose(charge - charge[0], entered, atol=1e-5)


def test_a_slow_spin_does_not_drift_without_a_drive():
    """Detailed balance fixes this steady state, but that one is not quite stationary."""
    arguments = (hm.hubbard(10.0, field=0.1), hm.Bath.lorentzian(0.3, 5.0), 0.2)
    dynamics = hm.evolve(*arguments, [0, 300, 3000]).dynamics
    assert np.ptp(dynamics["occupations"], axis=0).max() < 1e-6
    steady = hm.solve_impurity(*arguments)
    allowed = steady.error["occupations"] + dynamics["occupations_error"][0]
    assert (abs(dynamics["occupations"][0] - steady.observables["occupations"]) <= allowed).all()


def test_a_slow_spin_relaxes_at_its_own_rate_and_not_at_that_of_a_pin():
    """The golden rule gives m the rate 2 Gamma (f(U/2) + 1 - f(-U/2)), here 0.001 Gamma_0."""
    gamma, U, T = 2e-4, 2.0, 0.5
    bath = hm.Bath.lorentzian(gamma, 10.0)
    rate = 4 * gamma / (1 + (U / 20) ** 2) / (np.exp(U / 2 / T) + 1)
    times = np.array([0.5, 1]) / rate
    result = hm.evolve(hm.hubbard(U), bath, T, times, initial=[1, 0], accuracy=5e-3)
    moment = result.dynamics["occupations"][:, :, 0] @ [1, -1]
    assert moment == pytest.approx(np.exp(-rate * times), abs=2e-3)


def test_a_voltage_on_all_baths_is_a_gate_even_if_a_selection_is_asked_for():
    """About a selection's Gaussian reference, a voltage would move more than the diagonal."""
    pulse = [lambda t: 2.0 * (t < 1)]
    by_voltage, by_gate = (
        hm.evolve(hm.hubbard(3.0), LEAD, 0.3, [1, 2], drives=[(key, *pulse)], truncation="effect")
        for key in ("bath.0.voltage", "mu")
    )
    assert by_gate.dynamics["occupations"][0, 0, 0] > 0.55
    assert_honest(by_voltage, by_gate.dynamics)


@pytest.mark.parametrize(
    ("key", "given"),
    [("bias", {"mu": 0.3}), ("U", {"mu": 0.3, "bias": 1.0}), ("U", {"bias": 1.0})],
    ids=["bias", "U at a given mu", "U at the default mu"],
)
def test_a_step_leads_to_the_steady_state_of_the_changed_key(key, given):
    model = {"U": 2.0, "temperature": 0.5} | given
    baths = [{"gamma": 0.4, "width": 3.0}] * 2
    result = hm.run(config(model, baths, 15, drive(key, 1.5)))
    for row, added in ((0, 0.0), (-1, 1.5)):
        steady = hm.run({"model": model | {key: model.get(key, 0) + added}, "bath": baths})
        for name in CURVES:
            allowed = steady.error[name] + result.dynamics[f"{name}_error"][row]
            assert (abs(result.dynamics[name][row] - steady.observables[name]) <= allowed).all()
    assert result.observables["final_current"][0] > 0.1 and not result.has_spectra


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_a_wide_band_fills_a_level_exponentially_in_few_steps(backend, caplog):
    times = np.linspace(0.2, 2, 10)
    with caplog.at_level(logging.INFO, "heom_mpi"):
        bath = hm.Bath.lorentzian(1.0, 1e5)
        result = hm.evolve(hm.hubbard(0.0), bath, 1.0, times, initial="empty", backend=backend)
    dynamics = result.dynamics
    missed = np.abs(dynamics["occupations"][:, 0, 0] - (1 - np.exp(-2 * times)) / 2)
    assert result.converged and (missed <= dynamics["occupations_error"][:, 0, 0]).all()
    # An explicit integrator would need over a million.
    assert max(map(int, re.findall(r"took (\d+) products", caplog.text))) < 20_000


def test_a_level_far_above_the_band_starts_empty():
    """One spin at most fits, and a faint bath gives each of the three states a third."""
    result = hm.evolve(hm.hubbard(1e5, mu=0.0), hm.Bath.lorentzian(1e-3, 3.0), 1.0, [1.0])
    assert result.converged
    assert result.dynamics["occupations"].ravel() == pytest.approx([1 / 3] * 2, abs=1e-3)


@pytest.mark.parametrize("width", [1e-3, 1e-7])
def test_a_short_pulse_late_in_a_quiet_run_flips_the_spin(width):
    """The lead does not reach this orbital, which also leaves no unique steady state."""
    up, down = hm.operators(2)[:, 1]
    start = 7.0 - width / 2  # a function is called at each of the times
    pulse = (up.T @ down + down.T @ up, lambda t: np.pi / 2 / width * (start <= t < start + width))
    hamiltonian = hm.hubbard(0.0, orbitals=2)
    lead = LEAD.at(orbitals=[1])
    result = hm.evolve(hamiltonian, lead, 0.5, [6, 7, 10], initial=[0, 1, 0, 0], drives=[pulse])
    assert result.dynamics["occupations"][:, 0, 1] == pytest.approx([1, 0.5, 0], abs=2e-4)


@pytest.mark.usefixtures("any_kernel")
def test_every_build_turns_a_spin_at_the_larmor_frequency():
    """Both spins decay alike, so S+ goes like exp(-2 Gamma t - 2i h t) in a wide band."""
    spinor = (UP + DOWN).T[:, 0] / np.sqrt(2)
    times = np.array([0.5, 1.0])
    result = hm.evolve(
        hm.hubbard(0.0),
        hm.Bath.lorentzian(1e-3, 10.0),
        2.0,
        times,
        initial=np.outer(spinor, spinor),
        drives=[("field", 1.0)],
        observables={"raising": RAISING},
        accuracy=0.01,
    )
    expected = np.exp(-2e-3 * times - 2j * times) / 2
    assert result.dynamics["raising"] == pytest.approx(expected, abs=1e-3)
