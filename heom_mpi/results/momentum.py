"""The spectral function of a lattice's result at any momentum, and its bare bands.

A(k, w) = -Im tr [zeta(w) - H(k)]^-1 / pi, for both spins together. It is per site if all sites are
alike, and per cell otherwise.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from heom_mpi._types import Array, RealGrid
from heom_mpi.physics.bath.matrices import spectral_part, with_eigenvalues
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.physics.lattice.geometry import Corners, Geometry
from heom_mpi.physics.lattice.k_grids import inverses
from heom_mpi.physics.lattice.zone_sum import Zone
from heom_mpi.results.crystal import Crystal, lattice_of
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
        """Returns A(k, w), indexed (w, k). No peak's half-width is below ``least_width``."""
        model = self.crystal.model
        zetas = []
        counts = []
        for sector in self.crystal.sectors(self.result):
            zeta = sector.zeta(omega)
            rates, directions = np.linalg.eigh(-spectral_part(zeta))
            zetas.append(
                zeta + 1j * with_eigenvalues(np.maximum(least_width - rates, 0), directions)
            )
            counts.append(sector.count)
        energies = model.centered.at(k)
        if lattice_of(self.result)["order"] == "neel":
            return -self._two_sublattices(zetas[0], zetas[-1], energies).imag / np.pi
        traces = [[self._trace(model.on_every_site(z), energies) for z in zeta] for zeta in zetas]
        return -np.tensordot(counts, traces, 1).imag / (np.pi * model.sites)

    def _trace(self, zeta: Array, energies: Array) -> Array:
        """Returns tr [zeta - H(k)]^-1 over the chosen functions, at one frequency and all k."""
        if len(zeta) > FEW_FUNCTIONS:
            return np.einsum("kfg,gf->k", np.linalg.inv(zeta - energies), self._projector)
        green = inverses(np.subtract(zeta[..., None], np.moveaxis(energies, 0, -1), order="C"))
        return np.tensordot(self._projector.T, green)

    def _two_sublattices(self, up: Array, down: Array, matrices: Array) -> Array:
        """Returns the trace of a Néel state's G, indexed (w, k), in the zone without order.

        A band of energy e adds (zeta_up + zeta_down + 2e) / (zeta_up zeta_down - e^2).
        """
        up, down = (np.diagonal(zeta, axis1=1, axis2=2)[:, None] for zeta in (up, down))
        energies = np.diagonal(matrices, axis1=1, axis2=2).real
        chosen = self._projector.diagonal().real
        if self.crystal.mixed:  # the functions are all alike then
            up = up[..., :1]
            down = down[..., :1]
            energies = np.linalg.eigvalsh(matrices)
            chosen = self.chosen.mean()
        green = (up + down + 2 * energies) / (up * down - energies**2)
        return (green * chosen).sum(axis=-1) / self.crystal.model.sites

    @cached_property
    def _bare_levels(self) -> Array:
        """Returns the levels without field or double counting, less the mu of the same filling."""
        model = self.crystal.model
        numbers = self.result.observables
        levels = self.crystal.levels(self.result)
        if not self.crystal.spinors:
            size = model.per_site
            levels = (levels[:size, :size] + levels[size:, size:]) / 2
        share = numbers["filling"] / numbers["occupations"].size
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
        mu = brentq(lambda mu: fermi(energies - mu, temperature).mean() - share, *bounds)
        return levels - mu * np.eye(model.size)

    def bare_bands(self, k: Array) -> Array:
        """Returns the band energies without interaction, at the same filling; indexed (k, band)."""
        return np.linalg.eigvalsh(self.crystal.model.centered.at(k) + self._bare_levels)

    def bare_weights(self, k: Array) -> Array:
        """Returns the weight of the chosen functions in each bare band, indexed (k, band)."""
        states = np.linalg.eigh(self.crystal.model.centered.at(k) + self._bare_levels)[1]
        return (states.conj() * (self._projector @ states)).real.sum(axis=1)
