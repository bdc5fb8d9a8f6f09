"""Fock space of n flavours (spin-orbitals). Bit f of a state's index is flavour f's occupation."""

from functools import cache

import numpy as np

from heom_mpi._types import Array


def occupations(flavours: int) -> Array:
    """Returns the occupation numbers, indexed (state, flavour)."""
    return (np.arange(2**flavours)[:, None] >> np.arange(flavours)) & 1


def magnetization(flavours: int) -> Array:
    """Returns the matrix of N_up - N_down; the first half of the flavours has spin up."""
    return np.diag(occupations(flavours) @ np.repeat([1.0, -1.0], flavours // 2))


def double_occupancy(density: Array) -> Array:
    """Returns <n_up n_down> of each orbital, for a density matrix."""
    up, down = np.split(occupations(len(density).bit_length() - 1), 2, axis=1)
    return density.diagonal().real @ (up * down)


def string_signs(flavours: int) -> Array:
    """Returns the Jordan-Wigner signs (-1)^(electrons in flavours below f), indexed (state, f)."""
    occupied = occupations(flavours)
    return 1 - 2 * ((np.cumsum(occupied, axis=1) - occupied) % 2)


def annihilators(flavours: int) -> Array:
    """Returns the matrices of a_f, indexed (f, state, state)."""
    state, flavour = np.nonzero(occupations(flavours))
    matrices = np.zeros((flavours, 2**flavours, 2**flavours))
    matrices[flavour, state ^ (1 << flavour), state] = string_signs(flavours)[state, flavour]
    return matrices


def bilinears(flavours: int) -> Array:
    """Returns the matrices of a†_f a_g for all pairs of flavours, with g running fastest."""
    a = annihilators(flavours)
    return (a.transpose(0, 2, 1)[:, None] @ a).reshape(flavours**2, *a.shape[1:])


def parities(flavours: int) -> Array:
    """Returns (-1)^N of every state."""
    return 1 - 2 * (occupations(flavours).sum(axis=1) % 2)


@cache
def relabelling(images: tuple[int, ...], particle_hole: bool) -> tuple[Array, Array]:
    """Returns the ``image`` and ``sign`` of the unitary V|s> = sign[s] |image[s]>.

    V relabels the flavours: V a_f V† = a_g for g = images[f], or a_g† if ``particle_hole``.
    """
    flavours = len(images)
    strings = string_signs(flavours)
    image = np.full(2**flavours, 2**flavours - 1 if particle_hole else 0)
    sign = np.ones(2**flavours, dtype=int)
    for flavour in reversed(range(flavours)):
        acted_on = occupations(flavours)[:, flavour] == 1
        sign[acted_on] *= strings[image[acted_on], images[flavour]]
        image[acted_on] ^= 1 << images[flavour]
    image.flags.writeable = sign.flags.writeable = False
    return image, sign


def rotation(unitary: Array) -> Array:
    """Returns the operator V with V a_f† V† = sum_g unitary[g, f] a_g†; its elements are minors."""
    occupied = occupations(len(unitary))
    matrix = np.zeros((len(occupied), len(occupied)), dtype=complex)
    for electrons in range(len(unitary) + 1):
        states = np.flatnonzero(occupied.sum(axis=1) == electrons)
        filled = np.nonzero(occupied[states])[1].reshape(len(states), electrons)
        minors = unitary[filled[:, None, :, None], filled[None, :, None, :]]
        matrix[np.ix_(states, states)] = np.linalg.det(minors)
    return matrix


def turned(operator: Array, unitary: Array | None) -> Array:
    """Returns V O V† for the ``rotation`` V of a unitary matrix, or O itself for None."""
    if unitary is None:
        return operator
    turn = rotation(unitary)
    return turn @ operator @ turn.conj().T
