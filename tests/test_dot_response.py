"""A dot's currents, conductance, thermopower and noise, against results from elsewhere."""

from functools import partial

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qutip.solver.heom import FermionicBath, HEOMSolver
from random_campaign import landauer
from scipy.special import expit
from support import commands, peer
from support.commands import needs_mpi

from heom_mpi import Bath, InputError, hubbard, operators, run, solve_impurity
from heom_mpi.app import quantities
from heom_mpi.heom.currents.kernels import Kernels
from heom_mpi.heom.impurity.memory import TooLarge

ALL = ["conductance", "thermopower", "noise", "heat_current"]
UNLIKE = [{"gamma": 0.2, "width": 2.0, "center": 1.0}, {"gamma": 0.05, "width": 8.0}]
STEP = 1e-4
UP, DOWN = operators()[:, 0]


def solved(model, leads, names=(), bound=0.05, **solver):
    response = {"response": {"quantities": list(names), "accuracy": bound}} if names else {}
    return run({"model": model, "bath": leads, "solver": solver} | response)


def moved(leads, key, change, usual=0.0):
    """Returns the leads with a key raised by half a change in one, and lowered in the next."""
    halves = [0.5, -0.5, *[0] * len(leads)]
    return [
        own | {key: own.get(key, usual) + x * change} for own, x in zip(leads, halves, strict=False)
    ]


def with_derivatives(exact, leads, temperature):
    """Returns the values of a function of the leads, and the derivatives of its first current."""
    by_bias, by_temperature = (
        np.diff([exact(moved(leads, key, h, usual))["current"][0] for h in (-STEP, STEP)])[0]
        for key, usual in (("voltage", 0.0), ("temperature", temperature))
    )
    derivatives = {"conductance": np.pi * by_bias / STEP, "thermopower": -by_temperature / by_bias}
    return exact(leads) | derivatives


def without_interaction(model, leads):
    leads = [{"kind": "lorentzian"} | lead for lead in leads]
    return with_derivatives(
        lambda own: landauer.both_spins(model, own), leads, model["temperature"]
    )


def assert_honest(result, exact, names, relative):
    """Each quantity is right within two error bars, which are small beside its largest entry."""
    assert result.converged
    for name in names:
        error = result.error[name] + 1e-6 * np.abs(exact[name])  # that of a difference quotient
        assert (np.abs(result.observables[name] - exact[name]) <= 2 * error + 1e-15).all(), name
        assert np.max(result.error[name]) <= relative * np.abs(exact[name]).max() + 1e-15, name


@settings(max_examples=6)
@given(
    st.floats(0.3, 1.5),
    st.floats(0.3, 2.0),
    st.sampled_from([0.0, 1e-6, 0.1, 3.0]),
    st.sampled_from([1.0, 1.0001, 1.5]),
)
def test_a_free_level_follows_landauer_and_buettiker(mu, temperature, bias, warmer):
    model = {"U": 0.0, "mu": mu, "temperature": temperature, "field": 0.2, "bias": bias}
    leads = [UNLIKE[0] | {"temperature": warmer * temperature}, UNLIKE[1]]
    result = solved(model, leads, ALL)
    assert_honest(result, without_interaction(model, leads), ["current", *ALL], 0.05)


@pytest.mark.parametrize(("hopping", "names"), [(0.4, ALL), (1e-3, ["conductance"])])
def test_so_does_a_free_double_dot_in_series(hopping, names):
    model = {"U": 0.0, "mu": -0.5, "temperature": 0.6, "orbitals": 2, "hopping": hopping, "bias": 1}
    leads = [lead | {"orbitals": [k]} for k, lead in enumerate(UNLIKE, 1)]
    result = solved(model, leads, names)
    assert_honest(result, without_interaction(model, leads), ["current", *names], 0.05)


def test_a_smoothed_band_counts_in_the_errors():
    model = {"U": 0.0, "mu": 0.7, "temperature": 0.5, "bias": 1.5}
    leads = [{"kind": "semicircle", "gamma": gamma, "width": 4.0} for gamma in (0.3, 0.6)]
    names = ["conductance", "thermopower", "heat_current"]
    result = solved(model, leads, names)
    assert_honest(result, without_interaction(model, leads), ["current", *names], 0.05)


@pytest.mark.slow
def test_and_a_chain_of_three():
    model = {"U": 0.0, "mu": -0.5, "temperature": 0.8, "orbitals": 3, "hopping": 0.5, "bias": 1.0}
    leads = [lead | {"orbitals": [k]} for k, lead in zip((1, 3), UNLIKE, strict=True)]
    names = ["conductance", "thermopower", "heat_current"]
    result = solved(model, leads, names)
    assert_honest(result, without_interaction(model, leads), ["current", *names], 0.05)


def scattered(levels, amplitudes, charges, width, leads):
    """Returns the flows of free particles at T = 1, from s = 1 - 2i W† G W.

    Each lead has a channel for each of the ``charges``, and W has their ``amplitudes``.
    """
    omega, weights = np.polynomial.legendre.leggauss(600)
    omega, weights = 40 * omega**3, 120 * omega**2 * weights / (2 * np.pi)
    own = np.repeat(np.eye(len(leads)), len(charges), axis=0)  # (channel, lead)
    charged = own * np.tile(charges, len(leads))[:, None]
    x = omega[:, None] - charged @ [lead["voltage"] for lead in leads]
    filled = expit(-x / (own @ [lead.get("temperature", 1.0) for lead in leads]))
    shapes = width / (x + 1j * width)
    delta = np.einsum("wl,la,lb->wab", shapes, amplitudes, amplitudes.conj())
    green = np.linalg.inv(omega[:, None, None] * np.eye(len(levels)) - levels - delta)
    w = np.sqrt(-shapes.imag)[:, None] * amplitudes.T
    s = np.eye(len(own)) - 2j * w.conj().swapaxes(1, 2) @ green @ w
    flows = weights[:, None] * (filled - np.einsum("wlk,wk->wl", np.abs(s) ** 2, filled))
    counted = np.diag(charged[:, 0])
    operator = counted - s.conj().swapaxes(1, 2) @ counted @ s
    return {
        "current": flows.sum(0) @ charged,
        "heat_current": (flows * x).sum(0) @ own,
        "noise": 2 * np.einsum("w,wlk,wl,wk", weights, np.abs(operator) ** 2, filled, 1 - filled),
    }


def test_a_ring_with_a_flux_and_three_leads_follows_its_scattering_matrix():
    hopping = np.array([[0, 0.3j], [-0.3j, 0]])
    amplitudes = np.array([[0.4, 0.3j], [0.2, -0.4], [0.0, 0.3]])
    width = 5.0

    def exact(leads):
        one_spin = scattered(0.5 * np.eye(2) - hopping, amplitudes, [1], width, leads)
        return {name: 2 * value for name, value in one_spin.items()}

    leads = [{"voltage": voltage} for voltage in (0.3, -0.2, 0.0)]
    baths = [
        Bath.lorentzian(np.outer(own, own.conj()), width).at(**lead)
        for own, lead in zip(amplitudes, leads, strict=True)
    ]
    hamiltonian = hubbard(0.0, mu=-0.5, orbitals=2, hopping=hopping)
    result = solve_impurity(hamiltonian, baths, 1.0, quantities=ALL, accuracy=1e-2)
    assert_honest(result, with_derivatives(exact, leads, 1.0), ["current", *ALL], 0.05)


@pytest.mark.parametrize("voltages", [(0.0, 0.0), (0.7, -0.2), (0.4, 0.4)])
def test_so_does_andreev_reflection(voltages):
    """With pairing, the particles are electrons of spin up and holes of spin down."""
    gammas = (0.3, 0.15)
    amplitudes = np.kron(np.sqrt(gammas)[:, None], np.eye(2))
    exact = partial(scattered, np.array([[0.4, 0.5], [0.5, -0.4]]), amplitudes, [1, -1], 2.0)
    leads = [{"voltage": voltage} for voltage in voltages]
    baths = [Bath.lorentzian(g, 2.0).at(**lead) for g, lead in zip(gammas, leads, strict=True)]
    hamiltonian = hubbard(0.0, mu=-0.4) + 0.5 * (UP.T @ DOWN.T + DOWN @ UP)
    names = ["current", *ALL] if any(voltages) else ["conductance", "thermopower", "noise"]
    result = solve_impurity(hamiltonian, baths, 1.0, quantities=ALL)
    assert_honest(result, with_derivatives(exact, leads, 1.0), names, 0.05)


def test_the_direction_of_a_field_changes_no_flow():
    baths = [Bath.lorentzian(0.3, 2.0).at(voltage=0.7), Bath.lorentzian(0.15, 4.0)]
    along_z, along_y = (
        solve_impurity(hubbard(3.0, mu=0.5) + 0.4 * spin, baths, 0.5, quantities=ALL)
        for spin in (UP.T @ UP - DOWN.T @ DOWN, 1j * (UP.T @ DOWN - DOWN.T @ UP))
    )
    assert_honest(along_y, along_z.observables, ["current", *ALL], 0.05)


def test_the_bias_moves_narrow_bands_apart():
    """The current falls as their overlap does, which a change of mu alone would never give."""
    model = {"U": 0.0, "mu": -0.6, "temperature": 0.2, "bias": 4.0}
    leads = [{"gamma": 0.3, "width": 0.4}, {"gamma": 0.2, "width": 0.7, "temperature": 0.5}]
    result = solved(model, leads, ALL)
    assert result.observables["conductance"] < -0.05
    assert_honest(result, without_interaction(model, leads), ["current", *ALL], 0.05)


def test_each_kernel_is_evaluated_twice_however_many_leads_there_are(monkeypatch):
    calls = []
    evaluate = Kernels.__call__
    monkeypatch.setattr(Kernels, "__call__", lambda own, z: calls.append(z) or evaluate(own, z))
    model = {"U": 0.0, "mu": 0.5, "temperature": 0.5}
    leads = [{"gamma": 0.04, "width": 2 + k / 4, "mu": 1e-4 * k} for k in range(8)]
    result = solved(model, leads)
    exact = landauer.both_spins(model, [{"kind": "lorentzian"} | lead for lead in leads])
    assert_honest(result, exact, ["current"], 0.01)
    assert len(calls) == 2


@needs_mpi
def test_two_ranks_give_the_flows_of_one():
    model = {"U": 3.0, "mu": 0.5, "temperature": 0.5, "bias": 0.01}
    tables = [("[model]", model), *(("[[bath]]", lead) for lead in UNLIKE)]
    lines = [
        line
        for title, keys in [*tables, ("[response]", {"quantities": ALL})]
        for line in (title, *(f"{key} = {value}" for key, value in keys.items()))
    ]
    shared = commands.solved(commands.write("dot.toml", "\n".join(lines)), ranks=2)
    assert_honest(shared, solved(model, UNLIKE, ALL).observables, ["current", *ALL], 0.05)


@pytest.mark.parametrize("solver", [{}, {"truncation": "effect"}, {"level": 4}])
def test_the_noise_in_equilibrium_is_johnsons(solver):
    model = {"U": 3.0, "mu": 0.5, "temperature": 0.4, "field": 0.2}
    result = solved(model, UNLIKE, ["conductance", "noise"], **solver)
    johnson = 4 * 0.4 / (2 * np.pi)
    error = result.error["noise"] + johnson * result.error["conductance"]
    expected = johnson * result.observables["conductance"]
    assert result.observables["noise"] == pytest.approx(expected, abs=2 * error)
    assert error < 0.03 * expected


def test_peltier_heat_and_thermocurrent_obey_onsager():
    model = {"U": 3.0, "mu": 0.2, "temperature": 0.4}
    linear = solved(model, UNLIKE, ["conductance", "thermopower"]).observables
    biased = solved(model | {"bias": 1e-7}, UNLIKE, ["heat_current"]).observables
    heated = solved(model, moved(UNLIKE, "temperature", 1e-7, 0.4)).observables
    current = 1e-7 * linear["conductance"] / (2 * np.pi)
    assert biased["current"][0] == pytest.approx(current, rel=3e-3)
    assert biased["heat_current"][0] == pytest.approx(0.4 * heated["current"][0], rel=1e-2)
    assert heated["current"][0] == pytest.approx(-linear["thermopower"] * current, rel=1e-2)


@pytest.mark.parametrize(("drive", "solver"), [(1e-3, {}), (1.0, {}), (1.0, {"level": 3})])
def test_charge_and_energy_are_conserved(drive, solver):
    potentials = drive * np.array([1.0, -1.5, 0.3])
    leads = [*UNLIKE, {"gamma": 0.1, "width": 4.0, "temperature": 0.5 + drive}]
    leads = [lead | {"mu": mu} for lead, mu in zip(leads, potentials, strict=True)]
    found = solved({"U": 3.0, "mu": 0.5, "temperature": 0.5}, leads, ["heat_current"], 1, **solver)
    current, heat = found.observables["current"], found.observables["heat_current"]
    assert abs(current.sum()) < 1e-12 * np.abs(current).max()
    assert abs(heat.sum() + potentials @ current) < 1e-3 * np.abs(heat).max()
    assert heat @ (1 / np.array([0.5, 0.5, 0.5 + drive])) < 0  # entropy is produced


def test_the_derivatives_are_those_of_the_currents_of_tier_one():
    model = {"U": 4.0, "mu": 0.8, "temperature": 0.7, "bias": 2.5}

    def of_tier_one(leads):
        return solved(model, leads, level=4, pade_order=3).observables

    exact = with_derivatives(of_tier_one, UNLIKE, 0.7)
    result = solved(model, UNLIKE, ["conductance", "thermopower"])
    for name in ("current", "conductance", "thermopower"):
        assert result.observables[name] == pytest.approx(exact[name], rel=3e-3)


def test_the_conductance_is_the_slope_of_qutips_current():
    up, down = (qutip.fdestroy(2, spin) for spin in range(2))
    n_up, n_down = up.dag() * up, down.dag() * down
    hamiltonian = 3 * n_up * n_down - 0.4 * (n_up + n_down)

    def lists(bias):
        return [
            [ck_plus, vk_plus - 1j * voltage, ck_minus, vk_minus + 1j * voltage]
            for gamma, voltage in ((0.1, bias / 2), (0.06, -bias / 2))
            for ck_plus, vk_plus, ck_minus, vk_minus in [peer.exponents(gamma, 2.0, 1.0, 1)]
        ]

    def current(bias):
        leads = enumerate(lists(bias))
        baths = [FermionicBath(a, *own, tag=f"{k}") for k, own in leads for a in (up, down)]
        _, ados = HEOMSolver(hamiltonian, baths, 3).steady_state()
        total = 0
        for label in ados.filter(level=1, tags=["0"]):
            (term,) = ados.exps(label)
            operator = term.Q if term.type.name == "+" else -term.Q.dag()
            total += (1j * (operator * ados.extract(label)).tr()).real
        return total

    below, above = current(1.49), current(1.51)
    baths = [Bath.exponents(*own) for own in lists(1.5)]
    result = solve_impurity(hubbard(3.0, mu=0.4), baths, 1.0, quantities=["conductance"])
    assert result.observables["current"][0] == pytest.approx((below + above) / 2, rel=2e-3)
    slope = (above - below) / 0.02
    assert result.observables["conductance"] == pytest.approx(2 * np.pi * slope, rel=2e-3)


def test_weakly_coupled_noise_is_that_of_the_rate_equations():
    """A minority spin blocks the dot for long, so the noise is above Poisson's."""
    gammas, potentials = np.array([4e-4, 1e-4]), np.array([3.0, -3.0])
    levels = np.array([-4.0, 0.0])

    def cumulants(counting):
        rates = np.zeros((3, 3))
        for state, level in enumerate(levels, 1):
            each = 2 * gammas / (1 + (level / 50) ** 2)
            filled = expit((potentials - level) / 0.5)
            rates[state, 0] = each * filled @ np.exp([counting, 0])
            rates[0, state] = each * (1 - filled) @ np.exp([-counting, 0])
            rates[0, 0] -= each @ filled
            rates[state, state] -= each @ (1 - filled)
        return np.linalg.eigvals(rates).real.max()

    noise = 2 * np.diff([cumulants(h) for h in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
    leads = [
        {"gamma": g, "width": 50.0, "mu": mu} for g, mu in zip(gammas, potentials, strict=True)
    ]
    result = solved({"U": 30.0, "mu": 2.0, "field": 2.0, "temperature": 0.5}, leads, ["noise"])
    assert result.observables["noise"] == pytest.approx(noise, rel=1e-2)
    assert noise > 1.5 * 2 * result.observables["current"][0]


def test_a_blockaded_conductance_has_its_own_relative_error():
    """Cotunnelling gives G = 4 Gamma_1 Gamma_2 (2 pi / Gamma) A(0), with A = Gamma 3 / pi e^2."""
    leads = [{"gamma": 0.01, "width": 1000.0}] * 2
    result = solved({"U": 40.0, "temperature": 0.3}, leads, ["conductance", "thermopower"])
    expected = 2 * 4 * 0.01**2 * 3 / 20**2
    assert result.observables["conductance"] == pytest.approx(expected, rel=0.03)
    assert result.converged and result.error["conductance"] < 0.05 * expected
    assert abs(result.observables["thermopower"]) < result.error["thermopower"] < 5e-3


def test_a_selection_counts_the_order_that_it_passes_over():
    """In blockade, the third order in Gamma adds 0.3%, but next to nothing to |G|."""
    model = {"U": 5.0, "field": 0.2, "temperature": 0.2}
    leads = [{"gamma": 1e-3, "width": 5.0}] * 2
    by_tier = solved(model, leads, ["conductance"], level=3, pade_order=6)
    selected = solved(model, leads, ["conductance"], truncation="effect")
    assert_honest(selected, by_tier.observables, ["conductance"], 0.02)


def test_a_run_refines_for_the_response_accuracy():
    model = {"U": 4.0, "mu": 0.8, "temperature": 0.3, "bias": 1.0}
    loose, tight = (solved(model, UNLIKE, ["noise"], each, accuracy=1e-2) for each in (0.5, 1e-3))
    assert loose.error["noise"] > 2e-3 * loose.observables["noise"]
    assert tight.converged and tight.error["noise"] <= 1e-3 * tight.observables["noise"]
    assert_honest(loose, tight.observables, ["noise"], 0.5)


def test_a_huge_repulsion_gives_the_limit_of_large_ones():
    """The doubly occupied level is drained, and must not trap the response."""
    model = {"mu": -0.5, "temperature": 0.5, "bias": 0.5}
    huge, large = (solved(model | {"U": U}, UNLIKE, ALL) for U in (1e6, 100.0))
    for name in ALL:
        found, expected = huge.observables[name], large.observables[name]
        errors = huge.error[name] + large.error[name]
        assert (np.abs(found - expected) < 2 * errors + 5e-3 * np.abs(expected)).all()


def test_at_a_given_filling_the_derivative_keeps_mu():
    model = {"U": 3.0, "temperature": 0.5, "bias": 2.0}
    filled = solved(model | {"filling": 0.6}, UNLIKE, ["conductance"])
    fixed = solved(model | {"mu": filled.observables["mu"]}, UNLIKE, ["conductance"])
    assert_honest(filled, fixed.observables, ["conductance"], 0.01)


def test_a_small_bias_gives_a_current_with_a_small_error():
    leads = moved([{"gamma": gamma, "width": 20.0} for gamma in (0.3, 0.2)], "mu", 2e-4)
    result = solved({"U": 0.0, "mu": -2.0, "temperature": 1.0}, leads)
    assert_honest(result, {"current": 9.83179e-6 * np.array([1, -1])}, ["current"], 1e-3)


def test_a_small_thermocurrent_has_its_sign():
    leads = moved([{"gamma": 0.125, "width": 5.0}] * 2, "temperature", 2e-3, 0.1)
    result = run({"model": {"U": 2.0, "mu": 0.5, "temperature": 0.1}, "bath": leads})
    assert_honest(result, {"current": 1.8e-5 * np.array([-1, 1])}, ["current"], 0.03)


def test_unlike_leads_in_equilibrium_have_no_current():
    result = solved({"U": 2.0, "mu": 0.5, "temperature": 0.1}, UNLIKE, accuracy=1e-2)
    assert not result.observables["current"].any() and not result.error["current"].any()


def test_a_weak_link_in_a_selection_carries_what_it_does_by_tier():
    model = {"U": 2.0, "mu": 0.5, "temperature": 1.5, "orbitals": 2, "hopping": 1e-4}
    leads = [{"gamma": 0.3, "width": 3.0, "orbitals": [k]} for k in (1, 2)]
    selected = solved(model, leads, ["conductance"])
    whole = solved(model, leads, ["conductance"], level=4, pade_order=1)
    assert selected.observables["conductance"] == pytest.approx(
        whole.observables["conductance"], rel=1e-2
    )


@pytest.mark.parametrize(
    ("bath", "options", "message"),
    [
        ([Bath.lorentzian(0.3, 2.0)], {"quantities": ["noise"]}, "two baths"),
        ([Bath.lorentzian(0.3, 2.0)] * 2, {"quantities": ["resistivity"]}, "quantities"),
        ([Bath.lorentzian(0.3, 2.0)] * 2, {"response_accuracy": 0}, "response_accuracy"),
        (
            [Bath.exponents(*peer.exponents(0.3, 2.0, 0.5, 2))] * 2,
            {"quantities": ["thermopower"]},
            "own temperature",
        ),
    ],
)
def test_quantities_that_the_baths_do_not_define_are_refused(bath, options, message):
    with pytest.raises(InputError, match=message):
        solve_impurity(hubbard(2.0), bath, 0.5, **options)


def test_sharp_levels_are_refused():
    omega = np.pi * 0.5 * (2 * np.arange(200) + 1)
    sharp = Bath.matsubara(omega, 0.2 / (1j * omega - 0.5))
    with pytest.raises(InputError, match="sharp levels"):
        solve_impurity(hubbard(2.0), [sharp, sharp], 0.5, quantities=["conductance"])


def test_a_quantity_that_does_not_fit_is_a_miss(monkeypatch):
    tries = []

    def too_large(solver, approximation, names, known):
        tries.append(approximation.solution)
        raise TooLarge("no room")

    monkeypatch.setattr(quantities, "linear_response", too_large)
    with pytest.warns(RuntimeWarning, match="quantities are missing: no room"):
        result = solved({"U": 2.0, "temperature": 1.0}, UNLIKE, ["noise"])
    assert not result.converged and "noise" not in result.observables
    assert len(tries) == len(set(tries))


def test_a_missed_quantity_is_named_once():
    with pytest.warns(RuntimeWarning, match="solver.level fixes"):
        result = solved({"U": 2.0, "temperature": 1.0}, UNLIKE, ["noise"], 1e-4, level=2)
    assert sum("error of the noise" in problem for problem in result.problems) == 1


@pytest.mark.parametrize(
    ("U", "bias", "expected"), [(2, 0.35714, 0.35057), (2, 1.07143, 0.89607), (4, 1.07143, 0.68899)]
)
def test_the_current_is_that_of_an_influence_functional(U, bias, expected):
    """Values of 2 pi I / Gamma for one spin at T = 0, from C. Guo's GTEMPO; Gamma is the unit.

    They are too high by a few percent, and exceed the unitary limit at the lowest bias. At U = 4
    and the bias 0.54, two of its runs differ by 7%, so there the next test is the better judge.
    """
    leads = moved([{"kind": "semicircle", "gamma": 0.05, "width": 2.0}] * 2, "mu", 0.1 * bias)
    result = solved({"U": 0.1 * U, "temperature": 0.002}, leads, accuracy=3e-3)
    assert np.pi * result.observables["current"][0] / 0.1 == pytest.approx(expected, rel=0.03)


def test_a_cold_current_is_that_of_the_exact_fermi_liquid():
    """With Gamma = 1, pi I / V = 1 - (e^2 + 5 o^2) V^2 / 12 - (e^2 + 2 o^2) (pi T)^2 / 3.

    Here e and o are the parts of the Bethe ansatz's spin susceptibility that are even and odd in
    u = U / pi. Its series in u has c_n = (2n - 1) c_(n-1) - (pi / 2)^2 c_(n-2).
    """
    U, bias, temperature = 4.0, 0.1, 0.02
    series = [1.0, 1.0]
    for n in range(2, 10):
        series.append((2 * n - 1) * series[-1] - (np.pi / 2) ** 2 * series[-2])
    even, odd = (series * (U / np.pi) ** np.arange(10)).reshape(-1, 2).sum(axis=0)
    lost = (even**2 + 5 * odd**2) * bias**2 / 12
    lost += (even**2 + 2 * odd**2) * (np.pi * temperature) ** 2 / 3
    leads = [{"gamma": 0.5, "width": 100.0}] * 2
    result = solved({"U": U, "temperature": temperature, "bias": bias}, leads, accuracy=3e-3)
    assert 1 - np.pi * result.observables["current"][0] / bias == pytest.approx(lost, rel=0.1)
