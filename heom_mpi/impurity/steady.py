"""The steady state, as the best mixture of the states that relax slowly.

Pinning the trace and some operators O_k at the rate E makes Lambda invertible. Its solutions for
each O_k as the source, and further inverse iterations, span the slow states. The mixture minimises

    |Lambda rho|^2 + (trust E)^2 |violation of detailed balance|^2.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.hierarchy.system import System
from heom_mpi.krylov.backend import Solver
from heom_mpi.krylov.checked import Solved, solve_checked
from heom_mpi.krylov.rows import Rows

# Rates in units of the coupling E_0. Detailed balance costs Krylov spaces, so it is asked only below
# SLOW_RATE. Its weight grows from there to TRUST, which keeps the loop's map continuous.
SLOW_RATE, TRUST = 0.25, 0.7
BALANCED_RATE = 0.2  # a state that it fixes feels the bath's errors like one with this rate
FURTHER_RATE = 0.03  # inverse iteration goes on while it finds states slower than this
MOST_FURTHER_STATES = 16
FURTHER_RESIDUAL = 1e-4  # may be loose, since each state's true Lambda rho enters the mixture


@dataclass(frozen=True, eq=False)
class SteadyState:
    """``rate`` is the smallest at which a held average is restored; None if none was held."""

    density: Array
    first_level: Array  # tr(a_f† rho_j), indexed (f, j)
    residual: float
    rate: float | None
    failures: tuple[str, ...]


class SlowStates:
    """One state with unit trace, and traceless changes to it. Vectors are this rank's parts."""

    def __init__(
        self, system: System, rows: Rows, solver: Solver, pinned: Sequence[Array], rate: float
    ) -> None:
        self._system, self._rows, self._solver, self._rate = system, rows, solver, rate
        self._sources = np.array([self._own(system.at_top(o / np.trace(o @ o))) for o in pinned])
        self._probes = np.array([self._own(system.probe(o)) for o in pinned])
        self._multiplicity = system.reduction.members[rows.span]
        self.vectors: list[Array] = []

    def _own(self, vector: Array) -> Array:
        return (vector.real if self._rows.is_real else vector)[self._rows.span]

    def solve(self, start: Array, earlier: list[Solved], tolerance: float) -> list[Solved]:
        """Solve for each pinned operator, from the earlier solutions or from a local state."""
        guesses = [self._own(self._system.at_top(start)), *(0 * self._sources[1:])]
        if len(earlier) == len(guesses):
            guesses = [solved.vector for solved in earlier]
        found = [
            solve_checked(self._solver, self._rows, 0.0, self._rate * source, guess, tolerance)
            for source, guess in zip(self._sources, guesses, strict=True)
        ]
        self.vectors = [solved.vector for solved in found]
        return found

    def _extend(self) -> tuple[bool, int]:
        """Add the slow states that no local operator tells apart.

        Returns whether there were any, and the iterations taken.
        """
        changes, self.vectors = self.vectors[1:], self.vectors[:1]
        for change in changes:
            self._append_orthonormal(change)
        source, energy, fast, iterations = np.sum(self.vectors[1:], axis=0), self._rate, 0, 0
        for _ in range(MOST_FURTHER_STATES):
            solved = solve_checked(
                self._solver, self._rows, 0.0, source, 0 * source, FURTHER_RESIDUAL
            )
            iterations += solved.iterations
            gain, source = self._append_orthonormal(solved.vector), self.vectors[-1]
            fast = fast + 1 if self._rows.group.any(gain * FURTHER_RATE * energy < 1) else 0
            if fast == 2 or self._rows.group.any(gain * energy < FURTHER_RESIDUAL):
                break
        return len(self.vectors) > 1 + len(changes) + fast, iterations

    def _append_orthonormal(self, vector: Array) -> float:
        """Append the part that is new and traceless, normalised. Returns its length."""
        trace = self._rows.group.sum(self._probes[0] @ vector)
        vector = vector - trace * self.vectors[0]
        for _ in range(2):
            for other in self.vectors[1:]:
                vector = vector - self._overlaps(other, vector) * other
        length = float(np.sqrt(self._overlaps(vector, vector)))
        if length > 0:
            self.vectors.append(vector / length)
        return length

    def _overlaps(self, left: Array, right: Array) -> Array:
        """Real, since all states are Hermitian; each unknown counts for its whole orbit."""
        return self._rows.group.sum(((left.conj() * self._multiplicity) @ right.T).real)

    def whole(self, vector: Array) -> Array:
        return self._system.expand(self._rows.group.whole(vector, len(self._system)))

    def mixture(
        self, further: bool, violations: Callable[[bool], Array | None]
    ) -> tuple[Array, float | None, int]:
        """The best state, the rate that restores it, and the iterations that it took.

        ``violations`` gives each vector's violations of detailed balance as a row, if it can. It is
        told whether the search for ``further`` states found any.
        """
        if len(self.vectors) == 1:
            return self.vectors[0], None, 0
        weights, rate = self._least_squares(None)
        trust, iterations = TRUST * (self._rate - rate / SLOW_RATE), 0
        if self._rows.group.any(trust > 0):
            found, iterations = self._extend() if further else (False, 0)
            missed = violations(found)
            weights, restored = self._least_squares(None if missed is None else trust * missed)
            rate = min(restored, max(rate, BALANCED_RATE * self._rate))
        return weights @ np.array(self.vectors), rate, iterations

    def _least_squares(self, penalties: Array | None) -> tuple[Array, float]:
        vectors = np.array(self.vectors)
        averages = self._rows.group.sum(vectors @ self._probes.T)
        moved = np.array([self._rows.multiply(vector) for vector in vectors])
        moved -= self._rate * averages @ self._sources
        system = self._triangle(moved)
        system = system if penalties is None else np.vstack([system, penalties.T])
        inverse = np.linalg.pinv(system[:, 1:], rcond=1e-13)
        response = np.linalg.norm(averages[1:, 1:].real.T @ inverse, 2)
        return np.append(1.0, -inverse @ system[:, 0]), 1 / float(response)

    def _triangle(self, vectors: Array) -> Array:
        """R with |R c| = |c . vectors|. Their overlaps would lose the digits of a slow rate."""
        group, count = self._rows.group, len(vectors)
        scaled = np.ascontiguousarray(vectors * np.sqrt(self._multiplicity)).view(float)
        own = np.linalg.qr(scaled.T, mode="r")
        stacked = np.zeros((group.size, count, count))
        stacked[group.rank, : len(own)] = own
        return group.sum(stacked).reshape(-1, count)
