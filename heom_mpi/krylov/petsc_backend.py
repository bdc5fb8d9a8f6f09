"""Solves by PETSc's KSP."""

import numpy as np
from petsc4py import PETSc

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.hierarchy import compiled
from heom_mpi.krylov.petsc_assembled import ATTEMPTS, AssembledSolver
from heom_mpi.krylov.petsc_library import IS_COMPLEX
from heom_mpi.krylov.petsc_shell import ShellSolver
from heom_mpi.krylov.rows import Rows

SOLVER_OPTIONS = ("ksp_", "pc_", "sub_", "mat_")
MOST_ENTRIES = np.iinfo(PETSc.IntType).max  # on a rank, in an assembled matrix


class PetscBackend:
    name = "petsc"
    description = "PETSc {}.{}.{} ({} scalars)".format(
        *PETSc.Sys.getVersion(), "complex" if IS_COMPLEX else "real"
    )
    shares_rows = True

    def __init__(self) -> None:
        if np.finfo(PETSc.RealType).bits != 64:
            raise ImportError("this PETSc is not built in double precision")

    def solver(self, rows: Rows, damping: float) -> "PetscSolver":
        return PetscSolver(rows, damping)

    def pair_solver(self, rows: Rows, damping: float, transposed: bool) -> ShellSolver | None:
        table = rows.matrix.table[:, [0, int(transposed)]]
        return ShellSolver(rows, table, damping) if _uses_shell() else None


def _uses_shell() -> bool:
    """A user's options may need a matrix with entries."""
    chosen = any(name.startswith(SOLVER_OPTIONS) for name in PETSc.Options().getAll())
    return compiled.is_built() and not chosen


class PetscSolver:
    """Tries the shell matrix first, and assembles another only if that fails.

    A real generator holds its frequencies off the diagonal, which defeats the shell's
    preconditioner. There the shell only checks a guess.
    """

    def __init__(self, rows: Rows, damping: float) -> None:
        self._rows, self._damping = rows, damping
        self._shell = ShellSolver(rows, rows.matrix.table[:, 0], damping) if _uses_shell() else None
        self._assembled: AssembledSolver | None = None
        entries = (len(rows.matrix.layout.entries) + len(rows.matrix.diagonal)) * (
            1 if IS_COMPLEX else 4
        )
        fits = not rows.group.any(entries > MOST_ENTRIES)
        if not fits and self._shell is None:
            raise InputError(
                f"a rank would hold more than the {MOST_ENTRIES:,} matrix entries that this PETSc "
                "can count; raise solver.ranks_per_group, or use a PETSc with 64-bit indices"
            )
        self._shell_solves = self._shell is not None and not (rows.is_real and fits)
        self.attempts = fits * len(ATTEMPTS) + self._shell_solves

    def solve(
        self, shift: complex, rhs: Array, guess: Array, tolerance: float, attempt: int
    ) -> tuple[Array, int]:
        if self._shell is not None and attempt == 0:
            if self._shell_solves:
                return self._shell.solve(shift, rhs, guess, tolerance)
            if self._shell.accepts(shift, rhs, guess, tolerance):
                return guess, 0
        self._rows.group.guard()
        self._assembled = self._assembled or AssembledSolver(self._rows, self._damping)
        attempt -= self._shell_solves
        return self._assembled.solve(shift, rhs, guess, tolerance, attempt)

    def close(self) -> None:
        for solver in (self._shell, self._assembled):
            if solver is not None:
                solver.close()
