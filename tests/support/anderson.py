"""The periodic Anderson model on the Bethe lattice, by DMFT with exact diagonalisation."""

import numpy as np
from random_campaign import diagonalisation as exact


def diagonalised(U, level, mu, V, t, T, counts=(3, 3, 3, 4, 4, 5, 5)):
    """Returns the orbital's filling, <n_up n_down> and G(i w_0).

    Each entry of ``counts`` is the number of bath sites in two iterations.
    """
    z = exact.matsubara_sample(T)[0]

    def delta_of(sigma):
        zeta = z + mu - V**2 / (z + mu - level - sigma)
        band = 2 / (zeta + np.sqrt(zeta - 2 * t) * np.sqrt(zeta + 2 * t))
        return V**2 / (z + mu - t**2 * band)

    sigma, sites = mu - level - z, np.zeros((2, 0))
    for count in np.repeat(counts, 2):
        delta = delta_of(sigma)
        starts = [sites] if sites.shape[1] == count else exact.first_sites(delta, T, count)
        sites = exact.fitted_sites(delta, T, starts)
        found = exact.diagonalise(U, np.full(2, level - mu), np.array([sites, sites]), T, z)
        sigma = found.self_energy[0]
    green = 1 / (z + mu - level - sigma - delta_of(sigma))
    return found.occupations.sum(), found.double_occupancy, green[0]
