"""The t2g bands of a cubic perovskite."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi.physics.lattice.tight_binding import TightBinding


def t2g_hoppings(t: ArrayLike, t_prime: ArrayLike, t_perp: ArrayLike) -> TightBinding:
    """Returns the model of the orbitals yz, zx and xy, which no hopping joins.

    The band of xy is e(k) = -2t (cos kx + cos ky) - 4t' cos kx cos ky - 2 t_perp cos kz, and the
    other two follow by rotation. Each hopping is a number, or has one for each orbital.
    """
    cells = np.array(list(product((-1, 0, 1), repeat=3)))
    steps = np.abs(cells).sum(axis=1)[:, None]
    leaves_plane = cells != 0  # indexed (cell, orbital), since orbital m is normal to axis m
    in_plane = np.select([steps == 1, steps == 2], [t, t_prime])
    out_of_plane = np.where(steps == 1, t_perp, 0.0)
    amplitudes = -np.where(leaves_plane, out_of_plane, in_plane)
    return TightBinding(cells=cells, hoppings=amplitudes[:, :, None] * np.eye(3))
