"""The curves through the solved points."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.linalg.krylov.projection import Poles
from heom_mpi.linalg.krylov.tridiagonal import Tridiagonal

# A curve is compared with itself some steps before. A longer look back overstates the error, and a
# shorter one may fall on a plateau.
LOOK_BACK_DIVISOR = 10  # of all steps
SHORTEST_LOOK_BACK = 8


def _values(of_shifts: ArrayFunction, factor: complex, is_symmetric: bool, z: Points) -> Array:
    """Returns g(z) = factor * of_shifts(-iz), or (g(z) - g(-z*)*) / 2 if it ``is_symmetric``."""
    values = factor * of_shifts(-1j * z)
    if not is_symmetric:
        return values
    return (values - (factor * of_shifts(1j * z.conj())).conj()) / 2


@dataclass(frozen=True, eq=False)
class KrylovCurve:
    """The function factor * p (Lambda - iz)^-1 b of z, from the ``matrix`` of a Lanczos run.

    If it ``is_symmetric``, its channel's particle-hole symmetry is imposed on it. A run in real
    arithmetic has that symmetry by itself.
    """

    matrix: Tridiagonal
    factor: complex
    is_symmetric: bool

    def __call__(self, z: Points) -> Array:
        return _values(self.matrix, self.factor, self.is_symmetric, z)

    def earlier(self) -> "KrylovCurve":
        """Returns the curve a tenth of the steps before, unless the Krylov space is exhausted."""
        steps = len(self.matrix.diagonal)
        is_exhausted = self.matrix.above[-1] == 0
        look_back = 0 if is_exhausted else max(SHORTEST_LOOK_BACK, steps // LOOK_BACK_DIVISOR)
        return replace(self, matrix=self.matrix.leading(max(1, steps - look_back)))

    def packed(self) -> Array:
        """Returns the curve as one array, for a checkpoint."""
        return np.concatenate(
            [*self.matrix.bands, [self.factor * self.matrix.norm, self.is_symmetric]]
        )

    @classmethod
    def unpacked(cls, packed: Array) -> "KrylovCurve":
        """Returns the curve whose ``packed`` array is given."""
        matrix = Tridiagonal.of(packed[:-2].reshape(4, -1), 1.0)
        return cls(matrix=matrix, factor=packed[-2], is_symmetric=bool(packed[-1]))


@dataclass(frozen=True, eq=False)
class ProjectedCurve:
    """The function factor * p (Lambda - iz)^-1 b of z, from the ``poles`` of a projection.

    ``before`` has the poles without the last points. ``is_symmetric`` is as in ``KrylovCurve``.
    """

    poles: Poles
    before: Poles
    factor: complex
    is_symmetric: bool

    def __call__(self, z: Points) -> Array:
        return _values(self.poles, self.factor, self.is_symmetric, z)

    def earlier(self) -> "ProjectedCurve":
        """Returns the curve without the last points."""
        return replace(self, poles=self.before)

    def packed(self) -> Array:
        """Returns the curve as one array, for a checkpoint."""
        both = [np.column_stack([p.rates, p.residues]).ravel() for p in (self.poles, self.before)]
        return np.concatenate([*both, [len(self.poles.rates), self.factor, self.is_symmetric]])

    @classmethod
    def unpacked(cls, packed: Array) -> "ProjectedCurve":
        """Returns the curve whose ``packed`` array is given."""
        count, factor, is_symmetric = packed[-3:]
        now, before = (Poles(*p.T) for p in np.split(packed[:-3].reshape(-1, 2), [int(count.real)]))
        return cls(poles=now, before=before, factor=factor, is_symmetric=bool(is_symmetric))


@dataclass(frozen=True, eq=False)
class RationalCurve:
    """f(z) = (weight + scale r(z / scale) / w) / w with w = z + i scale, for a rational r.

    The form keeps the exact 1/z tail, which Dyson's equation needs. The ``remainder`` r is an AAA
    approximant; see Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40, A1494 (2018).
    """

    remainder: ArrayFunction
    weight: complex
    scale: float

    @classmethod
    def through(
        cls, z: Points, values: Array, moments: Array, scale: float, noise: float
    ) -> "RationalCurve":
        """Returns the curve through the values at z, to the relative error ``noise``.

        The ``moments`` are its exact coefficients of 1/z and 1/z^2.
        """
        weight = moments[0]
        w = z + 1j * scale
        # A far point with the exact second coefficient keeps a false tail out of Im Sigma.
        points = np.append(z / scale, 1e7j)
        remainders = np.append((values * w - weight) * w, moments[1] + 1j * scale * weight) / scale
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # the caller measures the curve's error
            remainder = scipy.interpolate.AAA(
                points, remainders, rtol=noise, max_terms=max(2, len(z) // 2 - 1)
            )
        return cls(remainder=remainder, weight=weight, scale=scale)

    def __call__(self, z: Points) -> Array:
        w = z + 1j * self.scale
        return (self.weight + self.scale * self.remainder(z / self.scale) / w) / w


Curve = KrylovCurve | ProjectedCurve


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """One channel's curve, the table of its solved points, and the curve's own errors."""

    method: str  # that gave the curve
    curve: ArrayFunction
    earlier: ArrayFunction  # the curve before the last steps or points, to show where it moves
    table: Array  # as in points.py
    error: float  # the largest, over the channel's typical value
    matsubara_error: float  # the same on the Matsubara axis
    settled: bool = True  # whether the curve has met its convergence test
