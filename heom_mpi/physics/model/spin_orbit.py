"""Spin, time reversal and spin-orbit coupling, as matrices among the flavours.

The t2g orbitals are the real functions yz, zx and xy, in this order. Among them the angular
momentum of a d shell is L = -l, where (l_k)_mn = -i epsilon_kmn is that of the orbitals x, y and z.
The effective angular momentum j = l + S is 1/2 or 3/2.
"""

import numpy as np
from scipy.linalg import polar

from heom_mpi._types import Array

T2G_ORBITALS = 3
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
EFFECTIVE_L = -1j * np.cross(np.eye(3)[:, None], np.eye(3))
# l_k S_a among the six flavours, indexed (k, a, f, g).
PRODUCTS = np.einsum("ast,kmn->kasmtn", PAULI / 2, EFFECTIVE_L).reshape(3, 3, 6, 6)
PURE = 0.75  # a state is named for the j that has more of its weight than this


def spin(orbitals: int) -> Array:
    """Returns S_x, S_y and S_z among the flavours of so many orbitals."""
    return np.kron(PAULI / 2, np.eye(orbitals))


def spin_reversal(orbitals: int) -> Array:
    """Returns i sigma_y on each orbital, which is the unitary part of time reversal for spinors."""
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(orbitals))


def t2g_spin_orbit(coupling: float) -> Array:
    """Returns lambda L.S = -lambda l.S, which is lambda for j = 1/2 and -lambda/2 for j = 3/2."""
    return -coupling * np.einsum("kkfg->fg", PRODUCTS)


def effective_j(levels: Array, states: Array) -> Array:
    """Returns the j of each column of ``states``, or 0 if it has none.

    A file's orbitals may have any order, signs and axes. So the rotation R between the axes of l
    and those of S is read off the ``levels``, whose spin-orbit part is sum_ka R_ka l_k S_a.
    """
    unknown = np.zeros(len(levels))
    if len(levels) != 2 * T2G_ORBITALS:
        return unknown
    couplings = np.einsum("kafg,gf->ka", PRODUCTS, levels).real
    if np.linalg.matrix_rank(couplings, 1e-9 * np.abs(levels).max()) < 3:
        return unknown
    rotation = polar(couplings)[0]
    l_dot_s = np.tensordot(rotation * np.linalg.det(rotation), PRODUCTS)
    of_doublet = (1 - 2 * np.diagonal(states.conj().T @ l_dot_s @ states).real) / 3
    return np.select([of_doublet > PURE, of_doublet < 1 - PURE], [0.5, 1.5])
