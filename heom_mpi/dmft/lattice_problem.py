"""A lattice with its impurities, and the mesh on which the loop keeps their baths."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.accuracy.budget import Scales
from heom_mpi.accuracy.tolerances import LOOSEST_BATH, MATCH_SHARE, SMOOTHING_POWER, Resolution
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.mixing import Mixer
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.truncation.law import USUAL_ACCURACY
from heom_mpi.physics.bath.matrices import eigen, with_eigenvalues
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.bath.smoothing import POINTS_PER_BROADENING, Mesh, Sampled
from heom_mpi.physics.model.double_counting import DoubleCounting
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import Symmetry, symmetries

FLOOR = 1e-5  # of Gamma, in units of the energy scale: the matching can only multiply
BLUR = 0.9  # keeps spikes from a rough Sigma, and kinks from the mixing, out of the bath
LOOSER = 5.0  # the factor on the tolerance of a match that has failed
NEARLY = 1e-4  # a first bath this close to a symmetry is taken to have it
# A checkpoint's Gamma lies on the mesh, so a change to any of the next numbers needs a migration.
# The broadening biases the real axis in second order, and less of it costs modes.
SMOOTHING = 0.3  # the broadening over |w|, at the usual accuracy
SMOOTHING_RANGE = (0.1, 0.4)  # of that ratio, at any accuracy
WIDEST = 0.6  # the largest broadening, over the energy scale
FINEST = 0.08  # the smallest broadening, over the energy scale
# A wider mesh costs points; a narrower one cuts off the bands' tails.
REACH = 1.6  # of the mesh over that of the spectrum, at the first mu
TAILS = 5  # energy scales that are added to that reach
EXPECTED_REACH = 1.5  # of the mesh over that of the spectrum, at the expected mu

MOST_POINTS = 20_000  # of the mesh
MOST_K_POINTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Shell:
    """A correlated shell: the orbitals of one impurity, which stands for so many ``sites``.

    Its ``model`` includes the lattice's levels, and ``flavours`` are its places among those of all
    shells. The columns of ``basis`` are its flavours, if those are not the user's on its first
    site.
    """

    model: LocalModel
    flavours: tuple[int, ...]
    sites: int = 1
    double_counting: DoubleCounting = field(default_factory=DoubleCounting)
    basis: Array | None = None

    @classmethod
    def alone(cls, model: LocalModel, basis: Array | None) -> "Shell":
        """Returns the shell of a lattice that has no other, and one site in its cell."""
        return cls(model, tuple(range(model.flavours)), basis=basis)


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticeProblem:
    """A lattice with its correlated shells, at one ``resolution`` of the mesh and the k-grid.

    The models of the ``shells`` are at the ``potentials``, from which a loop may move on. Their
    sites have the ``filling`` together; with the ligands, if it ``counts_ligands``.

    A ``gamma`` is the bath Gamma = -Im Delta of all shells, indexed (frequency of the mesh, column
    of the lattice's frame). That Delta is the lattice's ``kept_delta``.
    """

    shells: tuple[Shell, ...]
    potentials: Potentials
    lattice: LatticeMap
    temperature: float
    accuracy: float
    filling: float | None = None
    counts_ligands: bool = False
    expected_mu_change: float = 0.0  # of mu, to reach that filling
    resolution: Resolution = field(default_factory=Resolution)

    @cached_property
    def weights(self) -> Array:
        """Returns the number of sites that each flavour stands for."""
        weights = np.zeros(len(self.lattice.levels))
        for shell in self.shells:
            weights[list(shell.flavours)] = shell.sites
        return weights

    @property
    def sites(self) -> int:
        """Returns the number of correlated sites in the cell."""
        return sum(shell.sites for shell in self.shells)

    @property
    def is_quadratic(self) -> bool:
        """Returns whether Sigma = 0 in every bath."""
        return all(shell.model.is_quadratic for shell in self.shells)

    @property
    def follows_impurities(self) -> bool:
        """Returns whether any V_dc depends on the electrons that the loop finds."""
        return any(shell.double_counting.follows_impurity for shell in self.shells)

    def excitation_range(self, mu_change: float = 0.0) -> float:
        """Returns the largest range of local excitations of any shell, with mu raised."""
        return max(shell.model.with_mu_raised(mu_change).excitation_range for shell in self.shells)

    @property
    def reach(self) -> float:
        """Returns how far the spectrum reaches: the local excitations plus half a band."""
        return self.excitation_range() + self.lattice.half_width

    def _mesh(self, resolution: Resolution) -> Mesh:
        """Returns the real mesh at a resolution. It covers the first and the expected mu."""
        scale = self.lattice.kept_scale
        expected_reach = self.excitation_range(self.expected_mu_change) + self.lattice.half_width
        looser = (self.accuracy / USUAL_ACCURACY) ** SMOOTHING_POWER
        return Mesh(
            temperature=self.temperature,
            reach=max(REACH * self.reach + TAILS * scale, EXPECTED_REACH * expected_reach),
            smoothing=float(np.clip(SMOOTHING * looser, *SMOOTHING_RANGE)) * resolution.smoothing,
            widest=WIDEST * scale,
            finest=FINEST * self.lattice.energy_scale * resolution.smoothing**2,
            points_per_broadening=POINTS_PER_BROADENING / resolution.mesh,
            blur=BLUR,
        )

    @cached_property
    def mesh(self) -> Mesh:
        """Returns the real frequencies on which Gamma is kept, with their broadening eta."""
        return self._mesh(self.resolution)

    @cached_property
    def mixer(self) -> Mixer:
        """Returns the Anderson mixer for baths on the mesh."""
        return Mixer(self.mesh, self.lattice.kept_scale)

    @cached_property
    def contour(self) -> Array:
        """Returns the points w + i eta at which rungs are compared, whatever the resolution."""
        mesh = self._mesh(Resolution())
        return (mesh.omega + 1j * mesh.broadening(mesh.omega))[::2]

    @cached_property
    def summed(self) -> LatticeMap:
        """Returns the lattice on the k-grid of this resolution."""
        return self.lattice.on_grid(self.resolution.k_grid)

    @cached_property
    def coarser(self) -> "LatticeProblem | None":
        """Returns the problem on a k-grid of twice the spacing, or None if it has no grid."""
        coarse = replace(self.resolution, k_grid=2 * self.resolution.k_grid)
        return replace(self, resolution=coarse) if self.lattice.k_points(1.0) else None

    def matching(self, scales: Scales, slopes: Array) -> float:
        """Returns the tolerance to which the smoothing must keep Delta(i w_n) for one shell.

        ``slopes`` are the lattice's ``kept_slopes`` at those frequencies.
        """
        of_occupations = np.abs(scales.values["G"]).max(axis=(1, 2)) / 2
        of_green = scales.sensitivity * scales.energy_scale
        sensitivity = (slopes * np.maximum(of_green, of_occupations)).max()
        return float(MATCH_SHARE * self.accuracy * self.resolution.matching / sensitivity)

    def too_fine(self) -> str | None:
        """Returns why the mesh or the k-grid cannot be this fine, or None if they can."""
        mesh = self.mesh
        spacing = mesh.widest * mesh.smoothing / mesh.points_per_broadening
        if 2 * mesh.reach / spacing > MOST_POINTS:
            return f"a finer mesh would have more than {MOST_POINTS:,} points"
        if self.lattice.k_points(self.resolution.k_grid) > MOST_K_POINTS:
            return f"a finer k-grid would have more than {MOST_K_POINTS:,} points"
        return None

    def require_workable(self) -> None:
        """Raises an ``InputError`` if the mesh or the k-grid is too large from the start."""
        if self.too_fine():
            raise InputError(
                f"local energies of {self.excitation_range():g} are too large for a band of "
                f"width {self.lattice.kept_scale:g}; check U, mu and their units"
            )

    def resampled(self, gamma: Array, mesh: Mesh) -> Array:
        """Returns Gamma interpolated to another mesh, and kept above its floor."""
        values = Sampled(self.mesh, gamma).gamma(mesh.omega)
        return np.maximum(values, FLOOR * self.lattice.kept_scale * mesh.taper[:, None])

    def first_gamma(self, delta: ArrayFunction, potentials: Potentials) -> Array:
        """Returns the first bath, with the symmetries that a stored or tabulated one nearly has."""
        gamma = self.smooth_gamma(delta, LOOSEST_BATH * self.lattice.kept_scale)
        structures = [
            Structure.of(problem, tolerance=NEARLY) for problem in self.problems(gamma, potentials)
        ]
        return self.symmetrised(gamma, structures)

    def symmetries(self, structures: Sequence[Structure]) -> list[Symmetry]:
        """Returns the symmetries that all shells and the lattice share, among all flavours."""
        everywhere = set.intersection(*(set(structure.symmetries) for structure in structures))
        found = []
        for own in (s for s in structures[0].symmetries if s in everywhere):
            images = np.arange(len(self.lattice.levels))
            for shell in self.shells:
                images[list(shell.flavours)] = np.array(shell.flavours)[list(own.images)]
            found.append(Symmetry(tuple(images.tolist()), own.particle_hole))
        if not found:
            found = [Symmetry(tuple(range(len(self.lattice.levels))))]
        return [s for s in found if s.is_identity or self.lattice.has(s)]

    def with_order_reversed(self, matrices: Array) -> Array:
        """Returns the matrices with the spins exchanged, or the sublattices of a charge order.

        They stay as they are if that is no symmetry.
        """
        return matrices if self._reversal is None else self._reversal.permute(matrices)

    @cached_property
    def _reversal(self) -> Symmetry | None:
        """Returns the exchange that reverses the order, if shells and lattice allow it."""
        if self.lattice.charge_order:
            return Symmetry(tuple(self.lattice.partners.tolist()))
        images = np.arange(len(self.lattice.levels))
        for shell in self.shells:
            own = Symmetry(
                tuple(np.roll(range(shell.model.flavours), shell.model.orbitals).tolist())
            )
            if own not in symmetries(shell.model):
                return None
            images[list(shell.flavours)] = np.roll(shell.flavours, shell.model.orbitals)
        blocks = self.lattice.frame.blocks
        if any(tuple(images[list(block)].tolist()) not in blocks for block in blocks):
            return None  # a bath that mixes the spins has no collinear order, only odd rounding
        flip = Symmetry(tuple(images.tolist()))
        return flip if self.lattice.has(flip) else None

    def symmetrised(self, gamma: Array, structures: Sequence[Structure]) -> Array:
        """Returns Gamma averaged over the symmetries, so that rounding cannot break one."""
        matrices = self.lattice.frame.matrices(gamma)
        images = [
            s.permute(matrices[::-1].conj() if s.particle_hole else matrices)
            for s in self.symmetries(structures)
        ]
        return self.lattice.frame.columns(np.mean(images, axis=0)).real

    def problems(self, gamma: Array, potentials: Potentials) -> list[Problem]:
        """Returns the impurity problem of each shell: its model in its part of the bath."""
        frame = self.lattice.frame
        found = []
        matrices = frame.matrices(self.mesh.blurred(gamma))
        for shell, raised in zip(self.shells, potentials.above(self.potentials), strict=True):
            blocks = [block for block in frame.blocks if block[0] in shell.flavours]
            kept = (Sampled(self.mesh, matrices[at(block)]) for block in blocks)
            parts = tuple(
                (tuple(map(shell.flavours.index, block)), self.lattice.bath(own, potentials.mu))
                for block, own in zip(blocks, kept, strict=True)
            )
            bath = Reservoir(
                flavours=len(shell.flavours), parts=parts, temperature=self.temperature
            )
            found.append(Problem(shell.model.with_mu_raised(raised), (bath,)))
        return found

    def smooth_gamma(self, delta: ArrayFunction, tolerance: float, damping: float = 0.0) -> Array:
        """Returns a smooth, positive Gamma on the mesh with the Matsubara values of ``delta``.

        A gap at the Fermi level is first filled to the ``damping``.
        """
        mesh = self.mesh
        frame = self.lattice.frame
        smooth, bias = mesh.smoothed(delta)
        wanted = delta(mesh.matsubara)
        floor = FLOOR * self.lattice.kept_scale * mesh.taper[:, None]
        floor += damping * np.exp(-((mesh.omega[:, None] / self.lattice.energy_scale) ** 2))
        matched = np.zeros_like(smooth)
        known: dict[bytes, Array] = {}  # equivalent blocks are matched once
        for block in map(at, frame.blocks):
            values, directions = eigen(smooth[block])
            positive = with_eigenvalues(np.hypot(np.maximum(values, 0), floor), directions)
            given = positive, bias[block], wanted[block]
            key = b"".join(part.tobytes() for part in given)
            if key not in known:
                known[key] = self._matched(*given, tolerance)
            matched[block] = known[key]
        return frame.columns(matched).real

    def _matched(self, gamma: Array, bias: Array, wanted: Array, tolerance: float) -> Array:
        """Returns the Gamma that comes nearest to the ``wanted`` Delta(i w_n).

        In a gap Delta may have a pole, which no smooth Gamma matches. Too tight a tolerance then
        ends far from it, so looser ones are tried for as long as they come nearer.
        """
        mesh = self.mesh
        kernel = mesh.kernel(mesh.matsubara)
        best = gamma
        least = np.inf
        while least > LOOSER * tolerance:
            found = mesh.matched(gamma, bias, wanted, tolerance)
            missed = np.abs(np.tensordot(kernel, mesh.blurred(found), 1) - wanted).max()
            if missed > least / 2:
                break
            best = found
            least = missed
            tolerance *= LOOSER
        return best


def at(block: tuple[int, ...]) -> tuple[slice, Array, Array]:
    """Returns the index that takes a block of flavours from each matrix of an array."""
    return slice(None), np.array(block)[:, None], np.array(block)
