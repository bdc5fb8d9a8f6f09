"""chi(q) and its kin, against sums over k, exact limits, whole loops and TRIQS's TPRF."""

import json
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_campaign import modulated
from scipy.special import expit
from support import crystals
from support.commands import command, inline, needs_mpi, write

import heom_mpi
from heom_mpi.accuracy.tolerances import Resolution, fit_baths
from heom_mpi.dmft.susceptibility.bethe_salpeter import BetheSalpeter
from heom_mpi.dmft.susceptibility.bubble import Bubble
from heom_mpi.dmft.susceptibility.vertex import Measured, Space, Vertex
from heom_mpi.heom.impurity.channels import green_channels
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.response.static import StaticResponse
from heom_mpi.heom.truncation.weight import ByWeight
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.model.local import LocalModel

UNIFORM, STAGGERED = "uniform_susceptibility", "staggered_susceptibility"
ALL_THREE = ["compressibility", UNIFORM, STAGGERED]
ROUGH = {"accuracy": 3e-3, "frequencies": 8}
SQUARE = {"kind": "square"}
# Nothing maps k to -k here, so chi0 is not symmetric, but G is diagonal.
CHIRAL = crystals.completed({(1, 0, 0): -1.0, (0, 1, 0): -0.7, (1, 1, 0): 0.3j})


def solved(model, lattice=None, solver=None, **response):
    tables = {"model": model, "lattice": lattice or {}, "solver": solver or {"frequencies": 8}}
    result = heom_mpi.run(tables | {"response": response})
    assert result.converged, result.problems
    return result


def assert_within(result, name, expected, slack=0.0):
    """The error bar is honest, and no wider than the default accuracy allows."""
    value, error = result.observables[name], result.error[name]
    assert abs(value - expected) <= error + slack * abs(expected), (name, value, error, expected)
    assert error <= 0.05 * max(abs(expected), 0.05)


def lindhard(hamiltonian, q, temperature, fields, count=48):
    """Returns 2 sum_k |<n k + q| fields |m k>|^2 (f_m - f_n) / (e_n - e_m), on a square grid."""
    k = np.array(list(product((np.arange(count) + 0.3) / count, repeat=2)))
    (before, first), (after, second) = (np.linalg.eigh(hamiltonian(k + shift)) for shift in (0, q))
    elements = np.abs(np.einsum("kan,a,kam->knm", second.conj(), fields, first)) ** 2
    gaps = after[:, :, None] - before[:, None]
    filled, other = expit(-before / temperature)[:, None], expit(-after / temperature)[:, :, None]
    is_equal = np.abs(gaps) < 1e-7
    slopes = filled * (1 - filled) / temperature
    ratios = np.where(is_equal, slopes, (filled - other) / np.where(is_equal, 1, gaps))
    return 2 * (elements * ratios).sum() / len(k)


def fourier(model, mu):
    cells, hoppings = np.array(list(model))[:, :2], np.array(list(model.values()))
    one = np.eye(len(hoppings[0]))
    return lambda k: np.tensordot(np.exp(2j * np.pi * k @ cells.T), hoppings, 1) - mu * one


class TestWithoutInteraction:
    MODEL = {"U": 0.0, "temperature": 0.25, "mu": -0.6}  # noqa: RUF012
    Q = ((0, 0), (0.5, 0.5), (0.5, 0.37), (-1.13, 0.2))

    def assert_lindhard(self, parts, hamiltonian, fields=(1,), rows=slice(None)):
        expected = [lindhard(hamiltonian, q[:2], 0.25, fields) for q in parts["q"][rows]]
        np.testing.assert_allclose(parts["chi_q"][rows], expected, rtol=1e-4)
        assert (np.abs(parts["chi_q"][rows] - expected) <= parts["chi_q_error"][rows] + 1e-5).all()

    def test_a_grid_with_second_neighbours_equals_the_sum_over_k(self):
        result = solved(self.MODEL, SQUARE | {"t_prime": -0.25}, ROUGH, q="grid", q_points=6)
        diagonals = crystals.completed({(1, 1, 0): 0.25, (1, -1, 0): 0.25})
        for parts in (result.response["spin"], result.response["charge"]):
            assert parts["q_shape"].tolist() == [6, 6]
            np.testing.assert_allclose(parts["q"].reshape(6, 6, 2)[2, 3], [1 / 3, 1 / 2])
            self.assert_lindhard(parts, fourier(crystals.SQUARE | diagonals, -0.6))

    @pytest.mark.parametrize("name", ["joined orbitals", "skew cell", "chiral"])
    @pytest.mark.parametrize("q", [Q, "grid"])
    def test_a_wannier_model_equals_the_sum_over_k(self, name, q):
        skew = crystals.in_other_cell(crystals.SQUARE, [[1, 0, 0], [2, 1, 0], [0, 0, 1]])
        model = {"joined orbitals": crystals.E_G, "skew cell": skew, "chiral": CHIRAL}[name]
        ones = np.ones(len(model[(1, 0, 0)]))
        tables = crystals.config_of(model, orbitals=len(ones), **self.MODEL)
        response = {"q": q} | ({"q_points": 3} if q == "grid" else {})
        result = solved(tables["model"], tables["lattice"], ROUGH, **response)
        self.assert_lindhard(result.response["spin"], fourier(model, -0.6), ones)

    def test_a_periodic_anderson_model_has_its_field_on_the_orbital_and_mu_on_both(self):
        model = self.MODEL | {"crystal_field": [-0.3]}
        result = solved(model, SQUARE | {"hybridization": 0.8}, ROUGH, q=self.Q)
        band = np.diag([0, -1.0])
        hoppings = crystals.completed({(1, 0, 0): band, (0, 1, 0): band}, [[-0.3, 0.8], [0.8, 0]])
        self.assert_lindhard(result.response["spin"], fourier(hoppings, -0.6), (1, 0))
        self.assert_lindhard(result.response["charge"], fourier(hoppings, -0.6), (1, 1))

    def test_a_band_without_momenta_has_the_center_and_the_corner(self):
        result = solved(self.MODEL, None, ROUGH, quantities=ALL_THREE)
        angles = np.pi * (np.arange(400) + 0.5) / 400
        energies, weights = 2 * np.cos(angles), 2 * np.sin(angles) ** 2 / 400
        filled = expit(-(energies + 0.6) / 0.25)
        uniform = 2 * weights @ (filled * (1 - filled)) / 0.25
        staggered = weights @ ((filled[::-1] - filled) / energies)
        found = [result.observables[name] for name in ALL_THREE]
        np.testing.assert_allclose(found, [uniform, uniform, staggered], rtol=1e-5)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_the_equation_equals_the_dense_one_and_errs_in_second_order_of_its_basis(seed):
    """The vertex is symmetric, and the bubble is not, as without inversion symmetry."""
    random = np.random.default_rng(seed)

    def noise(*shape):
        return random.normal(size=shape) + 1j * random.normal(size=shape)

    weights = random.uniform(0.5, 1, 3)
    green = 1 + 0.2 * noise(3, 2)
    values = green[..., None] ** 2 * np.eye(2) + 0.2 * noise(3, 2, 2)
    same, opposite = 0.02 * noise(6, 6), 0.02 * noise(6, 6)
    same, opposite = same + same.T, opposite + opposite.conj().T
    sums = np.tile(np.repeat(weights, 2), 2)
    vertex = np.block([[same, opposite], [opposite.conj(), same.conj()]]) * sums
    squares = np.append(green, green.conj()) ** 2
    bubble = np.zeros((6, 2, 6, 2), dtype=complex)
    bubble[range(6), :, range(6)] = np.concatenate([values, values.conj().swapaxes(1, 2)])
    bubble = bubble.reshape(12, 12)
    sigma = vertex / squares[:, None]
    change = np.linalg.solve(np.diag(squares) + vertex - bubble @ sigma, -bubble.sum(axis=1))
    expected = 2 * (sums @ (squares * change + vertex @ change)).real

    def chi(changes):
        changes = np.concatenate([np.tile(np.eye(2), 3), changes])
        corrections = (np.hstack([changes, changes.conj()]) @ vertex.T)[:, :6]
        measured = Measured(
            space=Space(weights=weights, metric=weights[:, None] * np.abs(green) ** 2),
            changes=changes.reshape(-1, 3, 2),
            corrections=corrections.reshape(-1, 3, 2),
            fields=2,
        )
        lattice = Bubble(values=values[None], green=green, between=np.zeros((1, 3, 2)))
        return BetheSalpeter(Vertex.of(green, measured, measured), lattice, np.ones(2)).chi[0]

    assert chi(np.vstack([np.eye(6)[2:], 1j * np.eye(6)])) == pytest.approx(expected, rel=1e-9)
    upper, lower = change[:6] + 1, change[6:].conj() + 1
    wanted = np.array([upper + lower, 1j * (upper - lower)])
    wanted /= np.linalg.norm(wanted, axis=1, keepdims=True)
    assert chi(wanted + 1e-3 * noise(2, 6)) == pytest.approx(expected, abs=2e-5)


def derivatives(model, lattice=None, accuracy=1e-3, share=0.06):
    """Returns dn/dmu and dm/dh, as differences of whole loops."""
    step = share * model["temperature"]

    def observables(**keys):
        tables = {"model": model | keys, "lattice": lattice or {}}
        return heom_mpi.run(tables | {"solver": ROUGH | {"accuracy": accuracy}}).observables

    below, above = (observables(mu=model["mu"] + side * 3 * step) for side in (-1, 1))
    name = "cell_filling" if "cell_filling" in above else "filling"
    return (above[name] - below[name]) / (6 * step), observables(field=step)["magnetization"] / step


@pytest.mark.parametrize(
    ("model", "lattice"),
    [
        ({"U": 3.3, "temperature": 0.3, "mu": 0.6}, {"kind": "hypercubic"}),
        ({"U": 8.0, "temperature": 0.15, "mu": 3.6}, {"kind": "bethe"}),
        pytest.param({"U": -2.0, "temperature": 0.35, "mu": -1.4}, {}, marks=pytest.mark.slow),
        pytest.param(
            {"U": 2.5, "temperature": 0.3, "mu": 0.2, "crystal_field": [-0.8]},
            {"kind": "bethe", "hybridization": 0.7},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["metal", "Mott insulator", "attraction", "periodic Anderson model"],
)
def test_the_zones_center_equals_the_derivatives_of_whole_loops(model, lattice):
    result = solved(model, lattice, quantities=["compressibility", UNIFORM])
    of_mu, of_field = derivatives(model, lattice)
    assert_within(result, "compressibility", of_mu, slack=5e-3)
    assert_within(result, UNIFORM, of_field, slack=5e-3)


@pytest.mark.parametrize(
    ("model", "lattice", "sites"),
    [
        ({"U": 7.0, "temperature": 0.4, "mu": 1.1}, {"kind": "cubic", "t_prime": -0.15}, 4),
        ({"U": -3.7, "temperature": 0.3, "mu": -2.9}, SQUARE | {"t_prime": 0.2}, 4),
        pytest.param(
            {"U": 6.0, "temperature": 0.125, "mu": 1.34}, SQUARE, 5, marks=pytest.mark.slow
        ),
        pytest.param({"U": 12.0, "temperature": 0.1, "mu": 6.0}, SQUARE, 5, marks=pytest.mark.slow),
    ],
    ids=["cubic", "attraction", "incommensurate peak", "unstable Mott insulator"],
)
def test_any_wave_vector_equals_a_modulated_loop_with_a_few_bath_sites(model, lattice, sites):
    q = np.array([[0.25, 0, 0], [0.5, 0.375, 0.5], [0.5, 0.5, 0.5], [-1.13, 2.71, 0.2]])
    q = q[:, : modulated.AXES[lattice["kind"]]]
    response = solved(model, lattice, q=q.tolist()).response
    for name, (exact, error) in modulated.chi_q(model, lattice, q, sites).items():
        assert (error < 0.01 * np.maximum(abs(exact), 0.05)).all()
        assert (abs(response[name]["chi_q"] - exact) <= response[name]["chi_q_error"] + error).all()


def test_a_mott_insulator_obeys_curie_and_weiss_through_its_neel_temperature():
    """At U >> t, 1/chi = T -+ t^2/U. Below the transition it is negative, with a remark."""
    U = 30.0
    for temperature in (0.1, 0.02):
        result = solved({"U": U, "temperature": temperature}, quantities=[UNIFORM, STAGGERED])
        for name, sign in ((UNIFORM, 1), (STAGGERED, -1)):
            inverse = 1 / result.observables[name]
            assert inverse == pytest.approx(temperature + sign / U, abs=6e-4)
        assert ("unstable" in result.details.get("remarks", {}).get(STAGGERED, "")) == (inverse < 0)
        assert UNIFORM not in result.details.get("remarks", {})


@pytest.mark.slow
def test_a_mott_insulator_of_two_orbitals_is_a_heisenberg_model_of_spin_one():
    """Neighbours have the exchange I = 2 t^2 / (U + J), and 8 / (3 chi) = T + 2 I(q) / 3.

    That is up to terms of the order 4 t^2 / U^2 = 0.03, by which hopping shortens the moment.
    """
    U, J, temperature = 12.0, 2.0, 0.8
    q = np.array([[0, 0], [0.4, 0.1], [0.5, 0.5]])
    model = {"orbitals": 2, "U": U, "J": J, "temperature": temperature}
    spin = solved(model, SQUARE, ROUGH | {"accuracy": 1e-2}, q=q.tolist()).response["spin"]
    exchange = 2 / (U + J) * 2 * np.cos(2 * np.pi * q).sum(axis=1)
    np.testing.assert_allclose(8 / (3 * spin["chi_q"]), temperature + 2 * exchange / 3, atol=0.06)


def test_an_atom_has_its_own_susceptibilities_at_every_wave_vector():
    U, mu, temperature = 2.0, 0.3, 0.5
    model = {"U": U, "mu": mu, "temperature": temperature}
    result = solved(model, SQUARE | {"t": 0.01}, q=[[0, 0], [0.3, 0.5]])
    electrons = np.array([0, 1, 1, 2])
    weights = np.exp((mu * electrons - U * (electrons == 2)) / temperature)
    weights /= weights.sum()
    variances = {
        "spin": 2 * weights[1],
        "charge": weights @ electrons**2 - (weights @ electrons) ** 2,
    }
    for name, variance in variances.items():
        np.testing.assert_allclose(
            result.response[name]["chi_q"], variance / temperature, rtol=3e-3
        )


@pytest.mark.parametrize(("kinds", "count"), [((0, 0, 0), 2), ((0, 1, 1), 4)])
@pytest.mark.parametrize("temperature", [0.025, 1e-4])
def test_a_field_that_is_tiny_beside_h_still_tells_spins_and_orbitals_apart(
    kinds, count, temperature
):
    model = LocalModel(heom_mpi.hubbard(4.0, orbitals=3, J=0.65, mu=0.9))
    shape = Lorentzians(np.array([-1j]), np.full((1, 1, 1), 0.3 + 0j))
    parts = tuple(((flavour,), shape) for flavour in range(6))
    problem = Problem(model, (Reservoir(flavours=6, parts=parts, temperature=temperature),))
    impurity = fit_baths(problem, Settings(), ByWeight(), Resolution())
    z = 1j * np.geomspace(0.1, 10, 8)
    changed = StaticResponse.of(impurity, "spin", kinds, z, np.ones((8, 3))).impurity
    assert len(green_channels(changed.problem.model, changed.structure)[0]) == count


@cache
def hot_square():
    keys = {"susceptibilities": ["spin"], "quantities": [UNIFORM, "local_susceptibility"]}
    return solved({"U": 10.0, "temperature": 1.0}, SQUARE, q="grid", q_points=8, **keys)


def test_the_square_lattice_equals_tprf():
    """Twice the 0.3472 to 0.3479 of TPRF's tutorial, which counts one spin."""
    result = hot_square()
    assert_within(result, UNIFORM, 0.695, slack=1.5e-3)
    assert result.response["spin"]["chi_q"][0] == result.observables[UNIFORM]
    assert "charge" not in result.response


def test_the_mean_over_q_is_near_the_local_susceptibility():
    """They differ by the mean square of the exchange over T, which vanishes in many dimensions."""
    spin = hot_square().response["spin"]
    assert spin["static"].real == hot_square().observables["local_susceptibility"]
    assert 1 < spin["chi_q"].mean() / spin["static"].real < 1.04
    assert np.ptp(spin["chi_q"]) > 0.5


NEEL_TEMPERATURE = 0.446  # of the cubic lattice at U = 8


def test_the_staggered_susceptibility_diverges_at_the_neel_temperature():
    above = [0.5, 0.47]
    cubic = {"kind": "cubic"}
    found = [solved({"U": 8.0, "temperature": T}, cubic, quantities=[STAGGERED]) for T in above]
    inverses = [1 / each.observables[STAGGERED] for each in found]
    assert np.polyfit(inverses, above, 1)[1] == pytest.approx(NEEL_TEMPERATURE, abs=4e-3)


@pytest.mark.slow
def test_the_neel_order_ends_at_that_temperature():
    below = [0.43, 0.44]
    found = [
        solved({"U": 8.0, "temperature": T}, {"kind": "cubic", "order": "neel"}) for T in below
    ]
    squares = [each.observables["magnetization"] ** 2 for each in found]
    assert np.polyfit(squares, below, 1)[1] == pytest.approx(NEEL_TEMPERATURE, abs=2e-3)


def test_the_charge_at_minus_u_is_the_spin_at_u():
    q = [[0, 0], [0.5, 0.25], [0.5, 0.5]]
    repelled, attracted = (
        solved({"U": U, "temperature": 0.5}, SQUARE, q=q).response for U in (3.0, -3.0)
    )
    for first, second in (("spin", "charge"), ("charge", "spin")):
        one, other = repelled[first], attracted[second]
        assert (
            abs(one["chi_q"] - other["chi_q"]) <= one["chi_q_error"] + other["chi_q_error"]
        ).all()


@pytest.mark.slow
def test_two_orbitals_that_a_wave_vector_tells_apart_equal_the_same_without_their_symmetry():
    """Each hops along one axis. A tiny crystal field takes away the images of the changes."""
    model = crystals.completed({(1, 0, 0): np.diag([-1, -0.3]), (0, 1, 0): np.diag([-0.3, -1])})
    keys = {"orbitals": 2, "U": 3.0, "J": 0.5, "temperature": 0.5, "mu": 2.0}
    found = []
    for splitting in (0.0, 0.02):
        tables = crystals.config_of(model, crystal_field=[splitting, -splitting], **keys)
        q = [[0, 0], [0.5, 0], [0, 0.5]]
        found.append(solved(tables["model"], tables["lattice"], ROUGH, q=q).response["spin"])
    alike, split = found
    assert alike["chi_q"][1] == pytest.approx(alike["chi_q"][2], rel=1e-4)
    assert alike["chi_q"][1] == pytest.approx(split["chi_q"][1:].mean(), rel=0.01)
    tables = crystals.config_of(model, **keys)
    _, of_field = derivatives(tables["model"], tables["lattice"], accuracy=7e-4, share=0.2)
    assert alike["chi_q"][0] == pytest.approx(of_field, abs=alike["chi_q_error"][0] + 0.01)


class TestLocal:
    LOCAL = ("local_susceptibility", "nmr_rate")

    def test_a_free_level_has_the_rate_of_korringa(self):
        """C(0) = 4 pi int dw f (1 - f) A^2, and chi(0) = -4 T Re sum_n G^2."""
        temperature, level, bath = 0.3, 0.4, heom_mpi.Bath.lorentzian(0.6, 3.0)
        hamiltonian = heom_mpi.hubbard(0.0, mu=-level)
        result = heom_mpi.solve_impurity(hamiltonian, bath, temperature, quantities=self.LOCAL)
        assert result.converged and not result.response

        def green(z):
            return 1 / (z - level - 0.6 * 3.0 / (z + 3j))

        omega = np.linspace(-8, 8, 1601)
        filled = expit(-omega / temperature)
        rate = 4 / np.pi * 0.01 * (filled * (1 - filled) * green(omega).imag ** 2).sum()
        matsubara = 1j * np.pi * temperature * np.arange(1, 2 * 10**6, 2)
        assert_within(result, "nmr_rate", rate)
        assert_within(
            result, "local_susceptibility", -4 * temperature * (green(matsubara) ** 2).real.sum()
        )

    def test_a_moment_in_a_gap_has_a_susceptibility_but_no_certain_rate(self):
        tables = {"model": {"U": 9.0, "temperature": 0.15}, "lattice": {}, "solver": ROUGH}
        with pytest.warns(RuntimeWarning, match="nmr rate"):
            result = heom_mpi.run(tables | {"response": {"quantities": self.LOCAL}})
        assert result.error["nmr_rate"] > result.observables["nmr_rate"]
        assert any("relaxes more slowly" in problem for problem in result.problems)
        assert_within(result, "local_susceptibility", 0.975 / 0.15, slack=0.01)


CONFIG = """
model = {U = 8.0, temperature = 0.3}
lattice.kind = "square"
solver = {accuracy = 1e-2, frequencies = 8}
response = {q = "path", q_points = 12, accuracy = 0.2, quantities = ["staggered_susceptibility"]}
"""


def test_a_path_is_stored_shown_and_drawn_with_its_instability(capsys):
    printed = inline(capsys, "run", write("a.toml", CONFIG)).out
    spin = heom_mpi.load("a.h5").response["spin"]
    assert spin["q_labels"] == "Γ X M Γ"
    corner = np.flatnonzero(spin["q_distance"] == spin["q_label_distance"][2])[0]
    assert spin["q"][corner].tolist() == [0.5, 0.5]
    assert spin["unstable"][corner] and spin["chi_q"][corner] < 0 and not spin["unstable"][0]
    shown = inline(capsys, "show", "a.h5").out
    for text in (printed, shown):
        assert (
            "chi_spin(q)" in text and "chi_charge(q)" in text and "paramagnet is unstable" in text
        )
    content = json.loads(inline(capsys, "show", "a.h5", "--json").out)
    assert content["chi_q"]["spin"]["chi_q"] == spin["chi_q"].tolist()
    inline(capsys, "plot", "a.h5", "-o", "a.png")


@needs_mpi
def test_two_ranks_agree_with_one(capsys):
    inline(capsys, "run", write("a.toml", CONFIG))
    command("run", "a.toml", "-o", "b.h5", ranks=2)
    for name in ("spin", "charge"):
        one, two = (heom_mpi.load(path).response[name] for path in ("a.h5", "b.h5"))
        assert (abs(one["chi_q"] - two["chi_q"]) <= one["chi_q_error"]).all()


@pytest.mark.filterwarnings("ignore:.*solved in the basis")
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"lattice": {"kind": "bethe"}}, "has no wave vectors"),
        ({"lattice": SQUARE | {"order": "neel"}}, "needs a paramagnet"),
        ({"model": {"field": 0.1}}, "needs a paramagnet"),
        ({"model": {"orbitals": 3, "spin_orbit": 0.2}}, "spin-orbit"),
        ({"lattice": {"kind": "cubic"}}, "needs 3 numbers"),
        ({"response": {"q": [[0, 0], [0.5]]}}, "the same number"),
        ({"response": {"q": [[0, 0]] * 1001}}, "1 to 1000"),
        ({"response": {"q": "line"}}, "known: path, grid"),
        ({"response": {"q": "grid", "q_points": 200}}, "the limit is 32,768"),
        ({"response": {"q_points": 8}}, "q_points"),
        ({"file": crystals.HONEYCOMB, "lattice": {"sites": [[1], [2]]}}, "one site"),
        ({"file": crystals.NO_SYMMETRY, "model": {"orbitals": 2}}, "G diagonal"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_run(keys, words):
    tables = {
        "model": {"U": 2.0, "temperature": 1.0},
        "lattice": SQUARE,
        "response": {"q": [[0, 0]]},
    }
    if "file" in keys:
        tables["lattice"] = {"kind": "wannier90", "file": crystals.write_model(keys["file"])}
    tables = {name: table | keys.get(name, {}) for name, table in tables.items()}
    with pytest.raises(heom_mpi.InputError, match=words):
        heom_mpi.run(tables, progress=pytest.fail)


def test_a_skewed_band_has_no_corner_and_an_impurity_no_wave_vector():
    np.savetxt("dos.dat", [[-1, 0], [-0.5, 1], [0.5, 0.25], [1.5, 0]])
    model = {"U": 2.0, "temperature": 1.0}
    with pytest.raises(heom_mpi.InputError, match="symmetric about its center"):
        solved(model, {"kind": "dos", "file": "dos.dat"}, quantities=[STAGGERED])
    bath = {"kind": "lorentzian", "gamma": 0.5, "width": 2.0}
    with pytest.raises(heom_mpi.InputError, match=r"response.q: needs a \[lattice\]"):
        heom_mpi.run({"model": model, "bath": bath, "response": {"q": "grid"}})
