"""From a ``[lattice]`` table with a Wannier file to its crystal."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.config.spin_order import spin_up_first
from heom_mpi.io.config.wannier_positions import with_positions
from heom_mpi.io.formats import wannier, wannier_cell
from heom_mpi.io.formats.notices import Notify, about_file
from heom_mpi.physics.lattice.site import UnlikeSites
from heom_mpi.physics.model.local import MAX_ORBITALS, require_t2g
from heom_mpi.physics.model.spin_orbit import t2g_spin_orbit
from heom_mpi.results.crystal import Crystal


def crystal_of(
    path: Path, table: dict[str, Any], orbitals: int, notify: Notify, as_cell: bool = False
) -> Crystal:
    """Returns the crystal, with its functions site by site, spin up first, and the ligands last.

    Raises ``UnlikeSites`` if there are ligands, or sites of different sizes, unless ``as_cell``.
    """
    model = wannier.read_hr(path)
    spinors = table.get("spinors", False)
    if "spin_order" in table and not spinors:
        raise InputError("lattice.spin_order: needs lattice.spinors = true")
    with errors_in(str(path)):
        sites = _sites(model.size, table.get("sites"), orbitals, spinors)
    order = np.concatenate(sites)
    ligands = np.setdiff1d(np.arange(model.size), order)
    if not as_cell and (len(ligands) or len(set(map(len, sites))) > 1):
        raise UnlikeSites("its functions are not all on sites of one size")
    if wsvec_file := wannier.companion(path, "_wsvec.dat"):
        model = wannier.with_shortest_bonds(model, wsvec_file)
        notify(f"{wsvec_file} is read too")
    functions = replace(model, parts=(1,) * model.size, centers=None)
    if np.trace(functions.velocity_products) <= (1e-9 * functions.energy_scale) ** 2:
        raise InputError(f"{path}: no hoppings lead through the crystal, so its bands are flat")
    if spinors:
        with errors_in(str(path)):
            order = spin_up_first(
                model, sites, ligands, table.get("spin_order"), about_file(path, notify)
            )
    else:
        order = np.append(order, ligands)
    if as_cell:
        model = replace(model, parts=(*map(len, sites), *[1] * len(ligands)))
    else:
        model = replace(model, sites=len(sites))
    model = replace(model, hoppings=model.hoppings[:, order[:, None], order])
    model = with_positions(model, order, path, table, notify)
    with errors_in(str(path)):
        model.require_resolvable()
    settings = wannier.companion(path, ".win")
    try:
        corners = wannier_cell.read_path(settings) if settings else None
    except InputError as error:
        notify(f"{error}; heom-mpi bands will take the usual path")
        corners = None
    return Crystal(model=model, spinors=spinors, path=corners, order=order)


def with_spin_orbit(crystal: Crystal, coupling: float, sites: int = 0) -> Crystal:
    """Returns the crystal of spinors that has lambda L.S on each site, unless lambda is 0.

    If its model is a cell of parts, then so many of those are ``sites``, and the rest ligands.
    Another order or sign of the orbitals, the same on all sites, only turns the axes of spin.
    """
    if not coupling:
        return crystal
    if not crystal.spinors:
        crystal = _with_both_spins(crystal, sites)
    model = crystal.model
    term = np.zeros((1, model.size, model.size), dtype=complex)
    for site in range(sites or model.sites):
        own = np.flatnonzero(model.atoms == site)
        require_t2g("model.spin_orbit", len(own) // 2)
        term[0, own[:, None], own] = t2g_spin_orbit(coupling)
    is_home = ~model.cells.any(axis=1)
    cells = np.vstack([model.cells[~is_home], [0, 0, 0]])
    hoppings = np.vstack([model.hoppings[~is_home], model.hoppings[is_home].sum(axis=0) + term])
    return replace(crystal, model=replace(model, cells=cells, hoppings=hoppings))


def _with_both_spins(crystal: Crystal, sites: int) -> Crystal:
    """Returns a crystal of orbitals as one of spinors, in the order of ``crystal_of``."""
    model = crystal.model
    groups = np.tile(np.minimum(model.atoms, sites or model.sites), 2)  # the ligands are one group
    spins, functions = np.divmod(np.argsort(groups, kind="stable"), model.size)
    hoppings = model.hoppings[:, functions[:, None], functions] * (spins[:, None] == spins)
    model = replace(model, hoppings=hoppings)
    if model.parts:
        parts = (*(2 * size for size in model.parts[:sites]), *model.parts[sites:] * 2)
        centers = model.centers
        if centers is not None:
            centers = np.vstack([centers, centers[sites:]])
        model = replace(model, parts=parts, centers=centers)
    order = functions if crystal.order is None else crystal.order[functions]
    return replace(crystal, model=model, spinors=True, order=order)


def _sites(size: int, listed: list[list[int]] | None, orbitals: int, spinors: bool) -> list[Array]:
    """Returns the functions of each site, counted from 0."""
    per_orbital = 2 if spinors else 1
    each = orbitals * per_orbital
    kind = "spinors" if spinors else "orbital(s)"
    if listed is None and size != each:
        advice = "set it to match"
        if size > MAX_ORBITALS * per_orbital:
            advice = f"more than {MAX_ORBITALS} orbitals on one site are too large for this solver"
        raise InputError(
            f"has {size} {kind}, but model.orbitals is {orbitals}; {advice}. Several sites need "
            "lattice.sites, ligands that and a double counting, and spin-orbitals "
            "lattice.spinors = true, which a .win file may set"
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
