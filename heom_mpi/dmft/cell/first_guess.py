"""The first bath of a loop that starts from no earlier result."""

from dataclasses import replace

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.dmft.anderson_map import PeriodicAndersonMap
from heom_mpi.dmft.cell.cell_map import CellMap
from heom_mpi.dmft.cell.mean_field import MeanField
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.matrix_map import MatrixMap
from heom_mpi.dmft.start import (
    SEED_POLARISATION,
    Start,
    anderson_start,
    charge_ordered_start,
    coherent_share,
    named_start,
)
from heom_mpi.heom.solve.filling import atomic_mu_change
from heom_mpi.physics.model.local import LocalModel

# Of the pole of Sigma, over the energy scale. It shapes a first guess, and changes no solution.
INSULATOR_WIDTH = 0.15


def first_guess(name: str, setup: LatticeProblem, spins: list[int]) -> Start:
    """Returns the start "metal", "insulator" or "lorentzian", for a cell or for a single site.

    ``spins`` has the direction in which each shell is polarised, or 0.
    """
    if isinstance(setup.lattice, CellMap):
        return _hartree_start(setup, spins, insulator=name == "insulator")
    mu_change = setup.expected_mu_change
    if mu_change and isinstance(setup.lattice, MatrixMap):
        mu_change += _mu_change_by_bands(setup)
    site = setup.shells[0].model.with_mu_raised(mu_change)
    mu = setup.potentials.mu + mu_change
    if isinstance(setup.lattice, PeriodicAndersonMap):
        delta = anderson_start(site, mu, setup, any(spins))
    elif setup.lattice.charge_order:
        delta = charge_ordered_start(name, site, setup)
    else:
        delta = named_start(name, site, setup.lattice, setup.temperature, any(spins))
    return Start(delta=delta, potentials=replace(setup.potentials, mu=mu))


def _mu_change_by_bands(setup: LatticeProblem) -> float:
    """Returns z (mu_bands - mu_atom), to be added to the mu at which an atom has the filling.

    Orbitals that hybridize have their bands far from the atom's levels. Both mu are found without
    the interaction, and their difference fades with the ``coherent_share`` z.
    """
    assert setup.filling is not None
    model = setup.shells[0].model
    free = LocalModel(0 * model.hamiltonian).with_levels_added(model.levels)
    of_atom = atomic_mu_change(free, setup.filling, setup.temperature, setup.lattice.energy_scale)
    of_bands = MeanField.bare(setup).potentials.mu - setup.potentials.mu
    return coherent_share(model, setup.lattice) * (of_bands - of_atom.position)


def _hartree_start(setup: LatticeProblem, spins: list[int], insulator: bool) -> Start:
    """Returns the bath of a cell with Hartree's Sigma, plus a part that falls like v / z.

    v_a = sum_b U_ab^2 n_b (1 - n_b) is the tail of independent flavours. In a metal that part is v
    z / (z + i scale)^2, which vanishes at the Fermi level. In an insulator it is a pole there.
    ``spins`` has a direction for each shell, which polarises its Hartree term.
    """
    field = MeanField.hartree(setup)
    scale = setup.lattice.energy_scale
    occupations = field.occupations.copy()
    variances = np.zeros_like(occupations)
    for shell, spin in zip(setup.shells, spins, strict=True):
        own = list(shell.flavours)
        signs = np.repeat([spin, -spin], shell.model.orbitals)
        probabilities = np.clip(occupations[own], 0, 1)
        variances[own] = shell.model.pair_energies**2 @ (probabilities * (1 - probabilities))
        occupations[own] += SEED_POLARISATION * signs * np.minimum(probabilities, 1 - probabilities)
    field = field.with_hartree(occupations)

    def delta(z: Points) -> Array:
        shape = 1 / (z + 1j * INSULATOR_WIDTH * scale) if insulator else z / (z + 1j * scale) ** 2
        return field.delta(z, np.outer(shape, variances))

    return Start(delta=delta, potentials=field.potentials)
