"""A square matrix whose rows are shared among the ranks of a group."""

from functools import cached_property

import numpy as np
from scipy import sparse

from heom_mpi._types import Array
from heom_mpi.hierarchy import compiled
from heom_mpi.hierarchy.coded import CodedMatrix
from heom_mpi.krylov.group import Group, Halo


class Rows:
    """This rank's rows. Vectors are this rank's parts; a pair of them has the shape (rows, 2).

    Without the C code, SciPy does the products.
    """

    def __init__(self, matrix: CodedMatrix, group: Group) -> None:
        self.matrix, self.group = matrix, group
        self.length = matrix.layout.columns
        self.span = matrix.layout.span

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.matrix.table)

    @cached_property
    def transposed(self) -> "Rows":
        """The transpose for the matrix's metric."""
        return Rows(self.matrix.transposed(), self.group)

    @cached_property
    def csr(self) -> sparse.csr_array:
        return self.matrix.to_csr()

    @cached_property
    def _single(self) -> compiled.Record:
        """A real matrix takes a complex vector for a pair of real ones."""
        return self.record(self.matrix.table[:, [0, 0] if self.is_real else 0])

    def record(self, table: Array) -> compiled.Record:
        """These rows with any table, as ``product.c`` reads them. Its type is that of a vector."""
        layout, is_pair = self.matrix.layout, table.ndim == 2
        return compiled.Record(
            np.iscomplexobj(table) * (1 + is_pair),
            *(len(layout.sides), layout.starts, layout.sides, layout.entries),
            np.ascontiguousarray(table),
            self.matrix.diagonal.astype(table.dtype, copy=False),
            self.matrix.metric,
        )

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.group, self.span.start, self.matrix.layout.ghosts)

    def extended(self, vector: Array) -> Array:
        """A copy with room for the ghosts."""
        room = np.zeros((len(self.matrix.layout.ghosts), *vector.shape[1:]), dtype=vector.dtype)
        return np.concatenate([vector, room])

    def fill_ghosts(self, extended: Array) -> None:
        if self.group.size > 1:
            self._halo.fill(extended)

    def with_ghosts(self, vector: Array) -> Array:
        if self.group.size == 1:
            return np.ascontiguousarray(vector, dtype=complex)
        self.fill_ghosts(extended := self.extended(vector.astype(complex, copy=False)))
        return extended

    def multiply(self, vector: Array) -> Array:
        if not compiled.is_built():
            return _product(self.csr, self.group.whole(vector))
        product = np.empty(len(vector), dtype=complex)
        compiled.call("multiply", self._single, self.with_ghosts(vector), product)
        return product.real if self.is_real and not np.iscomplexobj(vector) else product

    def multiply_transposed(self, vector: Array) -> Array:
        """By the plain transpose."""
        return self.matrix.metric * self.transposed.multiply(vector / self.matrix.metric)

    def residual(self, shift: complex, solution: Array, rhs: Array) -> float:
        """|rhs - (A + shift) solution| / |rhs|, computed afresh."""
        missing = rhs - self.multiply(solution) - shift * solution
        value = self.group.norm(missing) / self.group.norm(rhs)
        return value if np.isfinite(value) else np.inf


def _product(matrix: sparse.csr_array, vector: Array) -> Array:
    """SciPy would copy a real matrix to complex numbers for every complex vector."""
    if np.iscomplexobj(vector) and not np.iscomplexobj(matrix):
        return matrix @ vector.real + 1j * (matrix @ vector.imag)
    return matrix @ vector
