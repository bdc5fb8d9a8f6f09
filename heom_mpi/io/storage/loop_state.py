"""A loop's state as a file holds it: JSON for its records, with their arrays beside that.

A checkpoint has that of the DMFT loop, and a result of ``solve_impurity`` that for a user's own.
"""

import json
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi._version import __version__
from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.known_error import KnownError
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.restart import Restart
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import Mixing
from heom_mpi.dmft.order import Landau
from heom_mpi.dmft.potentials import Potentials, Slope
from heom_mpi.dmft.state import LoopState
from heom_mpi.errors import InputError
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.impurity.environment import Environment
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.impurity.unmixed import Unmixing
from heom_mpi.heom.selection.sets import Selection
from heom_mpi.heom.truncation.kinds import KINDS
from heom_mpi.io.storage.migration import (
    from_loose_arrays,
    record_name,
    renamed_fields,
    with_potentials,
)
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath.decompose import Decomposition, FittedLead
from heom_mpi.physics.bath.fit import Fit
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.symmetry import Symmetry

# The dataclasses that a checkpoint may hold, by name. Renaming one of them, or one of their fields,
# takes an entry in ``NEW_NAMES`` of migration.py.
RECORDS = {
    record.__name__: record
    for record in (
        LoopState,
        Potentials,
        Slope,
        Ladder,
        Resolution,
        Unmixing,
        Mixing,
        Landau,
        Step,
        IndexRule,
        Modes,
        Selection,
        *KINDS,
        # Only a restart has these. Another release ignores it, so they may change freely.
        Restart,
        KnownError,
        Environment,
        Structure,
        Charges,
        Symmetry,
        Decomposition,
        FittedLead,
        Fit,
        Lorentzians,
    )
}


def packed(state: LoopState | Restart) -> dict[str, Array]:
    """Returns the datasets of a checkpoint: the JSON text as "records", and the arrays by type.

    Arrays of one type are joined, since each dataset of a file costs time.
    """
    arrays: dict[str, list[Array]] = {}
    text = json.dumps(state, default=partial(_for_json, arrays))
    joined = {name: np.concatenate(parts) for name, parts in arrays.items()}
    return {"records": np.frombuffer(text.encode(), dtype=np.uint8)} | joined


def _for_json(arrays: dict[str, list[Array]], value: Any) -> Any:
    """Returns what stands for a record, an array or a numpy number. An array joins ``arrays``."""
    if is_dataclass(value):
        stored = {field.name: getattr(value, field.name) for field in fields(value)}
        return {"record": type(value).__name__, "of": stored}
    if isinstance(value, np.ndarray):
        parts = arrays.setdefault(value.dtype.name, [])
        parts.append(value.ravel())
        return {"array": value.dtype.name, "end": sum(map(len, parts)), "shape": value.shape}
    return value.item()


def restored(arrays: dict[str, Array], setup: LatticeProblem, settings: Settings) -> LoopState:
    """Returns the loop's state from the datasets of a checkpoint, of this or an earlier release."""
    if not compiled.is_built() and "uint16" in {array.dtype.name for array in arrays.values()}:
        raise InputError(f"this run needs selection to go on, but {compiled.MISSING}")
    if "records" not in arrays:
        return from_loose_arrays(arrays, setup, settings)
    return _from_json(arrays, with_potentials(json.loads(arrays["records"].tobytes()), setup))


def restart_tree(restart: Restart | None) -> dict[str, Any]:
    """Returns a result's group ``/restart``, which has only the version if nothing is left."""
    return {"version": __version__} | (packed(restart) if restart else {})


def restart_in(tree: dict[str, Any]) -> Restart | None:
    """Returns what a group ``/restart`` holds, or None if it is empty or of another release."""
    if tree.get("version") != __version__ or "records" not in tree:
        return None
    restart: Restart = _from_json(tree, json.loads(tree["records"].tobytes()))
    return restart


def _from_json(arrays: dict[str, Array], value: Any) -> Any:
    """Returns a value of the JSON with its tuples, arrays and records rebuilt."""
    if isinstance(value, list):
        return tuple(_from_json(arrays, item) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        start = value["end"] - int(np.prod(value["shape"]))
        return arrays[value["array"]][start : value["end"]].reshape(value["shape"])
    if "record" in value:
        name = value["record"]
        stored = _from_json(arrays, value["of"])
        return RECORDS[record_name(name)](**renamed_fields(name, stored))
    return {key: _from_json(arrays, item) for key, item in value.items()}
