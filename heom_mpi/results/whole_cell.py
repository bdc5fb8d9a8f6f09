"""What belongs to a lattice's whole cell: all its sites, its ligands, and its energy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.cell.cell_map import CellMap
from heom_mpi.dmft.cell.sites import Cell
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_map import Ligands
from heom_mpi.dmft.lattice_problem import at
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.results.assemble import result_of
from heom_mpi.results.crystal import Crystal
from heom_mpi.results.result import Result

LIGAND_POINTS = 801  # even in omega; their spectra are broadened by one step


def lattice_result(first: Approximation, crystal: Crystal | None, omega: RealGrid | None) -> Result:
    """Returns a lattice's result: that of its first site, with all sites and the cell's totals.

    ``first`` is the first impurity's approximation, which carries those of the others.
    """
    shells = (first, *first.others)
    embedding = first.embedding
    assert isinstance(embedding, Embedding)
    lattice = embedding.setup.lattice
    by_kind = [result_of(each, omega) for each in shells]
    problems = tuple(dict.fromkeys(problem for each in by_kind for problem in each.problems))
    copies = 1 if crystal is None else crystal.model.sites  # of sites that are all alike
    of_mu = _ligands_moved_by_mu(embedding, by_kind[0].error.get("mu", 0.0))
    details = {}
    if isinstance(lattice, CellMap):
        cell = lattice.cell
        sites = _site_results(cell, shells, by_kind, omega)
        kinds = [cell.kind_of(site) for site in range(len(sites))]
        details["cell"] = _cell_details(embedding, shells, kinds, by_kind[0].omega, of_mu)
    elif lattice.charge_order or isinstance(lattice, PeriodicAndersonMap):
        sites = by_kind
        kinds = list(range(len(sites)))
        details["cell"] = _cell_details(embedding, shells, kinds, by_kind[0].omega, of_mu)
    elif crystal is not None and crystal.turns:
        sites = [_turned_site(first, by_kind[0], turn, omega) for turn in crystal.turns]
    else:
        sites = by_kind * copies
    cells = copies / 2 if lattice.charge_order else copies
    values, errors = _totals(embedding, shells, cells, float(np.sum(of_mu)))
    if lattice.charge_order:
        fuller, emptier = (site.observables["filling"] for site in sites)
        values["charge_order"] = (fuller - emptier) / 2
        errors["charge_order"] = np.mean([site.error["filling"] for site in sites])
    if isinstance(lattice, PeriodicAndersonMap):
        band = details["cell"]["ligands"]
        values["band_filling"] = band["occupations"].sum() / len(sites)
        errors["band_filling"] = band["occupations_error"].sum() / len(sites)
    sites = [
        replace(s, problems=problems, observables=s.observables | values, error=s.error | errors)
        for s in sites
    ]
    others = tuple(sites) if len(sites) > 1 else ()
    return replace(sites[0], details=sites[0].details | details, _sites=others)


def _turned_site(
    first: Approximation, result: Result, turn: Array, omega: RealGrid | None
) -> Result:
    """Returns the result of a site that is like the first in the columns of ``turn``."""
    if np.array_equal(turn, np.eye(len(turn))):
        return result
    basis = np.kron(np.eye(first.solution.problem.model.flavours // len(turn)), turn)
    if first.basis is not None:
        basis = basis @ first.basis
    return result_of(first.replace_keeping_cache(basis=basis), omega)


def _site_results(
    cell: Cell, shells: tuple[Approximation, ...], by_kind: list[Result], omega: RealGrid | None
) -> list[Result]:
    """Returns each site's result: that of the impurity solved for it, in the site's own basis."""
    sites = []
    for site in range(len(cell.bases)):
        kind = cell.kind_of(site)
        basis = cell.flavour_basis(site)
        is_solved_site = site == cell.kinds[kind].members[0]
        if is_solved_site or (basis is None and shells[kind].basis is None):
            sites.append(by_kind[kind])
        else:
            if basis is None:  # that would stand for the basis of the site that was solved
                basis = np.eye(shells[kind].solution.problem.model.flavours)
            sites.append(result_of(shells[kind].replace_keeping_cache(basis=basis), omega))
    return sites


def _ligand_averages(embedding: Embedding) -> tuple[Array, float]:
    """Returns the ligands' occupations, indexed (spin, function), and their part of <H_0>.

    That part is sum e n over their levels e, plus T sum_n tr(Delta G) for their hopping.
    """
    setup = embedding.setup
    fermi = PadeFermi.covering(2 * setup.reach, setup.temperature, 0.0)
    ligands = embedding.ligands(fermi.poles.conj())
    if ligands is None:
        return np.zeros((2, 0)), 0.0
    occupations = fermi.occupations(ligands.green)
    hopping = 2 * fermi.weights @ (ligands.delta * ligands.green).real.sum(axis=(1, 2))
    return occupations, float((occupations @ ligands.levels).sum() + hopping)


def _ligands_moved_by_mu(embedding: Embedding, mu_error: float) -> Array | float:
    """Returns how far mu's error moves the ligands' occupations, if only the sites' are given.

    A local moment keeps its electrons over a wide range of mu, while a band next to it fills.
    """
    setup = embedding.setup
    if setup.filling is None or setup.counts_ligands or not np.isfinite(mu_error):
        return 0.0
    lower, upper = (
        _ligand_averages(replace(embedding, mu=embedding.mu + sign * mu_error))[0]
        for sign in (-1, 1)
    )
    return np.abs(upper - lower) / 2


def _ligand_errors(embedding: Embedding, shells: tuple[Approximation, ...]) -> Array:
    """Returns the errors of the ligands' occupations, indexed (spin, function).

    A ligand may gain all that the sites lose, and its own sum over k changes with the grid.
    """
    setup = embedding.setup
    occupations = _ligand_averages(embedding)[0]
    coarser = _ligand_averages(replace(embedding, setup=setup.coarser or setup))[0]
    of_sites = sum(
        shell.sites * each.budget.errors()["occupations"].sum()
        for shell, each in zip(setup.shells, shells, strict=True)
    )
    return np.hypot(of_sites / len(occupations), occupations - coarser)


def _totals(
    embedding: Embedding, shells: tuple[Approximation, ...], copies: float, of_mu: float
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the whole cell's energy and filling, and their errors.

    E = <H_0> + <H_U> - E_dc. A site's part of <H_0> is that of its levels, plus T sum_n tr(Delta
    G). ``copies`` is how often the lattice's own cell holds the problem's sites. The error of mu
    may move ``of_mu`` electrons on the ligands.
    """
    setup = embedding.setup
    occupations, energy = _ligand_averages(embedding)
    electrons = occupations.sum()
    states = occupations.size
    # The ligands' errors follow from the sites': they share their bonds and their electrons.
    shared = 2 if occupations.size else 1
    energy_error = 0.0
    electron_error = of_mu
    for shell, each in zip(setup.shells, shells, strict=True):
        model = each.solution.problem.model
        errors = each.budget.errors()
        own = each.solution.occupations.sum()
        local = np.trace(model.hamiltonian @ each.solution.density) - model.hamiltonian[0, 0]
        site = local.real + each.mu * own + each.solution.kinetic_energy
        energy += shell.sites * (site - shell.double_counting.energy_beyond_potential(own))
        electrons += shell.sites * own
        states += shell.sites * model.flavours
        of_levels = np.abs(model.levels).sum(axis=1) @ errors["occupations"]
        parts = shared * errors["kinetic_energy"] + errors["potential_energy"] + of_levels
        energy_error += shell.sites * float(parts)
        electron_error += shared * shell.sites * float(errors["occupations"].sum())
    is_fixed = setup.filling is not None and (setup.counts_ligands or not occupations.size)
    if setup.filling is not None and is_fixed:
        # The missing electrons would enter at mu, so no error depends on the zero of energy.
        energy += shells[0].mu * (setup.filling - electrons)
        energy_error += setup.lattice.energy_scale * abs(setup.filling - electrons)
    elif np.isfinite(energy_error):
        energy_error += abs(shells[0].mu) * electron_error
    values = {"total_energy": copies * energy, "cell_filling": copies * electrons}
    values |= {"spin_orbitals": round(copies * states)}
    if is_fixed or setup.filling is None:
        chance = (setup.filling or states / 2) / states  # at a fixed mu, half are filled
        values["hot_energy"] = copies * _hot_energy(embedding, chance)
    return values, {"total_energy": copies * energy_error, "cell_filling": copies * electron_error}


def _hot_energy(embedding: Embedding, chance: float) -> float:
    """Returns the energy at infinite T, where each spin-orbital is filled with this chance."""
    ligands = embedding.ligands(np.array([1j * embedding.setup.reach]))
    energy = 0.0 if ligands is None else chance * ligands.green.shape[1] * ligands.levels.sum()
    for shell, solution in zip(embedding.setup.shells, embedding.solutions, strict=True):
        model = solution.problem.model
        own = solution.occupations.sum()
        counting = shell.double_counting
        hot = chance * model.flavours
        # The levels hold the potential of the solved state, and not of the hot one.
        levels = np.trace(model.levels).real / model.flavours + embedding.mu
        levels += counting.potential(own) - counting.potential(hot)
        site = levels * hot + chance**2 * model.pair_energies.sum() / 2
        energy += shell.sites * (site - counting.energy_beyond_potential(hot))
    return float(energy)


def _cell_details(
    embedding: Embedding,
    shells: tuple[Approximation, ...],
    kinds: Sequence[int],
    omega: RealGrid,
    of_mu: Array | float,
) -> dict[str, Any]:
    """Returns the group ``/cell``: which site was solved for each, V_dc, and the ligands.

    ``kinds`` has the number of each site's shell, and ``omega`` the first site's frequencies.
    ``of_mu`` is what the error of mu adds to that of the ligands' occupations.
    """
    setup = embedding.setup
    potentials = []
    errors = []
    for shell, each in zip(setup.shells, shells, strict=True):
        potential = shell.double_counting.potential
        electrons = each.solution.occupations.sum()
        slope = abs(potential(electrons + 1) - potential(electrons))  # every formula is linear
        potentials.append(potential(electrons))
        errors.append(slope * each.budget.errors()["occupations"].sum() if slope else 0.0)
    details: dict[str, Any] = {
        "solved_as": np.array([kinds.index(kind) + 1 for kind in kinds]),
        "double_counting": np.array(potentials)[kinds],
        "double_counting_error": np.array(errors)[kinds],
    }
    occupations = _ligand_averages(embedding)[0]
    if occupations.size:
        omega, ligands = _ligand_spectra(embedding, shells, omega)
        assert ligands is not None
        details["ligands"] = {
            "omega": omega,
            "A": -ligands.green.imag.swapaxes(0, 1) / np.pi,
            "occupations": occupations,
            "occupations_error": _ligand_errors(embedding, shells) + of_mu,
        }
    return details


def _ligand_spectra(
    embedding: Embedding, shells: tuple[Approximation, ...], omega: RealGrid
) -> tuple[RealGrid, Ligands | None]:
    """Returns real frequencies, and the ligands' functions there.

    A sum over k gets few and broad ones. A conduction band has the first site's ``omega``.
    """
    setup = embedding.setup
    if not isinstance(setup.lattice, PeriodicAndersonMap) or shells[0].is_coarse:
        reach = setup.lattice.half_width + setup.excitation_range()
        omega = np.linspace(-reach, reach, LIGAND_POINTS)
        return omega, embedding.ligands(omega + 1j * (omega[1] - omega[0]))
    zeta = np.multiply.outer(omega + 0j, np.eye(len(setup.weights)))
    for shell, each in zip(setup.shells, shells, strict=True):
        sigma = each.on_real_axis(omega)[:, 1]
        zeta[at(shell.flavours)] -= each.solution.problem.model.levels + sigma
    return omega, setup.summed.ligands(zeta, omega + embedding.mu)
