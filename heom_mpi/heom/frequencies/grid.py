"""A real-frequency grid on which straight lines between the points are accurate."""

import numpy as np

from heom_mpi._types import Array, ArrayFunction, RealGrid
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.physics.model.atom import atomic_poles

INFINITESIMAL = 1e-11  # of the energy scale: gives undamped poles a width that the grid can find
SMALL_GREEN = 0.1  # over the energy scale: below it the chord's tolerance is absolute
MAX_POINTS = 20_000  # bisection stops before a grid would have more
MAX_PASSES = 40  # of bisection
CORE_OF_REACH = 8  # a divisor; a larger one gives a hot spectrum's center more points
EVEN_SHARE = 6  # the weight of evenly spaced points against geometric ones; more favours the bands
TAIL_REACH = 300  # times the reach: how far the tails go
TAIL_DIVISOR = 10  # each tail gets the number of points over this


def base_grid(temperature: float, center: float, reach: float, count: int) -> Array:
    """Returns a grid that is dense at its center, even across the bands, and geometric beyond.

    Within ``reach`` of the ``center``, about ``count`` points are evenly spaced in x = asinh(w /
    core) + EVEN_SHARE w / reach, where the core is pi T unless it is hot. The two tails come on top
    of those.
    """
    core = min(np.pi * temperature, reach / CORE_OF_REACH)
    inner = np.geomspace(core / 1e3, reach, 4000)
    x = np.arcsinh(inner / core) + EVEN_SHARE * inner / reach
    right = np.interp(np.linspace(0, x[-1], count // 2 + 1)[1:], x, inner)
    tail = reach * np.geomspace(1, TAIL_REACH, count // TAIL_DIVISOR)
    right = np.concatenate([right, tail[1:]])
    return center + np.concatenate([-right[::-1], [0.0], right])


def first_grid(problem: Problem, count: int) -> Array:
    """Returns the ``base_grid``, with a point on each pole of the atom that it could step over."""
    omega = base_grid(problem.temperature, problem.fermi_level, problem.reach, count)
    warm = problem.energy_scale + problem.bias
    poles = problem.fermi_level + atomic_poles(problem.atom, warm)[0]
    return with_lines(omega, poles, problem.coupling)


def with_lines(omega: RealGrid, lines: Array, width: float) -> RealGrid:
    """Returns the grid with a point on each spectral line where its step exceeds the ``width``."""
    spacing = np.interp(lines, omega, np.gradient(omega))
    return np.union1d(omega, lines[spacing > width])


def refined(
    function: ArrayFunction, omega: RealGrid, typical: Array, tolerance: Array, finest: Array
) -> tuple[Array, Array]:
    """Returns the grid, bisected until the function is straight between points, and the values.

    ``function`` gives arrays indexed (frequency, component, ...). The other three arguments have
    one entry per component. An interval is split if, for any component f, the chord misses the
    midpoint by more than tolerance (|f| + typical), and that miss times the interval's width
    exceeds ``finest``.
    """
    values = function(omega)
    doubtful = np.ones(len(omega) - 1, dtype=bool)
    for _ in range(MAX_PASSES):
        left = np.flatnonzero(doubtful)
        if not len(left) or len(omega) + len(left) > MAX_POINTS:
            break
        middle = (omega[left] + omega[left + 1]) / 2
        found = function(middle)
        deviation, size = (
            np.abs(part).reshape(len(left), len(typical), -1).max(axis=2)
            for part in (found - (values[left] + values[left + 1]) / 2, found)
        )
        width = (omega[left + 1] - omega[left])[:, None]
        is_missed = deviation > tolerance * (size + typical)
        bent = (is_missed & (deviation * width > finest)).any(axis=1)
        doubtful[left] = bent
        split = left[bent] + 1
        omega = np.insert(omega, split, middle[bent])
        values = np.insert(values, split, found[bent], 0)
        doubtful = np.insert(doubtful, split, True)
    return omega, values
