"""A few sharp levels that have a bath's Matsubara values, and Lorentzians in their place.

The bath's Hamiltonian H is projected on the vectors (z_n - H)^-1 V. Their overlaps need Delta
alone: Mayo and Antoulas, Linear Algebra Appl. 425, 634 (2007).
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import adjoint, spectral_part, with_eigenvalues
from heom_mpi.physics.bath.piecewise import PiecewiseLinear

RESOLVED = 1e-13  # of the largest overlap
DEGENERATE = 1e-3  # closer overlaps belong to one level, and a cut between them breaks a symmetry
# On a band, each further level shrinks the misfit by about the same factor. The last of a few sharp
# levels does this many times better than any before it.
DISTINCT = 1e3
# A combination of levels is spared if its damping would change the Weiss field by more than this
# share. A smaller one leaves levels near the Fermi level undamped, and a larger one needs narrower
# widths.
SPARED = 0.3


@dataclass(frozen=True, eq=False)
class Levels:
    """A bath of sharp levels: Delta(z) = V (z - H)^-1 V†.

    H is the diagonal matrix of the ``energies``. The ``hoppings`` V are indexed (flavour, level).
    """

    energies: Array
    hoppings: Array

    @classmethod
    def fitted(cls, z: Points, delta: Array, tolerance: float) -> "Levels | None":
        """Returns the fewest levels that meet ``delta`` at the points z, or None if none do.

        The ``tolerance`` is relative to the largest value of Delta.
        """
        fits = cls._projections(z, delta)
        return next((levels for levels, misfit in fits if misfit <= tolerance), None)

    @classmethod
    def distinct(cls, z: Points, delta: Array, tolerance: float) -> "Levels | None":
        """Returns the ``fitted`` levels if ``delta`` plainly consists of them, or else None."""
        least = best_gain = 1.0
        for levels, misfit in cls._projections(z, delta):
            if misfit <= tolerance:
                return levels if misfit * DISTINCT * best_gain <= least else None
            best_gain = max(best_gain, least / misfit)
            least = min(least, misfit)
        return None

    @classmethod
    def _projections(cls, z: Points, delta: Array) -> Iterator[tuple["Levels", float]]:
        """Yields ever more levels, with their misfit over the largest value of Delta."""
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
            found = cls(energies, adjoint(hopping) @ basis @ states)
            yield found, float(np.abs(found.delta(z) - delta).max() / np.abs(delta).max())

    @property
    def amplitudes(self) -> Array:
        """Returns each level's residue in Delta, a positive matrix of rank one."""
        return np.einsum("ml,nl->lmn", self.hoppings, self.hoppings.conj())

    def delta(self, z: Points) -> Array:
        """Returns Delta(z) = sum_l amplitudes[l] / (z - energies[l]), indexed (z, m, n)."""
        return Lorentzians(self.energies, self.amplitudes).delta(z)

    def tabulated(self, shares: Array, temperature: float) -> PiecewiseLinear:
        """Returns Gammas with a triangle for each level e, of the half-width share |e - i pi T|.

        The values are indexed (node, share, m, n). Each Delta is off by share^2 / 6 of itself.
        """
        widths = np.outer(shares, np.hypot(self.energies, np.pi * temperature))
        nodes = np.unique([self.energies + sign * widths for sign in (-1, 0, 1)])
        slopes = np.maximum(1 - np.abs(nodes[:, None, None] - self.energies) / widths, 0)
        return PiecewiseLinear(nodes, np.tensordot(np.pi * slopes / widths, self.amplitudes, 1))

    def damped(self, damping: Array) -> Lorentzians:
        """Returns V (z - H + iK)^-1 V†. A positive ``damping`` K gives a positive Gamma."""
        poles, states = np.linalg.eig(np.diag(self.energies) - 1j * damping)
        left = np.linalg.solve(states, adjoint(self.hoppings))
        return Lorentzians(poles, np.einsum("ml,ln->lmn", self.hoppings @ states, left))

    def gentle_damping(self, temperature: float) -> tuple[Array, float]:
        """Returns a matrix K that damps every level but changes Delta(i w_n) little, and its size.

            1 / K = 1 / D + S / SPARED,    D = |i w_0 - H|

        Widths D change Delta by as much as it is. But in a gap, their tails change the Weiss field
        far more, and Sigma bends long before that. The sensitivity S shows which combinations of
        the levels do so. It is the mean over z = ± i w_0 of

            (z* - H)^-1 V† (w_0 - Im Delta(i w_0))^-1 V (z - H)^-1.

        The size is the least c with K <= c D and K <= c / S.
        """
        lowest = np.pi * temperature
        escape = lowest * np.eye(len(self.hoppings))
        escape = escape + spectral_part(self.delta(np.array([1j * lowest])))[0]
        roots = np.sqrt(np.hypot(self.energies, lowest))  # of D, which is the unit from here on
        seen = [self.hoppings * roots / (z - self.energies) for z in (1j * lowest, -1j * lowest)]
        sensitivity = sum(adjoint(each) @ np.linalg.solve(escape, each) for each in seen) / 2
        effects, directions = np.linalg.eigh(sensitivity)
        widths = 1 / (1 + effects / SPARED)
        size = float((widths * np.maximum(effects, 1)).max())
        return with_eigenvalues(widths, roots[:, None] * directions), size


def widened(blocks: Collection[Levels], share: float, temperature: float) -> list[Lorentzians]:
    """Returns the blocks of a bath with their ``gentle_damping``, scaled to the size ``share``.

    Sigma then varies with the share on a scale of one. All blocks get the same factor, since unlike
    widths would act on a moment like a field.
    """
    dampings, sizes = zip(*(each.gentle_damping(temperature) for each in blocks), strict=True)
    factor = share / max(sizes)
    return [each.damped(factor * own) for each, own in zip(blocks, dampings, strict=True)]
