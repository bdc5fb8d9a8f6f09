"""A preconditioner that stores nothing but its pivots: the diagonal form of ILU.

With the entries L from earlier rows and U from later ones, A ~ (P + L) P^-1 (P + U). A solver
works on B = P (P + L)^-1 (A + shift) (P + U)^-1, whose product costs one pass over A's entries
(S. C. Eisenstat, SIAM J. Sci. Stat. Comput. 2, 1 (1981)). The ranks exchange ghosts after each
stage, so the factors are those of one rank.

Forward and backward substitution grow without bound through rows that decay more slowly than they
are coupled. So the pivots are those of a matrix in which each decay rate g_i = Re (A_ii + shift) is

    sqrt(g_i^2 + |sum_j A_ij A_ji|).

That damping hides the slow modes of a cold steady state, which so takes more iterations.
"""

from collections.abc import Callable, Sequence

import numpy as np

from heom_mpi._types import Array
from heom_mpi.linalg import compiled
from heom_mpi.linalg.rows import Rows


class _Substitution:
    """A C function that takes the rows in order, or in reverse, and fills a ``vector``.

    After each step the ranks exchange the ghosts of that vector. The caller keeps the ``fixed``
    arguments of the C function alive.
    """

    def __init__(
        self, rows: Rows, name: str, fixed: Sequence[Array | compiled.Record], vector: Array
    ) -> None:
        self._substitute = compiled.bound(name, *fixed)
        layout = rows.matrix.layout
        is_backward = name == "substitute_backward"
        fillers: list[Callable[[], None] | None] = [None]
        if rows.group.size > 1:
            routes = rows.halo.backward if is_backward else rows.halo.forward
            longest = max((len(route.rows) for route in routes if route), default=0)
            room = np.empty_like(vector, shape=(longest, *vector.shape[1:]))
            fillers = [route.bound(vector, room) if route else None for route in routes]
        self._steps = list(zip(layout.stages.steps_of(layout.part), fillers, strict=True))
        if is_backward:
            self._steps.reverse()

    def __call__(self, *arrays: Array) -> None:
        pointers = [compiled.argument(array) for array in arrays]
        for (first, last), fill_ghosts in self._steps:
            self._substitute(*pointers, first, last)
            if fill_ghosts:
                fill_ghosts()


class Splitting:
    """The preconditioned matrix B, for vectors of the ``shape`` (rows,) or pairs of (rows, 2).

    ``sides`` has a number for each column: 0 for the matrix, or 1 for its transpose. Both have the
    same pivots. To solve (A + shift) x = b, solve B y = ``right_hand_side`` of b; then x is the
    ``solution`` of y.
    """

    def __init__(self, rows: Rows, sides: tuple[int, ...]) -> None:
        self._count = len(rows.matrix.diagonal)
        self.shape = (self._count, 2) if len(sides) == 2 else (self._count,)
        self._rows = rows
        self._pivots = np.zeros(self._count, dtype=complex)
        self._inverses = rows.extended(self._pivots)
        self._work = rows.extended(np.zeros(self.shape, dtype=complex))
        self._solved = compiled.aligned(self._work)
        self._shift = np.array([complex(np.inf)])
        record = rows.complex_record(sides)
        factors = (self._pivots, self._inverses)
        round_trips = rows.round_trips.complex_record((0,))
        self._find_pivots = _Substitution(
            rows, "find_pivots", (round_trips, *factors), self._inverses
        )
        self._backward = _Substitution(
            rows, "substitute_backward", (record, self._inverses, self._solved), self._solved
        )
        fixed = (record, *factors, self._shift, self._solved, self._work)
        self._forward = _Substitution(rows, "substitute_forward", fixed, self._work)

    def move(self, shift: complex) -> None:
        """Finds the pivots for A + shift."""
        if shift != self._shift[0]:
            self._shift[0] = shift
            np.add(self._rows.matrix.diagonal, shift, out=self._pivots)
            self._pivots.real = np.sqrt(self._pivots.real**2 + self._rows.squared_couplings)
            self._find_pivots()

    def right_hand_side(self, rhs: Array, out: Array) -> None:
        """Sets out = P (P + L)^-1 rhs."""
        self._solved[:] = 0
        self._forward(rhs, out)

    def solution(self, vector: Array) -> Array:
        """Returns (P + U)^-1 vector, as a view that the next call overwrites."""
        self._backward(vector)
        return self._solved[: self._count]

    def multiply(self, vector: Array, out: Array) -> None:
        """Sets out = B vector."""
        self._backward(vector)
        self._forward(vector, out)
