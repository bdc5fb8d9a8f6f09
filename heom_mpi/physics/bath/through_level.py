"""A bath that the impurity reaches only through one level without interaction."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.physics.bath.fit import Fit
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.smoothing import Sampled

# Of the fit's error: the least damping of the level. A smaller one leaves a bound state so sharp
# that the solves slow down, and a larger one adds to that error.
LEAST_DAMPING = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class ThroughLevel:
    """The ``Hybridization`` Delta = hopping^2 / (z - level - Delta_b), for one flavour.

    Delta_b is the bath ``behind`` the level. Where that has a gap, Delta has a sharp pole. Any
    smooth Gamma would need many slow modes for it, so Delta_b is fitted, and the pole is one mode.
    """

    hopping: float
    level: float
    behind: Sampled

    def delta(self, z: Points) -> Array:
        """Returns Delta(z), which holds only well above the axis, as that ``behind`` does."""
        return self._from_behind(z, self.behind.delta(z))

    def gamma(self, omega: RealGrid) -> Array:
        """Returns Gamma(w), with straight lines between the values ``behind``."""
        table = PiecewiseLinear(self.behind.mesh.omega, self.behind.values / np.pi)
        return spectral_part(self._from_behind(omega, table.hilbert(omega + 0j)))

    @property
    def reach(self) -> float:
        """Returns the reach of the bath behind, or the distance of a farther level."""
        return max(self.behind.reach, abs(self.level))

    def fitted(self, behind: Fit) -> Fit:
        """Returns Delta as Lorentzians, from the fit of the bath behind the level.

        The poles are the eigenvalues of the level joined to that fit's poles. Its error may amplify
        a bound state, so each gets at least the damping of that error. The ``error`` is Gamma's at
        the peak of the bath behind.
        """
        matrix = np.diag(np.append(self.level, behind.lorentzians.poles))
        matrix[0, 1:] = matrix[1:, 0] = np.sqrt(behind.lorentzians.amplitudes[:, 0, 0] + 0j)
        poles, states = np.linalg.eig(matrix)
        weights = states[0] * np.linalg.inv(states)[:, 0]
        widths = np.maximum(-poles.imag, LEAST_DAMPING * behind.error * np.abs(weights))
        amplitudes = self.hopping**2 * weights[:, None, None]
        error = behind.error * (self.hopping / self.behind.values.max()) ** 2
        return Fit(Lorentzians(poles.real - 1j * widths, amplitudes), float(error))

    def _from_behind(self, z: Points, behind: Array) -> Array:
        """Returns Delta, from the values of Delta_b at the points z."""
        return self.hopping**2 / (z[:, None, None] - self.level - behind)
