"""Find and read TRIQS Green's functions in an HDF5 archive, with h5py alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.errors import InputError
from heom_mpi.physics.model.local import MAX_ORBITALS

TAGS = ("Format", "TRIQS_HDF5_data_scheme")
IMAGINARY_AXES = ("ImFreq", "ImTime", "DLRImFreq", "DLRImTime", "DLR")
# Limits on what is read at once:
MOST_NUMBERS = 50_000_000  # real numbers in the matrices among all flavours
MOST_POINTS = 2_000_001  # of a mesh
MOST_BLOCKS = 1000  # a function with more is no impurity's, and is passed over


@dataclass(frozen=True, eq=False)
class Function:
    """A block function, or a single one as its only block. Its data are not read yet."""

    name: str  # its path in the archive
    blocks: dict[str, h5py.Group]

    @property
    def axis(self) -> str | None:
        """Returns the kind of mesh: "ReFreq", one of ``IMAGINARY_AXES``, or None for any other."""
        group = next(iter(self.blocks.values()))
        tags = tag_of(group["mesh"]).removeprefix("Mesh"), tag_of(group).removeprefix("Gf")
        if any(tag.startswith("ReFreq") for tag in tags):
            return "ReFreq"
        return next((axis for axis in IMAGINARY_AXES if axis in tags), None)

    @property
    def points(self) -> int:
        """Returns the length of the longest block's mesh."""
        return max(len(group["data"]) for group in self.blocks.values())

    @property
    def flavours(self) -> int:
        """Returns the sum of the blocks' sizes."""
        return sum(max(group["data"].shape[1:3][:-1] or (1,)) for group in self.blocks.values())


def tag_of(item: Any) -> str:
    """Returns the name of the class that TRIQS stored in this group, or an empty text."""
    value = next((item.attrs[name] for name in TAGS if name in item.attrs), "")
    return value.decode() if isinstance(value, bytes) else str(value)


def functions_in(file: h5py.File) -> dict[str, Function]:
    """Returns every block function, and every single function outside one, by path.

    Those without data are left out: a solver stores so what it has not measured.
    """
    found: dict[str, Function] = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Group) or tag_of(item.parent) == "BlockGf":
            return
        blocks = {name.rpartition("/")[2]: item}
        if tag_of(item) == "BlockGf":
            blocks = {block: item[block] for block in _block_names(item)}
        if blocks and all(_has_data(group) for group in blocks.values()):
            found[name] = Function(name, blocks)

    file.visititems(visit)
    return found


def _block_names(function: h5py.Group) -> list[str]:
    """Returns the names of the blocks in their order, from a list or, in older files, an array."""
    names = function.get("block_names", ())
    if not 0 < len(names) <= MOST_BLOCKS:
        return []
    if isinstance(names, h5py.Group):
        return [names[str(k)].asstr()[()] for k in range(len(names))]
    return list(names.asstr()[()])


def _has_data(group: h5py.Group) -> bool:
    """Returns whether a group has a mesh, and an array of values on it that is not empty."""
    data = group.get("data")
    return "mesh" in group and isinstance(data, h5py.Dataset) and data.ndim > 0 and data.size > 0


def require_readable(functions: Sequence[Function]) -> None:
    """Refuses functions whose declared sizes, taken together, are beyond the limits."""
    stored = sum(group["data"].size for f in functions for group in f.blocks.values())
    joined = sum(2 * f.points * f.flavours**2 for f in functions)
    name = functions[0].name
    if len(functions) > 1:
        name = f"{name}, with the {len(functions) - 1} like it that bath.dataset would leave out,"
    require_within_limits(name, max(stored, joined), max(f.points for f in functions))


def require_within_limits(name: str, numbers: int, points: int) -> None:
    """Refuses an array of so many real numbers, on a mesh of so many points, if it is too large."""
    if numbers > MOST_NUMBERS:
        raise InputError(f"{name} has more than the limit of {MOST_NUMBERS:,} numbers")
    if points > MOST_POINTS:
        raise InputError(f"{name} has more than the limit of {MOST_POINTS:,} points")


def require_few_flavours(flavours: int) -> None:
    """Refuses a function among more spin-orbitals than an impurity may have."""
    if flavours > 2 * MAX_ORBITALS:
        raise InputError(f"has {flavours} spin-orbitals; the limit is {2 * MAX_ORBITALS}")


def matrices_of(group: h5py.Group) -> Array:
    """Returns a block's complex values, indexed (point, orbital, orbital)."""
    data = group["data"]
    values = data[()]
    if "__complex__" in data.attrs and values.shape[1:][-1:] == (2,):
        values = np.ascontiguousarray(values, dtype=float).view(complex)[..., 0]
    if values.ndim == 1:
        values = values[:, None, None]
    if values.ndim != 3 or values.shape[1] != values.shape[2]:
        raise InputError(f"{group.name} is not a square matrix at each point")
    return values.astype(complex, copy=False)


def on_real_axis(group: h5py.Group) -> tuple[RealGrid, Array]:
    """Returns a block's ascending real frequencies, and its matrices there."""
    values = matrices_of(group)
    omega = _frequencies(group["mesh"], len(values))
    if not (len(omega) == len(values) > 1 and (np.diff(omega) > 0).all()):
        raise InputError(f"{group.name} is not on an ascending mesh")
    return omega, values


def _frequencies(mesh: h5py.Group, count: int) -> Array:
    """Returns the ``count`` points of a real mesh, or none if it does not have so many."""
    if "points" in mesh:
        return mesh["points"][()] if mesh["points"].shape == (count,) else np.zeros(0)
    if "ratio" not in mesh:
        return np.linspace(mesh["min"][()], mesh["max"][()], count)
    # MeshReFreqLog has ±w_max / ratio^n down to eps. Where that ends may hang on rounding, so the
    # data's length decides, if it agrees to within one point.
    eps, largest, ratio = (float(mesh[key][()]) for key in ("eps", "w_max", "ratio"))
    if not (0 < eps <= largest < np.inf and ratio > 1):
        return np.zeros(0)
    agrees = abs(np.log(largest / eps) / np.log(ratio) + 0.5 - count // 2) < 0.5 + 1e-6
    if not agrees:
        return np.zeros(0)
    falling = largest / ratio ** np.arange(count // 2)
    return np.concatenate([-falling, falling[::-1]])
