"""p (Lambda - iz)^-1 b for many sources b and points z, from the Krylov space of the one probe."""

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.linalg.krylov.convergence import ConvergenceTest
from heom_mpi.linalg.krylov.lanczos import Breakdown, Lanczos
from heom_mpi.linalg.rows import Rows

# A true residual may exceed its recurrence by this factor. Beyond it, rounding has spoilt the run.
RESIDUAL_DRIFT = 10


def made_real(vector: Array, rows: Rows) -> tuple[Array, complex]:
    """Returns a vector in the generator's arithmetic, and the factor 1 or i that restores it.

    The particle-hole symmetry that makes a generator real leaves each vector real or imaginary.
    """
    if not rows.is_real:
        return vector, 1
    if rows.group.norm(vector.real) >= rows.group.norm(vector.imag):
        return vector.real.copy(), 1
    return vector.imag.copy(), 1j


def transforms(
    rows: Rows,
    probe: Array,
    start: Array,
    sources: Array,
    z: Points,
    factors: Array,
    residual: float,
) -> tuple[tuple[Array, Array] | None, int]:
    """Returns g = -i p (Lambda - iz)^-1 b for each source b and point z, and the Lanczos steps.

    With g comes the vector that takes any source to sum_z factors_z g(z). Both are None if the
    residual was missed. ``start`` is a typical source.
    """
    rhs, phase = made_real(probe, rows)
    start = made_real(start, rows)[0]
    metric = rows.matrix.metric
    lanczos = Lanczos(rows.transposed, rhs / metric, start * metric, keeps=True)
    # The tolerances are loose, and the gains end the run once the residuals are half those wanted.
    test = ConvergenceTest(
        shifts=-1j * z,
        tolerances=np.ones(len(z)) / z.imag,
        gains=(2 / residual) ** 2 / z.imag,
        typical=np.inf,
        solved=z[:0],
        residual=residual,
    )
    try:
        matrix, _ = lanczos.run(test)
    except Breakdown:
        return None, lanczos.steps
    values, summed, reached = lanczos.overlaps(matrix, -1j * z, sources * metric, factors)
    if not reached <= RESIDUAL_DRIFT * residual:
        return None, lanczos.steps
    return (-1j * phase * values, -1j * phase * summed * metric), lanczos.steps
