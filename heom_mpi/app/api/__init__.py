"""The functions and classes that ``heom_mpi`` exports."""

from heom_mpi.app.api.evolution import evolve
from heom_mpi.app.api.hierarchy import Hierarchy
from heom_mpi.app.api.hierarchy_state import HierarchyState
from heom_mpi.app.api.lattice import bands, transport
from heom_mpi.app.api.solving import run, solve_impurity
from heom_mpi.app.api.user_bath import Bath
from heom_mpi.io.storage.archive import load, save
from heom_mpi.physics.model.local import hubbard, operators
from heom_mpi.results.result import Result

__all__ = [
    "Bath",
    "Hierarchy",
    "HierarchyState",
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
