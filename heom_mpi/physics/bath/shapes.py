"""What the solver needs of a bath, and the semicircular and tabulated baths.

A bath is given by its hybridization function Delta(z), or equally by Gamma(w):

    Delta(z) = int dw/pi Gamma(w) / (z - w),   Gamma(w) = (i/2)(Delta - Delta†) at z = w + i0

Its chemical potential and temperature belong to the ``Reservoir``. To add a bath:

1. Write a class that meets ``Hybridization``; ``Semicircle`` is the shortest example. The fit,
   the smoothing and the modes need nothing else.
2. Give it a name and keys in ``BATH_KINDS`` of ``io/config/schema.py``, put any new key into
   ``SCHEMA`` there, and build it in ``shapes_of`` of ``io/config/baths.py``.
3. Test it at U = 0, where G(z) = 1 / (z - level - Delta(z)).
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from heom_mpi._types import Array, Points, RealGrid
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.piecewise import PiecewiseLinear

FAINT = 1e-4  # of the peak: a table reaches as far as this; a lower share spends points on tails


class Hybridization(Protocol):
    """A bath on one block of n flavours, as n x n matrices; a scalar bath has n = 1.

    Frequencies lie on the same axis as the reservoir's mu, and are not measured from it.
    """

    def delta(self, z: Points) -> Array:
        """Returns Delta(z) = int dw/pi Gamma(w) / (z - w), with the shape (len(z), n, n).

        ``z`` is a real or complex vector with Im z >= 0; on the real axis Delta is the limit from
        above. Delta must vanish at infinity, since a constant is a level of the impurity.
        """

    def gamma(self, omega: RealGrid) -> Array:
        """Returns the Hermitian, positive Gamma(w), with the shape (len(omega), n, n).

        The fit also asks far outside the band. ``spectral_part`` gives Gamma from Delta.
        """

    @property
    def reach(self) -> float:
        """Returns the positive distance from w = 0 within which Gamma has its structure.

        It sets the range of the meshes, so a rough value serves, and tails may lie beyond it.
        """


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """What a file or an array says beside Gamma, for all of its blocks together."""

    origin: str  # the name by which messages call it
    has_both_spins: bool = False  # its rows are spin-orbitals, and never orbitals of either spin
    levels: Array | None = None  # a one-body matrix of the impurity that came with the bath
    is_whole: bool = False  # the levels are the whole h of a Weiss field, not a constant in Delta
    whose: str | None = None  # whose levels hold: "file" or "model", from the key ``bath.levels``
    unexplained: PiecewiseLinear | None = None  # |Re Delta| that Gamma and the levels leave over

    def with_constant(self, constant: Array) -> "Source":
        """Returns the source with a constant of Delta added to its levels."""
        if not constant.any():
            return self
        return replace(self, levels=constant if self.levels is None else self.levels + constant)


def source_of(shape: Hybridization) -> Source | None:
    """Returns the source of a tabulated hybridization, if it has one."""
    return shape.source if isinstance(shape, Tabulated) else None


def semicircle_transform(z: Points, half_width: float) -> Array:
    """Returns 2 / (z + sqrt(z^2 - D^2)), for the half-width D and Im z >= 0.

    That is the Hilbert transform of rho(e) = 2 sqrt(D^2 - e^2) / (pi D^2), which has unit weight.
    """
    z = z.real + 1j * np.abs(z.imag)
    return 2 / (z + np.sqrt(z - half_width) * np.sqrt(z + half_width))


@dataclass(frozen=True)
class Semicircle:
    """The scalar bath with Gamma(w) = height sqrt(1 - ((w - center) / width)^2)."""

    height: float
    width: float
    center: float = 0.0

    def delta(self, z: Points) -> Array:
        """Returns Delta = height width / (x + sqrt(x^2 - width^2)), with x = z - center."""
        transform = semicircle_transform(z - self.center, self.width)
        return (self.height * self.width / 2 * transform)[:, None, None]

    def gamma(self, omega: RealGrid) -> Array:
        """Returns Gamma(w) = -Im Delta(w), which is zero outside the band."""
        return spectral_part(self.delta(omega + 0j))

    @property
    def reach(self) -> float:
        """Returns the distance of the farther band edge from zero."""
        return abs(self.center) + self.width


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A bath whose Gamma is joined by straight lines, and is zero outside the ``table``.

    ``source`` has what else its file or array said.
    """

    table: PiecewiseLinear
    source: Source | None = field(default=None, kw_only=True)

    @classmethod
    def flat(cls, height: float, width: float, center: float = 0.0) -> "Tabulated":
        """Returns the scalar bath with Gamma = height for |w - center| < width.

        Its Delta is (height / pi) ln((z - center + width) / (z - center - width)).
        """
        return cls(PiecewiseLinear(center + np.array([-width, width]), np.full((2, 1, 1), height)))

    def delta(self, z: Points) -> Array:
        """Returns Delta(z) = int dw/pi Gamma(w) / (z - w), exact for the straight lines."""
        return self.table.hilbert(z + 0j) / np.pi

    def gamma(self, omega: RealGrid) -> Array:
        """Returns Gamma(w), by linear interpolation."""
        return self.table(omega)

    @property
    def reach(self) -> float:
        """Returns the largest |w| of the nodes above ``FAINT`` and of their neighbours."""
        heights = np.abs(self.table.values).max(axis=(1, 2))
        present = np.convolve(heights >= FAINT * heights.max(), [1, 1, 1])[1:-1] > 0
        return float(np.abs(self.table.nodes[present]).max())
