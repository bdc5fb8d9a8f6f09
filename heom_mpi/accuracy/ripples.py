"""The repair of the ripples where a truncation makes the spectrum of Sigma negative.

The solver's Sigma has the weight that the steady state asks for, with its ripples counted as
negative. Reflecting one adds twice its weight, and breaks the Kramers-Kronig relation; both spoil
the moments of A. So that weight is taken from the spectrum around the ripple, and Re Sigma follows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import find_objects, label

from heom_mpi._types import Array, ArrayFunction, Matrices, Points, RealGrid
from heom_mpi.heom.frequencies import grid
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.bath.piecewise import PiecewiseLinear

# The grid on which ripples are sought. A finer one leaves less to plain reflection, and is slower.
SEARCH_POINTS = 200  # before any bisection
SEARCH_CHORD = 0.01  # how far a straight line between two points may miss Sigma
# A ripple's weight, over the accuracy times that of Sigma, below which no moment feels it.
NEGLIGIBLE = 0.02
# The half-widths of the windows that may pay for a ripple, over its distance from the Fermi level.
# None reaches the Fermi level, whose small rates decide the transport.
WINDOWS = np.geomspace(1 / 256, 1 / 2, 15)
LARGEST_CUT = 0.5  # of the spectrum in a window; a deeper cut would leave lines of A undamped


@dataclass(frozen=True, eq=False)
class RippleRepair:
    """The ``change`` of the spectrum -Im Sigma_ff / pi of each flavour f. Its integral is zero."""

    change: PiecewiseLinear

    def __call__(self, z: Points) -> Matrices:
        """Returns the change of Sigma(z), the diagonal matrix int change(w) / (z - w) dw."""
        diagonal = self.change.hilbert(z)
        return diagonal[:, :, None] * np.eye(diagonal.shape[1])


def ripple_repair(
    solution: Solution, energy_scale: float, just_above: ArrayFunction
) -> RippleRepair | None:
    """Returns the repair of Sigma at the points ``just_above`` the axis, or None if none is due."""
    problem = solution.problem
    accuracy = solution.impurity.settings.accuracy

    def diagonal(omega: RealGrid) -> Array:
        sigma = solution.flattened_self_energy(just_above(omega))
        return np.diagonal(sigma, axis1=1, axis2=2)[:, None]

    omega, sigma = grid.refined(
        diagonal,
        grid.first_grid(problem, SEARCH_POINTS),
        typical=np.array([energy_scale]),
        tolerance=np.array([SEARCH_CHORD]),
        finest=np.array([SEARCH_CHORD * accuracy * energy_scale**2]),
    )
    change = np.column_stack(
        [
            spectrum_change(omega, column, problem.lowest_matsubara, accuracy, energy_scale)
            for column in sigma[:, 0].T
        ]
    )
    if not change.any():
        return None
    # The transform needs only the nodes that have a change, and their neighbours.
    needed = np.convolve(change.any(axis=1), np.ones(3), mode="same") > 0
    return RippleRepair(PiecewiseLinear(omega[needed], change[needed]))


def spectrum_change(
    omega: RealGrid, sigma: Array, lowest_matsubara: complex, accuracy: float, energy_scale: float
) -> Array:
    """Returns the change of -Im Sigma / pi that reflects one flavour's ripples, at no net weight.

    A ripple is left alone if too little weight lies near it, or if the change would move
    Sigma(i w_0) by more than the accuracy. Plain reflection then shows it in the moments of A.
    """
    spectrum = -sigma.imag / np.pi
    widths = np.gradient(omega)
    falls = np.gradient(sigma.real) < 0
    negligible = NEGLIGIBLE * accuracy * (np.abs(spectrum) @ widths + energy_scale**2)
    change = np.zeros(len(omega))
    for (ripple,) in find_objects(label(spectrum < 0)[0]):
        weights = -spectrum[ripple] * widths[ripple]
        # Re Sigma falls across negative weight. Where it rises, a pole of positive weight lies
        # on the wrong side of the axis, and plain reflection gives it just that weight.
        if weights.sum() < negligible or not falls[ripple][spectrum[ripple].argmin()]:
            continue
        trial = change.copy()
        trial[ripple] = -2 * spectrum[ripple]
        center = np.average(omega[ripple], weights=weights)
        half_widths = WINDOWS * abs(center - lowest_matsubara.real)
        offered = _bells(omega, center, half_widths) * np.maximum(spectrum + trial, 0)
        owed = trial @ widths
        enough = np.flatnonzero(LARGEST_CUT * offered @ widths >= owed)
        if not len(enough):
            continue
        narrowest = offered[enough[0]]
        trial -= owed * narrowest / (narrowest @ widths)
        if abs(trial @ (widths / (lowest_matsubara - omega))) <= accuracy * energy_scale:
            change = trial
    return change


def _bells(omega: RealGrid, center: float, half_widths: Array) -> Array:
    """Returns (1 - u^2)^2 within |u| < 1, with u = (w - center) / half-width, one in each row."""
    u = (omega - center) / half_widths[:, None]
    return np.maximum(1 - u**2, 0) ** 2
