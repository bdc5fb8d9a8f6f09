"""Baths in the layouts of other programs. At U = 0, Delta is all that a reader can get wrong."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from support.commands import inline, write

import heom_mpi
from heom_mpi import Bath, InputError, hubbard, solve_impurity
from heom_mpi.config.baths import shapes_of
from heom_mpi.formats.matsubara_archive import read_matsubara_archive
from heom_mpi.formats.matsubara_table import read_matsubara_table
from heom_mpi.formats.numeric_table import read_table
from heom_mpi.formats.spectrum_table import TableOptions
from heom_mpi.formats.triqs_blocks import BlockChoice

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


def read(rows, in_time=False, temperature=1 / BETA, **options):
    np.savetxt("a.dat", rows)
    options = TableOptions(**options)
    return read_matsubara_table(Path("a.dat"), options, in_time, temperature, lambda _: None)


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


def test_six_elements_that_are_equal_in_pairs_need_their_layout():
    rows = in_pairs(OMEGA, np.outer(at(1j * OMEGA), np.repeat([0.5, 0.2, 0.3], 2)))
    with pytest.raises(InputError, match="equal in pairs"):
        read(rows)
    assert_diagonal(read(rows, layout="orbitals"), [0.5, 0.2, 0.3] * 2)


@pytest.mark.parametrize("form", ["errors", "columns", "spin down"])
def test_iqists_blocks_by_flavour(form):
    def block(flavour):
        delta = WEIGHTS[flavour] * at(1j * OMEGA)
        last = delta if form == "spin down" else 1e-3 + 1e-3j + 0 * delta
        numbers = np.full(len(OMEGA), flavour + 1)
        return np.column_stack([numbers, in_pairs(OMEGA, np.column_stack([delta, last]))])

    rows = np.vstack([block(flavour) for flavour in range(2 if form == "spin down" else 4)])
    assert_diagonal(read(rows, columns=(2, 3, 4) if form == "columns" else None), WEIGHTS)


@pytest.mark.parametrize("form", ["counted", "times", "uneven", "elements"])
def test_tables_in_imaginary_time(form):
    tau, by_orbitals = np.linspace(0, BETA, 201), [0.5, 0.5, 0.2, 0.2]
    tau = BETA * np.sin(np.pi / 2 * tau / BETA) ** 2 if form == "uneven" else tau
    values = np.outer(in_time(tau), by_orbitals)
    rows = np.column_stack([np.arange(201) if form == "counted" else tau, values])
    if form == "elements":
        rows = [[n, f, g, values[n, f] * (f == g), 0] for n, f, g in np.ndindex(201, 4, 4)]
    with pytest.raises(InputError, match=r"set bath\.layout"):
        read(rows)
    assert_diagonal(read(rows, layout="orbitals"), WEIGHTS, atol=1e-6)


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


def test_both_spins_on_the_real_axis():
    omega = np.linspace(-40, 40, 4001)
    delta = np.outer(1 / (omega - 0.3 + 1j), [0.5, 0.25])
    np.savetxt("a.dat", in_pairs(omega, delta))
    keys = {"kind": "file", "file": "a.dat"}
    found = [shape.delta(np.array([1j])).item() for shape in shapes_of(keys, Path(), print)]
    np.testing.assert_allclose(found, np.array([0.5, 0.25]) / (2j - 0.3), atol=2e-4)
    np.savetxt("a.dat", in_pairs(omega, delta + np.array([0, 1])))
    with pytest.raises(InputError, match="Im Delta implies"):
        shapes_of(keys, Path(), print)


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


def write_blocks(name, blocks, mesh="MeshImFreq"):
    with h5py.File("a.h5", "w") as file:
        group = file.create_group(name)
        group.attrs["Format"], group["block_names"] = "BlockGf", np.array(list(blocks), dtype="S")
        for block, values in blocks.items():
            group[f"{block}/data"] = np.stack([values.real, values.imag], axis=-1)
            group[f"{block}/data"].attrs["__complex__"] = "1"
            own = group[block].create_group("mesh")
            own.attrs["Format"] = mesh
            own.update({"beta": BETA, "size": 64, "positive_freq_only": 1, "min": -9, "max": 9})


def read_blocks(**choice):
    data = read_matsubara_archive(Path("a.h5"), None, BlockChoice(**choice), None, lambda _: None)
    return data.delta[0] / at(1j * OMEGA)[0]


def blocks_of(matrix, flavours):
    return {
        name: np.multiply.outer(at(1j * OMEGA), matrix[np.ix_(own, own)])
        for name, own in flavours.items()
    }


SPIN_ORBIT = np.array([[0.5, 0, 0, 0.1j], [0, 0.2, 0.05, 0], [0, 0.05, 0.4, 0], [-0.1j, 0, 0, 0.3]])
T2G = np.kron(np.diag([1, 0.9]), [[0.5, 0, 0.1], [0, 0.2, 0], [0.1, 0, 0.3]])
STRUCTURES = [
    (SPIN_ORBIT, {"ud_0": [0, 3], "ud_1": [1, 2]}),
    (T2G, {"down_0": [3, 5], "down_1": [4], "up_0": [0, 2], "up_1": [1]}),
]


@pytest.mark.parametrize(("matrix", "flavours"), STRUCTURES, ids=["spin-orbit", "not adjacent"])
def test_blocks_are_placed_by_the_archives_structure_or_by_the_user(matrix, flavours):
    write_blocks("Delta_iw", blocks_of(matrix, flavours))
    with pytest.raises(InputError, match=r"no block_structure.*bath\.blocks"):
        read_blocks()
    listed = {name: [f + 1 for f in own] for name, own in flavours.items()}
    np.testing.assert_allclose(read_blocks(blocks=listed), matrix, atol=1e-12)
    with pytest.raises(InputError, match="each spin-orbital once"):
        read_blocks(blocks=dict.fromkeys(listed, (1, 2)))
    with h5py.File("a.h5", "r+") as file:
        shell = file.create_group("DMFT_input/block_structure/solver_to_sumk/0")
        for name, own in flavours.items():
            spin = name.partition("_")[0]
            for row, flavour in enumerate(own):
                shell[repr((name, row))] = repr((spin, flavour if spin == "ud" else flavour % 3))
    np.testing.assert_allclose(read_blocks(), matrix, atol=1e-12)


def test_blocks_whose_names_say_all_need_no_key():
    flavours = {"up_1": [1], "dn_0": [2], "up_0": [0], "dn_1": [3]}
    write_blocks("Delta_iw", blocks_of(np.diag([0.5, 0.2, 0.4, 0.1]), flavours))
    np.testing.assert_allclose(read_blocks(), np.diag([0.5, 0.2, 0.4, 0.1]), atol=1e-12)


def test_blocks_on_the_real_axis_are_placed_too():
    delta = 1 / (np.linspace(-9, 9, 64) + 1j)
    blocks = {
        f"ud_{m}": np.multiply.outer(delta, np.diag([1.0, 2]) + 2 * m * np.eye(2)) for m in (0, 1)
    }
    write_blocks("Delta_w", blocks, "MeshReFreq")
    keys = {"kind": "file", "file": "a.h5"}
    with pytest.raises(InputError, match="do not say"):
        shapes_of(keys, Path(), lambda _: None)
    shapes = shapes_of(keys | {"layout": "orbitals"}, Path(), lambda _: None)
    heights = np.array([shape.gamma(np.zeros(1)).item().real for shape in shapes])
    np.testing.assert_allclose(heights / heights[0], [1, 3, 2, 4])


def test_the_levels_between_the_orbitals_of_a_weiss_field_are_taken_over(capsys):
    levels, z = np.array([[-0.2, 0.4], [0.4, 0.1]]), 1j * OMEGA[:, None, None]
    weiss = np.linalg.inv((z - 0.3 * at(1j * OMEGA)[:, None, None]) * np.eye(2) - levels)
    write_blocks("G0_iw", {"up": weiss, "down": weiss})
    config = f"""
    model = {{U = 0, orbitals = 2, mu = 0, crystal_field = [-0.2, 0.1], beta = {BETA}}}
    bath = {{file = "a.h5", axis = "matsubara"}}
    solver.accuracy = 1e-2
    """
    printed = inline(capsys, "run", write("b.toml", config))
    assert "of up to 0.4; the model takes them over" in printed.err
    np.testing.assert_allclose(heom_mpi.load("b.h5").matsubara.G[0, :64], weiss, atol=1e-4)


def test_kelvin_is_a_temperature_for_energies_in_electron_volts(capsys):
    config = write("a.toml", "model = {U = 0, beta = 3}\nbath = {gamma = 0.3, width = 2}")
    inline(capsys, "run", config, "--set=model.kelvin=1160.4518")
    assert heom_mpi.load("a.h5").observables["temperature"] == pytest.approx(0.1)
    both = write("b.toml", "model = {U = 0, beta = 3, kelvin = 300}\nlattice.t = 1")
    assert "model.beta and model.kelvin" in inline(capsys, "check", both, expect=2).err
