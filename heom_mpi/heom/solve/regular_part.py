"""The part of a function that has no poles within a circle, from its Laurent series."""

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points

NODES = 64  # on the circle; poles at 0.8 or 1.25 of its radius then leave 1e-3 of themselves


def regular_part(
    function: ArrayFunction, center: float, radius: float, z: Points, values: Array
) -> Array:
    """Returns a scalar function at the points z, less its poles within the circle.

    ``values`` has the function there. Inside the circle the result is the series' sum over powers
    from 0 on, and outside it is the function less the negative powers.
    """
    circle = np.exp(2j * np.pi * np.arange(NODES) / NODES)
    rising, falling = np.split(np.fft.fft(function(center + radius * circle)) / NODES, 2)
    x = (z - center) / radius
    inside = np.abs(x) < 1
    found = np.array(values)
    found[inside] = np.polyval(rising[::-1], x[inside])
    found[~inside] -= np.polyval(falling, 1 / x[~inside]) / x[~inside]
    return found
