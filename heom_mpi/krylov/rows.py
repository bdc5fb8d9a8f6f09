"""A square matrix whose rows are shared among the ranks of a group."""

from typing import Any

import numpy as np
from scipy import sparse

from heom_mpi._types import Array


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
        joined = np.empty(length, dtype=local.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(local), [joined, np.diff(self.bounds(length))])
        return joined


class Rows:
    """This rank's rows, with products by SciPy's kernel. Vectors are this rank's parts."""

    def __init__(self, matrix: sparse.csr_array, group: Group) -> None:
        self.matrix, self.group = matrix, group
        self.length: int = matrix.shape[1]
        self.span = group.span(self.length)
        self._transposed = matrix.T

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.matrix)

    def multiply(self, vector: Array) -> Array:
        return _product(self.matrix, self.group.whole(vector, self.length))

    def multiply_transposed(self, vector: Array) -> Array:
        return self.group.sum(_product(self._transposed, vector))[self.span]

    def residual(self, shift: complex, solution: Array, rhs: Array) -> float:
        """|rhs - (A + shift) solution| / |rhs|, computed afresh."""
        missing = rhs - self.multiply(solution) - shift * solution
        value = self.group.norm(missing) / self.group.norm(rhs)
        return value if np.isfinite(value) else np.inf

    def with_diagonal(self) -> sparse.csr_array:
        """The rows with every diagonal entry stored, so that a shift keeps the pattern."""
        count = self.matrix.shape[0]
        stored = self.matrix.diagonal(self.span.start) != 0
        if stored.all():
            return self.matrix
        missing = np.flatnonzero(~stored).astype(self.matrix.indices.dtype)
        tiny = np.full(len(missing), np.finfo(float).tiny)
        place = (missing, missing + self.span.start)
        return self.matrix + sparse.csr_array((tiny, place), shape=(count, self.length))


def _product(matrix: Any, vector: Array) -> Array:
    """SciPy would copy a real matrix to complex numbers for every complex vector."""
    if np.iscomplexobj(vector) and not np.iscomplexobj(matrix):
        return matrix @ vector.real + 1j * (matrix @ vector.imag)
    return matrix @ vector
