"""A quantum impurity solver on the fermionic HEOM, with a real-frequency DMFT loop.

The names in ``__all__`` are the public API. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from heom_mpi._version import __version__ as __version__
from heom_mpi.errors import HeomError, InputError

if TYPE_CHECKING:
    from heom_mpi.app.api import (
        Bath,
        Hierarchy,
        HierarchyState,
        Result,
        bands,
        evolve,
        hubbard,
        load,
        operators,
        run,
        save,
        solve_impurity,
        transport,
    )

__all__ = [
    "Bath",
    "HeomError",
    "Hierarchy",
    "HierarchyState",
    "InputError",
    "Result",
    "bands",
    "evolve",
    "hubbard",
    "load",
    "operators",
    "run",
    "save",
    "solve_impurity",
    "transport",
]


def __getattr__(name: str) -> Any:
    """Load NumPy only on first use, so that the command can set its thread count before."""
    if name not in __all__:
        raise AttributeError(f"module 'heom_mpi' has no attribute {name!r}")
    from heom_mpi.app import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
