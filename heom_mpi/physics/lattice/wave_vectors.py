"""The wave vectors at which a lattice's susceptibility is wanted, and Fourier sums at them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from heom_mpi._types import Array, IntArray, RealArray
from heom_mpi.physics.lattice.tight_binding import fourier_sum

CENTER = (0.0, 0.0, 0.0)
CORNER = (0.5, 0.5, 0.5)
POINTS_AT_ONCE = 64  # of a list; more need more memory


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveVectors:
    """The ``points`` of a grid of this ``shape`` over the whole zone, and then any further ones.

    They are in reciprocal lattice vectors, indexed (point, axis). ``stored`` is what a result
    holds of them.
    """

    points: RealArray = field(default_factory=lambda: np.zeros((0, 3)))
    shape: IntArray | None = None
    stored: dict[str, Any] = field(default_factory=dict)

    def with_point(self, point: tuple[float, float, float]) -> "WaveVectors":
        """Returns the wave vectors with a further point at their end."""
        return replace(self, points=np.vstack([self.points, point]))

    def fourier_sum(self, terms: Array, reduction: IntArray) -> Array:
        """Returns sum_R terms[R] exp(2 pi i q R), indexed (q, term).

        The first three axes of ``terms`` are those of R, in the order of an FFT. They belong to the
        reduced axes, which are the rows of the ``reduction``.
        """
        sides = [np.rint(np.fft.fftfreq(count) * count).astype(int) for count in terms.shape[:3]]
        inverse = np.rint(np.linalg.inv(reduction)).astype(int)
        sums = []
        listed = self.points
        if self.shape is not None:
            cells = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 3) @ inverse.T
            on_grid = fourier_sum(cells, terms.reshape(len(cells), -1, 1), self.shape, offset=0.0)
            sums.append(on_grid.reshape(self.shape.prod(), -1))
            listed = listed[self.shape.prod() :]
        for first in range(0, len(listed), POINTS_AT_ONCE):
            q = listed[first : first + POINTS_AT_ONCE] @ inverse
            x, y, z = (
                np.exp(2j * np.pi * np.outer(*pair)) for pair in zip(q.T, sides, strict=True)
            )
            sums.append(np.einsum("qyzt,qy,qz->qt", np.tensordot(x, terms, 1), y, z))
        return np.concatenate(sums)
