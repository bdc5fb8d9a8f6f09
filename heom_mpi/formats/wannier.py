"""Wannier90's hoppings: ``_hr.dat`` and ``_wsvec.dat``."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.formats.numeric_table import MOST_BYTES
from heom_mpi.formats.text import read_text
from heom_mpi.lattice.tight_binding import TightBinding

MOST_CELLS_AWAY = 1000


def companion(hr_file: Path, ending: str) -> Path | None:
    """Another file of the same seed name, such as that which ends in ".win", if it exists."""
    seed = re.sub(r"(_hr)?\.[^.]*$", "", hr_file.name, flags=re.IGNORECASE)
    return path if (path := hr_file.with_name(seed + ending)).is_file() else None


def _numbers(path: Path, lines: list[str]) -> list[float]:
    """All numbers below the title."""
    numbers: list[float] = []
    for line_number, line in enumerate(lines[1:], 2):
        try:
            row = [float(word) for word in line.lower().replace("d", "e").split()]
        except ValueError:
            row = [np.nan]
        if not np.isfinite(row).all():
            raise InputError(
                f"{path}, line {line_number}: {line.strip()[:60]!r} is not a row of numbers"
            )
        numbers += row
    return numbers


def read_hr(path: Path) -> TightBinding:
    """A title, the numbers of orbitals and cells, the degeneracies, then R, m, n, Re H, Im H."""
    numbers = _numbers(path, read_text(path, MOST_BYTES).split("\n"))
    orbitals, cells = (int(count) for count in [*numbers, 0, 0][:2])
    if min(orbitals, cells) < 1 or len(numbers) != 2 + cells + 7 * cells * orbitals**2:
        raise InputError(
            f"{path}: is not a whole Wannier90 _hr.dat file: its header announces {orbitals} "
            f"orbitals and {cells} cells, which does not match its {len(numbers)} numbers"
        )
    degeneracy = np.array(numbers[2 : 2 + cells])
    rows = np.array(numbers[2 + cells :]).reshape(cells, orbitals**2, 7)
    vectors, pairs = rows[:, 0, :3].astype(int), rows[..., 3:5].astype(int) - 1
    in_order = (
        rows[..., :3] == vectors[:, None]
    ).all() and 0 <= pairs.min() <= pairs.max() < orbitals
    distinct = len(np.unique(vectors, axis=0)) == cells and np.abs(vectors).max() < MOST_CELLS_AWAY
    if degeneracy.min() < 1 or not (in_order and distinct):
        raise InputError(f"{path}: its rows are not grouped by cell, or an index is out of range")
    hoppings = np.zeros((cells, orbitals, orbitals), dtype=complex)
    values = (rows[..., 5] + 1j * rows[..., 6]) / degeneracy[:, None]
    hoppings[np.arange(cells)[:, None], pairs[..., 0], pairs[..., 1]] = values
    return _hermitian(path, dict(zip(map(tuple, vectors.tolist()), hoppings, strict=True)))


def _hermitian(path: Path, by_cell: dict[tuple[int, ...], Array]) -> TightBinding:
    zero, largest = 0 * next(iter(by_cell.values())), np.abs(list(by_cell.values())).max()
    cells = np.unique([*by_cell, *np.negative(list(by_cell))], axis=0)
    own = np.array([by_cell.get(tuple(cell), zero) for cell in cells])
    partners = own[::-1].conj().swapaxes(1, 2)
    if (errors := np.abs(own - partners).max(axis=(1, 2))).max() > 1e-4 * largest:
        cell = cells[errors.argmax()].tolist()
        raise InputError(f"{path}: H(R) is not the adjoint of H(-R) for R = {cell}")
    return TightBinding(cells=cells, hoppings=(own + partners) / 2)


def with_shortest_bonds(model: TightBinding, path: Path) -> TightBinding:
    """Share each hopping among the cells that a ``_wsvec.dat`` file adds to its own.

    After a title, that has R, m and n, the number of shifts, and the shifts, for each hopping.
    """
    lines = read_text(path, MOST_BYTES).split("\n")
    if re.search(r"write_ndegen_applied\s*=\s*\.?t", lines[0], re.IGNORECASE):
        return model  # the _hr.dat file has the shifts already
    numbers, place, seen = [int(number) for number in _numbers(path, lines)], 0, set()
    given = dict(zip(map(tuple, model.cells.tolist()), model.hoppings, strict=True))
    shared: dict[tuple[int, ...], Array] = defaultdict(lambda: 0 * model.hoppings[0])
    while place + 6 <= len(numbers):
        x, y, z, m, n, count = numbers[place : place + 6]
        shifts = numbers[place + 6 : place + 6 + 3 * count]
        known = (x, y, z) in given and 0 < min(m, n) <= max(m, n) <= model.size
        if not (known and len(shifts) == 3 * count > 0) or (x, y, z, m, n) in seen:
            break
        for dx, dy, dz in zip(shifts[::3], shifts[1::3], shifts[2::3], strict=True):
            shared[x + dx, y + dy, z + dz][m - 1, n - 1] += given[x, y, z][m - 1, n - 1] / count
        seen.add((x, y, z, m, n))
        place += 6 + 3 * count
    if place != len(numbers) or len(seen) != model.hoppings.size:
        raise InputError(
            f"{path}: does not belong to this _hr.dat file, or is cut short: it has shifts for "
            f"{len(seen)} of its {model.hoppings.size} hoppings"
        )
    return _hermitian(path, dict(shared))


def hr_text(model: TightBinding, title: str) -> str:
    count = len(model.cells)
    lines = [title, f"{model.size:12d}", f"{count:12d}"]
    lines += ["    1" * min(15, count - first) for first in range(0, count, 15)]
    for cell, matrix in zip(model.cells, model.hoppings, strict=True):
        for n, m in np.ndindex(matrix.shape):
            indices = "".join(f"{index:5d}" for index in (*cell, m + 1, n + 1))
            lines.append(f"{indices}{matrix[m, n].real + 0:12.6f}{matrix[m, n].imag + 0:12.6f}")
    return "\n".join(lines) + "\n"
