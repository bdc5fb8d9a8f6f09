"""The energies of the square and the cubic lattice on a grid, for direct sums over k."""

from itertools import combinations

import numpy as np


def band_energies(dimensions, t, t_prime, count):
    """On the midpoints of a grid from 0 to pi along each axis."""
    cosines = np.meshgrid(*[np.cos(np.pi * (np.arange(count) + 0.5) / count)] * dimensions)
    diagonal = sum(first * second for first, second in combinations(cosines, 2))
    return (-2 * t * sum(cosines) - 4 * t_prime * diagonal).ravel()
