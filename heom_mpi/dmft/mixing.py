"""Anderson mixing of Gamma, made so that unstable fixed points do not attract it.

The method is that of Anderson, J. ACM 12, 547 (1965). The *plain loop* takes the lattice's Gamma as
the next bath, and its *slowest mode* is the largest eigenvalue lambda of that map.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.physics.bath.smoothing import Mesh, Sampled

DEPTH = 8  # earlier iterations in an extrapolation; more fit more modes, and more noise
# In a Hubbard band the loop turns the phase of a disturbance without shrinking it, and carries it
# to the gap edge. Full steps keep that wave alive; half steps damp it.
STEP_SHARE = 0.5
SLOW = 0.7  # above this eigenvalue, a step against the plain loop is taken for a false attractor
SLOWEST = 0.98  # no mode is taken to decay more slowly than this
LINEAR = 0.2  # largest relative change of Gamma in an extrapolation
SMALL_GAMMA = 0.03  # below this, in units of the energy scale, that limit is absolute
# The extrapolation also sees the real axis. More of it settles band edges sooner, averages later.
REAL_HEIGHT = 1.5  # above the axis, over the broadening
REAL_WEIGHT = 0.15  # relative to the Matsubara frequencies
CUTOFF = 1e-2  # of the extrapolation's singular values; a lower one converges faster, into noise
LEAST_SINGULAR = 0.1  # of the moves that measure the slowest mode; a lower one reacts to noise
SLOPES_NEEDED = 3  # estimates before a fixed point counts as stable; fewer may miss an unstable one
DRIFTING = 0.6  # moves drift if the length of their sum is this share of the sum of their lengths
DRIFT_PACE = 3  # times the plain loop's, along a drift; a faster one may leap over a solution


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixing:
    """The mixer's history, in vectors of Gamma over the energy scale.

    ``last`` has the latest position x and residual F(x) - x. ``moves`` are the differences between
    successive positions, and ``changes`` those between their residuals. Each vector ends with
    ``potential_count`` values of mu and V_dc, which are mixed along with Gamma.
    """

    last: tuple[Array, ...] = ()
    moves: tuple[Array, ...] = ()
    changes: tuple[Array, ...] = ()
    slowest_mode: float = SLOW  # the plain loop's largest eigenvalue
    slopes_seen: int = 0  # how often that has been estimated
    potential_count: int = 0

    def after_map_change(self) -> "Mixing":
        """Returns the history without its last position and residual.

        Another truncation displaces the map F but hardly changes its slope, so the differences
        stay.
        """
        return replace(self, last=())

    def without_history(self) -> "Mixing":
        """Returns only what is known of the slowest mode, for use with other variables."""
        return replace(self, last=(), moves=(), changes=())

    def recent(self, count: int) -> "Mixing":
        """Returns the history with only the last ``count`` differences."""
        return replace(self, moves=self.moves[-count:], changes=self.changes[-count:])

    @property
    def amplification(self) -> float:
        """Returns 1 / (1 - lambda), by which the loop magnifies a small error of the solver."""
        return 1 / (1 - float(np.clip(self.slowest_mode, 0, SLOWEST)))

    @property
    def is_fast(self) -> bool:
        """Returns whether a plain step at least halves the distance to the fixed point."""
        return self.is_stable and self.slowest_mode < 1 / 2

    @property
    def is_stable(self) -> bool:
        """Returns whether the moves so far show that the plain loop would return here.

        A small residual alone does not: a loop may have started next to an unstable point.
        """
        return self.slowest_mode < 1 and self.slopes_seen >= SLOPES_NEEDED


class Mixer:
    """Records iterations in a ``Mixing``, and takes the next bath from it.

    Baths are compared by their Delta at the Matsubara frequencies. The extrapolation also looks a
    little above the real axis.
    """

    def __init__(self, mesh: Mesh, energy_scale: float) -> None:
        raised = mesh.omega + 1j * REAL_HEIGHT * mesh.broadening(mesh.omega)
        self._mesh = mesh
        self._scale = energy_scale
        self._kernel = mesh.kernel(mesh.matsubara)
        sparse = raised[:: round(mesh.points_per_broadening)]
        self._metric = np.vstack([self._kernel, REAL_WEIGHT * mesh.kernel(sparse)])

    def _split(self, mixing: Mixing, vector: Array) -> tuple[Array, Array]:
        """Returns the Gamma of a vector, indexed (frequency, column), and its potentials."""
        gamma, potentials = np.split(vector, [len(vector) - mixing.potential_count])
        return gamma.reshape(len(self._mesh.omega), -1), potentials

    def _deltas(self, mixing: Mixing, kernel: Array, vectors: Sequence[Array]) -> Array:
        """Returns Delta at the kernel's points, as one real column per vector.

        G feels it through G^2, so it counts for less where it exceeds the energy scale.
        """
        baths = (self._split(mixing, vector)[0] for vector in (mixing.last[0], *vectors))
        present, *values = (kernel @ self._mesh.blurred(bath) for bath in baths)
        widths = np.abs(present.imag).min(axis=1, keepdims=True)
        rows = (np.array(values) / np.maximum(1, widths) ** 2).reshape(len(vectors), -1)
        return np.hstack([rows.real, rows.imag]).T

    def _seen(self, mixing: Mixing, kernel: Array, vectors: Sequence[Array]) -> Array:
        """Returns the ``_deltas`` of the vectors, with a row for each potential below them."""
        potentials = np.array([self._split(mixing, vector)[1] for vector in vectors])
        return np.vstack([self._deltas(mixing, kernel, vectors), potentials.T])

    def recorded(
        self,
        mixing: Mixing,
        gamma: Array,
        change: Array,
        noise: float = 0.0,
        potentials: Sequence[float] = (),
        next_potentials: Sequence[float] = (),
    ) -> Mixing:
        """Returns the history with one more iteration, which asks for Gamma + ``change``.

        The ``noise`` is the truncation's error, by which that answer may jump. Moves below it say
        little about the slowest mode.
        """
        if len(potentials) != mixing.potential_count:
            mixing = replace(mixing.without_history(), potential_count=len(potentials))
        position = np.append(gamma, potentials) / self._scale
        residual = np.append(change, np.subtract(next_potentials, potentials)) / self._scale
        if not mixing.last:
            return self._with_slowest_mode(replace(mixing, last=(position, residual)), noise)
        last_position, last_residual = mixing.last
        moves = (*mixing.moves, position - last_position)
        changes = (*mixing.changes, residual - last_residual)
        mixing = replace(mixing, last=(position, residual), moves=moves, changes=changes)
        mixing = self._with_slowest_mode(mixing.recent(DEPTH), noise)
        seen = self._seen(mixing, self._kernel, [residual, last_residual])
        size, last_size = np.abs(seen).max(axis=0)
        # A fast loop would have gained more than this without help: the old differences mislead.
        if mixing.slowest_mode < SLOW < size / (last_size or 1):
            return mixing.recent(1)
        return mixing

    def on_mesh(self, mixing: Mixing, mesh: Mesh) -> Mixing:
        """Returns the history with its steps of Gamma and of the residual on another mesh.

        Without them, the first moves there would pass their fast decay off as the slowest mode.
        """

        def moved(vector: Array) -> Array:
            gamma, potentials = self._split(mixing, vector)
            return np.append(Sampled(self._mesh, gamma).gamma(mesh.omega), potentials)

        moves, changes = (tuple(map(moved, each)) for each in (mixing.moves, mixing.changes))
        return replace(mixing.after_map_change(), moves=moves, changes=changes)

    def residual(self, mixing: Mixing) -> float:
        """Returns the last iteration's largest change of Delta(i w_n), over the energy scale."""
        return float(np.abs(self._deltas(mixing, self._kernel, mixing.last[1:])).max())

    def real_axis_residual(self, gamma: Array, next_gamma: Array) -> float:
        """Returns the largest change of Gamma, over the energy scale or over a higher peak."""
        change = self._mesh.blurred(next_gamma - gamma)
        height = self._mesh.blurred(gamma)
        return float(np.abs(change / np.maximum(self._scale, height)).max())

    def _with_slowest_mode(self, mixing: Mixing, noise: float) -> Mixing:
        """Returns the history with a new estimate of lambda, averaged with the last.

        The moves and changes give the Jacobian of F(x) - x within the span of the moves. They are
        taken on the Matsubara axis, where the map is closed.
        """
        if not mixing.moves:
            return mixing
        moves = self._seen(mixing, self._kernel, mixing.moves)
        changes = self._seen(mixing, self._kernel, mixing.changes)
        # Each move counts alike if it is well above the noise.
        weights = 1 / np.hypot(np.linalg.norm(moves, axis=0), noise / LEAST_SINGULAR + 1e-300)
        left, singular, right = np.linalg.svd(moves * weights, full_matrices=False)
        found = mixing.slowest_mode
        count = np.count_nonzero(singular > LEAST_SINGULAR * max(singular[0], 1))
        if count:
            slopes = left[:, :count].T @ (changes * weights) @ right[:count].T / singular[:count]
            found = max(0.0, 1 + float(np.linalg.eigvals(slopes).real.max()))
        mean = (mixing.slowest_mode + found) / 2  # one estimate is noisy
        return replace(mixing, slowest_mode=mean, slopes_seen=mixing.slopes_seen + 1)

    def is_drifting(self, mixing: Mixing) -> bool:
        """Returns whether the recent moves add up, as where a solution is about to vanish."""
        if not (mixing.moves and mixing.last):
            return False
        moves = self._seen(mixing, self._kernel, mixing.moves)
        return bool(
            np.linalg.norm(moves.sum(axis=1)) > DRIFTING * np.linalg.norm(moves, axis=0).sum()
        )

    def step(
        self, mixing: Mixing, to_bath: ArrayFunction = np.asarray, share: float = STEP_SHARE
    ) -> tuple[Array, Array]:
        """Returns the next Gamma and potentials: a ``share`` of the plain step, plus Anderson's
        extrapolation.

        ``to_bath`` undoes any change of Gamma's variables.
        """
        position, residual = mixing.last
        plain = position + share * residual
        extra = np.zeros_like(position)
        if mixing.moves:
            extra = self._extrapolation(mixing, share)
            # Anderson's step seeks a small residual, and would settle on an unstable point, or
            # where a solution has just vanished. Both show as a step against the plain loop.
            seen_extra, seen_residual = self._seen(mixing, self._kernel, [extra, residual]).T
            against = seen_extra @ seen_residual < -share / 2 * (seen_residual @ seen_residual)
            if against and mixing.slowest_mode > SLOW:
                extra = self._along_drift(mixing)
        _, potentials = self._split(mixing, plain)
        _, extra_potentials = self._split(mixing, extra)
        if not mixing.moves:  # a first guess of mu is worth less than Newton's step from it
            _, potentials = self._split(mixing, position + residual)
        present, plain, extrapolated = (
            to_bath(self._scale * self._split(mixing, vector)[0]) / self._scale
            for vector in (position, plain, plain + extra)
        )
        extra = extrapolated - plain
        plain = np.maximum(plain, (1 - share) * present)
        # A moving gap edge is linear in Gamma only while Gamma changes by a small part of itself.
        excess = max(1, (np.abs(extra) / (LINEAR * (plain + SMALL_GAMMA))).max())
        extra /= excess
        # Gamma shrinks by a factor and not by a difference, so that it stays positive.
        shrunk = plain * np.exp(np.minimum(extra, 0) / np.maximum(plain, 1e-300))
        gamma = np.where(extra > 0, plain + extra, shrunk)
        return self._scale * gamma, self._scale * (potentials + extra_potentials / excess)

    def whole_step(self, mixing: Mixing) -> tuple[Array, Array]:
        """Returns the Gamma and the potentials that the last iteration asked for, unmixed."""
        return self._split(mixing, self._scale * np.add(*mixing.last))

    def _along_drift(self, mixing: Mixing) -> Array:
        """Returns a step along the recent moves, at ``DRIFT_PACE`` times that of the plain loop."""
        drift = np.sum(mixing.moves[-DEPTH // 2 :], axis=0)
        seen, seen_residual = self._seen(mixing, self._kernel, [drift, mixing.last[1]]).T
        return DRIFT_PACE * drift * (seen @ seen_residual) / (seen @ seen + 1e-300)

    def _extrapolation(self, mixing: Mixing, share: float) -> Array:
        """Returns what Anderson's method adds to the plain step.

        That is -sum_i w_i (move_i + share change_i), where sum_i w_i change_i comes nearest to
        the last residual.
        """
        # The penalty on the move's length keeps noise from being taken for a very slow mode.
        penalty = (1 - SLOWEST) * self._seen(mixing, self._metric, mixing.moves)
        system = np.vstack([self._seen(mixing, self._metric, mixing.changes), penalty])
        wanted = np.append(
            self._seen(mixing, self._metric, mixing.last[1:]), np.zeros(len(penalty))
        )
        scale = np.linalg.norm(system, axis=0) + 1e-300
        weights = np.linalg.lstsq(system / scale, wanted, rcond=CUTOFF)[0] / scale
        return -weights @ (np.array(mixing.moves) + share * np.array(mixing.changes))
