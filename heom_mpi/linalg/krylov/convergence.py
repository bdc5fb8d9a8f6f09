"""When the values p (A + s)^-1 b have settled, and when a Lanczos run stagnates."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.linalg.krylov.tridiagonal import Tridiagonal

MAX_STEPS = 12_000
STAGNATION = 500  # steps without progress, at least, after which rounding has spoilt the process
# In a cold problem the residuals rest for long while the values still move. That counts as progress
# for this many steps; more would follow a spoilt process for longer.
LONGEST_PLATEAU = 2000
RESIDUAL_STEPS = 2.5  # residuals get this many times the values' steps; they need about 2
FEW_STEPS = 150  # a step ratio counts from here at least, since so short a run costs little


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvergenceTest:
    """The rule that ends a run: the values at ``shifts`` have settled within their ``tolerances``.

    The residuals at the shifts ``solved`` must also be below ``residual``. Where a value exceeds
    ``typical``, near a pole, the tolerance applies to its inverse. Values can rest on a plateau
    before a slow mode is found, so ``gains`` times the squared residual, which estimates the error,
    must meet the tolerance too.

    An undamped spectrum can keep the shifts without a gain from settling. With a finite
    ``step_ratio`` they are not required to, and get that many times the steps of the others.
    """

    shifts: Array
    tolerances: Array
    gains: Array
    typical: float
    solved: Array
    residual: float
    step_ratio: float = np.inf

    @property
    def is_required(self) -> Array:
        """Returns for each shift whether its value must settle."""
        return (self.gains > 0) | np.isinf(self.step_ratio)

    def allowed(self, values: Array) -> Array:
        """Returns the error that each of the values at the ``shifts`` may have."""
        return allowed_errors(self.tolerances, values, self.typical)


def allowed_errors(tolerances: Array, values: Array, typical: float) -> Array:
    """Returns tolerances max(1, |values| / typical)^2: near a pole, the inverse's error counts."""
    return tolerances * np.maximum(1, np.abs(values) / typical) ** 2


class Progress:
    """The history of one run, which tells whether it has converged or stagnates.

    ``change`` is the last change of any required value, over its tolerance.
    """

    def __init__(self, test: ConvergenceTest) -> None:
        self._test = test
        self.shifts = np.concatenate([test.shifts, test.solved])
        self.change = np.inf
        self.is_finished = False
        self.stagnates = False
        self._values = np.full(len(test.shifts), np.inf)  # at the last update
        self._errors = np.full(len(test.shifts), np.inf)  # the least gain times squared residual
        self._best_excess = np.inf  # of those errors over the tolerances
        self._progressed_at = 0  # the last step at which the run made progress
        self._required_at = MAX_STEPS  # the first step at which the required values had settled
        self._settled_at = MAX_STEPS  # the first step at which all values had settled

    def update(self, matrix: Tridiagonal) -> None:
        """Compares the matrix of all steps so far with that of the last update."""
        test = self._test
        steps = len(matrix.diagonal)
        values, residuals = matrix.value_and_residual(self.shifts)
        values = np.atleast_2d(values)[:, : len(test.shifts)]  # by probe
        watched_residuals, solved_residuals = np.split(residuals, [len(test.shifts)])
        movements = np.abs(values - self._values)
        self._values = values
        # Residuals jump from step to step, but the space only grows: the smallest one counts.
        self._errors = np.fmin(self._errors, test.gains * watched_residuals**2)
        self._note_progress(steps, movements.max(axis=0))

        uncertainty = np.maximum(movements, self._errors)
        changes = np.nan_to_num(uncertainty / test.allowed(values), nan=np.inf).max(axis=0)
        self.change = float(changes[test.is_required].max(initial=0))
        if self.change <= 1:
            self._required_at = min(self._required_at, steps)
        is_settled = bool(changes.max() <= 1)
        if is_settled:
            self._settled_at = min(self._settled_at, steps)
        is_solved = (
            all(solved_residuals <= test.residual) or steps > RESIDUAL_STEPS * self._settled_at
        )
        is_late = self.change <= 1 and steps > test.step_ratio * max(self._required_at, FEW_STEPS)
        self.is_finished = (is_settled and is_solved) or is_late or steps >= MAX_STEPS

    def _note_progress(self, steps: int, movements: Array) -> None:
        """Sets ``stagnates``. Progress is errors that halve or are small, or values that move."""
        test = self._test
        excess = (self._errors / test.tolerances).max()
        if excess < max(1.0, self._best_excess / 2):
            self._best_excess = excess
            self._progressed_at = steps
        is_moving = (movements > test.tolerances)[test.gains > 0].any()
        if is_moving and steps <= LONGEST_PLATEAU:
            self._progressed_at = steps
        self.stagnates = steps - self._progressed_at > max(STAGNATION, self._progressed_at)
