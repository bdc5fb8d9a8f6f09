"""From a ``[lattice]`` table with a Wannier file to its crystal."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import Array
from heom_mpi.analysis.crystal import Crystal
from heom_mpi.errors import InputError, errors_in
from heom_mpi.formats import wannier, wannier_cell
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.lattice.site import UnlikeSites, spin_reversal
from heom_mpi.lattice.tight_binding import SHORTER, TightBinding
from heom_mpi.model.local import MAX_ORBITALS

MOST_FUNCTIONS = 64  # in a cell; the cost of a k-point grows like their cube
REVERSIBLE = 0.01  # of the largest hopping: how far spinors may be from time reversal


def crystal_of(
    path: Path, table: dict[str, Any], orbitals: int, notify: Notify, as_cell: bool = False
) -> Crystal:
    """The functions come site by site, and on a site with spin up first. Ligands come last.

    Raises ``UnlikeSites`` if there are any, or sites of different sizes, unless ``as_cell``.
    """
    model = given = wannier.read_hr(path)
    spinors, settings = table.get("spinors", False), wannier.companion(path, ".win")
    with errors_in(str(path)):
        sites = _sites(model.size, table.get("sites"), orbitals, spinors)
    ligands = np.setdiff1d(np.arange(model.size), order := np.concatenate(sites))
    if not as_cell and (len(ligands) or len(set(map(len, sites))) > 1):
        raise UnlikeSites("its functions are not all on sites of one size")
    if shifts := wannier.companion(path, "_wsvec.dat"):
        model = wannier.with_shortest_bonds(model, shifts)
        notify(f"{shifts} is read too")
    if not np.abs(model.hoppings[model.cells.any(axis=1)]).sum():
        raise InputError(f"{path}: has no hopping between cells, so its bands are flat")
    order = np.append(order, ligands)
    if spinors:
        order = _spin_up_first(model, [*sites, ligands], path, notify)
    model = replace(_reordered(model, order), sites=1 if as_cell else len(sites))
    model = replace(model, parts=(*map(len, sites), *[1] * len(ligands))) if as_cell else model
    vectors, centers = _cell(path, table, given, notify), given.centers
    model = replace(model, vectors=vectors, centers=None)
    if centers is not None:
        centers = centers[order]
    elif vectors is not None and (places := wannier.companion(path, "_centres.xyz")):
        centers = wannier_cell.read_centers(places, model.size)[order] @ np.linalg.inv(vectors)
        if settings is None or wannier_cell.translates_centers(settings):
            centers = _untranslated(model, centers, vectors, places, notify)
    if centers is not None:
        if np.abs(_from_first(model, centers)).max() > 0.5:
            raise InputError(
                f"{path}: by their centers, the functions of one site lie in different cells"
            )
        model = replace(model, centers=_means(model, centers))
    try:
        corners = wannier_cell.read_path(settings) if settings else None
    except InputError as error:
        notify(f"{error}; heom-mpi bands will take the usual path")
        corners = None
    return Crystal(model=model, spinors=spinors, path=corners, order=order)


def _from_first(model: TightBinding, centers: Array) -> Array:
    """Each function's center, from that of the first on its atom."""
    return centers - centers[np.searchsorted(model.atoms, model.atoms)]


def _means(model: TightBinding, centers: Array) -> Array:
    return np.array([centers[model.atoms == atom].mean(axis=0) for atom in np.unique(model.atoms)])


def _untranslated(
    model: TightBinding, centers: Array, vectors: Array, source: Path, notify: Notify
) -> Array:
    """Wannier90 may move each center into the home cell, and leaves its hoppings as they are.

    So centers move by whole lattice vectors, if that makes the bonds far shorter.
    """
    within = centers - np.rint(_from_first(model, centers))
    apart = model.positions_by_bonds - _means(model, within)
    moved = within + np.rint(apart - apart[0])[model.atoms]
    before, after = (
        np.trace(vectors.T @ replace(model, centers=_means(model, each)).spread @ vectors)
        for each in (within, moved)
    )
    found = moved if after < SHORTER * before else within
    if not np.array_equal(found, centers):
        notify(
            f"{source}: some centers lie in other cells than their hoppings; they are moved back"
        )
    return found


def _cell(path: Path, table: dict[str, Any], model: TightBinding, notify: Notify) -> Array | None:
    if "cell" in table or model.vectors is not None:
        return np.array(table.get("cell", model.vectors))
    for source in filter(None, (wannier.companion(path, end) for end in (".win", ".wout"))):
        if (vectors := wannier_cell.read_cell(source)) is not None:
            notify(f"the unit cell is read from {source}")
            return vectors
    return None


def _sites(size: int, listed: list[list[int]] | None, orbitals: int, spinors: bool) -> list[Array]:
    """The functions of each site, counted from 0."""
    each, kind = orbitals * (1 + spinors), "spinors" if spinors else "orbital(s)"
    if size > MOST_FUNCTIONS:
        raise InputError(
            f"is too large: it has {size} Wannier functions, and the limit is {MOST_FUNCTIONS}, "
            f"with up to {MAX_ORBITALS} orbitals on a site"
        )
    if listed is None and size != each:
        advice = "set it to match"
        if size > MAX_ORBITALS * (1 + spinors):
            advice = f"more than {MAX_ORBITALS} orbitals on one site are too large for this solver"
        raise InputError(
            f"has {size} {kind}, but model.orbitals is {orbitals}; {advice}. Several sites need "
            "lattice.sites, ligands that and a double counting, and spin-orbitals "
            "lattice.spinors = true"
        )
    listed = listed or [list(range(1, size + 1))]
    named = [function for site in listed for function in site]
    if twice := [function for function in named if named.count(function) > 1]:
        raise InputError(f"lattice.sites must name each function once, but has {twice[0]} twice")
    if max(named) > size:
        raise InputError(f"lattice.sites names function {max(named)}, but they go from 1 to {size}")
    if max(map(len, listed)) != each:
        raise InputError(
            f"model.orbitals is {orbitals}, so the largest of lattice.sites must have {each} {kind}"
        )
    if spinors and any(count % 2 for count in (size, *map(len, listed))):
        raise InputError(
            "with lattice.spinors, the cell and each site need both spins of an orbital"
        )
    return [np.array(site) - 1 for site in listed]


def _reordered(model: TightBinding, order: Array) -> TightBinding:
    return replace(model, hoppings=model.hoppings[:, order[:, None], order])


def _spin_up_first(model: TightBinding, groups: list[Array], path: Path, notify: Notify) -> Array:
    """Wannier90 alternates the spins. Other codes list spin up first, as time reversal shows."""
    alternating = np.concatenate([own[spin::2] for own in groups for spin in (0, 1)])
    reversal = block_diag(*(spin_reversal(len(own) // 2) for own in groups))
    listed = np.concatenate(groups)

    def is_reversible(order: Array) -> bool:
        hoppings = _reordered(model, order).hoppings
        change = np.abs(reversal @ hoppings.conj() @ reversal.T - hoppings).max()
        return bool(change <= REVERSIBLE * np.abs(hoppings[model.cells.any(axis=1)]).max())

    if is_reversible(alternating):
        return alternating
    if is_reversible(listed):
        notify(f"{path}: by time reversal, each site lists all of spin up and then spin down")
        return listed
    notify(
        f"{path}: the spinors have no time-reversal symmetry; they are taken as spin up and down "
        "of each orbital in turn, and lattice.sites can give another order"
    )
    return alternating
