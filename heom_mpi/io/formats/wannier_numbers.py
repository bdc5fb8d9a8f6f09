"""The rows of numbers in a Wannier model's files, in the forms that Fortran accepts."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from heom_mpi.errors import InputError

MOST_NUMBERS = 12_000_000  # more than Wannier90 writes into a file of the largest size
MOST_FUNCTIONS = 64  # in a cell; the cost of a k-point grows like their cube
REPEATED = re.compile(
    r"(?:(\d{1,4})\*)?([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?)", re.I | re.ASCII
)


def records_of(path: Path, lines: list[str]) -> list[list[float]]:
    """Returns the numbers of each line below the title.

    As in Fortran, text may follow them, and 3*1 stands for 1 1 1.
    """
    records = []
    count = 0
    for line_number, line in enumerate(lines[1:], 2):
        row: list[float] = []
        for word in re.sub("[!#].*", "", line).replace(",", " ").split():
            match = REPEATED.fullmatch(word)
            if row and not re.match(r"[+-]?[\d.*]|nan$|inf(inity)?$", word, re.IGNORECASE):
                break
            value = float(match[2].lower().replace("d", "e")) if match else math.nan
            if not (match and math.isfinite(value)):
                raise InputError(
                    f"{path}, line {line_number}: {line.strip()[:60]!r} is not a row of numbers"
                )
            repeats = int(match[1] or 1)
            count += repeats
            if count > MOST_NUMBERS:
                raise InputError(f"{path}: has more than the limit of {MOST_NUMBERS:,} numbers")
            row += [value] * repeats
        if row:
            records.append(row)
    return records


def flat(records: Iterable[list[float]]) -> list[float]:
    """Returns the numbers of all the records in one list."""
    return [number for record in records for number in record]


def require_few_functions(count: int) -> None:
    """Refuses a cell of more than ``MOST_FUNCTIONS``."""
    if count > MOST_FUNCTIONS:
        raise InputError(
            f"is too large: it has {count} Wannier functions, and the limit is {MOST_FUNCTIONS}"
        )
