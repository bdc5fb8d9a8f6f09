"""Compare a file's Re Delta with its Gamma, by the Kramers-Kronig relation.

The solver takes Re Delta from Gamma. The remainder

    R(w) = Re Delta(w) - P int_window dx Gamma(x) / (pi (w - x))

is what it would lose. A constant R is a level of the impurity. One that varies comes from weight
outside the window, or from columns that are not Re Delta and Im Delta of one function.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from heom_mpi._types import Array, IntArray, RealGrid
from heom_mpi.errors import InputError
from heom_mpi.io.formats.notices import Notify
from heom_mpi.physics.bath.matrices import hermitian_part
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.shapes import Source

# R may be this share of |Delta| at the Fermi level plus the distance from there, and then changes
# G by about this share. A smaller one refuses more windows that cut a faint tail.
NEGLIGIBLE = 5e-4
# Of the bath's strength: no coarse mesh or noise excuses a larger R in a quarter of the bins. A
# larger share passes meshes that miss Gamma's peaks.
MOST_ERROR = 0.03
POINTS = 360  # at which R is sampled
BINS = 9  # of those points; the median in each ignores singular ones
STANDARD_ERRORS = 5.0  # by which noise may move a bin's median
# A tail is Gamma(edge) / (1 + s)^2, at the distance s from the edge in units of its length.
TAIL_DISTANCES = np.geomspace(1, 1000, 140) - 1
TAIL_LENGTHS = np.geomspace(1e-3, 1, 120)  # those that are tried, in widths of the window
MOST_IN_TAILS = 0.5  # of the weight in the window; heavier tails would be a guess at the band


def with_real_part(
    omega: RealGrid,
    delta: Array,
    gamma: PiecewiseLinear,
    source: Source,
    notify: Notify,
    *,
    mu: float,
    ends_at_window: bool,
) -> tuple[PiecewiseLinear, Source]:
    """Returns Gamma and its source with all that the matrices ``delta`` add by their real part.

    That is the tails and the level of ``checked_real_part``, and the |R| that they leave over.
    """
    whole, level = checked_real_part(omega, delta, gamma, mu=mu, ends_at_window=ends_at_window)
    if len(whole.nodes) > len(gamma.nodes):
        notify("Gamma goes on beyond the window like 1/w^2, as Re Delta shows")
    largest = np.abs(delta - level).max()
    if len(omega) < BINS:  # so few rows cannot show what lies between them
        unexplained = PiecewiseLinear(omega, np.full(len(omega), largest))
    else:
        rows = _sampled_rows(omega, gamma)
        misses = hermitian_part(delta[rows]) - level - _real_part(whole, omega[rows])
        # At a step of Gamma, R is as large as rounding makes it.
        sizes = np.minimum(np.abs(misses).max(axis=(1, 2)), largest)
        unexplained = PiecewiseLinear(omega[rows], sizes)
    return whole, replace(source.with_constant(level), unexplained=unexplained)


def checked_real_part(
    omega: RealGrid,
    delta: Array,
    gamma: PiecewiseLinear,
    *,
    mu: float = 0.0,
    ends_at_window: bool = False,
) -> tuple[PiecewiseLinear, Array]:
    """Returns Gamma and the level h with which Delta(w) = h + int dx Gamma(x) / (pi (w - x + i0)).

    ``delta`` has the file's numbers or matrices at the ascending ``omega``, and ``gamma`` is their
    spectral part. It comes back as it is, unless Re Delta shows that the window cuts tails like
    1/w^2, as a Lorentzian or a broadening has; then it has those. ``ends_at_window`` rules them
    out. The level is a matrix, and exactly zero unless the data need it. The check is strictest
    near the Fermi level ``mu``.

    Raises an InputError if no level and no such tails explain Re Delta.
    """
    size = 1 if delta.ndim == 1 else delta.shape[-1]
    matrices = PiecewiseLinear(gamma.nodes, gamma.values.reshape(-1, size, size))
    remainder = _Remainder.of(omega, delta.reshape(-1, size, size), matrices, mu)
    with_tails = (False,) if ends_at_window else (False, True)
    for has_level, has_tails in product((False, True), with_tails):
        lengths = np.zeros(2)
        from_tails = np.zeros_like(remainder.values)
        if has_tails:
            lengths, from_tails = remainder.best_tails(matrices, has_level)
        unexplained = remainder.values - from_tails
        level = remainder.level_in(unexplained) if has_level else np.zeros((size, size))
        if remainder.allows(unexplained - level).all():
            is_needed = ~remainder.allows(unexplained)
            return _with_tails(gamma, lengths), np.where(is_needed, level, 0)
    raise InputError(remainder.complaint(matrices))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Remainder:
    """R in each bin of the frequencies ``points``, and how large it may be there."""

    points: Array
    given: Array  # Re Delta, in each bin
    values: Array
    allowed: Array
    strengths: Array

    @classmethod
    def of(cls, omega: RealGrid, delta: Array, gamma: PiecewiseLinear, mu: float) -> "_Remainder":
        """Returns R, which may be negligible, or as large as the mesh and the noise make it."""
        rows = _sampled_rows(omega, gamma)
        points = omega[rows]
        given = hermitian_part(delta[rows])
        implied = _real_part(gamma, points)
        values = given - implied

        # Leaving out every other node shows how much the straight lines between them miss.
        halves = [_real_part(_every_other(gamma, first), points) for first in (1, 2)]
        of_mesh = _medians(np.abs(halves[0] - implied) + np.abs(halves[1] - implied))
        of_noise = np.zeros(values.shape[1:])
        if len(points) > 2:
            scatter = np.median(np.abs(np.diff(values, 2, axis=0)), axis=0)
            # Noise of size 1 has second differences of 1.65; a median of n has 1.25 / sqrt(n).
            of_noise = STANDARD_ERRORS * scatter / 1.65 * 1.25 * np.sqrt(BINS / len(points))

        strengths = _strengths(gamma)
        mu = float(np.clip(mu, omega[0], omega[-1]))
        at_fermi_level = np.abs(gamma.hilbert(np.array([mu + 1j * strengths.max()]))).max() / np.pi
        widths = at_fermi_level * strengths / strengths.max()
        distances = _medians(np.abs(points - mu))
        return cls(
            points=points,
            given=_medians(given),
            values=_medians(values),
            allowed=NEGLIGIBLE * (widths + distances[:, None, None]) + of_mesh + of_noise,
            strengths=strengths,
        )

    def allows(self, values: Array) -> Array:
        """Returns for each element whether so much of R may stay unexplained."""
        is_small = np.quantile(np.abs(values), 0.75, axis=0) <= MOST_ERROR * self.strengths
        return is_small & (np.abs(values) <= self.allowed).all(axis=0)

    def level_in(self, values: Array) -> Array:
        """Returns the constant nearest to ``values``, indexed (..., bin, orbital, orbital)."""
        weights = self.allowed**-2
        return (weights * values).sum(axis=-3) / weights.sum(axis=0)

    def best_tails(self, gamma: PiecewiseLinear, has_level: bool) -> tuple[Array, Array]:
        """Returns the lengths of the lower and upper tail that fit R best, and their part of R."""
        lengths = np.append(0, TAIL_LENGTHS * np.ptp(gamma.nodes))
        shape = PiecewiseLinear(TAIL_DISTANCES, (1 + TAIL_DISTANCES) ** -2)
        bins = np.array_split(self.points, len(self.values))
        middles = np.array([np.median(points) for points in bins])
        sides = []
        for end, direction in ((0, -1), (-1, 1)):
            distances = np.outer(1 / lengths[1:], direction * (middles - gamma.nodes[end]))
            transform = shape.hilbert(distances.ravel() + 0j).real.reshape(distances.shape)
            of_unit_tail = np.vstack([np.zeros(len(middles)), direction * transform / np.pi])
            sides.append(np.multiply.outer(of_unit_tail, gamma.values[end]))
        parts = sides[0][:, None] + sides[1]
        misses = self.values - parts
        if has_level:
            misses = misses - self.level_in(misses)[:, :, None]
        squares = (np.abs(misses / self.allowed) ** 2).sum(axis=(2, 3, 4))
        in_tails = np.outer(np.trace(gamma.values[[0, -1]], axis1=1, axis2=2).real, lengths)
        squares[np.add.outer(*in_tails) > MOST_IN_TAILS * gamma.moments(1)[0].trace().real] = np.inf
        lower, upper = np.unravel_index(np.argmin(squares), squares.shape)
        return lengths[[lower, upper]], parts[lower, upper]

    def complaint(self, gamma: PiecewiseLinear) -> str:
        """Returns the message for an R that nothing explains, with its likely cause."""
        place = np.unravel_index(np.argmax(np.abs(self.values) / self.allowed), self.values.shape)
        given, implied = self.given[place], (self.given - self.values)[place]
        # Weight outside the window, and only that, makes R fall throughout.
        trace, slack = (np.trace(x, axis1=1, axis2=2).real for x in (self.values, self.allowed))
        if trace[-1] < trace[0] and (np.diff(trace) < slack[1:] + slack[:-1]).all():
            cause = (
                f"The window from {gamma.nodes[0]:g} to {gamma.nodes[-1]:g} seems to hold only a "
                "part of Gamma: write Delta on a wider one, with a mesh that resolves its peaks"
            )
        else:
            cause = (
                "Check that these are Re Delta and Im Delta of one retarded function, and that "
                "the window and the mesh hold all of Gamma"
            )
        return (
            f"Re Delta is {np.real_if_close(given):.4g} near w = "
            f"{_medians(self.points)[place[0]]:.4g}, but Im Delta implies "
            f"{np.real_if_close(implied):.4g}, and the difference is no constant. {cause}"
        )


def _sampled_rows(omega: RealGrid, gamma: PiecewiseLinear) -> IntArray:
    """Returns the rows at which R is taken: half follow Gamma, and the others cover the window."""
    weights = np.trace(gamma(omega), axis1=1, axis2=2).real * np.gradient(omega)
    share = np.cumsum(weights) / weights.sum() + (omega - omega[0]) / np.ptp(omega)
    rows = np.searchsorted(share, np.linspace(0, 2, POINTS + 2)[1:-1])
    if len(omega) > 2:
        rows = np.clip(rows, 1, len(omega) - 2)  # a step at an end is singular
    return np.unique(rows)


def _real_part(gamma: PiecewiseLinear, points: RealGrid) -> Array:
    """Returns P int dx Gamma(x) / (pi (w - x)) at the ``points``."""
    return hermitian_part(gamma.hilbert(points + 0j)) / np.pi


def _every_other(gamma: PiecewiseLinear, first: int) -> PiecewiseLinear:
    """Returns the table without every other inner node, from the node ``first`` on."""
    dropped = np.arange(first, len(gamma.nodes) - 1, 2)
    return PiecewiseLinear(np.delete(gamma.nodes, dropped), np.delete(gamma.values, dropped, 0))


def _medians(values: Array) -> Array:
    """Returns the medians of the real and imaginary parts in each bin of the first axis."""
    if np.iscomplexobj(values):
        return _medians(values.real) + 1j * _medians(values.imag)
    bins = np.array_split(values, min(BINS, len(values)))
    return np.array([np.median(part, axis=0) for part in bins])


def _strengths(gamma: PiecewiseLinear) -> Array:
    """Returns the energy that each element is measured in: about the width of the level.

    That is the typical height int Gamma^2 / int Gamma, or for sharp peaks sqrt(int Gamma / pi).
    """
    heights = np.diagonal(gamma.values, axis1=1, axis2=2).real
    weights, squares = (np.gradient(gamma.nodes) @ heights**power for power in (1, 2))
    own = np.minimum(squares / np.where(weights > 0, weights, 1), np.sqrt(weights / np.pi))
    own = np.where(own > 0, own, own.max())
    return np.sqrt(np.outer(own, own))


def _with_tails(gamma: PiecewiseLinear, lengths: Array) -> PiecewiseLinear:
    """Returns the table with a lower and an upper tail of these lengths, where they are not 0."""
    nodes, values = gamma.nodes, gamma.values
    distances = TAIL_DISTANCES[1:]
    heights = (1 + distances) ** -2
    if lengths[0] > 0:
        nodes = np.concatenate([nodes[0] - lengths[0] * distances[::-1], nodes])
        values = np.concatenate([np.multiply.outer(heights[::-1], values[0]), values])
    if lengths[1] > 0:
        nodes = np.concatenate([nodes, nodes[-1] + lengths[1] * distances])
        values = np.concatenate([values, np.multiply.outer(heights, values[-1])])
    return PiecewiseLinear(nodes, values)
