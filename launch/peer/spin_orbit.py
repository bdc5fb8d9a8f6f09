"""Spin-orbit coupling in a t2g shell, in bases that make it real, since CT-HYB is built for that.

A basis has its states as columns, among the orbitals yz, zx and xy with spin up first.
"""

import numpy as np

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
MOMENTUM = 1j * np.cross(np.eye(3)[:, None], np.eye(3))  # of a d shell, among those orbitals
L_DOT_S = sum(np.kron(s / 2, k) for s, k in zip(PAULI, MOMENTUM, strict=True))


def _states_of_j() -> np.ndarray:
    """j = 1/2 with m = 1/2, j = 3/2 with m = 1/2 and 3/2, and then the same with -m."""
    plus, zero, minus = np.array([[-1, -1j, 0], [0, 0, np.sqrt(2)], [1, -1j, 0]]) / np.sqrt(2)
    up, down = np.eye(2)
    small, large = np.sqrt([1 / 3, 2 / 3])
    states = []
    for own, other, highest in ((up, down, plus), (down, up, minus)):
        flipped, kept = np.kron(other, highest), np.kron(own, zero)
        states += [large * flipped - small * kept, small * flipped + large * kept]
        states.append(np.kron(own, highest))
    return np.array(states).T


BASES = {"cubic": np.diag([1, 1j, 1] * 2), "j": _states_of_j()}
