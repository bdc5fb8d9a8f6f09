"""The spectrum of an impurity without its bath."""

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.model.local import LocalModel

WEAKEST_POLE = 1e-3  # a pole with less weight in every flavour is dropped


def atomic_poles(model: LocalModel, temperature: float) -> tuple[Array, Array]:
    """Returns the distinct poles E_m - E_n of the atom's G, and their weights (pole, flavour).

    A pole has the weight |<n|a_f|m>|^2 (p_m + p_n), for the Boltzmann populations p. The weights
    that are kept sum to 1 for each flavour.
    """
    energies, states, populations = _thermal_levels(model, temperature)
    elements = np.abs(states.conj().T @ model.annihilators @ states) ** 2
    weights = (elements * (populations[:, None] + populations)).reshape(model.flavours, -1).T
    unit = 1e-6 * temperature
    poles, owner = np.unique(
        np.rint((energies - energies[:, None]).ravel() / unit), return_inverse=True
    )
    merged = np.zeros((len(poles), model.flavours))
    np.add.at(merged, owner, weights)
    kept = merged.max(axis=1) > WEAKEST_POLE
    return unit * poles[kept], merged[kept] / merged[kept].sum(axis=0)


def atomic_green(model: LocalModel, temperature: float, z: complex) -> Array:
    """Returns the atom's G_fg(z) = sum_nm <n|a_f|m> <m|a_g†|n> (p_n + p_m) / (z - E_m + E_n)."""
    energies, states, populations = _thermal_levels(model, temperature)
    elements = states.conj().T @ model.annihilators @ states
    weights = (populations[:, None] + populations) / (z - energies + energies[:, None])
    return np.einsum("fnm,gnm->fg", elements * weights, elements.conj())


def _thermal_levels(model: LocalModel, temperature: float) -> tuple[Array, Array, Array]:
    """Returns the atom's energies, its eigenstates as columns, and their Boltzmann populations."""
    energies, states = np.linalg.eigh(model.hamiltonian)
    weights = np.exp((energies[0] - energies) / temperature)
    return energies, states, weights / weights.sum()
