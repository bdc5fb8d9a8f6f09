"""Linear solves that are judged by their true residuals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.krylov.interfaces import SWEPT, Backend, Factoring, Method, Solver
from heom_mpi.matrix.rows import Rows
from heom_mpi.matrix.splitting import Splitting

AIM = 0.45  # of the tolerance, since a solver sees the residual through its preconditioner
MOST_RESTARTS = 4  # of one method, from the true residual
MAX_BASIS = 56  # earlier solutions behind a guess; more save iterations, and take memory


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSolution:
    """The ``vector`` x, its ``product`` A x, and its residual |b - (A + shift) x| / |b|."""

    vector: Array
    product: Array
    residual: float
    iterations: int
    attempt: int = 0  # above 0: a fallback solver was needed


class Solvers:
    """Solves (A + shift) x = b for one or two sources b, until the true residuals are small.

    Two at a time cost little more than one. With ``transposed``, the second is with the transpose.
    ``factor_shift`` is added to the matrix for its preconditioner. A result does not depend on
    earlier calls, unless an assembled solver ``keeps_factors`` for a run of neighbouring shifts.
    """

    def __init__(
        self,
        backend: Backend,
        rows: Rows,
        factor_shift: float,
        transposed: bool = False,
        keeps_factors: bool = False,
    ) -> None:
        self._backend = backend
        self._rows = rows
        self._sides = (0, int(transposed))  # of each source: 1 for the transpose
        self._factoring = Factoring(factor_shift=factor_shift, keeps_factors=keeps_factors)
        self._solvers: dict[tuple[tuple[int, ...], bool], tuple[Method, Solver]] = {}

    @cached_property
    def _methods(self) -> list[Method]:
        return self._backend.methods(self._rows)

    def solve(
        self,
        shift: complex,
        sources: Sequence[Array],
        guesses: Sequence[Array],
        tolerance: float,
        patience: int | None = None,
    ) -> list[LinearSolution]:
        """Returns for each source the solution of the smallest true residual that was found.

        Without guesses they start from zero. With ``patience``, the method SWEPT gives up after so
        many iterations, and no other takes over.
        """
        found = [
            self._started(side, shift, source, guesses[k] if len(guesses) else None)
            for k, (side, source) in enumerate(zip(self._sides, sources, strict=False))
        ]
        limit = patience if self._methods[0] is SWEPT else None
        are_unsolved = [each.residual > tolerance for each in found]
        if self._methods[0] is SWEPT and are_unsolved == [True, True]:
            found = self._improved(SWEPT, self._sides, shift, sources, found, tolerance, limit)
            if limit:
                return found
        for k, source in enumerate(sources):
            for attempt, method in enumerate([SWEPT] if limit else self._methods):
                if found[k].residual <= tolerance:
                    break
                sides = (self._sides[k],)
                (solved,) = self._improved(
                    method, sides, shift, [source], [found[k]], tolerance, limit
                )
                found[k] = replace(solved, attempt=attempt)
        return found

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1][1].close()

    def _started(
        self, side: int, shift: complex, source: Array, guess: Array | None
    ) -> LinearSolution:
        """Returns the guess as a solution, or zero if there is none or the source vanishes."""
        size = self._rows.group.norm(source)
        if guess is not None and size != 0:
            vector = guess.astype(complex)
            (product,) = self._products((side,), [vector])
            residual = self._rows.group.norm(source - product - shift * vector) / size
        else:
            vector, product = np.zeros((2, len(source)), dtype=complex)
            residual = 0.0 if size == 0 else 1.0
        residual = residual if np.isfinite(residual) else np.inf
        return LinearSolution(vector=vector, product=product, residual=residual, iterations=0)

    def _improved(
        self,
        method: Method,
        sides: tuple[int, ...],
        shift: complex,
        sources: Sequence[Array],
        starts: Sequence[LinearSolution],
        tolerance: float,
        limit: int | None,
    ) -> list[LinearSolution]:
        """Returns the best solutions that one method reaches by solving for the true residuals."""
        group, solver = self._rows.group, self._solver(method, sides)
        sizes = [group.norm(source) for source in sources]
        best, vectors = list(starts), [start.vector for start in starts]

        def missing(k: int, product: Array) -> Array:
            return (sources[k] - product - shift * vectors[k]) * (1 / sizes[k])

        residuals = [missing(k, start.product) for k, start in enumerate(starts)]
        norms = [start.residual for start in starts]
        iterations, most = 0, limit or method.most_iterations
        for _ in range(1 + MOST_RESTARTS):
            if not tolerance < np.max(norms) < np.inf or iterations >= most:
                break
            rhs = np.column_stack(residuals) if len(sides) == 2 else residuals[0]
            share = AIM * tolerance / math.hypot(*norms)
            with np.errstate(all="ignore"):  # a solve that has diverged shows in its residual
                changes, steps = solver.solve(shift, rhs, share, most - iterations)
                changes = changes.reshape(len(rhs), len(sides))
                vectors = [x + sizes[k] * changes[:, k] for k, x in enumerate(vectors)]
                for k, product in enumerate(self._products(sides, vectors)):
                    residuals[k] = missing(k, product)
                    norms[k] = group.norm(residuals[k])
                    if norms[k] < best[k].residual:
                        best[k] = replace(
                            best[k], vector=vectors[k], product=product, residual=norms[k]
                        )
            iterations += steps
        return [replace(each, iterations=each.iterations + iterations) for each in best]

    def _products(self, sides: tuple[int, ...], vectors: Sequence[Array]) -> Sequence[Array]:
        """Returns A x, or the transpose's product, for each vector x, in one pass."""
        if len(sides) == 1:
            return [(self._rows.transposed if sides[0] else self._rows).multiply(vectors[0])]
        pair = self._rows.multiply_pair(np.column_stack(vectors), self._sides[1] == 1)
        return [column.copy() for column in pair.T]

    def _solver(self, method: Method, sides: tuple[int, ...]) -> Solver:
        """Returns that of a method. Each side keeps one assembled solver, since those are large."""
        key = (sides, method is SWEPT)
        if key in self._solvers and self._solvers[key][0] is not method:
            self._solvers.pop(key)[1].close()
        if key not in self._solvers:
            if method is SWEPT:
                splitting = Splitting(self._rows, sides, self._factoring.factor_shift)
                solver = self._backend.swept_solver(self._rows, splitting)
            else:
                rows = self._rows.transposed if sides[0] else self._rows
                solver = self._backend.assembled_solver(rows, method, self._factoring)
            self._solvers[key] = (method, solver)
        return self._solvers[key][1]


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
