"""A few sharp levels that have a bath's Matsubara values, and Lorentzians in their place.

The bath's Hamiltonian H is projected on the vectors (z_n - H)^-1 V. Their overlaps need Delta
alone: Mayo and Antoulas, Linear Algebra Appl. 425, 634 (2007).
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import adjoint

RESOLVED = 1e-13  # of the largest overlap
DEGENERATE = 1e-3  # closer overlaps belong to one level, and a cut between them breaks a symmetry


@dataclass(frozen=True, eq=False)
class Levels:
    """A bath of sharp levels: Delta(z) = sum_l amplitudes[l] / (z - energies[l]).

    Each amplitude is a positive matrix.
    """

    energies: Array
    amplitudes: Array

    @classmethod
    def fitted(cls, z: Points, delta: Array, tolerance: float) -> "Levels | None":
        """Returns the fewest levels that meet ``delta`` at the points z, or None if none do.

        The ``tolerance`` is relative to the largest value of Delta.
        """
        size = delta.shape[-1]
        left = z.conj()[:, None, None, None]
        right = z[:, None, None]
        scales = np.repeat(np.sqrt(np.abs(z)), size)

        def loewner_matrix(power: int) -> Array:
            """Returns V† (z_m* - H)^-1 H^power (z_n - H)^-1 V, scaled, for the power 0 or 1."""
            blocks = left**power * adjoint(delta)[:, None] - right**power * delta
            blocks = (blocks / (right - left)).swapaxes(1, 2).reshape(len(scales), -1)
            return blocks * np.outer(scales, scales)

        overlaps, vectors = (part[..., ::-1] for part in np.linalg.eigh(loewner_matrix(0)))
        hamiltonian = loewner_matrix(1)
        hopping = adjoint(delta).reshape(-1, size) * scales[:, None]
        is_apart = overlaps[1:] < (1 - DEGENERATE) * overlaps[:-1]
        is_resolved = overlaps[:-1] > RESOLVED * overlaps[0]
        for count in np.flatnonzero(is_apart & is_resolved) + 1:
            basis = vectors[:, :count] / np.sqrt(overlaps[:count])
            energies, states = np.linalg.eigh(adjoint(basis) @ hamiltonian @ basis)
            couplings = adjoint(basis @ states) @ hopping
            found = cls(energies, couplings.conj()[:, :, None] * couplings[:, None])
            if np.abs(found.delta(z) - delta).max() <= tolerance * np.abs(delta).max():
                return found
        return None

    def delta(self, z: Points) -> Array:
        """Returns Delta(z) = sum_l amplitudes[l] / (z - energies[l]), indexed (z, m, n)."""
        return Lorentzians(self.energies, self.amplitudes).delta(z)

    def widened(self, share: float, temperature: float) -> Lorentzians:
        """Returns a Lorentzian for each level e, with the half-width share |e - i pi T|."""
        widths = share * np.hypot(self.energies, np.pi * temperature)
        return Lorentzians(self.energies - 1j * widths, self.amplitudes)
