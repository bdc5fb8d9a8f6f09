"""Results with a given Sigma, and their transport as a direct sum over k."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

import heom_mpi


def scattering(result, rates):
    """A result without interaction, with a constant Sigma put in."""
    return replace(result, Sigma=0 * result.Sigma - 1j * np.diag(rates))


def with_sigma(result, sigma):
    """The same, with one function of the frequency on every orbital."""
    unit = np.eye(result.Sigma.shape[-1])
    return replace(result, Sigma=0 * result.Sigma + sigma(result.omega)[:, None, None] * unit)


def static(result, **keys):
    return heom_mpi.transport(result, frequencies=[], **keys)


def direct_sum(bands, zeta, temperature, count, vectors=None, reach=12):
    """Kubo's formulas on a grid of k, and the inverse of the whole tensor in a weak field along z.

    Each band maps its cells to their hoppings. In two dimensions none leads along the third axis.
    """
    omega = temperature * np.arange(-reach, reach + 0.1, 0.25)
    window = 0.25 * expit(omega / temperature) * expit(-omega / temperature)
    vectors = np.eye(3) if vectors is None else np.array(vectors, float)
    size = 3 if any(cell[2] for band in bands for cell in band) else 2
    vectors = vectors / abs(np.linalg.det(vectors[:size, :size])) ** (1 / size)
    axis = 2 * np.pi * (np.arange(count) + 0.3) / count
    k = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
    tensor, hall, moments = np.zeros((size, size)), np.zeros((size, size)), np.zeros(3)
    for band in bands:
        cells = np.array(list(band))
        bonds = (cells @ vectors)[:, :size]
        terms = np.exp(1j * k @ cells[:, :size].T) * np.ravel(list(band.values()))
        v = (1j * terms @ bonds).real
        curvature = -np.einsum("kr,ri,rj->kij", terms.real, bonds, bonds)
        spectrum = -(1 / (zeta(omega)[:, None] - terms.real.sum(axis=1))).imag / np.pi
        squared = 2 * np.pi * spectrum**2 / len(k)
        tensor += v.T * (window @ squared) @ v
        moments += np.vander(omega / temperature, 3, True).T @ (window * (squared @ v[:, 0] ** 2))
        turned = v[:, :1] * curvature[:, 1] - v[:, 1:2] * curvature[:, 0]
        hall += v.T * (4 * np.pi**2 / 3 * window @ spectrum**3 / len(k)) @ turned
    field = 1e-6
    resistivity = np.linalg.inv(tensor - field * hall)
    return {
        "resistivity": 1 / moments[0],
        "thermopower": -moments[1] / moments[0],
        "thermal_conductivity": temperature * (moments[2] - moments[1] ** 2 / moments[0]),
        "hall": (resistivity[1, 0] - resistivity[0, 1]) / (2 * field),
    }


def hall_in_a_field(model, zeta, temperature, cells):
    """R_H of a square lattice that has one flux quantum in so many cells, by Bastin's formula.

    ``zeta`` gives matrices, and is analytic above the axis. There the Fermi sea's term is a sum
    over Matsubara frequencies. The part of even order in the field drops out of two signs.
    """
    omega = temperature * np.arange(-12, 12.1, 1.0)
    window = expit(omega / temperature) * expit(-omega / temperature)
    matsubara = 1j * np.pi * temperature * (2 * np.arange(12) + 1)
    sites, sigma_xx, sigma_yy, sigma_xy = np.arange(cells), 0, 0, 0
    field = 2 * np.pi / cells
    for sign in (1, -1):  # one k will do in so long a cell
        h, vx, vy = 0, 0, 0
        for (x, y, _), hopping in model.items():
            phases = field * (x / 4 + y * (1 / 4 + sign * (sites + x / 2)))
            term = np.kron(np.exp(1j * phases)[:, None] * np.roll(np.eye(cells), x, 1), hopping)
            h, vx, vy = h + term, vx + 1j * x * term, vy + 1j * y * term

        def green(z, h=h):
            return np.linalg.inv(np.kron(np.eye(cells), zeta(z)) - h)

        def turning(first, second, vx=vx, vy=vy):
            return np.einsum("wij,wji->w", vx @ first, vy @ second) - np.einsum(
                "wij,wji->w", vy @ first, vx @ second
            )

        retarded = green(omega)
        advanced = retarded.conj().swapaxes(1, 2)
        along_x, along_y = (v @ (retarded - advanced) for v in (vx, vy))
        sigma_xx -= window @ np.einsum("wij,wji->w", along_x, along_x).real
        sigma_yy -= window @ np.einsum("wij,wji->w", along_y, along_y).real
        slope = (green(matsubara + 1e-5) - green(matsubara - 1e-5)) / 2e-5
        sea = -2j * np.pi * temperature * turning(slope, green(matsubara)).sum()
        sigma_xy += sign * (window @ turning(retarded, advanced) - 2 * sea).real
    weight = 2 / (4 * np.pi * 2 * cells)  # two spins, and the mean of two signs
    return sigma_xy / (field * weight * (sigma_xx * sigma_yy + sigma_xy**2))
