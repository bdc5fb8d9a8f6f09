"""From ``dmft.start`` to a loop's first bath: by its name, or from an earlier result."""

from dataclasses import replace

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.analysis.result import Result, among_flavours
from heom_mpi.bath.lorentzians import adjoint, spectral_part
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.cell.cell_map import CellMap
from heom_mpi.cell.mean_field import first_guess
from heom_mpi.config import schema
from heom_mpi.config.tables import Config
from heom_mpi.dmft.lattice_problem import LatticeProblem, Shell, at
from heom_mpi.dmft.start import Start, named_start
from heom_mpi.errors import InputError, errors_in
from heom_mpi.storage import archive

START_NODES = 1200  # more keep finer structure, which the smoothing then removes
UNORDERED = 0.05  # a smaller magnetization gets a seed, or the order would take long to grow
SIMILAR_FILLING = 0.2  # of a site; within this, the earlier mu is a better guess than a new one
SAME_UNIT = 0.1  # and likewise for the ratio of the energy scales


def start_of(config: Config, setup: LatticeProblem) -> Start:
    name, lattice = config.tables["dmft"]["start"], setup.lattice
    firsts, spins = [0], [int(config.tables["lattice"]["order"] != "paramagnetic")]
    if isinstance(lattice, CellMap):
        firsts = [kind.members[0] for kind in lattice.cell.kinds]
        spins = [lattice.cell.spins[site] for site in firsts]
    if name in schema.NAMED_STARTS:
        return _named(name, setup, spins)
    with errors_in("dmft.start"):
        if not (path := config.path(name)).exists():
            raise InputError(
                f"{path} does not exist; {schema.suggestion(name, schema.NAMED_STARTS)}"
            )
        earlier = archive.load(path)
        sites = earlier.sites if isinstance(lattice, CellMap) else (earlier,) * setup.sites
        if len(sites) != setup.sites:
            raise InputError(f"the earlier result has {len(sites)} site(s), not {setup.sites}")
        return _resumed(earlier, [sites[site] for site in firsts], setup, spins)


def _named(name: str, setup: LatticeProblem, spins: list[int]) -> Start:
    if isinstance(setup.lattice, CellMap):
        return first_guess(setup, spins, insulator=name == "insulator")
    site = setup.shells[0].model.with_mu_raised(setup.expected_shift)
    delta = named_start(name, site, setup.lattice, setup.temperature, any(spins))
    mu = setup.potentials.mu + setup.expected_shift
    return Start(delta=delta, potentials=replace(setup.potentials, mu=mu))


def _resumed(
    earlier: Result, sites: list[Result], setup: LatticeProblem, spins: list[int]
) -> Start:
    """The earlier baths, their mu if that is searched, and a rung that keeps their branch."""
    frame, size = setup.lattice.frame, len(setup.lattice.levels)
    if len(earlier.omega) < 2:
        raise InputError(
            "the earlier result has only one frequency, which is no bath to start from"
        )
    # The bath must have this lattice's weight, also if the earlier one has other units or hoppings.
    unit = setup.lattice.energy_scale / earlier.details["energy_scale"]
    tables = []
    for shell, site in zip(setup.shells, sites, strict=True):
        gamma = np.zeros((len(site.omega), size, size), dtype=complex)
        gamma[at(shell.flavours)] = _gamma(site, shell, any(spins))
        table = PiecewiseLinear(unit * site.omega, unit * np.maximum(frame.columns(gamma).real, 0))
        tables.append(table.thinned(START_NODES)[0])
    fresh = _named("metal", setup, spins)
    pairs = zip(sites, spins, strict=True)
    is_seeded = any(spin and abs(s.observables["magnetization"]) < UNORDERED for s, spin in pairs)

    def delta(z: Points) -> Array:
        found = frame.matrices(np.sum([table.hilbert(z) for table in tables], axis=0) / np.pi)
        return (found + fresh.delta(z)) / 2 if is_seeded else found

    start = replace(fresh, delta=delta, hierarchy=earlier.details.get("hierarchy", {}))
    if setup.filling is None or (2 * setup.filling == size and setup.lattice.is_bipartite):
        return start
    filling = sum(
        s.sites * own.observables["filling"] for s, own in zip(setup.shells, sites, strict=True)
    )
    if setup.counts_ligands:
        filling = earlier.observables.get("cell_filling", np.inf)
    if abs(filling - setup.filling) >= SIMILAR_FILLING * setup.sites or abs(unit - 1) > SAME_UNIT:
        return start
    return replace(start, potentials=replace(start.potentials, mu=earlier.observables["mu"]))


def _gamma(site: Result, shell: Shell, is_ordered: bool) -> Array:
    if (orbitals := site.Delta.shape[-1]) != shell.model.orbitals:
        raise InputError(
            f"the earlier result has {orbitals} orbital(s), not {shell.model.orbitals}"
        )
    gamma = spectral_part(among_flavours(site, "Delta"))
    if not is_ordered and "spin_mixing" not in site.details:
        gamma = (gamma + np.roll(gamma, (orbitals, orbitals), axis=(1, 2))) / 2
    return gamma if shell.basis is None else adjoint(shell.basis) @ gamma @ shell.basis
