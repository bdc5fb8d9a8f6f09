"""From a config whose sites one impurity cannot stand for, to the problem of its cell."""

from dataclasses import replace
from typing import Any

from heom_mpi.dmft.cell import build
from heom_mpi.dmft.cell.mean_field import MeanField
from heom_mpi.dmft.cell.sites import Cell
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.site_model import SiteModel
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.config.consistency import BY_SITE_KEYS, CELL_KEYS
from heom_mpi.io.config.lattices import site_model
from heom_mpi.io.config.tables import Config
from heom_mpi.io.config.wannier_model import crystal_of, with_spin_orbit
from heom_mpi.io.formats.notices import Notify
from heom_mpi.physics.model.local import symmetric_mu
from heom_mpi.results.crystal import Crystal

SAME = 1e-6  # of the energy scale: a smaller difference between sites is not worth a note
CHOICES = '"fll", "held", "amf", or a number or a list to subtract from Sigma'


def asks_for_cell(config: Config) -> bool:
    """Returns whether the config has a key, or a list by sites, that only a cell can honour."""
    model = config.tables["model"]
    if "hybridization" in config.tables["lattice"]:  # which has a cell_filling of its own
        return False
    by_site = any(isinstance(model[key], list) for key in ("U", "J"))
    return by_site or "spins" in config.tables["lattice"] or any(key in model for key in CELL_KEYS)


def cell_problem(config: Config, notify: Notify) -> tuple[LatticeProblem, Crystal]:
    """Returns the problem of the cell, and its crystal in the user's orbitals."""
    table = config.tables["model"]
    lattice = config.tables["lattice"]
    if lattice["order"] == "neel":
        raise InputError("lattice.order: in such a cell, give each site's spin with lattice.spins")
    if lattice["order"] == "charge":
        raise InputError('lattice.order: "charge" needs like sites, and no ligands')
    with errors_in("lattice.file"):
        path = config.path(lattice["file"])
        crystal = crystal_of(path, lattice, table["orbitals"], notify, as_cell=True)
    count = len(lattice.get("sites", [0]))
    crystal = with_spin_orbit(crystal, table.get("spin_orbit", 0.0), count)
    sites = _site_models(table, crystal, count)
    is_ferromagnet = lattice["order"] == "ferromagnetic"
    spins = tuple(lattice.get("spins", [int(is_ferromagnet)] * len(sites)))

    cell = build.cell_without_symmetry(crystal.model, len(sites), crystal.spinors)
    if not cell.model.centered.hoppings[:, : cell.ligands.start].any(axis=(0, 2)).all():
        raise InputError("lattice.sites: has a function that no hopping joins to any other atom")
    conditions = _conditions(config, cell)
    cell, zone, mu = build.cell_with_symmetry(cell, sites, spins, conditions, table.get("mu"))
    mu += _default_mu_change(table, cell, sites)
    # What a formula subtracts depends on the bare bands, and on nothing else that is solved.
    bare = MeanField.bare(build.problem_without_double_counting(cell, zone, sites, conditions, mu))
    are_alike = build.have_one_double_counting(sites, bare)
    _require_double_counting(table, cell, are_alike)
    _report_kinds(cell, bare, are_alike, notify)
    setup = build.with_double_counting(bare, [sites[kind.members[0]] for kind in cell.kinds])
    return build.with_expected_mu(setup), replace(crystal, mixed=True)


def _site_models(table: dict[str, Any], crystal: Crystal, count: int) -> list[SiteModel]:
    """Returns the parameters of each of so many sites, from the ``[model]`` table."""
    lists = [key for key in BY_SITE_KEYS if isinstance(table.get(key), list)]
    sites = []
    for site, size in enumerate(crystal.model.parts[:count]):
        own = table | {key: table[key][site] for key in lists}
        own["orbitals"] = size // 2 if crystal.spinors else size
        if own["orbitals"] == 1:
            own["J"] = 0.0
        if "crystal_field" in own and len(own["crystal_field"]) != own["orbitals"]:
            raise InputError(
                "model.crystal_field: needs sites of one size; change their levels in the file"
            )
        sites.append(site_model(own))
    return sites


def _conditions(config: Config, cell: Cell) -> build.Conditions:
    """Returns the config's temperature, accuracy and filling; refuses a filling beyond reach."""
    table = config.tables["model"]
    if "filling" in table:
        key = "filling"
        filling = table[key] * len(cell.bases)
        states = cell.spin_sectors * cell.ligands.start
    else:
        key = "cell_filling"
        filling = table.get(key)
        states = cell.spin_sectors * cell.model.size
    if filling is not None and filling >= states:
        raise InputError(f"model.{key}: {table[key]:g} is unreachable, with {states} spin-orbitals")
    return build.Conditions(
        temperature=table["temperature"],
        accuracy=config.settings.accuracy,
        filling=filling,
        counts_ligands=cell.has_ligands and "cell_filling" in table,
    )


def _default_mu_change(table: dict[str, Any], cell: Cell, sites: list[SiteModel]) -> float:
    """Returns the symmetric mu above the sites' mean level; or 0, if a key settles mu."""
    if {"mu", "filling", "cell_filling"} & set(table):
        return 0.0
    if not build.have_one_interaction(sites) or cell.has_ligands or table.get("double_counting"):
        raise InputError("such a cell needs model.mu, model.cell_filling or model.filling")
    return symmetric_mu(sites[0].U, sites[0].orbitals, sites[0].J)


def _require_double_counting(table: dict[str, Any], cell: Cell, are_alike: bool) -> None:
    """Refuses a config without a double counting, unless one would only move mu."""
    if "double_counting" not in table and (cell.has_ligands or not are_alike):
        cause = "lattice.sites leaves out functions" if cell.has_ligands else "the sites differ"
        raise InputError(f"model.double_counting: is missing, since {cause}; give {CHOICES}")


def _report_kinds(cell: Cell, bare: MeanField, are_alike: bool, notify: Notify) -> None:
    """Tells the user of sites that are averaged, or nearly alike and kept apart, and of noise."""
    if cell.removed:
        notify(f"noise of up to {cell.removed:.1e} breaks a symmetry of a site, and is removed")
    scatter = bare.scatter_among_sites()
    if scatter > SAME * cell.energy_scale:
        averaged = (
            " ".join(str(site + 1) for site in kind.members)
            for kind in cell.kinds
            if len(kind.members) > 1
        )
        notify(
            f"the sites {' and '.join(averaged)} differ by up to {scatter:.1e}, and are averaged; "
            "the error's part `sites` counts that"
        )
    if are_alike and len(cell.kinds) > 1 and not any(cell.spins):
        notify(
            f"the sites are solved as {len(cell.kinds)} kinds, since they differ by more than the "
            "accuracy allows. If they should be equivalent, the likely cause is a Wannier90 run "
            "without use_ws_distance, or a missing _wsvec.dat"
        )
