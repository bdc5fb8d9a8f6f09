"""From a config whose sites one impurity cannot stand for, to the problem of its cell."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import Array
from heom_mpi.analysis.crystal import Crystal
from heom_mpi.cell.cell_map import CellMap
from heom_mpi.cell.mean_field import MeanField
from heom_mpi.cell.search import CellSearch
from heom_mpi.cell.sites import Cell, Kind
from heom_mpi.config.lattices import noise_of, noticeable, site_search
from heom_mpi.config.tables import CELL_KEYS, Config
from heom_mpi.config.wannier_model import crystal_of
from heom_mpi.dmft.lattice_problem import LatticeProblem, Shell
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.dmft.start import K_SPACING
from heom_mpi.errors import InputError, errors_in
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.lattice.pattern import Pattern
from heom_mpi.lattice.tight_binding import TightBinding
from heom_mpi.lattice.zone_sum import Zone
from heom_mpi.model.double_counting import DoubleCounting
from heom_mpi.model.local import LocalModel, hubbard, symmetric_mu

LIKE_FILLING = 0.02  # electrons: sites this near in the bare bands have one double counting
SAME = 1e-6  # of the energy scale: a smaller difference between sites is not worth a note
CHOICES = '"fll", "held", "amf", or a number or a list to subtract from Sigma'


def asks_for_cell(config: Config) -> bool:
    model = config.tables["model"]
    by_site = any(isinstance(model[key], list) for key in ("U", "J"))
    return by_site or "spins" in config.tables["lattice"] or any(key in model for key in CELL_KEYS)


def cell_problem(config: Config, notify: Notify) -> tuple[LatticeProblem, Crystal]:
    """The crystal is in the user's orbitals."""
    table, lattice = config.tables["model"], config.tables["lattice"]
    if lattice["order"] == "neel":
        raise InputError("lattice.order: in such a cell, give each site's spin with lattice.spins")
    with errors_in("lattice.file"):
        crystal = crystal_of(config.path(lattice["file"]), lattice, table["orbitals"], notify, True)
    sites = _site_tables(table, crystal, len(lattice.get("sites", [0])))
    cell, mu = _cell(config, crystal, sites)
    setup = _problem(config, cell, sites, mu + _to_default_mu(table, cell, sites))
    # What a formula subtracts depends on the bare bands, and on nothing else that is solved.
    bare = MeanField.bare(setup)
    _require_double_counting(table, cell, sites, bare, notify)
    setup = _with_double_counting(setup, [sites[k.members[0]] for k in cell.kinds], bare)
    shift = MeanField.settled(setup).potentials.mu - setup.potentials.mu
    return replace(setup, expected_shift=shift), replace(crystal, mixed=True)


def _site_tables(table: dict[str, Any], crystal: Crystal, count: int) -> list[dict[str, Any]]:
    """The ``[model]`` of each site."""
    found = []
    for site, size in enumerate(crystal.model.parts[:count]):
        lists = [k for k in ("U", "J", "double_counting") if isinstance(table.get(k), list)]
        own = table | {key: table[key][site] for key in lists}
        own["orbitals"] = size // (1 + crystal.spinors)
        own["J"] *= own["orbitals"] > 1
        if len(own.get("crystal_field", range(own["orbitals"]))) != own["orbitals"]:
            raise InputError(
                "model.crystal_field: needs sites of one size; change their levels in the file"
            )
        found.append(own)
    return found


def _cell(config: Config, crystal: Crystal, sites: list[dict[str, Any]]) -> tuple[Cell, float]:
    """With the user's mu, or else that of the bare bands."""
    table, lattice, model = config.tables["model"], config.tables["lattice"], crystal.model
    alone = Cell(
        model=model,
        kinds=tuple(Kind((s,), _without_symmetry(model.parts[s])) for s in range(len(sites))),
        bases=tuple(np.eye(size) for size in model.parts[: len(sites)]),
        spins=(0,) * len(sites),
        spinors=crystal.spinors,
    )
    if not alone.model.centered.hoppings[:, : alone.ligands.start].any(axis=(0, 2)).all():
        raise InputError("lattice.sites: has a function that no hopping joins to any other atom")
    noise = noise_of(config, alone.energy_scale)
    searches = [site_search(own, crystal.spinors, noise) for own in sites]
    fields = block_diag(*(s.fields for s in searches), 0 * np.eye(model.size - alone.ligands.start))
    model = _with_levels(model, fields, real=np.abs(model.hoppings.imag).max() <= noise / 10)
    mu = table.get("mu", float(model.levels[0].diagonal()[: alone.ligands.start].real.mean()))
    bare = MeanField.bare(_problem(config, replace(alone, model=model), sites, mu), K_SPACING)
    is_ferromagnet = lattice["order"] == "ferromagnetic"
    spins = tuple(lattice.get("spins", [int(is_ferromagnet)] * len(sites)))
    keys = ("orbitals", "U", "J", "double_counting")
    cell = CellSearch(
        sites=searches,
        # A field tells the two directions of a spin apart.
        labels=[
            (*map(own.get, keys), spin if table["field"] else abs(spin))
            for own, spin in zip(sites, spins, strict=True)
        ],
        spins=spins,
        fermi_level=bare.potentials.mu,
        temperature=table["temperature"],
        tolerance=max(noise, noticeable(config, alone.energy_scale)),
    ).cell_of(model)
    return cell, bare.potentials.mu


def _to_default_mu(table: dict[str, Any], cell: Cell, sites: list[dict[str, Any]]) -> float:
    """From the sites' mean level to the symmetric mu, if the config fixes no other."""
    if {"mu", "filling", "cell_filling"} & set(table):
        return 0.0
    (*others, own) = {(own["U"], own["orbitals"], own["J"]) for own in sites}
    if others or cell.has_ligands or table.get("double_counting"):
        raise InputError("such a cell needs model.mu, model.cell_filling or model.filling")
    return symmetric_mu(*own)


def _without_symmetry(size: int) -> Pattern:
    own = tuple(range(size))
    return Pattern(blocks=(own,), permutations=frozenset([own]), reversal=None)


def _with_levels(model: TightBinding, levels: Array, real: bool) -> TightBinding:
    hoppings = model.hoppings.real + 0j if real else model.hoppings.copy()
    hoppings[np.flatnonzero(~model.cells.any(axis=1))[:1]] += levels
    return replace(model, hoppings=hoppings)


def _problem(config: Config, cell: Cell, sites: list[dict[str, Any]], mu: float) -> LatticeProblem:
    """Without a double counting."""
    table, shells = config.tables["model"], []
    lattice = CellMap(cell=cell, zone=Zone(cell.model), fermi_level=mu)
    filling = table["filling"] * len(sites) if "filling" in table else table.get("cell_filling")
    states = cell.spin_sectors * (
        cell.model.size if "cell_filling" in table else cell.ligands.start
    )
    if filling is not None and filling >= states:
        key = "cell_filling" if "cell_filling" in table else "filling"
        raise InputError(f"model.{key}: {table[key]:g} is unreachable, with {states} spin-orbitals")
    for kind, flavours in zip(cell.kinds, lattice.flavours, strict=True):
        own, flavours = sites[kind.members[0]], flavours.ravel()
        keys = {key: own[key] for key in ("orbitals", "J", "interaction")}
        keys["field"] = 0.0 if cell.spinors else own["field"]  # spinors have it in their levels
        model = LocalModel(hubbard(own["U"], mu=mu, **keys))
        model = model.shifted(lattice.levels[np.ix_(flavours, flavours)])
        shells.append(
            Shell(
                model=LocalModel.checked(model.hamiltonian),
                flavours=tuple(flavours.tolist()),
                sites=len(kind.members),
                basis=cell.flavour_basis(kind.members[0]),
            )
        )
    return LatticeProblem(
        shells=tuple(shells),
        potentials=Potentials(mu, (0.0,) * len(shells)),
        lattice=lattice,
        temperature=table["temperature"],
        accuracy=config.settings.accuracy,
        filling=filling,
        counts_ligands=cell.has_ligands and "cell_filling" in table,
    )


def _require_double_counting(
    table: dict[str, Any], cell: Cell, sites: list[dict[str, Any]], bare: MeanField, notify: Notify
) -> None:
    """Sites that are all but alike need none, since it would only move mu."""
    are_alike = len({(own["orbitals"], own["U"], own["J"]) for own in sites}) == 1
    are_alike &= np.ptp(bare.electrons()) < LIKE_FILLING
    if "double_counting" not in table and (cell.has_ligands or not are_alike):
        cause = "lattice.sites leaves out functions" if cell.has_ligands else "the sites differ"
        raise InputError(f"model.double_counting: is missing, since {cause}; give {CHOICES}")
    spread = bare.spread()
    if spread > SAME * cell.energy_scale:
        groups = (" ".join(str(s + 1) for s in k.members) for k in cell.kinds if k.members[1:])
        notify(
            f"the sites {' and '.join(groups)} differ by up to {spread:.1e}, and are averaged; "
            "the error's part `sites` counts that"
        )
    if are_alike and len(cell.kinds) > 1 and not any(cell.spins):
        notify(
            f"the sites are solved as {len(cell.kinds)} kinds, since they differ by more than the "
            "accuracy allows. If they should be equivalent, the likely cause is a Wannier90 run "
            "without use_ws_distance, or a missing _wsvec.dat"
        )


def _with_double_counting(
    setup: LatticeProblem, tables: list[dict[str, Any]], bare: MeanField
) -> LatticeProblem:
    """Returns the problem with each shell's formula, and the V_dc of the bare bands' electrons."""
    shells, values = [], []
    for shell, table, electrons in zip(setup.shells, tables, bare.electrons(), strict=True):
        if isinstance(given := table.get("double_counting", 0.0), str):
            counting = DoubleCounting.named(given, table["U"], table["J"], table["orbitals"])
            if table.get("double_counting_from", "bands") == "bands":
                counting = replace(counting, electrons=electrons)
        else:
            counting = DoubleCounting(offset=given)
        values.append(counting.potential(electrons))
        model = shell.model.with_mu_raised(values[-1])
        shells.append(replace(shell, model=model, double_counting=counting))
    potentials = replace(setup.potentials, double_counting=tuple(values))
    return replace(setup, shells=tuple(shells), potentials=potentials)
