"""From Delta(tau) to Delta(i w_n)."""

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.bath.matsubara_data import MOST_FREQUENCIES

TIMES_PER_FREQUENCY = 20  # a transform is kept this far; beyond, the spline's kinks show


def matsubara_frequencies(beta: float, count: int) -> Array:
    """Returns w_n = (2n + 1) pi / beta, for n from 0 to count - 1."""
    return (2 * np.arange(count) + 1) * np.pi / beta


def matsubara_transform(
    beta: float, values: Array, times: Array | None = None
) -> tuple[Array, Array]:
    """Returns w_n and Delta(i w_n) = int_0^beta dtau exp(i w_n tau) Delta(tau).

    The integral is exact for the cubic spline through the ``values``, which are indexed (time, row,
    column). The ``times`` are even unless they are given.
    """
    from scipy.interpolate import CubicSpline  # it loads slowly

    steps = len(values) - 1
    count = min(MOST_FREQUENCIES, steps // 2, max(steps // TIMES_PER_FREQUENCY, 32))
    if times is not None:
        steps = int(
            np.clip(beta / np.diff(times).min(), steps, TIMES_PER_FREQUENCY * MOST_FREQUENCIES)
        )
        values = CubicSpline(times, values)(np.linspace(0, beta, steps + 1))
    omega = matsubara_frequencies(beta, count)
    spline = CubicSpline(np.linspace(0, beta, steps + 1), values)
    z = 1j * omega[:, None, None]
    # Integration by parts leaves the ends, and the third derivative, a constant on each step.
    ends = sum(spline([0, beta], order).sum(axis=0) / (-z) ** (order + 1) for order in range(3))
    phases = np.exp(1j * np.pi * np.arange(steps) / steps)[:, None, None]
    thirds = np.fft.ifft(6 * spline.c[0] * phases, axis=0, norm="forward")[:count]
    return omega, ends - thirds * np.expm1(z * beta / steps) / z**4
