"""The table of a drive: a column of times, and one of values."""

import re
from pathlib import Path

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.errors import InputError
from heom_mpi.io.formats.numeric_table import read_table

MOST_ROWS = 100_001  # the integrator stops at each
LARGEST = 1e12
TIME = re.compile(r"(t|time)\b.*", re.IGNORECASE)  # the name of its column in a header


def read_drive(path: Path, columns: tuple[int, ...] | None) -> tuple[RealGrid, Array]:
    """Returns the ascending times and the values of a table, from two ``columns`` or its only two.

    A time may stand twice, for a jump.
    """
    table = read_table(path, columns)
    rows, width = table.values.shape
    if width != 2:
        advice = "; choose them with the key columns" if width > 2 and not columns else ""
        raise InputError(f"{path}: needs two real columns, time and value, not {width}{advice}")
    if not 2 <= rows <= MOST_ROWS:
        raise InputError(f"{path}: needs 2 to {MOST_ROWS:,} rows, not {rows:,}")
    times, values = table.values.T
    if [bool(TIME.fullmatch(name)) for name in table.names] == [False, True]:
        times, values = values, times
    faults = {
        f"a number is beyond {LARGEST:g}": np.abs(table.values).max(axis=1) > LARGEST,
        "the times must ascend, and this one is earlier than the last": _steps(times, 1) < 0,
        "a time may stand twice, for a jump, but not three times": _steps(times, 2) == 0,
    }
    for cause, is_faulty in faults.items():
        if is_faulty.any():
            raise table.error(int(is_faulty.argmax()), cause)
    if times[0] > 0 and values[0] != 0:
        raise table.error(
            0, "the drive is unknown before this time; begin at the time 0, or with the value 0"
        )
    return times, values


def _steps(times: RealGrid, rows: int) -> Array:
    """Returns how much later each time is than the one so many rows above it, if there is one."""
    return times - np.concatenate([np.full(rows, -np.inf), times[:-rows]])
