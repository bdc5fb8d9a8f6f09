"""The one reader of numeric tables, for hybridizations and densities of states."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.formats import headers
from heom_mpi.formats.text import read_text

MOST_BYTES = 64 * 2**20
MOST_ROWS = 1_000_000
MOST_TITLE_LINES, LONGEST_LINE = 1000, 100_000
COMMENT = re.compile(r"#|!|%|//")
ERROR_CELL = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")  # a missing number, no comment
NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|\*+)", re.IGNORECASE)
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""}
)
QUOTED = re.compile(r'"([^"]*)"')
# Complex numbers as NumPy, MATLAB and Julia write them, and as Fortran and C++ do. Each becomes one
# field, with a mark between its parts.
_PART, PAIRED = r"[\d.]{1,40}(?:[eEdD][+-]?\d{1,3})?", "\u2220"
COMPLEX = re.compile(
    rf"\(?([+-]?{_PART}) ?([+-]) ?(-?{_PART})(?:j|im?)\b\)?"
    rf"|\( *(?=[+-]?\d*\.)([+-]?{_PART}) *, *([+-]?{_PART}) *\)"
)


Rows = list[tuple[int, list[str]]]  # each row's line, and its fields
Layouts = tuple[tuple[str, ...], ...]


@dataclass(frozen=True, eq=False)
class Table:
    """``lines`` gives each row's line in the file, and ``header`` the last text above the rows.

    ``meanings`` has an entry for each column if the header's names chose them.
    """

    path: Path
    values: Array
    lines: Array
    header: str
    meanings: tuple[str, ...] = ()

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")


def read_table(path: Path, columns: tuple[int, ...] | None = None, layouts: Layouts = ()) -> Table:
    """The ``columns``, counted from 1; or those that the header names for one of the ``layouts``.

    The other columns may then hold anything.
    """
    text = ERROR_CELL.sub("NaN", read_text(path, MOST_BYTES).translate(TYPOGRAPHY))
    lines = (COMPLEX.sub(_paired, text) if re.search(r"\d(j|im?| *\))", text) else text).split("\n")
    if sum(map(bool, lines)) > MOST_ROWS:
        raise InputError(f"{path}: has more than the limit of {MOST_ROWS:,} rows")
    bodies = ((n, COMMENT.split(line, 1)[0].strip()) for n, line in enumerate(lines, 1) if line)
    numbered = [(n, body) for n, body in bodies if body.strip(',;\t "|')]
    separator = _separator([body for _, body in numbered[len(numbered) // 2 :][:200]])
    if columns is None and (named := _by_names(path, lines, numbered, separator, layouts)):
        return named
    fields = [(number, _fields(body, separator)) for number, body in numbered]
    first = _first_row(path, fields)
    width = _usual_width(fields[first:])
    if columns is not None and max(columns) > width:
        raise InputError(f"{path}, line {fields[first][0]}: has no column {max(columns)}")
    rows = [(number, _chosen(path, number, row, width, columns)) for number, row in fields[first:]]
    above = [line for line in lines[: fields[first][0] - 1] if re.search(r"\w", line)]
    return _table(path, rows, above[-1] if above else "")


def _paired(match: re.Match[str]) -> str:
    if match[1] is None:
        return f"{match[4]}{PAIRED}{match[5]}"
    is_negative = (match[2] == "-") != match[3].startswith("-")
    return f"{match[1]}{PAIRED}{'-' * is_negative}{match[3].lstrip('-')}"


def _in_parts(path: Path, rows: Rows) -> Rows:
    """Two columns for each complex one. The first is a frequency, which is real or imaginary."""
    paired = [
        any(PAIRED in field for field in column)
        for column in zip(*(r for _, r in rows), strict=True)
    ]
    if not any(paired):
        return rows
    found = []
    for number, row in rows:
        (real, imaginary), *others = ([*field.split(PAIRED), "0"][:2] for field in row)
        if _number(real) and _number(imaginary):
            raise InputError(f"{path}, line {number}: the frequency is neither real nor imaginary")
        values = [
            part
            for parts, both in zip(others, paired[1:], strict=True)
            for part in parts[: 1 + both]
        ]
        found.append((number, [imaginary if _number(imaginary) else real, *values]))
    return found


def _table(path: Path, rows: Rows, header: str, meanings: tuple[str, ...] = ()) -> Table:
    rows = _in_parts(path, rows)
    values = np.array([[_finite(path, number, field) for field in row] for number, row in rows])
    _require_one_decimal_mark(path, rows)
    return Table(
        path=path,
        values=values,
        lines=np.array([number for number, _ in rows]),
        header=header,
        meanings=meanings,
    )


def _by_names(
    path: Path,
    lines: list[str],
    bodies: list[tuple[int, str]],
    separator: str | None,
    layouts: Layouts,
) -> Table | None:
    """The columns that the header names, if it has a name for each column of the rows below it."""
    for start, header in _possible_headers(lines, bodies):
        below = [number for number, _ in bodies if number > start]
        middle = lines[below[len(below) // 2] - 1]
        mark = next((mark for mark in ";|\t," if mark in header and mark in middle), None)
        mark = None if mark == "\t" and "\t\t" in middle else mark  # tabs that only align
        if mark:
            names = _cells(header, mark)
            rows = [(number, _cells(lines[number - 1], mark)) for number in below]
        else:
            names = _fields(header, ",") if "," in header else headers.spaced_names(header)
            rows = [(number, _fields(body, separator)) for number, body in bodies if number > start]
        width = _usual_width(rows)
        if len(names) == width - 1 and _counts_rows(rows):
            names = ["", *names]
        chosen = headers.chosen_columns(names, layouts) if len(names) == width else None
        if chosen is None:
            continue
        if mark:  # text in the last column may hold the separator, or be left out
            last = max(chosen.values())
            if last < width - 1 and _number(rows[len(rows) // 2][1][-1]) is None:
                rows = [(n, [*row, ""][:width]) for n, row in rows]
        columns = tuple(1 + column for column in chosen.values())
        first = next((k for k, (_, row) in enumerate(rows) if re.search(r"\d", "".join(row))), 0)
        picked = [(n, _chosen(path, n, row, width, columns)) for n, row in rows[first:]]
        return _table(path, picked, header, tuple(chosen))
    return None


def _possible_headers(lines: list[str], bodies: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The last lines of text above the rows, nearest first; units may follow the names."""
    first = next(
        (
            number
            for number, body in bodies[:MOST_TITLE_LINES]
            if sum(_number(word) is not None for word in re.split(r'[\s,;|"]+', body)) > 1
            and not re.search("[=:]", body.partition(" ")[0])
        ),
        1,
    )
    texts = (
        (n, re.sub(r"^ *(#|!|%|//)+ *", "", line)) for n, line in enumerate(lines[: first - 1], 1)
    )
    return [(n, text) for n, text in texts if re.search(r"[^\W\d]", text)][:-3:-1]


def _cells(line: str, mark: str) -> list[str]:
    """Unlike ``_fields``, this keeps empty cells, and comment marks inside text."""
    cells = next(csv.reader([line[:LONGEST_LINE]], delimiter=mark, skipinitialspace=True))
    return [re.sub(r"(?<=\d)\s*(#|!|//).*", "", cell).strip(" \t'") for cell in cells]


def _counts_rows(rows: Rows) -> bool:
    """Whether the first column is an index: distinct whole numbers, none of them negative."""
    first = [row[0] for _, row in rows[1:]]
    return all(field.isdigit() for field in first) and len(set(first)) == len(first)


def _separator(sample: list[str]) -> str | None:
    """A semicolon, bar or comma, or None for white space. Only a comma rules out decimal commas."""
    bare = [QUOTED.sub("0", line) for line in sample]
    for mark in ";|":
        if any(mark in line for line in bare):
            return mark
    for line in bare:
        words = line.split()
        if "," in line and (len(words) == 1 or any("," in (word[0], word[-1]) for word in words)):
            return ","
    return None


def _fields(line: str, separator: str | None) -> list[str]:
    if '"' in line:  # a quoted comma is a decimal one; a full-width comma stands in for it
        line = QUOTED.sub(lambda match: match[1].replace(",", "\uff0c"), line)
    parts = line.strip(f"{separator or ''} \t").split(separator)
    return [part.strip(" \t'").replace("\uff0c", ",") for part in parts]


def _number(field: str) -> float | None:
    match = NUMBER.fullmatch(field.partition(PAIRED)[0].replace(",", ".", 1))
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def _usual_width(fields: Rows) -> int:
    return len(fields[len(fields) // 2][1]) if fields else 0


def _first_row(path: Path, fields: Rows) -> int:
    """Skip titles, headers and a count of rows, but not a row of data with a typo in it."""
    width = _usual_width(fields)
    for index, (_, row) in enumerate(fields):
        numeric = [_number(field) is not None or bool(NOT_FINITE.fullmatch(field)) for field in row]
        if len(row) == 1 and row[0] == str(len(fields) - index - 1):
            continue
        # A title may hold a whole number or an assignment, but no other number.
        decimal = any(ok and not field.isdigit() for ok, field in zip(numeric, row, strict=True))
        damaged = decimal and not re.search("[=:]", "".join(row))
        if damaged and len(row) > width > 1 and all(numeric[-width:]):
            return index
        damaged |= numeric[0] or all(re.match(r"\W{0,2}\d", field) for field in row)
        if all(numeric) or (len(row) == width and damaged):
            return index
    raise InputError(f"{path}: holds no rows of numbers")


def _chosen(
    path: Path, line: int, row: list[str], width: int, columns: tuple[int, ...] | None
) -> list[str]:
    if len(row) != width:
        raise InputError(
            f"{path}, line {line}: has {len(row)} columns, but other rows have {width}; "
            "start a line of text with #"
        )
    return row if columns is None else [row[column - 1] for column in columns]


def _finite(path: Path, line: int, field: str) -> float:
    value = _number(field)
    if value is None or not math.isfinite(value):
        shown = f"{field[:40]!r} is not a finite number" if field else "a field is empty"
        raise InputError(
            f"{path}, line {line}: {shown}; start a line of text with #, "
            "or leave out a column of text with the key columns"
        )
    return value


def _require_one_decimal_mark(path: Path, fields: Rows) -> None:
    """With both marks in use, one of them may separate thousands."""
    found = [next((n for n, row in fields if mark in "".join(row)), None) for mark in ",."]
    if found[0] and found[1]:
        raise InputError(
            f"{path}, line {max(found[0], found[1])}: the table has both a decimal comma "
            f"(line {found[0]}) and a decimal point (line {found[1]}); use one of them"
        )
