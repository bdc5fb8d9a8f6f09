"""The weak-field Hall conductivity of bands that hopping mixes, for any local self-energy.

A field along z enters the bubble of the currents along a and b through Peierls' phases. To first
order, each product of two functions of k gains (i B / 2) times their Poisson bracket. With a = v_a
G, ax = (d^2H / dk_a dk_x) G and so on, and a prime where G is the advanced one,

    h_ab = -Im mean_k tr([x, y] (b' a - a' b) + (W_ab - W_ba) / 2 + K / 3) / (4 pi)
    W_ab = ax y b' - ay x b' + ax' b y - ay' b x
    K    = ax by - ay bx + 2 [a, b] [x, y]

Two terms are the Fermi surface's. That of the Fermi sea is a total derivative in w, by Streda's
formula, and leaves the kernel K of the orbital susceptibility; see Raoux, Piechon, Fuchs and
Montambaux, Phys. Rev. B 91, 085120 (2015). For one band h is (2 pi^2 / 3) Phi_H A^3.

All matrices are indexed (m, n, k, w).
"""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.physics.lattice.transport_functions import frame

UPRIGHT = 1e-3  # a smaller correlation of two velocities changes R_H by less than that share

ByAxes = dict[tuple[int, ...], Array]  # one entry for each of the ``derivatives``


def hall_bonds(geometry: Geometry, axis: int | None) -> list[Array]:
    """Returns the bonds along the current and the Hall field, and along B if those matter.

    They do in a crystal of low symmetry, where a current along B comes with one across it.
    """
    model = geometry.model
    directions = geometry.vectors @ frame(geometry, axis).T / geometry.length
    products = directions.T @ model.velocity_products @ directions
    sizes = np.sqrt(np.abs(products[2, 2] * products.diagonal()[:2]))
    is_tilted = geometry.dimensions == 3 and (np.abs(products[2, :2]) > UPRIGHT * sizes).any()
    return list(np.moveaxis(model.bonds @ directions, -1, 0)[: 3 if is_tilted else 2])


def derivatives(count: int) -> list[tuple[int, ...]]:
    """Returns the axes of each first and second derivative, along so many axes."""
    return [axes for n in (1, 2) for axes in combinations_with_replacement(range(count), n)]


def hall_columns(green: Array, vertices: ByAxes) -> Array:
    """Returns the nine columns of the conductivity and the three of h, summed over k.

    ``vertices`` has the ``derivatives`` of H, indexed (k, m, n).
    """
    count = max(map(max, vertices)) + 1
    retarded, advanced = (_times(vertices, g) for g in (green, green.conj().swapaxes(0, 1)))
    currents = [retarded[i,] - advanced[i,] for i in range(count)]
    tensor = np.zeros((3, 3, green.shape[-1]))
    for i, j in combinations_with_replacement(range(count), 2):
        tensor[i, j] = tensor[j, i] = -trace(currents[i], currents[j]).real / (4 * np.pi)
    hall = np.zeros(tensor.shape[1:])
    if count == 2:
        tensor[2, 2] = tensor[0, 0] + tensor[1, 1]  # any value but zero drops out of the result
    for normal in (2,) if count == 2 else range(3):
        hall[normal] = _hall(retarded, advanced, (normal + 1) % 3, (normal + 2) % 3)
    return np.vstack([tensor.reshape(9, -1), hall]).T


def _hall(retarded: ByAxes, advanced: ByAxes, a: int, b: int) -> Array:
    """Returns h_ab summed over k, from each vertex times the retarded and the advanced G."""
    x, y = 0, 1

    @cache
    def both(i: int, j: int) -> Array:
        return product(retarded[i,], retarded[j,])

    def second(factors: ByAxes, i: int, j: int) -> Array:
        return factors[min(i, j), max(i, j)]

    def bent(i: int, j: int, k: int, m: int) -> Array:
        """Returns tr(ij k m' + ij' m k), which is half of a W."""
        mixed = product(retarded[k,], advanced[m,])
        return trace(second(retarded, i, j), mixed) + trace(second(advanced, i, j), both(m, k))

    turn = both(x, y) - both(y, x)
    between = product(advanced[b,], retarded[a,]) - product(advanced[a,], retarded[b,])
    within = bent(a, x, y, b) - bent(a, y, x, b) - bent(b, x, y, a) + bent(b, y, x, a)
    sea = trace(second(retarded, a, x), second(retarded, b, y))
    sea -= trace(second(retarded, a, y), second(retarded, b, x))
    sea += 2 * trace(both(a, b) - both(b, a), turn)
    return -(trace(turn, between) + within / 2 + sea / 3).imag / (4 * np.pi)


def _times(vertices: ByAxes, green: Array) -> ByAxes:
    """Returns each vertex times G. No vertex depends on w, so one product at each k gives all."""
    size, _, points, _ = green.shape
    stacked = np.concatenate(list(vertices.values()), axis=1)
    found = stacked @ np.moveaxis(green, 2, 0).reshape(points, size, -1)
    found = np.moveaxis(found.reshape(points, len(vertices), size, size, -1), 0, 3)
    return dict(zip(vertices, np.ascontiguousarray(found), strict=True))


def product(first: Array, second: Array) -> Array:
    """Returns the matrix product at each k and w."""
    total = first[:, :1] * second[0]
    for n in range(1, len(second)):
        total += first[:, n, None] * second[n]
    return total


def trace(first: Array, second: Array) -> Array:
    """Returns the trace of the product at each w, summed over k."""
    return (first * second.swapaxes(0, 1)).sum(axis=(0, 1, 2))
