"""The curves through the solved points."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.krylov.projection import Poles
from heom_mpi.krylov.tridiagonal import Tridiagonal

# A curve is compared with itself this many steps before: a share of them, and a least number. A
# longer look back overstates the error, and a shorter one may fall on a plateau.
LOOK_BACK_DIVISOR, SHORTEST_LOOK_BACK = 10, 8


def _values(of_shifts: ArrayFunction, factor: complex, mirror: bool, z: Points) -> Array:
    values = factor * of_shifts(-1j * z)
    return (values - (factor * of_shifts(1j * z.conj())).conj()) / 2 if mirror else values


@dataclass(frozen=True, eq=False)
class KrylovCurve:
    """factor * p (Lambda - iz)^-1 b from a Lanczos run.

    It is made to have the ``mirror`` symmetry of its channel, which a real run has by itself.
    """

    matrix: Tridiagonal
    factor: complex
    mirror: bool

    def __call__(self, z: Points) -> Array:
        return _values(self.matrix, self.factor, self.mirror, z)

    def earlier(self) -> "KrylovCurve":
        """The curve a tenth of the steps before, unless the Krylov space is exhausted."""
        steps = len(self.matrix.diagonal)
        kept = (
            steps
            if self.matrix.above[-1] == 0
            else max(1, steps - max(SHORTEST_LOOK_BACK, steps // LOOK_BACK_DIVISOR))
        )
        return replace(self, matrix=self.matrix.leading(kept))

    def packed(self) -> Array:
        return np.concatenate([*self.matrix.bands, [self.factor * self.matrix.norm, self.mirror]])

    @classmethod
    def unpacked(cls, packed: Array) -> "KrylovCurve":
        matrix = Tridiagonal.of(packed[:-2].reshape(4, -1), 1.0)
        return cls(matrix=matrix, factor=packed[-2], mirror=bool(packed[-1]))


@dataclass(frozen=True, eq=False)
class ProjectedCurve:
    """The same from a projection, and from the one ``before`` its last points."""

    poles: Poles
    before: Poles
    factor: complex
    mirror: bool

    def __call__(self, z: Points) -> Array:
        return _values(self.poles, self.factor, self.mirror, z)

    def earlier(self) -> "ProjectedCurve":
        return replace(self, poles=self.before)

    def packed(self) -> Array:
        both = [np.column_stack([p.rates, p.residues]).ravel() for p in (self.poles, self.before)]
        return np.concatenate([*both, [len(self.poles.rates), self.factor, self.mirror]])

    @classmethod
    def unpacked(cls, packed: Array) -> "ProjectedCurve":
        count, factor, mirror = packed[-3:]
        now, before = (Poles(*p.T) for p in np.split(packed[:-3].reshape(-1, 2), [int(count.real)]))
        return cls(poles=now, before=before, factor=factor, mirror=bool(mirror))


@dataclass(frozen=True, eq=False)
class RationalCurve:
    """f(z) = (weight + r(z) / w) / w with w = z + i scale, where r is an AAA approximant.

    That is from Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40, A1494 (2018).
    The form keeps the exact 1/z tail, which Dyson's equation needs.
    """

    remainder: ArrayFunction
    weight: complex
    scale: float

    @classmethod
    def through(
        cls, z: Points, values: Array, moments: Array, scale: float, noise: float
    ) -> "RationalCurve":
        weight, w = moments[0], z + 1j * scale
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
    """One channel's curve, the table of its solved points, and the curve's own errors.

    ``earlier`` is the curve before the last steps or points, and shows where it still moves.
    """

    method: str
    curve: ArrayFunction
    earlier: ArrayFunction
    table: Array
    error: float
    matsubara_error: float
    settled: bool = True
