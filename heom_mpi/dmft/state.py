"""All that the loop carries from one iteration to the next."""

import json
from dataclasses import asdict, astuple, dataclass, field

import numpy as np

from heom_mpi._types import Array
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.ladder import Ladder
from heom_mpi.impurity.outcome import Step

LISTS = ("moves", "changes", "last")


@dataclass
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
    obstacle: str | None = None
    residuals: list[float] = field(default_factory=list)
    truncation: Truncation | None = None
    ladder: Ladder = field(default_factory=Ladder)
    history: list[Step] = field(default_factory=list)
    moves: list[Array] = field(default_factory=list)
    changes: list[Array] = field(default_factory=list)
    last: list[Array] = field(default_factory=list)

    def to_arrays(self) -> dict[str, Array]:
        apart = ("gamma", "ladder", *LISTS)
        values = {name: value for name, value in vars(self).items() if name not in apart}
        values["truncation"] = self.truncation and asdict(self.truncation)
        values["history"] = [astuple(step) for step in self.history]
        values["rungs"] = len(self.ladder.rungs)
        text = json.dumps(values, default=lambda number: number.item())
        arrays = {"values": np.frombuffer(text.encode(), dtype=np.uint8), "gamma": self.gamma}
        arrays |= {name: np.array(getattr(self, name)) for name in LISTS}
        for number, rung in enumerate(self.ladder.rungs):
            arrays |= {f"rung {number} {key}": np.asarray(value) for key, value in rung.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "LoopState":
        values = json.loads(arrays["values"].tobytes())
        if (kept := values["truncation"]) is not None:
            blocks, costs = (tuple(map(tuple, kept[key])) for key in ("blocks", "costs"))
            values["truncation"] = Truncation(blocks, costs, kept["budget"], kept["whole"])
        values["history"] = [Step(*row) for row in values["history"]]
        prefixes = [f"rung {number} " for number in range(values.pop("rungs"))]
        rungs = [
            {
                key.removeprefix(prefix): value
                for key, value in arrays.items()
                if key.startswith(prefix)
            }
            for prefix in prefixes
        ]
        values |= {name: list(arrays[name]) for name in LISTS}
        return cls(gamma=arrays["gamma"], ladder=Ladder(rungs), **values)
