"""A tabulated spectrum, joined by straight lines, and its exact Hilbert transform."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Points

MULTIPOLES = 36  # the series converges like 3^-n where it is used
PAIRS_PER_PASS = 2**19  # of a point and a node; more take memory, and fewer more passes
SERIES_BELOW = 0.01  # above it a logarithm keeps its digits, and below it six terms are exact
MOST_PASSES = 150  # of thinning; each drops up to a sixth of the nodes, so a million take 30


@dataclass(frozen=True, eq=False)
class PiecewiseLinear:
    """A function that is linear between ascending nodes and zero outside them.

    ``values`` may have further axes after the first.
    """

    nodes: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        """Returns f(x), indexed (x, ...) with the further axes of the values."""
        columns = [np.interp(x, self.nodes, column, 0, 0) for column in self._flat.T]
        return np.stack(columns, axis=-1).reshape(len(x), *self.values.shape[1:])

    @property
    def _flat(self) -> Array:
        """Returns the values, indexed (node, column)."""
        return self.values.reshape(len(self.nodes), -1)

    def thinned(self, most: int) -> tuple["PiecewiseLinear", float]:
        """Returns the table on ``most`` of its nodes, and its largest change over its peak.

        The integrals of f(x) and x f(x) are kept exactly, however jagged f is, and a column that
        is nowhere negative stays so.
        """
        if len(self.nodes) <= most:
            return self, 0.0
        nodes = self.nodes
        values = self._flat
        is_positive = (values.real >= 0).all(axis=0) & ~values.imag.any(axis=0)
        for first in 2 + np.arange(MOST_PASSES) % 3:
            if len(nodes) > most:
                nodes, values = _fewer_nodes(nodes, values, first, len(nodes) - most, is_positive)
        thinned = PiecewiseLinear(nodes, values.reshape(-1, *self.values.shape[1:]))
        change = np.abs(thinned(self.nodes) - self.values).max()
        return thinned, float(change / (np.abs(self.values).max() or 1))

    def moments(self, count: int, center: float = 0.0, unit: float = 1.0) -> Array:
        """Returns int f(x) ((x - center) / unit)^n dx for n < count."""
        moments = unit * _moments((self.nodes - center) / unit, self._flat, count)
        return moments.reshape(count, *self.values.shape[1:])

    @cached_property
    def _panels(self) -> "_Panels":
        return _Panels(self.nodes, self._flat)

    def hilbert(self, z: Points) -> Array:
        """Returns int f(x) / (z - x) dx for Im z >= 0."""
        z = z.real + 1j * np.maximum(z.imag, 1e-14 * np.ptp(self.nodes) / 2)
        parts = np.array_split(z, 1 + len(z) * len(self.nodes) // PAIRS_PER_PASS)
        result = np.concatenate([self._panels.hilbert(part) for part in parts])
        return result.reshape(len(z), *self.values.shape[1:])


class _Panels:
    """A table of N segments, cut into about sqrt(N) panels of equally many.

    From a distance a panel acts through its multipoles, so most points need few segments or none.
    """

    def __init__(self, nodes: Array, values: Array) -> None:
        segments = len(nodes) - 1
        per_panel = max(math.isqrt(segments), MULTIPOLES)
        rows = np.arange(0, segments, per_panel)[:, None] + np.arange(min(per_panel, segments) + 1)
        rows = np.minimum(rows, segments)  # the last panel is filled up with segments of no width
        self._nodes = nodes[rows]
        self._values = values[rows]
        self._centers = (self._nodes[:, -1] + self._nodes[:, 0]) / 2
        self._radii = (self._nodes[:, -1] - self._nodes[:, 0]) / 2
        scaled = (self._nodes - self._centers[:, None]) / self._radii[:, None]
        self._multipoles = _moments(scaled, self._values, MULTIPOLES).swapaxes(0, 1) + 0j

    def hilbert(self, z: Points) -> Array:
        """Returns int f(x) / (z - x) dx for Im z > 0, indexed (point, column)."""
        ratio = self._radii / (z[:, None] - self._centers)
        point, panel = np.nonzero(np.abs(ratio) > 1 / 3)
        ratio[point, panel] = 0
        total = np.zeros((len(z), self._values.shape[-1]), dtype=complex)
        power = ratio.copy()
        for multipole in self._multipoles:
            total += power @ multipole
            power *= ratio
        np.add.at(total, point, _by_segments(z[point], self._nodes[panel], self._values[panel]))
        return total


def _moments(nodes: Array, values: Array, count: int) -> Array:
    """Returns int f(x) x^n dx for n < count, by exact Gauss quadrature, indexed (..., n, column).

    The ``nodes`` are indexed (..., node), and the ``values`` (..., node, column).
    """
    widths = np.diff(nodes)
    total = np.zeros((*nodes.shape[:-1], count, values.shape[-1]), np.result_type(values, float))
    for point, weight in zip(*np.polynomial.legendre.leggauss(count // 2 + 1), strict=True):
        share = (1 + point) / 2
        powers = np.polynomial.polynomial.polyvander(nodes[..., :-1] + share * widths, count - 1)
        heights = (1 - share) * values[..., :-1, :] + share * values[..., 1:, :]
        total += powers.swapaxes(-1, -2) @ (heights * widths[..., None] * weight / 2)
    return total


def hat_transforms(nodes: Array, z: Points) -> Array:
    """Returns the matrix K (point, node) with int f(x) / (z - x) dx = K @ f(nodes), at Im z > 0."""
    flat, ramp = _segment_integrals(z, nodes)
    return np.pad(flat - ramp, ((0, 0), (0, 1))) + np.pad(ramp, ((0, 0), (1, 0)))


def _by_segments(z: Points, nodes: Array, values: Array) -> Array:
    """Returns int f(x) / (z - x) dx, where each point z has its own row of nodes and of values."""
    flat, ramp = _segment_integrals(z, nodes)
    return (flat[:, None] @ values[:, :-1] + ramp[:, None] @ np.diff(values, axis=1))[:, 0]


def _segment_integrals(z: Points, nodes: Array) -> tuple[Array, Array]:
    """Returns int f(x) / (z - x) dx over each segment, for f = 1 and for a ramp from 0 to 1.

    They are L and (1 + 1/u) L - 1, with u = width / (z - right end) and L = ln(1 + u). Short
    segments use the series in u, so that steps and logarithmic meshes lose no digits.
    """
    offsets = z[:, None] - nodes
    u = np.diff(nodes) / offsets[:, 1:]
    ramp = u * (1 / 2 - u * (1 / 6 - u * (1 / 12 - u * (1 / 20 - u * (1 / 30 - u / 42)))))
    flat = u * (1 - u * (1 / 2 - u * (1 / 3 - u * (1 / 4 - u * (1 / 5 - u / 6)))))
    is_long = np.abs(u) > SERIES_BELOW
    ratio = offsets[:, :-1][is_long] / offsets[:, 1:][is_long]
    flat[is_long] = np.log(ratio)
    ramp[is_long] = ratio / u[is_long] * flat[is_long] - 1
    return flat, ramp


def _fewer_nodes(
    x: Array, values: Array, first: int, excess: int, is_positive: Array
) -> tuple[Array, Array]:
    """Returns the table without up to ``excess`` of the nodes first, first + 3, first + 6, ...

    Those go that lie closest to the line between their neighbours. The triangle between a node and
    that line is shared among the two neighbours so that its area and its center stay. This is the
    lifting step of Sweldens, SIAM J. Math. Anal. 29, 511 (1998).
    """
    k = np.arange(first, len(x) - 2, 3)
    gap = (x[k + 1] - x[k - 1])[:, None]
    span = (x[k + 2] - x[k - 2])[:, None]
    position = (x[k] - x[k - 1])[:, None] / gap
    line = (1 - position) * values[k - 1] + position * values[k + 1]
    area = (values[k] - line) * gap / 2
    to_right = (x[k] - x[k - 2])[:, None] / span
    left = values[k - 1] + (1 - to_right) * area * 2 / (x[k + 1] - x[k - 2])[:, None]
    right = values[k + 1] + to_right * area * 2 / (x[k + 2] - x[k - 1])[:, None]

    cheapest = np.argsort(np.abs(area * span).max(axis=1), kind="stable")[: (len(k) + 1) // 2]
    stays_positive = (np.minimum(left.real, right.real)[:, is_positive] >= 0).all(axis=1)
    chosen = cheapest[stays_positive[cheapest]][:excess]
    values = values.copy()
    values[k[chosen] - 1] = left[chosen]
    values[k[chosen] + 1] = right[chosen]
    return np.delete(x, k[chosen]), np.delete(values, k[chosen], axis=0)
