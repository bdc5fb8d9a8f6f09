"""The method ``projection``: rounds of scattered points, until the projected curve has settled."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.krylov.lanczos import ConvergenceTest
from heom_mpi.krylov.projection import Poles, Projection
from heom_mpi.krylov.teams import Crew, Task, Teams, expected_length
from heom_mpi.matrix.rows import Rows

# Smaller rounds place their points better, and keep fewer ranks busy.
FIRST_POINTS, FURTHER_POINTS, MOST_POINTS = 12, 4, 96
AXIS_RATIO = 4  # between the first points on the imaginary axis
# Each solve cuts its residual by this at least, so a curve cannot rest for want of new vectors.
LEAST_GAIN = 0.1


class Rounds:
    """``earlier`` is the curve before the last round. Frequencies z have the shifts -iz."""

    def __init__(self, crew: Crew, rows: Rows, source: Array, probe: Array, energy: float) -> None:
        self._crew, self._rows, self._energy = crew, rows, energy
        self.projection = Projection(rows, source, probe)
        self.earlier: Poles = self.projection.poles
        self.iterations, self.solved = 0, np.zeros(0, dtype=complex)

    def run(self, test: ConvergenceTest) -> float:
        """Returns the last change over its tolerance of any required value."""
        watched, required = 1j * test.shifts, (test.gains > 0) | np.isinf(test.step_ratio)
        points = _first_points(watched, test.gains > 0, self._energy)
        with closing(Teams(self._crew, self._rows, True, self._rows.spare)) as teams:
            while True:
                self.earlier = self.projection.poles
                self._add(teams, points, self._residuals(points, test))
                values = self.projection.poles(test.shifts)
                changes = np.abs(values - self.earlier(test.shifts)) / test.allowed(values)
                changes = np.nan_to_num(changes, nan=1e30)
                if self._rows.group.any(changes.max() <= 1 or len(self.solved) >= MOST_POINTS):
                    return float(changes[required].max(initial=0))
                points = np.array(list(_further_points(watched, changes, self.solved)))

    def _residuals(self, points: Points, test: ConvergenceTest) -> Array:
        """The error at a point is about the product of its two residuals, over its height."""
        nearest = np.abs(points[:, None] - 1j * test.shifts).argmin(axis=1)
        unit = test.typical * self._energy
        heights = np.minimum(points.imag, self._energy)
        return np.sqrt(test.tolerances[nearest] * heights / unit)

    def _add(self, teams: Teams, points: Points, residuals: Array) -> None:
        """The spaces get what each point's solutions add to the projected ones."""
        shifts, projection, norm = -1j * points, self.projection, self._rows.group.norm
        sizes, tasks = [norm(source) for source in projection.sources], []
        for shift, residual in zip(shifts, residuals, strict=True):
            missing = projection.residuals(shift) if len(self.solved) else projection.sources
            left = max(norm(part) / size for part, size in zip(missing, sizes, strict=True))
            tolerance, length = (
                min(residual / (left or 1), LEAST_GAIN),
                expected_length(shift / self._energy),
            )
            tasks.append(Task(shift=shift, sources=missing, tolerance=tolerance, length=length))
        found = teams.solve(tasks)
        del tasks
        self.iterations += sum(solved.iterations for both in found for solved in both)
        sides = [np.array([both[side].vector for both in found]) for side in (0, 1)]
        del found
        projection.add(*sides)
        self.solved = np.append(self.solved, points)


def _first_points(watched: Points, on_axis: Array, energy: float) -> Points:
    """Some up the imaginary axis, and the rest along the contour, half their spacing above it."""
    lowest, along = watched[on_axis][0], watched[~on_axis]
    count = 1 + int(np.log(max(1, energy / lowest.imag)) / np.log(AXIS_RATIO))
    axis = lowest.real + 1j * lowest.imag * AXIS_RATIO ** np.arange(min(count, FIRST_POINTS // 2))
    # The contour is dense near the Fermi level, where the points on the axis serve.
    measure = np.arcsinh((along.real - lowest.real) / energy)
    ends = np.interp(
        np.linspace(measure[0], measure[-1], FIRST_POINTS - len(axis) + 1), measure, along
    )
    middles = (ends[1:] + ends[:-1]) / 2
    return np.append(axis, middles.real + 1j * np.maximum(middles.imag, np.diff(ends.real) / 2))


def _further_points(watched: Points, changes: Array, solved: Points) -> Iterator[complex]:
    """Above the largest changes, by half the distance to the nearest point that is solved."""
    for _ in range(FURTHER_POINTS):
        worst = watched[np.argmax(changes)]
        point = worst.real + 1j * max(worst.imag, np.abs(solved - worst).min() / 2)
        yield point
        changes = (
            changes * (np.abs(watched - worst) / (np.abs(watched - worst) + 2 * point.imag)) ** 2
        )
