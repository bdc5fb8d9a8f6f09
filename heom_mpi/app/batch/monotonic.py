"""The integral of a monotonic function that is known at a few points, and its jumps."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit, logit, roots_sh_legendre

from heom_mpi._types import Array

DEGREES = (2, 3, 4)  # of the polynomials whose disagreement measures the error of the cubic
# The error is this many times their disagreement. Near a kink, as at a continuous transition,
# they all err alike in part.
SAFETY = 3.0
# A jump is this much steeper than both neighbours. Less would take more crossovers for jumps.
STEEPER = 2.0
NODES, WEIGHTS = roots_sh_legendre(8)  # Gauss's rule on [0, 1]


def running_integral(
    x: Array, y: Array, y_error: Array, kinks: Array, full: float | None = None
) -> tuple[Array, Array]:
    """Returns int_{x_0}^{x_i} y dx for each of the ascending x_i, and its error.

    x and y are conjugate, as beta and E are, so that the integral is an entropy. If y nears 0 and
    ``full`` exponentially, as a filling does, ln(y / (full - y)) is interpolated in its place.

    Monotonicity alone keeps an interval's integral within dx |dy| / 2 of the trapezoid's. The cubic
    through the nearest points takes over where its estimated error is below that bound, unless
    it spans one of the intervals that are marked as ``kinks``.
    """
    widths = np.abs(np.diff(x))
    pieces = np.diff(x) * (y[1:] + y[:-1]) / 2
    errors = widths * np.abs(np.diff(y)) / 2
    if len(x) > max(DEGREES) and np.all(np.diff(x) > 0):
        cubic = _interval_integrals(x, y, full, degree=3, before=1)
        others = [
            _interval_integrals(x, y, full, n, before) for n in DEGREES for before in range(n)
        ]
        # The bound is also the relative entropy of the interval's two states. As it nears 1 they
        # stop overlapping, and anything may lie between them, however well the polynomials agree.
        unseen = errors**3
        if full is None:  # no known tail precedes the first interval, so that sets in sooner
            unseen[0] = errors[0] ** 1.5
        cubic_errors = np.maximum(SAFETY * np.abs(others - cubic).max(axis=0), unseen)
        is_resolved = cubic_errors + np.abs(cubic - pieces) < errors
        is_resolved &= ~np.pad(sliding_window_view(kinks, 3).any(axis=1), 1, "edge")
        pieces = np.where(is_resolved, cubic, pieces)
        errors = np.where(is_resolved, cubic_errors, errors)
    errors += widths * (y_error[1:] + y_error[:-1]) / 2
    return np.append(0, np.cumsum(pieces)), np.append(0, np.cumsum(errors))


def _interval_integrals(x: Array, y: Array, full: float | None, degree: int, before: int) -> Array:
    """Returns each interval's integral, by a polynomial through ``degree`` + 1 points.

    ``before`` of the points precede the interval, as far as there are any.
    """
    widths = np.diff(x)
    first = np.clip(np.arange(len(widths)) - before, 0, len(x) - degree - 1)
    points = first[:, None] + np.arange(degree + 1)
    smooth = y if full is None else logit(np.clip(y / full, 1e-15, 1 - 1e-15))
    nodes = x[:-1, None] + widths[:, None] * NODES
    values = np.zeros_like(nodes)
    for own in range(degree + 1):  # Lagrange's formula
        others = x[np.delete(points, own, axis=1)][:, None, :]
        factors = (nodes[:, :, None] - others) / (x[points[:, own], None, None] - others)
        values += smooth[points[:, own], None] * factors.prod(axis=2)
    return widths * ((values if full is None else full * expit(values)) @ WEIGHTS)


def jumps(x: Array, y: Array, y_error: Array) -> Array:
    """Returns, for each interval, whether y changes far faster there than on both sides of it.

    The last interval has one neighbour, whose slope is continued with its present growth. The first
    is not judged: from a hot or dilute start, only a long one can reach a transition.
    """
    if len(x) < 4:
        return np.zeros(len(x) - 1, dtype=bool)
    widths = np.abs(np.diff(x))
    steps = np.abs(np.diff(y))
    noise = y_error[1:] + y_error[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = (steps + noise) / widths
        last = slopes[-2] * max(1, slopes[-2] / slopes[-3])
        adjacent_slopes = np.concatenate([[np.inf], np.maximum(slopes[:-2], slopes[2:]), [last]])
        return steps - noise > STEEPER * adjacent_slopes * widths
