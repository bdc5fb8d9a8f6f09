"""From a ``[lattice]`` table to its self-consistency condition."""

from dataclasses import replace
from typing import Any

import numpy as np

from heom_mpi.dmft.band_matrix_map import BandMatrixMap
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.site_model import SiteModel
from heom_mpi.dmft.tight_binding_map import (
    density_map,
    hopping_noise,
    mixes_functions,
    site_map,
    symmetric_site,
)
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.config.bath_files import table_options
from heom_mpi.io.config.tables import Config
from heom_mpi.io.config.wannier_model import crystal_of, with_spin_orbit
from heom_mpi.io.formats.notices import Notify, about_file
from heom_mpi.io.formats.spectrum_table import read_band
from heom_mpi.physics.lattice import analytic
from heom_mpi.physics.lattice.t2g import t2g_hoppings
from heom_mpi.physics.lattice.tetrahedra import Tetrahedra
from heom_mpi.physics.model.spin_orbit import t2g_spin_orbit
from heom_mpi.results.crystal import Crystal

BANDS = {
    "bethe": analytic.Bethe,
    "hypercubic": analytic.Hypercubic,
    "square": analytic.Square,
    "cubic": analytic.Cubic,
}


def lattice_map(config: Config, notify: Notify) -> tuple[LatticeMap, Crystal | None]:
    """Returns the map from Sigma to Delta, and the crystal if the lattice is given by hoppings.

    Raises ``UnlikeSites`` if one impurity cannot stand for all sites of a Wannier model.
    """
    table = config.tables["lattice"]
    orbitals = config.tables["model"]["orbitals"]
    spin_orbit = config.tables["model"].get("spin_orbit", 0.0)
    lattice: LatticeMap
    crystal = None
    if table["kind"] in BANDS:
        lattice = DiagonalMap(bands=(BANDS[table["kind"]](table["t"]),) * orbitals)
    elif table["kind"] == "t2g":
        if orbitals != 3:
            raise InputError('model.orbitals: must be 3 for kind = "t2g"')
        t2g = t2g_hoppings(table["t"], table.get("t_prime", 0.0), table.get("t_perp", 0.0))
        crystal = Crystal(model=t2g)
        if spin_orbit:
            lattice, crystal = _wannier_map(with_spin_orbit(crystal, spin_orbit), config, notify)
        else:
            lattice = density_map(Tetrahedra(t2g, (0, 0, 0)))
    else:
        path = config.path(table["file"])
        with errors_in("lattice.file"):
            if table["kind"] == "dos":
                band = read_band(path, table_options(table), notify)
                lattice = DiagonalMap(bands=(band,) * orbitals, given=band.given)
            else:
                crystal = crystal_of(path, table, orbitals, notify)
                crystal = with_spin_orbit(crystal, spin_orbit)
                with errors_in(str(path)):
                    lattice, crystal = _wannier_map(crystal, config, about_file(path, notify))
    if spin_orbit and crystal is None:
        assert isinstance(lattice, DiagonalMap)
        site = site_model(config.tables["model"])
        lattice = BandMatrixMap.of(lattice, t2g_spin_orbit(spin_orbit), site)
    if table["order"] == "neel" and not lattice.is_bipartite:
        raise InputError(
            'lattice.order: "neel" needs a density of states that is symmetric about its center, '
            "and orbitals that are equivalent or that no hopping joins"
        )
    return replace(lattice, neel=table["order"] == "neel"), crystal


def site_model(table: dict[str, Any]) -> SiteModel:
    """Returns a site's parameters, from a ``[model]`` table that has no lists by sites."""
    return SiteModel(
        orbitals=table["orbitals"],
        U=table["U"],
        J=table["J"],
        interaction=table["interaction"],
        field=table["field"],
        crystal_field=np.array(table.get("crystal_field", np.zeros(table["orbitals"]))),
        double_counting=table.get("double_counting"),
        double_counting_from=table.get("double_counting_from", "bands"),
    )


def _wannier_map(crystal: Crystal, config: Config, notify: Notify) -> tuple[LatticeMap, Crystal]:
    """Returns the map of a Wannier model with like sites, and its crystal in the file's basis."""
    table = config.tables["model"]
    spinors = crystal.spinors
    energy_scale = crystal.model.energy_scale
    noise = hopping_noise(config.settings.accuracy, table["temperature"], energy_scale)
    site = symmetric_site(crystal.model, site_model(table), spinors, noise)
    if site.removed:
        notify(f"noise of up to {site.removed:.1e} breaks a symmetry of the site, and is removed")
    lattice = site_map(site, spinors, noise)
    model = site.model
    if site.basis is not None:
        notify("it is solved in the basis of its levels and its bath, and reported as given")
        model = model.in_basis([site.basis.conj().T] * model.sites)
    mixed = spinors or mixes_functions(model, noise)
    return lattice, replace(crystal, model=model, mixed=mixed, turns=site.turns)
