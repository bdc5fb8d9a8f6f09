"""The choice between PETSc and SciPy."""

from heom_mpi.errors import InputError
from heom_mpi.krylov.interfaces import Backend


def load_backend(name: str) -> Backend:
    """PETSc wherever it imports, unless SciPy is asked for."""
    if name != "scipy":
        try:
            from heom_mpi.krylov.petsc_backend import PetscBackend

            return PetscBackend()
        except ImportError as error:
            if name == "petsc":
                raise InputError(
                    f'solver.backend is "petsc", but petsc4py does not import ({error}); '
                    'run launch/setup, or use "auto"'
                ) from None
    from heom_mpi.krylov.scipy_backend import ScipyBackend

    return ScipyBackend()
