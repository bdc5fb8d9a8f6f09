"""The unit cell of a Wannier model and the positions of its atoms, from its keys and files.

A printed center may be whole lattice vectors away from the function that the hoppings belong to.
Hoppings fall off with distance, so the right image is the one with the shortest bonds.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import InputError
from heom_mpi.io.formats import wannier_cell
from heom_mpi.io.formats.notices import Notify
from heom_mpi.io.formats.wannier import companion
from heom_mpi.physics.lattice.tight_binding import MOST_CELLS_AWAY, SHORTER, TightBinding

WEAK_TIE = 1e-2  # of the largest hopping: holds functions together that no hopping joins


def with_positions(
    model: TightBinding, order: IntArray, path: Path, table: dict[str, Any], notify: Notify
) -> TightBinding:
    """Returns the model with its cell and its atoms' centers, as far as they are known.

    Its functions are in this ``order`` of the file's, and any centers that it has in the file's.
    The functions of each site end up in one cell, since the interaction is local.
    """
    vectors = _cell(path, table, model, notify)
    is_tb_file = model.centers is not None
    centers = _centers(path, table, replace(model, vectors=vectors))
    model = replace(model, vectors=vectors, centers=None)
    settings = companion(path, ".win")
    is_translated = settings is not None and wannier_cell.translates_hoppings(settings)
    if is_translated:
        model = _gathered(model)
    if centers is None:
        return model
    centers = centers[order]
    # Wannier90 knows a center only up to a lattice vector along an axis with one k-point.
    doubtful = ~model.cells[model.hoppings.any(axis=(1, 2))].any(axis=0)
    is_moved = settings is None or wannier_cell.is_set(settings, "translate_home_cell")
    if "centers" in table:
        doubtful[:] = False
    elif is_translated or (is_moved and not is_tb_file):
        doubtful[:] = True
    apart = np.rint(_from_first(model, centers)).astype(int)
    surely_apart = np.where(doubtful, 0, apart)
    if surely_apart.any():
        model = model.translated(-surely_apart)
        notify(
            f"{path}: by their centers, a site's functions lie in different cells; they are joined"
        )
    means = np.array([(centers - apart)[model.atoms == a].mean(0) for a in np.unique(model.atoms)])
    offsets = model.positions_by_bonds() - means
    given = replace(model, centers=means)
    moved = replace(model, centers=means + np.rint(offsets - offsets[0]) * doubtful)
    if _length(moved) < SHORTER * _length(given):
        notify(f"{path}: some centers lie in other cells than their hoppings; they are moved back")
        return moved
    return given


def _cell(path: Path, table: dict[str, Any], model: TightBinding, notify: Notify) -> Array | None:
    """Returns the lattice vectors as rows, from the first source that has them."""
    if "cell" in table or model.vectors is not None:
        return np.array(table.get("cell", model.vectors))
    for source in filter(None, (companion(path, end) for end in (".win", ".wout"))):
        if (vectors := wannier_cell.read_cell(source)) is not None:
            notify(f"the unit cell is read from {source}")
            return vectors
    return None


def _centers(path: Path, table: dict[str, Any], model: TightBinding) -> Array | None:
    """Returns each function's center in lattice vectors, from the first source that has them."""
    centers = np.array(table["centers"]) if "centers" in table else model.centers
    if centers is None and model.vectors is not None:
        source = companion(path, "_centres.xyz") or companion(path, ".wout")
        if source and (cartesian := wannier_cell.read_centers(source, model.size)) is not None:
            centers = cartesian @ np.linalg.inv(model.vectors)
    if centers is not None and (
        len(centers) != model.size or np.abs(centers).max() > MOST_CELLS_AWAY
    ):
        raise InputError(
            f"{path}: needs a center for each of its {model.size} functions, within "
            f"{MOST_CELLS_AWAY} cells of the origin; lattice.centers can give them"
        )
    return centers


def _from_first(model: TightBinding, centers: Array) -> Array:
    """Returns each function's center, measured from that of the first on its atom."""
    return centers - centers[np.searchsorted(model.atoms, model.atoms)]


def _length(model: TightBinding) -> float:
    """Returns sum |hopping|^2 bond^2. Without a cell, the lattice vectors count as orthonormal."""
    vectors = np.eye(3) if model.vectors is None else model.vectors
    return float(np.trace(vectors.T @ model.velocity_products @ vectors))


def _gathered(model: TightBinding) -> TightBinding:
    """Returns the model with each site's functions in one cell, where Wannier90 has parted them."""
    ties = np.abs(model.hoppings)
    on_first_site = np.outer(model.atoms == 0, model.atoms == 0)
    ties[~model.cells.any(axis=1)] += (
        WEAK_TIE * np.abs(model.centered.hoppings).max() * on_first_site
    )
    functions = TightBinding(cells=model.cells, hoppings=ties, parts=(1,) * model.size)
    apart = np.rint(_from_first(model, functions.positions_by_bonds())).astype(int)
    moved = model.translated(-apart)
    return moved if _length(moved) < _length(model) else model
