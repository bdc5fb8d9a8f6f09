"""What PETSc's solvers share, for builds with complex or real scalars. ``backend.py`` starts it."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from heom_mpi.matrix.group import Group

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


def comm_of(group: Group) -> Any:
    return PETSc.COMM_SELF if group.size == 1 else getattr(group.comm, "plain", group.comm)
