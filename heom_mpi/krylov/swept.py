"""BiCGStab on the matrix that ``Splitting`` has preconditioned, judged by the true residual."""

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array
from heom_mpi.krylov.bicgstab import bicgstab
from heom_mpi.matrix.rows import Rows
from heom_mpi.matrix.splitting import Splitting

MOST_ITERATIONS, MOST_RESTARTS = 400, 4
AIM = 0.6  # of the tolerance, since the iteration sees the residual through the preconditioner


class SweptSolver:
    """Solves for a vector, or for a pair at once if the ``table`` has two columns."""

    def __init__(self, rows: Rows, table: Array, factor_shift: float) -> None:
        self._rows, self._record = rows, rows.record(table + 0j)
        self._splitting = Splitting(rows, table + 0j, factor_shift)

    def solve(
        self, shift: complex, rhs: Array, guess: Array, tolerance: float
    ) -> tuple[Array, int]:
        solution, _, iterations = self.corrected(
            shift, rhs, guess, tolerance * self._rows.lanes.norm(rhs)
        )
        return solution, iterations

    def corrected(
        self, shift: complex, rhs: Array, guess: Array, wanted: float, patience: int | None = None
    ) -> tuple[Array, Array, int]:
        """Corrects the guess until the norm of its true residual is as ``wanted``."""
        solution, iterations, most = guess + 0j, 0, patience or MOST_ITERATIONS
        missing = self._missing(shift, rhs, solution) if self._rows.group.any(guess.any()) else rhs
        for _ in range(1 + MOST_RESTARTS):
            size = self._rows.lanes.norm(missing)
            if not wanted < size < np.inf or iterations >= most:
                break
            self._splitting.move(shift)
            with np.errstate(all="ignore"):  # a solve that has diverged shows in its residual
                found, steps = self._iterated(missing, AIM * wanted / size, most - iterations)
                solution += self._splitting.solution(found)
                missing, iterations = self._missing(shift, rhs, solution), iterations + steps
        return solution, missing, iterations

    def _iterated(self, missing: Array, share: float, most: int) -> tuple[Array, int]:
        """The preconditioned solution that leaves this share of the residual, and its steps."""
        rhs = self._splitting.right_hand_side(missing)
        found = np.empty_like(rhs)
        norms = bicgstab(self._splitting.multiply, self._record, self._rows.lanes, rhs, found)
        wanted, steps = share * next(norms), 0
        for steps, norm in enumerate(norms, 1):
            self._rows.group.watch(steps)
            if not wanted < norm < np.inf or steps >= most:
                break
        return found, steps

    def _missing(self, shift: complex, rhs: Array, solution: Array) -> Array:
        product = np.empty_like(solution)
        compiled.call("multiply", self._record, self._rows.with_ghosts(solution), product)
        return rhs - product - shift * solution

    def close(self) -> None:
        """It holds nothing that needs freeing."""
