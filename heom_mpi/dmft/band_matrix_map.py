"""The self-consistency of orbitals that share one band, and that only a local term mixes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.frame import Frame
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.matrix_map import symmetric_and_causal
from heom_mpi.dmft.site_model import SiteModel
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.lattice.pattern import Pattern
from heom_mpi.physics.lattice.site import PROBES

NOISE = 1e-9  # of the energy scale; all terms are exact, but for the rounding of a change of basis


@dataclass(frozen=True, eq=False, kw_only=True)
class BandMatrixMap(LatticeMap):
    """A lattice with H(k) = e_k + ``local``, for a matrix among all flavours.

    ``plain`` is the lattice without that matrix. Since e_k commutes with zeta, the local G is the
    band's Hilbert transform of each eigenvalue of zeta. All matrices on a site have the
    ``pattern``.
    """

    plain: DiagonalMap
    local: Array
    pattern: Pattern

    @classmethod
    def of(cls, plain: DiagonalMap, local: Array, site: SiteModel) -> "BandMatrixMap":
        """Returns the lattice with a ``local`` term, in the best basis for the site."""
        scale = plain.energy_scale
        search = site.symmetry_search(spinors=True, noise=NOISE * scale)
        z = scale * PROBES
        zeta = np.multiply.outer(z, np.eye(len(local))) - local - search.fields
        basis = search.best_basis(local, _of_eigenvalues(plain.delta, zeta, z), scale)
        if basis is not None:
            search = search.in_basis(basis)
            local = adjoint(basis) @ local @ basis
        # A function of zeta has every symmetry of zeta, so only the interaction can break more.
        pattern = search.narrowest_pattern(None).widened(local[None], search.noise)
        while not (wider := search.with_interaction(pattern)).is_like(pattern):
            pattern = wider
        return cls(plain=plain, local=pattern.projected(local), pattern=pattern, basis=basis)

    @cached_property
    def levels(self) -> Array:
        """Returns the band's center of weight, plus the local term."""
        return self.plain.levels + self.local

    @property
    def energy_scale(self) -> float:
        """Returns the root of the band's variance."""
        return self.plain.energy_scale

    @property
    def half_width(self) -> float:
        """Returns the largest distance of an edge of the band from its center of weight."""
        return self.plain.half_width

    @cached_property
    def frame(self) -> Frame:
        """Returns the frame of the blocks that the site's symmetry allows."""
        return Frame(self.pattern.blocks, real=False)

    def k_points(self, spacing: float) -> int:
        """Returns 0, since the density of states is given."""
        return 0

    def on_grid(self, spacing: float) -> "BandMatrixMap":
        """Returns the same lattice, which has no grid."""
        return self

    def green(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the local G = int de rho(e) (zeta - e)^-1."""
        zeta = symmetric_and_causal(zeta, self.pattern)
        return self.pattern.projected(_of_eigenvalues(self.plain.green, zeta, energy))

    def delta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns Delta = zeta - 1 / G."""
        zeta = symmetric_and_causal(zeta, self.pattern)
        return self.pattern.projected(_of_eigenvalues(self.plain.delta, zeta, energy))

    def alteration(self, zeta: Matrices, energy: Points) -> Array:
        """Returns how far 1 / G is from that of the input as it was given."""
        diagonal = np.linalg.eigvals(zeta)[..., None] * np.eye(zeta.shape[-1])
        return self.plain.alteration(diagonal, energy)


def _of_eigenvalues(
    function: Callable[[Matrices, Points], Matrices], zeta: Matrices, energy: Points
) -> Matrices:
    """Returns S f(x) S^-1 for zeta = S x S^-1, given the ``function`` f of diagonal matrices."""
    values, vectors = np.linalg.eig(zeta)
    images = function(values[..., None] * np.eye(zeta.shape[-1]), energy)
    return vectors @ images @ np.linalg.inv(vectors)
