"""A lattice problem, and the map that one DMFT iteration applies to its hybridization."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.bath.reservoir import Reservoir
from heom_mpi.bath.smoothing import Mesh, Sampled
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.errors import InputError
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.structure import Structure
from heom_mpi.model.local import LocalModel

FLOOR = 1e-5  # of Gamma, in units of the energy scale: the matching can only multiply
LARGEST_CORRECTION = 0.15
NEARLY = 1e-4  # a first bath this close to a symmetry is taken to have it
MOST_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class LatticeProblem:
    """``model`` is the site at the chemical potential ``mu``, with the bands' centers included."""

    model: LocalModel
    mu: float
    lattice: LatticeMap
    temperature: float
    accuracy: float
    filling: float | None = None

    @cached_property
    def mesh(self) -> Mesh:
        reach = (
            1.6 * (self.model.excitation_range + self.lattice.half_width) + 5 * self.lattice.energy
        )
        energy = self.lattice.energy
        # The smoothing biases the real axis in second order, and the Matsubara axis hardly at all.
        smoothing = float(np.clip(0.3 * (self.accuracy / 1e-3) ** 0.2, 0.1, 0.4))
        return Mesh(self.temperature, reach, smoothing, 0.6 * energy, 0.08 * energy)

    @cached_property
    def contour(self) -> Array:
        """Where the loop looks at the spectrum."""
        return (self.mesh.omega + 1j * self.mesh.broadening(self.mesh.omega))[::2]

    def require_workable(self) -> None:
        if 8 * self.mesh.reach / (self.mesh.widest * self.mesh.smoothing) > MOST_POINTS:
            raise InputError(
                f"local energies of {self.model.excitation_range:g} are too large for a band of "
                f"width {self.lattice.energy:g}; check U, mu and their units"
            )

    def first_gamma(self, delta: ArrayFunction, mu: float) -> Array:
        """The first bath, with the symmetries that a stored or tabulated one has only nearly."""
        gamma = self.feedback(delta)
        return symmetrised(gamma, Structure.of(self.impurity(gamma, mu), tolerance=NEARLY))

    def impurity(self, gamma: Array, mu: float) -> Problem:
        """The impurity problem for Gamma, indexed (frequency, flavour)."""
        shapes = (Sampled(self.mesh, column[:, None, None]) for column in gamma.T)
        parts = tuple(((flavour,), shape) for flavour, shape in enumerate(shapes))
        reservoir = Reservoir(self.model.flavours, parts, self.temperature)
        return Problem(self.model.with_mu_raised(mu - self.mu), (reservoir,))

    def feedback(self, delta: ArrayFunction, extra: float = 1.0) -> Array:
        """A smooth, positive Gamma on the mesh that has the Matsubara values of ``delta``."""
        mesh = self.mesh
        smooth = mesh.smoothed(lambda z: diagonal_matrices(delta(z)), extra)
        floor = FLOOR * self.lattice.energy * mesh.taper
        columns = np.diagonal(smooth, axis1=1, axis2=2).real.T
        positive = np.hypot(np.maximum(columns, 0), floor)
        tolerance = min(self.accuracy / 8, 3e-4)
        matched = [
            mesh.matched(column[:, None, None], values[:, None, None], tolerance).real.ravel()
            for column, values in zip(positive, delta(mesh.anchors).T, strict=True)
        ]
        # Smoothing never calls for a large correction; Matsubara values of a poor solve can.
        correction = np.array(matched) - positive
        excess = np.abs(correction).max() / (LARGEST_CORRECTION * self.lattice.energy)
        return (positive + correction / max(1, excess)).T

    def next_gamma(self, solution: Solution, extra: float) -> tuple[Array, float]:
        """The next bath, and by how much it misses the lattice's Delta on the Matsubara axis."""

        def delta(z: Array) -> Array:
            return self.lattice.delta(_zeta(solution.problem.model, z, solution.self_energy(z)))

        gamma = symmetrised(self.feedback(delta, extra), solution.plan.structure)
        missed: Array = self.mesh.kernel(self.mesh.anchors) @ gamma - delta(self.mesh.anchors)
        return gamma, float(np.abs(missed).max() / self.lattice.energy)

    def green(self, model: LocalModel, z: Array, self_energy: Array) -> Array:
        return diagonal_matrices(self.lattice.green(_zeta(model, z, self_energy)))

    def delta(self, model: LocalModel, z: Array, self_energy: Array) -> Array:
        return diagonal_matrices(self.lattice.delta(_zeta(model, z, self_energy)))


def _zeta(model: LocalModel, z: Array, self_energy: Array) -> Array:
    return z[:, None] - np.diagonal(model.levels + self_energy, axis1=1, axis2=2)


def diagonal_matrices(columns: Array) -> Array:
    return columns[:, :, None] * np.eye(columns.shape[1])


def symmetrised(gamma: Array, structure: Structure) -> Array:
    """Average over the symmetries, so that rounding cannot break one."""
    images = [gamma[:: -1 if s.particle_hole else 1, list(s.images)] for s in structure.group]
    return np.mean(images, axis=0)
