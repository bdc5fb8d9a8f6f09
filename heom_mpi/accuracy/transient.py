"""A transient with its error bands, which come from solving it again with each approximation finer.

A mismatch on the Matsubara axis says nothing of a drive. So every source of error is measured in
the curves themselves, at the times and the energies that the experiment reaches.
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.budget import ENVELOPE, combined
from heom_mpi.accuracy.targets import Target
from heom_mpi.heom.dynamics.measurement import Curves, Measurement
from heom_mpi.heom.truncation.interface import Truncation


def band_of(measurement: Measurement, differences: Curves) -> Array:
    """Returns an error for each time and entry, in the curves' ``units``, from such differences.

    A difference can pass through zero, so each counts at all later times, and a share of it counts
    for the other curves too. Where a curve is missing, the error is infinite.
    """
    units = measurement.units
    scaled = [
        np.abs(differences[name]).reshape(len(differences[name]), -1) / units[name]
        for name in units
    ]
    largest = np.maximum.accumulate(np.nan_to_num(np.hstack(scaled), nan=np.inf, posinf=np.inf))
    return np.maximum(largest, ENVELOPE * largest.max(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class Transient:
    """The ``curves`` of a ``measurement`` on one ``truncation``, which has so many ``unknowns``.

    ``parts`` has the ``band_of`` each source of error. The last ``new_steps`` rows of the
    ``history`` are new to an observer, and ``misses`` has a sentence for each missed target. A
    filling has raised mu by ``mu_change``, which then has a ``mu_error``.
    """

    measurement: Measurement
    curves: Curves
    parts: dict[str, Array]
    truncation: Truncation
    unknowns: float
    mu_change: float = 0.0
    mu_error: float | None = None
    history: tuple[Step, ...] = ()
    new_steps: int = 1
    misses: tuple[str, ...] = ()

    @property
    def latest_steps(self) -> tuple[Step, ...]:
        """Returns the rows of the history that are new."""
        return self.history[len(self.history) - self.new_steps :]

    @property
    def sizes(self) -> dict[str, float]:
        """Returns each source's largest error, as the accuracy measures it."""
        return {source: float(part.max()) for source, part in self.parts.items()}

    @property
    def total(self) -> float:
        """Returns the largest error of any curve at any time, which the accuracy bounds."""
        return float(combined(self.parts).max())

    def errors(self) -> Curves:
        """Returns the absolute error of each curve, in its shape."""
        units = self.measurement.units
        ends = np.cumsum([self.curves[name][0].size for name in units])
        columns = np.split(combined(self.parts), ends[:-1], axis=1)
        return {
            name: units[name] * own.reshape(self.curves[name].shape)
            for name, own in zip(units, columns, strict=True)
        }

    def target(self, accuracy: float) -> Target:
        """Returns how the errors stand against the accuracy."""
        return Target(
            key="accuracy",
            measure="the estimated error of the dynamics",
            bound=accuracy,
            total=self.total,
            settled=self.total,
            sizes=self.sizes,
        )
