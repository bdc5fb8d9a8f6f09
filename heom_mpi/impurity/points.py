"""Step 4: one rank, or one group of ranks, solves (Lambda - iz) X = B rho at its points."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import Stopped
from heom_mpi.impurity.channels import Channel
from heom_mpi.impurity.frequencies import KrylovCurve
from heom_mpi.krylov.backend import Backend, Solver
from heom_mpi.krylov.checked import Projection, Solved, solve_checked
from heom_mpi.krylov.lanczos import Breakdown, Goal, Lanczos, Transposed, Tridiagonal
from heom_mpi.krylov.rows import Rows

POINTS_PER_REPLAY = 64  # bounds the memory of the solution vectors
LIFTS = np.append(0, np.geomspace(1e-4, 1, 17))  # tried in turn, in units of the energy scale
COLUMNS = 6
SECONDS_PER_BATCH = 20.0  # then the finished points go back to rank 0, which saves them


@dataclass(frozen=True, eq=False)
class Job:
    """With a ``goal``, one Krylov space serves all points; without, each gets its own solve."""

    channel: Channel
    z: Array
    residual: float
    energy: float
    goal: Goal | None = None
    confirm: bool = (
        False  # pass even the Krylov space's good solutions through the backend's solver
    )
    warm: bool = True


@dataclass(frozen=True, eq=False)
class Report:
    """``table`` has a row (z, value, true residual, iterations, attempt, lift) per finished point.

    The point that was solved is z + i lift.
    """

    name: str
    table: Array
    moments: Array  # the coefficients of 1/z and 1/z^2
    curve: KrylovCurve | None = None
    unsettled: float = 0.0
    broke_down: bool = False


def _made_real(vector: Array, rows: Rows) -> tuple[Array, complex]:
    """The symmetry that makes a generator real leaves each vector real or imaginary."""
    if not rows.is_real:
        return vector, 1
    if rows.group.norm(vector.real) >= rows.group.norm(vector.imag):
        return vector.real.copy(), 1
    return vector.imag.copy(), 1j


def _lifts(matrix: Tridiagonal, job: Job) -> Array:
    """The least height above each real point at which the Krylov space meets the residual.

    Next to an undamped pole no solver does on the axis. The error band covers the curve there.
    """
    heights = job.energy * LIFTS[:, None] * (job.z.imag == 0)
    residuals = matrix.value_and_residual(-1j * (job.z + 1j * heights).ravel())[1]
    assert job.goal is not None
    first = np.argmax(residuals.reshape(heights.shape) <= job.goal.residual, axis=0)
    return heights[first, np.arange(len(job.z))]


def transforms(
    backend: Backend, rows: Rows, probe: Array, sources: Array, z: Array, residual: float
) -> tuple[Array | None, int]:
    """-i probe (Lambda - iz)^-1 b for many sources b, from the probe's own Krylov space.

    The values are indexed (source, z), and None if the residual was missed. Also returns the steps.
    """
    (rhs, phase), start = _made_real(probe, rows), _made_real(sources[0] + sources[1], rows)[0]
    lanczos = Lanczos(Transposed(backend.products(rows)), rows.group, rhs, start)
    # With a gain of 1 / tolerance, the values count as settled once the residuals are small.
    loose, gains = np.ones(len(z)) / z.imag, (2 / residual) ** 2 / z.imag
    goal = Goal(-1j * z, loose, gains, typical=np.inf, solved=z[:0], residual=residual)
    try:
        matrix, _ = lanczos.run(goal, lambda: None)
    except Breakdown:
        return None, lanczos.steps
    values, reached = lanczos.overlaps(matrix, -1j * z, sources)
    return (-1j * phase * values if reached <= 10 * residual else None), lanczos.steps


class PointSolver:
    """Serves one channel, and keeps its factors and earlier solutions from job to job."""

    def __init__(
        self,
        backend: Backend,
        rows: Rows,
        source: Array,
        probe: Array,
        damping: float,
        stopping: Callable[[], bool],
    ) -> None:
        self._backend, self._rows, self._damping, self._stopping = backend, rows, damping, stopping
        (self._source, first), (self._probe, second) = (
            _made_real(v, rows) for v in (source, probe)
        )
        self._factor = -1j * first * second
        self._solver: Solver | None = None
        self._projection: Projection | None = None
        self.iterations = 0

    def run(self, job: Job) -> Report:
        group = self._rows.group
        overlaps = [
            1j * self._probe @ self._source,
            self._probe @ self._rows.multiply(self._source),
        ]
        moments = self._factor * group.sum(np.array(overlaps))
        curve, unsettled, self.iterations = None, 0.0, 0
        if not group.norm(self._source):
            zeros = np.column_stack([job.z, np.zeros((len(job.z), COLUMNS - 1))])
            return Report(job.channel.name, zeros, moments, broke_down=job.goal is not None)
        lifts = np.zeros(len(job.z))
        if job.goal is None:
            solutions = self._one_by_one(job)
        else:
            products = self._backend.products(self._rows)
            lanczos = Lanczos(products, group, self._source, self._probe)
            try:
                matrix, unsettled = lanczos.run(job.goal, self._poll)
            except Breakdown:
                return Report(job.channel.name, np.zeros((0, COLUMNS)), moments, broke_down=True)
            finally:
                self.iterations += lanczos.steps
            curve = KrylovCurve(matrix, self._factor)
            lifts = _lifts(matrix, job)
            solutions = self._from_krylov_space(replace(job, z=job.z + 1j * lifts), lanczos, curve)
        table, started = [], time.monotonic()
        for z, lift, solved in zip(job.z, lifts, solutions, strict=True):
            value = self._factor * group.sum(self._probe @ solved.vector)
            table.append((z, value, solved.residual, solved.iterations, solved.attempt, lift))
            self.iterations += solved.iterations
            overdue = job.goal is None and time.monotonic() - started > SECONDS_PER_BATCH
            if self._stopping() or group.any(overdue):
                break
        rows = np.array(table, dtype=complex).reshape(-1, COLUMNS)
        return Report(job.channel.name, rows, moments, curve, unsettled)

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()

    def _poll(self) -> None:
        if self._stopping():
            raise Stopped("stopped by a signal")

    def _solve(self, z: complex, guess: Array, tolerance: float) -> Solved:
        self._solver = self._solver or self._backend.solver(self._rows, self._damping, real=False)
        return solve_checked(self._solver, self._rows, -1j * z, self._source + 0j, guess, tolerance)

    def _one_by_one(self, job: Job) -> Iterator[Solved]:
        projection = self._projection = self._projection or Projection(self._rows, self._source)
        for z in job.z:
            solved = self._solve(z, projection.guess(-1j * z), job.residual)
            if job.warm and solved.iterations:
                projection.add(solved.vector)
            yield solved

    def _from_krylov_space(
        self, job: Job, lanczos: Lanczos, curve: KrylovCurve
    ) -> Iterator[Solved]:
        for first in range(0, len(job.z), POINTS_PER_REPLAY):
            points = job.z[first : first + POINTS_PER_REPLAY]
            for z, row in zip(points, lanczos.solutions(curve.matrix, -1j * points), strict=True):
                vector = np.ascontiguousarray(row)
                residual = (
                    np.inf if job.confirm else self._rows.residual(-1j * z, vector, self._source)
                )
                good = residual <= job.residual
                yield (
                    Solved(vector, residual, 0, 0) if good else self._solve(z, vector, job.residual)
                )
            del row
