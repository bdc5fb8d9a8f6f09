"""Poles of a retarded function that the truncation has put above the real axis.

A moment in a gap relaxes at a rate far below the errors of the hierarchy, so the rate that comes
out has either sign. Its pole has the right weight all the same. With a negative rate that weight
would count as negative, so the pole is reflected, as that of Sigma is in a gap.
"""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points

SECANT_STEPS = 20  # from a peak that the grid resolves, about eight reach rounding
# A residue is a mean over a circle. Poles below the axis add about CIRCLE_SHARE ** CIRCLE_POINTS.
CIRCLE_POINTS = 16
CIRCLE_SHARE = 0.1  # the circle's radius over the pole's height
MOST_POLES = 16  # a function with more is no mere victim of rounding, and fails its checks


@dataclass(frozen=True, eq=False)
class Reflected:
    """The function ``curve`` with its term residue / (z - pole) moved to the conjugate pole."""

    curve: ArrayFunction
    pole: complex
    residue: complex

    def __call__(self, z: Points) -> Array:
        """Returns curve(z) + residue [1 / (z - pole*) - 1 / (z - pole)]."""
        return self.curve(z) + self.residue * (1 / (z - np.conj(self.pole)) - 1 / (z - self.pole))


def damped(curve: ArrayFunction, z: Points, least: float) -> ArrayFunction:
    """Returns the curve with those poles reflected that lie above the points z.

    The points run along the real axis, and resolve its peaks. A residue below ``least`` stays.
    """
    for _ in range(MOST_POLES):
        poles = _poles_at_peaks(curve, z)
        poles = poles[poles.imag > np.interp(poles.real, z.real, z.imag)]
        residues = _residues(curve, poles)
        if not (np.abs(residues) > least).any():
            break
        strongest = np.nanargmax(np.abs(residues))
        curve = Reflected(curve, poles[strongest], residues[strongest])
    return curve


def _poles_at_peaks(curve: ArrayFunction, z: Points) -> Array:
    """Returns the zeros of 1 / curve that the secant method finds from each peak of |curve(z)|."""
    sizes = np.abs(curve(z))
    peaks = np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:])) + 1
    earlier, latest = z[peaks - 1], z[peaks + 1]
    with np.errstate(all="ignore"):  # at a pole, the step is 0 / 0
        for _ in range(SECANT_STEPS):
            step = (earlier - latest) / (1 - curve(latest) / curve(earlier))
            step[~np.isfinite(step)] = 0
            earlier, latest = latest, latest + step
    tolerance = CIRCLE_SHARE**6 * np.abs(latest.imag) + 4 * np.spacing(abs(latest))
    return latest[np.abs(step) < tolerance]


def _residues(curve: ArrayFunction, poles: Points) -> Array:
    """Returns the integral of curve(z) dz / (2 pi i) around each pole."""
    turns = np.exp(2j * np.pi * np.arange(CIRCLE_POINTS) / CIRCLE_POINTS)
    offsets = CIRCLE_SHARE * poles.imag[:, None] * turns
    values = curve((poles[:, None] + offsets).ravel()).reshape(offsets.shape)
    return (values * offsets).mean(axis=1)
