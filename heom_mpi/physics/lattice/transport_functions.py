"""What the conductivity and the Hall effect need of one band: its transport functions.

    Phi_ij(e) = mean_k v_i v_j delta(e - e_k)
    Phi_H(e)  = mean_k (v_1^2 e_22 - v_1 v_2 e_12) delta(e - e_k)

Here e_ij is the band's second derivative, the current flows along axis 1, and the magnetic field
points along axis 3. By parts, these are means of e_ij and of e_11 e_22 - e_12^2 over the states
below e. In that form they follow the number of carriers exactly at a band's edges.

A table has the one column Phi_11. For the Hall effect it has the nine Phi_ij, and then the vector
whose third component is Phi_H. A crystal of low symmetry needs all of these.
"""

from functools import lru_cache

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.physics.lattice.tetrahedra import BINS, Tetrahedra, in_bins, needed_planes
from heom_mpi.physics.lattice.tight_binding import TightBinding

VANISHING = 1e-9  # of a function's natural size; below it a symmetry makes the function zero
# A tetrahedron's mean weight is biased by this multiple of the bias of its linear energy.
WEIGHT_BIAS = 1.5

Hopping = tuple[tuple[int, ...], tuple[float, ...], complex]  # its cell, its bond, its amplitude


def of_hoppings(
    geometry: Geometry, function: int, axis: int | None, with_hall: bool, spacing: float
) -> PiecewiseLinear:
    """Returns the table of one of a model's functions, which no hopping may join to the others.

    The current flows along a Cartesian ``axis``. ``spacing`` multiplies the steps in k and in e.
    """
    model = geometry.model
    amplitudes = model.centered.hoppings[:, function, function]
    bonds = model.cells @ geometry.vectors @ frame(geometry, axis).T / geometry.length
    hoppings = tuple(
        (tuple(model.cells[n]), tuple(bonds[n]), amplitudes[n]) for n in np.flatnonzero(amplitudes)
    )
    return _by_tetrahedra(hoppings, geometry.dimensions, with_hall, spacing)


def without_momenta(phi: PiecewiseLinear, with_hall: bool) -> PiecewiseLinear:
    """Returns the table of an isotropic band with this Phi, whose energies count from its center.

    It takes Phi_H = -e Phi. That is exact for the hypercubic lattice, and gives few electrons or
    holes their right Hall coefficient in any band with Phi' = -e rho.
    """
    columns = phi.values[:, None]
    if with_hall:
        hall = np.outer(-phi.nodes * phi.values, [0, 0, 1])
        columns = np.hstack([columns * np.eye(3).ravel(), hall])
    return PiecewiseLinear(phi.nodes, columns)


def frame(geometry: Geometry, axis: int | None) -> Array:
    """Returns the directions of the current, the Hall field and the magnetic field, as rows.

    The magnetic field is normal to a two-dimensional lattice. Otherwise it is along z, or along x
    if the current is. A current that leaves the plane is projected on it, at an unchanged area.
    """
    axis = geometry.first_axis if axis is None else axis
    current = np.eye(3)[axis]
    field = np.eye(3)[0 if axis == 2 else 2]
    if geometry.dimensions == 2:
        products = geometry.vectors.T @ geometry.model.velocity_products @ geometry.vectors
        field = np.linalg.eigh(products)[1][:, 0]
        current = current - field * (field @ current)
    return np.array([current, np.cross(field, current) / (current @ current), field])


@lru_cache(maxsize=6)  # three orbitals on two grids, for which every last solve of a run asks
def _by_tetrahedra(
    hoppings: tuple[Hopping, ...], dimensions: int, with_hall: bool, spacing: float
) -> PiecewiseLinear:
    """Returns the table of the band with these hoppings, in a lattice of so many dimensions."""
    cells, bonds, amplitudes = map(np.array, zip(*hoppings, strict=True))
    band = TightBinding(cells=cells, hoppings=amplitudes[:, None, None] + 0j)
    shape = Tetrahedra(band, (0,)).grid_shape(spacing)
    is_even = not amplitudes.imag.any()

    def on_grid(factors: Array) -> Array:
        return band.on_grid(shape, factors[:, None, None])[..., 0].real

    energies = on_grid(np.ones(len(cells)))
    # A smooth function of the energy, with no symmetry of its own.
    probe = np.exp((energies - energies.min()) / np.ptp(energies))
    unbiased = needed_planes(energies - _bias(energies), is_even)
    count = round(BINS / spacing)
    walls = in_bins(unbiased, unbiased, count)[0]

    def below(weights: Array, size: float) -> Array:
        """Returns the mean of the weights over the states below each wall."""
        weights = weights - weights.mean()  # zero, unless the grid misses a long hopping
        if abs((weights * probe).mean()) < VANISHING * size:
            return np.zeros(count + 1)
        weights = needed_planes(weights - WEIGHT_BIAS * _bias(weights), is_even)
        return np.append(0, np.cumsum(in_bins(unbiased, weights, count)[2] * np.diff(walls)))

    size = np.abs(amplitudes) @ np.square(bonds).sum(axis=1)
    if not with_hall:
        return PiecewiseLinear(walls, below(on_grid(-(bonds[:, 0] ** 2)), size)[:, None])
    curvature = np.array([[on_grid(-first * second) for second in bonds.T] for first in bonds.T])
    tensor = np.zeros((3, 3, count + 1))
    for i, j in zip(*np.triu_indices(3), strict=True):
        tensor[i, j] = tensor[j, i] = below(curvature[i, j], size)
    if dimensions == 2:
        tensor[2, 2] = tensor[0, 0] + tensor[1, 1]  # any value but zero drops out of the result
    hall = [below(own, size**2) for own in np.cross(curvature[0], curvature[1], axis=0)]
    return PiecewiseLinear(walls, np.vstack([tensor.reshape(9, -1), hall]).T)


def _bias(values: Array) -> Array:
    """Returns by how much a smooth periodic function's linear tetrahedra lie above it, on average.

    Without that bias, the error of a thermal average falls like the fourth power of the spacing.
    """
    steps = np.vstack([np.eye(3, dtype=int), [1, 1, 1]])  # the edges that all six tetrahedra share
    around = sum(np.roll(values, step, axis=(0, 1, 2)) for step in (*steps, *-steps))
    return (around - 8 * values) / 24
