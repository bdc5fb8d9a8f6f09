"""The choice between PETSc and SciPy, and what both provide."""

from typing import Protocol

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.krylov.rows import Rows


class Products(Protocol):
    def multiply(self, vector: Array) -> Array: ...

    def multiply_transposed(self, vector: Array) -> Array: ...


class Solver(Protocol):
    """Iterative solves of (A + shift) x = rhs. Their claims of success are not trusted."""

    attempts: int

    def solve(
        self, shift: complex, rhs: Array, guess: Array, tolerance: float, attempt: int
    ) -> tuple[Array, int]:
        """The solution and the iterations taken. Later attempts use slower, safer methods."""

    def close(self) -> None: ...


class Backend(Protocol):
    name: str
    description: str
    gains_from_real: bool
    shares_rows: bool

    def products(self, rows: Rows) -> Products: ...

    def solver(self, rows: Rows, damping: float, real: bool) -> Solver:
        """``damping`` is added to the matrix for its incomplete factorisation.

        ``real`` promises that the matrix, every shift and every vector are real.
        """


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
