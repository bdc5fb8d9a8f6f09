"""Starting guesses for (A + s) x = b, from the solutions at earlier shifts."""

import numpy as np

from heom_mpi._types import Array
from heom_mpi.linalg.rows import Rows

MAX_BASIS = 56  # earlier solutions behind a guess; more save iterations, and take memory


class Guesses:
    """An orthonormal basis V of earlier solutions, whose best combination is the next guess.

    Only V is stored. V†AV and (AV)†AV give the normal equations for any shift.
    """

    def __init__(self, rows: Rows, rhs: Array) -> None:
        self._rows = rows
        self._rhs = rhs
        self._basis = np.empty((MAX_BASIS, len(rhs)), dtype=complex)
        self._count = 0
        self._once = np.zeros((MAX_BASIS, MAX_BASIS), dtype=complex)  # V†AV
        self._twice = np.zeros((MAX_BASIS, MAX_BASIS), dtype=complex)  # (AV)†AV
        self._basis_with_rhs = np.zeros(MAX_BASIS, dtype=complex)  # V†b
        self._products_with_rhs = np.zeros(MAX_BASIS, dtype=complex)  # (AV)†b

    def guess(self, shift: complex) -> Array:
        """Returns the x = V y that minimises |b - (A + shift) x|."""
        n = self._count
        once = np.conj(shift) * self._once[:n, :n]
        normal = self._twice[:n, :n] + once + once.conj().T + abs(shift) ** 2 * np.eye(n)
        wanted = self._products_with_rhs[:n] + np.conj(shift) * self._basis_with_rhs[:n]
        return np.linalg.lstsq(normal, wanted, rcond=1e-14)[0] @ self._basis[:n]

    def add(self, solution: Array) -> None:
        """Adds to the basis what is new in a solution, unless that is only rounding."""
        rows = self._rows
        group = rows.group
        n = self._count % MAX_BASIS  # a full basis starts afresh: its shifts are far away by then
        size = group.norm(solution)
        for _ in range(2):  # Gram-Schmidt needs a second pass to undo its rounding
            solution = solution - self._overlaps(solution, n) @ self._basis[:n]
        if not group.norm(solution) > 1e-12 * size:
            return
        self._basis[n] = new = solution / group.norm(solution)
        product = rows.multiply(new)
        self._once[: n + 1, n] = self._overlaps(product, n + 1)
        self._once[n, :n] = self._overlaps(self._adjoint_times(new), n).conj()
        self._twice[: n + 1, n] = self._overlaps(self._adjoint_times(product), n + 1)
        self._twice[n, :n] = self._twice[:n, n].conj()
        self._basis_with_rhs[n] = group.sum(np.vdot(new, self._rhs))
        self._products_with_rhs[n] = group.sum(np.vdot(product, self._rhs))
        self._count = n + 1

    def _adjoint_times(self, vector: Array) -> Array:
        """Returns A† x."""
        return self._rows.multiply_transposed(vector.conj()).conj()

    def _overlaps(self, vector: Array, count: int) -> Array:
        """Returns V† x, for the first ``count`` vectors of the basis."""
        return self._rows.group.sum((self._basis[:count] @ vector.conj()).conj())
