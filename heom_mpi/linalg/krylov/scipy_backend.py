"""SciPy's Krylov solvers, for machines without PETSc."""

import math
from typing import Any

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse import linalg

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.linalg.krylov.interfaces import (
    MATRIX_FREE,
    Factoring,
    Method,
    Solver,
    usable_methods,
)
from heom_mpi.linalg.rows import Rows
from heom_mpi.linalg.splitting import Splitting

# Of SuperLU's ILU. Fuller factors save iterations, and take longer to make.
DROP_TOLERANCE = 0.05
FILL_FACTOR = 2


class ScipyBackend:
    """The ``Backend`` of SciPy, in which each rank holds whole matrices."""

    name = "scipy"
    description = f"SciPy {scipy.__version__}"
    shares_rows = False

    def __init__(self, failure: str | None = None) -> None:
        self.failure = failure

    def methods(self, rows: Rows) -> list[Method]:
        """Returns all methods that suit the matrix, since SciPy rules none out."""
        return usable_methods(rows)

    def matrix_free_solver(self, rows: Rows, splitting: Splitting) -> Solver:
        """Returns SciPy's BiCGStab on the preconditioned matrix of the splitting."""
        return _MatrixFreeSolver(rows, splitting)

    def assembled_solver(self, rows: Rows, method: Method, factoring: Factoring) -> Solver:
        """Returns SciPy's counterpart of a method, with SuperLU's ILU."""
        return _FactoredSolver(rows, method, factoring)


def _iterated(
    method: Method,
    rows: Rows,
    multiply: ArrayFunction,
    rhs: Array,
    share: float,
    most: int,
    inverse: Any = None,
) -> tuple[Array, int]:
    """Returns x with multiply(x) ~ rhs and the iterations, by SciPy's counterpart of a method."""
    products = 0

    def counted(vector: Array) -> Array:
        nonlocal products
        rows.group.watch(products)
        products += 1
        return multiply(vector)

    operator = linalg.LinearOperator((len(rhs), len(rhs)), counted, dtype=complex)
    unit = np.linalg.norm(rhs)  # SciPy's tests for a breakdown are absolute
    given = {"A": operator, "b": rhs * (1 / unit), "rtol": share, "M": inverse}
    if method.krylov == "bcgs":
        solution, _ = linalg.bicgstab(**given, maxiter=most)
        return solution * unit, math.ceil(products / 2)
    if method.krylov == "gmres":  # SciPy's plain GMRES orthogonalises in Python, which is slow
        inner = method.restart // 2  # since it keeps two vectors for each step
        solution, _ = linalg.gcrotmk(
            **given, m=inner, k=inner // 2, maxiter=math.ceil(most / inner)
        )
    else:
        cycles = math.ceil(most / method.restart)
        solution, _ = linalg.lgmres(**given, inner_m=method.restart, maxiter=cycles)
    return solution * unit, products


class _MatrixFreeSolver:
    """BiCGStab on the preconditioned matrix of a splitting. A pair is one long vector."""

    def __init__(self, rows: Rows, splitting: Splitting) -> None:
        self._rows = rows
        self._splitting = splitting

    def _multiply(self, vector: Array) -> Array:
        product = np.empty_like(vector)
        self._splitting.multiply(vector, product)
        return product

    def solve(self, shift: complex, rhs: Array, share: float, most: int) -> tuple[Array, int]:
        """Returns x and the iterations, as ``Solver`` says, from the preconditioned system."""
        self._splitting.move(shift)
        preconditioned = np.empty(rhs.size, dtype=complex)
        self._splitting.right_hand_side(rhs, preconditioned)
        solution, iterations = _iterated(
            MATRIX_FREE, self._rows, self._multiply, preconditioned, share, most
        )
        return self._splitting.solution(solution), iterations

    def close(self) -> None:
        """Does nothing, since this solver holds nothing outside Python."""


class _FactoredSolver:
    """A method whose preconditioner, if it has one, is SuperLU's incomplete factorisation."""

    def __init__(self, rows: Rows, method: Method, factoring: Factoring) -> None:
        self._rows = rows
        self._method = method
        self._factoring = factoring
        self._inverse: Any = None
        self._factored_at = complex(np.inf)

    def solve(self, shift: complex, rhs: Array, share: float, most: int) -> tuple[Array, int]:
        """Returns x and the iterations, as ``Solver`` says, with new factors if they are due."""
        wants_factors = self._method.preconditioner == "ilu"
        if wants_factors and not self._factoring.serves(shift, self._factored_at):
            self._inverse = self._factored(shift + self._factoring.factor_shift)
            self._factored_at = shift

        def multiply(vector: Array) -> Array:
            return self._rows.multiply(vector) + shift * vector

        return _iterated(self._method, self._rows, multiply, rhs, share, most, self._inverse)

    def _factored(self, shift: complex) -> Any:
        """Returns an approximate inverse of A + shift, or None if a pivot vanishes."""
        shifted = self._rows.csr + shift * sparse.eye_array(self._rows.length)
        try:
            factors = linalg.spilu(
                sparse.csc_array(shifted, dtype=complex),
                drop_tol=DROP_TOLERANCE,
                fill_factor=FILL_FACTOR,
                permc_spec="NATURAL",
                diag_pivot_thresh=0,
            )
        except RuntimeError:
            return None
        return linalg.LinearOperator(shifted.shape, factors.solve, dtype=complex)

    def close(self) -> None:
        """Frees the factors."""
        self._inverse = None
