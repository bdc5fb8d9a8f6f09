"""The self-consistency of the periodic Anderson model.

The orbital has no hopping. On each site, V joins it to a band without interaction, whose sites so
get the self-energy V^2 / zeta. With the band's own hybridization Delta_c, the orbital has

    Delta = V^2 / (z + mu - center - Delta_c).

In the hybridization gap that has a sharp pole, and Delta_c has none. So the loop keeps Delta_c.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.frame import Frame
from heom_mpi.dmft.lattice_map import LatticeMap, Ligands
from heom_mpi.physics.bath.smoothing import Sampled
from heom_mpi.physics.bath.through_level import ThroughLevel
from heom_mpi.physics.model.symmetry import Symmetry


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicAndersonMap(LatticeMap):
    """One orbital, which the ``hybridization`` V joins to the one band of ``conduction``.

    That band's site counts as a ligand. ``fermi_level`` is about where mu will be.
    """

    conduction: DiagonalMap
    hybridization: float
    fermi_level: float

    @cached_property
    def _ordered(self) -> DiagonalMap:
        """Returns the conduction band's map with this one's sublattices."""
        return replace(self.conduction, neel=self.neel, charge_order=self.charge_order)

    @property
    def center(self) -> float:
        """Returns the center of weight of the conduction band."""
        return self.conduction.bands[0].mean

    @cached_property
    def levels(self) -> Array:
        """Returns zeros, since the orbital's level is the model's crystal field."""
        return np.zeros_like(self._ordered.levels)

    @property
    def energy_scale(self) -> float:
        """Returns the orbital's width V^2 / s, or V if that exceeds the band's energy scale s."""
        return self.hybridization**2 / max(self.hybridization, self.kept_scale)

    @property
    def kept_scale(self) -> float:
        """Returns the root of the conduction band's variance."""
        return self.conduction.energy_scale

    @property
    def half_width(self) -> float:
        """Returns how far the band reaches from the Fermi level, when V has widened it."""
        return self.conduction.half_width + abs(self.center - self.fermi_level) + self.hybridization

    @property
    def frame(self) -> Frame:
        """Returns the frame with one column for each flavour."""
        return self._ordered.frame

    def k_points(self, spacing: float) -> int:
        """Returns the number of k-points of the conduction band."""
        return self._ordered.k_points(spacing)

    def on_grid(self, spacing: float) -> "PeriodicAndersonMap":
        """Returns the lattice with its band on a k-grid of this spacing."""
        return replace(self, conduction=self.conduction.on_grid(spacing))

    def has(self, symmetry: Symmetry) -> bool:
        """Returns whether the band has this symmetry. Particles and holes need mu at its center."""
        is_off_center = abs(self.fermi_level - self.center) > 1e-9 * self.energy_scale
        return self._ordered.has(symmetry) and not (symmetry.particle_hole and is_off_center)

    def green(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the orbital's local G = 1 / (zeta - Delta)."""
        delta = self.frame.columns(self.delta(zeta, energy))
        return self.frame.matrices(1 / (self._causal(zeta) - delta))

    def delta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the diagonal matrices Delta = V^2 / (z + mu - center - Delta_c)."""
        return self.frame.matrices(self.hybridization**2 / self._without_orbital(zeta, energy))

    def kept_delta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns Delta_c, the hybridization of the band's site with all others."""
        return self._ordered.delta(self._band_zeta(zeta, energy), energy)

    def kept_slopes(self, zeta: Matrices, energy: Points) -> Array:
        """Returns the largest |d Delta / d Delta_c| = |Delta / V|^2 at each z."""
        return (self.hybridization / np.abs(self._without_orbital(zeta, energy)).min(axis=1)) ** 2

    def bath(self, kept: Sampled, mu: float) -> ThroughLevel:
        """Returns the band's site, with the bath Delta_c behind it."""
        return ThroughLevel(hopping=self.hybridization, level=self.center - mu, behind=kept)

    def ligands(self, zeta: Matrices, energy: Points) -> Ligands:
        """Returns the band's G on each sublattice, and its Delta = Delta_c + V^2 / zeta."""
        inverse = self._without_orbital(zeta, energy) - self._band_self_energy(zeta)
        inverse = inverse.reshape(len(zeta), 2, -1)
        return Ligands(
            levels=np.full(inverse.shape[-1], self.center),
            delta=energy[:, None, None] - self.center - inverse,
            green=1 / inverse,
        )

    def alteration(self, zeta: Matrices, energy: Points) -> Array:
        """Returns how far Delta is from that of the band as it was given."""
        of_band = self._ordered.alteration(self._band_zeta(zeta, energy), energy)
        return of_band * self.kept_slopes(zeta, energy)

    def _causal(self, zeta: Matrices) -> Array:
        """Returns the diagonals of zeta, reflected to just above the real axis if need be."""
        columns = self.frame.columns(zeta)
        return columns.real + 1j * np.maximum(np.abs(columns.imag), 1e-14 * self.energy_scale)

    def _band_self_energy(self, zeta: Matrices) -> Array:
        """Returns V^2 / zeta, indexed (frequency, flavour)."""
        return self.hybridization**2 / self._causal(zeta)

    def _band_zeta(self, zeta: Matrices, energy: Points) -> Matrices:
        """Returns the band's zeta, z + mu - center - V^2 / zeta."""
        return self.frame.matrices(energy[:, None] - self.center - self._band_self_energy(zeta))

    def _without_orbital(self, zeta: Matrices, energy: Points) -> Array:
        """Returns z + mu - center - Delta_c, the band's 1 / G on a site that lacks the orbital."""
        return energy[:, None] - self.center - self.frame.columns(self.kept_delta(zeta, energy))
