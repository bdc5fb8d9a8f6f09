"""The trapezoid rule. Importing SciPy's would double the time that a run takes to start."""

import numpy as np

from heom_mpi._types import Array

trapezoid = getattr(np, "trapezoid", None) or np.__dict__["trapz"]  # renamed in NumPy 2


def running_integral(values: Array, x: Array) -> Array:
    """Returns the integral of the values from the first x to each x, by the trapezoid rule."""
    return np.append(0, np.cumsum(np.diff(x) * (values[1:] + values[:-1]) / 2))
