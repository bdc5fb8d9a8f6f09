"""A square matrix whose rows are shared among the ranks of a group."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from heom_mpi._types import Array
from heom_mpi.hierarchy import compiled
from heom_mpi.hierarchy.coded import CodedMatrix


class Group:
    """The ranks that hold one matrix. ``comm`` is their MPI communicator, or None for one rank."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def bounds(self, length: int) -> Array:
        return length * np.arange(self.size + 1) // self.size

    def span(self, length: int) -> slice:
        """This rank's rows."""
        return slice(*self.bounds(length)[self.rank : self.rank + 2].tolist())

    def sum(self, local: Any) -> Any:
        if self.size == 1:
            return local
        total = np.empty(np.shape(local), dtype=np.asarray(local).dtype)
        self.comm.Allreduce(np.ascontiguousarray(local), total)
        return total[()]

    def any(self, flag: bool) -> bool:
        return bool(self.sum(float(flag)))

    def norm(self, local: Array) -> float:
        return float(np.sqrt(self.sum(np.vdot(local, local).real)))

    def whole(self, local: Array, length: int) -> Array:
        """Join the ranks' parts of a vector."""
        if self.size == 1:
            return local
        joined = np.empty((length, *local.shape[1:]), dtype=local.dtype)
        joined[self.span(length)] = local
        self.complete(joined)
        return joined

    def complete(self, vector: Array) -> None:
        """Fill in the other ranks' parts of a whole vector."""
        if self.size > 1:
            counts = np.diff(self.bounds(len(vector))) * (vector.size // len(vector))
            self.comm.Allgatherv(None, [vector, counts])  # None means in place


class Rows:
    """This rank's rows. Vectors are this rank's parts; a pair of them has the shape (rows, 2).

    Without the C code, SciPy does the products.
    """

    def __init__(self, matrix: CodedMatrix, group: Group) -> None:
        self.matrix, self.group = matrix, group
        self.length = matrix.layout.columns
        self.span = group.span(self.length)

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
        return self.record(self.matrix.table[:, 0] + 0j)

    def record(self, table: Array) -> compiled.Record:
        """These rows with any table, as ``product.c`` reads them. Its type is that of a vector."""
        layout, is_pair = self.matrix.layout, table.ndim == 2
        return compiled.Record(
            np.iscomplexobj(table) * (1 + is_pair),
            *(len(layout.sides), layout.first, layout.starts, layout.sides, layout.entries),
            np.ascontiguousarray(table),
            self.matrix.diagonal.astype(table.dtype, copy=False),
            self.matrix.metric,
        )

    def multiply(self, vector: Array) -> Array:
        whole = self.group.whole(vector, self.length)
        if not compiled.is_built():
            return _product(self.csr, whole)
        product = np.empty(len(vector), dtype=complex)
        compiled.call("multiply", self._single, np.ascontiguousarray(whole, complex), product)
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
