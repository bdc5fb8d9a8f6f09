"""When the loop stays on a rung, climbs to the next, or ends."""

from dataclasses import dataclass

import numpy as np

from heom_mpi.dmft.mixing import Mixer
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity import ladder
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.solver import ImpuritySolver

SETTLING = 1e-2  # above this residual the bath still changes too much to keep one cap
PATIENCE = 8  # iterations without progress before the loop takes its residual for noise
FAST = 0.5  # with a slowest mode below this, one more step surely halves the distance
REAL_AXIS = 5  # Gamma may move this many times more on the real axis than on the Matsubara axis


@dataclass(frozen=True)
class Standing:
    """Where an iteration stands, all on the scale of the accuracy.

    ``lag`` is the distance to the fixed point, and ``rough`` the residual on the real axis.
    ``rungs`` is the error that the rungs show, and ``settled_error`` the total at zero lag.
    """

    lag: float
    rough: float
    rungs: float
    settled_error: float


class Schedule:
    """A run ``climbs`` unless its truncation is fixed by the user, or exact as at U = 0."""

    def __init__(
        self, solver: ImpuritySolver, state: LoopState, mixer: Mixer, tolerance: float, exact: bool
    ) -> None:
        self._solver, self._state, self._mixer = solver, state, mixer
        self._tolerance, self._accuracy, self._exact = tolerance, solver.settings.accuracy, exact
        self.climbs = not (solver.settings.is_fixed or exact)

    @property
    def is_moving(self) -> bool:
        return bool(self._state.residuals) and self._state.residuals[-1] > SETTLING

    @property
    def is_stalled(self) -> bool:
        recent, earlier = self._state.residuals[-PATIENCE:], self._state.residuals[:-PATIENCE]
        stuck = bool(earlier) and min(recent) > 0.7 * min(earlier)
        return stuck and min(recent) < SETTLING and not self._mixer.is_drifting

    def fit_rung_to(self, problem: Problem, environment: Environment) -> None:
        """A bath that is sharp in passing must not make the hierarchy huge."""
        state, solver = self._state, self._solver
        if self.climbs and self.is_moving and not state.ladder.rungs and not state.pinned:
            state.rung = ladder.first_rung(problem, environment, solver.settings)
        while self.climbs and state.rung > 3 and ladder.blocked(solver, environment, state.rung):
            state.rung, state.ladder, state.residuals = state.rung - 1, ladder.Ladder(), []

    def raise_rung(self, environment: Environment) -> bool:
        """Try half a unit higher, after a solve that gave nonsense. False if that is impossible."""
        state = self._state
        if not self.climbs or ladder.blocked(self._solver, environment, state.rung + 0.5):
            return False
        state.rung, state.pinned = state.rung + 0.5, True
        return True

    def unsettled(self, lag: float, rough: float) -> str | None:
        """Why this is not yet a stable fixed point."""
        if lag > self._tolerance:
            return f"the distance to the fixed point is {lag:.1e}, not {self._tolerance:g}"
        if rough > REAL_AXIS * max(self._tolerance, self._accuracy):
            return f"the bath still changes by {rough:.1e} on the real axis"
        if not (self._exact or self._mixer.is_stable):
            return "this solution is not shown to be stable; it may be the middle branch"
        return None

    def plan_next(self, now: Standing, environment: Environment, top: ladder.Snapshot) -> None:
        """Decide whether the next iteration stays on this rung, climbs, or is the last."""
        state = self._state
        enough = len(state.ladder.rungs) + 1 >= ladder.RUNGS_NEEDED
        # The lag that still keeps the total error within the accuracy.
        room = self._accuracy**2 - now.settled_error**2 if self.climbs else np.inf
        margin = np.sqrt(max(room, 0))
        high_enough = enough and margin > 0 and (now.lag / 2 <= margin or not self.is_stalled)
        if not self.climbs or state.obstacle or high_enough:
            near = not self.unsettled(now.lag / 2, now.rough / 1.5) and now.lag <= margin
            state.final = bool(near and state.slowest_mode < FAST)
            return
        state.final = False
        # A lower rung only has to converge as far as its own truncation error matters.
        wanted = max(self._tolerance, min(0.3 * now.settled_error, 2 * self._accuracy))
        smooth = now.rough <= 6 * REAL_AXIS * self._accuracy
        if not ((now.lag <= wanted and smooth and self._mixer.is_stable) or self.is_stalled):
            return
        higher = state.rung + environment.rung_step
        state.obstacle = ladder.blocked(self._solver, environment, higher)
        if enough and now.rungs < self._accuracy / 10 and self.is_stalled:
            state.obstacle = "a higher rung would not help; the loop magnifies the bath's own error"
        if state.obstacle is None:
            state.ladder.rungs.append(top)
            state.rung, state.residuals = higher, []
