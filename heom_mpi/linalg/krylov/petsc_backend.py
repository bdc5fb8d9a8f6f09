"""Solves by PETSc's KSP."""

import numpy as np
from petsc4py import PETSc

from heom_mpi._types import IntArray
from heom_mpi.errors import InputError
from heom_mpi.linalg import compiled
from heom_mpi.linalg.krylov.interfaces import (
    ASSEMBLED,
    MATRIX_FREE,
    Factoring,
    Method,
    Solver,
    usable_methods,
)
from heom_mpi.linalg.krylov.petsc_assembled import AssembledSolver, GatheredSolver
from heom_mpi.linalg.krylov.petsc_library import IS_COMPLEX, solver_options
from heom_mpi.linalg.krylov.petsc_shell import ShellSolver
from heom_mpi.linalg.rows import Rows
from heom_mpi.linalg.splitting import Splitting

MOST_ENTRIES = np.iinfo(PETSc.IntType).max  # on a rank, in an assembled matrix
FACTORED_BYTES = 70  # for each entry of that matrix, while it is assembled and factorised


class PetscBackend:
    """The ``Backend`` of PETSc, whose matrices a group of ranks may share."""

    name = "petsc"
    shares_rows = True
    failure: str | None = None

    def __init__(self) -> None:
        if np.finfo(PETSc.RealType).bits != 64:
            raise ImportError("this PETSc is not built in double precision")
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        self.description = f"PETSc {version} ({'complex' if IS_COMPLEX else 'real'} scalars)"
        if options := solver_options():  # they may come from a forgotten file
            words = (f"-{name} {value or ''}".strip() for name, value in options.items())
            self.description += f" with {' '.join(words)}"

    def methods(self, rows: Rows) -> list[Method]:
        """Returns the methods to try, without those whose matrix PETSc could not index.

        A solver of the user's choice may need entries, which a PETSc shell matrix does not have.
        """
        is_users_choice = bool(solver_options())
        if _entries(rows).max() <= MOST_ENTRIES:
            return [*ASSEMBLED] if is_users_choice else usable_methods(rows)
        if is_users_choice or not compiled.is_built():
            raise InputError(
                f"a rank would hold more than the {MOST_ENTRIES:,} matrix entries that this PETSc "
                "can count; raise solver.ranks_per_group, or use a PETSc with 64-bit indices"
            )
        return [MATRIX_FREE]

    def matrix_free_solver(self, rows: Rows, splitting: Splitting) -> Solver:
        """Returns KSP's BiCGStab on a PETSc shell matrix."""
        return ShellSolver(rows, splitting)

    def assembled_solver(self, rows: Rows, method: Method, factoring: Factoring) -> Solver:
        """Returns a KSP on the whole group, or on its first rank if that is better and fits."""
        has_room = _entries(rows).sum() <= min(MOST_ENTRIES, rows.spare / FACTORED_BYTES)
        if rows.group.size > 1 and has_room and _prefers_one_rank(rows):
            return GatheredSolver(rows, method, factoring)
        return AssembledSolver(
            rows.matrix.to_csr(), rows.group, rows.group.watch, method, factoring
        )


def _entries(rows: Rows) -> IntArray:
    """Returns how many entries each rank would hold of the assembled matrix."""
    own = len(rows.matrix.layout.entries) + len(rows.matrix.diagonal)
    return rows.group.each(own * (1 if IS_COMPLEX else 4))


def _prefers_one_rank(rows: Rows) -> bool:
    """Returns whether a group's first rank should solve alone, if it has room for the matrix."""
    if options := solver_options():  # PETSc's own factorisations are serial
        is_factored = options.get("pc_type") in ("ilu", "icc", "lu", "cholesky")
        return is_factored and "pc_factor_mat_solver_type" not in options
    return not rows.is_real
