"""What Wannier90's ``.win``, ``.wout`` and ``_centres.xyz`` files say. Lengths are in Å."""

import re
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.formats.numeric_table import MOST_BYTES
from heom_mpi.io.formats.text import read_text
from heom_mpi.physics.lattice.geometry import Corners

BOHR = 0.529177211
GAMMA_NAMES = ("g", "gm", "gam", "gamma", "\\gamma")
MOST_CORNERS = 200  # of a path
FARTHEST_CORNER = 100  # in reciprocal vectors


def _number(word: str) -> float:
    """Returns a word's finite number, which may be written as Fortran's 1d0 or as a fraction."""
    above, _, below = word.lower().replace("d", "e").partition("/")
    try:
        value = float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{word[:30]!r} is not a number")
    return value


def _words(text: str, most: int) -> list[str]:
    """Returns the words of the text, but only one more than ``most``."""
    return re.sub("[,;]", " ", text).split(maxsplit=most)


def _settings(path: Path) -> str:
    """Returns the text of a ``.win`` file without its comments."""
    return re.sub("[!#].*", "", read_text(path, MOST_BYTES))


def _block(path: Path, name: str) -> str | None:
    """Returns the text between ``begin name`` and ``end name`` in a ``.win`` file, if any."""
    text = _settings(path)
    begin = re.search(rf"begin[\s:=_]*{name}", text, re.IGNORECASE)
    if begin is None:
        return None
    end = re.compile(rf"end[\s:=_]*{name}", re.IGNORECASE).search(text, begin.end())
    if end is None:
        raise InputError(f"{path}: the block {name} has no end")
    return text[begin.end() : end.start()]


def _setting(path: Path, name: str) -> str:
    """Returns a keyword's value in a ``.win`` file, in lower case; it is empty if not set."""
    found = re.search(rf"^[ \t]*{name}[ \t:=]+(.*)", _settings(path), re.IGNORECASE | re.MULTILINE)
    return found[1].lower() if found else ""


def is_set(path: Path, name: str) -> bool:
    """Returns whether a logical keyword of a ``.win`` file is true, as in "T" or ".true."."""
    return "t" in _setting(path, name)


def translates_hoppings(path: Path) -> bool:
    """Returns whether a ``.win`` file has Wannier90 move the functions before it writes H(R).

    It does so for its own transport and for cut bands, and prints the centers where they were.
    """
    cuts_bands = is_set(path, "bands_plot") and "cut" in _setting(path, "bands_plot_mode")
    return cuts_bands or is_set(path, "transport")


def checked_cell(numbers: list[float] | list[list[float]]) -> Array:
    """Returns nine numbers as three lattice vectors in rows, which must be independent."""
    flat = np.hstack([[], *numbers])
    lengths = np.linalg.norm(flat.reshape(3, 3), axis=1) if len(flat) == 9 else None
    if lengths is None or not abs(np.linalg.det(flat.reshape(3, 3))) > 1e-6 * lengths.prod():
        raise InputError("needs three independent lattice vectors of three numbers each")
    return flat.reshape(3, 3)


def _printed_cell(text: str) -> re.Match[str] | None:
    """Returns the match of the unit and the three lattice vectors in a ``.wout`` file."""
    return re.search(r"Lattice Vectors \((\w+)\)" + r"\s+a_\d(.{1,200})$" * 3, text, re.MULTILINE)


def read_cell(path: Path) -> Array | None:
    """Returns the lattice vectors as rows, if a ``.win`` or ``.wout`` file has them."""
    if path.suffix == ".wout":
        found = _printed_cell(read_text(path, MOST_BYTES))
        block = " ".join(found.groups()) if found else None
    else:
        block = _block(path, "unit_cell_cart")
    if block is None:
        return None
    words = _words(block.lower(), 10)
    unit = words.pop(0) if words and re.search("ang|bohr", words[0]) else ""  # as Wannier90 does
    with errors_in(f"{path}: the unit cell"):
        numbers = [_number(word) for word in words[:9]] if len(words) == 9 else []
        return checked_cell(numbers) * (BOHR if "bohr" in unit else 1)


def parse_numbers(text: str, most: int) -> list[float]:
    """Returns at ``most`` so many numbers of a text such as "1 0 0, 1/2 1 0" or "[[1, 0, 0]]"."""
    words = _words(re.sub(r"[\[\]()]", " ", text), most)
    if not 1 <= len(words) <= most:
        raise InputError(f"needs 1 to {most} numbers")
    return [_number(word) for word in words]


def parse_path(text: str) -> Corners:
    """Returns the corners of "G 0 0 0, X 1/2 0 0": each a name, and k in reciprocal vectors."""
    words = _words(text, 4 * MOST_CORNERS)
    if len(words) > 4 * MOST_CORNERS:
        raise InputError(f"has more than the limit of {MOST_CORNERS} corners")
    if len(words) % 4 or len(words) < 8:
        raise InputError('needs two or more corners, each a name and three numbers: "G 0 0 0, ..."')
    corners = [
        ("Γ" if name.lower() in GAMMA_NAMES else name, np.array([_number(word) for word in k]))
        for name, *k in zip(*[iter(words)] * 4, strict=True)
    ]
    if np.abs([k for _, k in corners]).max() > FARTHEST_CORNER:
        raise InputError(f"has a corner beyond the limit of {FARTHEST_CORNER} reciprocal vectors")
    return corners


def read_path(path: Path) -> Corners | None:
    """Returns the corners of a ``.win`` file's ``kpoint_path`` up to its first jump, or None."""
    block = _block(path, "kpoint_path")
    if block is None or not block.strip():
        return None
    with errors_in(f"{path}: kpoint_path"):
        ends = parse_path(block)
    corners = ends[:2]
    for start, end in zip(ends[2::2], ends[3::2], strict=False):
        if not np.allclose(start[1], corners[-1][1]):
            break
        corners.append(end)
    return corners


def read_centers(path: Path, count: int) -> Array | None:
    """Returns the Cartesian centers of the functions, from a ``_centres.xyz`` or ``.wout`` file.

    They are the atoms named X in the first, and the last "Final State" in the second.
    """
    text = read_text(path, MOST_BYTES)
    unit = 1.0
    if path.suffix == ".wout":
        _, heading, final = text.rpartition("Final State")
        if not heading:
            return None
        final = final.partition("Sum of centres")[0]
        rows = [_words(row, 3) for row in re.findall(r"WF centre.{1,30}?\((.{1,90}?)\)", final)]
        cell = _printed_cell(text)
        unit = BOHR if cell and cell[1].lower() == "bohr" else 1.0
    else:
        atoms = (line.split() for line in text.split("\n")[2:])
        rows = [atom[1:] for atom in atoms if atom[:1] == ["X"]]
    rows = [row for row in rows if len(row) == 3]
    with errors_in(str(path)):
        if len(rows) != count:
            raise InputError(f"has {len(rows)} Wannier centers, but the _hr.dat file has {count}")
        return unit * np.array([[_number(word) for word in row] for row in rows])
