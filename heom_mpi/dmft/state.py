"""All that the loop carries from one iteration to the next."""

import json
from dataclasses import asdict, astuple, dataclass, field, fields
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.refinement import Refinement
from heom_mpi.accuracy.rungs import Snapshot
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.bath.modes import Modes, packed, unpacked
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.selection import Selection

LISTS = ("moves", "changes", "last")


@dataclass(kw_only=True)
class LoopState:
    """``residuals`` are those on the present rung, and the last three lists are the mixer's."""

    gamma: Array
    mu: float
    rung: float
    searching: bool
    pinned: bool = False  # the first rung no longer follows the size of the hierarchy
    granted: int = 0  # iterations of earlier runs that ended unconverged
    final: bool = False
    extra_smoothing: float = 1.0
    slowest_mode: float = 0.7
    slopes_seen: int = 0
    compressibility: float = 0.3  # the impurity's dn/dmu, times the energy scale
    refinement: Refinement = field(default_factory=Refinement)
    residuals: list[float] = field(default_factory=list)
    truncation: Truncation | None = None
    basis: tuple[Modes, ...] = ()  # as in ``ImpuritySolver``
    selected: bool = False  # whether the rungs are those of a selection
    selection: Selection | None = None
    lower_rungs: list[Snapshot] = field(default_factory=list)  # those that are done, lowest first
    history: list[Step] = field(default_factory=list)
    moves: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    last: list[Array] = field(default_factory=list)

    def to_arrays(self) -> dict[str, Array]:
        apart = ("gamma", "lower_rungs", "selection", "basis", *LISTS)
        values = {name: value for name, value in vars(self).items() if name not in apart}
        values["truncation"] = self.truncation and asdict(self.truncation)
        values["indices"] = self.selection and asdict(self.selection.truncation)
        values["refinement"] = asdict(self.refinement)
        values["history"] = [astuple(step) for step in self.history]
        values["rungs"] = len(self.lower_rungs)
        text = json.dumps(values, default=lambda number: number.item())
        arrays = {"values": np.frombuffer(text.encode(), dtype=np.uint8), "gamma": self.gamma}
        arrays |= {name: np.array(getattr(self, name)) for name in LISTS}
        for number, rung in enumerate(self.lower_rungs):
            arrays |= {f"rung {number} {key}": np.asarray(value) for key, value in rung.items()}
        arrays |= {f"basis {key}": part for key, part in packed(self.basis).items()}
        if self.selection is not None:
            arrays |= {f"selection {key}": part for key, part in self.selection.to_arrays().items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "LoopState":
        values = json.loads(arrays["values"].tobytes())
        values["truncation"] = _truncation(values["truncation"])
        values["basis"] = unpacked(_under("basis ", arrays))
        if indices := _truncation(values.pop("indices", None)):
            values["selection"] = Selection.from_arrays(_under("selection ", arrays), indices)
        # Checkpoints of release 0.1.0 have no refinement, and mu at the end of the mixer's vectors.
        refinement = values.pop("refinement", {"obstacle": values.pop("obstacle", None)})
        refinement["resolution"] = Resolution(**refinement.get("resolution", {}))
        values["refinement"] = Refinement(**refinement)
        names = [column.name for column in fields(Step)]
        values["history"] = [
            Step(**dict(zip(names, row, strict=True))) for row in values["history"]
        ]
        rungs = [_under(f"rung {number} ", arrays) for number in range(values.pop("rungs"))]
        values |= {name: [row[: arrays["gamma"].size] for row in arrays[name]] for name in LISTS}
        return cls(gamma=arrays["gamma"], lower_rungs=rungs, **values)


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {
        key.removeprefix(prefix): part for key, part in arrays.items() if key.startswith(prefix)
    }


def _truncation(saved: dict[str, Any] | None) -> Truncation | None:
    if saved is None:
        return None
    blocks, costs = (tuple(map(tuple, saved[key])) for key in ("blocks", "costs"))
    return Truncation(blocks=blocks, costs=costs, budget=saved["budget"], whole=saved["whole"])
