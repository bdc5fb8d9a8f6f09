"""The solved points and curves, as arrays that a checkpoint can hold."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.heom.frequencies.curves import Curve, KrylovCurve, ProjectedCurve
from heom_mpi.heom.frequencies.points import COLUMNS, Z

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
    """One channel's part of the cache, whose keys start with ``label``."""

    cache: PointCache
    label: str

    def table(self, z: Points | None = None) -> Array:
        """Returns the table (see ``points.py``) of all solved points, or only of the points z."""
        table = self._get("points")
        if table is None:
            return np.zeros((0, COLUMNS), dtype=complex)
        return table if z is None else table[np.isin(table[:, Z], z)]

    def unsolved(self, z: Points) -> Points:
        """Returns the points among z that the table lacks, from left to right."""
        missing = z[~np.isin(z, self.table()[:, Z])]
        return missing[np.lexsort((-missing.imag, missing.real))]

    def add(self, table: Array) -> None:
        """Appends some rows to the table."""
        self._set("points", np.concatenate([self.table(), table]))

    @property
    def moments(self) -> Array:
        """Returns the coefficients of 1/z and 1/z^2."""
        return self.cache.arrays[f"{self.label} moments"]

    def save_moments(self, moments: Array) -> None:
        """Stores the coefficients of 1/z and 1/z^2."""
        self._set("moments", moments)

    def curve(self) -> tuple[Curve, float] | None:
        """Returns the curve with its last change over the tolerance, if there is one."""
        for name, kind in CURVES.items():
            if (packed := self._get(name)) is not None:
                return kind.unpacked(packed[:-1]), float(packed[-1].real)
        return None

    def save_curve(self, curve: Curve, change: float) -> None:
        """Stores a curve with its last change over the tolerance."""
        name = next(name for name, kind in CURVES.items() if isinstance(curve, kind))
        self._set(name, np.append(curve.packed(), change))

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
