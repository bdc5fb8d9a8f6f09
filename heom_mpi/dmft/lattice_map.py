"""The self-consistency condition: from Sigma to the local G and the next hybridization."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.frame import Frame
from heom_mpi.heom.impurity.structure import transformed
from heom_mpi.physics.bath.shapes import Hybridization
from heom_mpi.physics.bath.smoothing import Sampled
from heom_mpi.physics.lattice.pattern import generic_hermitian
from heom_mpi.physics.model.symmetry import Symmetry

NEARLY_SYMMETRIC = 3e-4  # of the energy scale; a tabulated band is no more exact


@dataclass(frozen=True, eq=False, kw_only=True)
class Ligands:
    """The Wannier functions without interaction, whose G = 1 / (z + mu - level - Delta).

    ``delta`` and ``green`` are indexed (z, spin, function).
    """

    levels: Array
    delta: Array
    green: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticeMap(ABC):
    """A lattice as the loop sees it: a map from Sigma to the local G and to Delta.

    The methods take ``zeta`` = z - h - Sigma among all flavours, where h includes mu and the
    lattice's ``levels``, and ``energy`` = z + mu, which only ligands need. With ``neel`` there are
    two sublattices of opposite spins. With ``charge_order`` there are two with flavours of their
    own, ordered by spin, sublattice and orbital. The columns of ``basis`` are the flavours that are
    solved, if they are not the user's.
    """

    neel: bool = False
    charge_order: bool = False
    basis: Array | None = None
    removed_noise: float = 0.0  # of the levels and Delta, so that a site has its symmetry
    _symmetries: dict[Symmetry, bool] = field(default_factory=dict, init=False)

    @property
    @abstractmethod
    def levels(self) -> Array:
        """Returns the mean of H(k) on a site, among all flavours."""

    @property
    @abstractmethod
    def energy_scale(self) -> float:
        """Returns the unit of the accuracy: the root of the widest band's variance."""

    @property
    @abstractmethod
    def half_width(self) -> float:
        """Returns how far the bands reach from their levels."""

    @property
    @abstractmethod
    def frame(self) -> Frame:
        """Returns the frame in whose columns the loop keeps the bath."""

    @abstractmethod
    def k_points(self, spacing: float) -> int:
        """Returns the number of k-points at this multiple of the usual spacing, or 0 if none."""

    @abstractmethod
    def on_grid(self, spacing: float) -> "LatticeMap":
        """Returns the same lattice, summed on a k-grid of this multiple of the usual spacing."""

    @abstractmethod
    def green(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the local G = (1/N) sum_k (zeta - H(k) + levels)^-1."""

    @abstractmethod
    def delta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns Delta = zeta - 1 / G, for the local G."""

    def kept_delta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the hybridization whose Gamma the loop keeps, smooths and mixes.

        That is Delta itself, unless ``bath`` makes Delta out of a smoother one.
        """
        return self.delta(zeta, energy)

    @property
    def kept_scale(self) -> float:
        """Returns the root of the total weight of the ``kept_delta``."""
        return self.energy_scale

    def kept_slopes(self, zeta: Matrices, energy: Points) -> Array:
        """Returns the largest |d Delta / d kept_delta| at each z."""
        return np.ones(len(zeta))

    def bath(self, kept: Sampled, mu: float) -> Hybridization:
        """Returns the impurity's bath on a block of flavours, from the one that the loop keeps."""
        return kept

    @property
    def is_staggered(self) -> bool:
        """Returns whether there are two sublattices."""
        return self.neel or self.charge_order

    @property
    def partners(self) -> Array:
        """Returns, for each flavour, the one whose Sigma it has on the other sublattice."""
        flavours = np.arange(len(self.levels)).reshape(2, 2 if self.charge_order else 1, -1)
        return flavours[:: -1 if self.neel else 1, ::-1].ravel()

    def ligands(self, zeta: Matrices, energy: Points) -> Ligands | None:
        """Returns the ligands' levels, Delta and G, or None if there are no ligands."""
        return None

    def scatter_among_sites(self, zeta: Matrices, energy: Points) -> Array:
        """Returns, at each z, how far level + Delta of a site is from the mean of its shell."""
        return np.zeros(len(zeta))

    def alteration(self, zeta: Matrices, energy: Points) -> Array:
        """Returns, at each z, how far level + Delta is from that of the input as it was given."""
        return np.full(len(zeta), self.removed_noise)

    @property
    def is_bipartite(self) -> bool:
        """Returns whether every band is known to be symmetric about its center."""
        return False

    def has(self, symmetry: Symmetry) -> bool:
        """Returns whether a Sigma with this symmetry gives a Delta that has it too."""
        if symmetry not in self._symmetries:
            unit = np.eye(len(self.levels))
            z = np.array([0.0, 0.5, 1.0, 2.0])[:, None, None] + 0.4j
            zeta = self.energy_scale * (z * unit + generic_hermitian((len(z), *unit.shape)))
            energy = self.levels.diagonal().real.mean() + self.energy_scale * z[:, 0, 0]
            image = self.delta(transformed(zeta, symmetry), energy)
            own = self.delta(zeta, energy)
            change = np.abs(image - transformed(own, symmetry)).max()
            self._symmetries[symmetry] = bool(change < NEARLY_SYMMETRIC * self.energy_scale)
        return self._symmetries[symmetry]
