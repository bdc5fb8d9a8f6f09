"""Linear solves that are judged by their true residuals.

The methods of ``interfaces.py`` are tried in turn, each from the best solution so far.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.linalg.krylov.direct import DirectSolver, has_sparse_factors
from heom_mpi.linalg.krylov.interfaces import (
    DIRECT,
    MATRIX_FREE,
    Backend,
    Factoring,
    Method,
    Solver,
)
from heom_mpi.linalg.rows import Rows
from heom_mpi.linalg.splitting import Splitting
from heom_mpi.parallel.group import Group

AIM = 0.45  # of the tolerance, since a solver sees the residual through its preconditioner
MOST_RESTARTS = 4  # of one method, from the true residual


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSolution:
    """The ``vector`` x, its ``product`` A x, and its residual |b - (A + shift) x| / |b|."""

    vector: Array
    product: Array
    residual: float
    iterations: int = 0  # of all methods
    attempt: int = 0  # above 0: a fallback solver was needed


class _System:
    """The equation (A + shift) x = source while it is being solved.

    ``vector`` is the latest x, and ``missing`` is source - (A + shift) x for it. ``best`` is the
    solution with the smallest residual so far. ``side`` is 1 if A stands for the transpose, else 0.
    """

    def __init__(self, group: Group, side: int, shift: complex, source: Array) -> None:
        self._group = group
        self._source = source
        self.side = side
        self.shift = shift
        self.size = group.norm(source)
        self.vector, product = np.zeros((2, len(source)), dtype=complex)
        self.missing = source
        self.residual = 0.0 if self.size == 0 else 1.0
        self.best = LinearSolution(vector=self.vector, product=product, residual=self.residual)
        self.iterations = 0
        self.attempt = 0

    def update(self, vector: Array, product: Array) -> None:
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

    @cached_property
    def _has_sparse_factors(self) -> bool:
        return has_sparse_factors(self._rows)

    def solve(
        self,
        shift: complex,
        sources: Sequence[Array],
        guesses: Sequence[Array],
        tolerance: float,
        patience: int | None = None,
    ) -> list[LinearSolution]:
        """Returns for each source the solution of the smallest true residual that was found.

        Without guesses they start from zero. With ``patience``, the method ``MATRIX_FREE`` gives up
        after so many iterations, and no other takes over.
        """
        systems = [
            _System(self._rows.group, side, shift, source)
            for side, source in zip(self._sides, sources, strict=False)
        ]
        for system, guess in zip(systems, guesses, strict=False):
            if system.size != 0:
                # Even a poor guess is a better answer than zero, which no state can be.
                system.best = replace(system.best, residual=np.inf)
                self._update([system], [guess.astype(complex)])
        is_matrix_free = self._methods[0] is MATRIX_FREE
        limit = patience if is_matrix_free else None
        methods = [MATRIX_FREE] if limit else self._methods
        unsolved = sum(system.best.residual > tolerance for system in systems)
        if is_matrix_free and unsolved == 2:  # together first, and then each by itself
            self._improve(systems, MATRIX_FREE, tolerance, limit)
            if limit:
                methods = []
        for system in systems:
            for attempt, method in enumerate(methods):
                if system.best.residual > tolerance:
                    self._improve([system], method, tolerance, limit)
                    system.attempt = attempt
                is_stuck = method is MATRIX_FREE and not limit and system.best.residual > tolerance
                if is_stuck and self._has_sparse_factors:
                    self._improve([system], DIRECT, tolerance, None)
                    system.attempt = attempt + 1
        return [replace(s.best, iterations=s.iterations, attempt=s.attempt) for s in systems]

    def close(self) -> None:
        """Frees the solvers that have been made."""
        while self._solvers:
            self._solvers.popitem()[1][1].close()

    def _improve(
        self, systems: list[_System], method: Method, tolerance: float, limit: int | None
    ) -> None:
        """Lets one method solve for the systems' true residuals, until those are small enough."""
        solver = self._solver(method, tuple(system.side for system in systems))
        iterations_left = limit or method.most_iterations
        rhs = np.empty((len(systems[0].missing), len(systems)), dtype=complex)
        for _ in range(1 + MOST_RESTARTS):
            residuals = [system.residual for system in systems]
            if not tolerance < max(residuals) < np.inf or iterations_left <= 0:
                break
            for system, column in zip(systems, rhs.T, strict=True):
                np.multiply(system.missing, 1 / system.size, out=column)
            share = AIM * tolerance / math.hypot(*residuals)
            with np.errstate(all="ignore"):  # a solve that has diverged shows in its residual
                found, iterations = solver.solve(
                    systems[0].shift, rhs.ravel(), share, iterations_left
                )
                changes = zip(systems, found.reshape(rhs.shape).T, strict=True)
                self._update(systems, [s.size * change + s.vector for s, change in changes])
            iterations_left -= iterations
            for system in systems:
                system.iterations += iterations
        for system in systems:
            if system.vector is not system.best.vector:  # the next method goes on from the best
                system.update(system.best.vector, system.best.product)

    def _update(self, systems: list[_System], vectors: list[Array]) -> None:
        """Gives each system a new vector. The products of two take one pass."""
        is_transposed = systems[-1].side == 1
        if len(systems) == 2:
            products = list(self._rows.multiply_pair(np.column_stack(vectors), is_transposed).T)
        else:
            rows = self._rows.transposed if is_transposed else self._rows
            products = [rows.multiply(vectors[0])]
        for system, vector, product in zip(systems, vectors, products, strict=True):
            system.update(vector, product)

    def _solver(self, method: Method, sides: tuple[int, ...]) -> Solver:
        """Returns a method's solver. Each side keeps only one assembled solver, which is large."""
        key = (sides, method is MATRIX_FREE)
        if key in self._solvers and self._solvers[key][0] is not method:
            self._solvers.pop(key)[1].close()
        if key not in self._solvers:
            if method is MATRIX_FREE:
                solver = self._backend.matrix_free_solver(self._rows, Splitting(self._rows, sides))
            else:
                rows = self._rows.transposed if sides[0] else self._rows
                solver = (
                    DirectSolver(rows)
                    if method is DIRECT
                    else self._backend.assembled_solver(rows, method, self._factoring)
                )
            self._solvers[key] = (method, solver)
        return self._solvers[key][1]
