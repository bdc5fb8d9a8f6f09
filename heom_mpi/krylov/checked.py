"""Linear solves that are judged by their true residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array
from heom_mpi.krylov.interfaces import Backend, Solver
from heom_mpi.krylov.rows import Rows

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
    if rows.group.norm(rhs) == 0:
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
    return LinearSolution(vector=best, residual=residual, iterations=iterations, attempt=attempt)


class Solvers:
    """Checked solves with one matrix, two at a time, which costs little more than one.

    With ``transposed``, every second one is with the matrix's transpose.
    """

    def __init__(
        self, backend: Backend, rows: Rows, damping: float, transposed: bool = False
    ) -> None:
        self._rows = (rows, rows.transposed if transposed else rows)
        first = backend.solver(rows, damping)
        self._single = (first, backend.solver(self._rows[1], damping) if transposed else first)
        self._pair = backend.pair_solver(rows, damping, transposed)

    def solve(
        self, shift: complex, sources: Sequence[Array], guesses: Sequence[Array], tolerance: float
    ) -> list[LinearSolution]:
        found = []
        for first in range(0, len(sources), 2):
            pair = sources[first : first + 2]
            starts, steps = self._improved(shift, pair, guesses[first : first + 2], tolerance)
            for solver, rows, source, start in zip(
                self._single, self._rows, pair, starts, strict=False
            ):
                solved = solve_checked(solver, rows, shift, source, start, tolerance)
                found.append(replace(solved, iterations=solved.iterations + steps))
        return found

    def _improved(
        self, shift: complex, sources: Sequence[Array], guesses: Sequence[Array], tolerance: float
    ) -> tuple[Sequence[Array], int]:
        sizes = np.array([self._rows[0].group.norm(source) for source in sources])
        if self._pair is None or np.count_nonzero(sizes) < 2:
            return guesses, 0
        rhs, guess = (np.stack(part, axis=1) / sizes for part in (sources, guesses))
        both, steps = self._pair.solve(shift, rhs, guess, MARGIN * tolerance / np.sqrt(2))
        if not self._rows[0].group.norm(both) < np.inf:
            return guesses, steps
        return list(np.ascontiguousarray((both * sizes).T)), steps

    def close(self) -> None:
        for solver in dict.fromkeys((*self._single, self._pair)):
            if solver is not None:
                solver.close()


class Projection:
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
        size = group.norm(solution)
        for _ in range(2):
            solution = solution - self._overlaps(solution, n) @ self._basis[:n]
        if not group.norm(solution) > 1e-12 * size:
            return
        self._basis[n] = new = solution / group.norm(solution)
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
