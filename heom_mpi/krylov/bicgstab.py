"""BiCGStab with sums by lane (H. A. van der Vorst, SIAM J. Sci. Stat. Comput. 13, 631 (1992)).

PETSc's own sums round differently on each number of ranks, and it has no hook for others. So a
solve that steers a run takes this recurrence, as a KSP of the type ``python``.
"""

from collections.abc import Callable, Iterator

import numpy as np

from heom_mpi._types import Array
from heom_mpi.hierarchy import compiled
from heom_mpi.krylov.lanes import Lanes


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

    def overlap(first: Array, second: Array) -> Array:
        compiled.call("overlap", record, first, second, sums)
        return lanes.total(sums)

    def combine(
        out: Array, x: Array, a: Array, y: Array, b: Array | int = 0, z: Array | int = 0
    ) -> None:
        factors[0], factors[1] = a, b
        compiled.call("combine", record, x, factors, y, z, out)

    solution[:] = 0
    residual, direction, moved, smoothed = (
        rhs.copy(),
        rhs.copy(),
        *np.empty((2, *rhs.shape), complex),
    )
    rho, squares = overlap(rhs, residual)
    while True:
        yield float(np.sqrt(squares.real.sum()))
        multiply(direction, moved)
        alpha = _ratio(rho, overlap(rhs, moved)[0])
        combine(residual, residual, -alpha, moved)
        multiply(residual, smoothed)
        along, length = overlap(residual, smoothed)
        omega = _ratio(along.conjugate(), length)
        combine(solution, solution, alpha, direction, omega, residual)
        combine(residual, residual, -omega, smoothed)
        earlier, (rho, squares) = rho, overlap(rhs, residual)
        beta = _ratio(rho * alpha, earlier * omega)
        combine(direction, residual, beta, direction, -beta * omega, moved)


def _ratio(above: Array, below: Array) -> Array:
    """Zero for a system that is solved already."""
    return above / np.where(below == 0, np.inf, below)
