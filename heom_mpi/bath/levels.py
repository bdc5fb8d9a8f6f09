"""A few sharp levels that have a bath's Matsubara values, and Lorentzians in their place.

The bath's Hamiltonian H is projected on the vectors (z_n - H)^-1 V. Their overlaps need Delta
alone: Mayo and Antoulas, Linear Algebra Appl. 425, 634 (2007).
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.bath.lorentzians import Lorentzians, adjoint

RESOLVED = 1e-13  # of the largest overlap
DEGENERATE = 1e-3  # closer overlaps belong to one level, and a cut between them breaks a symmetry


@dataclass(frozen=True, eq=False)
class Levels:
    """Delta(z) = sum_l amplitudes[l] / (z - energies[l]), with positive matrices."""

    energies: Array
    amplitudes: Array

    @classmethod
    def fitted(cls, z: Points, delta: Array, tolerance: float) -> "Levels | None":
        """The fewest that meet Delta at these points, to this share of its largest value."""
        size, left, right = delta.shape[-1], z.conj()[:, None, None, None], z[:, None, None]
        scales = np.repeat(np.sqrt(np.abs(z)), size)

        def between(power: int) -> Array:
            blocks = left**power * adjoint(delta)[:, None] - right**power * delta
            blocks = (blocks / (right - left)).swapaxes(1, 2).reshape(len(scales), -1)
            return blocks * np.outer(scales, scales)

        overlaps, vectors = (part[..., ::-1] for part in np.linalg.eigh(between(0)))
        hamiltonian, hopping = between(1), adjoint(delta).reshape(-1, size) * scales[:, None]
        apart = (overlaps[1:] < (1 - DEGENERATE) * overlaps[:-1]) & (
            overlaps[:-1] > RESOLVED * overlaps[0]
        )
        for count in np.flatnonzero(apart) + 1:
            basis = vectors[:, :count] / np.sqrt(overlaps[:count])
            energies, states = np.linalg.eigh(adjoint(basis) @ hamiltonian @ basis)
            couplings = adjoint(basis @ states) @ hopping
            found = cls(energies, couplings.conj()[:, :, None] * couplings[:, None])
            if np.abs(found.delta(z) - delta).max() <= tolerance * np.abs(delta).max():
                return found
        return None

    def delta(self, z: Points) -> Array:
        return Lorentzians(self.energies, self.amplitudes).delta(z)

    def widened(self, share: float, temperature: float) -> Lorentzians:
        """Each level's half-width is this share of its distance from i pi T."""
        widths = share * np.hypot(self.energies, np.pi * temperature)
        return Lorentzians(self.energies - 1j * widths, self.amplitudes)
