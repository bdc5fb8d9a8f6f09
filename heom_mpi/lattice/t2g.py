"""The t2g bands of a cubic perovskite."""

from itertools import product

import numpy as np

from heom_mpi.lattice.tight_binding import TightBinding


def t2g_hoppings(t: float, t_prime: float, t_perp: float) -> TightBinding:
    """e_xy(k) = -2t (cos kx + cos ky) - 4t' cos kx cos ky - 2 t_perp cos kz, and its rotations.

    The orbitals are yz, zx and xy, and no hopping joins them.
    """
    cells = np.array(list(product((-1, 0, 1), repeat=3)))
    steps, across = np.abs(cells).sum(axis=1)[:, None], np.abs(cells)
    in_plane = np.select([steps == 1, steps == 2], [t, t_prime])
    amplitudes = -np.where(across, t_perp * (steps == 1), in_plane)
    return TightBinding(cells=cells, hoppings=amplitudes[:, :, None] * np.eye(3))
