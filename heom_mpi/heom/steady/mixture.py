"""The steady state, as the best mixture of the states that relax slowly.

Pinning the trace and some operators O_k at the rate E makes Lambda invertible. Its solutions for
each O_k as the source, and further inverse iterations, span the slow states. The mixture minimises

    |Lambda rho|^2 + (trust E)^2 |violation of detailed balance|^2.
"""

from collections.abc import Sequence

import numpy as np

from heom_mpi._types import Array, Operator, RealArray
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.parallel.tasks import Work

FURTHER_RATE = 0.03  # of E; inverse iteration goes on while it finds states slower than this
MOST_FURTHER_STATES = 16  # each costs a solve and a vector
FURTHER_RESIDUAL = 1e-4  # may be loose, since each state's true Lambda rho enters the mixture
USUAL_PASSES = 100  # over Lambda, of a solve


class SlowSpace:
    """The span of the slow states, as whole vectors on rank 0.

    ``vectors`` has one state with unit trace, and then traceless changes to it. ``products`` has
    each vector times the pinned generator. The first of the ``pinned`` operators gives the trace.
    """

    def __init__(self, space: Workspace, pinned: Sequence[Operator]) -> None:
        self._space = space
        self._system = system = space.system(None)
        self._rate = space.equations.pinning_rate
        self._whole = whole = slice(0, len(system))
        probes = np.array([system.probe(o, whole) for o in pinned])
        sources = np.array([system.at_tier_zero(o / np.trace(o @ o), whole) for o in pinned])
        # Both have only a few rows, those of the density matrix.
        self._top = np.flatnonzero(probes.any(axis=0) | sources.any(axis=0))
        self._probes = probes[:, self._top]
        self._sources = self._rate * sources[:, self._top]
        self._multiplicity = system.multiplicity(whole)
        self.vectors = self.products = np.zeros((0, len(system)), dtype=complex)

    def solve(self, start: Operator, guesses: Sequence[Array], tolerance: float) -> Work[float]:
        """Returns the largest residual, after solving for each pinned operator.

        The solves start from the ``guesses``, or else from the density matrix ``start``. A pair
        costs little more than one, so they go in pairs unless there is a group for each.
        """
        space = self._space
        count = len(self._sources)
        sources = np.zeros((count, len(self._system)), dtype=complex)
        sources[:, self._top] = self._sources
        if len(guesses) != count:
            guesses = [self._system.at_tier_zero(start, self._whole), *np.zeros_like(sources[1:])]
        width = 1 if count <= space.groups else 2
        parts = (slice(first, first + width) for first in range(0, count, width))
        found = yield [
            space.task(
                "steady_state", _solve, sources[part], guesses[part], tolerance, length=USUAL_PASSES
            )
            for part in parts
        ]
        self.vectors, self.products, residuals = map(np.concatenate, zip(*found, strict=True))
        return float(residuals.max())

    def extend(self) -> Work[None]:
        """Adds the slow states that no local operator tells apart, by inverse iteration."""
        changes = list(zip(self.vectors[1:], self.products[1:], strict=True))
        self.vectors = self.vectors[:1]
        self.products = self.products[:1]
        for change in changes:
            self._append_orthonormal(*change)
        source = self.vectors[1:].sum(axis=0)
        fast_in_a_row = 0
        for _ in range(MOST_FURTHER_STATES):
            solve = self._space.task(
                "steady_state", _solve, source[None], (), FURTHER_RESIDUAL, length=USUAL_PASSES
            )
            (found,) = yield [solve]
            vectors, products, _ = found
            # An inverse iteration magnifies a state by E over its rate.
            gain = self._rate * self._append_orthonormal(vectors[0], products[0])
            source = self.vectors[-1]
            fast_in_a_row = fast_in_a_row + 1 if gain * FURTHER_RATE < 1 else 0
            if fast_in_a_row == 2 or gain < FURTHER_RESIDUAL:
                break

    def _append_orthonormal(self, vector: Array, product: Array) -> float:
        """Returns the length of a vector's new and traceless part, which is appended normalised."""
        weights = np.zeros(len(self.vectors), dtype=complex)
        weights[0] = self._probes[0] @ vector[self._top]
        new = vector - weights[0] * self.vectors[0]
        for _ in range(2):
            # Overlaps are real, since all states are Hermitian. An unknown counts for its orbit.
            overlaps = (self.vectors[1:] @ (new.conj() * self._multiplicity)).real
            weights[1:] += overlaps
            new = new - overlaps @ self.vectors[1:]
        length = float(np.sqrt(np.vdot(new, new * self._multiplicity).real))
        if length > 0:
            self.products = np.vstack([self.products, (product - weights @ self.products) / length])
            self.vectors = np.vstack([self.vectors, new / length])
        return length

    def averages(self) -> Array:
        """Returns tr(O_k rho) of each vector, indexed (vector, k)."""
        return self.vectors[:, self._top] @ self._probes.T

    def stationarity(self) -> RealArray:
        """Returns a matrix R with |R c| = |Lambda sum_k c_k vector_k|, for any real weights c.

        It comes from a QR decomposition, since overlaps would lose the digits of a slow rate.
        """
        derivatives = self.products.copy()
        derivatives[:, self._top] -= self.averages() @ self._sources
        derivatives *= np.sqrt(self._multiplicity)
        return np.asarray(np.linalg.qr(derivatives.view(float).T, mode="r"))

    def best_weights(self, conditions: RealArray) -> tuple[RealArray, float]:
        """Returns the weights c that minimise |conditions c| with c_0 = 1, and the slowest rate.

        That rate is the least change of |conditions c| per unit change of the held averages.
        """
        inverse = np.linalg.pinv(conditions[:, 1:], rcond=1e-13)
        response = np.linalg.norm(self.averages()[1:, 1:].real.T @ inverse, 2)
        return np.append(1.0, -inverse @ conditions[:, 0]), 1 / float(response)

    def with_averages_of(self, density: Operator) -> Array:
        """Returns the mixture that has the pinned averages of a density matrix."""
        averages = self.averages().real
        wanted = (self._probes @ self._system.at_tier_zero(density, self._whole)[self._top]).real
        weights = np.linalg.lstsq(averages[1:, 1:].T, (wanted - averages[0])[1:], rcond=None)[0]
        return np.append(1.0, weights) @ self.vectors


def _solve(
    space: Workspace, sources: Array, guesses: Sequence[Array], tolerance: float
) -> tuple[Array, Array, Array]:
    """Returns the whole solutions for one source or two, their products and their residuals."""
    rows = space.generator(None)
    whole = space.group.whole
    own = [guess[rows.span] for guess in guesses]
    found = space.solve(rows, 0.0, list(sources[:, rows.span]), tolerance, guesses=own)
    return (
        np.array([whole(each.vector) for each in found]),
        np.array([whole(each.product) for each in found]),
        np.array([each.residual for each in found]),
    )
