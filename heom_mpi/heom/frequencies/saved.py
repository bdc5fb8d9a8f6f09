"""The solved points and curves, as arrays that a checkpoint can hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.heom.frequencies.curves import Curve, KrylovCurve, ProjectedCurve
from heom_mpi.heom.frequencies.points import FIELDS, Z
from heom_mpi.heom.impurity.channels import Column

CURVES: dict[str, type[Curve]] = {"krylov": KrylovCurve, "poles": ProjectedCurve}
FAILURES = {"shifted": "breakdown", "projection": "unsettled"}  # by method


@dataclass
class PointCache:
    """The ``arrays`` of all solves, under keys that start with a solve's digest.

    ``changed`` is called whenever one is stored.
    """

    arrays: dict[str, Array] = field(default_factory=dict)
    changed: Callable[[], None] = lambda: None


@dataclass(frozen=True)
class SavedPoints:
    """One column's part of the cache, whose keys start with ``label``.

    Each array holds those of its ``channels`` side by side.
    """

    cache: PointCache
    label: str
    channels: int

    @classmethod
    def of(cls, cache: PointCache, digest: str, column: Column) -> "SavedPoints":
        """Returns a column's part of the cache, for the solve that has this digest."""
        return cls(cache, " ".join([digest, *(channel.name for channel in column)]), len(column))

    def table(self, z: Points | None = None) -> Array:
        """Returns the table (see ``points.py``) of all solved points, or only of the points z."""
        table = self._get("points")
        if table is None:
            return np.zeros((0, self.channels, FIELDS), dtype=complex)
        table = table.reshape(-1, self.channels, FIELDS)
        return table if z is None else table[np.isin(table[:, 0, Z], z)]

    def unsolved(self, z: Points) -> Points:
        """Returns the points among z that the table lacks, from left to right."""
        missing = z[~np.isin(z, self.table()[:, 0, Z])]
        return missing[np.lexsort((-missing.imag, missing.real))]

    def add(self, table: Array) -> None:
        """Appends some rows to the table."""
        both = np.concatenate([self.table(), table])
        self._set("points", both.reshape(-1, self.channels * FIELDS))

    @property
    def moments(self) -> Array:
        """Returns each channel's coefficients of 1/z and 1/z^2."""
        return self.cache.arrays[f"{self.label} moments"].reshape(self.channels, 2)

    def save_moments(self, moments: Array) -> None:
        """Stores the coefficients of 1/z and 1/z^2."""
        self._set("moments", moments.ravel())

    def curves(self) -> tuple[list[Curve], float] | None:
        """Returns the curves with their last change over the tolerance, if there are any."""
        for name, kind in CURVES.items():
            if (packed := self._get(name)) is not None:
                by_channel = np.split(packed[:-1], self.channels)
                return [kind.unpacked(each) for each in by_channel], float(packed[-1].real)
        return None

    def save_curves(self, curves: Sequence[Curve], change: float) -> None:
        """Stores the curves with their last change over the tolerance."""
        name = next(name for name, kind in CURVES.items() if isinstance(curves[0], kind))
        self._set(name, np.append([curve.packed() for curve in curves], change))

    def has_failed(self, method: str) -> bool:
        """Returns whether this method has been tried, and gave no curve."""
        return self._get(FAILURES[method]) is not None

    def save_failure(self, method: str) -> None:
        """Notes that this method gave no curve, so that a resumed run does not try it again."""
        for name in CURVES:  # one that was saved before a stop has points that are still unchecked
            self.cache.arrays.pop(f"{self.label} {name}", None)
        self._set(FAILURES[method], np.ones(1))

    def _get(self, what: str) -> Array | None:
        return self.cache.arrays.get(f"{self.label} {what}")

    def _set(self, what: str, array: Array) -> None:
        self.cache.arrays[f"{self.label} {what}"] = array
        self.cache.changed()
