"""Wannier90's files, in the forms that it and Fortran accept."""

from pathlib import Path

import numpy as np
import pytest
from support.crystals import HONEYCOMB, NO_SYMMETRY, write_model

from heom_mpi import InputError
from heom_mpi.io.config.wannier_model import crystal_of
from heom_mpi.io.formats.wannier import read_hr
from heom_mpi.io.formats.wannier_cell import read_cell

VECTORS = np.array([[1.5, 0.866025, 0], [1.5, -0.866025, 0], [0, 0, 10]])
CENTERS = np.array([[0.0, 0, 0], [1, 0, 0]])
CELL = "\n".join(" ".join(map(str, row)) for row in VECTORS)
ROWS = "-1 0 0 1 1 -0.5 0\n0 0 0 1 1 0.1 0\n1 0 0 1 1 -0.5 0\n"


@pytest.mark.parametrize(
    "header",
    [
        "1 ! functions\n3 ! cells\n1 1 1",
        "1 num_wann\n3 nrpts\n1, 1, 1 # weights",
        "1\n3\n1 1 1 1 1 1 1 1 1 1 1 1 1 1 1",
        "1 0\n3\n3*1",
        "1 3 1 1 1",
    ],
)
def test_a_header_reads_as_in_fortran(header):
    Path("a_hr.dat").write_text(f"title\n{header}\n{ROWS}")
    assert read_hr(Path("a_hr.dat")).hoppings.ravel().tolist() == [-0.5, 0.1, -0.5]


@pytest.mark.parametrize(
    "text", [f"1\n3\n1 1\n{ROWS}", f"1\n2\n1 1 1\n{ROWS}", f"1\n3\n1 1 *****\n{ROWS}"]
)
def test_a_header_that_does_not_fit_its_rows_is_refused(text):
    Path("a_hr.dat").write_text(f"title\n{text}")
    with pytest.raises(InputError, match=r"not a whole|not a row of numbers"):
        read_hr(Path("a_hr.dat"))


def write_tb(model):
    lines = ["title", CELL, "2", str(len(model)), "1 " * len(model)]
    for is_position in (False, True):
        for cell, matrix in model.items():
            lines += ["", " ".join(map(str, cell))]
            for n, m in np.ndindex(2, 2):
                position = CENTERS[m] * (m == n and not any(cell)) + 0j
                values = np.array(position if is_position else [matrix[m, n]]).view(float)
                lines.append(f"{m + 1} {n + 1} {' '.join(map(str, values))}")
    Path("a_tb.dat").write_text("\n".join(lines))
    return Path("a_tb.dat")


def test_a_tb_file_has_the_hoppings_of_an_hr_file():
    found, expected = read_hr(write_tb(NO_SYMMETRY)), read_hr(Path(write_model(NO_SYMMETRY)))
    np.testing.assert_allclose(found.hoppings, expected.hoppings)
    np.testing.assert_array_equal(found.cells, expected.cells)


def bond_lengths(path):
    model = crystal_of(Path(path), {"sites": [[1], [2]]}, 1, lambda _: None).model
    return np.linalg.norm(model.bonds[model.hoppings != 0] @ model.vectors, axis=1)


def test_a_tb_file_gives_the_cell_and_the_centers():
    np.testing.assert_allclose(bond_lengths(write_tb(HONEYCOMB)), 1, atol=1e-5)


@pytest.mark.parametrize("moved", [(0, 0, 0), (1, 0, 0), (-1, 2, 1)])
def test_centers_that_were_moved_into_the_home_cell_are_moved_back(moved):
    centers = CENTERS + np.array([[0, 0, 0], moved]) @ VECTORS
    rows = "".join(f"X {x} {y} {z}\n" for x, y, z in centers)
    Path("a_centres.xyz").write_text(f"2\ntitle\n{rows}")
    cell = f"begin unit_cell_cart\n{CELL}\nend unit_cell_cart\n"
    Path("a.win").write_text(f"{cell}translate_home_cell = .true.")
    np.testing.assert_allclose(bond_lengths(write_model(HONEYCOMB)), 1, atol=1e-5)


@pytest.mark.parametrize(("unit", "length"), [("Bohrs", 0.529177), ("Angstroms", 1), ("", 1)])
def test_the_unit_of_a_cell(unit, length):
    Path("a.win").write_text(f"begin unit_cell_cart\n{unit}\n{CELL}\nend_unit_cell_cart")
    np.testing.assert_allclose(read_cell(Path("a.win")), length * VECTORS, rtol=1e-6)


def test_a_path_that_cannot_be_read_stops_nothing():
    Path("a.win").write_text("begin kpoint_path\nG 0 0 0 X half 0 0\nend kpoint_path")
    notes = []
    crystal = crystal_of(Path(write_model(NO_SYMMETRY)), {}, 2, notes.append)
    assert crystal.path is None and "'half' is not a number" in notes[-1]
