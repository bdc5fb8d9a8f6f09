"""The fields in a line of a table, and the numbers that they spell."""

import csv
import re

NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
QUOTED = re.compile(r'"([^"]*)"')
# Complex numbers as NumPy, MATLAB and Julia write them, and as Fortran and C++ do. Each becomes one
# field, with a mark between its parts.
PAIRED = "\u2220"
_PART = r"[\d.]{1,40}(?:[eEdD][+-]?\d{1,3})?"
COMPLEX = re.compile(
    rf"\(?([+-]?(?<![\d.]){_PART}) ?([+-]) ?(-?{_PART})(?:j|im?)\b\)?"
    rf"|\( *(?=[+-]?\d*\.)([+-]?{_PART}) *, *([+-]?{_PART}) *\)"
)
COMPLEX_END = re.compile(r"\d(j|im?| ?\))")


def with_paired_parts(line: str) -> str:
    """Returns the line with each complex number as one field, its parts joined by PAIRED."""
    return COMPLEX.sub(_paired, line) if COMPLEX_END.search(line) else line


def _paired(match: re.Match[str]) -> str:
    """Returns a match of COMPLEX as its real part, PAIRED, and its imaginary part."""
    if match[1] is None:
        return f"{match[4]}{PAIRED}{match[5]}"
    is_negative = (match[2] == "-") != match[3].startswith("-")
    sign = "-" if is_negative else ""
    return f"{match[1]}{PAIRED}{sign}{match[3].lstrip('-')}"


def separator_of(sample: list[str]) -> str | None:
    """Returns a semicolon, bar or comma, or None for white space.

    Only a comma rules out decimal commas.
    """
    bare = [QUOTED.sub("0", line) for line in sample]
    for mark in ";|":
        if any(mark in line for line in bare):
            return mark
    for line in bare:
        words = line.split()
        if "," in line and (len(words) == 1 or any("," in (word[0], word[-1]) for word in words)):
            return ","
    return None


def fields_of(line: str, separator: str | None) -> list[str]:
    """Returns the fields of a line without a comment, less their quotes."""
    if '"' in line:  # a quoted comma is a decimal one; a full-width comma stands in for it
        line = QUOTED.sub(lambda match: match[1].replace(",", "\uff0c"), line)
    parts = line.strip(f"{separator or ''} \t").split(separator)
    return [part.strip(" \t'").replace("\uff0c", ",") for part in parts]


def number_of(field: str) -> float | None:
    """Returns the field's number, or the real part of a complex one, or None for text."""
    match = NUMBER.fullmatch(field.partition(PAIRED)[0].replace(",", ".", 1))
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def cells_of(line: str, mark: str) -> list[str]:
    """Returns the fields between the marks, with empty ones and with comment marks inside text."""
    cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    return [re.sub(r"(?<=\d)\s*(#|!|//).*", "", cell).strip(" \t'") for cell in cells]
