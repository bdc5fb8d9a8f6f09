"""The one reader of numeric tables, for hybridizations and densities of states."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.formats import headers
from heom_mpi.io.formats.fields import (
    PAIRED,
    cells_of,
    fields_of,
    number_of,
    separator_of,
    with_paired_parts,
)
from heom_mpi.io.formats.headers import Label, Layouts
from heom_mpi.io.formats.text import read_text

MOST_BYTES = 64 * 2**20
MOST_ROWS = 1_000_000
MOST_LINES = 3 * MOST_ROWS  # with empty ones
MOST_COLUMNS = 1000
MOST_FIELDS = 5_000_000
MOST_TITLE_LINES = 1000
LONGEST_LINE = 100_000
COMMENT = re.compile(r"#|!|%|//")
ERROR_CELL = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")  # a missing number, no comment
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity|\*+)", re.IGNORECASE)
PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
TYPOGRAPHY = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""}


Rows = list[tuple[int, list[str]]]  # each row's line, and its fields


@dataclass(frozen=True)
class TableOptions:
    """The config keys that settle what a table means. ``columns`` count from 1."""

    columns: tuple[int, ...] | None = None
    quantity: str | None = None
    steps: bool = False
    outside: str | None = None
    mirror: bool | None = None
    layout: str | None = None
    spin_order: str | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a text file, as ``values`` indexed (row, column).

    ``lines`` gives each row's line in the file at ``path``, and ``header`` the last text above the
    rows. If the header names the columns, ``names`` has all of its names. ``meanings`` then says
    what the first column and those of each element hold, and ``labels`` which elements they are.
    """

    path: Path
    values: Array
    lines: Array
    header: str
    names: tuple[str, ...] = ()
    meanings: tuple[str, ...] = ()
    labels: tuple[Label, ...] = ()

    def place(self, row: int) -> str:
        """Returns the file's name and the line of this row, for a message."""
        return f"{self.path}, line {self.lines[row]}"

    def error(self, row: int, cause: str) -> InputError:
        """Returns the error to raise for a row, which names its file and line."""
        return InputError(f"{self.place(row)}: {cause}")


def complex_columns(pairs: Array) -> Array:
    """Returns Re + i Im for each pair of columns."""
    return pairs[..., ::2] + 1j * pairs[..., 1::2]


def read_table(path: Path, columns: tuple[int, ...] | None = None, layouts: Layouts = ()) -> Table:
    """Returns the ``columns``, counted from 1, or those that the header names for a layout.

    The other columns may then hold anything.
    """
    return parsed_table(path, read_lines(path), columns, layouts)


def read_lines(path: Path) -> list[str]:
    """Returns the file's lines, with plain signs and spaces."""
    text = read_text(path, MOST_BYTES)
    if text.count("\n") > MOST_LINES:
        raise InputError(f"{path}: has more than the limit of {MOST_ROWS:,} rows")
    for typeset, plain in TYPOGRAPHY.items():
        text = text.replace(typeset, plain)
    return ERROR_CELL.sub("NaN", text).split("\n")


def parsed_table(
    path: Path, lines: list[str], columns: tuple[int, ...] | None = None, layouts: Layouts = ()
) -> Table:
    """Returns the table that these lines of a file hold, as ``read_table`` does."""
    _require_within_limits(path, lines)
    lines = [with_paired_parts(line) for line in lines]
    bodies = ((n, COMMENT.split(line, 1)[0].strip()) for n, line in enumerate(lines, 1) if line)
    numbered = [(n, body) for n, body in bodies if body.strip(',;\t "|')]
    separator = separator_of([body for _, body in numbered[len(numbered) // 2 :][:200]])
    names: tuple[str, ...] = ()
    if columns is None:
        for header, names, rows in _named_rows(lines, numbered, separator):
            with errors_in(str(path)):
                choice = headers.chosen_columns(list(names), layouts)
            if choice is not None:
                return _by_names(path, header, names, rows, choice)
    fields = [(number, fields_of(body, separator)) for number, body in numbered]
    first = _first_row(path, fields)
    width = _usual_width(fields[first:])
    if columns is not None and max(columns) > width:
        raise InputError(f"{path}, line {fields[first][0]}: has no column {max(columns)}")
    rows = [(number, _chosen(path, number, row, width, columns)) for number, row in fields[first:]]
    above = [line for line in lines[: fields[first][0] - 1] if re.search(r"\w", line)]
    return replace(_table(path, rows, above[-1] if above else ""), names=names)


def _require_within_limits(path: Path, lines: list[str]) -> None:
    """Refuses a table that is too large, before its fields take any memory."""
    if sum(map(bool, lines)) > MOST_ROWS:
        raise InputError(f"{path}: has more than the limit of {MOST_ROWS:,} rows")
    total = 0
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_LINE:
            raise InputError(
                f"{path}, line {number}: has more than the limit of {LONGEST_LINE:,} characters"
            )
        count = max(len(line.split()), line.count(","), line.count(";"), line.count("|"))
        if count > MOST_COLUMNS and not COMMENT.match(line):
            raise InputError(
                f"{path}, line {number}: has more than the limit of {MOST_COLUMNS:,} columns"
            )
        total += count
        if total > MOST_FIELDS:
            raise InputError(f"{path}: has more than the limit of {MOST_FIELDS:,} fields")


def _in_parts(path: Path, rows: Rows) -> Rows:
    """Returns the rows with two columns for each complex one, except for the first.

    The first is a frequency, which is real or imaginary, and keeps the part that is not zero.
    """
    paired = [
        any(PAIRED in field for field in column)
        for column in zip(*(r for _, r in rows), strict=True)
    ]
    if not any(paired):
        return rows
    found = []
    for number, row in rows:
        (real, imaginary), *others = ([*field.split(PAIRED), "0"][:2] for field in row)
        if number_of(real) and number_of(imaginary):
            raise InputError(f"{path}, line {number}: the frequency is neither real nor imaginary")
        values = []
        for parts, is_complex in zip(others, paired[1:], strict=True):
            values += parts if is_complex else parts[:1]
        found.append((number, [imaginary if number_of(imaginary) else real, *values]))
    return found


def _table(path: Path, rows: Rows, header: str) -> Table:
    """Returns the numbers of these rows. Complex ones are known to be Re Delta and Im Delta."""
    width = len(rows[0][1])
    values = _plain_numbers(rows)
    if values is None:
        rows = _in_parts(path, rows)
        values = np.array([[_finite(path, number, field) for field in row] for number, row in rows])
        _require_one_decimal_mark(path, rows)
    is_complex = width > 1 and values.shape[1] == 2 * width - 1
    return Table(
        path=path,
        values=values,
        lines=np.array([number for number, _ in rows]),
        header=header,
        meanings=("omega", "re_delta", "im_delta") if is_complex else (),
    )


def _plain_numbers(rows: Rows) -> Array | None:
    """Returns the values if all are finite and written as Python does, which reads faster."""
    fields = [row for _, row in rows]
    if PLAIN_NUMBERS.fullmatch("".join(map("".join, fields))):
        with suppress(ValueError):
            values = np.array(fields, dtype=float)
            return values if np.isfinite(values).all() else None
    return None


def _named_rows(
    lines: list[str], bodies: list[tuple[int, str]], separator: str | None
) -> Iterator[tuple[str, tuple[str, ...], Rows]]:
    """Yields each header that has a name for every column below it, its names, and those rows."""
    for start, header in _possible_headers(lines, bodies):
        below = [number for number, _ in bodies if number > start]
        middle = lines[below[len(below) // 2] - 1]
        mark = next((mark for mark in ";|\t," if mark in header and mark in middle), None)
        mark = None if mark == "\t" and "\t\t" in middle else mark  # tabs that only align
        if mark:
            names = cells_of(header, mark)
            rows = [(number, cells_of(lines[number - 1], mark)) for number in below]
        else:
            is_listed = "," in re.sub(r"[(\[][^)\]]{0,80}[)\]]", "", header)
            names = fields_of(header, ",") if is_listed else headers.spaced_names(header)
            rows = [
                (number, fields_of(body, separator)) for number, body in bodies if number > start
            ]
        width = _usual_width(rows)
        if len(names) == width - 1 and _counts_rows(rows):
            names = ["", *names]
        if len(names) == width:
            if mark and number_of(rows[len(rows) // 2][1][-1]) is None:
                # Text in the last column may hold the separator, or be left out.
                rows = [(number, [*row, ""][:width]) for number, row in rows]
            yield header, tuple(names), rows


def _by_names(
    path: Path, header: str, names: tuple[str, ...], rows: Rows, choice: headers.Choice
) -> Table:
    """Returns the chosen columns of the rows below a header, which may start with one of units."""
    columns = tuple(1 + column for column in choice.columns)
    first = next((k for k, (_, row) in enumerate(rows) if re.search(r"\d", "".join(row))), 0)
    picked = [(n, _chosen(path, n, row, len(names), columns)) for n, row in rows[first:]]
    table = _table(path, picked, header)
    meanings = (choice.meanings[0], *(table.meanings or choice.meanings)[1:])
    return replace(table, names=names, meanings=meanings, labels=choice.labels)


def _possible_headers(lines: list[str], bodies: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Returns the last two lines of text above the rows, with their numbers, nearest first.

    There are two since a line of units may follow the names.
    """
    first = next(
        (
            number
            for number, body in bodies[:MOST_TITLE_LINES]
            if sum(number_of(word) is not None for word in re.split(r'[\s,;|"]+', body)) > 1
            and not re.search("[=:]", body.partition(" ")[0])
        ),
        1,
    )
    texts = (
        (n, re.sub(r"^ *(#|!|%|//)+ *", "", line)) for n, line in enumerate(lines[: first - 1], 1)
    )
    return [(n, text) for n, text in texts if re.search(r"[^\W\d]", text)][:-3:-1]


def _counts_rows(rows: Rows) -> bool:
    """Returns whether the first column is an index: distinct whole numbers, none negative."""
    first = [row[0] for _, row in rows[1:]]
    return all(field.isdigit() for field in first) and len(set(first)) == len(first)


def _usual_width(fields: Rows) -> int:
    """Returns the number of fields in the middle row, which is far from any title."""
    return len(fields[len(fields) // 2][1]) if fields else 0


def _first_row(path: Path, fields: Rows) -> int:
    """Returns the index of the first row of data.

    Titles, headers and a count of rows are skipped, but not a row of data with a typo in it.
    """
    width = _usual_width(fields)
    for index, (_, row) in enumerate(fields):
        numeric = [
            number_of(field) is not None or bool(NOT_FINITE.fullmatch(field)) for field in row
        ]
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
    """Returns a row's fields in these ``columns``, or all; refuses a row of another width."""
    if len(row) != width:
        raise InputError(
            f"{path}, line {line}: has {len(row)} columns, but other rows have {width}; "
            "start a line of text with #"
        )
    return row if columns is None else [row[column - 1] for column in columns]


def _finite(path: Path, line: int, field: str) -> float:
    """Returns a field's number, and refuses text, NaN and infinity."""
    value = number_of(field)
    if value is None or not math.isfinite(value):
        shown = f"{field[:40]!r} is not a finite number" if field else "a field is empty"
        raise InputError(
            f"{path}, line {line}: {shown}; start a line of text with #, "
            "or leave out a column of text with the key columns"
        )
    return value


def _require_one_decimal_mark(path: Path, fields: Rows) -> None:
    """Refuses a table with both decimal marks, since one of them may separate thousands."""
    found = [next((n for n, row in fields if mark in "".join(row)), None) for mark in ",."]
    if found[0] and found[1]:
        raise InputError(
            f"{path}, line {max(found[0], found[1])}: the table has both a decimal comma "
            f"(line {found[0]}) and a decimal point (line {found[1]}); use one of them"
        )
