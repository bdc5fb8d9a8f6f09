"""What PETSc and SciPy both provide, and the ladder of methods that a solve climbs."""

from dataclasses import dataclass
from typing import Protocol

from heom_mpi._types import Array
from heom_mpi.matrix.rows import Rows
from heom_mpi.matrix.splitting import Splitting

# Factors are kept while the shift moves less than these multiples of theirs and of itself.
# Keeping them longer saves factorisations, and costs iterations.
KEPT_PER_FACTOR_SHIFT, KEPT_PER_SHIFT = 2, 0.2


@dataclass(frozen=True, kw_only=True)
class Method:
    """A Krylov method, by PETSc's name. The preconditioner is "sweeps", "ilu" or "none"."""

    krylov: str
    preconditioner: str
    most_iterations: int
    restart: int = 0


# Each is slower and safer than the one before. Only the first needs no assembled matrix.
SWEPT = Method(krylov="bcgs", preconditioner="sweeps", most_iterations=400)
ASSEMBLED = (
    Method(krylov="bcgs", preconditioner="ilu", most_iterations=150),
    Method(krylov="gmres", preconditioner="ilu", most_iterations=900, restart=150),
    Method(krylov="lgmres", preconditioner="none", most_iterations=1500, restart=100),
)


@dataclass(frozen=True, kw_only=True)
class Factoring:
    """ILU gets the matrix with ``factor_shift`` added. Its factors may be kept for near shifts."""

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

    def close(self) -> None: ...


class Backend(Protocol):
    name: str
    description: str
    shares_rows: bool
    failure: str | None  # why a PETSc that is installed is not used

    def methods(self, rows: Rows) -> list[Method]:
        """Returns those that it can use for this matrix, in the order of the ladder."""

    def swept_solver(self, rows: Rows, splitting: Splitting) -> Solver:
        """Returns the solver of the method SWEPT, for vectors or pairs as the splitting is."""

    def assembled_solver(self, rows: Rows, method: Method, factoring: Factoring) -> Solver:
        """Returns the solver of one of the methods ASSEMBLED, for single vectors."""
