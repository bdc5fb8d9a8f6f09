"""Wannier90's ``_hr.dat`` files."""

from pathlib import Path

import numpy as np

from heom_mpi.errors import InputError
from heom_mpi.formats.numeric_table import MOST_BYTES
from heom_mpi.formats.text import read_text
from heom_mpi.lattice.tight_binding import TightBinding


def read_hr(path: Path) -> TightBinding:
    """A title, the numbers of orbitals and cells, the degeneracies, then R, m, n, Re H, Im H."""
    numbers: list[float] = []
    for line_number, line in enumerate(read_text(path, MOST_BYTES).split("\n")[1:], 2):
        try:
            row = [float(word) for word in line.lower().replace("d", "e").split()]
        except ValueError:
            row = [np.nan]
        if not np.isfinite(row).all():
            raise InputError(
                f"{path}, line {line_number}: {line.strip()[:60]!r} is not a row of numbers"
            )
        numbers += row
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
    if degeneracy.min() < 1 or not in_order:
        raise InputError(f"{path}: its rows are not grouped by cell, or an index is out of range")
    hoppings = np.zeros((cells, orbitals, orbitals), dtype=complex)
    values = (rows[..., 5] + 1j * rows[..., 6]) / degeneracy[:, None]
    hoppings[np.arange(cells)[:, None], pairs[..., 0], pairs[..., 1]] = values
    by_cell = dict(zip(map(tuple, vectors), hoppings, strict=True))
    for vector, matrix in zip(vectors, hoppings, strict=True):
        partner = by_cell.get(tuple(-vector), 0 * matrix)
        if np.abs(matrix - partner.conj().T).max() > 1e-4 * np.abs(hoppings).max():
            raise InputError(f"{path}: H(R) is not the adjoint of H(-R) for R = {vector.tolist()}")
    return TightBinding(vectors, hoppings)
