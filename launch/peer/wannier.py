"""A DMFT loop for a Wannier file whose orbitals one site does not mix, at a fixed mu."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from peer.impurity import Sample, matsubara, solve

K_POINTS, SPARSE_K_POINTS = 40, 8  # along an axis, for the lowest frequencies and the others
DENSE_UP_TO, MEASURED_UP_TO = 1.0, 3.0  # in eV; above the last, Sigma is too noisy


def hamiltonians(path: Path, points: int) -> np.ndarray:
    words = path.read_text().split("\n", 1)[1].split()
    size, cells = map(int, words[:2])
    rows = np.array(words[2 + cells :], dtype=float).reshape(cells, size, size, 7)
    weights = np.array(words[2 : 2 + cells], dtype=float)
    hoppings = (rows[..., 5] + 1j * rows[..., 6]) / weights[:, None, None]
    grid = (np.indices((points,) * 3).reshape(3, -1).T + 0.5) / points
    phases = (np.exp(2j * np.pi * k @ rows[:, 0, 0, :3].T) for k in np.array_split(grid, points))
    return np.concatenate([np.tensordot(each, hoppings, 1) for each in phases])


def loop(
    path: Path, U: float, J: float, mu: float, temperature: float, filling: float, cycles: int
) -> Iterator[Sample]:
    """Each sample has the lattice's G. The ``filling`` only gives the first Hartree term."""
    z = matsubara(temperature)
    dense, sparse = (hamiltonians(path, points) for points in (K_POINTS, SPARSE_K_POINTS))
    orbitals = dense.shape[-1]

    def hartree(occupations: np.ndarray) -> np.ndarray:
        return U * occupations + (2 * U - 5 * J) * (occupations.sum() - occupations)

    def local(sigma: np.ndarray) -> np.ndarray:
        inverses = (
            np.diag(point + mu - own) - (dense if point.imag < DENSE_UP_TO else sparse)
            for point, own in zip(z, sigma, strict=True)
        )
        return np.array([np.linalg.inv(each).mean(axis=0).diagonal() for each in inverses])

    # The first Sigma leaves the bands with that filling.
    fermi_level = np.quantile(np.linalg.eigvalsh(dense), filling / 2 / orbitals)
    sigma = np.full((len(z), orbitals), mu - fermi_level + 0j)
    green, measured = local(sigma), np.count_nonzero(z.imag < MEASURED_UP_TO)
    for seed in range(1, 10**6, 7919):
        weiss = 1 / (1 / green + sigma)
        sample = solve(U, J, temperature, weiss, cycles, seed)
        sigma, constant = 1 / weiss - 1 / sample.green, hartree(sample.occupations)
        # One pole continues the last measured values.
        last = slice(2 * measured // 3, measured)
        inverse = (1 / (sigma[last] - constant)).mean(axis=0)
        tail = inverse.real + 1j * inverse.imag * z[measured:, None] / z[last].mean()
        sigma[measured:] = constant + 1 / tail
        yield replace(sample, green=(green := local(sigma)))
