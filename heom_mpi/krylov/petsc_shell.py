"""PETSc's BiCGStab on shell matrices, whose products are those of ``product.c``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from heom_mpi._types import Array
from heom_mpi.hierarchy import compiled
from heom_mpi.krylov.group import Group
from heom_mpi.krylov.petsc_library import IS_COMPLEX, accepts, checker, comm_of
from heom_mpi.krylov.rows import Rows
from heom_mpi.krylov.splitting import Splitting

MOST_ITERATIONS, MOST_RESTARTS = 400, 4
AIM = 0.6  # of the tolerance, since KSP sees the residual through the preconditioner


class _Shell:
    def __init__(
        self, multiply: Callable[[Array, Array], None], group: Group, failures: list[Exception]
    ) -> None:
        self._multiply, self._group, self._failures = multiply, group, failures

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        try:
            with self._group.shell_product():
                self._multiply(vector.getArray(readonly=True), product.array)
                self._group.guard()  # PETSc's own collectives follow
        except Exception as error:
            self._failures.append(error)
            raise


class ShellSolver:
    """Solves for a vector, or for a pair at once if the ``table`` has two columns.

    With real scalars, a PETSc vector lists real and imaginary parts in turn.
    """

    def __init__(self, rows: Rows, table: Array, damping: float) -> None:
        self._rows, self._table, self._damping, self._shift = rows, table + 0j, damping, 0j
        self._record, self._failures = rows.record(self._table), list[Exception]()
        with rows.group.inside_petsc():
            self._plain, self._split = self._shell(self._shifted), self._shell(self._preconditioned)
            self._first, self._second = self._plain.createVecs()
            self._check, self._ksp = checker(self._plain), PETSc.KSP().create(comm_of(rows.group))
            self._ksp.setOperators(self._split)
            self._ksp.setType("bcgs")
            self._ksp.getPC().setType("none")

    def _shell(self, multiply: Callable[[Array, Array], None]) -> Any:
        rows, numbers = self._rows, self._table[0].size * (1 if IS_COMPLEX else 2)
        sizes = (numbers * len(rows.matrix.diagonal), numbers * rows.length)
        matrix = PETSc.Mat().createPython(
            (sizes, sizes), _Shell(multiply, rows.group, self._failures), comm_of(rows.group)
        )
        matrix.setUp()
        return matrix

    @contextmanager
    def _inside_ksp(self) -> Iterator[None]:
        """Recent releases of petsc4py turn an exception in the shell into an error code."""
        try:
            with self._rows.group.inside_petsc():
                yield
        except PETSc.Error as error:
            raise (self._failures.pop() if self._failures else error) from None

    def _seen(self, array: Array) -> Array:
        return array.view(complex).reshape(-1, *self._table.shape[1:])

    @cached_property
    def _splitting(self) -> Splitting:
        return Splitting(self._rows, self._table, self._damping)

    def _shifted(self, vector: Array, out: Array) -> None:
        vector, out = self._seen(vector), self._seen(out)
        if vector.ndim == 1:
            np.add(self._rows.multiply(vector), self._shift * vector, out=out)
        else:
            compiled.call("multiply", self._record, self._rows.with_ghosts(vector), out)
            out += self._shift * vector

    def _preconditioned(self, vector: Array, out: Array) -> None:
        self._splitting.multiply(self._seen(vector), self._seen(out))

    def accepts(self, shift: complex, rhs: Array, guess: Array, tolerance: float) -> bool:
        self._shift = shift
        self._seen(self._first.array)[:], self._seen(self._second.array)[:] = rhs, guess
        with self._inside_ksp():
            return accepts(self._check, self._first, self._second, tolerance)

    def solve(
        self, shift: complex, rhs: Array, guess: Array, tolerance: float
    ) -> tuple[Array, int]:
        """Corrects the guess until its true residual is small enough."""
        if self.accepts(shift, rhs, guess, tolerance):
            return guess, 0
        group, first, second = self._rows.group, self._first, self._second
        self._splitting.move(shift)
        solution, iterations, wanted = guess + 0j, 0, tolerance * group.norm(rhs)
        for _ in range(1 + MOST_RESTARTS):
            self._shifted(solution, missing := np.empty_like(solution))
            size = group.norm(np.subtract(rhs, missing, out=missing))
            if not wanted < size < np.inf or iterations >= MOST_ITERATIONS:
                break
            self._seen(first.array)[:] = self._splitting.right_hand_side(missing)
            self._ksp.setTolerances(AIM * wanted / size, 0, 1e30, MOST_ITERATIONS - iterations)
            with self._inside_ksp():
                self._ksp.solve(first, second)
            solution += self._splitting.solution(self._seen(second.array))
            iterations += self._ksp.getIterationNumber()
        return solution, iterations

    def close(self) -> None:
        for held in (self._ksp, self._check, self._first, self._second, self._plain, self._split):
            held.destroy()
