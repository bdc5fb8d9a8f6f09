"""The functions and classes that ``heom_mpi`` exports."""

from heom_mpi.analysis.result import Result
from heom_mpi.api.hierarchy import Hierarchy
from heom_mpi.api.hierarchy_state import HierarchyState
from heom_mpi.api.solving import run, solve_impurity
from heom_mpi.api.user_bath import Bath
from heom_mpi.model.local import hubbard, operators
from heom_mpi.storage.archive import load, save

__all__ = [
    "Bath",
    "Hierarchy",
    "HierarchyState",
    "Result",
    "hubbard",
    "load",
    "operators",
    "run",
    "save",
    "solve_impurity",
]
