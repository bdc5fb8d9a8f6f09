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
from heom_mpi.parallel.group import Group

AIM = 0.45  # of the tolerance, since a solver sees the residual through its preconditioner
MOST_RESTARTS = 4  # of one method, from the true residual
MAX_BASIS = 56  # earlier solutions behind a guess; more save iterations, and take memory


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSolution:
    """The ``vector`` x, its ``product`` A x, and its residual |b - (A + shift) x| / |b|."""

    vector: Array
    product: Array
    residual: float
    iterations: int = 0
    attempt: int = 0  # above 0: a fallback solver was needed


class _System:
    """(A + shift) x = source, with its latest x, what is ``missing`` for that, and its best x.

    The ``side`` is 1 if A stands for the transpose, and else 0.
    """

    def __init__(self, group: Group, side: int, shift: complex, source: Array) -> None:
        self._group, self._source = group, source
        self.side, self.shift = side, shift
        self.size = group.norm(source)
        self.vector, product = np.zeros((2, len(source)), dtype=complex)
        self.missing = source
        self.residual = 0.0 if self.size == 0 else 1.0
        self.best = LinearSolution(vector=self.vector, product=product, residual=self.residual)
        self.iterations = self.attempt = 0

    def move(self, vector: Array, product: Array) -> None:
        """Takes a new x, whose product A x is given."""
        self.vector = vector
        self.missing = -self.shift * vector
        self.missing += self._source
        self.missing -= product
        residual = self._group.norm(self.missing) / self.size
        self.residual = residual if math.isfinite(residual) else np.inf
        if self.residual < self.best.residual:
            self.best = LinearSolution(vector=vector, product=product, residual=self.residual)


class Solvers:
    """Solves (A + shift) x = b for one or two sources b, until the true residuals are small.

    Two at a time cost little more than one. With ``transposed``, the second is with the transpose.
    An assembled solver adds ``factor_shift`` to the matrix for its ILU. A result does not depend
    on earlier calls, unless that solver ``keeps_factors`` for a run of neighbouring shifts.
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
        systems = [
            _System(self._rows.group, side, shift, source)
            for side, source in zip(self._sides, sources, strict=False)
        ]
        for system, guess in zip(systems, guesses, strict=False):
            if system.size != 0:
                # Even a poor guess is a better answer than zero, which no state can be.
                system.best = replace(system.best, residual=np.inf)
                self._move([system], [guess.astype(complex)])
        can_sweep = self._methods[0] is SWEPT
        limit = patience if can_sweep else None
        ladder = [SWEPT] if limit else self._methods
        if can_sweep and [system.best.residual > tolerance for system in systems] == [True, True]:
            self._improve(systems, SWEPT, tolerance, limit)
            if limit:
                ladder = []
        for system in systems:
            for attempt, method in enumerate(ladder):
                if system.best.residual > tolerance:
                    self._improve([system], method, tolerance, limit)
                    system.attempt = attempt
        return [replace(s.best, iterations=s.iterations, attempt=s.attempt) for s in systems]

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1][1].close()

    def _improve(
        self, systems: list[_System], method: Method, tolerance: float, limit: int | None
    ) -> None:
        """Lets one method solve for the systems' true residuals, until those are small enough."""
        solver = self._solver(method, tuple(system.side for system in systems))
        left = limit or method.most_iterations
        rhs = np.empty((len(systems[0].missing), len(systems)), dtype=complex)
        for _ in range(1 + MOST_RESTARTS):
            residuals = [system.residual for system in systems]
            if not tolerance < max(residuals) < np.inf or left <= 0:
                break
            for system, column in zip(systems, rhs.T, strict=True):
                np.multiply(system.missing, 1 / system.size, out=column)
            share = AIM * tolerance / math.hypot(*residuals)
            with np.errstate(all="ignore"):  # a solve that has diverged shows in its residual
                found, iterations = solver.solve(systems[0].shift, rhs.ravel(), share, left)
                changes = zip(systems, found.reshape(rhs.shape).T, strict=True)
                self._move(systems, [s.size * change + s.vector for s, change in changes])
            left -= iterations
            for system in systems:
                system.iterations += iterations
        for system in systems:
            if system.vector is not system.best.vector:  # the next method goes on from the best
                system.move(system.best.vector, system.best.product)

    def _move(self, systems: list[_System], vectors: list[Array]) -> None:
        """Gives each system a new vector. The products of two take one pass."""
        is_transposed = systems[-1].side == 1
        if len(systems) == 2:
            products = list(self._rows.multiply_pair(np.column_stack(vectors), is_transposed).T)
        else:
            rows = self._rows.transposed if is_transposed else self._rows
            products = [rows.multiply(vectors[0])]
        for system, vector, product in zip(systems, vectors, products, strict=True):
            system.move(vector, product)

    def _solver(self, method: Method, sides: tuple[int, ...]) -> Solver:
        """Returns that of a method. Each side keeps one assembled solver, since those are large."""
        key = (sides, method is SWEPT)
        if key in self._solvers and self._solvers[key][0] is not method:
            self._solvers.pop(key)[1].close()
        if key not in self._solvers:
            if method is SWEPT:
                solver = self._backend.swept_solver(self._rows, Splitting(self._rows, sides))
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
