"""The impurity's vertex K, from its responses to a few changes u of the Weiss field.

K is defined by dG = G^2 u + K u, so that K u = G^2 dSigma. It is a second derivative of the free
energy, and so is symmetric in the form <a, b> = T sum_n tr a(i w_n) b(i w_n).

Most of K is usually of low rank: a change polarises an orbital's moment, and that changes G. The
responses to constant fields give that part. So the small rest needs few changes and few digits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, RealArray

# A combination of normalised changes that is shorter than this holds more noise than news.
DEPENDENT = 0.02
# If the field moves less than this share of the electrons that its dG could, as in a gap, its
# moment fades out. It would be a ratio of two small numbers.
MOMENTLESS = 0.5
UNSOLVED = 1e-4  # of the largest field or moment; a smaller one is only noise
TINY = 1e-100  # stands for the moments that vanish without interaction


@dataclass(frozen=True, eq=False, kw_only=True)
class Space:
    """Functions of some points z on the positive imaginary axis, indexed (..., z, orbital).

    The form <a, b> is 2 Re sum weights a b. Overlaps and lengths are those of 2 Re sum metric a* b.
    """

    weights: RealArray
    metric: RealArray

    @property
    def one(self) -> RealArray:
        """Returns the constant function 1."""
        return np.ones(self.metric.shape)

    @property
    def fields(self) -> RealArray:
        """Returns for each orbital the function that is 1 on it, and 0 on the others."""
        return self.one * np.eye(self.metric.shape[1])[:, None]

    def form(self, first: Array, second: Array) -> RealArray:
        """Returns <a, b> for each a among the first functions and each b among the second."""
        return 2 * np.tensordot(first * self.weights[:, None], second, ((-2, -1), (-2, -1))).real

    def duals(self, functions: Array) -> Array:
        """Returns for each function a the one whose form with any b is the overlap of a and b."""
        return functions.conj() * self.metric / self.weights[:, None]

    def squares(self, functions: Array) -> RealArray:
        """Returns the squared lengths."""
        return 2 * (self.metric * np.abs(functions) ** 2).sum(axis=(-2, -1))

    def acting(self, functions: Array) -> Array:
        """Returns for each function a one whose length is the largest <a, b> for b of length 1."""
        return functions / self.duals(self.one)

    def largest_form(self, functions: Array) -> float:
        """Returns the largest <a, sum_i c_i function_i> for a and c of length 1."""
        scaled = self.acting(functions)
        return float(np.sqrt(np.linalg.eigvalsh(self.form(self.duals(scaled), scaled)).max()))

    def orthonormalising(self, functions: Array) -> RealArray:
        """Returns as rows the combinations of some functions that are an orthonormal basis."""
        overlaps = self.form(self.duals(functions), functions)
        lengths = np.sqrt(overlaps.diagonal())
        squares, directions = np.linalg.eigh(overlaps / np.outer(lengths, lengths))
        is_kept = squares > DEPENDENT**2
        return (directions[:, is_kept] / np.sqrt(squares[is_kept])).T / lengths

    def beyond(self, basis: Array, functions: Array) -> Array:
        """Returns the functions less their parts along an orthonormal basis."""
        return functions - np.tensordot(self.form(functions, self.duals(basis)), basis, 1)


@dataclass(frozen=True, eq=False)
class Moments:
    """The part K u = sum_ab m_a g_ab <m_b, u> of a vertex.

    ``values`` has m_a = K e_a for a unit field e_a on each orbital, as far as those were solved.
    """

    space: Space
    values: Array

    @cached_property
    def strengths(self) -> RealArray:
        """Returns g, which for true moments is the inverse of the matrix <e_a, m_b>."""
        space = self.space
        matrix = space.form(space.fields, self.values)
        moved, directions = np.linalg.eigh((matrix + matrix.T) / 2)
        fields, moments = (np.tensordot(directions.T, f, 1) for f in (space.fields, self.values))
        most = np.sqrt(space.squares(fields) * space.squares(space.acting(moments)))
        least = np.maximum(MOMENTLESS * most, UNSOLVED * most.max()) + TINY
        return directions * (moved / np.maximum(moved**2, least**2)) @ directions.T

    @property
    def norm(self) -> float:
        """Returns the size of this part of K."""
        return float(np.linalg.norm(self.strengths, 2)) * self.space.largest_form(self.values) ** 2

    def without(self, corrections: Array) -> Array:
        """Returns some K u without this part.

        By symmetry <m_b, u> is also <e_b, K u>. A slow moment's size is the least certain part of a
        solve, so it is taken out just as the solve has it.
        """
        sizes = self.space.form(corrections, self.space.fields)
        return corrections - np.tensordot(sizes @ self.strengths, self.values, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured:
    """Some ``changes`` with their ``corrections`` K u on one rung, after so many ``fields``."""

    space: Space
    changes: Array
    corrections: Array
    fields: int

    @cached_property
    def _inverse(self) -> RealArray:
        """Returns the combination of the fields that comes nearest to each orbital's unit field."""
        return np.linalg.pinv(self.changes[: self.fields].real.mean(axis=1), rcond=UNSOLVED)

    @property
    def solved_fields(self) -> RealArray:
        """Returns the projector on those fields among the orbitals that were solved."""
        return self._inverse @ self.changes[: self.fields].real.mean(axis=1)

    @cached_property
    def moments(self) -> Moments:
        """Returns the moments of this rung."""
        return Moments(self.space, np.tensordot(self._inverse, self.corrections[: self.fields], 1))

    @cached_property
    def rest(self) -> Array:
        """Returns K u without the moments, for the changes of the bath."""
        return self.moments.without(self.corrections[self.fields :])


@dataclass(frozen=True, eq=False, kw_only=True)
class Vertex:
    """The ``moments``, and the ``rest`` of K u for some orthonormal ``changes``.

    K is relative to the lattice's ``green``. ``norm`` is the largest |rest| / |u| among the changes
    of the bath, or None if there are none.
    """

    space: Space
    green: Array
    moments: Moments
    changes: Array
    rest: Array
    norm: float | None

    @classmethod
    def of(cls, green: Array, field: Measured, baths: Measured) -> "Vertex":
        """Returns the vertex with all that the rung of the ``field`` knows of the moments.

        That of the ``baths`` gives any further moments, and the rest.
        """
        space = field.space
        others = np.eye(len(space.fields)) - field.solved_fields
        values = field.moments.values + np.tensordot(others, baths.moments.values, 1)
        moments = Moments(space, values)
        of_baths = baths.changes[baths.fields :]
        changes = np.concatenate([np.tensordot(baths.solved_fields, space.fields, 1), of_baths])
        rest = np.concatenate([moments.without(values), baths.rest])
        basis = space.orthonormalising(changes)
        squares = space.squares(space.acting(baths.rest)) / space.squares(of_baths)
        return cls(
            space=space,
            green=green,
            moments=moments,
            changes=np.tensordot(basis, changes, 1),
            rest=np.tensordot(basis, rest, 1),
            norm=float(np.sqrt(squares.max())) if len(squares) else None,
        )

    @property
    def of_field(self) -> Array:
        """Returns K 1, for the same field on all orbitals."""
        return self.moments.values.sum(axis=0)

    @property
    def local(self) -> float:
        """Returns the impurity's own susceptibility in its fixed bath, for both spins."""
        return -2 * float(self.space.form(self.space.one, self.green**2 + self.of_field))
