"""The total density of states in VASP's DOSCAR.

Line 4 reads CAR, and line 6 has E_max, E_min, the number of energies and the Fermi energy. Rows of
(energy, DOS, integrated DOS) follow, with the last two for each spin if ISPIN = 2. The projections
on each ion come after them, each under a copy of line 6.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from heom_mpi.errors import InputError
from heom_mpi.io.formats.numeric_table import Table, parsed_table

HEADER_LINES = 6
# From 10,000 energies on, their number touches the eight decimals of E_min.
SIZES = re.compile(r"\s*\S+\s+(?:\S+\s+|-?\d+\.\d{8})(\d{1,9})\s+\S+\s+\S+\s*")


def is_doscar(lines: list[str]) -> bool:
    """Returns whether these lines start with a DOSCAR's header."""
    return len(lines) > HEADER_LINES and lines[3].strip() == "CAR"


def total_density(path: Path, lines: list[str], columns: tuple[int, ...] | None) -> Table:
    """Returns the energies and the total DOS of each spin, or the two ``columns`` of those."""
    sizes = SIZES.fullmatch(lines[HEADER_LINES - 1][:200])
    if not sizes:
        raise InputError(f"{path}, line 6: a DOSCAR has E_max, E_min, NEDOS, E_Fermi and 1 here")
    count = int(sizes[1])
    table = parsed_table(path, [""] * HEADER_LINES + lines[HEADER_LINES : HEADER_LINES + count])
    if table.values.shape not in ((count, 3), (count, 5)) or count < 3:
        raise table.error(
            -1,
            f"the DOSCAR's total density of states has {len(table.values)} rows of "
            f"{table.values.shape[1]} columns, but needs {count} of 3 or 5",
        )
    spins = table.values.shape[1] // 2
    allowed = [(1, 2 + spin) for spin in range(spins)]
    if columns is not None and columns not in allowed:
        raise table.error(
            0,
            f"the DOSCAR's total density of states is in columns = "
            f"{' or '.join(str(list(pair)) for pair in allowed)}; for a projection, copy its "
            "rows into a file of their own",
        )
    # VASP takes differences of the integrated DOS, so the first row has all states below E_min.
    energies, density, integrated = table.values[:, [0, 1, 1 + spins]].T
    step = np.ptp(energies) / (count - 1)
    first = int(integrated[0] > 0 and np.isclose(density[0] * step, integrated[0], 0.02, 0))
    kept = np.arange(1 + spins) if columns is None else np.array(columns) - 1
    return replace(
        table, values=table.values[first:, kept], lines=table.lines[first:], meanings=("omega",)
    )
