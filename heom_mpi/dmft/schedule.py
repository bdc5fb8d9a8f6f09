"""When the loop iterates on, when it asks for a refinement, and when it ends."""

from dataclasses import dataclass, replace

import numpy as np

from heom_mpi.accuracy.refinement import Target, fixed_by_user
from heom_mpi.accuracy.rungs import (
    GAIN_PER_RUNG,
    RUNGS_NEEDED,
    Snapshot,
    blocked,
    first_rung,
    rung_after,
    rung_step,
)
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import Mixer
from heom_mpi.dmft.state import LoopState
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.solver import ImpuritySolver

FAR = 4e-2  # until the residual falls below this, the bath changes too much to keep one cap
SETTLING = 1e-2  # above this residual the solves may be loose
# How near a lower rung must come to its fixed point: a share of its error, or a multiple of the
# accuracy while that is unknown. What is left enters the difference between the rungs.
RUNG_SHARE, FIRST_DISTANCE = 0.3, 2.0
SLOW_TO_SETTLE = 5  # iterations below FAR after which the first rung is compared with the next
ROUGH = 3.0  # times the accuracy; a first rung that differs more from the next is left
# A selection that is too rough for the accuracy is left after the first of these many iterations if
# it is near its fixed point, and after the second even if not. More make the next rung shorter.
ROUGH_ITERATIONS = (2, 6)
STALLED_AFTER = 8  # iterations without progress before the loop takes its residual for noise
PROGRESS = 0.7  # what those must multiply the residual by; a smaller factor gives up on slow loops
LOWEST_CAP = 3  # to which a run falls back if memory is short; lower ones give nonsense
HALF_STEP = 0.5  # a rung that is only a little too low rises by this; a whole step costs more
FAST = 0.5  # with a slowest mode below this, one more step surely halves the distance
REAL_AXIS = 5  # Gamma may move this many times more on the real axis than on the Matsubara axis
LOWER_RUNG_REAL_AXIS = 6  # and again more on a lower rung, which saves it iterations
NEXT_STEP = (2, 1.5)  # what one more step of a fast loop divides the two axes' distances by


@dataclass(frozen=True, kw_only=True)
class Distance:
    """How far an iteration is from the fixed point, on the scale of the accuracy.

    ``real_axis`` is the residual there, and ``target`` holds the error at zero distance.
    """

    matsubara: float
    real_axis: float
    target: Target


class Schedule:
    """A run is ``adaptive`` unless its truncation is fixed by the user, or exact as at U = 0."""

    def __init__(
        self,
        solver: ImpuritySolver,
        setup: LatticeProblem,
        state: LoopState,
        mixer: Mixer,
        tolerance: float,
    ) -> None:
        self._solver, self._setup, self._state, self._mixer = solver, setup, state, mixer
        self._tolerance, self._accuracy = tolerance, solver.settings.accuracy
        self.exact = setup.model.is_quadratic
        self.adaptive = not (solver.settings.is_fixed or self.exact)

    @property
    def rungs(self) -> int:
        """How many rungs the error estimate has, the present one included."""
        return len(self._state.lower_rungs) + 1 if self.adaptive else RUNGS_NEEDED

    @property
    def is_moving(self) -> bool:
        return bool(self._state.residuals) and self._state.residuals[-1] > SETTLING

    @property
    def is_stalled(self) -> bool:
        recent, earlier = (
            self._state.residuals[-STALLED_AFTER:],
            self._state.residuals[:-STALLED_AFTER],
        )
        stuck = bool(earlier) and min(recent) > PROGRESS * min(earlier)
        return stuck and min(recent) < SETTLING and not self._mixer.is_drifting

    def fit_rung_to(self, problem: Problem, environment: Environment) -> None:
        """A bath that is sharp in passing must not make the hierarchy huge."""
        state, solver = self._state, self._solver
        far = bool(state.residuals) and min(state.residuals) > FAR
        if self.adaptive and far and not state.lower_rungs and not state.pinned:
            state.rung = first_rung(problem, environment, solver.settings)
        while (
            self.adaptive and state.rung > LOWEST_CAP and blocked(solver, environment, state.rung)
        ):
            state.rung, state.lower_rungs, state.residuals = state.rung - 1, [], []

    def raise_rung(self, environment: Environment) -> bool:
        """Try half a unit higher, after a solve that gave nonsense. False if that is impossible."""
        state = self._state
        if not self.adaptive or blocked(self._solver, environment, state.rung + HALF_STEP):
            return False
        state.rung, state.pinned = state.rung + HALF_STEP, True
        return True

    def is_slow_to_settle(self, environment: Environment) -> bool:
        """Whether the first rung has just taken so long that it may be too rough to settle."""
        state = self._state
        near = np.count_nonzero(np.minimum.accumulate(state.residuals) < FAR)
        due = self.adaptive and not (state.lower_rungs or state.selected) and near == SLOW_TO_SETTLE
        return due and not blocked(self._solver, environment, state.rung + rung_step(environment))

    def leave_if_rough(self, difference: float, environment: Environment) -> bool:
        """Drop the first rung if, on one bath, the next differs too much for three to be enough."""
        state, rough = self._state, difference > ROUGH * self._accuracy
        if rough:
            steps = 1 if difference > GAIN_PER_RUNG * ROUGH * self._accuracy else HALF_STEP
            state.rung, state.pinned = state.rung + steps * rung_step(environment), True
            state.residuals = state.residuals[-(SLOW_TO_SETTLE // 2) :]
        return rough

    def unsettled(self, distance: float, real_axis: float) -> str | None:
        """Why this is not yet a stable fixed point."""
        if distance > self._tolerance:
            return f"the distance to the fixed point is {distance:.1e}, not {self._tolerance:g}"
        if real_axis > REAL_AXIS * max(self._tolerance, self._accuracy):
            return f"the bath still changes by {real_axis:.1e} on the real axis"
        if not (self.exact or self._mixer.is_stable):
            return "this solution is not shown to be stable; it may be the middle branch"
        return None

    def plan_next(self, now: Distance, environment: Environment, top: Snapshot) -> None:
        """Decide whether the next iteration goes on as it is, is refined, or is the last."""
        state, target, stalled = self._state, now.target, self.is_stalled
        margin = self._margin(target) if self.rungs >= RUNGS_NEEDED else 0.0
        hindered = now.matsubara / NEXT_STEP[0] > margin or self.unsettled(
            now.matsubara, now.real_axis
        )
        fixed = self._solver.settings.is_fixed
        if fixed or state.refinement.obstacle or (margin > 0 and not (stalled and hindered)):
            near = not self.unsettled(now.matsubara / NEXT_STEP[0], now.real_axis / NEXT_STEP[1])
            near &= fixed or now.matsubara <= margin
            state.final = bool(near and state.slowest_mode < FAST)
            return
        state.final = False
        # A lower rung only has to converge as far as its own truncation error matters.
        wanted = RUNG_SHARE * target.total if state.lower_rungs else FIRST_DISTANCE * self._accuracy
        wanted = float(np.clip(wanted, self._tolerance, max(self._tolerance, SETTLING)))
        smooth = now.real_axis <= LOWER_RUNG_REAL_AXIS * REAL_AXIS * max(
            self._accuracy, wanted / FIRST_DISTANCE
        )
        settled = now.matsubara <= wanted and smooth and (self.exact or self._mixer.is_stable)
        if settled or self._is_within_noise(now):
            stalled = stalled and margin > 0
        elif not stalled:
            return
        if stalled and self.rungs >= RUNGS_NEEDED:
            # What keeps a loop from settling is most likely its largest error.
            source = max(target.sizes, key=target.sizes.__getitem__)
            size = target.sizes[source] + max(now.matsubara, self._tolerance)
            target = replace(target, sizes=target.sizes | {source: size})
        self.refine(target, environment, top)

    def _is_within_noise(self, now: Distance) -> bool:
        """Each new selection moves the map by about its error, so a rough one cannot settle."""
        state, error = self._state, now.target.sizes["truncation"]
        few, many = (len(state.residuals) >= count for count in ROUGH_ITERATIONS)
        near = (few and now.matsubara < RUNG_SHARE * error) or (
            many and min(state.residuals) < error
        )
        return state.selected and error > self._accuracy and near

    def _margin(self, target: Target) -> float:
        """The distance to the fixed point that still keeps the total within the accuracy."""
        truncation = target.sizes["truncation"]
        if not target.is_met:
            return 0.0
        return float(np.sqrt((target.bound - truncation) ** 2 - (target.total - truncation) ** 2))

    def refine(self, target: Target, environment: Environment, top: Snapshot) -> None:
        state = self._state

        def refusal(source: str, finer: Resolution) -> str | None:
            if source == "truncation" and self.adaptive:
                return blocked(self._solver, environment, rung_after(state.rung, 1, environment))
            too_fine = replace(self._setup, resolution=finer).too_fine()
            return fixed_by_user(source, self._solver.settings) or too_fine

        if move := state.refinement.refine(target, self.rungs, refusal):
            state.rung = rung_after(state.rung, move.rungs * self.adaptive, environment)
            state.lower_rungs = [] if move.restart else state.lower_rungs + [top] * move.rungs
            state.residuals, state.final, state.pinned = [], False, state.pinned or move.restart
