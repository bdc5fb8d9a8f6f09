"""The problem of a lattice whose sites all have the same Hamiltonian."""

from dataclasses import replace

import numpy as np

from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.cell.mean_field import MeanField
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.heom.impurity.problem import WARMTH
from heom_mpi.heom.solve.filling import Root, atomic_mu_change, rising_root
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.model.symmetry import symmetries


def with_first_mu(setup: LatticeProblem) -> LatticeProblem:
    """Returns the problem with the change of mu that its filling is likely to need."""
    lattice = setup.lattice
    model = setup.shells[0].model
    filling = setup.filling
    if isinstance(lattice, PeriodicAndersonMap):
        lattice = replace(lattice, fermi_level=setup.potentials.mu)
        setup = replace(setup, lattice=lattice)
    if filling is None or _is_half_filled(setup):
        return setup
    if isinstance(lattice, PeriodicAndersonMap):
        change = _anderson_mu_change(setup, lattice, filling)
        lattice = replace(lattice, fermi_level=setup.potentials.mu + change)
    elif filling == model.orbitals and lattice.is_bipartite:
        change = 0.0
    else:
        change = atomic_mu_change(model, filling, setup.temperature, lattice.energy_scale).position
    return replace(setup, lattice=lattice, expected_mu_change=change)


def _is_half_filled(setup: LatticeProblem) -> bool:
    """Returns whether the filling is half, which the symmetry of particles and holes ensures."""
    model = setup.shells[0].model
    if setup.filling != model.orbitals * (2 if setup.counts_ligands else 1):
        return False
    return any(own.particle_hole and setup.lattice.has(own) for own in symmetries(model))


def with_charge_order(setup: LatticeProblem) -> LatticeProblem:
    """Returns the problem with one shell for each of two sublattices.

    Neither has the symmetry of particles and holes by itself, so half filling is left to mu.
    """
    shell = setup.shells[0]
    flavours = np.arange(2 * shell.model.flavours).reshape(2, 2, -1).swapaxes(0, 1)
    return replace(
        setup,
        shells=tuple(replace(shell, flavours=tuple(own.ravel().tolist())) for own in flavours),
        potentials=replace(setup.potentials, double_counting=(0.0, 0.0)),
        lattice=replace(setup.lattice, charge_order=True),
        filling=None if setup.filling is None or _is_half_filled(setup) else 2 * setup.filling,
    )


def _anderson_mu_change(
    setup: LatticeProblem, lattice: PeriodicAndersonMap, filling: float
) -> float:
    """Returns the change of mu that gives the filling to a warm atom, or to it and the band."""
    if setup.is_quadratic:
        return MeanField.bare(setup).potentials.mu - setup.potentials.mu
    model = setup.shells[0].model
    warm = max(setup.temperature, WARMTH * lattice.energy_scale)
    fermi = PadeFermi.covering(2 * setup.reach, warm, 0.0)
    band = lattice.conduction.bands[0]

    def excess(change: float) -> float:
        atom = model.filling(model.with_mu_raised(change).gibbs_state(warm))
        green = band.hilbert(fermi.poles.conj() + setup.potentials.mu + change)
        return atom + 2 * setup.counts_ligands * fermi.occupations(green[:, None])[0] - filling

    return rising_root(excess, Root(0.0, 1 / warm), setup.reach, 1e-6, np.inf).position
