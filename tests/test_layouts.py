"""Baths in the layouts of other programs. At U = 0, Delta is all that a reader can get wrong."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import expit
from support.commands import inline, write

import heom_mpi
from heom_mpi import Bath, InputError, hubbard, solve_impurity
from heom_mpi.io.formats.gamma_table import read_gamma
from heom_mpi.io.formats.matsubara_table import read_matsubara_table
from heom_mpi.io.formats.numeric_table import read_table
from heom_mpi.io.formats.spectrum_table import TableOptions

BETA = 5.0
OMEGA = (2 * np.arange(64) + 1) * np.pi / BETA
LEVELS = np.linspace(-1.2, 1.5, 40)
WEIGHTS = np.array([0.5, 0.2, 0.5, 0.2])  # two orbitals, spin up first


def at(z):
    return (1 / (np.asarray(z)[:, None] - LEVELS)).mean(axis=1)


def in_time(tau):
    return -(np.exp(-np.outer(tau, LEVELS)) * expit(BETA * LEVELS)).mean(axis=1)


def in_pairs(first, columns):
    return np.column_stack([first, np.ascontiguousarray(columns).view(float)])


def read(rows, in_time=False, temperature=1 / BETA, header="", digits="%.18e", **options):
    np.savetxt("a.dat", rows, digits, header=header, encoding="utf-8")
    options = TableOptions(**options)
    return read_matsubara_table(Path("a.dat"), options, in_time, temperature, lambda _: None)[:2]


REAL = np.linspace(-3, 3, 400)  # without w = 0, so these are odd multiples of one frequency
TAU = np.linspace(0, BETA, 201)


def semicircle(omega):
    """Returns the Delta whose Gamma is a semicircle of height 1 on the interval from -2 to 2."""
    return (omega - np.sqrt(omega - 2 + 0j) * np.sqrt(omega + 2 + 0j)) / 2


def read_real(rows, header="", **options):
    """Returns the matrix by which Gamma is larger than the semicircle's, and Delta's constant."""
    np.savetxt("a.dat", rows, header=header, encoding="utf-8")
    gamma, source = read_gamma(Path("a.dat"), TableOptions(**options), 0.0, lambda _: None)
    return gamma(REAL[200:201])[0] / -semicircle(REAL[200]).imag, source.levels


def assert_diagonal(found, weights, atol=1e-12):
    omega, delta = found
    np.testing.assert_allclose(omega[:8], OMEGA[:8])
    expected = np.multiply.outer(at(1j * omega), np.diag(weights))
    np.testing.assert_allclose(delta, expected, atol=atol)


@pytest.mark.parametrize(
    ("weights", "layout"),
    [([1, 1, 1, 1], "spins"), ([0.5, 0.2, 0.5, 0.2], "spins"), ([0.5, 0.5, 0.2, 0.2], "orbitals")],
)
def test_four_diagonal_elements_are_not_taken_for_a_matrix(weights, layout):
    rows = in_pairs(OMEGA, np.outer(at(1j * OMEGA), weights))
    with pytest.raises(InputError, match=r"set bath\.layout"):
        read(rows)
    assert_diagonal(read(rows, layout=layout), WEIGHTS if weights[0] < 1 else weights)
    assert read(rows, layout="matrix")[1].shape[1:] == (2, 2)


@pytest.mark.parametrize("between", [0.0, 0.2, -0.2, 0.2j])
def test_a_plausible_matrix_needs_no_key(between):
    matrix = np.array([[0.5, between], [np.conj(between), 0.3]])
    delta = np.multiply.outer(at(1j * OMEGA), matrix)
    np.testing.assert_allclose(read(in_pairs(OMEGA, delta.reshape(-1, 4) + 0j))[1], delta)


@pytest.mark.parametrize(
    "weights",
    [
        [0.1, 0.5, 0.2, 0.6, 0.3, 0.7],
        [0.5, 0.5, 0.2, 0.2, 0.3, 0.3],
        [0.5, 0.49, 0.5, 0.49, 0.5, 0.49],
        [0.5, 0, 0.2, 0],
        [0.5, 0.2, 0.2001, 0.5],
        [0.5, 0.3, 0.31, 0.4],
    ],
)
def test_the_order_of_the_spins_is_not_guessed(weights):
    rows = in_pairs(OMEGA, np.outer(at(1j * OMEGA), weights))
    with pytest.raises(InputError, match=r"bath\.layout"):
        read(rows)
    assert_diagonal(read(rows, spin_order="alternating"), weights[::2] + weights[1::2])
    assert_diagonal(read(rows, spin_order="up_first"), weights)
    with pytest.raises(InputError, match="give only one of them"):
        read(rows, spin_order="up_first", layout="orbitals")


def test_three_orbitals_with_like_spins_show_their_order():
    weights = [0.5, 0.2, 0.3] * 2
    assert_diagonal(read(in_pairs(OMEGA, np.outer(at(1j * OMEGA), weights))), weights)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=80)
@given(
    axis=st.sampled_from(["real", "matsubara", "time"]),
    orbitals=st.integers(1, 3),
    is_matrix=st.booleans(),
    order=st.sampled_from(["up_first", "alternating", "header"]),
    has_empty_spin=st.booleans(),
    seed=st.integers(0, 99),
)
def test_a_bath_written_in_any_layout_reads_back(
    axis, orbitals, is_matrix, order, has_empty_spin, seed
):
    random = np.random.default_rng(seed)
    size = 2 * orbitals
    couplings = random.normal(size=(size, size, 2)) @ [1, 1j]
    couplings[orbitals:] *= not has_empty_spin
    weights = couplings @ couplings.conj().T
    if not is_matrix:
        weights = np.diag(weights.diagonal().real)
    elif order == "header":  # which names each spin's block
        weights = block_diag(weights[:orbitals, :orbitals], weights[orbitals:, orbitals:])

    flavours = np.arange(size)
    if order == "alternating":
        flavours = flavours.reshape(2, -1).T.ravel()
    places = [(f, g) for f in flavours for g in flavours if is_matrix or f == g]
    header = ""
    keys = {"spin_order": order, "layout": "matrix" if is_matrix else None}
    if order == "header":
        places = [(f, g) for f, g in random.permutation(places) if f // orbitals == g // orbitals]
        labels = [f"{['up', 'dn'][f // orbitals]}_{f % orbitals}_{g % orbitals}" for f, g in places]
        header = " ".join(f"ReDelta_{label} ImDelta_{label}" for label in labels)
        header = f"{'tau' if axis == 'time' else 'w'} {header}"
        keys = {}
    elements = np.array([weights[place] for place in places])

    if axis == "real":
        found, level = read_real(
            in_pairs(REAL, np.outer(semicircle(REAL), elements)), header, **keys
        )
        np.testing.assert_allclose(found, weights, atol=1e-10)
        assert level is None
        return
    if axis == "matsubara":
        rows = in_pairs(OMEGA, np.outer(at(1j * OMEGA), elements))
    elif is_matrix or header:
        rows = in_pairs(TAU, np.outer(in_time(TAU), elements + 0j))
    else:
        rows = np.column_stack([TAU, np.outer(in_time(TAU), elements.real)])
    omega, delta = read(rows, header=header, **keys)
    np.testing.assert_allclose(delta, np.multiply.outer(at(1j * omega), weights), atol=1e-5)


@pytest.mark.parametrize(
    ("header", "parts"),
    [
        ("w Im_dn Re_dn Im_up Re_up", [3, 2, 1, 0]),
        ("ωₙ Re Δ↑ Re Δ↓ Im Δ↑ Im Δ↓", [0, 2, 1, 3]),
        ("iw Re Delta down Im Delta down Re Delta up Im Delta up", [2, 3, 0, 1]),
        ("w ReG ImG Re(Delta_2) Im(Delta_2) Re(Delta_1) Im(Delta_1)", [0, 0, 2, 3, 0, 1]),
        ("w Im Re Im Re", [1, 0, 3, 2]),
    ],
)
def test_a_header_places_the_elements(header, parts):
    rows = in_pairs(OMEGA, np.outer(at(1j * OMEGA), [0.5, 0.2]))
    assert_diagonal(read(rows[:, [0, *np.add(parts, 1)]], header=header), [0.5, 0.2])


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        ("w ReSigma_up ImSigma_up ReSigma_dn ImSigma_dn", {}, "neither Delta nor Gamma"),
        ("w Re G0 Im G0 Re G Im G", {}, "neither Delta nor Gamma"),
        ("w_meV Re_up(eV) Im_up(eV) Re_dn(eV) Im_dn(eV)", {}, "both eV and meV"),
        ("w Re_up Im_up Re_dn error", {}, "do not name the same elements"),
        ("w Re_dn Im_dn Re_up Im_up", {"spin_order": "up_first"}, "header's spins"),
    ],
)
def test_a_header_that_says_something_else_is_not_ignored(header, keys, message):
    with pytest.raises(InputError, match=message):
        read(in_pairs(OMEGA, np.outer(at(1j * OMEGA), [0.5, 0.2])), header=header, **keys)


def test_two_spins_are_not_taken_for_two_orbitals(capsys):
    rows = in_pairs(REAL, np.outer(semicircle(REAL), [0.5, 0.2]))
    np.savetxt("a.dat", rows, header="w Re_up Im_up Re_dn Im_dn")
    config = write("a.toml", "model = {U = 0, beta = 5, orbitals = 2}\nbath.file = 'a.dat'")
    assert "spin" in inline(capsys, "check", config, expect=2).err


def test_other_conventions_on_the_matsubara_axis_are_named():
    delta = np.outer(at(1j * OMEGA), [0.5, 0.2])
    for other in (delta.conj(), -delta, np.column_stack([delta[:, 0], delta[:, 1].conj()])):
        with pytest.raises(InputError, match="hole propagator"):
            read(in_pairs(OMEGA, other))
    for shifted in (delta, -delta.conj(), 1j * delta.imag):
        with pytest.raises(InputError, match="come before Re Delta"):
            read(in_pairs(OMEGA, shifted)[:, [0, 2, 1, 4, 3]])
    np.testing.assert_allclose(read(in_pairs(OMEGA, delta - 3))[1][:, 0, 0], delta[:, 0] - 3)


@pytest.mark.parametrize("form", ["errors", "columns", "spin down"])
def test_iqists_blocks_by_flavour(form):
    def block(flavour):
        delta = WEIGHTS[flavour] * at(1j * OMEGA)
        last = delta if form == "spin down" else 1e-3 + 1e-3j + 0 * delta
        numbers = np.full(len(OMEGA), flavour + 1)
        return np.column_stack([numbers, in_pairs(OMEGA, np.column_stack([delta, last]))])

    rows = np.vstack([block(flavour) for flavour in range(2 if form == "spin down" else 4)])
    keys = {"columns": (2, 3, 4), "spin_order": "up_first"} if form == "columns" else {}
    assert_diagonal(read(rows, **keys), WEIGHTS)


def test_blocks_keep_a_spin_without_a_bath():
    blocks = [in_pairs(OMEGA, np.outer(at(1j * OMEGA), [weight, 0])) for weight in (0.5, 0.2)]
    assert_diagonal(read(np.vstack(blocks), spin_order="up_first"), [0.5, 0.2, 0, 0])
    with pytest.raises(InputError, match="errors or a spin without a bath"):
        read(np.column_stack([np.ones(len(OMEGA)), blocks[0]]))


@pytest.mark.parametrize("form", ["counted", "times", "uneven", "elements"])
def test_tables_in_imaginary_time(form):
    tau, by_orbitals = np.linspace(0, BETA, 201), [0.5, 0.5, 0.2, 0.2]
    tau = BETA * np.sin(np.pi / 2 * tau / BETA) ** 2 if form == "uneven" else tau
    values = np.outer(in_time(tau), by_orbitals)
    rows = np.column_stack([np.arange(201) if form == "counted" else tau, values])
    if form == "elements":
        rows = [[n, f, g, values[n, f] * (f == g), 0] for n, f, g in np.ndindex(201, 4, 4)]
    with pytest.raises(InputError, match=r"bath\.spin_order"):
        read(rows)
    assert_diagonal(read(rows, layout="orbitals"), WEIGHTS, atol=1e-6)


def test_a_column_of_zeros_in_time_is_never_dropped():
    rows = np.column_stack([TAU, in_time(TAU), 0 * TAU])
    with pytest.raises(InputError, match=r"column 3 is zero.*columns = \[1, 2\]"):
        read(rows)
    assert_diagonal(read(rows, columns=(1, 2)), [1], atol=1e-6)
    assert_diagonal(read(rows, header="tau Re Im"), [1], atol=1e-6)
    assert_diagonal(read(rows, spin_order="alternating"), [1, 0], atol=1e-6)
    assert_diagonal(read(rows, header="tau up down"), [1, 0], atol=1e-6)
    assert_diagonal(read(rows[:, [0, 2, 1]]), [0, 1], atol=1e-6)


@pytest.mark.parametrize("noise", [1e-18, 1e-6])
def test_an_imaginary_part_in_time_is_told_from_a_weak_bath(noise):
    imaginary = noise * np.random.default_rng(1).normal(size=(len(TAU), 2))
    rows = in_pairs(TAU, np.outer(in_time(TAU), [0.5, 0.2]) + 1j * imaginary)
    assert_diagonal(read(rows), [0.5, 0.2], atol=1e-5)
    weak = np.column_stack([TAU, np.outer(in_time(TAU), [0.5, 1e-3])])
    assert_diagonal(read(weak), [0.5, 1e-3], atol=1e-6)


@pytest.mark.parametrize(("digits", "error"), [("%.6g", 1e-5), ("%.4f", 1e-4), ("%.4g", 3e-4)])
def test_times_that_repeat_by_rounding_are_merged(digits, error):
    half = np.append(0, np.geomspace(1e-7, BETA / 2, 300))
    tau = np.append(half, BETA - half[-2::-1])
    rows = np.column_stack([tau, in_time(tau)])
    assert_diagonal(read(rows, digits=[digits, "%.6g"]), [1], atol=error)


@pytest.mark.parametrize("ratio", [0.5, 0.99])
def test_two_functions_at_the_same_times_are_not_averaged(ratio):
    rows = np.column_stack([TAU, in_time(TAU)])
    with pytest.raises(InputError, match="another value on line"):
        read(np.vstack([rows, rows * [1, ratio]]))


def test_what_a_table_in_time_cannot_be():
    rows = np.column_stack([np.arange(101), in_time(np.linspace(0, BETA, 101))])
    with pytest.raises(InputError, match="must be negative"):
        read(np.abs(rows))
    with pytest.raises(InputError, match="give the bath's temperature"):
        read(rows, temperature=None)
    np.savetxt("n.dat", in_pairs(np.arange(64), at(1j * OMEGA)[:, None]))
    with pytest.raises(InputError, match=r'not their numbers.*axis = "time"'):
        Bath.from_config(file="n.dat", axis="matsubara", temperature=0.2)


def test_a_config_reads_a_table_in_time_at_its_temperature():
    np.savetxt("a.dat", np.column_stack([np.arange(201), in_time(np.linspace(0, BETA, 201))]))
    model, bath = {"U": 0, "mu": 0.4, "beta": BETA}, {"file": "a.dat", "axis": "time"}
    with pytest.warns(UserWarning, match="beta = 5 from the temperature"):
        result = heom_mpi.run({"model": model, "bath": bath})
    expected = 1 / (1j * OMEGA + 0.4 - at(1j * OMEGA))
    np.testing.assert_allclose(result.matsubara.G[0, :64, 0, 0], expected, atol=1e-4)


FORMS = ["({0:.17e}{1:+.17e}j)", "({0:.17e}+{1:.17e}j)", "{0!r}{1:+}i", "({0:.17E}, {1:.17E})"]


@given(
    st.sampled_from(FORMS),
    st.sampled_from([" ", ",", "\t"]),
    st.lists(st.complex_numbers(max_magnitude=1e6), min_size=3, max_size=3),
    st.sampled_from([1, 1j]),
)
def test_complex_columns_become_two(form, separator, values, axis):
    rows = [((n + 1.0) * axis + 0j, value) for n, value in enumerate(values)]
    lines = (separator.join(form.format(z.real, z.imag) for z in row) for row in rows)
    Path("a.dat").write_text("\n".join(lines))
    expected = in_pairs([1.0, 2, 3], np.array(values)[:, None])
    np.testing.assert_allclose(read_table(Path("a.dat")).values, expected)


@pytest.mark.parametrize("quantity", [None, "gamma", "gamma_over_pi"])
@pytest.mark.parametrize("real_parts", [[1], [3, 5], [7]])
def test_each_real_part_is_compared_with_gamma(quantity, real_parts):
    weights = np.array([[0.5, -0.1], [-0.1, 0.3]])
    rows = in_pairs(REAL, np.outer(semicircle(REAL), weights))
    rows[:, 2::2] *= {"gamma": -1, "gamma_over_pi": -1 / np.pi}.get(quantity, 1)
    np.testing.assert_allclose(read_real(rows, quantity=quantity)[0], weights)
    rows[:, real_parts] *= -1
    with pytest.raises(InputError, match="Im Delta implies"):
        read_real(rows, quantity=quantity)


@pytest.mark.parametrize(
    ("quantity", "of_real", "of_imaginary"),
    [
        ("im_delta", 0, 1),
        ("im_delta", -3, 1),
        ("gamma", 0, -1),
        ("gamma", -1, -1),
        ("gamma_over_pi", -1 / np.pi, -1 / np.pi),
    ],
)
def test_a_quantity_reads_other_conventions_of_the_real_part(quantity, of_real, of_imaginary):
    delta = semicircle(REAL)
    rows = np.column_stack([REAL, of_real * delta.real, of_imaginary * delta.imag])
    factor, level = read_real(rows, quantity=quantity)
    np.testing.assert_allclose(factor, 1)
    assert level is None


def test_a_constant_in_the_real_part_is_handed_on():
    rows = in_pairs(REAL, np.outer(semicircle(REAL), [0.5, 0.25]) + np.array([0, 0.7]))
    np.testing.assert_allclose(read_real(rows)[1], np.diag([0, 0.7]), atol=1e-3)


@pytest.mark.parametrize("weights", [[0.5, 0.2], [0.5, 0], [0, 0.2]])
def test_a_column_of_gamma_for_each_spin(weights):
    rows = np.column_stack([REAL, np.outer(-semicircle(REAL).imag, weights)])
    with pytest.raises(InputError):
        read_real(rows)
    if weights[0]:  # zeros before a Gamma that is named so only hold the place of Re Delta
        with pytest.raises(InputError):
            read_real(rows, quantity="gamma")
    np.testing.assert_allclose(read_real(rows, spin_order="up_first")[0], np.diag(weights))
    np.testing.assert_allclose(read_real(rows, "w Gamma_dn Gamma_up")[0], np.diag(weights[::-1]))


@pytest.mark.parametrize("rows", [slice(None), slice(1, None)], ids=["even", "odd"])
def test_im_before_re_on_the_real_axis_is_named(rows):
    table = in_pairs(REAL, np.outer(semicircle(REAL), [0.5, 0.2]))[rows, [0, 2, 1, 4, 3]]
    with pytest.raises(InputError, match=r"before Re Delta; set bath.columns = \[1, 3, 2, 5, 4\]"):
        read_real(table)
    np.testing.assert_allclose(read_real(table, columns=(1, 3, 2, 5, 4))[0], np.diag([0.5, 0.2]))


@pytest.mark.parametrize("noisy", [slice(0, 4), slice(0, 12), slice(100, None)])
def test_noise_that_varies_with_the_frequency_is_measured(noisy):
    omega = (2 * np.arange(200) + 1) * np.pi / 20
    delta = 0.3 * at(1j * omega)
    expected, shape = 1 / (1j * omega[0] + 0.1 - delta[0]), delta[noisy].shape
    delta[noisy] += np.random.default_rng(4).normal(size=(*shape, 2)) @ [2e-3, 2e-3j]
    result = solve_impurity(hubbard(0.0, mu=0.1), Bath.matsubara(omega, delta), 0.05)
    error = result.error["G"][0, 0, 0, 0]
    assert abs(result.matsubara.G[0, 0, 0, 0] - expected) < 2 * error < 0.1


def test_an_infinitely_wide_band_is_named():
    with pytest.raises(InputError, match="infinitely wide"):
        Bath.matsubara(OMEGA, np.full(len(OMEGA), -1j))


def test_kelvin_is_a_temperature_for_energies_in_electron_volts(capsys):
    config = write("a.toml", "model = {U = 0, beta = 3}\nbath = {gamma = 0.3, width = 2}")
    inline(capsys, "run", config, "--set=model.kelvin=1160.4518")
    assert heom_mpi.load("a.h5").observables["temperature"] == pytest.approx(0.1)
    both = write("b.toml", "model = {U = 0, beta = 3, kelvin = 300}\nlattice.t = 1")
    assert "model.beta and model.kelvin" in inline(capsys, "check", both, expect=2).err
