"""The functions of time that multiply a drive. Each knows where an integrator has to stop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev

from heom_mpi._types import Array, RealGrid
from heom_mpi.errors import InputError

SAMPLES = 50_000  # of a user's function, evenly spaced; more see shorter pulses, and take longer
DEGREE = 15  # of its pieces; one then spans more than a period of a sine
MOST_PIECES = 10_000
MARGIN = 1e-13  # of the whole time: a piece is checked this close to its ends
ROUNDING = 1e-12  # of a function's largest value

NODES = chebyshev.chebpts1(DEGREE + 1)
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))


class Waveform(Protocol):
    """A real function of t >= 0, which at a jump has the value that follows it."""

    def __call__(self, time: float) -> float:
        """Returns the value at one time."""

    @property
    def kinks(self) -> RealGrid:
        """Returns the times between which it is smooth."""

    @property
    def frequency(self) -> float:
        """Returns how fast it oscillates between them, if it does so many times."""

    @property
    def peak(self) -> float:
        """Returns about its largest absolute value."""


@dataclass(frozen=True)
class Sine:
    """The waveform amplitude sin(frequency t)."""

    amplitude: float
    frequency: float

    def __call__(self, time: float) -> float:
        """Returns the value at one time."""
        return float(self.amplitude * np.sin(self.frequency * time))

    @property
    def kinks(self) -> RealGrid:
        """Returns no times."""
        return np.zeros(0)

    @property
    def peak(self) -> float:
        """Returns |amplitude|."""
        return abs(self.amplitude)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A waveform with a Chebyshev series between each two ``kinks``, and constant beyond them.

    ``coefficients`` is indexed (piece, degree).
    """

    kinks: RealGrid
    coefficients: Array
    frequency: float = 0.0

    @classmethod
    def through(cls, times: RealGrid, values: Array) -> "Piecewise":
        """Returns the straight lines through some points. A time that repeats is a jump."""
        # The first and the last value get pieces to themselves, since a jump may adjoin them.
        beyond = max(np.abs(times).max(), 1)
        times = np.concatenate([[times[0] - beyond], times, [times[-1] + beyond]])
        values = np.pad(values, 1, "edge")
        lines = np.column_stack([values[1:] + values[:-1], np.diff(values)]) / 2
        return cls(np.unique(times), lines[np.diff(times) > 0])

    def __call__(self, time: float) -> float:
        """Returns the value at one time."""
        passed = int(self.kinks.searchsorted(time, "right"))
        piece = min(max(passed, 1), len(self.coefficients)) - 1
        left, right = self.kinks[piece : piece + 2]
        x = min(max(2 * (time - left) / (right - left) - 1, -1.0), 1.0)
        return float(chebyshev.chebval(x, self.coefficients[piece]))

    @property
    def peak(self) -> float:
        """Returns a bound on the absolute value, which straight lines reach."""
        return float(np.abs(self.coefficients).sum(axis=1).max())

    @property
    def parts(self) -> tuple["Piecewise", "Piecewise"]:
        """Returns the real and the imaginary part of complex pieces."""
        series = self.coefficients
        return Piecewise(self.kinks, series.real), Piecewise(self.kinks, series.imag)


def approximated(
    function: Callable[[float], complex], times: RealGrid, tolerance: float
) -> Piecewise:
    """Returns complex pieces that meet a function to the ``tolerance``, up to the last time.

    Unlike the function, they can be sent to other ranks, and they know its jumps. It is called
    only between 0 and the last time. A pulse is found if one of the ``times`` or of ``SAMPLES``
    even ones falls within it.
    """
    end = float(times[-1])
    margin = MARGIN * end

    def values_at(points: Array) -> Array:
        return np.array([function(time) for time in points.tolist()], dtype=complex)

    grid = np.union1d(times, np.linspace(0, end, SAMPLES + 1))
    grid = grid[(grid > 0) & (grid < end)]
    samples = values_at(grid)
    tolerance = max(tolerance, ROUNDING * np.abs(samples).max())
    kinks = [0.0]
    coefficients = []
    ends = [end]  # of the pieces that are still to be done, the next one last
    while ends:
        left = kinks[-1]
        right = ends[-1]
        width = right - left
        inset = min(margin, width / 4)
        nodes = left + width * (NODES + 1) / 2
        own = np.concatenate([nodes, [left + inset, right - inset]])
        inside = slice(*np.searchsorted(grid, [left + inset, right - inset]))
        points = np.concatenate([own, grid[inside]])
        values = np.concatenate([values_at(own), samples[inside]])
        series = TO_COEFFICIENTS @ values[: len(nodes)]
        misses = chebyshev.chebval(2 * (points - left) / width - 1, series) - values
        miss = max(np.abs(misses).max(), np.abs(series[-2:]).sum())
        # Around a kink no piece is exact, but a short one changes the integral little enough.
        if miss <= tolerance or miss * width <= tolerance * end / MOST_PIECES or width < margin:
            kinks.append(ends.pop())
            coefficients.append(series)
        else:
            order = np.argsort(points)
            jump = _largest_jump(function, points[order], values[order])
            ends.append(jump if jump and left < jump < right else (left + right) / 2)
        if len(kinks) > MOST_PIECES:
            raise InputError(
                f"the function is too rough or too fast: it needs more than the limit of "
                f"{MOST_PIECES:,} smooth pieces, already by t = {left:.3g}"
            )
    return Piecewise(np.array(kinks), np.array(coefficients))


def _largest_jump(
    function: Callable[[float], complex], points: Array, values: Array
) -> float | None:
    """Returns the time of a jump between the neighbours that differ most, or None if it is smooth.

    Bisection keeps the half that differs more. Only a jump survives that.
    """
    place = int(np.abs(np.diff(values)).argmax())
    left, right = points[place : place + 2].tolist()
    before, after = values[place : place + 2].tolist()
    least = abs(after - before) / 3
    while abs(after - before) > least:
        middle = (left + right) / 2
        if middle in (left, right):
            return float(right)
        value = function(middle)
        if abs(value - before) > abs(after - value):
            right = middle
            after = value
        else:
            left = middle
            before = value
    return None
