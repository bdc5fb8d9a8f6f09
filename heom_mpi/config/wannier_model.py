"""From a ``[lattice]`` table with a Wannier file to its crystal."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.analysis.crystal import Crystal
from heom_mpi.errors import InputError, errors_in
from heom_mpi.formats import wannier, wannier_cell
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.lattice.site import spin_reversal
from heom_mpi.lattice.tight_binding import SHORTER, TightBinding
from heom_mpi.model.local import MAX_ORBITALS

MOST_FUNCTIONS = 24  # in a cell; the cost of a k-point grows like their cube
REVERSIBLE = 0.01  # of the largest hopping: how far spinors may be from time reversal


def crystal_of(path: Path, table: dict[str, Any], orbitals: int, notify: Notify) -> Crystal:
    """The functions come site by site, and on a site with spin up first."""
    model = given = wannier.read_hr(path)
    spinors, settings = table.get("spinors", False), wannier.companion(path, ".win")
    with errors_in(str(path)):
        sites = _sites(model.size, table.get("sites"), orbitals, spinors)
    if shifts := wannier.companion(path, "_wsvec.dat"):
        model = wannier.with_shortest_bonds(model, shifts)
        notify(f"{shifts} is read too")
    if not np.abs(model.hoppings[model.cells.any(axis=1)]).sum():
        raise InputError(f"{path}: has no hopping between cells, so its bands are flat")
    if spinors:
        sites = _spin_up_first(model, sites, path, notify)
    vectors, centers = _cell(path, table, given, notify), given.centers
    if centers is not None:
        centers = centers[sites]
    elif vectors is not None and (places := wannier.companion(path, "_centres.xyz")):
        centers = wannier_cell.read_centers(places, model.size)[sites] @ np.linalg.inv(vectors)
        if settings is None or wannier_cell.translates_centers(settings):
            centers = _untranslated(_reordered(model, sites), centers, vectors, places, notify)
    if centers is not None and np.abs(centers - centers[:, :1]).max() > 0.5:
        raise InputError(
            f"{path}: by their centers, the functions of one site lie in different cells"
        )
    centers = None if centers is None else centers.mean(axis=1)
    model = replace(_reordered(model, sites), vectors=vectors, centers=centers)
    try:
        corners = wannier_cell.read_path(settings) if settings else None
    except InputError as error:
        notify(f"{error}; heom-mpi bands will take the usual path")
        corners = None
    return Crystal(model=model, spinors=spinors, path=corners)


def _untranslated(
    model: TightBinding, centers: Array, vectors: Array, source: Path, notify: Notify
) -> Array:
    """Wannier90 may move each center into the home cell, and leaves its hoppings as they are.

    So centers move by whole lattice vectors, if that makes the bonds far shorter.
    """
    within = centers - np.rint(centers - centers[:, :1])
    apart = model.positions_by_bonds - within.mean(axis=1)
    moved = within + np.rint(apart - apart[0])[:, None]
    before, after = (
        np.trace(vectors.T @ replace(model, centers=each.mean(axis=1)).spread @ vectors)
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


def _sites(size: int, listed: list[list[int]] | None, orbitals: int, spinors: bool) -> Array:
    """The functions, counted from 0 and indexed (site, function)."""
    each, kind = orbitals * (1 + spinors), "spinors" if spinors else "orbital(s)"
    if size > MOST_FUNCTIONS:
        raise InputError(
            f"is too large: it has {size} Wannier functions, and the limit is {MOST_FUNCTIONS}, "
            f"with up to {MAX_ORBITALS} orbitals on a site"
        )
    if listed is None and size != each:
        advice = "set it to match"
        if size > MAX_ORBITALS * (1 + spinors):
            advice = (
                f"more than {MAX_ORBITALS} orbitals on one site are too large for this solver, and "
                "ligand orbitals would need a double counting"
            )
        raise InputError(
            f"has {size} {kind}, but model.orbitals is {orbitals}; {advice}. Several equivalent "
            "sites need lattice.sites, and spin-orbitals need lattice.spinors = true"
        )
    listed = listed or [list(range(1, size + 1))]
    named = [function for site in listed for function in site]
    if len(set(named)) < len(named) or max(named) > size:
        raise InputError(f"lattice.sites must name each function once, from 1 to {size}")
    if len(named) < size:
        raise InputError(
            f"lattice.sites leaves out the functions {sorted({*range(1, size + 1)} - {*named})}; "
            "orbitals without interaction would need a double counting, which is not supported"
        )
    if any(len(site) != each for site in listed):
        raise InputError(
            f"model.orbitals is {orbitals}, so each of lattice.sites must have {each} {kind}"
        )
    return np.array(listed) - 1


def _reordered(model: TightBinding, sites: Array) -> TightBinding:
    order = sites.ravel()
    return replace(model, hoppings=model.hoppings[:, order[:, None], order], sites=len(sites))


def _spin_up_first(model: TightBinding, sites: Array, path: Path, notify: Notify) -> Array:
    """Wannier90 alternates the spins. Other codes list spin up first, as time reversal shows."""
    alternating = np.hstack([sites[:, ::2], sites[:, 1::2]])
    reversal = np.kron(np.eye(len(sites)), spin_reversal(sites.shape[1] // 2))

    def is_reversible(order: Array) -> bool:
        hoppings = _reordered(model, order).hoppings
        change = np.abs(reversal @ hoppings.conj() @ reversal.T - hoppings).max()
        return bool(change <= REVERSIBLE * np.abs(hoppings[model.cells.any(axis=1)]).max())

    if is_reversible(alternating):
        return alternating
    if is_reversible(sites):
        notify(f"{path}: by time reversal, each site lists all of spin up and then spin down")
        return sites
    notify(
        f"{path}: the spinors have no time-reversal symmetry; they are taken as spin up and down "
        "of each orbital in turn, and lattice.sites can give another order"
    )
    return alternating
