"""What PETSc's solvers share, for builds with complex or real scalars. ``backend.py`` starts it."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from heom_mpi.krylov.group import Group

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


def comm_of(group: Group) -> Any:
    return PETSc.COMM_SELF if group.size == 1 else getattr(group.comm, "plain", group.comm)


def checker(matrix: Any) -> Any:
    """A KSP for ``accepts``."""
    ksp = PETSc.KSP().create(matrix.getComm())
    ksp.setOperators(matrix)
    ksp.setType("richardson")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.getPC().setType("none")
    ksp.setInitialGuessNonzero(True)
    return ksp


def accepts(ksp: Any, rhs: Any, guess: Any, tolerance: float) -> bool:
    """Whether the guess is converged as it is, which saves factoring. It is overwritten if not."""
    ksp.setTolerances(rtol=tolerance, max_it=1)
    ksp.solve(rhs, guess)
    return bool(ksp.getConvergedReason() > 0 and ksp.getIterationNumber() == 0)
