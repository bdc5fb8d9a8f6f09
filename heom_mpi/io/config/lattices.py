"""From a ``[lattice]`` table to its self-consistency condition."""

from dataclasses import replace
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.band_matrix_map import BandMatrixMap
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.site_model import SiteModel
from heom_mpi.dmft.sublattice_sum import SublatticeSum
from heom_mpi.dmft.tight_binding_map import (
    density_map,
    hopping_noise,
    mixes_functions,
    site_map,
    symmetric_site,
)
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.config.bath_files import table_options
from heom_mpi.io.config.schema import HOPPING_KEYS, STAGGERED
from heom_mpi.io.config.tables import Config
from heom_mpi.io.config.wannier_model import crystal_of, with_spin_orbit
from heom_mpi.io.formats.notices import Notify, about_file
from heom_mpi.io.formats.spectrum_table import read_band
from heom_mpi.physics.lattice import analytic
from heom_mpi.physics.lattice.base import Band
from heom_mpi.physics.lattice.cubic import (
    DIMENSIONS,
    SecondNeighbourBand,
    checkerboard,
    cubic_hoppings,
)
from heom_mpi.physics.lattice.t2g import t2g_hoppings
from heom_mpi.physics.lattice.tetrahedra import Tetrahedra
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.zone_sum import Zone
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
    hoppings = [np.resize(table.get(key, 0.0), orbitals) for key in HOPPING_KEYS]
    by_orbital = [tuple(own) for own in np.transpose(hoppings).tolist()]
    kinds = tuple(map(by_orbital.index, by_orbital))
    if table["kind"] == "t2g" or (spin_orbit and any(kinds)):
        crystal = Crystal(model=_model_hoppings(table["kind"], *hoppings))
        if spin_orbit:
            lattice, crystal = _wannier_map(with_spin_orbit(crystal, spin_orbit), config, notify)
        else:
            lattice = density_map(Tetrahedra(crystal.model, kinds))
    elif table["kind"] in BANDS:
        bands = [_band(table["kind"], t, t_prime) for t, t_prime, _ in by_orbital]
        lattice = DiagonalMap(bands=tuple(bands[kind] for kind in kinds))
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
    if table["order"] in STAGGERED and not lattice.is_bipartite:
        lattice = _with_sublattices(lattice, table, by_orbital)
    if "hybridization" in table:
        assert isinstance(lattice, DiagonalMap)  # as that of one band always is
        lattice = PeriodicAndersonMap(
            conduction=lattice,
            hybridization=table["hybridization"],
            fermi_level=lattice.bands[0].mean,
        )
    return replace(lattice, neel=table["order"] == "neel"), crystal


def _with_sublattices(
    lattice: LatticeMap, table: dict[str, Any], by_orbital: list[tuple[float, ...]]
) -> SublatticeSum:
    """Returns a square or cubic lattice with t' in a form that can order; refuses any other."""
    if table["kind"] not in DIMENSIONS or not isinstance(lattice, DiagonalMap):
        raise InputError(
            f'lattice.order: "{table["order"]}" needs a square or cubic lattice, or else a density '
            "of states that is symmetric about its center, and orbitals that are equivalent or "
            "that no hopping joins"
        )
    dimensions = DIMENSIONS[table["kind"]]
    zones = {own: Zone(checkerboard(cubic_hoppings(dimensions, *own[:2]))) for own in by_orbital}
    return SublatticeSum(bands=lattice.bands, zones=tuple(zones[own] for own in by_orbital))


def _band(kind: str, t: float, t_prime: float) -> Band:
    """Returns one orbital's band on a lattice of this kind."""
    return SecondNeighbourBand(DIMENSIONS[kind], t, t_prime) if t_prime else BANDS[kind](t)


def _model_hoppings(kind: str, t: Array, t_prime: Array, t_perp: Array) -> TightBinding:
    """Returns H(R) of a model lattice, from each orbital's hoppings."""
    if kind in DIMENSIONS:
        return cubic_hoppings(DIMENSIONS[kind], t, t_prime)
    if kind != "t2g":
        raise InputError(f'lattice.t: with model.spin_orbit, kind = "{kind}" takes only one t')
    if len(t) != 3:
        raise InputError('model.orbitals: must be 3 for kind = "t2g"')
    return t2g_hoppings(t, t_prime, t_perp)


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
