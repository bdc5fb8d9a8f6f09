"""A derived quantity, such as a conductance or a resistivity, with its error by source."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.budget import SOURCES, combined
from heom_mpi.accuracy.targets import Target


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A ``value``, and the absolute error that each of the budget's ``SOURCES`` leaves in it.

    A quantity that passes through zero has no relative error there. So its error counts against
    ``least_size`` wherever the value is smaller. ``hopeless`` says why no refinement would help.

    A result gets the ``arrays`` for its groups under ``/response``, the ``failures`` of the solves
    among its problems, and any ``remark`` on what the value means.
    """

    value: Array | float
    parts: dict[str, Array | float]
    least_size: Array | float = 0.0
    hopeless: str | None = None
    is_on_real_axis: bool = False  # as for a ``Target``
    arrays: dict[str, dict[str, Any]] = field(default_factory=dict)
    failures: tuple[str, ...] = ()
    remark: str | None = None

    @property
    def error(self) -> Array:
        """Returns the absolute error, with the parts combined as those of a budget are."""
        return combined(self.parts) + np.zeros(np.shape(self.value))

    def target(self, name: str, key: str, bound: float) -> Target:
        """Returns the target that the config's ``key`` sets for the largest relative error."""
        size = np.maximum(np.abs(self.value), self.least_size) + sys.float_info.min

        def relative(error: Array | float) -> float:
            with np.errstate(over="ignore"):
                return float(np.max(error / size))

        return Target(
            key=key,
            measure=f"the relative error of the {name.replace('_', ' ')}",
            bound=bound,
            total=relative(self.error),
            settled=relative(combined(self.parts | {"fixed_point": 0.0})),
            sizes={source: relative(self.parts.get(source, 0.0)) for source in SOURCES},
            hopeless=self.hopeless,
            is_on_real_axis=self.is_on_real_axis,
        )


def apportioned(error: Array | float, sizes: Mapping[str, float]) -> dict[str, Array | float]:
    """Returns parts that combine to the error, in the proportions of some sources' ``sizes``."""
    whole = float(combined(sizes))
    if not 0 < whole < np.inf:
        return {"truncation": error}
    return {source: error * (size / whole) for source, size in sizes.items()}
