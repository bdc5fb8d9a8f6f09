"""BiCGStab on a PETSc shell matrix, whose product is the preconditioned one of ``Splitting``.

PETSc's vector operations take a third of an iteration. With real scalars, BiCGStab needs up to
twice the iterations.
"""

from types import SimpleNamespace
from typing import Any
from weakref import finalize

from petsc4py import PETSc

from heom_mpi._types import Array
from heom_mpi.linalg.krylov.interfaces import MATRIX_FREE
from heom_mpi.linalg.krylov.petsc_library import (
    IS_COMPLEX,
    Callbacks,
    comm_of,
    entries_of,
    explained,
)
from heom_mpi.linalg.rows import Rows
from heom_mpi.linalg.splitting import Splitting


class ShellSolver:
    """The ``Solver`` of the method ``MATRIX_FREE``.

    To KSP a pair is one long vector. Its two systems have one spectrum, so they lose little by
    that.
    """

    def __init__(self, rows: Rows, splitting: Splitting) -> None:
        self._group = group = rows.group
        self._splitting = splitting
        self._callbacks = Callbacks(group)

        def multiply(_matrix: Any, vector: Any, product: Any) -> None:
            with group.shell_product():
                splitting.multiply(entries_of(vector, readonly=True), entries_of(product))

        numbers = len(splitting.shape) * (1 if IS_COMPLEX else 2)  # in a row
        sizes = (numbers * splitting.shape[0], numbers * rows.length)
        with group.inside_petsc():
            shell = SimpleNamespace(mult=self._callbacks.wrapped(multiply))
            self._matrix = PETSc.Mat().createPython((sizes, sizes), shell, comm_of(group))
            self._matrix.setUp()
            self._rhs, self._solution = self._matrix.createVecs()
            self._ksp = PETSc.KSP().create(comm_of(group))
            # PETSc crashes at the program's end if a shell matrix is still there.
            held = (self._ksp, self._rhs, self._solution, self._matrix)
            self._destroy = finalize(self, _destroy, held)
            self._ksp.setOperators(self._matrix)
            self._ksp.setType(MATRIX_FREE.krylov)
            self._ksp.getPC().setType("none")
            self._ksp.setMonitor(self._callbacks.monitor(group.watch))
            try:
                self._ksp.setFromOptions()  # only monitors; other options rule this solver out
            except PETSc.Error as error:
                raise explained(error) from None

    def solve(self, shift: complex, rhs: Array, share: float, most: int) -> tuple[Array, int]:
        """Returns x and the iterations, as ``Solver`` says, from the preconditioned system."""
        self._splitting.move(shift)
        self._splitting.right_hand_side(rhs, entries_of(self._rhs))
        self._rhs.stateIncrease()  # or PETSc would use the norm that it knows from the last solve
        self._ksp.setTolerances(rtol=share, atol=0, divtol=1e30, max_it=most)
        try:
            with self._group.inside_petsc():
                self._ksp.solve(self._rhs, self._solution)
        except PETSc.Error as error:
            self._callbacks.raise_failure()
            raise explained(error) from None
        solution = self._splitting.solution(entries_of(self._solution, readonly=True))
        return solution, self._ksp.getIterationNumber()

    def close(self) -> None:
        """Frees the PETSc shell matrix, its vectors and the KSP."""
        self._destroy()


def _destroy(objects: tuple[Any, ...]) -> None:
    for each in objects:
        each.destroy()
