"""Build the DMFT problem of a cell: its kinds of sites, their shells and their double counting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from heom_mpi.dmft.cell.cell_map import CellMap
from heom_mpi.dmft.cell.mean_field import MeanField
from heom_mpi.dmft.cell.search import CellSearch
from heom_mpi.dmft.cell.sites import Cell, Kind
from heom_mpi.dmft.lattice_problem import LatticeProblem, Shell
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.dmft.site_model import SiteModel
from heom_mpi.dmft.start import K_SPACING
from heom_mpi.dmft.tight_binding_map import hopping_noise, is_nearly_real, level_tolerance
from heom_mpi.physics.lattice.pattern import Pattern
from heom_mpi.physics.lattice.site import SiteSearch
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.zone_sum import Zone, ZoneSum
from heom_mpi.physics.model.double_counting import DoubleCounting
from heom_mpi.physics.model.local import LocalModel

LIKE_FILLING = 0.02  # electrons: sites this near in the bare bands have one double counting


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The ``temperature`` and the electrons at which a cell is solved, and the ``accuracy``.

    ``filling`` is the electrons of all sites together, with the ligands' if it ``counts_ligands``.
    It is None at a fixed mu.
    """

    temperature: float
    accuracy: float
    filling: float | None
    counts_ligands: bool


def cell_without_symmetry(model: TightBinding, sites: int, spinors: bool) -> Cell:
    """Returns the cell in which each of the model's first parts is a site of its own kind."""
    sizes = model.parts[:sites]
    return Cell(
        model=model,
        kinds=tuple(Kind((site,), _full_pattern(size)) for site, size in enumerate(sizes)),
        bases=tuple(np.eye(size) for size in sizes),
        spins=(0,) * sites,
        spinors=spinors,
    )


def _full_pattern(size: int) -> Pattern:
    """Returns the pattern that every matrix of this size has."""
    functions = tuple(range(size))
    return Pattern(blocks=(functions,), permutations=frozenset([functions]), reversal=None)


def cell_with_symmetry(
    cell: Cell,
    sites: Sequence[SiteModel],
    spins: tuple[int, ...],
    conditions: Conditions,
    mu: float | None,
) -> tuple[Cell, Zone, float]:
    """Returns the cell with its fields in its levels and like sites joined, its zone, and a mu.

    ``cell`` is that of ``cell_without_symmetry``, and ``spins`` has each site's direction, or 0.
    The sites are compared at the returned mu. It gives the bare bands the filling, if there is one.
    Otherwise it is ``mu``, or the sites' mean level if that is None.
    """
    noise = hopping_noise(conditions.accuracy, conditions.temperature, cell.energy_scale)
    noticeable = level_tolerance(conditions.accuracy, conditions.temperature, cell.energy_scale)
    searches = [site.symmetry_search(cell.spinors, noise) for site in sites]
    model = _with_fields(cell, searches, noise)
    if mu is None:
        mu = float(model.levels[0].diagonal()[: cell.ligands.start].real.mean())
    zone = Zone(model)
    cell = replace(cell, model=model)
    setup = problem_without_double_counting(cell, zone, sites, conditions, mu)
    fermi_level = MeanField.bare(setup, K_SPACING).potentials.mu
    search = CellSearch(
        sums=ZoneSum(zone),
        sites=searches,
        # A field tells the two directions of a spin apart.
        labels=[
            (site.orbitals, site.U, site.J, site.double_counting, spin if site.field else abs(spin))
            for site, spin in zip(sites, spins, strict=True)
        ],
        spins=spins,
        fermi_level=fermi_level,
        temperature=conditions.temperature,
        tolerance=max(noise, noticeable),
    )
    cell = search.cell_of(model)
    return cell, zone.in_basis_of(cell.model), fermi_level


def _with_fields(cell: Cell, searches: Sequence[SiteSearch], noise: float) -> TightBinding:
    """Returns the cell's model with each site's fields added to H(R = 0).

    Imaginary parts of the hoppings are dropped if all are far below the ``noise``.
    """
    model = cell.model
    ligands = model.size - cell.ligands.start
    fields = block_diag(*(search.fields for search in searches), np.zeros((ligands, ligands)))
    hoppings = model.hoppings.real + 0j if is_nearly_real(model, noise) else model.hoppings.copy()
    home_cell = np.flatnonzero(~model.cells.any(axis=1))[:1]
    hoppings[home_cell] += fields
    return replace(model, hoppings=hoppings)


def problem_without_double_counting(
    cell: Cell, zone: Zone, sites: Sequence[SiteModel], conditions: Conditions, mu: float
) -> LatticeProblem:
    """Returns the problem with one shell for each kind of site, at this mu and at V_dc = 0."""
    lattice = CellMap(cell=cell, zone=zone, fermi_level=mu, removed_noise=cell.removed)
    shells = []
    for kind, by_spin in zip(cell.kinds, lattice.flavours, strict=True):
        site = sites[kind.members[0]]
        flavours = by_spin.ravel()
        field = 0.0 if cell.spinors else site.field  # spinors have it in their levels
        model = LocalModel(site.hamiltonian(mu, field))
        basis = cell.flavour_basis(kind.members[0])
        if basis is not None:
            model = model.in_basis(basis)
        model = model.with_levels_added(lattice.levels[np.ix_(flavours, flavours)])
        shells.append(
            Shell(
                model=model.without_rounding(),
                flavours=tuple(flavours.tolist()),
                sites=len(kind.members),
                basis=basis,
            )
        )
    return LatticeProblem(
        shells=tuple(shells),
        potentials=Potentials(mu, (0.0,) * len(shells)),
        lattice=lattice,
        temperature=conditions.temperature,
        accuracy=conditions.accuracy,
        filling=conditions.filling,
        counts_ligands=conditions.counts_ligands,
    )


def have_one_interaction(sites: Sequence[SiteModel]) -> bool:
    """Returns whether all sites have the same number of orbitals, U and J."""
    return len({(site.orbitals, site.U, site.J) for site in sites}) == 1


def have_one_double_counting(sites: Sequence[SiteModel], bare: MeanField) -> bool:
    """Returns whether the sites have one interaction, and nearly one filling in the bare bands."""
    return have_one_interaction(sites) and bool(np.ptp(bare.electrons()) < LIKE_FILLING)


def with_double_counting(bare: MeanField, sites: Sequence[SiteModel]) -> LatticeProblem:
    """Returns the problem of the ``bare`` bands with each shell's double counting.

    ``sites`` has one site of each shell. Each V_dc starts from the bare bands' electrons.
    """
    setup = bare.setup
    shells = []
    values = []
    for shell, site, electrons in zip(setup.shells, sites, bare.electrons(), strict=True):
        counting = _double_counting(site, electrons)
        v_dc = counting.potential(electrons)
        values.append(v_dc)
        model = shell.model.with_mu_raised(v_dc)
        shells.append(replace(shell, model=model, double_counting=counting))
    potentials = replace(setup.potentials, double_counting=tuple(values))
    return replace(setup, shells=tuple(shells), potentials=potentials)


def _double_counting(site: SiteModel, bare_electrons: float) -> DoubleCounting:
    """Returns the function V_dc(N) of a site that has so many electrons in the bare bands."""
    if site.double_counting is None:
        return DoubleCounting()
    if not isinstance(site.double_counting, str):
        return DoubleCounting(offset=site.double_counting)
    formula = DoubleCounting.named(site.double_counting, site.U, site.J, site.orbitals)
    if site.double_counting_from == "bands":
        return replace(formula, electrons=bare_electrons)
    return formula


def with_expected_mu(setup: LatticeProblem) -> LatticeProblem:
    """Returns the problem with the change of mu that Hartree's solution needs for the filling."""
    mu_change = MeanField.hartree(setup).potentials.mu - setup.potentials.mu
    return replace(setup, expected_mu_change=mu_change)
