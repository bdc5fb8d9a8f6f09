"""One sector's generator in its symmetry-reduced basis, with its sources and probes."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.hierarchy import superoperators
from heom_mpi.hierarchy.generator import Parameters, Pattern
from heom_mpi.hierarchy.reduction import Reduction
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.model.symmetry import Symmetry


class System:
    """Builds any range of rows, and keeps their pattern for the next parameters."""

    def __init__(self, sector: Sector, group: Sequence[tuple[Symmetry, bool]] = ()) -> None:
        self.sector = sector
        self.reduction = Reduction.of(sector, group)
        self._pattern: Pattern | None = None
        self._span = slice(0)

    def __len__(self) -> int:
        return len(self.reduction)

    def generator(
        self, parameters: Parameters, span: slice, rate: float, pinned: Sequence[Array]
    ) -> sparse.csr_array:
        """Rows ``span`` of Lambda + rate sum_O O tr(O .) / tr(O^2), for the pinned operators O.

        Pinning the identity removes the zero mode, and changes nothing on a traceless vector.
        """
        if self._pattern is None or span != self._span or not self._pattern.fits(parameters):
            self._pattern = None
            self._pattern = Pattern(self.sector, parameters, self.reduction.rows[span])
            self._span = span
        columns = np.array([self.at_top(rate * o / np.trace(o @ o)) for o in pinned]).T
        probes = np.array([self.probe(o) for o in pinned])
        if self.reduction.is_real:
            columns, probes = columns.real, probes.real
        traces = sparse.csr_array(probes)
        parts, first = [], span.start
        for rows in self._pattern.filled(parameters):
            part = self.reduction.fold(rows, first)
            own = columns[first : first + rows.shape[0]]
            parts.append(part + sparse.csr_array(own) @ traces if own.any() else part)
            first += rows.shape[0]
        return _stacked(parts, len(self))

    def at_top(self, operator: Operator) -> Array:
        return self.reduction.restrict(self.sector.at_top(operator))

    def probe(self, operator: Operator) -> Array:
        """The vector p with p . u = tr(operator u_0)."""
        return self.sector.probe(operator) @ self.reduction.expansion

    def expand(self, vector: Array) -> Array:
        return self.reduction.expansion @ vector

    def source(
        self, operator: Operator, sides: tuple[float, float], state: Array, of: Sector
    ) -> Array:
        """sides[0] operator rho + sides[1] rho operator, for a state of the sector ``of``."""
        return self.reduction.restrict(superoperators.act(operator, sides, state, of, self.sector))


def _stacked(parts: list[sparse.csr_array], columns: int) -> sparse.csr_array:
    """Stack rows, and free each part as it is copied."""
    lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    index_type = np.int32 if lengths.sum() < 2**31 else np.int64
    starts = np.cumsum(lengths, dtype=index_type)
    values = np.empty(starts[-1], dtype=parts[0].dtype)
    indices = np.empty(starts[-1], dtype=index_type)
    end = starts[-1]
    while parts:
        part = parts.pop()
        values[end - part.nnz : end], indices[end - part.nnz : end] = part.data, part.indices
        end -= part.nnz
    return sparse.csr_array((values, indices, starts), shape=(len(starts) - 1, columns))


def bath_exchange(sector: Sector, state: Array, annihilators: Iterable[Array]) -> Array:
    """tr(a_f† rho_j) for every flavour f and every first-level index j."""
    count = len(sector.auxiliaries.truncation.indices[0])
    first_level = np.array([sector.operator(state, 1 + index) for index in range(count)])
    return np.array([np.einsum("ab,jab->j", a, first_level) for a in annihilators])
