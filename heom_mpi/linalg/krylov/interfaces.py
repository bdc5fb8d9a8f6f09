"""What PETSc and SciPy both provide, and the methods that a solve tries in turn."""

from dataclasses import dataclass
from typing import Protocol

from heom_mpi._types import Array
from heom_mpi.linalg import compiled
from heom_mpi.linalg.rows import Rows
from heom_mpi.linalg.splitting import Splitting

# ILU factors are kept while the shift moves by less than these multiples of the factor shift and of
# the shift itself. Keeping them longer saves factorisations, and costs iterations.
KEPT_PER_FACTOR_SHIFT = 2
KEPT_PER_SHIFT = 0.2


@dataclass(frozen=True, kw_only=True)
class Method:
    """A Krylov method, by PETSc's name, with its preconditioner and its limits.

    The ``preconditioner`` is "diagonal ILU" (see ``Splitting``), "ilu", "lu" or "none". GMRES
    starts afresh after ``restart`` iterations.
    """

    krylov: str
    preconditioner: str
    most_iterations: int
    restart: int = 0


# Each is slower and safer than the one before. Only the first needs no assembled matrix.
MATRIX_FREE = Method(krylov="bcgs", preconditioner="diagonal ILU", most_iterations=400)
ASSEMBLED = (
    Method(krylov="bcgs", preconditioner="ilu", most_iterations=150),
    Method(krylov="gmres", preconditioner="ilu", most_iterations=900, restart=150),
    Method(krylov="lgmres", preconditioner="none", most_iterations=1500, restart=100),
)
# It follows the first method, but only for the matrices that ``direct.py`` accepts.
DIRECT = Method(krylov="preonly", preconditioner="lu", most_iterations=2)


@dataclass(frozen=True, kw_only=True)
class Factoring:
    """How a solver on an assembled matrix makes its ILU factors.

    It factors the matrix with ``factor_shift`` added. If it ``keeps_factors``, they serve nearby
    shifts too.
    """

    factor_shift: float
    keeps_factors: bool

    def serves(self, shift: complex, factored_at: complex) -> bool:
        """Returns whether the factors that were made for one shift may be used for another."""
        reach = KEPT_PER_FACTOR_SHIFT * self.factor_shift + KEPT_PER_SHIFT * abs(shift)
        return abs(shift - factored_at) <= (reach if self.keeps_factors else 0)


class Solver(Protocol):
    """One method for one matrix. Its claims of success are not trusted."""

    def solve(self, shift: complex, rhs: Array, share: float, most: int) -> tuple[Array, int]:
        """Returns x with (A + shift) x ~ rhs, and the iterations, of which it may take ``most``.

        It starts from zero, and aims to leave this ``share`` of the residual. A pair lists the two
        numbers of each row in turn. The next call may overwrite x.
        """

    def close(self) -> None:
        """Frees what the solver holds outside Python."""


def usable_methods(rows: Rows) -> list[Method]:
    """Returns the methods that suit a matrix, in the order in which they are tried.

    The diagonal ILU needs the C code. It fails on a real generator, which holds its frequencies off
    the diagonal.
    """
    if compiled.is_built() and not rows.is_real:
        return [MATRIX_FREE, *ASSEMBLED]
    return [*ASSEMBLED]


class Backend(Protocol):
    """A library of Krylov solvers."""

    name: str  # as in solver.backend
    description: str  # with its version, for the user
    shares_rows: bool  # whether it can solve with a matrix that several ranks share
    failure: str | None  # why a PETSc that is installed is not used

    def methods(self, rows: Rows) -> list[Method]:
        """Returns the methods that it can use for this matrix, in the order to try them."""

    def matrix_free_solver(self, rows: Rows, splitting: Splitting) -> Solver:
        """Returns the solver of ``MATRIX_FREE``, for vectors or pairs as the splitting is."""

    def assembled_solver(self, rows: Rows, method: Method, factoring: Factoring) -> Solver:
        """Returns the solver of one of the methods in ``ASSEMBLED``, for single vectors."""
