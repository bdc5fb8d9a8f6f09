"""A loop's first bath, from the result of an earlier run."""

from dataclasses import replace

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.dmft.cell.first_guess import first_guess
from heom_mpi.dmft.lattice_problem import LatticeProblem, Shell, at
from heom_mpi.dmft.start import Start
from heom_mpi.errors import InputError
from heom_mpi.physics.bath.matrices import adjoint, spectral_part
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.results.result import Result, among_flavours

START_NODES = 1200  # more keep finer structure, which the smoothing then removes
UNORDERED = 0.05  # a smaller order parameter gets a seed, or it would take long to grow
SIMILAR_FILLING = 0.2  # of a site; within this, the earlier mu is a better guess than a new one
SAME_UNIT = 0.1  # the earlier mu is kept only if the ratio of the energy scales is this near to 1


def start_from_result(
    earlier: Result, sites: list[Result], setup: LatticeProblem, spins: list[int]
) -> Start:
    """Returns a start with the earlier result's baths, and its hierarchy, which keeps their branch.

    ``sites`` has the earlier result of each shell, and ``spins`` each shell's direction, or 0. If
    mu is searched, the earlier one is kept, provided that the fillings and energy scales are near.
    """
    frame = setup.lattice.frame
    size = len(setup.lattice.levels)
    if len(earlier.omega) < 2:
        raise InputError(
            "the earlier result has only one frequency, which is no bath to start from"
        )
    # The bath must have this lattice's weight, also if the earlier one has other units or hoppings.
    stored = earlier.details.get("lattice", {})
    unit = setup.lattice.kept_scale / stored.get("band_scale", earlier.details["energy_scale"])
    tables = []
    for shell, site in zip(setup.shells, sites, strict=True):
        gamma = np.zeros((len(site.omega), size, size), dtype=complex)
        gamma[at(shell.flavours)] = _gamma(site, shell, any(spins), stored.get("hybridization"))
        table = PiecewiseLinear(unit * site.omega, unit * np.maximum(frame.columns(gamma).real, 0))
        tables.append(table.thinned(START_NODES)[0])
    fresh = first_guess("metal", setup, spins)
    is_seeded = any(
        spin and abs(site.observables["magnetization"]) < UNORDERED
        for site, spin in zip(sites, spins, strict=True)
    )
    if setup.lattice.charge_order:
        is_seeded = abs(earlier.observables.get("charge_order", 0.0)) < UNORDERED

    def delta(z: Points) -> Array:
        found = frame.matrices(np.sum([table.hilbert(z) for table in tables], axis=0) / np.pi)
        return (found + fresh.delta(z)) / 2 if is_seeded else found

    start = replace(fresh, delta=delta, hierarchy=earlier.details.get("hierarchy", {}))
    if setup.filling is None or (2 * setup.filling == size and setup.lattice.is_bipartite):
        return start
    filling = sum(
        shell.sites * site.observables["filling"]
        for shell, site in zip(setup.shells, sites, strict=True)
    )
    if setup.counts_ligands:
        cells = 2 if setup.lattice.charge_order else 1
        filling = cells * earlier.observables.get("cell_filling", np.inf)
    if abs(filling - setup.filling) >= SIMILAR_FILLING * setup.sites or abs(unit - 1) > SAME_UNIT:
        return start
    return replace(start, potentials=replace(start.potentials, mu=earlier.observables["mu"]))


def _gamma(site: Result, shell: Shell, is_ordered: bool, hybridization: float | None) -> Array:
    """Returns a site's earlier Gamma in the shell's basis; in a paramagnet, the mean over spins.

    If the earlier lattice had a ``hybridization`` V, it is the band's Gamma_c = Im V^2 / Delta.
    """
    orbitals = site.Delta.shape[-1]
    if orbitals != shell.model.orbitals:
        raise InputError(
            f"the earlier result has {orbitals} orbital(s), not {shell.model.orbitals}"
        )
    delta = among_flavours(site, "Delta")
    gamma = spectral_part(-(hybridization**2) * np.linalg.inv(delta) if hybridization else delta)
    if not is_ordered and "spin_mixing" not in site.details:
        gamma = (gamma + np.roll(gamma, (orbitals, orbitals), axis=(1, 2))) / 2
    return gamma if shell.basis is None else adjoint(shell.basis) @ gamma @ shell.basis
