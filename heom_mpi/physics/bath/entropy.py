"""The positive spectrum of greatest entropy that meets some linear conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.bath.matrices import adjoint, eigen, hermitian_basis, with_eigenvalues

MOST_NEWTON_STEPS = 60
LONGEST_STEP = 3.0  # the most by which one step may raise ln Gamma
OVERSHOOT = 0.6  # of the slope at a step's start; more accepts steps that gain little
SETTLED = 1e-8  # the relative change of the weights at which Newton's method ends
SHORTEST_STEP = 1e-6  # of a full Newton step; the line search gives up below it


@dataclass(frozen=True, eq=False, kw_only=True)
class Entropy:
    """The problem of finding weights near a ``prior`` for which rows . weights = wanted.

    There is one weight at each frequency, a positive Hermitian matrix. With the prior written as m
    L^2, where m is its mean eigenvalue, the solution has the form

        weight = m L exp(u) L,   u = freedom L (lambda . rows) L.

    The Lagrange multipliers lambda minimise the convex dual,

        sum m tr exp(u) / freedom - lambda . wanted + (noise lambda)^2 / 2.
    """

    rows: Array  # (condition, frequency)
    prior: Array  # (frequency, flavour, flavour)
    freedom: Array  # at each frequency; where it is larger, the weight leaves the prior more easily
    noise: float  # the standard error of each condition

    @cached_property
    def _mass(self) -> Array:
        """Returns the prior's mean eigenvalue m at each frequency."""
        return np.maximum(np.trace(self.prior, axis1=1, axis2=2).real / self.prior.shape[-1], 0)

    @cached_property
    def _root(self) -> Array:
        """Returns L = sqrt(prior / m) at each frequency."""
        values, directions = eigen(self.prior)
        shares = np.maximum(values, 0) / np.maximum(self._mass, 1e-300)[:, None]
        return with_eigenvalues(np.sqrt(shares), directions)

    def _exponent(self, multipliers: Array) -> Array:
        """Returns u = freedom L (lambda . rows) L, for the multipliers lambda."""
        field = np.tensordot(self.rows.T, multipliers, 1)
        return self.freedom[:, None, None] * (self._root @ field @ self._root)

    def _weights(self, exponent: Array) -> Array:
        """Returns m L exp(u) L, for the exponent u."""
        values, directions = eigen(exponent)
        return with_eigenvalues(self._mass[:, None] * np.exp(values), self._root @ directions)

    def maximised(self, wanted: Array, start: Array | None = None) -> tuple[Array, Array]:
        """Returns the weights of greatest entropy and their multipliers, by Newton's method.

        ``start`` is a guess of the multipliers.
        """
        multipliers = np.zeros_like(wanted) if start is None else start
        exponent = self._exponent(multipliers)
        weights = self._weights(exponent)

        def slope_at(weights: Array, multipliers: Array) -> Array:
            return np.tensordot(self.rows, weights, 1) - wanted + self.noise**2 * multipliers

        for _ in range(MOST_NEWTON_STEPS):
            slope = slope_at(weights, multipliers)
            step = -self._divided_by_hessian(slope, exponent, weights)
            change = self._exponent(step)
            rises = eigen(change)[0]
            sizes = np.trace(weights, axis1=1, axis2=2).real
            if sizes @ np.abs(rises).max(axis=1) < SETTLED * sizes.sum():
                break
            length = min(1.0, LONGEST_STEP / max(rises.max(), 1e-300))
            while length > SHORTEST_STEP:
                trial = self._weights(exponent + length * change)
                ahead = slope_at(trial, multipliers + length * step)
                if np.vdot(step, ahead + OVERSHOOT * slope).real <= 0:
                    break
                length /= 2
            else:
                break
            multipliers = multipliers + length * step
            exponent = exponent + length * change
            weights = trial
        return weights, multipliers

    def _divided_by_hessian(self, slope: Array, exponent: Array, weights: Array) -> Array:
        """Returns the inverse of the dual's Hessian times its slope.

        The Hessian itself would lose all digits. So the conditions are first whitened, by the
        singular vectors of the root of the Hessian for scalar weights.
        """
        size = weights.shape[-1]
        mean = self.freedom * np.trace(weights, axis1=1, axis2=2).real / size
        root = np.linalg.qr((self.rows * np.sqrt(mean)).T, mode="r")
        _, singular, whitening = np.linalg.svd(root, full_matrices=False)
        whitening = whitening / np.hypot(singular, self.noise)[:, None]
        whitened = np.tensordot(whitening, slope, 1)
        if size > 1:
            basis = hermitian_basis(size)
            rows = whitening @ self.rows
            pairs = (rows[:, None] * rows).reshape(-1, rows.shape[1])
            blocks = pairs @ self._curvature(exponent, basis).reshape(rows.shape[1], -1)
            blocks = blocks.reshape(len(rows), len(rows), size**2, size**2).swapaxes(1, 2)
            hessian = blocks.reshape(whitened.size, -1)
            hessian += np.kron(self.noise**2 * whitening @ whitening.T, np.eye(size**2))
            parts = np.einsum("amn,pnm->pa", basis, whitened).real
            solved = np.linalg.solve(hessian + 1e-14 * np.eye(whitened.size), parts.ravel())
            whitened = np.tensordot(solved.reshape(parts.shape), basis, 1)
        return np.tensordot(whitening.T, whitened, 1)

    def _curvature(self, exponent: Array, basis: Array) -> Array:
        """Returns d weight / d (lambda . rows) in this basis, by the divided differences of exp."""
        values, directions = eigen(exponent)
        gaps = np.maximum(np.abs(values[:, :, None] - values[:, None]), 1e-12)
        slopes = np.exp(np.maximum(values[:, :, None], values[:, None])) * -np.expm1(-gaps) / gaps
        frame = (self._root @ directions)[:, None]
        seen = adjoint(frame) @ basis @ frame * np.sqrt(slopes)[:, None]
        seen = seen.reshape(len(values), len(basis), -1)
        return (self._mass * self.freedom)[:, None, None] * (seen @ adjoint(seen)).real
