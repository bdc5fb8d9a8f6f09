"""Step 4: one rank, or one group of ranks, solves (Lambda - iz) X = B rho at its points."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.errors import Stopped
from heom_mpi.frequencies.curves import KrylovCurve, ProjectedCurve
from heom_mpi.frequencies.rounds import Rounds
from heom_mpi.impurity.channels import Channel
from heom_mpi.krylov.checked import Guesses, LinearSolution, Solvers
from heom_mpi.krylov.lanczos import Breakdown, ConvergenceTest, Lanczos, allowed_errors
from heom_mpi.krylov.teams import Crew
from heom_mpi.krylov.transforms import made_real
from heom_mpi.matrix.rows import Rows

POINTS_AT_ONCE = (32, 128)  # at least, and for a replay if there is spare memory for their vectors
LIFTS = np.append(0, np.geomspace(1e-4, 1, 17))  # tried in turn, in units of the energy scale
COLUMNS = 7
Z, VALUE, RESIDUAL, ITERATIONS, ATTEMPT, LIFT, ERROR = range(COLUMNS)
ROUGHEST_SINGLE = 1e-5  # single precision serves residuals down to here
CURVE_SHARE = 0.5  # of a point's tolerance or residual, for the curve; the rest is for its vector
SECONDS_PER_BATCH = 20.0  # then the finished points go back to rank 0, which saves them

Curve = KrylovCurve | ProjectedCurve


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """One group's points of one channel.

    With a ``test``, one curve serves them all; with the method ``ksp``, each gets its own solve. A
    point is done if it meets the ``residual``, or if its error is within its ``tolerances``.
    """

    channel: Channel
    method: str
    z: Points
    residual: float
    tolerances: Array
    energy_scale: float
    test: ConvergenceTest | None
    warm: bool

    def allowed(self, values: Array) -> Array:
        return allowed_errors(self.tolerances, values, self.channel.unit / self.energy_scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedBatch:
    """``table`` has a row (z, value, true residual, iterations, attempt, lift, error) per point.

    The point that was solved is z + i lift.
    """

    channel: str
    table: Array
    moments: Array  # the coefficients of 1/z and 1/z^2
    curve: Curve | None = None
    unsettled: float = 0.0
    failed: str | None = None  # the method, if it gave no curve


class PointSolver:
    """Serves one channel, and keeps its factors and earlier solutions from batch to batch."""

    def __init__(self, crew: Crew, rows: Rows, source: Array, probe: Array) -> None:
        self._crew, self._rows = crew, rows
        (self._source, first), (self._probe, second) = (made_real(v, rows) for v in (source, probe))
        self._factor = -1j * first * second
        self._probed = np.flatnonzero(self._probe)
        self._solvers = Solvers(crew.backend, rows, crew.factor_shift, keeps_factors=True)
        self._guesses: Guesses | None = None
        self.iterations = 0

    def run(self, batch: Batch) -> SolvedBatch:
        moved = np.column_stack([1j * self._source, self._rows.multiply(self._source)])
        answer = partial(SolvedBatch, channel=batch.channel.name, moments=self._values(moved))
        self.iterations, nothing = 0, np.zeros((0, COLUMNS))
        if not self._rows.group.norm(self._source):
            zeros = np.column_stack([batch.z, np.zeros((len(batch.z), COLUMNS - 1))])
            return answer(table=nothing, failed=batch.method) if batch.test else answer(table=zeros)
        if batch.test is None:
            return answer(table=self._table(self._one_by_one(batch)))
        try:
            solve = self._by_lanczos if batch.method == "shifted" else self._by_projection
            curve, unsettled, rows = solve(batch, batch.test)
        except Breakdown:
            return answer(table=nothing, failed=batch.method)
        return answer(table=self._table(rows), curve=curve, unsettled=unsettled)

    def close(self) -> None:
        self._solvers.close()

    def _table(self, rows: Iterator[tuple[complex, ...]]) -> Array:
        table = []
        with suppress(Stopped):  # rank 0 saves the finished points first
            for row in rows:
                table.append(row)
                self._rows.group.stop_if_asked()
        return np.array(table, dtype=complex).reshape(-1, COLUMNS)

    def _values(self, vectors: Array) -> Array:
        """Of each column."""
        terms = self._probe[self._probed] * vectors[self._probed].T
        return self._factor * self._rows.group.sum(terms.sum(axis=-1))

    def _solve(self, z: complex, guess: Array, tolerance: float) -> LinearSolution:
        (solved,) = self._solvers.solve(-1j * z, [self._source], [guess], tolerance)
        self.iterations += solved.iterations
        return solved

    def _row(
        self, batch: Batch, z: complex, lift: float, solved: LinearSolution
    ) -> tuple[complex, ...]:
        """Solved from one side, a value is as good as its residual."""
        (value,) = self._values(solved.vector[:, None])
        error = solved.residual * max(abs(value), batch.channel.unit / batch.energy_scale)
        return z, value, solved.residual, solved.iterations, solved.attempt, lift, error

    def _one_by_one(self, batch: Batch) -> Iterator[tuple[complex, ...]]:
        guesses = self._guesses = self._guesses or Guesses(self._rows, self._source)
        started = time.monotonic()
        for z in batch.z:
            solved = self._solve(z, guesses.guess(-1j * z), batch.residual)
            if batch.warm and solved.iterations:
                guesses.add(solved.vector)
            yield self._row(batch, z, 0.0, solved)
            if self._rows.group.any(time.monotonic() - started > SECONDS_PER_BATCH):
                return

    def _by_lanczos(
        self, batch: Batch, test: ConvergenceTest
    ) -> tuple[Curve, float, Iterator[tuple[complex, ...]]]:
        rough = bool(batch.tolerances.any()) and batch.residual > ROUGHEST_SINGLE
        lanczos = Lanczos(self._rows, self._source, self._probe, bool(len(batch.z)), rough)
        try:
            matrix, unsettled = lanczos.run(test)
        finally:
            self.iterations += lanczos.steps
        mirror = batch.channel.mirror is not None and not self._rows.is_real
        curve, (fewest, most) = KrylovCurve(matrix, self._factor, mirror), POINTS_AT_ONCE
        vector_bytes = np.dtype(complex).itemsize * self._rows.length / self._rows.group.size
        room = max(0, int(self._rows.spare / vector_bytes)) * lanczos.replays(matrix)
        solutions = partial(lanczos.solutions, matrix)
        expected = partial(lanczos.expected_residuals, matrix)
        return (
            curve,
            unsettled,
            self._checked(batch, curve, solutions, expected, min(fewest + room, most)),
        )

    def _by_projection(
        self, batch: Batch, test: ConvergenceTest
    ) -> tuple[Curve, float, Iterator[tuple[complex, ...]]]:
        rounds = Rounds(self._crew, self._rows, self._source, self._probe, batch.energy_scale)
        unsettled = rounds.run(test)
        self.iterations += rounds.iterations
        if not unsettled <= 1:
            raise Breakdown
        projection, mirror = rounds.projection, batch.channel.mirror is not None
        curve = ProjectedCurve(projection.poles, rounds.earlier, self._factor, mirror)

        def solutions(shifts: Array) -> Array:
            return projection.solutions(shifts, side=0).T

        return curve, unsettled, self._checked(batch, curve, solutions, None, POINTS_AT_ONCE[0])

    def _checked(
        self,
        batch: Batch,
        curve: Curve,
        solutions: ArrayFunction,
        expected: ArrayFunction | None,
        at_once: int,
    ) -> Iterator[tuple[complex, ...]]:
        """Each point's vector gets its true residual, and KSP improves those that are not done.

        A point's error is how far the curve still moves there, and how far its vector is from the
        curve: in its value, and in as much as its residual exceeds the ``expected`` one.
        """
        lifts, typical = _lifts(batch, curve), batch.channel.unit / batch.energy_scale
        for first in range(0, len(batch.z), at_once):
            part = slice(first, first + at_once)
            z = batch.z[part] + 1j * lifts[part]
            vectors = solutions(-1j * z)
            values, residuals = (
                self._values(vectors),
                self._rows.residuals(-1j * z, vectors, self._source),
            )
            errors = _movement(curve, z) + np.abs(values - curve(z))
            errors += (
                0 if expected is None else typical * np.maximum(residuals - expected(-1j * z), 0)
            )
            allowed = replace(batch, tolerances=batch.tolerances[part]).allowed(values)
            done = (residuals <= batch.residual) | (errors < allowed)
            for k, (point, lift) in enumerate(zip(batch.z[part], lifts[part], strict=True)):
                if self._rows.group.any(done[k]):
                    yield point, values[k], residuals[k], 0, 0, lift, errors[k]
                else:
                    solved = self._solve(z[k], vectors[:, k].astype(complex), batch.residual)
                    yield self._row(batch, point, lift, solved)
            del vectors


def _movement(curve: Curve, z: Points) -> Array:
    return np.abs(curve(z) - curve.earlier()(z))


def _lifts(batch: Batch, curve: Curve) -> Array:
    """The least height above each real point at which it is expected to be done.

    Next to an undamped pole no solver gets there on the axis. The error band covers the curve.
    """
    assert batch.test is not None
    heights = batch.energy_scale * LIFTS[:, None] * (batch.z.imag == 0)
    z = (batch.z + 1j * heights).ravel()
    movement, values = (part.reshape(heights.shape) for part in (_movement(curve, z), curve(z)))
    done = movement < CURVE_SHARE * batch.allowed(values)
    if isinstance(curve, KrylovCurve):
        residuals = curve.matrix.value_and_residual(-1j * z)[1]
        done |= residuals.reshape(heights.shape) <= batch.test.residual
    return heights[np.argmax(done, axis=0), np.arange(len(batch.z))]
