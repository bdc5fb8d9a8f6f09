"""A Wannier model's hoppings: Wannier90's ``_hr.dat``, ``_tb.dat`` and ``_wsvec.dat``, or H(k)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.formats.numeric_table import MOST_BYTES
from heom_mpi.io.formats.text import read_text
from heom_mpi.io.formats.wannier_cell import checked_cell, is_set
from heom_mpi.io.formats.wannier_grid import grid_header, grid_hoppings
from heom_mpi.io.formats.wannier_numbers import flat, records_of, require_few_functions
from heom_mpi.physics.lattice.tight_binding import TightBinding

COMPANIONS = ("_wsvec.dat", ".win", ".wout", "_centres.xyz")
HERMITIAN = 1e-4  # of the largest element: how far H(R) may be from the adjoint of H(-R)


def companion(hr_file: Path, ending: str) -> Path | None:
    """Returns the file of the same seed name with this ending, such as ".win", if it exists."""
    seed = re.sub(r"(_hr|_tb)?\.[^.]*$", "", hr_file.name, flags=re.IGNORECASE)
    path = hr_file.parent / (seed + ending)
    return path if path.is_file() else None


def has_spinors(hr_file: Path) -> bool:
    """Returns whether a ``.win`` file of the same seed name has ``spinors = true``."""
    settings = companion(hr_file, ".win")
    return settings is not None and is_set(settings, "spinors")


def read_hr(path: Path) -> TightBinding:
    """Returns the model in a ``_hr.dat`` or ``_tb.dat`` file, or in one of H(k) on a grid."""
    lines = read_text(path, MOST_BYTES).split("\n")
    records = records_of(path, lines)
    widths = [len(record) for record in records[:4]]
    with errors_in(str(path)):
        if widths == [3, 3, 3, 1]:
            return _hermitian(_from_tb(records))
        # A title of numbers alone is a header if a k-point follows it.
        header = grid_header(lines[0])
        if header and widths and widths[0] >= 3:
            cells, hoppings = grid_hoppings(flat(records), *header)
            return _hermitian(TightBinding(cells=cells, hoppings=hoppings))
        return _hermitian(_from_hr(records))


def _read(records: Iterator[list[float]], count: int) -> list[float]:
    """Returns so many numbers. As in Fortran, the rest of their last line is skipped."""
    found: list[float] = []
    while len(found) < count and (record := next(records, None)):
        found += record
    return [*found, 0.0][:count]


def _header_and_body(records: list[list[float]]) -> tuple[int, Array, Array]:
    """Returns the number of functions, the degeneracy of each cell, and all further numbers."""
    numbers = flat(records)
    size, cells = (int(count) for count in [*numbers, 0, 0][:2])
    if len(numbers) != 2 + cells + 7 * cells * size**2:
        rest = iter(records)
        size, cells = (int(_read(rest, 1)[0]) for _ in range(2))
        numbers = [size, cells, *_read(rest, max(cells, 0)), *flat(rest)]
    require_few_functions(size)
    if min(size, cells) < 1 or len(numbers) <= 2 + cells:
        raise _not_whole(size, cells)
    return size, np.array(numbers[2 : 2 + cells]), np.array(numbers[2 + cells :])


def _not_whole(size: int, cells: int, advice: str = "") -> InputError:
    """Returns the error for a file whose rows do not fit its header."""
    return InputError(
        f"is not a whole Wannier90 file: its header announces {size} orbitals and {cells} cells, "
        f"which does not match its rows{advice}"
    )


def _from_hr(records: list[list[float]]) -> TightBinding:
    """Returns the model of a header and of rows R, m, n, Re H, Im H."""
    size, degeneracies, body = _header_and_body(records)
    if len(body) % 7 or len(body) > 7 * len(degeneracies) * size**2:
        raise _not_whole(size, len(degeneracies))
    return _from_rows(size, degeneracies, body.reshape(-1, 7))


def _from_tb(records: list[list[float]]) -> TightBinding:
    """Returns the model of a unit cell, a header, a block of H for each R, and those of r."""
    size, degeneracies, body = _header_and_body(records[3:])
    cells = len(degeneracies)
    of_hoppings = cells * (3 + 4 * size**2)
    if len(body) not in (of_hoppings, of_hoppings + cells * (3 + 8 * size**2)):
        raise _not_whole(size, cells)
    with errors_in("the unit cell"):
        vectors = checked_cell(records[:3])
    model = _from_rows(size, degeneracies, _with_cells(body[:of_hoppings], cells, size))
    positions = _with_cells(body[of_hoppings:], cells, size)
    own = positions[~positions[:, :3].any(axis=1) & (positions[:, 3] == positions[:, 4])]
    centers = own[np.argsort(own[:, 3]), 5::2] @ np.linalg.inv(vectors)
    return replace(model, vectors=vectors, centers=centers if len(own) == size else None)


def _with_cells(numbers: Array, cells: int, size: int) -> Array:
    """Returns rows that each start with R, from blocks that have it once."""
    if not len(numbers):
        return np.zeros((0, 11))
    blocks = numbers.reshape(cells, -1)
    return np.hstack(
        [np.repeat(blocks[:, :3], size**2, axis=0), blocks[:, 3:].reshape(cells * size**2, -1)]
    )


def _from_rows(size: int, degeneracies: Array, rows: Array) -> TightBinding:
    """Returns the model of rows R, m, n, Re H, Im H in any order. Zeros may be left out."""
    indices = _whole(rows[:, :5])
    pairs = indices[:, 3:] - 1
    if degeneracies.min() < 1 or pairs.min() < 0 or pairs.max() >= size:
        raise _not_whole(size, len(degeneracies), ": a degeneracy or an orbital is out of range")
    distinct, repeats = np.unique(indices, axis=0, return_counts=True)
    if repeats.max() > 1:
        raise InputError(f"has two rows for R, m, n = {distinct[repeats.argmax()].tolist()}")
    cells, first, owner = np.unique(indices[:, :3], True, True, axis=0)
    places = np.argsort(np.argsort(first))[owner.ravel()]  # of each row's cell, in the file's order
    is_sparse = len(rows) < len(degeneracies) * size**2
    if len(cells) > len(degeneracies) or (is_sparse and _is_cut(indices, size, len(degeneracies))):
        raise _not_whole(size, len(degeneracies), ". If it is complete, list the rows of zeros too")
    if np.ptp(degeneracies) and not (len(cells) == len(degeneracies) and _in_step(places, pairs)):
        raise InputError(
            "its degeneracies differ, and its rows do not tell which cell has which; "
            "list every cell, in the order of the degeneracies"
        )
    values = (rows[:, 5] + 1j * rows[:, 6]) / degeneracies[places]
    return TightBinding.of_elements(size, indices[:, :3], pairs, values)


def _whole(numbers: Array) -> IntArray:
    """Returns these indices as integers."""
    if (numbers % 1).any() or np.abs(numbers).max(initial=0) > 2**31:
        raise InputError("is not a whole Wannier90 file: a cell or an orbital is no small integer")
    return numbers.astype(int)


def _in_step(places: IntArray, pairs: IntArray) -> bool:
    """Returns whether the rows of every element (m, n) go through the cells in the same order."""
    order = np.lexsort(pairs.T)
    is_next_element = np.diff(pairs[order], axis=0).any(axis=1)
    return bool((is_next_element | (np.diff(places[order]) > 0)).all())


def _is_cut(indices: IntArray, size: int, announced: int) -> bool:
    """Returns whether a file with too few rows may have lost its end, and not only its zeros.

    Leaving out zeros keeps the partner (-R, n, m) of each row. But so does a cut between two shells
    of neighbours, so the file must show one more sign that it is whole.
    """
    partners = np.hstack([-indices[:, :3], indices[:, [4, 3]]])
    if len(np.unique(np.vstack([indices, partners]), axis=0)) > len(indices):
        return True
    cells, first, counts = np.unique(indices[:, :3], True, return_counts=True, axis=0)
    if (np.delete(counts, first.argmax()) < size**2).any():
        return False  # rows are missing before the last cell too
    # Sorted cells end on the partner of the first. Those of one bond may be sorted by chance.
    is_sorted = len(cells) > 3 and bool((np.diff(first) > 0).all())
    if counts.min() < size**2 and not is_sorted:
        return True
    if announced == np.count_nonzero(cells.any(axis=1)) + 1:
        return False  # at most R = 0 is missing
    # Otherwise the header must count a box of cells around the hoppings.
    reach = np.abs(cells).max(axis=0)
    if is_sorted:
        return not _holds_box(announced, (2 * reach + 1).tolist())
    has_corner = (np.abs(cells) == reach).all(axis=1).any()
    return not (has_corner and announced == np.prod(2.0 * reach + 1))


def _holds_box(count: int, sides: list[int]) -> bool:
    """Returns whether the count is a product of odd numbers that are at least these sides."""
    if len(sides) == 1:
        return count % 2 == 1 and count >= sides[0]
    divisors = (side for side in range(sides[0], count + 1, 2) if count % side == 0)
    return any(_holds_box(count // side, sides[1:]) for side in divisors)


def _hermitian(model: TightBinding) -> TightBinding:
    """Returns the model with (H(R) + H(-R)†) / 2, if those two agree. It has the cell R = 0."""
    cells = np.vstack([model.cells, -model.cells, [0, 0, 0]])
    cells, owner = np.unique(cells, axis=0, return_inverse=True)
    own = np.zeros((len(cells), model.size, model.size), dtype=complex)
    own[owner.ravel()[: len(model.cells)]] = model.hoppings
    partners = own[::-1].conj().swapaxes(1, 2)
    errors = np.abs(own - partners).max(axis=(1, 2))
    if errors.max() > HERMITIAN * np.abs(own).max():
        cell = cells[errors.argmax()].tolist()
        raise InputError(f"H(R) is not the adjoint of H(-R) for R = {cell}")
    return replace(model, cells=cells, hoppings=(own + partners) / 2)


def with_shortest_bonds(model: TightBinding, path: Path) -> TightBinding:
    """Returns the model with each hopping shared among the cells that a ``_wsvec.dat`` file gives.

    After a title, that has R, m and n, the number of shifts, and the shifts, for each hopping.
    """
    lines = read_text(path, MOST_BYTES).split("\n")
    if re.search(r"write_ndegen_applied\s*=\s*\.?t", lines[0], re.IGNORECASE):
        return model  # the _hr.dat file has the shifts already
    numbers = flat(records_of(path, lines))
    waiting = {
        (*model.cells[cell].tolist(), m + 1, n + 1): model.hoppings[cell, m, n]
        for cell, m, n in np.argwhere(model.hoppings).tolist()
    }
    needed = len(waiting)
    known = set(map(tuple, model.cells.tolist()))
    rows, values = [], []
    place = 0
    while place + 6 <= len(numbers):
        x, y, z, m, n, count = map(int, numbers[place : place + 6])
        shifts = numbers[place + 6 : place + 6 + 3 * count]
        is_known = (x, y, z) in known and 0 < min(m, n) <= max(m, n) <= model.size
        if not (is_known and len(shifts) == 3 * count > 0):
            break
        value = waiting.pop((x, y, z, m, n), 0) / count
        for dx, dy, dz in zip(shifts[::3], shifts[1::3], shifts[2::3], strict=True):
            rows.append((x + dx, y + dy, z + dz, m - 1, n - 1))
            values.append(value)
        place += 6 + 3 * count
    with errors_in(str(path)):
        if place != len(numbers) or waiting or not rows:
            raise InputError(
                "does not belong to this _hr.dat file, or is cut short: it has shifts for "
                f"{needed - len(waiting)} of its {needed} hoppings"
            )
        cells, pairs = np.hsplit(_whole(np.array(rows)), [3])
        shared = TightBinding.of_elements(model.size, cells, pairs, np.array(values))
        return _hermitian(replace(model, cells=shared.cells, hoppings=shared.hoppings))


def hr_text(model: TightBinding, title: str) -> str:
    """Returns the model as the text of a ``_hr.dat`` file, in which every degeneracy is 1."""
    count = len(model.cells)
    lines = [title, f"{model.size:12d}", f"{count:12d}"]
    lines += ["    1" * min(15, count - first) for first in range(0, count, 15)]
    for cell, matrix in zip(model.cells, model.hoppings, strict=True):
        for n, m in np.ndindex(matrix.shape):
            indices = "".join(f"{index:5d}" for index in (*cell, m + 1, n + 1))
            lines.append(f"{indices}{matrix[m, n].real + 0:12.6f}{matrix[m, n].imag + 0:12.6f}")
    return "\n".join(lines) + "\n"
