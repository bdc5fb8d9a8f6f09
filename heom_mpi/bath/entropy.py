"""The positive spectrum of greatest entropy that meets some linear conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.lorentzians import adjoint, eigen, with_eigenvalues

MOST_NEWTON_STEPS, LONGEST_STEP = 60, 3.0  # the latter in ln Gamma
OVERSHOOT = 0.6  # of the slope at a step's start; more accepts steps that gain little
SETTLED, SHORTEST_STEP = 1e-8, 1e-6  # a relative change of the weights, and a share of a step


def hermitian_basis(size: int) -> Array:
    """Orthonormal Hermitian matrices, indexed (number, row, column)."""
    units = np.eye(size * size).reshape(-1, size, size)
    return ((1 + 1j) * units + (1 - 1j) * units.swapaxes(1, 2)) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Entropy:
    """Weights m L exp(u) L, where the ``prior`` is m L^2 and u = freedom L (lambda . rows) L.

    Weights are Hermitian matrices, and m is the prior's mean eigenvalue. The multipliers lambda
    minimise the convex dual, sum m tr exp(u) / freedom - lambda . wanted + (noise lambda)^2 / 2.
    """

    rows: Array  # (condition, frequency)
    prior: Array  # (frequency, flavour, flavour)
    freedom: Array
    noise: float

    @cached_property
    def _mass(self) -> Array:
        return np.maximum(np.trace(self.prior, axis1=1, axis2=2).real / self.prior.shape[-1], 0)

    @cached_property
    def _root(self) -> Array:
        values, directions = eigen(self.prior)
        shares = np.maximum(values, 0) / np.maximum(self._mass, 1e-300)[:, None]
        return with_eigenvalues(np.sqrt(shares), directions)

    def _exponent(self, multipliers: Array) -> Array:
        field = np.tensordot(self.rows.T, multipliers, 1)
        return self.freedom[:, None, None] * (self._root @ field @ self._root)

    def _weights(self, exponent: Array) -> Array:
        values, directions = eigen(exponent)
        return with_eigenvalues(self._mass[:, None] * np.exp(values), self._root @ directions)

    def maximised(self, wanted: Array, start: Array | None = None) -> tuple[Array, Array]:
        """The weights and their multipliers, by Newton's method."""
        multipliers = np.zeros_like(wanted) if start is None else start
        exponent = self._exponent(multipliers)
        weights = self._weights(exponent)

        def slope_at(weights: Array, multipliers: Array) -> Array:
            return np.tensordot(self.rows, weights, 1) - wanted + self.noise**2 * multipliers

        for _ in range(MOST_NEWTON_STEPS):
            slope = slope_at(weights, multipliers)
            step = -self._divided_by_hessian(slope, exponent, weights)
            change = self._exponent(step)
            rises, sizes = eigen(change)[0], np.trace(weights, axis1=1, axis2=2).real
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
            multipliers, exponent = multipliers + length * step, exponent + length * change
            weights = trial
        return weights, multipliers

    def _divided_by_hessian(self, slope: Array, exponent: Array, weights: Array) -> Array:
        """In the singular vectors of the trace's root; the Hessian itself would lose all digits."""
        size = weights.shape[-1]
        mean = self.freedom * np.trace(weights, axis1=1, axis2=2).real / size
        root = np.linalg.qr((self.rows * np.sqrt(mean)).T, mode="r")
        _, singular, turn = np.linalg.svd(root, full_matrices=False)
        turn = turn / np.hypot(singular, self.noise)[:, None]
        turned = np.tensordot(turn, slope, 1)
        if size > 1:
            basis, rows = hermitian_basis(size), turn @ self.rows
            pairs = (rows[:, None] * rows).reshape(-1, rows.shape[1])
            blocks = pairs @ self._curvature(exponent, basis).reshape(rows.shape[1], -1)
            blocks = blocks.reshape(len(rows), len(rows), size**2, size**2).swapaxes(1, 2)
            hessian = blocks.reshape(turned.size, -1)
            hessian += np.kron(self.noise**2 * turn @ turn.T, np.eye(size**2))
            parts = np.einsum("amn,pnm->pa", basis, turned).real
            solved = np.linalg.solve(hessian + 1e-14 * np.eye(turned.size), parts.ravel())
            turned = np.tensordot(solved.reshape(parts.shape), basis, 1)
        return np.tensordot(turn.T, turned, 1)

    def _curvature(self, exponent: Array, basis: Array) -> Array:
        """d weight / d (lambda . rows), with the divided differences of exp."""
        values, directions = eigen(exponent)
        gaps = np.maximum(np.abs(values[:, :, None] - values[:, None]), 1e-12)
        slopes = np.exp(np.maximum(values[:, :, None], values[:, None])) * -np.expm1(-gaps) / gaps
        frame = (self._root @ directions)[:, None]
        seen = adjoint(frame) @ basis @ frame * np.sqrt(slopes)[:, None]
        seen = seen.reshape(len(values), len(basis), -1)
        return (self._mass * self.freedom)[:, None, None] * (seen @ adjoint(seen)).real
