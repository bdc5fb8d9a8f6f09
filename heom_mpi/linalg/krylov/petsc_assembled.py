"""KSP solvers on a matrix whose entries PETSc holds: the fallbacks, and the user's choices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from heom_mpi._types import Array
from heom_mpi.linalg.krylov.interfaces import ASSEMBLED, Factoring, Method
from heom_mpi.linalg.krylov.petsc_library import (
    BREAKDOWNS,
    IS_COMPLEX,
    Callbacks,
    comm_of,
    entries_of,
    explained,
)
from heom_mpi.linalg.rows import Rows
from heom_mpi.parallel.group import Group


def _for_petsc(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Returns the row starts, columns and values of a matrix, in PETSc's types.

    With real scalars, each complex number becomes the 2 x 2 block [[re, -im], [im, re]].
    """
    if not IS_COMPLEX:
        real, imaginary = matrix.data.real, matrix.data.imag
        blocks = np.column_stack([real, -imaginary, imaginary, real]).reshape(-1, 2, 2)
        shape = (2 * matrix.shape[0], 2 * matrix.shape[1])
        matrix = sparse.bsr_array((blocks, matrix.indices, matrix.indptr), shape=shape).tocsr()
    matrix.sort_indices()
    return (
        matrix.indptr.astype(PETSc.IntType, copy=False),
        matrix.indices.astype(PETSc.IntType, copy=False),
        matrix.data.astype(PETSc.ScalarType, copy=False),
    )


class AssembledSolver:
    """One KSP on a group's matrix, of which this rank gives its rows, in the order of elimination.

    The first method in ``ASSEMBLED`` obeys the user's options. The others obey the options with the
    prefix ``fallback_``. Each iteration calls ``watch``.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        group: Group,
        watch: Callable[[int], None],
        method: Method,
        factoring: Factoring,
    ) -> None:
        self._group = group
        self._factoring = factoring
        self._factored_at = complex(np.inf)
        self._callbacks = Callbacks(group)
        count = matrix.shape[0]
        first = int(group.each(count)[: group.rank].sum())
        self._diagonal = sparse.csr_array(
            (matrix.diagonal(first), first + np.arange(count), np.arange(count + 1)), matrix.shape
        )
        sizes = tuple(size * (1 if IS_COMPLEX else 2) for size in matrix.shape)
        arrays = _for_petsc(matrix)
        group.guard()
        self._matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=comm_of(group))
        self._rhs, self._solution = self._matrix.createVecs()
        prefix = None if method is ASSEMBLED[0] else "fallback_"
        self._is_given = PETSc.Options(prefix).hasName
        self._ksp = self._configured(method, prefix, watch)

    def _configured(self, method: Method, prefix: str | None, watch: Callable[[int], None]) -> Any:
        """Returns the KSP of a method, as far as the user's options leave it."""
        ksp = PETSc.KSP().create(comm_of(self._group))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self._matrix)
        ksp.setType(method.krylov)
        in_blocks = method.preconditioner == "ilu" and self._group.size > 1
        ksp.getPC().setType("bjacobi" if in_blocks else method.preconditioner)
        ksp.setTolerances(divtol=1e30)
        ksp.setMonitor(self._callbacks.monitor(watch))
        if method.restart:
            ksp.setGMRESRestart(method.restart)
        if not self._is_given("ksp_type"):
            ksp.setPCSide(PETSc.PC.Side.RIGHT)  # then KSP measures the unpreconditioned residual
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise explained(error) from None
        return ksp

    def solve(self, shift: complex, rhs: Array, share: float, most: int) -> tuple[Array, int]:
        """Returns x and the iterations, as ``Solver`` says. After a breakdown x is zero."""
        entries_of(self._rhs)[:] = rhs
        self._rhs.stateIncrease()
        self._ksp.setTolerances(
            rtol=None if self._is_given("ksp_rtol") else share,
            max_it=None if self._is_given("ksp_max_it") else most,
        )
        self._group.guard()
        try:
            if not self._is_given("pc_type"):  # the user's own gets the matrix as it is
                self._factor(shift)
            self._set_shift(shift)
            self._ksp.solve(self._rhs, self._solution)
        except PETSc.Error as error:
            self._callbacks.raise_failure()
            if error.ierr not in BREAKDOWNS:
                raise explained(error) from None
            return np.zeros_like(rhs), most  # the caller sees the true residual
        return entries_of(self._solution, readonly=True), self._ksp.getIterationNumber()

    def _factor(self, shift: complex) -> None:
        """Factors the matrix with the factor shift added, unless the last factors serve."""
        if not self._factoring.serves(shift, self._factored_at):
            self._factored_at = complex(np.inf)  # in case this fails
            pc = self._ksp.getPC()
            pc.setReusePreconditioner(False)
            self._set_shift(shift + self._factoring.factor_shift)
            self._ksp.setOperators(self._matrix)  # or KSP would skip its next setting up
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()
            pc.setReusePreconditioner(True)
            self._factored_at = shift

    def _set_shift(self, shift: complex) -> None:
        """Makes the matrix A + shift. Adding differences would keep earlier calls' rounding."""
        diagonal = self._diagonal.astype(complex)
        diagonal.data = self._diagonal.data + shift
        self._matrix.setValuesCSR(*_for_petsc(diagonal))
        self._matrix.assemble()

    def close(self) -> None:
        """Frees PETSc's matrix, vectors and KSP."""
        for held in (self._ksp, self._rhs, self._solution, self._matrix):
            held.destroy()


class GatheredSolver:
    """A solver for which the group's first rank holds and factorises the whole matrix.

    An ILU of each rank's own block would cost many more iterations.
    """

    def __init__(self, rows: Rows, method: Method, factoring: Factoring) -> None:
        self._rows = rows
        self._group = rows.group
        self._order = np.argsort(rows.matrix.layout.stages.step_of_row, kind="stable")
        own = rows.matrix.to_csr()
        parts = (own.data, own.indices.astype(np.int32), np.diff(own.indptr).astype(np.int32))
        values, columns, lengths = map(self._on_first_rank, parts)
        self._solver: AssembledSolver | None = None
        if self._group.rank == 0:
            starts = np.append(0, np.cumsum(lengths))
            whole = sparse.csr_array((values, columns, starts), shape=(rows.length, rows.length))
            whole = whole[self._order][:, self._order]
            self._solver = AssembledSolver(whole, Group(), self._watch, method, factoring)

    def _on_first_rank(self, part: Array) -> Array:
        """Returns all ranks' parts joined on the first rank, and nothing on the others."""
        counts = np.where(np.arange(self._group.size) == 0, len(part), 0)
        return self._group.exchange(part, counts)[0]

    def _watch(self, iteration: int) -> None:
        """Tells the waiting ranks of an iteration, so that all stop together if they are asked."""
        self._group.sum(iteration + 1)
        self._group.watch(iteration)

    def solve(self, shift: complex, rhs: Array, share: float, most: int) -> tuple[Array, int]:
        """Returns this rank's rows of x and the iterations, while the first rank solves alone."""
        rhs = self._on_first_rank(rhs)
        solution = np.empty_like(rhs)
        iterations = 0
        if self._solver is not None:
            solution[self._order], iterations = self._solver.solve(
                shift, rhs[self._order], share, most
            )
            self._group.sum(0)  # in place of an iteration's number, this ends the others' wait
        else:
            while announced := int(self._group.sum(0)):
                self._group.watch(announced - 1)
        return self._group.whole(solution)[self._rows.span], int(self._group.sum(iterations))

    def close(self) -> None:
        """Frees the first rank's solver."""
        if self._solver is not None:
            self._solver.close()
