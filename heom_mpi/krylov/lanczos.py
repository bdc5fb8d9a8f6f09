"""Every shift of p (A + s)^-1 b from one Krylov space, by the two-sided Lanczos process.

After Feldmann and Freund, IEEE Trans. Comput.-Aided Des. 14, 639 (1995).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from scipy.linalg import get_blas_funcs

from heom_mpi._types import Array
from heom_mpi.krylov.tridiagonal import Tridiagonal
from heom_mpi.matrix.pairs import Pairs
from heom_mpi.matrix.rows import Rows

MAX_STEPS = 12_000
EXHAUSTED = 1e-13  # a new vector this small, relative to its product, ends the Krylov space
BREAKDOWN = 1e-14  # cosine between the left and right vectors at which the process is abandoned
STAGNATION = 500  # steps without progress, at least, after which rounding has spoilt the process
# In a cold problem the residuals rest for long while the values still move. That counts as progress
# for this many steps; more would follow a spoilt process for longer.
LONGEST_PLATEAU = 2000
RESIDUAL_STEPS = 2.5  # residuals get this many times the values' steps; they need about 2
FEW_STEPS = 150  # a step ratio counts from here at least, since so short a run costs little
# The right vectors are kept, which spares the replay, in this many bytes or this many for each row.
KEPT_BYTES, KEPT_PER_ROW = 160e6, 4800
REPLAY_BLOCK = 24  # vectors per matrix product; more are faster, and take memory
# Convergence is tested after this many steps, or this fraction of those so far. Rarer tests
# overshoot; more frequent ones cost time, and can mistake a plateau for the end.
STEPS_PER_TEST, TEST_DIVISOR = 16, 10
LEAST_OVERLAP = 1e-3  # of probe and right-hand side; with less, the probe is a start near breakdown
# The bare probe reaches the levels one by one, which causes near breakdowns and a fifth more steps.
# A dense vector in it slows the values' convergence, so its share falls with the wanted residual.
RIPPLE_PER_RESIDUAL, RIPPLE_RANGE = 800, (0.002, 0.02)
SECOND_RIPPLE = -0.3  # a long run is spoilt by chance, and a start far from the probe is slow

Step = tuple[complex, complex, complex, complex]


class Breakdown(Exception):
    """The left and right vectors became orthogonal, or so nearly that the process stagnates."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvergenceTest:
    """Stop when the values at ``shifts`` settle and the residuals at ``solved`` are small.

    Where a value exceeds ``typical``, near a pole, the tolerance applies to its inverse. Values can
    rest on a plateau before a slow mode is found, so ``gains`` times the squared residual, which
    estimates the error, must meet the tolerance too.

    An undamped spectrum can keep the shifts without a gain from settling. With ``step_ratio`` they
    are not required to, and get that many times the steps of the others.
    """

    shifts: Array
    tolerances: Array
    gains: Array
    typical: float
    solved: Array
    residual: float
    step_ratio: float = np.inf

    def allowed(self, values: Array) -> Array:
        return allowed_errors(self.tolerances, values, self.typical)


def allowed_errors(tolerances: Array, values: Array, typical: float) -> Array:
    """Near a pole the tolerance applies to the inverse."""
    return tolerances * np.maximum(1, np.abs(values) / typical) ** 2


class Lanczos:
    """The process for one right-hand side and one probe. Vectors are this rank's parts.

    If solution vectors will be asked for, it ``keeps`` the right ones in the rank's spare memory.
    For ``rough`` solutions single precision will do.
    """

    def __init__(
        self, rows: Rows, rhs: Array, probe: Array, keeps: bool = False, rough: bool = False
    ) -> None:
        self._rows, self._group = rows, rows.group
        self._rhs, self._probe, self._norm = rhs, probe, rows.group.norm(rhs)
        self._left = probe  # of the last start, in the matrix's metric
        self._kind = np.dtype(
            rhs.dtype.char.replace("d", "f").replace("D", "F") if rough else rhs.dtype
        )
        own = rows.length / rows.group.size
        room = min(rows.spare, max(KEPT_BYTES, KEPT_PER_ROW * own)) / (own * self._kind.itemsize)
        self._room = max(0, int(room)) // REPLAY_BLOCK * REPLAY_BLOCK * keeps
        self._kept: list[Array] = []  # in blocks
        self._beyond: Pairs | None = None  # the process as it was when the room ran out
        self.steps = 0

    def run(self, test: ConvergenceTest) -> tuple[Tridiagonal, float]:
        """The converged matrix, and the last change over its tolerance of any required value.

        With a left start near the probe the values converge twice as fast as the residuals. If that
        breaks down, or the probe is orthogonal to the right-hand side, other starts are tried.
        """
        for attempt in range(3):
            try:
                return self._converge(self._start(attempt, test.residual), test)
            except Breakdown:
                continue
        raise Breakdown

    def _start(self, attempt: int, residual: float) -> Array:
        group, span = self._group, self._rows.span
        ripple = np.cos(np.arange(span.start, span.stop) ** 1.5)
        rhs, probe, unit = (v / group.norm(v) for v in (self._rhs.conj(), self._probe, ripple))
        if attempt == 2:
            return rhs * (2 + ripple) + ripple / 1e3
        overlaps = abs(group.sum(np.vdot(rhs, probe))) > LEAST_OVERLAP
        share = SECOND_RIPPLE if attempt else np.clip(RIPPLE_PER_RESIDUAL * residual, *RIPPLE_RANGE)
        return (probe if overlaps else rhs) + share * unit

    def _converge(self, start: Array, test: ConvergenceTest) -> tuple[Tridiagonal, float]:
        steps: list[Step] = []
        process = self._process(start)
        shifts = np.concatenate([test.shifts, test.solved])
        earlier = np.full(len(test.shifts), np.inf)
        required = (test.gains > 0) | np.isinf(test.step_ratio)
        settled_at = required_at = MAX_STEPS
        smallest, record, record_at = earlier, np.inf, 0
        while True:
            wanted = len(steps) + max(STEPS_PER_TEST, len(steps) // TEST_DIVISOR)
            try:
                steps += islice(process, wanted - len(steps))
            except Breakdown:
                # Rounding can hide that a space is exhausted, until the next vectors are noise.
                if (self._matrix(steps).value_and_residual(shifts)[1] > test.residual).any():
                    raise
            matrix = self._matrix(steps)
            if len(steps) < wanted:
                return matrix, 0.0
            values, residuals = matrix.value_and_residual(shifts)
            values, (watched, residuals) = (
                values[: len(earlier)],
                np.split(residuals, [len(earlier)]),
            )
            # Residuals jump from step to step, but the space only grows: the smallest one counts.
            smallest = np.fmin(smallest, test.gains * watched**2)
            if (excess := (smallest / test.tolerances).max()) < max(1.0, record / 2):
                record, record_at = excess, len(steps)
            moving = (np.abs(values - earlier) > test.tolerances)[test.gains > 0].any()
            record_at = len(steps) if moving and len(steps) <= LONGEST_PLATEAU else record_at
            if self._group.any(len(steps) - record_at > max(STAGNATION, record_at)):
                raise Breakdown
            uncertainty = np.maximum(np.abs(values - earlier), smallest)
            changes = np.nan_to_num(uncertainty / test.allowed(values), nan=np.inf)
            change, earlier = float(changes[required].max(initial=0)), values
            if change <= 1:
                required_at = min(required_at, len(steps))
            if settled := bool(changes.max() <= 1):
                settled_at = min(settled_at, len(steps))
            solved = all(residuals <= test.residual) or len(steps) > RESIDUAL_STEPS * settled_at
            late = change <= 1 and len(steps) > test.step_ratio * max(required_at, FEW_STEPS)
            if self._group.any((settled and solved) or late or len(steps) >= MAX_STEPS):
                return matrix, change

    def _matrix(self, steps: list[Step]) -> Tridiagonal:
        *bands, readouts = zip(*steps, strict=True)
        readout = self._group.sum(np.array(readouts))
        return Tridiagonal.of([*np.array(bands), readout], self._norm)

    def _process(self, start: Array) -> Iterator[Step]:
        """Yield alpha, beta, gamma and this rank's readout, until the space is exhausted."""
        right = self._rhs / self._norm
        self._left = start / (self._rows.matrix.metric * self._group.sum(start @ right))
        pairs, probed = Pairs(self._rows, right, self._left), np.flatnonzero(self._probe)
        probe = self._probe[probed]
        beta = 0.0
        gamma: complex = 0.0
        self._kept, self._beyond = [], None
        for step in count():
            self._group.watch(step)
            self.steps += 1
            if step < self._room:
                if step % REPLAY_BLOCK == 0:
                    self._kept.append(np.empty((REPLAY_BLOCK, len(right)), dtype=self._kind))
                self._kept[-1][step % REPLAY_BLOCK] = pairs.present[:, 0]
            elif step == self._room > 0:
                self._beyond = pairs.copy()
            readout = probe @ pairs.present[probed, 0]
            alpha = pairs.advance((gamma, beta))
            overlap, right_size, left_size = pairs.subtract(alpha)
            if right_size <= EXHAUSTED * (abs(alpha) + abs(beta) + abs(gamma)):
                yield alpha, right_size, 0.0, readout
                return
            if not abs(overlap) > BREAKDOWN * right_size * left_size:
                yield alpha, right_size, 0.0, readout
                raise Breakdown
            beta, gamma = right_size, overlap / right_size
            yield alpha, beta, gamma, readout
            pairs.accept((beta, gamma))

    def replays(self, matrix: Tridiagonal) -> bool:
        """Whether each call for solutions must rebuild some vectors."""
        return len(matrix.diagonal) > self._room

    def expected_residuals(self, matrix: Tridiagonal, shifts: Array) -> Array:
        """Of the ``solutions``: by the recurrence, and from rounding them to single precision."""
        residuals = matrix.value_and_residual(shifts)[1]
        if self._kind == self._rhs.dtype:
            return residuals
        spread = np.abs(matrix.coefficients(shifts)).sum(axis=0) / matrix.norm
        largest = np.abs(matrix.diagonal).max() + np.abs(shifts)
        return residuals + np.finfo(self._kind).eps * largest * spread

    def solutions(self, matrix: Tridiagonal, shifts: Array) -> Array:
        """The vectors x = V y, one column per shift. A large V is rebuilt, and not stored."""
        kind = np.result_type(self._kind, np.complex64)
        weights = np.ascontiguousarray(matrix.coefficients(shifts), dtype=kind).view(self._kind)
        total = np.zeros((len(self._rhs), weights.shape[1]), dtype=self._kind)
        gemm = get_blas_funcs("gemm", (total,))
        for first, block in self._blocks(matrix):
            if len(total):
                part = weights[first : first + len(block)]
                gemm(1.0, part.T, block.T, 1.0, total.T, trans_b=1, overwrite_c=1)
        return total.view(kind)

    def overlaps(
        self, matrix: Tridiagonal, shifts: Array, others: Array, factors: Array
    ) -> tuple[Array, Array, float]:
        """others . x for every shift; sum(factors x); and the true residual of the worst x."""
        weights = matrix.coefficients(shifts)
        hardest = int(np.argmax(matrix.value_and_residual(shifts)[1]))
        wanted = np.array([weights[:, hardest], weights @ factors])
        readouts, vectors = [], np.zeros((2, len(self._rhs)), dtype=complex)
        for first, block in self._blocks(matrix):
            readouts.append(block @ others.T)
            vectors += wanted[:, first : first + len(block)] @ block
        residual = self._rows.residual(shifts[hardest], vectors[0], self._rhs)
        return self._group.sum(np.vstack(readouts)).T @ weights, vectors[1], residual

    def _blocks(self, matrix: Tridiagonal) -> Iterator[tuple[int, Array]]:
        """The right vectors as the rows of arrays, each with the step of its first."""
        steps, vectors, rebuilt = len(matrix.diagonal), self._replay(matrix), None
        for first in range(0, steps, REPLAY_BLOCK):
            if first < self._room:
                yield first, self._kept[first // REPLAY_BLOCK][: steps - first]
                continue
            if rebuilt is None:
                rebuilt = np.empty((REPLAY_BLOCK, len(self._rhs)), dtype=self._kind)
            for row in rebuilt[: steps - first]:
                row[:] = next(vectors)
            yield first, rebuilt[: steps - first]

    def _replay(self, matrix: Tridiagonal) -> Iterator[Array]:
        """Those that were not kept, by the same arithmetic: other rounding would drift away."""
        if self._beyond is None:
            pairs, beta, gamma = Pairs(self._rows, self._rhs / self._norm, self._left), 0.0, 0.0
        else:
            pairs, last = self._beyond.copy(), self._room - 1
            beta, gamma = matrix.below[last], matrix.above[last]
        for step in range(self._room, len(matrix.diagonal)):
            self._group.watch(step)
            yield pairs.present[:, 0]
            pairs.advance((gamma, beta))
            pairs.subtract(matrix.diagonal[step])
            beta, gamma = matrix.below[step], matrix.above[step]
            pairs.accept((beta, gamma))
