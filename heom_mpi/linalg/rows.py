"""A square matrix whose rows are shared among the ranks of a group."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, RealArray
from heom_mpi.linalg import compiled
from heom_mpi.linalg.coded import CodedMatrix, Layout
from heom_mpi.linalg.halo import Halo
from heom_mpi.parallel.group import Group

REAL_PAIR, COMPLEX_ONE, COMPLEX_PAIR = range(3)  # what a row of a vector holds, as in product.c
# A layout outlives many matrices, and so does what follows from it.
_HALOS: WeakKeyDictionary[Layout, Halo] = WeakKeyDictionary()


class Rows:
    """This rank's rows of a matrix A, with its products.

    Vectors are this rank's parts, and a pair of them has the shape (rows, 2). ``length`` is the
    number of all rows, and ``span`` says which of them are this rank's. A rank has ``spare`` bytes
    beyond its need. Without the C code, SciPy does the products.
    """

    def __init__(self, matrix: CodedMatrix, group: Group, spare: float = 0.0) -> None:
        self.matrix = matrix
        self.group = group
        self.spare = spare
        self.length = matrix.layout.stages.rows
        self.span = matrix.layout.span
        self._records: dict[tuple[int, ...], compiled.Record] = {}

    @property
    def is_real(self) -> bool:
        """Returns whether the matrix is stored in real numbers."""
        return not np.iscomplexobj(self.matrix.table)

    @cached_property
    def transposed(self) -> "Rows":
        """Returns the rows of metric^-1 A^T metric, the transpose for the matrix's metric."""
        return Rows(self.matrix.transposed(), self.group, self.spare)

    @cached_property
    def csr(self) -> sparse.csr_array:
        """Returns these rows as SciPy's sparse matrix, with the columns of the whole matrix."""
        return self.matrix.to_csr()

    @cached_property
    def _single(self) -> compiled.Record:
        """Returns the record for one complex vector, which to a real matrix is a real pair."""
        if self.is_real:
            return self.record(self.matrix.table[:, [0, 0]])
        return self.complex_record((0,))

    @cached_property
    def round_trips(self) -> "Rows":
        """Returns the matrix of the entries A_ij A_ji, with no diagonal, for the pivots."""
        table = self.matrix.table * self.matrix.table[:, ::-1] + 0j
        diagonal = np.zeros(len(self.matrix.diagonal), dtype=complex)
        return Rows(replace(self.matrix, table=table, diagonal=diagonal), self.group)

    @cached_property
    def squared_couplings(self) -> RealArray:
        """Returns |sum_j A_ij A_ji| over the entries of each row i."""
        return np.abs(self.round_trips.multiply(np.ones(len(self.matrix.diagonal))))

    def complex_record(self, sides: tuple[int, ...]) -> compiled.Record:
        """Returns the record for one or two complex columns.

        ``sides`` has a number for each column: 0 for the matrix, or 1 for its transpose.
        """
        if sides not in self._records:
            table = self.matrix.table[:, sides if len(sides) == 2 else sides[0]]
            self._records[sides] = self.record(table.astype(complex, copy=False))
        return self._records[sides]

    def record(self, table: Array) -> compiled.Record:
        """Returns the struct ``Matrix`` of product.c, for these rows with any table of values.

        The table is real or complex as the vectors are, and has two columns if they are pairs.
        """
        layout = self.matrix.layout
        if not np.iscomplexobj(table):
            kind = REAL_PAIR
        else:
            kind = COMPLEX_PAIR if table.ndim == 2 else COMPLEX_ONE
        return compiled.Record(
            kind,
            len(layout.sides),
            len(layout.sides) + len(layout.ghosts),
            layout.starts,
            layout.sides,
            layout.entries,
            compiled.aligned(table),
            self.matrix.diagonal.astype(table.dtype, copy=False),
            self.matrix.metric,
        )

    @property
    def halo(self) -> Halo:
        """Returns the routes of this layout's ghosts. At first all ranks must ask together."""
        layout = self.matrix.layout
        if layout not in _HALOS:
            _HALOS[layout] = Halo(self.group, layout)
        return _HALOS[layout]

    def extended(self, vector: Array) -> Array:
        """Returns a copy of a vector with room for its ghosts, or for the values that go out."""
        sent = len(self.halo.for_product.rows) if self.group.size > 1 else 0
        return compiled.aligned(vector, len(vector) + max(sent, len(self.matrix.layout.ghosts)))

    def ghost_filler(self, extended: Array, idle: Array | None = None) -> Callable[[], None]:
        """Returns a function that fills the ghosts of an ``extended`` vector.

        What goes out is packed in the place of an ``idle`` vector's ghosts, if one is given.
        """
        if self.group.size == 1:
            return lambda: None
        idle = np.empty_like(extended) if idle is None else idle
        return self.halo.for_product.bound(extended, idle[len(self.matrix.diagonal) :])

    def _with_ghosts(self, vector: Array) -> Array:
        """Returns a complex copy of a vector, followed by its ghosts."""
        extended = self.extended(vector.astype(complex, copy=False))
        self.ghost_filler(extended)()
        return extended

    def multiply(self, vector: Array) -> Array:
        """Returns A x, which is real only if both are."""
        if not compiled.is_built():
            return _product(self.csr, self.group.whole(vector))
        product = np.empty(len(vector), dtype=complex)
        compiled.call("multiply", self._single, self._with_ghosts(vector), product)
        return product.real if self.is_real and not np.iscomplexobj(vector) else product

    def multiply_transposed(self, vector: Array) -> Array:
        """Returns A^T x, with the plain transpose."""
        return self.matrix.metric * self.transposed.multiply(vector / self.matrix.metric)

    def multiply_pair(self, pair: Array, transposed: bool) -> Array:
        """Returns (A x, A y) in one pass, or (A x, metric^-1 A^T metric y) if ``transposed``."""
        if not compiled.is_built():
            second = self.transposed if transposed else self
            return np.column_stack([self.multiply(pair[:, 0]), second.multiply(pair[:, 1])])
        record = self.complex_record((0, int(transposed)))
        product = np.empty(pair.shape, dtype=complex)
        compiled.call("multiply", record, self._with_ghosts(pair), product)
        return product

    def residual(self, shift: complex, solution: Array, rhs: Array) -> float:
        """Returns |rhs - (A + shift) solution| / |rhs|, or infinity if that is not finite."""
        missing = rhs - self.multiply(solution) - shift * solution
        value = self.group.norm(missing) / self.group.norm(rhs)
        return value if np.isfinite(value) else np.inf

    def residuals(self, shifts: Array, solutions: Array, rhs: Array) -> Array:
        """Returns the ``residual`` of each column of the solutions at its shift, two in a pass."""
        if not compiled.is_built():
            each = zip(shifts, solutions.T, strict=True)
            return np.array([self.residual(s, x.astype(complex), rhs) for s, x in each])
        rhs = rhs + 0j
        pair = self.extended(np.zeros((len(rhs), 2), dtype=complex))
        fill_ghosts = self.ghost_filler(pair)
        found = []
        for first in range(0, len(shifts), 2):
            pair[: len(rhs)] = solutions[:, first : first + 2]
            fill_ghosts()
            both = np.resize(shifts[first:][:2], 2) + 0j
            sums = np.zeros(2, dtype=complex)
            compiled.call("square_residuals", self.complex_record((0, 0)), pair, both, rhs, sums)
            found.append(sums.real)
        squares = self.group.sum(np.hstack(found))[: len(shifts)]
        return np.nan_to_num(np.sqrt(squares) / self.group.norm(rhs), nan=np.inf, posinf=np.inf)


def _product(matrix: sparse.csr_array, vector: Array) -> Array:
    """Returns matrix @ vector, without SciPy's complex copy of a real matrix for each call."""
    if np.iscomplexobj(vector) and not np.iscomplexobj(matrix):
        return matrix @ vector.real + 1j * (matrix @ vector.imag)
    return matrix @ vector
