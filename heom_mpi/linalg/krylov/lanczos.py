"""Every shift of p (A + s)^-1 b from one Krylov space, by the two-sided Lanczos process.

It builds right vectors v from the right-hand side b, and left vectors w with w_j . v_k = delta_jk:

    beta_k v_(k+1) = (A - alpha_k) v_k - gamma_(k-1) v_(k-1),
    gamma_k w_(k+1) = (A^T - alpha_k) w_k - beta_(k-1) w_(k-1).

The coefficients form a ``Tridiagonal`` T, and (A + s)^-1 b ~ |b| V (T + s)^-1 e_1 for any shift s.
See Feldmann and Freund, IEEE Trans. Comput.-Aided Des. 14, 639 (1995).
"""

from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from heom_mpi._types import Array
from heom_mpi.linalg.krylov.convergence import ConvergenceTest, Progress
from heom_mpi.linalg.krylov.tridiagonal import Tridiagonal
from heom_mpi.linalg.pairs import Pairs
from heom_mpi.linalg.rows import Rows

EXHAUSTED = 1e-13  # a new vector this small, relative to its product, ends the Krylov space
BREAKDOWN = 1e-14  # cosine between the left and right vectors at which the process is abandoned
# The right vectors are kept if they fit, which spares a replay: a second run that rebuilds them.
KEPT_BYTES = 160e6  # for those vectors on a rank,
KEPT_PER_ROW = 4800  # or so many bytes for each of its rows, if that is more
REPLAY_BLOCK = 24  # vectors per matrix product; more are faster, and take memory
# Rarer tests of convergence overshoot; more frequent ones cost time, and can mistake a plateau for
# the end.
STEPS_PER_TEST = 16  # at least
TEST_DIVISOR = 10  # or the steps so far over this
LEAST_OVERLAP = 1e-3  # of probe and right-hand side; with less, the probe is a start near breakdown
# The bare probe reaches the tiers one by one, which causes near breakdowns and a fifth more steps.
# So the left start gets some dense noise. That slows the values' convergence, so its share falls
# with the wanted residual.
NOISE_PER_RESIDUAL = 800
NOISE_RANGE = (0.002, 0.02)
SECOND_NOISE = -0.3  # a long run is spoilt by chance, and a start far from the probe is slow


class Step(NamedTuple):
    """The coefficients of one step k, and this rank's part of the ``readout`` p . v_k."""

    alpha: complex
    beta: complex
    gamma: complex
    readout: complex | Array


class Breakdown(Exception):
    """The left and right vectors became orthogonal, or so nearly that the process stagnates."""


class Lanczos:
    """The process for one right-hand side b and a probe p. Vectors are this rank's parts.

    Several probes are the rows of a matrix. The first gives the left start, so the values of the
    others converge only like the residuals.

    If solution vectors will be asked for, it ``keeps`` the right vectors in the rank's spare
    memory. For ``rough`` solutions single precision will do. ``steps`` counts the steps of all
    starts, but not those of a replay.
    """

    def __init__(
        self, rows: Rows, rhs: Array, probe: Array, keeps: bool = False, rough: bool = False
    ) -> None:
        self._rows = rows
        self._group = rows.group
        self._rhs = rhs
        self._probes = probe
        self._probe = np.atleast_2d(probe)[0]
        self._norm = rows.group.norm(rhs)
        self._left = self._probe  # of the last start, in the matrix's metric
        self._dtype = rhs.dtype  # of the kept vectors and of the solutions
        if rough:
            self._dtype = np.dtype(np.complex64 if np.iscomplexobj(rhs) else np.float32)
        self._room = self._vectors_that_fit() if keeps else 0
        self._kept: list[Array] = []  # in blocks
        self._beyond: Pairs | None = None  # the process as it was when the room ran out
        self.steps = 0

    def _vectors_that_fit(self) -> int:
        """Returns how many right vectors may be kept, in whole blocks."""
        own_rows = self._rows.length / self._group.size
        allowed_bytes = min(self._rows.spare, max(KEPT_BYTES, KEPT_PER_ROW * own_rows))
        vectors = allowed_bytes / (own_rows * self._dtype.itemsize)
        return max(0, int(vectors)) // REPLAY_BLOCK * REPLAY_BLOCK

    def run(self, test: ConvergenceTest) -> tuple[Tridiagonal, float]:
        """Returns the converged matrix, and the required values' last change over their tolerance.

        With a left start near the probe the values converge twice as fast as the residuals. If that
        breaks down, two other starts are tried, and then ``Breakdown`` is raised.
        """
        for attempt in range(3):
            try:
                return self._converge(self._left_start(attempt, test.residual), test)
            except Breakdown:
                continue
        raise Breakdown

    def _left_start(self, attempt: int, residual: float) -> Array:
        """Returns the left start of attempt 0, 1 or 2, each further from the probe than the last.

        The conjugate of the right-hand side stands in for a probe that is orthogonal to it.
        """
        group = self._group
        span = self._rows.span
        noise = np.cos(np.arange(span.start, span.stop) ** 1.5)  # the same on any number of ranks
        rhs, probe, unit_noise = (v / group.norm(v) for v in (self._rhs.conj(), self._probe, noise))
        if attempt == 2:
            return rhs * (2 + noise) + noise / 1e3
        overlaps = abs(group.sum(np.vdot(rhs, probe))) > LEAST_OVERLAP
        share = SECOND_NOISE if attempt else np.clip(NOISE_PER_RESIDUAL * residual, *NOISE_RANGE)
        return (probe if overlaps else rhs) + share * unit_noise

    def _converge(self, start: Array, test: ConvergenceTest) -> tuple[Tridiagonal, float]:
        """Returns what ``run`` does, for one left start."""
        steps: list[Step] = []
        process = self._process(start)
        progress = Progress(test)
        while True:
            wanted = len(steps) + max(STEPS_PER_TEST, len(steps) // TEST_DIVISOR)
            try:
                steps += islice(process, wanted - len(steps))
            except Breakdown:
                # Rounding can hide that a space is exhausted, until the next vectors are noise.
                _, residuals = self._matrix(steps).value_and_residual(progress.shifts)
                if (residuals > test.residual).any():
                    raise
            matrix = self._matrix(steps)
            if len(steps) < wanted:  # the Krylov space is exhausted
                return matrix, 0.0
            progress.update(matrix)
            if self._group.any(progress.stagnates):
                raise Breakdown
            if self._group.any(progress.is_finished):
                return matrix, progress.change

    def _matrix(self, steps: list[Step]) -> Tridiagonal:
        """Returns the tridiagonal matrix of some steps, with the readouts summed over the ranks."""
        *bands, readouts = zip(*steps, strict=True)
        readout = self._group.sum(np.array(readouts))
        return Tridiagonal.of([*np.array(bands), readout], self._norm)

    def _process(self, start: Array) -> Iterator[Step]:
        """Yields the steps of the recurrence from a left start, until the space is exhausted."""
        right = self._rhs / self._norm
        self._left = start / (self._rows.matrix.metric * self._group.sum(start @ right))
        pairs = Pairs(self._rows, right, self._left)
        probed = np.flatnonzero(np.atleast_2d(self._probes).any(axis=0))
        probe = self._probes[..., probed]
        beta = 0.0
        gamma: complex = 0.0
        self._kept = []
        self._beyond = None
        for step in count():
            self._group.watch(step)
            self.steps += 1
            if step < self._room:
                if step % REPLAY_BLOCK == 0:
                    self._kept.append(np.empty((REPLAY_BLOCK, len(right)), dtype=self._dtype))
                self._kept[-1][step % REPLAY_BLOCK] = pairs.present[:, 0]
            elif step == self._room > 0:
                self._beyond = pairs.copy()
            readout = probe @ pairs.present[probed, 0]
            alpha = pairs.advance((gamma, beta))
            overlap, right_size, left_size = pairs.subtract(alpha)
            if right_size <= EXHAUSTED * (abs(alpha) + abs(beta) + abs(gamma)):
                yield Step(alpha, right_size, 0.0, readout)
                return
            if not abs(overlap) > BREAKDOWN * right_size * left_size:
                yield Step(alpha, right_size, 0.0, readout)
                raise Breakdown
            beta = right_size
            gamma = overlap / right_size
            yield Step(alpha, beta, gamma, readout)
            pairs.accept((beta, gamma))

    def replays(self, matrix: Tridiagonal) -> bool:
        """Returns whether each call of ``solutions`` must rebuild vectors that were not kept."""
        return len(matrix.diagonal) > self._room

    def expected_residuals(self, matrix: Tridiagonal, shifts: Array) -> Array:
        """Returns the residuals that the ``solutions`` should have at these shifts.

        They are those of the recurrence, plus what rounding to single precision adds.
        """
        residuals = matrix.value_and_residual(shifts)[1]
        if self._dtype == self._rhs.dtype:
            return residuals
        amplification = np.abs(matrix.coefficients(shifts)).sum(axis=0) / matrix.norm
        largest = np.abs(matrix.diagonal).max() + np.abs(shifts)
        return residuals + np.finfo(self._dtype).eps * largest * amplification

    def solutions(self, matrix: Tridiagonal, shifts: Array) -> Array:
        """Returns x = V y ~ (A + s)^-1 b, with one column for each shift s."""
        complex_dtype = np.result_type(self._dtype, np.complex64)
        weights = np.ascontiguousarray(matrix.coefficients(shifts), dtype=complex_dtype).view(
            self._dtype
        )
        total = np.zeros((len(self._rhs), weights.shape[1]), dtype=self._dtype)
        gemm = get_blas_funcs("gemm", (total,))
        for first, block in self._blocks(matrix):
            if len(total):
                part = weights[first : first + len(block)]
                gemm(1.0, part.T, block.T, 1.0, total.T, trans_b=1, overwrite_c=1)
        return total.view(complex_dtype)

    def overlaps(
        self, matrix: Tridiagonal, shifts: Array, others: Array, factors: Array
    ) -> tuple[Array, Array, float]:
        """Returns three things about the solutions x_s, without forming them all.

        These are others . x_s, indexed (other, shift); the vector sum_s factors_s x_s; and the true
        residual of the x_s that the recurrence takes to be worst.
        """
        weights = matrix.coefficients(shifts)
        hardest = int(np.argmax(matrix.value_and_residual(shifts)[1]))
        wanted = np.array([weights[:, hardest], weights @ factors])
        readouts = []
        vectors = np.zeros((2, len(self._rhs)), dtype=complex)
        for first, block in self._blocks(matrix):
            readouts.append(block @ others.T)
            vectors += wanted[:, first : first + len(block)] @ block
        residual = self._rows.residual(shifts[hardest], vectors[0], self._rhs)
        return self._group.sum(np.vstack(readouts)).T @ weights, vectors[1], residual

    def _blocks(self, matrix: Tridiagonal) -> Iterator[tuple[int, Array]]:
        """Yields the right vectors as the rows of arrays, each after the step of its first row."""
        steps = len(matrix.diagonal)
        vectors = self._replay(matrix)
        rebuilt = None
        for first in range(0, steps, REPLAY_BLOCK):
            if first < self._room:
                yield first, self._kept[first // REPLAY_BLOCK][: steps - first]
                continue
            if rebuilt is None:
                rebuilt = np.empty((REPLAY_BLOCK, len(self._rhs)), dtype=self._dtype)
            for row in rebuilt[: steps - first]:
                row[:] = next(vectors)
            yield first, rebuilt[: steps - first]

    def _replay(self, matrix: Tridiagonal) -> Iterator[Array]:
        """Yields the right vectors that were not kept.

        It repeats the arithmetic of the run exactly, since other rounding would drift away.
        """
        if self._beyond is None:
            pairs = Pairs(self._rows, self._rhs / self._norm, self._left)
            beta = gamma = 0.0
        else:
            pairs = self._beyond.copy()
            beta, gamma = matrix.below[self._room - 1], matrix.above[self._room - 1]
        for step in range(self._room, len(matrix.diagonal)):
            self._group.watch(step)
            yield pairs.present[:, 0]
            pairs.advance((gamma, beta))
            pairs.subtract(matrix.diagonal[step])
            beta, gamma = matrix.below[step], matrix.above[step]
            pairs.accept((beta, gamma))
