"""Every shift of p (A + s)^-1 b from a few loose solves, each from the right and from the left.

With those solutions in the spaces V and W,

    p (A + s)^-1 b ~ (p V) [W^T (A + s) V]^-1 (W^T b).

The error at any shift is bilinear in the two residuals there, so each solve needs half the digits.
This is two-sided rational interpolation; see Antoulas, Approximation of Large-Scale Dynamical
Systems (SIAM, 2005). The spaces start with b and p and with their products, which makes the first
four moments exact.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from heom_mpi._types import Array, RealArray
from heom_mpi.parallel.group import Group

SINGULAR = 1e-13  # the least cosine between the two spaces that rounding leaves resolved
SHIFTS_AT_ONCE = 16  # whose residuals are formed together; more take memory


@dataclass(frozen=True, eq=False)
class Poles:
    """The function sum_k residues_k / (rates_k + s)."""

    rates: Array
    residues: Array

    def __call__(self, shifts: Array) -> Array:
        """Returns the function's value at each shift s."""
        return (1 / (shifts[:, None] + self.rates)) @ self.residues


@dataclass(frozen=True, eq=False, kw_only=True)
class Overlaps:
    """The small matrices of a projection."""

    plain: Array  # W^T V
    with_matrix: Array  # W^T A V
    squares: RealArray  # the squared lengths of the vectors in V and in W, indexed (side, vector)

    def leading(self, count: int) -> "Overlaps":
        """Returns the overlaps of the first ``count`` vectors."""
        first = slice(count)
        return Overlaps(
            plain=self.plain[first, first],
            with_matrix=self.with_matrix[first, first],
            squares=self.squares[:, first],
        )


class Subspaces:
    """One rank's ``block`` of rows of V (``right``), A V (``products``) and W (``left``).

    A rank that has solved a point keeps its vectors in ``solved``, by their number, until all ranks
    take their blocks. So no rank ever holds the whole spaces, and all share the work on the
    overlaps.
    """

    def __init__(self, block: slice, metric: RealArray) -> None:
        self.block = block
        self.metric = metric
        self.sources = np.zeros((0, 2), dtype=complex)  # b and p, on the rows that this rank solves
        self.solved: dict[int, tuple[Array, Array, Array]] = {}  # v, A v and w
        self.right = self.products = self.left = np.zeros((0, len(metric)), dtype=complex)
        self._plain = self._with_matrix = np.zeros((0, 0), dtype=complex)
        self._squares = np.zeros((2, 0))

    def take(self, numbers: slice, span: slice, all_ranks: Group) -> Overlaps:
        """Returns the overlaps of all vectors, after taking in the vectors of these numbers.

        A rank that solved some has their rows in ``span``. A known number replaces its vectors.
        """
        added = numbers.stop - len(self.right)
        if added > 0:
            self.right, self.products, self.left = (
                np.pad(each, ((0, added), (0, 0)))
                for each in (self.right, self.products, self.left)
            )
            self._plain = np.pad(self._plain, (0, added))
            self._with_matrix = np.pad(self._with_matrix, (0, added))
            self._squares = np.pad(self._squares, ((0, 0), (0, added)))
        self._exchange(range(numbers.start, numbers.stop), span, all_ranks)
        weighted = self.left[numbers] * self.metric
        for matrix, right in ((self._plain, self.right), (self._with_matrix, self.products)):
            matrix[numbers] = weighted @ right.T
            if len(weighted) < len(matrix):
                matrix[:, numbers] = self.left @ (right[numbers] * self.metric).T
        for side, vectors in enumerate((self.right, self.left)):
            self._squares[side, numbers] = [np.vdot(v, v).real for v in vectors[numbers]]
        plain, with_matrix = all_ranks.sum(np.array([self._plain, self._with_matrix]))
        squares = all_ranks.sum(self._squares.copy())
        return Overlaps(plain=plain, with_matrix=with_matrix, squares=squares)

    def _exchange(self, numbers: range, span: slice, all_ranks: Group) -> None:
        """Sends each rank its block of the vectors that this one has solved, and stores its own."""
        is_own = [int(number in self.solved) for number in numbers]
        solved_by = [np.compress(has, numbers) for has in all_ranks.each(np.array(is_own))]
        starts = all_ranks.each(span.start)
        edges = np.clip(np.append(0, all_ranks.each(self.block.stop)), span.start, span.stop)
        own = [vector for number in solved_by[all_ranks.rank] for vector in self.solved.pop(number)]
        parts = (v[first:last] for first, last in pairwise(edges - span.start) for v in own)
        sent = np.concatenate([np.zeros(0, dtype=complex), *parts])
        counts = len(own) * np.diff(edges)
        del own
        received, arriving = all_ranks.exchange(sent, counts)
        by_sender = np.split(received, np.cumsum(arriving)[:-1])
        for part, taken, start in zip(by_sender, solved_by, starts, strict=True):
            if len(part):
                right, products, left = part.reshape(len(taken), 3, -1).swapaxes(0, 1)
                first = max(0, start - self.block.start)  # if the sender has only some of the rows
                place = (taken, slice(first, first + right.shape[1]))
                self.right[place] = right
                self.products[place] = products
                self.left[place] = left

    def squared_residuals(self, weights: Array, shifts: Array) -> RealArray:
        """Returns this block's part of |b - (A + s) x|^2, where x = weights V at each shift s."""
        squares = np.zeros(len(shifts))
        for first in range(0, len(shifts), SHIFTS_AT_ONCE):
            part = slice(first, first + SHIFTS_AT_ONCE)
            missing = (
                weights[part] @ self.products + (shifts[part, None] * weights[part]) @ self.right
            )
            missing -= self.right[0]
            squares[part] = [np.vdot(vector, vector).real for vector in missing]
        return squares


class ProjectedSystem:
    """The small system W^T (A + s) V, diagonalised. Vector 0 of V is b, and vector 0 of W is p.

    ``poles`` approximates p (A + s)^-1 b. Directions in which V and W are orthogonal are dropped.
    """

    def __init__(self, overlaps: Overlaps) -> None:
        self.overlaps = overlaps
        right_lengths, left_lengths = np.sqrt(np.where(overlaps.squares, overlaps.squares, 1))
        left, cosines, right = np.linalg.svd(overlaps.plain / right_lengths / left_lengths[:, None])
        kept = cosines > SINGULAR * cosines[0]
        left = left.T[kept].conj() / np.sqrt(cosines[kept, None]) / left_lengths
        right = (right[kept].conj() / np.sqrt(cosines[kept, None]) / right_lengths).T
        rates, eigenvectors = np.linalg.eig(left @ overlaps.with_matrix @ right)
        self._right_eigenvectors = (right @ eigenvectors).T
        self._left_eigenvectors = np.linalg.solve(eigenvectors, left)
        self._readouts = self._right_eigenvectors @ overlaps.plain[0]
        self._amplitudes = self._left_eigenvectors @ overlaps.plain[:, 0]
        self.poles = Poles(rates, self._readouts * self._amplitudes)

    def right_weights(self, shifts: Array) -> Array:
        """Returns y with (A + s)^-1 b ~ y V, indexed (shift, vector)."""
        return (self._amplitudes / (shifts[:, None] + self.poles.rates)) @ self._right_eigenvectors

    def left_weights(self, shifts: Array) -> Array:
        """Returns y with p (A + s)^-1 ~ y W, indexed (shift, vector)."""
        return (self._readouts / (shifts[:, None] + self.poles.rates)) @ self._left_eigenvectors
