"""The impurity's vertex K, from its responses to a few changes u of the Weiss field.

K is defined by dG = G^2 u + K u, so that K u = G^2 dSigma. It is a second derivative of the free
energy, and so is symmetric in the form <a, b> = T sum_n tr a(i w_n) b(i w_n).

Most of K is usually of rank one: a change polarises the local moment, and the moment changes G.
The response to the field alone gives that part. So the small rest needs few changes and few digits.
"""

import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, RealArray

# A combination of normalised changes that is shorter than this holds more noise than news.
DEPENDENT = 0.02
# If the field moves less than this share of the electrons that its dG could, as in a gap, the part
# of rank one fades out. It would be a ratio of two small numbers.
MOMENTLESS = 0.5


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

    def form(self, first: Array, second: Array) -> RealArray:
        """Returns <a, b> for each a among the first functions and each b among the second."""
        return 2 * np.tensordot(first * self.weights[:, None], second, ((-2, -1), (-2, -1))).real

    def duals(self, functions: Array) -> Array:
        """Returns for each function a the one whose form with any b is the overlap of a and b."""
        return functions.conj() * self.metric / self.weights[:, None]

    def squares(self, functions: Array) -> RealArray:
        """Returns the squared lengths."""
        return 2 * (self.metric * np.abs(functions) ** 2).sum(axis=(-2, -1))

    def largest_form(self, functions: Array) -> float:
        """Returns the largest <a, sum_i c_i function_i> for a and c of length 1."""
        scaled = functions / self.duals(self.one)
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured:
    """Some ``changes`` with their ``responses`` dG, on one rung. The first change is a constant.

    The lattice's ``green`` stands for G, and all are functions of the ``space``.
    """

    space: Space
    green: Array
    changes: Array
    responses: Array

    @cached_property
    def moment(self) -> Array:
        """Returns m = K 1."""
        return self.responses[0] / self.changes[0].real.mean() - self.green**2

    @cached_property
    def strength(self) -> float:
        """Returns the g of the part K u = g m <m, u>, which is 1 / <1, m> for a true moment."""
        space = self.space
        moved = float(space.form(space.one, self.moment))
        most = space.largest_form(self.moment[None]) * np.sqrt(space.squares(space.one))
        return moved / max(moved**2, float(MOMENTLESS * most) ** 2, sys.float_info.min)

    @property
    def rest(self) -> Array:
        """Returns each dG without the moment's part.

        By symmetry <m, u> is also <1, K u>. A slow moment's size is the least certain part of a
        solve, so it is taken out just as the solve has it.
        """
        sizes = self.space.form(self.responses - self.green**2 * self.changes, self.space.one)
        return self.responses - self.strength * np.multiply.outer(sizes, self.moment)


@dataclass(frozen=True, eq=False, kw_only=True)
class Vertex:
    """The moment's part of K from the solve of the ``field``, and the ``rest`` of dG for some
    orthonormal ``changes``.
    """

    field: Measured
    changes: Array
    rest: Array

    @classmethod
    def of(cls, field: Measured, baths: Measured) -> "Vertex":
        """Returns the vertex from one rung's field, and another's changes of the ``baths``."""
        changes = np.concatenate([field.changes[:1], baths.changes[1:]])
        rest = np.concatenate([field.rest[:1], baths.rest[1:]])
        basis = field.space.orthonormalising(changes)
        return cls(
            field=field, changes=np.tensordot(basis, changes, 1), rest=np.tensordot(basis, rest, 1)
        )

    @property
    def space(self) -> Space:
        """Returns the space of the changes."""
        return self.field.space

    @property
    def local(self) -> float:
        """Returns the impurity's own susceptibility in its fixed bath, for both spins."""
        return -2 * float(self.space.form(self.space.one, self.field.green**2 + self.field.moment))
