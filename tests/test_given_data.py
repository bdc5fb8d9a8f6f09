"""All that a bath's file says is used, and what it leaves open is in the error bars."""

from pathlib import Path

import numpy as np
import pytest
from support.archives import BETA, MATSUBARA, TIMES, add_function, calculation, delta_of, unit_bath

from heom_mpi import Bath, InputError, hubbard, solve_impurity
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.io.formats.matsubara_table import read_matsubara_table
from heom_mpi.io.formats.numeric_table import TableOptions
from heom_mpi.io.formats.spectrum_table import read_band
from heom_mpi.physics.bath.matsubara_data import high_frequency_limit

OMEGA = (2 * np.arange(400) + 1) * np.pi / BETA


def band(z):
    """Returns the Delta of a semicircle from -1.5 to 2.5."""
    return (z - 0.5 - np.sqrt(z - 2.5) * np.sqrt(z + 1.5)) / 4


def green(problem):
    """Returns G(i w_0) of spin up, without interaction."""
    z = 1j * OMEGA[:1]
    return 1 / (z[0] - problem.model.levels[0, 0] - problem.delta(z)[0, 0, 0])


@pytest.mark.parametrize(("constant", "noise"), [(0.3, 0), (-2.0, 1e-4)])
@pytest.mark.parametrize("whose", [None, "model"])
def test_a_constant_in_a_matsubara_table_is_a_level(constant, noise, whose):
    errors = np.random.default_rng(0).normal(size=(len(OMEGA), 2)) @ [noise, 1j * noise]
    delta = band(1j * OMEGA) + constant + errors
    np.savetxt("a.dat", np.column_stack([OMEGA, delta.real, delta.imag]))
    bath = {"file": "a.dat", "axis": "matsubara"} | ({"levels": whose} if whose else {})
    config = {"model": {"U": 0.0, "mu": 0.2, "beta": BETA}, "bath": bath}
    problem = calculation_of(Config.of(config, "a.toml", Path()), lambda _: None).problem
    level = -0.2 if whose else constant - 0.2
    exact = 1 / (1j * OMEGA[0] - level - band(1j * OMEGA[0]))
    assert green(problem) == pytest.approx(exact, abs=1e-3)


def test_a_level_in_both_delta_and_the_weiss_field_counts_once():
    delta = delta_of(0.5) + 0.4
    add_function("Delta_iw", delta)
    add_function("G0_iw", 1 / (MATSUBARA[:, None, None] - delta))
    exact = 1 / (1j * OMEGA[0] - 0.4 - 0.5 * unit_bath("MeshImFreq")[100])
    assert green(calculation({}, axis="matsubara").problem) == pytest.approx(exact, abs=1e-4)


def test_the_limit_of_noisy_data_is_as_good_as_their_mean():
    noise = 1e-3 * np.random.default_rng(1).normal(size=len(OMEGA))
    found = high_frequency_limit(OMEGA, (0.4 + band(1j * OMEGA) + noise)[:, None, None])
    assert found.item() == pytest.approx(0.4, abs=4e-3 / np.sqrt(len(OMEGA) / 2))


@pytest.mark.parametrize(("points", "largest"), [(3, np.inf), (41, 2e-2), (801, 1e-3)])
def test_what_a_coarse_mesh_misses_is_in_the_error(points, largest):
    omega = np.linspace(-3.5, 4.5, points)
    delta = band(omega + 0j)
    np.savetxt("a.dat", np.column_stack([omega, delta.real, delta.imag]))
    result = solve_impurity(hubbard(0.0, mu=0.2), Bath.from_config(file="a.dat"), 1 / BETA)
    exact = 1 / (1j * OMEGA[0] + 0.2 - band(1j * OMEGA[0]))
    assert abs(result.matsubara.G[0, 0, 0, 0] - exact) <= result.error["G"][0, 0, 0] < largest


def weights_in(columns, header="", **options):
    """Returns the matrix by which the Delta in a table with these columns exceeds its first."""
    np.savetxt("a.dat", np.column_stack(columns), header=header)
    keys = TableOptions(**options)
    delta = read_matsubara_table(Path("a.dat"), keys, False, None, lambda _: None)[1][0]
    return delta / delta[0, 0]


def in_pairs(*weights):
    delta = np.outer(band(1j * OMEGA), weights)
    return [OMEGA, delta.view(float)]


@pytest.mark.parametrize("between", [0, 0.2, -0.2])
def test_four_columns_in_time_may_be_a_matrix(between):
    weights = np.array([[1, between], [between, 0.5]])
    found = weights_in([TIMES, np.outer(unit_bath("MeshImTime"), weights)])
    np.testing.assert_allclose(found, weights, atol=1e-12)


def test_a_tiny_second_column_in_time_is_not_taken_for_a_spin():
    with pytest.raises(InputError, match="column 3 is zero"):
        weights_in([TIMES, np.outer(unit_bath("MeshImTime"), [1, 1e-8])])


@pytest.mark.parametrize("error", [0, 1e-4])
def test_columns_of_errors_are_not_taken_for_a_spin(error):
    columns = [*in_pairs(1), np.full((len(OMEGA), 2), error)]
    with pytest.raises(InputError, match=r"may be errors.*columns = \[1, 2, 3\]"):
        weights_in(columns)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("do up", [2, 1]),
        ("z2_up z2_dn x2y2_up x2y2_dn", [1, 3, 2, 4]),
        ("xy_up yz_up yz_dn xy_dn", [1, 2, 4, 3]),
    ],
)
def test_a_header_places_every_element(labels, expected):
    header = "w" + "".join(f" Re_{label} Im_{label}" for label in labels.split())
    found = weights_in(in_pairs(*sorted(expected)), header)
    np.testing.assert_allclose(found, np.diag(expected) / expected[0])


def test_an_element_with_an_unknown_name_is_not_dropped():
    with pytest.raises(InputError, match="'Re_minority' names no known spin"):
        weights_in(in_pairs(1, 2), "w Re_up Im_up Re_minority Im_minority")


def test_zeros_around_a_band_do_not_decide_whether_it_is_half():
    def read(energies, center, is_kept):
        density = -2 * band(energies - center + 0.5 + 0j).imag / np.pi
        np.savetxt("a.dat", np.column_stack([energies, density * is_kept]))
        return read_band(Path("a.dat"), TableOptions(), lambda _: None)

    energies = np.linspace(0, 10, 501)
    whole = read(energies, 4, True).density
    assert whole.moments(2)[1] == pytest.approx(4, abs=1e-3)
    with pytest.raises(InputError, match="mirror"):
        read(energies - 5, 0, energies >= 5)
