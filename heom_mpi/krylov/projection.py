"""Every shift of p (A + s)^-1 b from a few loose solves, each from the right and from the left.

With those solutions in the spaces V and W,

    p (A + s)^-1 b ~ (p V) [W^T (A + s) V]^-1 (W^T b).

The error at any shift is bilinear in the two residuals there, so each solve needs half the digits.
This is two-sided rational interpolation, as in E. J. Grimme's thesis (Urbana-Champaign, 1997).

After Antoulas, Approximation of Large-Scale Dynamical Systems (SIAM, 2005).
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.matrix.rows import Rows

INDEPENDENT = 1e-7  # a direction with less of its length outside a space is rounding noise
SINGULAR = 1e-12  # the least cosine between the two spaces that is resolved


@dataclass(frozen=True, eq=False)
class Poles:
    """sum_k residues_k / (rates_k + s)."""

    rates: Array
    residues: Array

    def __call__(self, shifts: Array) -> Array:
        return (1 / (shifts[:, None] + self.rates)) @ self.residues


class Projection:
    """Vectors are this rank's parts, and the left ones are those of the transpose for the metric.

    ``poles`` is the projected value. The spaces start with b and p, and with their products, which
    makes its first four moments exact.
    """

    def __init__(self, rows: Rows, rhs: Array, probe: Array) -> None:
        self._rows, self._metric = rows, rows.matrix.metric
        self.sources = [rhs + 0j, probe / self._metric + 0j]
        self._spaces = [np.zeros((0, len(rhs)), dtype=complex)] * 2
        self._overlaps = self._moved = np.zeros((0, 0), dtype=complex)
        moved = rows.multiply_pair(np.column_stack(self.sources), transposed=True).T
        self.add(*(np.array(both) for both in zip(self.sources, moved, strict=True)))

    def add(self, rights: Array, lefts: Array) -> None:
        """Each row is a vector."""
        (right, left), products = self._spaces, self._products
        rights, lefts = self._new_part(rights, right), self._new_part(lefts, left)
        moved = np.zeros((2, max(len(rights), len(lefts)), rights.shape[1]), dtype=complex)
        moved[0, : len(rights)], moved[1, : len(lefts)] = rights, lefts
        for pair in moved.swapaxes(0, 1):
            pair[:] = self._rows.multiply_pair(pair.T, transposed=True).T
        self._spaces = [np.vstack([right, rights]), np.vstack([left, lefts])]

        def grown(matrix: Array, rights: Array, lefts: Array) -> Array:
            below = np.vstack([matrix, products(lefts * self._metric, right)])
            return np.hstack([below, products(self._spaces[1], rights * self._metric)])

        self._overlaps = grown(self._overlaps, rights, lefts)
        self._moved = grown(self._moved, moved[0, : len(rights)], moved[1, : len(lefts)])
        self._diagonalise()

    def _products(self, left: Array, right: Array) -> Array:
        return self._rows.group.sum(left @ right.T)

    def _new_part(self, vectors: Array, space: Array) -> Array:
        """An orthonormal basis of what the vectors add to a space."""
        lengths = np.array([self._rows.group.norm(vector) for vector in vectors])
        vectors = vectors[lengths > 0] * (1 / lengths[lengths > 0, None])
        vectors = vectors - self._products(vectors.conj(), space).conj() @ space
        squares, directions = np.linalg.eigh(self._products(vectors.conj(), vectors))
        new = squares > INDEPENDENT**2
        return (directions[:, new] / np.sqrt(squares[new])).T @ vectors

    def _diagonalise(self) -> None:
        left, cosines, right = np.linalg.svd(self._overlaps, full_matrices=False)
        kept = cosines > SINGULAR * cosines.max(initial=0)
        left, right = (
            part.conj() / np.sqrt(cosines[kept, None]) for part in (left.T[kept], right[kept])
        )
        rates, modes = np.linalg.eig(left @ self._moved @ right.T)
        self._modes = [modes.T @ right, np.linalg.solve(modes, left)]
        # Each side's solution is driven by its source as the other side's space sees it.
        self._drives = [
            modes @ self._products(space, source * self._metric)
            for modes, space, source in zip(
                self._modes[::-1], self._spaces[::-1], self.sources, strict=True
            )
        ]
        self.poles = Poles(rates, self._drives[0] * self._drives[1])

    def solutions(self, shifts: Array, side: int) -> Array:
        """The projected ones, from the right (0) or from the left (1); a row for each shift."""
        weights = self._drives[side] / (shifts[:, None] + self.poles.rates)
        return weights @ self._modes[side] @ self._spaces[side]

    def residuals(self, shift: complex) -> list[Array]:
        """Those of the projected solutions, from the right and from the left."""
        pair = np.vstack([self.solutions(np.array([shift]), side) for side in (0, 1)]).T
        moved = self._rows.multiply_pair(pair, transposed=True) + shift * pair
        return [source - part for source, part in zip(self.sources, moved.T, strict=True)]
