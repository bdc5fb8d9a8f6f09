"""The derivative of an energy that is known at a few temperatures, with its error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heom_mpi._types import Array

FEWEST = 3  # temperatures; two give a slope, but say nothing of its error
DEGREES = (2, 4)  # of the polynomials that give the derivative
# The error is this many times the disagreement of other polynomials, which all err alike in part.
SAFETY = 2.0


class Slope(NamedTuple):
    """A derivative. If it ``sees_steps``, its rivals differ by more than the energies' errors."""

    value: float
    error: float
    sees_steps: bool


def derivative(temperatures: Array, energies: Array, errors: Array) -> tuple[Array, Array]:
    """Returns dE/dT at each of at least ``FEWEST`` ordered temperatures, and its error."""
    table = np.array([temperatures, energies, errors])
    best = [min(_slopes(table, own), key=lambda s: s.error) for own in range(len(temperatures))]
    return np.array([s.value for s in best]), np.array([s.error for s in best])


def _slopes(table: Array, own: int) -> Iterator[Slope]:
    """Yields estimates of dE/dT at one point of a table whose rows are T, E and the error of E.

    Close points magnify the energies' errors. So every second point is left out, again and again,
    until the steps' own error shows.
    """
    while table.shape[1] >= FEWEST:
        slopes = [_estimate(table, own, degree) for degree in DEGREES if degree < table.shape[1]]
        yield from slopes
        if any(slope.sees_steps for slope in slopes):
            return
        table = table[:, own % 2 :: 2]
        own //= 2


def _estimate(table: Array, own: int, degree: int) -> Slope:
    """Returns dE/dT at the point ``own``, with the error of the energies and of the steps.

    The value is that of the polynomial in ln T through the nearest points. Its rivals go through
    points further to either side, or are polynomials in T or 1 / T, or have another degree.
    """
    count = table.shape[1]

    def slope(degree: int, shift: int = 0, power: int = 0) -> tuple[float, float]:
        first = min(max(own - degree // 2 + shift, 0), count - degree - 1)
        temperatures, energies, errors = table[:, first : first + degree + 1]
        ratios = temperatures / table[0, own]
        x = (ratios**power - 1) / power if power else np.log(ratios)
        weights = _slope_weights(x, own - first) / table[0, own]
        return weights @ energies, np.abs(weights) @ errors

    value, of_energies = slope(degree)
    other_degree = degree + 1 if degree + 1 < count else degree - 1
    rivals = [slope(degree, power=power) for power in (-1, 1)]
    rivals += [slope(degree, shift) for shift in (-1, 1)]
    rivals += [slope(other_degree, shift) for shift in (-1, 0)]
    of_steps = SAFETY * max(abs(rival - value) for rival, _ in rivals)
    sees_steps = any(abs(rival - value) > error + of_energies for rival, error in rivals)
    return Slope(value, of_energies + of_steps, sees_steps)


def _slope_weights(x: Array, own: int) -> Array:
    """Returns w, such that the polynomial through the points (x, y) has the slope w y at x[own]."""
    gaps = x[:, None] - x + np.eye(len(x))
    products = gaps.prod(axis=1)
    weights = products[own] / (products * gaps[own])  # Lagrange's formula, differentiated
    weights[own] -= weights.sum()
    return weights
