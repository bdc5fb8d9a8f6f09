"""Anderson mixing of Gamma that is not drawn to unstable fixed points."""

import numpy as np

from heom_mpi._types import Array
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.state import LoopState

DEPTH = 8  # earlier iterations in an extrapolation; more fit more modes, and more noise
# In a Hubbard band the loop turns the phase of a disturbance without shrinking it, and carries it
# to the gap edge. Full steps keep that wave alive; half steps damp it.
DAMPING = 0.5
SLOW = 0.7  # above this eigenvalue, a step against the plain loop is taken for a false attractor
SLOWEST = 0.98  # no mode is taken to decay more slowly than this
LINEAR = 0.2  # largest relative change of Gamma in an extrapolation
SMALL_GAMMA = 0.03  # below this, in units of the energy scale, that limit is absolute
RESOLVED = 2e-5  # moves below this say more about noise than about the slope
# The extrapolation also sees the real axis: at this height over the broadening, at every so many
# points, and with this weight. More of it settles band edges sooner, and the averages later.
REAL_HEIGHT, REAL_STRIDE, REAL_WEIGHT = 1.5, 4, 0.15
EXPECTED_GAIN = 0.75  # a fast loop that shrinks its residual less than this forgets its history
NONLINEAR = 3  # times the room for an extrapolation: a larger residual gets only the damped step
CUTOFF = 1e-2  # of the extrapolation's singular values; a lower one converges faster, into noise
# Measuring the slowest mode: how much less each older move counts, the multiple of the noise at
# which a move counts half, and the least singular value. Lower ones react sooner, and to noise.
MEMORY, ABOVE_NOISE, LEAST_SINGULAR = 0.8, 10, 0.1
LARGEST_MODE = 1.2  # an estimate is clipped here, so that one outlier is soon forgotten
SLOPES_NEEDED = 3  # estimates before a fixed point counts as stable; fewer may miss an unstable one
# Moves drift if their sum is this share of their lengths. The last few are then followed at this
# multiple of the plain loop's pace; a faster one may leap over a solution.
DRIFTING, DRIFT_MOVES, DRIFT_PACE = 0.6, 4, 3


class Mixer:
    """Works on the vector Gamma / energy, and keeps its history in the loop's state."""

    def __init__(self, setup: LatticeProblem, state: LoopState) -> None:
        self._state, self._energy = state, setup.lattice.energy
        mesh = setup.mesh
        raised = (mesh.omega + 1j * REAL_HEIGHT * mesh.broadening(mesh.omega))[::REAL_STRIDE]
        self._mesh, self._kernel = mesh, mesh.kernel(mesh.matsubara)
        self._metric = np.vstack([self._kernel, REAL_WEIGHT * mesh.kernel(raised)])

    def _bath(self, vector: Array) -> Array:
        return self._mesh.blurred(vector.reshape(self._state.gamma.shape))

    def _seen(self, kernel: Array, vectors: list[Array]) -> Array:
        """Delta at the kernel's points, as one real column per vector."""
        values = np.array([kernel @ self._bath(vector) for vector in vectors])
        values = values.reshape(len(vectors), -1)
        return np.hstack([values.real, values.imag]).T

    def record(self, change: Array, noise: float = 0.0) -> tuple[float, float]:
        """Add an iteration. Returns the size of its residual on the Matsubara and real axes.

        The solver's result may jump by ``noise`` when the bath hardly moves.
        """
        state = self._state
        position, residual = state.gamma.ravel() / self._energy, change.ravel() / self._energy
        if state.last:
            state.moves = [*state.moves, position - state.last[0]][-DEPTH:]
            state.changes = [*state.changes, residual - state.last[1]][-DEPTH:]
        earlier, state.last = state.last, [position, residual]
        self._update_slowest_mode(max(RESOLVED, noise))
        size, *before = np.abs(self._seen(self._kernel, [residual, *earlier[1:]])).max(axis=0)
        if before and size > EXPECTED_GAIN * before[0] and state.slowest_mode < SLOW:
            # A loop this fast would have gained more without help: the old differences mislead.
            state.moves, state.changes = state.moves[-1:], state.changes[-1:]
        # A peak above the energy scale is judged by its relative change.
        return float(size), float(
            np.abs(self._bath(residual) / np.maximum(1, self._bath(position))).max()
        )

    def map_changed(self, keep_last: bool) -> None:
        """Another truncation shifts the map but hardly its slope, so the differences stay.

        The next difference would hold that shift, and is used only while the moves are much larger.
        """
        if not keep_last:
            self._state.last = []

    def _update_slowest_mode(self, noise: float) -> None:
        """The loop's largest eigenvalue, on the Matsubara axis, where the map is closed."""
        state = self._state
        if not state.moves:
            return
        moves, changes = (self._seen(self._kernel, part) for part in (state.moves, state.changes))
        # Each move counts alike if it is well above the noise, and older ones count less.
        sizes = np.linalg.norm(moves, axis=0)
        weights = MEMORY ** np.arange(len(sizes))[::-1] / np.hypot(sizes, ABOVE_NOISE * noise)
        left, singular, right = np.linalg.svd(moves * weights, full_matrices=False)
        count = np.count_nonzero(singular > LEAST_SINGULAR * max(singular[0], 1))
        state.slopes_seen += 1
        if count:
            slopes = left[:, :count].T @ (changes * weights) @ right[:count].T / singular[:count]
            found = np.clip(1 + np.linalg.eigvals(slopes).real.max(), 0, LARGEST_MODE)
            state.slowest_mode += float(found - state.slowest_mode) / 2  # one estimate is noisy

    @property
    def amplification(self) -> float:
        """1 / (1 - lambda): how much the loop magnifies a small error of the solver."""
        return 1 / (1 - float(np.clip(self._state.slowest_mode, 0, SLOWEST)))

    @property
    def is_stable(self) -> bool:
        """Whether the moves so far show that the plain loop would return here.

        A small residual alone does not: a loop may have started next to an unstable point.
        """
        return self._state.slowest_mode < 1 and self._state.slopes_seen >= SLOPES_NEEDED

    @property
    def is_drifting(self) -> bool:
        """Whether the recent moves add up, as they do where a solution is about to vanish."""
        if not self._state.moves:
            return False
        moves = self._seen(self._kernel, self._state.moves)
        return bool(
            np.linalg.norm(moves.sum(axis=1)) > DRIFTING * np.linalg.norm(moves, axis=0).sum()
        )

    def distance(self, residual: float) -> float:
        """How far the fixed point may still be."""
        return residual * self.amplification

    def step(self) -> Array:
        state = self._state
        position, residual = state.last
        damped = position + DAMPING * residual
        # A moving gap edge is linear in Gamma only while Gamma changes by a small part of itself.
        room = LINEAR * (damped + SMALL_GAMMA)
        if (np.abs(residual) > NONLINEAR * room).any():
            state.moves, state.changes = state.moves[-2:], state.changes[-2:]
            extra = np.zeros_like(damped)
        else:
            extra = self._extrapolation(residual)
            # Anderson's step seeks a small residual, and would settle on an unstable point, or
            # where a solution has just vanished. Both show as a step against the plain loop.
            seen_extra, seen_residual = self._seen(self._kernel, [extra, residual]).T
            against = seen_extra @ seen_residual < -DAMPING / 2 * (seen_residual @ seen_residual)
            if against and state.slowest_mode > SLOW:
                extra = self._along_drift(residual)
        extra /= max(1, (np.abs(extra) / room).max())
        # Gamma shrinks by a factor and not by a difference, so that it stays positive.
        shrunk = damped * np.exp(np.minimum(extra, 0) / np.maximum(damped, 1e-300))
        return self._energy * np.where(extra > 0, damped + extra, shrunk).reshape(state.gamma.shape)

    def _along_drift(self, residual: Array) -> Array:
        """Follow the plain loop, but faster, in the direction of the last moves."""
        drift = np.sum(self._state.moves[-DRIFT_MOVES:], axis=0)
        seen_drift, seen_residual = self._seen(self._kernel, [drift, residual]).T
        return (
            DRIFT_PACE * drift * (seen_drift @ seen_residual) / (seen_drift @ seen_drift + 1e-300)
        )

    def _extrapolation(self, residual: Array) -> Array:
        """What Anderson's method adds to the damped step."""
        state = self._state
        if not state.moves:
            return np.zeros_like(residual)
        # The penalty on the move's length keeps noise from being taken for a very slow mode.
        penalty = (1 - SLOWEST) * self._seen(self._metric, state.moves)
        system = np.vstack([self._seen(self._metric, state.changes), penalty])
        wanted = np.concatenate(
            [self._seen(self._metric, [residual])[:, 0], np.zeros(len(penalty))]
        )
        scale = np.linalg.norm(system, axis=0) + 1e-300
        weights = np.linalg.lstsq(system / scale, wanted, rcond=CUTOFF)[0] / scale
        return -weights @ (np.array(state.moves) + DAMPING * np.array(state.changes))
