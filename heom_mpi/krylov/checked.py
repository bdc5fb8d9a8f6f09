"""Linear solves that are judged by their true residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.krylov.interfaces import Backend, PairSolver, Solver
from heom_mpi.matrix.rows import Rows

MARGIN = 0.7  # a solver's own residual drifts from the true one
MAX_BASIS = 56  # earlier solutions behind a guess; more save iterations, and take memory


@dataclass(frozen=True, eq=False)
class LinearSolution:
    vector: Array
    residual: float
    iterations: int
    attempt: int  # above 0: a fallback solver was needed


def solve_checked(
    solver: Solver, rows: Rows, shift: complex, rhs: Array, guess: Array, tolerance: float
) -> LinearSolution:
    """Solve (A + shift) x = rhs, with fallbacks, and return the x of the smallest true residual."""
    if rows.lanes.norm(rhs) == 0:
        return LinearSolution(vector=0j * rhs, residual=0.0, iterations=0, attempt=0)
    best, residual, iterations = guess, np.inf, 0
    for attempt in range(solver.attempts):
        vector, steps = solver.solve(shift, rhs, best, MARGIN * tolerance, attempt)
        iterations += steps
        reached = rows.residual(shift, vector, rhs)
        if reached > tolerance and attempt == 0:
            residual = rows.residual(shift, guess, rhs)
        if reached < residual:
            best, residual = vector, reached
        if residual <= tolerance:
            break
        rows.group.stop_if_asked()  # for which a solver gives up early
    return LinearSolution(vector=best, residual=residual, iterations=iterations, attempt=attempt)


class Solvers:
    """Checked solves with one matrix, whose digits do not depend on the ranks.

    Two at a time cost little more than one. With ``transposed``, the second is with the transpose.
    """

    def __init__(
        self, backend: Backend, rows: Rows, factor_shift: float, transposed: bool = False
    ) -> None:
        self._rows, self._transposed = (rows, rows.transposed if transposed else rows), transposed
        self._backend, self._factor_shift = backend, factor_shift
        self._single: dict[Rows, Solver] = {}

    @cached_property
    def _pair(self) -> PairSolver | None:
        return self._backend.pair_solver(self._rows[0], self._factor_shift, self._transposed)

    def solve(
        self,
        shift: complex,
        sources: Sequence[Array],
        guesses: Sequence[Array],
        tolerance: float,
        patience: int | None = None,
    ) -> list[LinearSolution]:
        """For one or two sources. Without guesses they start from zero."""
        guesses = guesses or [np.zeros(len(source), dtype=complex) for source in sources]
        found = self._together(shift, sources, guesses, tolerance, patience)
        if patience and found[0].iterations:
            return found
        for number, (rows, source, start) in enumerate(
            zip(self._rows, sources, found, strict=False)
        ):
            if not start.residual <= tolerance:
                rows.group.stop_if_asked()
                if rows not in self._single:
                    self._single[rows] = self._backend.solver(
                        rows, self._factor_shift, by_lane=True
                    )
                solved = solve_checked(
                    self._single[rows], rows, shift, source, start.vector, tolerance
                )
                found[number] = replace(solved, iterations=solved.iterations + start.iterations)
        return found

    def _together(
        self,
        shift: complex,
        sources: Sequence[Array],
        guesses: Sequence[Array],
        tolerance: float,
        patience: int | None = None,
    ) -> list[LinearSolution]:
        rows, unsolved = self._rows[0], [LinearSolution(g, np.inf, 0, 0) for g in guesses]
        sizes = np.array([rows.lanes.norm(source) for source in sources])
        if np.count_nonzero(sizes) < 2 or self._pair is None:
            return unsolved
        rhs, guess = (np.stack(part, axis=1) * (1 / sizes) for part in (sources, guesses))
        both, missing, steps = self._pair.corrected(shift, rhs, guess, MARGIN * tolerance, patience)
        residuals = [rows.lanes.norm(column) for column in missing.T]
        if not np.isfinite(residuals).all():
            return [replace(each, iterations=steps) for each in unsolved]
        return [
            LinearSolution(vector=vector * size, residual=residual, iterations=steps, attempt=0)
            for vector, size, residual in zip(both.T, sizes, residuals, strict=True)
        ]

    def close(self) -> None:
        for solver in (*self._single.values(), vars(self).get("_pair")):
            if solver is not None:
                solver.close()


class Guesses:
    """Starting guesses from earlier solutions: the combination V y of the smallest residual.

    Only V is stored. V†AV and (AV)†AV give the normal equations for any shift.
    """

    def __init__(self, rows: Rows, rhs: Array) -> None:
        self._rows, self._rhs = rows, rhs
        self._basis = np.empty((MAX_BASIS, len(rhs)), dtype=complex)
        self._count = 0
        self._once, self._twice = np.zeros((2, MAX_BASIS, MAX_BASIS), dtype=complex)
        self._plain_rhs, self._moved_rhs = np.zeros((2, MAX_BASIS), dtype=complex)

    def guess(self, shift: complex) -> Array:
        n = self._count
        once = np.conj(shift) * self._once[:n, :n]
        normal = self._twice[:n, :n] + once + once.conj().T + abs(shift) ** 2 * np.eye(n)
        wanted = self._moved_rhs[:n] + np.conj(shift) * self._plain_rhs[:n]
        return np.linalg.lstsq(normal, wanted, rcond=1e-14)[0] @ self._basis[:n]

    def add(self, solution: Array) -> None:
        rows, group = self._rows, self._rows.group
        n = self._count % MAX_BASIS  # a full basis starts afresh: its shifts are far away by then
        size = rows.lanes.norm(solution)
        for _ in range(2):
            solution = solution - self._overlaps(solution, n) @ self._basis[:n]
        if not rows.lanes.norm(solution) > 1e-12 * size:
            return
        self._basis[n] = new = solution / rows.lanes.norm(solution)
        moved = rows.multiply(new)
        self._once[: n + 1, n] = self._overlaps(moved, n + 1)
        self._once[n, :n] = self._overlaps(rows.multiply_transposed(new.conj()).conj(), n).conj()
        back = rows.multiply_transposed(moved.conj()).conj()
        self._twice[: n + 1, n] = self._overlaps(back, n + 1)
        self._twice[n, :n] = self._twice[:n, n].conj()
        self._plain_rhs[n] = group.sum(np.vdot(new, self._rhs))
        self._moved_rhs[n] = group.sum(np.vdot(moved, self._rhs))
        self._count = n + 1

    def _overlaps(self, vector: Array, count: int) -> Array:
        return self._rows.group.sum((self._basis[:count] @ vector.conj()).conj())
