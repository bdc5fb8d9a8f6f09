"""One sector's generator in its symmetry-reduced basis, with its sources and probes."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.hierarchy import superoperators
from heom_mpi.hierarchy.generator import Parameters, Pattern
from heom_mpi.hierarchy.links import ListedPattern
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.reduction import Reduction, SignedMap, symmetry_map
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.model.symmetry import Symmetry


class System:
    """Builds any range of rows, and keeps their pattern for the next parameters.

    A list of orbits has its linear symmetries built in, so its ``group`` may only hold an adjoint.
    """

    def __init__(
        self, sector: Sector | Orbits, group: Sequence[tuple[Symmetry, bool]] = ()
    ) -> None:
        self.sector = sector
        self.reduction = Reduction.of(len(sector), group, self._signed_map)
        self._pattern: Pattern | ListedPattern | None = None
        self._span = slice(0)

    def _signed_map(self, symmetry: Symmetry, adjoint: bool) -> SignedMap:
        if isinstance(self.sector, Orbits):
            return self.sector.adjoint_map(symmetry)
        return symmetry_map(self.sector, symmetry, adjoint)

    @property
    def multiplicity(self) -> Array:
        """How many unknowns each entry of a vector stands for."""
        sizes = self.sector.sizes[self.reduction.rows] if isinstance(self.sector, Orbits) else 1
        return self.reduction.members * sizes

    def __len__(self) -> int:
        return len(self.reduction)

    def generator(
        self,
        parameters: Parameters,
        span: slice,
        rate: float,
        pinned: Sequence[Array],
        transposed: bool = False,
    ) -> sparse.csr_array:
        """Rows ``span`` of Lambda + rate sum_O O tr(O .) / tr(O^2), for the pinned operators O.

        Pinning the identity removes the zero mode, and changes nothing on a traceless vector. Only
        a list of orbits without an adjoint can be ``transposed``.
        """
        if self._pattern is None or span != self._span or not self._pattern.fits(parameters):
            self._pattern, chosen, self._span = None, self.reduction.rows[span], span
            if isinstance(self.sector, Orbits):
                self._pattern = ListedPattern(self.sector, parameters, chosen)
            else:
                self._pattern = Pattern(self.sector, parameters, chosen)
        if transposed:
            assert isinstance(self._pattern, ListedPattern) and not self.reduction.is_real
            chunks, pinned = self._pattern.filled(parameters, True), [o.T for o in pinned]
        else:
            chunks = self._pattern.filled(parameters)
        columns = np.array([self.at_top(rate * o / np.trace(o @ o)) for o in pinned]).T
        probes = np.array([self.probe(o) for o in pinned])
        if self.reduction.is_real:
            columns, probes = columns.real, probes.real
        traces = sparse.csr_array(probes)
        parts, first = [], span.start
        for rows in chunks:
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
        self, operator: Operator, sides: tuple[float, float], state: Array, of: Sector | Orbits
    ) -> Array:
        """sides[0] operator rho + sides[1] rho operator, for a state of the sector ``of``."""
        if isinstance(self.sector, Orbits):
            assert isinstance(of, Orbits)
            return self.reduction.restrict(of.action(operator, sides, self.sector.keys) @ state)
        assert isinstance(of, Sector)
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


def bath_exchange(sector: Sector | Orbits, state: Array, annihilators: Iterable[Array]) -> Array:
    """tr(a_f† rho_j) for every flavour f and every first-level index j."""
    count = len(sector.truncation.indices[0])
    first_level = np.array([sector.operator(state, 1 + index) for index in range(count)])
    return np.array([np.einsum("ab,jab->j", a, first_level) for a in annihilators])
