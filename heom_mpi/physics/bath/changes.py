"""The smooth changes that one orbital's bath can undergo without any change of its modes.

A change moves the amplitudes of the bath's Lorentzians, and keeps their poles. So it stays thermal,
and needs the same rates R and coupling c. Only the drives B0 and B1 differ.
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.physics.bath.balance import Balanced, balance
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import Modes, thermal_modes
from heom_mpi.physics.bath.pade import PadeFermi

REAL_POINTS = 600  # on which the size of a change is measured
GAP_FLOOR = 1e-3  # of the bath's height; a change may put this little into a gap
DEPENDENT = 1e-6  # Lorentzians that cancel to this share would spoil the Gramians


@dataclass(frozen=True, eq=False, kw_only=True)
class BathChanges:
    """A ``bath`` with its Fermi function, and a basis of its changes.

    Each column of ``amplitudes`` is a change of size 1, where a *size* is the root mean square of
    dGamma / Gamma. ``values`` is their Delta(z), indexed (z, change). These are orthogonal in the
    sum over z with the ``metric``.
    """

    bath: Lorentzians
    fermi: PadeFermi
    amplitudes: Array
    values: Array
    metric: RealArray

    @classmethod
    def of(cls, bath: Lorentzians, fermi: PadeFermi, z: Points, metric: RealArray) -> "BathChanges":
        """Returns a bath's changes, ordered by how much they do to Delta(z)."""
        amplitudes = _orthonormal_amplitudes(bath, fermi)
        kernel = 1 / (z[:, None] - bath.poles)
        weighted = np.sqrt(metric)[:, None] * kernel @ amplitudes
        directions = np.linalg.svd(np.vstack([weighted.real, weighted.imag]), False)[2]
        amplitudes = amplitudes @ directions.T
        return cls(
            bath=bath, fermi=fermi, amplitudes=amplitudes, values=kernel @ amplitudes, metric=metric
        )

    def nearest(self, delta: Array, faint: float) -> RealArray:
        """Returns the coefficients of a smooth change that comes near a Delta(z).

        It avoids those that do less to Delta(z) than the share ``faint`` of what the first does.
        """
        effects = self.metric @ np.abs(self.values) ** 2
        overlaps = ((self.metric * delta) @ self.values.conj()).real
        return overlaps / (effects + faint**2 * effects[0])

    def balanced(self, coefficients: RealArray, focus: float | None) -> Balanced:
        """Returns the bath and some changes, balanced together. ``focus`` is as in ``balance``.

        ``coefficients`` has a column for each change. The drives have one for the bath, and then
        those.
        """
        columns = np.column_stack([self.bath.amplitudes[:, 0, 0], self.amplitudes @ coefficients])
        return balance(_shared_modes(self.bath.poles, columns, self.fermi), focus)


def _orthonormal_amplitudes(bath: Lorentzians, fermi: PadeFermi) -> Array:
    """Returns as columns the amplitudes of changes that are orthonormal in the bath's own measure.

    That is int dw dGamma^2 / Gamma over int dw Gamma, which keeps a change out of a gap.
    """
    core = min(fermi.rates.min(), -bath.poles.imag.max())
    omega = core * np.sinh(np.arcsinh(2 * bath.reach / core) * np.linspace(-1, 1, REAL_POINTS))
    gamma = np.abs(bath.gamma(omega)[:, 0, 0])
    steps = np.gradient(omega)
    weights = np.sqrt(steps / (gamma + GAP_FLOOR * gamma.max()) / (steps @ gamma))
    widths = np.diag(np.sqrt(-bath.poles.imag))
    units = np.hstack([widths, 1j * widths])
    shapes = -(1 / (omega[:, None] - bath.poles) @ units).imag
    _, norms, directions = np.linalg.svd(weights[:, None] * shapes, full_matrices=False)
    is_kept = norms > DEPENDENT * norms[0]
    return units @ directions[is_kept].T / norms[is_kept]


def _shared_modes(poles: Array, amplitudes: Array, fermi: PadeFermi) -> Modes:
    """Returns modes with one coupling, and a column of drives for each column of amplitudes.

    As the flavours of one diagonal bath, all columns get the same rates and the same coupling.
    """
    count = amplitudes.shape[1]
    each = thermal_modes(Lorentzians(poles, amplitudes[:, :, None] * np.eye(count)), fermi)
    return Modes(
        rates=each.rates[::count, ::count],
        coupling=each.coupling[:1, ::count],
        empty=each.empty.reshape(-1, count, count).sum(axis=1),
        filled=each.filled.reshape(-1, count, count).sum(axis=1),
    )
