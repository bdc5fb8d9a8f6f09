"""Step 4: one rank, or one group of ranks, solves (Lambda - iz) X = B rho at its points."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import Stopped
from heom_mpi.impurity.channels import Channel
from heom_mpi.impurity.frequencies import KrylovCurve
from heom_mpi.krylov.backend import Backend, Solver
from heom_mpi.krylov.checked import Projection, Solved, solve_checked
from heom_mpi.krylov.lanczos import Breakdown, Goal, Lanczos
from heom_mpi.krylov.rows import Rows

POINTS_PER_REPLAY = 64  # bounds the memory of the solution vectors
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
    """``table`` has a row (z, value, true residual, iterations, attempt) per finished point."""

    name: str
    table: Array
    moments: Array  # the coefficients of 1/z and 1/z^2
    curve: KrylovCurve | None = None
    unsettled: float = 0.0
    broke_down: bool = False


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
        self._factor = -1j
        if rows.is_real:
            # The symmetry that makes the generator real leaves each vector real or imaginary.
            (source, first), (probe, second) = self._made_real(source), self._made_real(probe)
            self._factor *= first * second
        self._source, self._probe = source, probe
        self._solver: Solver | None = None
        self._projection: Projection | None = None
        self.iterations = 0

    def _made_real(self, vector: Array) -> tuple[Array, complex]:
        if self._rows.group.norm(vector.real) >= self._rows.group.norm(vector.imag):
            return vector.real.copy(), 1
        return vector.imag.copy(), 1j

    def run(self, job: Job) -> Report:
        group = self._rows.group
        overlaps = [
            1j * self._probe @ self._source,
            self._probe @ self._rows.multiply(self._source),
        ]
        moments = self._factor * group.sum(np.array(overlaps))
        curve, unsettled, self.iterations = None, 0.0, 0
        if not group.norm(self._source):
            zeros = np.column_stack([job.z, np.zeros((len(job.z), 4))])
            return Report(job.channel.name, zeros, moments, broke_down=job.goal is not None)
        if job.goal is None:
            solutions = self._one_by_one(job)
        else:
            products = self._backend.products(self._rows)
            lanczos = Lanczos(products, group, self._source, self._probe)
            try:
                matrix, unsettled = lanczos.run(job.goal, self._poll)
            except Breakdown:
                return Report(job.channel.name, np.zeros((0, 5)), moments, broke_down=True)
            finally:
                self.iterations += lanczos.steps
            curve = KrylovCurve(matrix, self._factor)
            solutions = self._from_krylov_space(job, lanczos, curve)
        table, started = [], time.monotonic()
        for z, solved in zip(job.z, solutions, strict=True):
            value = self._factor * group.sum(self._probe @ solved.vector)
            table.append((z, value, solved.residual, solved.iterations, solved.attempt))
            self.iterations += solved.iterations
            overdue = job.goal is None and time.monotonic() - started > SECONDS_PER_BATCH
            if self._stopping() or group.any(overdue):
                break
        rows = np.array(table, dtype=complex).reshape(-1, 5)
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
