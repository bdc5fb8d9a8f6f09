"""A loop's state as a checkpoint holds it: JSON for its records, with their arrays beside that."""

import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.bath.modes import Modes
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import Mixing
from heom_mpi.dmft.order import Landau
from heom_mpi.dmft.potentials import Potentials, Slope
from heom_mpi.dmft.state import LoopState
from heom_mpi.errors import InputError
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.impurity.problem import Settings
from heom_mpi.selection.sets import Selection
from heom_mpi.storage.migration import migrated, with_potentials
from heom_mpi.truncation.kinds import KINDS

RECORDS = (
    *(LoopState, Potentials, Slope, Ladder, Resolution, Mixing, Landau, Step),
    *(IndexRule, Modes, Selection, *KINDS),
)


def packed(state: LoopState) -> dict[str, Array]:
    """Arrays of one type are joined, since each dataset of a file costs time."""
    arrays: dict[str, list[Array]] = {}

    def plain(value: Any) -> Any:
        if is_dataclass(value):
            return {
                "record": type(value).__name__,
                "of": {f.name: getattr(value, f.name) for f in fields(value)},
            }
        if isinstance(value, np.ndarray):
            (parts := arrays.setdefault(value.dtype.name, [])).append(value.ravel())
            return {"array": value.dtype.name, "end": sum(map(len, parts)), "shape": value.shape}
        return value.item()

    text = np.frombuffer(json.dumps(state, default=plain).encode(), dtype=np.uint8)
    return {"records": text} | {name: np.concatenate(parts) for name, parts in arrays.items()}


def restored(arrays: dict[str, Array], setup: LatticeProblem, settings: Settings) -> LoopState:
    def rebuilt(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(rebuilt, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            count = int(np.prod(value["shape"]))
            return arrays[value["array"]][value["end"] - count : value["end"]].reshape(
                value["shape"]
            )
        if "record" in value:
            return {record.__name__: record for record in RECORDS}[value["record"]](
                **rebuilt(value["of"])
            )
        return {key: rebuilt(item) for key, item in value.items()}

    if not compiled.is_built() and "uint16" in {array.dtype.name for array in arrays.values()}:
        raise InputError(f"this run needs selection to go on, but {compiled.MISSING}")
    if "records" not in arrays:
        return migrated(arrays, setup, settings)
    return rebuilt(with_potentials(json.loads(arrays["records"].tobytes()), setup))
