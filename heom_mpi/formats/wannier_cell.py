"""The geometry in Wannier90's ``.win``, ``.wout`` and ``_centres.xyz`` files. Lengths are in Å."""

import re
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError, errors_in
from heom_mpi.formats.numeric_table import MOST_BYTES
from heom_mpi.formats.text import read_text
from heom_mpi.lattice.geometry import Corners

BOHR = 0.529177211
GAMMA_NAMES = ("g", "gm", "gam", "gamma", "\\gamma")


def _number(word: str) -> float:
    """Also Fortran's 1d0, and fractions."""
    above, _, below = word.lower().replace("d", "e").partition("/")
    try:
        value = float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{word[:30]!r} is not a number")
    return value


def _words(text: str) -> list[str]:
    return re.sub("[,;]", " ", text).split()


def _settings(path: Path) -> str:
    return re.sub("[!#].*", "", read_text(path, MOST_BYTES))


def _block(path: Path, name: str) -> str | None:
    pattern = rf"begin[\s:=_]*{name}(.*?)end[\s:=_]*{name}"
    found = re.search(pattern, _settings(path), re.IGNORECASE | re.DOTALL)
    return found[1] if found else None


def translates_centers(path: Path) -> bool:
    """Whether a ``.win`` file has Wannier90 move the centers that it prints into the home cell."""
    return bool(re.search(r"translate_home_cell[\s:=]*\.?t", _settings(path), re.IGNORECASE))


def checked_cell(numbers: list[float] | list[list[float]]) -> Array:
    flat = np.hstack([[], *numbers])
    lengths = np.linalg.norm(flat.reshape(3, 3), axis=1) if len(flat) == 9 else None
    if lengths is None or not abs(np.linalg.det(flat.reshape(3, 3))) > 1e-6 * lengths.prod():
        raise InputError("needs three independent lattice vectors of three numbers each")
    return flat.reshape(3, 3)


def read_cell(path: Path) -> Array | None:
    """The lattice vectors as rows, if a ``.win`` or ``.wout`` file has them."""
    if path.suffix == ".wout":
        text = read_text(path, MOST_BYTES)
        found = re.search(r"Lattice Vectors \((\w+)\)" + r"\s+a_\d(.*)" * 3, text)
        block = found and " ".join(found.groups())
    else:
        block = _block(path, "unit_cell_cart")
    if block is None:
        return None
    words = _words(block.lower())
    unit = (
        words.pop(0) if words and re.search("ang|bohr", words[0]) else ""
    )  # as Wannier90 tests it
    with errors_in(f"{path}: the unit cell"):
        return checked_cell([_number(word) for word in words]) * (BOHR if "bohr" in unit else 1)


def parse_path(text: str) -> Corners:
    """Corners such as "G 0 0 0, X 1/2 0 0": each a name and k in reciprocal lattice vectors."""
    words = _words(text)
    if len(words) % 4 or len(words) < 8:
        raise InputError('needs two or more corners, each a name and three numbers: "G 0 0 0, ..."')
    return [
        ("Γ" if name.lower() in GAMMA_NAMES else name, np.array([_number(word) for word in k]))
        for name, *k in zip(*[iter(words)] * 4, strict=True)
    ]


def read_path(path: Path) -> Corners | None:
    """The ``kpoint_path`` of a ``.win`` file, up to its first jump."""
    if not (block := _block(path, "kpoint_path") or "").strip():
        return None
    with errors_in(f"{path}: kpoint_path"):
        ends = parse_path(block)
    corners = ends[:2]
    for start, end in zip(ends[2::2], ends[3::2], strict=False):
        if not np.allclose(start[1], corners[-1][1]):
            break
        corners.append(end)
    return corners


def read_centers(path: Path, count: int) -> Array:
    """The Cartesian centers of the Wannier functions, which are the atoms named X."""
    rows = [line.split() for line in read_text(path, MOST_BYTES).split("\n")[2:]]
    rows = [row[1:] for row in rows if len(row) == 4 and row[0] == "X"]
    with errors_in(str(path)):
        if len(rows) != count:
            raise InputError(f"has {len(rows)} Wannier centers, but the _hr.dat file has {count}")
        return np.array([[_number(word) for word in row] for row in rows])
