"""A hybridization that is a sum of poles in the lower half-plane."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.physics.bath.matrices import spectral_part


@dataclass(frozen=True, eq=False)
class Lorentzians:
    """Delta(z) = sum_l amplitudes[l] / (z - poles[l]), with poles = center - i width.

    Amplitudes are matrices. A Hermitian one, gamma * width, gives a plain Lorentzian in Gamma;
    an anti-Hermitian part gives the skew term.
    """

    poles: Array
    amplitudes: Array

    def delta(self, z: Points) -> Array:
        """Returns Delta(z) = sum_l amplitudes[l] / (z - poles[l]), indexed (z, m, n)."""
        return np.tensordot(1 / (np.asarray(z)[..., None] - self.poles), self.amplitudes, 1)

    def gamma(self, omega: RealGrid) -> Array:
        """Returns Gamma(w) = (i/2)(Delta - Delta†), indexed (w, m, n)."""
        return spectral_part(self.delta(omega))

    @property
    def reach(self) -> float:
        """Returns the distance of the farthest pole from zero."""
        return float(np.abs(self.poles).max())
