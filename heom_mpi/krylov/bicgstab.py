"""BiCGStab with sums by lane (H. A. van der Vorst, SIAM J. Sci. Stat. Comput. 13, 631 (1992)).

PETSc's own sums round differently on each number of ranks, and it has no hook for others. So a
solve that steers a run takes this recurrence, as a KSP of the type ``python``.
"""

from collections.abc import Callable, Iterator

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array
from heom_mpi.matrix.lanes import Lanes


def bicgstab(
    multiply: Callable[[Array, Array], None],
    record: compiled.Record,
    lanes: Lanes,
    rhs: Array,
    solution: Array,
) -> Iterator[float]:
    """Improves the solution from zero, and yields the residual's norm before each iteration.

    The two of a pair have their own coefficients. ``record`` gives the kind of the vectors.
    """
    sums = np.zeros((len(lanes), 2, *rhs.shape[1:]), dtype=complex)
    factors = np.zeros((2, *rhs.shape[1:]), dtype=complex)

    solution[:] = 0
    residual, direction = rhs.copy(), rhs.copy()
    moved, smoothed = np.empty((2, *rhs.shape), complex)

    def overlap(first: Array, second: Array) -> Callable[[], Array]:
        call = compiled.bound("overlap", record, first, second, sums)

        def summed() -> Array:
            call()
            return lanes.total(sums)

        return summed

    def combination(out: Array, x: Array, y: Array, z: Array | int = 0) -> Callable[[], int]:
        """out = x + factors[0] y + factors[1] z."""
        return compiled.bound("combine", record, x, factors, y, z, out)

    of_residual, of_moved = overlap(rhs, residual), overlap(rhs, moved)
    of_smoothed, half_step = overlap(residual, smoothed), combination(residual, residual, moved)
    improve = combination(solution, solution, direction, residual)
    smooth = combination(residual, residual, smoothed)
    turn = combination(direction, residual, direction, moved)

    rho, squares = of_residual()
    while True:
        yield float(np.sqrt(squares.real.sum()))
        multiply(direction, moved)
        factors[0] = -(alpha := _ratio(rho, of_moved()[0]))
        half_step()
        multiply(residual, smoothed)
        along, length = of_smoothed()
        omega = _ratio(along.conjugate(), length)
        factors[0], factors[1] = alpha, omega
        improve()
        factors[0] = -omega
        smooth()
        earlier, (rho, squares) = rho, of_residual()
        beta = _ratio(rho * alpha, earlier * omega)
        factors[0], factors[1] = beta, -beta * omega
        turn()


def _ratio(above: Array, below: Array) -> Array:
    """Zero for a system that is solved already."""
    return above / np.where(below == 0, np.inf, below)
