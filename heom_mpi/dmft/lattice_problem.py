"""A lattice problem, and the map that one DMFT iteration applies to its hybridization."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Matrices, Points
from heom_mpi.accuracy.budget import Scales
from heom_mpi.accuracy.tolerances import SMOOTHING_POWER, USUAL_ACCURACY, Resolution
from heom_mpi.bath.lorentzians import eigen, with_eigenvalues
from heom_mpi.bath.reservoir import Reservoir
from heom_mpi.bath.smoothing import POINTS_PER_BROADENING, Mesh, Sampled
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.errors import InputError
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.structure import Structure
from heom_mpi.model.local import LocalModel
from heom_mpi.model.symmetry import Symmetry

FLOOR = 1e-5  # of Gamma, in units of the energy scale: the matching can only multiply
MATCH_SHARE = 0.1  # of the accuracy; a closer match makes the bath sharper, and so costlier
FIRST_MATCH = 3e-3  # of the energy scale: the first bath is only a guess
BLUR = 0.9  # keeps spikes from a rough Sigma, and kinks from the mixing, out of the bath
NEARLY = 1e-4  # a first bath this close to a symmetry is taken to have it
# The broadening over |w| at the usual accuracy, and its range; then its widest and finest values
# over the energy scale. It biases the real axis in second order, and less of it costs modes.
SMOOTHING, SMOOTHING_RANGE, WIDEST, FINEST = 0.3, (0.1, 0.4), 0.6, 0.08
# The mesh's reach over that of the spectrum, at the first and at the expected mu, and the energy
# scales added to the first. A wider mesh costs points; a narrower one cuts off the bands' tails.
REACH, SHIFTED_REACH, TAILS = 1.6, 1.5, 5
# The Lorentzians that a smooth bath needs: at least, and per digit and decade. Allowing more makes
# the hierarchy larger before the smoothing is raised.
FEWEST_TERMS, TERMS_PER_DIGIT, LOOSEST_FITTED = 8, 2.5, 4e-3
MOST_POINTS = 20_000
MOST_K_POINTS = 2_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticeProblem:
    """``model`` is the site at the chemical potential ``mu``, with the lattice's levels included.

    A ``gamma`` is indexed (frequency, column of the lattice's frame).
    """

    model: LocalModel
    mu: float
    lattice: LatticeMap
    temperature: float
    accuracy: float
    filling: float | None = None
    expected_shift: float = 0.0  # of mu, to reach that filling
    resolution: Resolution = field(default_factory=Resolution)

    def _mesh(self, resolution: Resolution) -> Mesh:
        energy = self.lattice.energy
        looser = (self.accuracy / USUAL_ACCURACY) ** SMOOTHING_POWER
        smoothing = float(np.clip(SMOOTHING * looser, *SMOOTHING_RANGE))
        sites = (self.model, self.model.with_mu_raised(self.expected_shift))
        ranges, band = [site.excitation_range for site in sites], self.lattice.half_width
        return Mesh(
            temperature=self.temperature,
            reach=max(
                REACH * (ranges[0] + band) + TAILS * energy, SHIFTED_REACH * (ranges[1] + band)
            ),
            smoothing=smoothing * resolution.smoothing,
            widest=WIDEST * energy,
            finest=FINEST * energy * resolution.smoothing**2,
            points_per_broadening=POINTS_PER_BROADENING / resolution.mesh,
            blur=BLUR,
        )

    @cached_property
    def mesh(self) -> Mesh:
        return self._mesh(self.resolution)

    @cached_property
    def contour(self) -> Array:
        """Where the loop looks at the spectrum. It stays as it is when the mesh is refined."""
        mesh = self._mesh(Resolution())
        return (mesh.omega + 1j * mesh.broadening(mesh.omega))[::2]

    @cached_property
    def _summed(self) -> LatticeMap:
        return self.lattice.on_grid(self.resolution.k_grid)

    @cached_property
    def coarser(self) -> "LatticeProblem | None":
        """The problem on a k-grid of twice the spacing, if it has one."""
        coarse = replace(self.resolution, k_grid=2 * self.resolution.k_grid)
        return replace(self, resolution=coarse) if self.lattice.k_points(1.0) else None

    @property
    def affordable_terms(self) -> float:
        """A smooth bath needs Lorentzians in proportion to the digits and the decades it spans."""
        decades = np.log10(self.mesh.reach / self.mesh.core)
        digits = np.log10(2 / min(self.accuracy, LOOSEST_FITTED) / self.resolution.fit)
        return float(
            (FEWEST_TERMS + TERMS_PER_DIGIT * decades * digits) / self.resolution.smoothing
        )

    def room_for(self, mu: float) -> tuple[float, float]:
        """How far mu may fall and rise. In an early bath, no mu at all may give the filling."""
        margin, offset = self.lattice.half_width + self.model.excitation_range, self.mu - mu
        lowest, highest = sorted((offset, offset + self.expected_shift))
        return lowest - margin, highest + margin

    def matching(self, scales: Scales) -> float:
        """The tolerance to which the smoothing keeps Delta(i w_n)."""
        of_occupations = np.abs(scales.values["G"]).max() / 2
        sensitivity = max(scales.sensitivity.max() * scales.energy, of_occupations)
        return float(MATCH_SHARE * self.accuracy * self.resolution.matching / sensitivity)

    def too_fine(self) -> str | None:
        """Why the mesh or the k-grid cannot be this fine, if so."""
        mesh = self.mesh
        spacing = mesh.widest * mesh.smoothing / mesh.points_per_broadening
        if 2 * mesh.reach / spacing > MOST_POINTS:
            return f"a finer mesh would have more than {MOST_POINTS:,} points"
        if self.lattice.k_points(self.resolution.k_grid) > MOST_K_POINTS:
            return f"a finer k-grid would have more than {MOST_K_POINTS:,} points"
        return None

    def require_workable(self) -> None:
        if self.too_fine():
            raise InputError(
                f"local energies of {self.model.excitation_range:g} are too large for a band of "
                f"width {self.lattice.energy:g}; check U, mu and their units"
            )

    def resampled(self, gamma: Array, mesh: Mesh) -> Array:
        """Gamma on another mesh."""
        values = Sampled(self.mesh, gamma).gamma(mesh.omega)
        return np.maximum(values, FLOOR * self.lattice.energy * mesh.taper[:, None])

    def first_gamma(self, delta: ArrayFunction, mu: float) -> Array:
        """The first bath, with the symmetries that a stored or tabulated one has only nearly."""
        gamma = self.feedback(delta, FIRST_MATCH * self.lattice.energy)
        return self.symmetrised(gamma, Structure.of(self.impurity(gamma, mu), tolerance=NEARLY))

    def symmetries(self, structure: Structure) -> list[Symmetry]:
        """Those that the lattice has too. A first bath may have more."""
        return [s for s in structure.group if s.is_identity or self.lattice.has(s)]

    def symmetrised(self, gamma: Array, structure: Structure) -> Array:
        """Average over the symmetries, so that rounding cannot break one."""
        matrices = self.lattice.frame.matrices(gamma)
        images = [
            s.permute(matrices[::-1].conj() if s.particle_hole else matrices)
            for s in self.symmetries(structure)
        ]
        return self.lattice.frame.columns(np.mean(images, axis=0)).real

    def impurity(self, gamma: Array, mu: float) -> Problem:
        frame = self.lattice.frame
        matrices = frame.matrices(self.mesh.blurred(gamma))
        parts = tuple((block, Sampled(self.mesh, matrices[_at(block)])) for block in frame.blocks)
        reservoir = Reservoir(
            flavours=self.model.flavours, parts=parts, temperature=self.temperature
        )
        return Problem(self.model.with_mu_raised(mu - self.mu), (reservoir,))

    def feedback(self, delta: ArrayFunction, tolerance: float, extra: float = 1.0) -> Array:
        """A smooth, positive Gamma on the mesh that has the Matsubara values of ``delta``."""
        mesh, frame = self.mesh, self.lattice.frame
        (smooth, bias), wanted = mesh.smoothed(delta, extra), delta(mesh.matsubara)
        floor, matched = FLOOR * self.lattice.energy * mesh.taper[:, None], np.zeros_like(smooth)
        known: dict[bytes, Array] = {}  # equivalent blocks are matched once
        for block in map(_at, frame.blocks):
            values, directions = eigen(smooth[block])
            positive = with_eigenvalues(np.hypot(np.maximum(values, 0), floor), directions)
            given = positive, bias[block], wanted[block]
            if (key := b"".join(part.tobytes() for part in given)) not in known:
                known[key] = mesh.matched(*given, tolerance)
            matched[block] = known[key]
        return frame.columns(matched).real

    def next_gamma(
        self,
        solution: Solution,
        tolerance: float,
        extra: float,
        mu_shift: float,
        spectrum_shift: float,
    ) -> tuple[Array, Array, float]:
        """The next bath, for a lattice with mu raised and its whole spectrum lowered.

        Also returns what the smoothing leaves in Delta(i w_n), and how far the shifts move
        it there, over the energy scale.
        """
        model, matsubara = solution.problem.model, self.mesh.matsubara

        def delta(z: Points, mu: float = mu_shift, shift: float = spectrum_shift) -> Matrices:
            return self._summed.delta(_zeta(model, z + shift + mu, solution.self_energy(z + shift)))

        gamma = self.feedback(delta, tolerance, extra)
        gamma = self.symmetrised(gamma, solution.equations.structure)
        wanted = delta(matsubara)
        moved = (
            np.abs(wanted - delta(matsubara, 0.0, 0.0)).max() if mu_shift or spectrum_shift else 0
        )
        found = self.mesh.kernel(matsubara) @ self.mesh.blurred(gamma)
        unmatched = np.abs(found - self.lattice.frame.columns(wanted)).max(axis=1)
        return gamma, unmatched, float(moved / self.lattice.energy)

    def green(self, model: LocalModel, z: Points, self_energy: Matrices) -> Matrices:
        return self._summed.green(_zeta(model, z, self_energy))

    def delta(self, model: LocalModel, z: Points, self_energy: Matrices) -> Matrices:
        return self._summed.delta(_zeta(model, z, self_energy))


def _zeta(model: LocalModel, z: Points, self_energy: Matrices) -> Matrices:
    return z[:, None, None] * np.eye(model.flavours) - model.levels - self_energy


def _at(block: tuple[int, ...]) -> tuple[slice, Array, Array]:
    """The index of a block in an array of matrices."""
    return slice(None), np.array(block)[:, None], np.array(block)
