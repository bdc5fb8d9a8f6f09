"""SciPy's Krylov solvers, for machines without PETSc."""

from typing import Any

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse import linalg

from heom_mpi import compiled
from heom_mpi._types import Array
from heom_mpi.krylov.interfaces import needs_new_factors
from heom_mpi.krylov.swept import SweptSolver
from heom_mpi.matrix.rows import Rows

# Method, preconditioner and limits of each attempt.
ATTEMPTS: tuple[tuple[Any, bool, dict[str, int]], ...] = (
    (linalg.bicgstab, True, {"maxiter": 200}),
    (linalg.gcrotmk, True, {"maxiter": 20, "m": 60, "k": 30}),
    (linalg.lgmres, False, {"maxiter": 40, "inner_m": 100}),
)
DROP_TOLERANCE, FILL_FACTOR = 0.05, 2  # fuller factors save iterations, and take longer to make


class ScipyBackend:
    name = "scipy"
    description = f"SciPy {scipy.__version__}"
    shares_rows = False

    def __init__(self, failure: str | None = None) -> None:
        self.failure = failure

    def solver(self, rows: Rows, factor_shift: float, by_lane: bool = False) -> "ScipySolver":
        return ScipySolver(rows, factor_shift, sweeps=by_lane and compiled.is_built())

    def pair_solver(self, rows: Rows, factor_shift: float, transposed: bool) -> SweptSolver | None:
        table = rows.matrix.table[:, [0, int(transposed)]]
        return SweptSolver(rows, table, factor_shift) if compiled.is_built() else None


class ScipySolver:
    """With ``sweeps`` it first tries the preconditioner that needs no factors."""

    def __init__(self, rows: Rows, factor_shift: float, sweeps: bool) -> None:
        self._swept = [SweptSolver(rows, rows.matrix.table[:, 0], factor_shift)] if sweeps else []
        self.attempts = len(self._swept) + len(ATTEMPTS)
        self._rows, self._factor_shift = rows, factor_shift
        self._factors: Any = None
        self._factored_at = complex(np.inf)
        self._order = rows.matrix.layout.stages.sweeping_order(0, 1)

    def solve(
        self, shift: complex, rhs: Array, guess: Array, tolerance: float, attempt: int
    ) -> tuple[Array, int]:
        if self._rows.residual(shift, guess, rhs) <= tolerance:
            return guess, 0
        if attempt < len(self._swept):
            return self._swept[0].solve(shift, rhs, guess, tolerance)
        method, preconditioned, limits = ATTEMPTS[attempt - len(self._swept)]
        products = 0

        def shifted(vector: Array) -> Array:
            nonlocal products
            self._rows.group.watch(products := products + 1)
            return self._rows.multiply(vector) + shift * vector

        shape = self._rows.csr.shape
        operator = linalg.LinearOperator(shape, shifted, dtype=complex)
        inverse = self._preconditioner(shift) if preconditioned else None
        unit = np.linalg.norm(rhs)  # SciPy's tests for a breakdown are absolute
        with np.errstate(all="ignore"):
            solution, _ = method(
                operator, rhs / unit, guess / unit, rtol=tolerance, M=inverse, **limits
            )
        return solution * unit, products

    def _preconditioner(self, shift: complex) -> Any:
        """An incomplete factorisation of the shifted matrix, kept for nearby shifts."""
        shape = self._rows.csr.shape
        if needs_new_factors(shift, self._factored_at, self._factor_shift):
            shifted = self._rows.csr + (shift + self._factor_shift) * sparse.eye_array(shape[0])
            try:
                self._factors = linalg.spilu(
                    sparse.csc_array(shifted[self._order], dtype=complex)[:, self._order],
                    drop_tol=DROP_TOLERANCE,
                    fill_factor=FILL_FACTOR,
                    permc_spec="NATURAL",
                    diag_pivot_thresh=0,
                )
            except RuntimeError:  # a zero pivot
                return None
            self._factored_at = shift
        return linalg.LinearOperator(shape, self._preconditioned, dtype=complex)

    def _preconditioned(self, vector: Array) -> Array:
        solved = np.empty(len(vector), dtype=complex)
        solved[self._order] = self._factors.solve(vector[self._order])
        return solved

    def close(self) -> None:
        self._factors = None
