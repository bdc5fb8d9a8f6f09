"""Step 4: one rank, or one group of ranks, solves (Lambda - iz) X = B rho at its points."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.errors import Stopped
from heom_mpi.impurity.channels import Channel
from heom_mpi.impurity.curves import KrylovCurve
from heom_mpi.krylov.checked import LinearSolution, Projection, solve_checked
from heom_mpi.krylov.interfaces import Backend, Solver
from heom_mpi.krylov.lanczos import Breakdown, ConvergenceTest, Lanczos
from heom_mpi.krylov.rows import Rows
from heom_mpi.krylov.tridiagonal import Tridiagonal

POINTS_PER_REPLAY = (32, 128)  # at least, and if there is spare memory for their vectors
LIFTS = np.append(0, np.geomspace(1e-4, 1, 17))  # tried in turn, in units of the energy scale
COLUMNS = 6
Z, VALUE, RESIDUAL, ITERATIONS, ATTEMPT, LIFT = range(COLUMNS)
# A true residual may exceed its recurrence by this factor. Beyond it, rounding has spoilt the run.
RESIDUAL_DRIFT = 10
SECONDS_PER_BATCH = 20.0  # then the finished points go back to rank 0, which saves them


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """One group's points of one channel.

    With a ``test``, one Krylov space serves them all; without, each gets its own solve. With
    ``confirm``, even the Krylov space's good solutions pass through the backend's solver.
    """

    channel: Channel
    z: Points
    residual: float
    energy: float
    test: ConvergenceTest | None
    confirm: bool
    warm: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedBatch:
    """``table`` has a row (z, value, true residual, iterations, attempt, lift) per finished point.

    The point that was solved is z + i lift.
    """

    channel: str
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


def _lifts(matrix: Tridiagonal, batch: Batch) -> Array:
    """The least height above each real point at which the Krylov space meets the residual.

    Next to an undamped pole no solver does on the axis. The error band covers the curve there.
    """
    heights = batch.energy * LIFTS[:, None] * (batch.z.imag == 0)
    residuals = matrix.value_and_residual(-1j * (batch.z + 1j * heights).ravel())[1]
    assert batch.test is not None
    first = np.argmax(residuals.reshape(heights.shape) <= batch.test.residual, axis=0)
    return heights[first, np.arange(len(batch.z))]


def transforms(
    rows: Rows, probe: Array, sources: Array, z: Points, residual: float, spare: float
) -> tuple[Array | None, int]:
    """-i probe (Lambda - iz)^-1 b for many sources b, from the probe's own Krylov space.

    The values are indexed (source, z), and None if the residual was missed. Also returns the steps.
    """
    (rhs, phase), start = _made_real(probe, rows), _made_real(sources[0] + sources[1], rows)[0]
    metric = rows.matrix.metric
    lanczos = Lanczos(rows.transposed, rhs / metric, start * metric, spare)
    # With a gain of 1 / tolerance, the values count as settled once the residuals are small.
    loose, gains = np.ones(len(z)) / z.imag, (2 / residual) ** 2 / z.imag
    test = ConvergenceTest(
        shifts=-1j * z,
        tolerances=loose,
        gains=gains,
        typical=np.inf,
        solved=z[:0],
        residual=residual,
    )
    try:
        matrix, _ = lanczos.run(test, lambda: None)
    except Breakdown:
        return None, lanczos.steps
    values, reached = lanczos.overlaps(matrix, -1j * z, sources * metric)
    return (-1j * phase * values if reached <= RESIDUAL_DRIFT * residual else None), lanczos.steps


class PointSolver:
    """Serves one channel, and keeps its factors and earlier solutions from batch to batch."""

    def __init__(
        self,
        backend: Backend,
        rows: Rows,
        source: Array,
        probe: Array,
        damping: float,
        spare: float,
        stopping: Callable[[], bool],
    ) -> None:
        self._spare = spare
        self._backend, self._rows, self._damping, self._stopping = backend, rows, damping, stopping
        (self._source, first), (self._probe, second) = (
            _made_real(v, rows) for v in (source, probe)
        )
        self._factor = -1j * first * second
        self._solver: Solver | None = None
        self._projection: Projection | None = None
        self.iterations = 0

    def run(self, batch: Batch) -> SolvedBatch:
        group = self._rows.group
        overlaps = [
            1j * self._probe @ self._source,
            self._probe @ self._rows.multiply(self._source),
        ]
        moments = self._factor * group.sum(np.array(overlaps))
        curve, unsettled, self.iterations = None, 0.0, 0
        answer = partial(SolvedBatch, channel=batch.channel.name, moments=moments)
        if not group.norm(self._source):
            zeros = np.column_stack([batch.z, np.zeros((len(batch.z), COLUMNS - 1))])
            return answer(table=zeros, broke_down=batch.test is not None)
        lifts = np.zeros(len(batch.z))
        if batch.test is None:
            solutions = self._one_by_one(batch)
        else:
            lanczos = Lanczos(
                self._rows, self._source, self._probe, self._spare * bool(len(batch.z))
            )
            try:
                matrix, unsettled = lanczos.run(batch.test, self._poll)
            except Breakdown:
                return answer(table=np.zeros((0, COLUMNS)), broke_down=True)
            finally:
                self.iterations += lanczos.steps
            curve = KrylovCurve(matrix, self._factor)
            lifts = _lifts(matrix, batch)
            solutions = self._from_krylov_space(
                replace(batch, z=batch.z + 1j * lifts), lanczos, curve
            )
        table, started = [], time.monotonic()
        for z, lift, solved in zip(batch.z, lifts, solutions, strict=True):
            value = self._factor * group.sum(self._probe @ solved.vector)
            table.append((z, value, solved.residual, solved.iterations, solved.attempt, lift))
            self.iterations += solved.iterations
            overdue = batch.test is None and time.monotonic() - started > SECONDS_PER_BATCH
            if self._stopping() or group.any(overdue):
                break
        rows = np.array(table, dtype=complex).reshape(-1, COLUMNS)
        return answer(table=rows, curve=curve, unsettled=unsettled)

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()

    def _poll(self) -> None:
        if self._stopping():
            raise Stopped("stopped by a signal")

    def _solve(self, z: complex, guess: Array, tolerance: float) -> LinearSolution:
        self._solver = self._solver or self._backend.solver(self._rows, self._damping)
        return solve_checked(self._solver, self._rows, -1j * z, self._source + 0j, guess, tolerance)

    def _one_by_one(self, batch: Batch) -> Iterator[LinearSolution]:
        projection = self._projection = self._projection or Projection(self._rows, self._source)
        for z in batch.z:
            solved = self._solve(z, projection.guess(-1j * z), batch.residual)
            if batch.warm and solved.iterations:
                projection.add(solved.vector)
            yield solved

    def _from_krylov_space(
        self, batch: Batch, lanczos: Lanczos, curve: KrylovCurve
    ) -> Iterator[LinearSolution]:
        fewest, most = POINTS_PER_REPLAY
        vector_bytes = np.dtype(complex).itemsize * self._rows.length / self._rows.group.size
        at_once = min(fewest + int(self._spare / vector_bytes), most)
        for first in range(0, len(batch.z), at_once):
            points = batch.z[first : first + at_once]
            for z, row in zip(points, lanczos.solutions(curve.matrix, -1j * points), strict=True):
                vector = np.ascontiguousarray(row)
                residual = (
                    np.inf if batch.confirm else self._rows.residual(-1j * z, vector, self._source)
                )
                if residual <= batch.residual:
                    yield LinearSolution(vector=vector, residual=residual, iterations=0, attempt=0)
                else:
                    yield self._solve(z, vector, batch.residual)
            del row
