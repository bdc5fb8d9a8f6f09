"""What PETSc's solvers share, for builds with complex or real scalars. ``backend.py`` starts it."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from heom_mpi._types import Array
from heom_mpi.errors import HeomError, InputError
from heom_mpi.parallel.group import Group

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
SOLVER_OPTIONS = ("ksp_", "pc_", "sub_")
WATCHING_OPTIONS = re.compile(r"_(monitor|view|converged_reason|converged_rate)")
# Codes of petscerror.h. A solver that is set up may still meet a zero pivot in LU or Cholesky, a
# floating-point exception, or either kind of failure to converge.
BREAKDOWNS = (71, 81, 72, 82, 91)
NO_MEMORY = 55  # PETSC_ERR_MEM


def comm_of(group: Group) -> Any:
    """Returns a group's communicator as petsc4py takes it, also in a simulated run."""
    return PETSc.COMM_SELF if group.size == 1 else getattr(group.comm, "plain", group.comm)


def solver_options() -> dict[str, str | None]:
    """Returns the user's options that choose or tune the first solver, rather than watch it.

    PETSc takes them from PETSC_OPTIONS, and from a .petscrc at home or in the present folder.
    """
    return {
        name: value
        for name, value in PETSc.Options().getAll().items()
        if name.startswith(SOLVER_OPTIONS) and not WATCHING_OPTIONS.search(name)
    }


def explained(error: PETSc.Error) -> Exception:
    """Returns the exception to raise for a solver that cannot be set up, with PETSc's reason."""
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
    # Above the reason stand the error's code, and the calls that led there.
    reasons = [line for line in lines[1:] if not re.match(r"\w+\(\) at ", line)] or lines
    reason = " ".join(reasons)
    if error.ierr == NO_MEMORY:
        return MemoryError(reason)
    if any(name.startswith((*SOLVER_OPTIONS, "fallback_")) for name in PETSc.Options().getAll()):
        return InputError(f"PETSc rejects its options: {reason}")
    return HeomError(f"PETSc failed: {reason}")


def entries_of(vector: Any, readonly: bool = False) -> Array:
    """Returns a view of a PETSc vector. With real scalars it lists both parts of each number."""
    return vector.getArray(readonly=readonly).view(complex)


class Callbacks:
    """Keeps the exceptions of functions that PETSc calls, which petsc4py turns into error codes."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._failures: list[Exception] = []

    def wrapped(self, function: Callable[..., None]) -> Callable[..., None]:
        """Returns the function as PETSc may call it."""

        def callback(*arguments: Any) -> None:
            try:
                function(*arguments)
                self._group.guard()  # PETSc's own collectives follow
            except Exception as error:
                self._failures.append(error)
                raise

        return callback

    def monitor(self, watch: Callable[[int], None]) -> Callable[..., None]:
        """Returns a monitor for a KSP, which calls ``watch`` with the number of each iteration."""
        return self.wrapped(lambda _ksp, iteration, _norm: watch(iteration))

    def raise_failure(self) -> None:
        """Raises the exception that has ended a solve, if there is one."""
        if self._failures:
            raise self._failures.pop() from None
