"""Every shift of p (A + s)^-1 b from one Krylov space, by the two-sided Lanczos process."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from scipy.linalg import get_blas_funcs

from heom_mpi._types import Array
from heom_mpi.krylov.pairs import Pairs
from heom_mpi.krylov.rows import Rows
from heom_mpi.krylov.tridiagonal import Tridiagonal

MAX_STEPS = 12_000
EXHAUSTED = 1e-13  # a new vector this small, relative to its product, ends the Krylov space
BREAKDOWN = 1e-14  # cosine between the left and right vectors at which the process is abandoned
STAGNATION = 500  # steps without progress, at least, after which rounding has spoilt the process
# In a cold problem the residuals rest for long while the values still move. That counts as progress
# for this many steps; more would follow a spoilt process for longer.
LONGEST_PLATEAU = 2000
RESIDUAL_STEPS = 2.5  # residuals get this many times the values' steps; they need about 2
FEW_STEPS = 150  # a step ratio counts from here at least, since so short a run costs little
# The right vectors are kept, which spares the replay, if a usual number of them fits in here.
KEPT_BYTES, USUAL_STEPS = 160e6, 400
REPLAY_BLOCK = 24  # vectors per matrix product; more are faster, and take memory
# Convergence is tested after this many steps, or this fraction of those so far. Rarer tests
# overshoot; more frequent ones cost time, and can mistake a plateau for the end.
STEPS_PER_TEST, TEST_DIVISOR = 16, 10
LEAST_OVERLAP = 1e-3  # of probe and right-hand side; with less, the probe is a start near breakdown
# The bare probe reaches the levels one by one, which causes near breakdowns and a fifth more steps.
# A dense vector in it slows the values' convergence, so its share falls with the wanted residual.
RIPPLE_PER_RESIDUAL, RIPPLE_RANGE = 800, (0.002, 0.02)
SECOND_RIPPLE = -0.3  # a long run is spoilt by chance, and a start far from the probe is slow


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

    @classmethod
    def of_residuals(cls, shifts: Array, residual: float) -> "ConvergenceTest":
        """Stop once each shift has had this residual, whatever its value does."""
        huge = np.full(len(shifts), 1e100)
        return cls(
            shifts=shifts,
            tolerances=huge,
            gains=huge / residual**2,
            typical=np.inf,
            solved=shifts,
            residual=residual,
        )


class Lanczos:
    """The process for one right-hand side and one probe. Vectors are this rank's parts.

    If solution vectors will be asked for, it may use some ``spare`` bytes to keep the right ones.
    """

    def __init__(self, rows: Rows, rhs: Array, probe: Array, spare: float = 0) -> None:
        self._rows, self._group, self._rhs, self._probe = rows, rows.group, rhs, probe
        self._left = probe  # of the last start, in the matrix's metric
        room = int(min(spare, KEPT_BYTES) * rows.group.size / (rows.length * rhs.itemsize))
        self._room = room if room >= USUAL_STEPS else 0
        self._kept: list[Array] = []
        self.steps = 0

    def run(self, test: ConvergenceTest, poll: Callable[[], None]) -> tuple[Tridiagonal, float]:
        """The converged matrix, and the last change over its tolerance of any required value.

        With a left start near the probe the values converge twice as fast as the residuals. If that
        breaks down, or the probe is orthogonal to the right-hand side, other starts are tried.
        """
        group, span = self._group, self._rows.span
        ripple = np.cos(np.arange(span.start, span.stop) ** 1.5)
        rhs, probe, unit = (v / group.norm(v) for v in (self._rhs.conj(), self._probe, ripple))
        overlaps = abs(group.sum(probe @ rhs.conj())) > LEAST_OVERLAP
        share = np.clip(RIPPLE_PER_RESIDUAL * test.residual, *RIPPLE_RANGE)
        near = [(probe if overlaps else rhs) + part * unit for part in (share, SECOND_RIPPLE)]
        starts = [*near, rhs * (2 + ripple) + ripple / 1e3]
        for start in starts:
            try:
                return self._converge(start, test, poll)
            except Breakdown:
                continue
        raise Breakdown

    def _converge(
        self, start: Array, test: ConvergenceTest, poll: Callable[[], None]
    ) -> tuple[Tridiagonal, float]:
        steps: list[tuple[complex, ...]] = []
        process = self._process(start)
        shifts = np.concatenate([test.shifts, test.solved])
        earlier = np.full(len(test.shifts), np.inf)
        required = (test.gains > 0) | np.isinf(test.step_ratio)
        settled_at = required_at = MAX_STEPS
        smallest, record, record_at = earlier, np.inf, 0
        while True:
            poll()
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
            allowed = test.tolerances * np.maximum(1, np.abs(values) / test.typical) ** 2
            changes = np.nan_to_num(uncertainty / allowed, nan=np.inf)
            change, earlier = float(changes[required].max(initial=0)), values
            if change <= 1:
                required_at = min(required_at, len(steps))
            if settled := bool(changes.max() <= 1):
                settled_at = min(settled_at, len(steps))
            solved = all(residuals <= test.residual) or len(steps) > RESIDUAL_STEPS * settled_at
            late = change <= 1 and len(steps) > test.step_ratio * max(required_at, FEW_STEPS)
            if self._group.any((settled and solved) or late or len(steps) >= MAX_STEPS):
                return matrix, change

    def _matrix(self, steps: list[tuple[complex, ...]]) -> Tridiagonal:
        *bands, readout = np.array(steps).T
        return Tridiagonal.of([*bands, self._group.sum(readout)], self._group.norm(self._rhs))

    def _process(self, start: Array) -> Iterator[tuple[complex, ...]]:
        """Yield alpha, beta, gamma and this rank's readout, until the space is exhausted."""
        group, right = self._group, self._rhs / self._group.norm(self._rhs)
        self._left = start / (self._rows.matrix.metric * group.sum(start @ right))
        pairs, probed = Pairs(self._rows, right, self._left), np.flatnonzero(self._probe)
        probe, beta = self._probe[probed], 0.0
        gamma: complex = 0.0
        self._kept = []
        for step in count():
            self.steps += 1
            if step < self._room:
                self._kept.append(pairs.present[:, 0].copy())
            else:
                self._kept = []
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

    def solutions(self, matrix: Tridiagonal, shifts: Array) -> Array:
        """The vectors x = V y, one row per shift. A large V is rebuilt, and not stored."""
        weights = matrix.coefficients(shifts)
        is_real = not np.iscomplexobj(self._rhs)
        weights = np.ascontiguousarray(weights).view(float) if is_real else weights
        total = np.zeros((len(self._rhs), weights.shape[1]), dtype=self._rhs.dtype)
        gemm = get_blas_funcs("gemm", (total,))
        for first, block in self._blocks(matrix):
            part = weights[first : first + len(block)]
            gemm(1.0, part.T, block.T, 1.0, total.T, trans_b=1, overwrite_c=1)
        return total.view(complex).T

    def overlaps(self, matrix: Tridiagonal, shifts: Array, others: Array) -> tuple[Array, float]:
        """others . x for every shift, and the true residual of the x that converged least."""
        weights = matrix.coefficients(shifts)
        hardest = int(np.argmax(matrix.value_and_residual(shifts)[1]))
        readouts, solution = [], np.zeros(len(self._rhs), dtype=complex)
        for first, block in self._blocks(matrix):
            readouts.append(block @ others.T)
            solution += weights[first : first + len(block), hardest] @ block
        residual = self._rows.residual(shifts[hardest], solution, self._rhs)
        return self._group.sum(np.vstack(readouts)).T @ weights, residual

    def _blocks(self, matrix: Tridiagonal) -> Iterator[tuple[int, Array]]:
        """The right vectors as the rows of one reused array, and the step of the first."""
        block = np.empty((REPLAY_BLOCK, len(self._rhs)), dtype=self._rhs.dtype)
        vectors, steps = iter(self._kept or self._replay(matrix)), len(matrix.diagonal)
        for first in range(0, steps, REPLAY_BLOCK):
            for row in block[: steps - first]:
                row[:] = next(vectors)
            yield first, block[: steps - first]

    def _replay(self, matrix: Tridiagonal) -> Iterator[Array]:
        """The right vectors again, by the same arithmetic: other rounding would drift away."""
        pairs = Pairs(self._rows, self._rhs / matrix.norm, self._left)
        beta = gamma = 0.0
        for alpha, *divisors in zip(matrix.diagonal, matrix.below, matrix.above, strict=True):
            yield pairs.present[:, 0]
            pairs.advance((gamma, beta))
            pairs.subtract(alpha)
            beta, gamma = divisors
            pairs.accept((beta, gamma))
