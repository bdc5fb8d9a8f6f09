"""The steady state, as the best mixture of the states that relax slowly.

Pinning the trace and some operators O_k at the rate E makes Lambda invertible. Its solutions for
each O_k as the source, and further inverse iterations, span the slow states. The mixture minimises

    |Lambda rho|^2 + (trust E)^2 |violation of detailed balance|^2.
"""

from collections.abc import Callable, Sequence

import numpy as np

from heom_mpi._types import Array
from heom_mpi.hierarchy.system import System
from heom_mpi.krylov.checked import LinearSolution
from heom_mpi.krylov.teams import Task, Teams
from heom_mpi.matrix.rows import Rows
from heom_mpi.steady.slow_states import BALANCED_RATE

# Rates in units of the coupling E_0. Each stage of detailed balance costs Krylov spaces, so it is
# used only below its rate. Its weight grows from there to TRUST, so a loop's map is continuous.
SLOW_RATES, TRUST = (0.25, 0.1), 0.7
FURTHER_RATE = 0.03  # inverse iteration goes on while it finds states slower than this
MOST_FURTHER_STATES = 16  # each costs a solve and a vector
FURTHER_RESIDUAL = 1e-4  # may be loose, since each state's true Lambda rho enters the mixture


class SlowSpace:
    """One state with unit trace, and traceless changes to it. Vectors are this rank's parts."""

    def __init__(
        self, system: System, rows: Rows, teams: Teams, pinned: Sequence[Array], rate: float
    ) -> None:
        self._system, self._rows, self._teams, self._rate = system, rows, teams, rate
        self._sources = np.array([system.at_top(o / np.trace(o @ o), rows.span) for o in pinned])
        self._probes = np.array([system.probe(o, rows.span) for o in pinned])
        self._multiplicity = system.multiplicity(rows.span)
        self._group = rows.group
        self.vectors: list[Array] = []
        self.is_balanced = False  # whether the mixture needed detailed balance

    def solve(
        self, start: Array, earlier: list[LinearSolution], tolerance: float
    ) -> list[LinearSolution]:
        """Solve for each pinned operator, from the earlier solutions or from a local state."""
        guesses = [self._system.at_top(start, self._rows.span), *(0 * self._sources[1:])]
        if len(earlier) == len(guesses):
            guesses = [solved.vector for solved in earlier]
        sources = list(self._rate * self._sources)
        tasks = [
            Task(shift=0.0, sources=sources[pair], guesses=guesses[pair], tolerance=tolerance)
            for pair in (slice(first, first + 2) for first in range(0, len(sources), 2))
        ]
        found = [solved for pair in self._teams.solve(tasks) for solved in pair]
        self.vectors = [solved.vector for solved in found]
        return found

    def _extend(self) -> int:
        """Add the slow states that no local operator tells apart. Returns the iterations."""
        changes, self.vectors = self.vectors[1:], self.vectors[:1]
        for change in changes:
            self._append_orthonormal(change)
        source, rate, fast, iterations = np.sum(self.vectors[1:], axis=0), self._rate, 0, 0
        for _ in range(MOST_FURTHER_STATES):
            task = Task(shift=0.0, sources=[source], tolerance=FURTHER_RESIDUAL)
            ((solved,),) = self._teams.solve([task])
            iterations += solved.iterations
            gain, source = self._append_orthonormal(solved.vector), self.vectors[-1]
            fast = fast + 1 if self._rows.group.any(gain * FURTHER_RATE * rate < 1) else 0
            if fast == 2 or self._rows.group.any(gain * rate < FURTHER_RESIDUAL):
                break
        return iterations

    def _append_orthonormal(self, vector: Array) -> float:
        """Append the part that is new and traceless, normalised. Returns its length."""
        trace = self._group.sum(self._probes[0] @ vector)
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
        return self._group.sum((left.conj() * right).real @ self._multiplicity)

    def mixture(
        self, further: bool, precaution: bool, violations: Sequence[Callable[[], Array]]
    ) -> tuple[Array, float, int]:
        """The best state, the rate that restores it, and the iterations that it took.

        Each of ``violations`` gives a row of conditions per vector, and is called only if the ones
        before it leave something slow. ``further`` adds the states that no pinned operator shows.
        As a ``precaution``, detailed balance is used only below the lowest of its rates.
        """
        if len(self.vectors) == 1:
            return self.vectors[0], np.inf, 0
        iterations, system = 0, self._stationarity()
        weights, rate = self._least_squares(system)
        plain = slowest = rate
        for stage, (conditions, slow) in enumerate(zip(violations, SLOW_RATES, strict=False)):
            trust = TRUST * (self._rate - slowest / (SLOW_RATES[-1] if precaution else slow))
            if not self._rows.group.any(trust > 0):
                break
            if further and stage == 0:
                iterations, system = self._extend(), self._stationarity()
            system, self.is_balanced = np.vstack([system, trust * conditions().T]), True
            weights, rate = self._least_squares(system)
            slowest = min(rate, float(np.linalg.norm(system[:, 1:], -2))) if further else rate
        rate = min(rate, max(plain, BALANCED_RATE * self._rate))
        return weights @ np.array(self.vectors), rate, iterations

    def _averages(self) -> Array:
        return self._group.sum(np.array(self.vectors) @ self._probes.T)

    def _stationarity(self) -> Array:
        """A matrix whose product with some weights has the norm of Lambda times their mixture."""
        moved = np.array([self._rows.multiply(vector) for vector in self.vectors])
        return self._triangle(moved - self._rate * self._averages() @ self._sources)

    def _least_squares(self, system: Array) -> tuple[Array, float]:
        """The weights, and the smallest rate at which the system restores a pinned average."""
        inverse = np.linalg.pinv(system[:, 1:], rcond=1e-13)
        response = np.linalg.norm(self._averages()[1:, 1:].real.T @ inverse, 2)
        return np.append(1.0, -inverse @ system[:, 0]), 1 / float(response)

    def _triangle(self, vectors: Array) -> Array:
        """R with |R c| = |c . vectors|. Their overlaps would lose the digits of a slow rate."""
        scaled, count = vectors * np.sqrt(self._multiplicity), len(vectors)
        own = np.linalg.qr(np.vstack([scaled.view(float).T, np.zeros((count, count))]), mode="r")
        return np.asarray(np.linalg.qr(self._group.whole(own), mode="r"))
