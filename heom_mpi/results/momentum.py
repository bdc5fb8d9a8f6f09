"""The spectral function of a lattice's result at any momentum, and its bare bands.

A(k, w) = -Im tr [zeta(w) - H(k)]^-1 / pi, for both spins together. It is per site if all sites are
alike, and per cell otherwise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy  # its root finders load slowly, so they are named only where they are used
from scipy.linalg import block_diag

from heom_mpi._types import Array, RealGrid
from heom_mpi.physics.bath.matrices import spectral_part, with_eigenvalues
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.physics.lattice.cubic import DIMENSIONS
from heom_mpi.physics.lattice.geometry import Corners, Geometry
from heom_mpi.physics.lattice.k_grids import inverses
from heom_mpi.physics.lattice.zone_sum import Zone
from heom_mpi.results.crystal import Crystal, lattice_of
from heom_mpi.results.labels import lattice_table
from heom_mpi.results.result import Result

FEW_FUNCTIONS = 8  # up to which inverting all k at once is faster than LAPACK
FILLING_POINTS = 60_000  # in k, for the Fermi level of the bare bands


@dataclass(frozen=True, eq=False, kw_only=True)
class KPath:
    """A path through the zone.

    Its points ``k``, in reciprocal lattice vectors, lie at these ``distances`` from its start.
    ``corners`` has the name and the distance of each corner.
    """

    k: Array
    distances: Array
    corners: list[tuple[str, float]]

    @classmethod
    def along(cls, corners: Corners, geometry: Geometry, count: int) -> "KPath":
        """Returns the path of straight lines through the corners, with about ``count`` points."""
        nodes = np.array([k for _, k in corners])
        lengths = np.linalg.norm(np.diff(geometry.cartesian(nodes), axis=0), axis=1)
        ends = np.append(0, np.cumsum(lengths))
        legs = (
            np.linspace(start, end, 2 + int(count * (end - start) / ends[-1]))[1:]
            for start, end in pairwise(ends)
        )
        distances = np.concatenate([[0.0], *legs])
        k = np.column_stack([np.interp(distances, ends, column) for column in nodes.T])
        names = [name for name, _ in corners]
        return cls(k=k, distances=distances, corners=list(zip(names, ends, strict=True)))


def plane(geometry: Geometry, count: int) -> tuple[Array, Array]:
    """Returns a square grid around k = 0, in the plane of the lattice's first two axes.

    The first array has its count^2 points, in reciprocal lattice vectors. The second has the
    Cartesian coordinates along one side.
    """
    sides = geometry.cartesian(geometry.axes[:2])
    if np.allclose(sides[:, 2], 0, atol=1e-3 * np.abs(sides).max()):
        frame = np.eye(3)[:, :2]
    else:
        frame, upper = np.linalg.qr(sides.T)
        frame = frame * np.sign(upper.diagonal())
    is_square = abs(sides[0] @ sides[1]) < 1e-3 * sides[0] @ sides[0]
    reach = np.linalg.norm(sides, axis=1).max() * (0.5 if is_square else 0.7)
    coordinates = np.linspace(-reach, reach, count)
    points = np.stack(np.meshgrid(coordinates, coordinates), axis=-1).reshape(-1, 2) @ frame.T
    return points @ geometry.vectors.T / (2 * np.pi), coordinates


@dataclass(frozen=True, eq=False)
class MomentumResolved:
    """A result's A(k, w) and bare bands. The trace is over the functions in the mask ``chosen``."""

    result: Result
    crystal: Crystal
    chosen: Array

    @cached_property
    def _projector(self) -> Array:
        """Returns the projector on the chosen functions of the file, among those of the model."""
        turns = block_diag(*self.crystal.turns or [np.eye(len(self.chosen))])
        return turns.conj().T * self.chosen @ turns

    def spectrum(self, k: Array, omega: RealGrid, least_width: float) -> Array:
        """Returns A(k, w), indexed (w, k). No peak's half-width is below ``least_width``.

        Two sublattices couple k to k + Q, by half the difference of their zeta. The result is that
        of k, in the zone without order.
        """
        model = self.crystal.model
        energies = model.centered.at(k)
        projector = self._projector
        order = lattice_of(self.result)["order"]
        if order == "charge":
            first, second = (
                self._zetas(replace(self.result, omega=s.omega, Sigma=s.Sigma, _sites=()), omega)
                for s in self.result.sites
            )
        else:
            first = self._zetas(self.result, omega)
            second = first[::-1]
        zetas = _widened(first, least_width)
        if order in ("neel", "charge"):
            mean, half = (
                model.on_every_site((zetas + sign * _widened(second, least_width)) / 2)
                for sign in (1, -1)
            )
            zetas = np.block([[mean, half], [half, mean]])
            is_cubic = lattice_table(self.result.details).get("kind") in DIMENSIONS
            shifted = model.centered.at(k + 1 / 2) if is_cubic else -energies
            energies = np.block([[energies, 0 * energies], [0 * energies, shifted]])
            projector = block_diag(projector, 0 * projector)
        else:
            zetas = model.on_every_site(zetas)
        spins = 1 if self.crystal.spinors else 2
        if order == "neel" or np.array_equal(zetas[0], zetas[-1]):
            zetas = zetas[:1]
        traces = np.mean([[_trace(z, energies, projector) for z in own] for own in zetas], axis=0)
        return -spins * traces.imag / (np.pi * model.sites)

    def _zetas(self, result: Result, omega: RealGrid) -> Array:
        """Returns a result's zeta, indexed (spin, w, m, n); spinors have one entry for the spin."""
        sectors = self.crystal.sectors(result)
        return np.array([sector.zeta(omega) for sector in sectors for _ in range(sector.count)])

    @cached_property
    def _bare_levels(self) -> Array:
        """Returns the levels without field or double counting, less the mu of the same filling."""
        model = self.crystal.model
        numbers = self.result.observables
        levels = self.crystal.levels(self.result)
        if not self.crystal.spinors:
            size = model.per_site
            levels = (levels[:size, :size] + levels[size:, size:]) / 2
        share = np.mean([site.observables["occupations"].mean() for site in self.result.sites])
        if cell := self.result.details.get("cell"):
            potentials = np.append(cell["double_counting"], np.zeros(model.size))
            levels = levels + np.diag(potentials[model.atoms])
            share = numbers["cell_filling"] / numbers["spin_orbitals"]
        levels = model.on_every_site(levels)
        zone = Zone(model)
        grid = zone.model.on_grid(zone.shape(zone.eta(FILLING_POINTS)), offset=0.5)
        energies = np.linalg.eigvalsh(grid + levels)
        temperature = numbers["temperature"]
        share = np.clip(share, 1e-9, 1 - 1e-9)
        bounds = energies.min() - 30 * temperature, energies.max() + 30 * temperature
        mu = scipy.optimize.brentq(
            lambda mu: fermi(energies - mu, temperature).mean() - share, *bounds
        )
        return levels - mu * np.eye(model.size)

    def bare_bands(self, k: Array) -> Array:
        """Returns the band energies without interaction, at the same filling; indexed (k, band)."""
        return np.linalg.eigvalsh(self.crystal.model.centered.at(k) + self._bare_levels)

    def bare_weights(self, k: Array) -> Array:
        """Returns the weight of the chosen functions in each bare band, indexed (k, band)."""
        states = np.linalg.eigh(self.crystal.model.centered.at(k) + self._bare_levels)[1]
        return (states.conj() * (self._projector @ states)).real.sum(axis=1)


def _widened(zeta: Array, least_width: float) -> Array:
    """Returns zeta with each eigenvalue of its imaginary part raised to the ``least_width``."""
    matrices = zeta.reshape(-1, *zeta.shape[-2:])
    rates, directions = np.linalg.eigh(-spectral_part(matrices))
    lacking = with_eigenvalues(np.maximum(least_width - rates, 0), directions)
    return zeta + 1j * lacking.reshape(zeta.shape)


def _trace(zeta: Array, energies: Array, projector: Array) -> Array:
    """Returns tr projector [zeta - H(k)]^-1, at one frequency and all k."""
    if len(zeta) > FEW_FUNCTIONS:
        return np.einsum("kfg,gf->k", np.linalg.inv(zeta - energies), projector)
    green = inverses(np.subtract(zeta[..., None], np.moveaxis(energies, 0, -1), order="C"))
    return np.tensordot(projector.T, green)
