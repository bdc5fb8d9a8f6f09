"""What PETSc and SciPy both provide."""

from typing import Protocol

from heom_mpi._types import Array
from heom_mpi.matrix.rows import Rows

# Factors are kept while the shift moves less than these multiples of theirs and of itself.
# Keeping them longer saves factorisations, and costs iterations.
KEPT_PER_FACTOR_SHIFT, KEPT_PER_SHIFT = 2, 0.2


def needs_new_factors(shift: complex, factored_at: complex, factor_shift: float) -> bool:
    return abs(shift - factored_at) > KEPT_PER_FACTOR_SHIFT * factor_shift + KEPT_PER_SHIFT * abs(
        shift
    )


class Solver(Protocol):
    """Iterative solves of (A + shift) x = rhs. Their claims of success are not trusted."""

    attempts: int

    def solve(
        self, shift: complex, rhs: Array, guess: Array, tolerance: float, attempt: int
    ) -> tuple[Array, int]:
        """The solution and the iterations taken. Later attempts use slower, safer methods."""

    def close(self) -> None: ...


class PairSolver(Protocol):
    """Solves for the two columns of an array at once."""

    def corrected(
        self, shift: complex, rhs: Array, guess: Array, wanted: float, patience: int | None = None
    ) -> tuple[Array, Array, int]:
        """The solution, its true residual, whose norm should be as wanted, and the iterations."""

    def close(self) -> None: ...


class Backend(Protocol):
    name: str
    description: str
    shares_rows: bool
    failure: str | None  # why a PETSc that is installed is not used

    def solver(self, rows: Rows, factor_shift: float, by_lane: bool = False) -> Solver:
        """For complex vectors. ``factor_shift`` is added to the matrix for its factorisation.

        With its sums ``by_lane``, it gives the same digits on any number of ranks.
        """

    def pair_solver(self, rows: Rows, factor_shift: float, transposed: bool) -> PairSolver | None:
        """None if it would be no faster. The second column may be that of the transpose."""
