"""The choice between PETSc and SciPy."""

import sys
from typing import Any

from heom_mpi.errors import InputError, RankFailure
from heom_mpi.linalg.krylov.interfaces import Backend


def load_backend(name: str, comm: Any = None) -> Backend:
    """Returns PETSc's backend wherever PETSc imports, unless SciPy's is asked for.

    PETSc's start is collective on the communicator ``comm``, by default that of all ranks.
    """
    failure = None
    if name != "scipy":
        try:
            _start_petsc(comm)

            from heom_mpi.linalg.krylov.petsc_backend import PetscBackend

            return PetscBackend()
        except ImportError as error:
            cause = f"petsc4py does not import ({error})"
            if name == "petsc":
                raise InputError(
                    f'solver.backend is "petsc", but {cause}; run launch/setup, or use "auto"'
                ) from None
            is_absent = isinstance(error, ModuleNotFoundError) and error.name == "petsc4py"
            failure = None if is_absent else cause
    from heom_mpi.linalg.krylov.scipy_backend import ScipyBackend

    return ScipyBackend(failure)


def _start_petsc(comm: Any) -> None:
    """Starts PETSc, unless it runs already. Signals stay with the calling program."""
    import petsc4py

    if "petsc4py.PETSc" in sys.modules:
        return
    try:
        petsc4py.init(["heom-mpi", "-no_signal_handler"], comm=comm)
    except RuntimeError:  # rank 0 reads the files of options, while the others wait for them
        advice = InputError("check its options, in PETSC_OPTIONS, .petscrc and any -options_file")
        raise RankFailure("PETSc could not start") from advice
