"""One sector's generator in its symmetry-reduced basis, with its sources and probes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, IntArray, Operator, RealArray
from heom_mpi.hierarchy import superoperators
from heom_mpi.hierarchy.coded import Chunk, CodedMatrix, Layout, chunk_of, with_entries
from heom_mpi.hierarchy.generator import Parameters, coded_rows, diagonal_of
from heom_mpi.hierarchy.links import Terms
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.reduction import Reduction, SignedMap, symmetry_map
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.model.symmetry import Symmetry

SAMPLED_ROWS = 400  # per rank; more balance the ranks better, and every rank lists them all
ROW_COST = 12  # what a row costs besides its entries, in entries


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pattern:
    """A layout for the ``wanted`` codes, and for a pinning between the rows ``top``."""

    layout: Layout
    span: slice
    wanted: Array
    top: IntArray

    def suits(self, span: slice, wanted: Array, top: IntArray) -> bool:
        same = span == self.span and np.array_equal(top, self.top)
        return same and not wanted[~self.wanted].any()


class System:
    """Builds any range of rows, and keeps their pattern for the next parameters.

    A list of orbits has its linear symmetries built in, so its ``group`` may only hold an adjoint.
    """

    def __init__(
        self, sector: Sector | Orbits, group: Sequence[tuple[Symmetry, bool]] = ()
    ) -> None:
        self.sector = sector
        self.reduction = Reduction.of(len(sector), group, self._signed_map)
        self._kept: _Pattern | None = None
        self._bounds: dict[int, list[int]] = {}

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

    @property
    def metric(self) -> RealArray:
        """As in ``CodedMatrix``."""
        imaginary = self.reduction.imaginary
        return self.multiplicity * (1.0 if imaginary is None else 1.0 - 2 * imaginary)

    def span(self, parameters: Parameters, rank: int, ranks: int) -> slice:
        """One rank's rows. All get about the same work, as a sample of rows tells."""
        if ranks == 1:
            return slice(0, len(self))
        if ranks not in self._bounds:
            ends = np.linspace(0, len(self), min(len(self), SAMPLED_ROWS * ranks) + 1).astype(int)
            chunks = self._coded_rows(parameters, self.reduction.rows[ends[:-1]])
            lengths = np.concatenate([lengths for lengths, _ in chunks])
            work = np.append(0, np.cumsum((lengths + ROW_COST) * np.diff(ends)))
            shares = np.linspace(0, work[-1], ranks + 1)
            self._bounds[ranks] = np.rint(np.interp(shares, work, ends)).astype(int).tolist()
        return slice(*self._bounds[ranks][rank : rank + 2])

    def generator(
        self, parameters: Parameters, span: slice, rate: float, pinned: Sequence[Array]
    ) -> CodedMatrix:
        """Rows ``span`` of Lambda + rate sum_O O tr(O .) / tr(O^2), for the pinned operators O.

        Pinning the identity removes the zero mode, and changes nothing on a traceless vector.
        """
        reduction, metric = self.reduction, self.metric
        table, (top, pins) = reduction.folded_table(parameters.table), self._pins(rate, pinned)
        wanted = table.any(axis=1)
        if self._kept is None or not self._kept.suits(span, wanted, top):
            self._kept = None
            layout = self._layout(parameters, span, wanted, top)
            self._kept = _Pattern(layout=layout, span=span, wanted=wanted, top=top)
        diagonal = self._diagonal(parameters, reduction.rows[span])
        paired, way = reduction.partners(span)
        turns = -way * diagonal.imag[paired - span.start]
        back = pins.T * metric[top] / metric[top, None]
        further = np.stack([np.append(pins, turns), np.append(back, turns)], axis=1)
        if reduction.is_real:
            diagonal, further = diagonal.real.copy(), further.real
        table = np.concatenate([table, further])
        return CodedMatrix(
            layout=self._kept.layout, table=table, diagonal=diagonal, metric=metric[span]
        )

    def _pins(self, rate: float, pinned: Sequence[Array]) -> tuple[IntArray, Array]:
        """The rows that the pinning joins, and the matrix between them."""
        columns = sparse.vstack([_sparse(self.at_top(o / np.trace(o @ o))) for o in pinned])
        probes = sparse.vstack([_sparse(self.probe(o)) for o in pinned])
        top = np.union1d(columns.indices, probes.indices)
        return top, rate * columns[:, top].toarray().T @ probes[:, top].toarray()

    def _layout(self, parameters: Parameters, span: slice, wanted: Array, top: IntArray) -> Layout:
        """After the generator's codes come the pinning's, and those of a real system's diagonal."""
        paired, way = self.reduction.partners(span)
        rows = np.append(np.repeat(top, len(top)), paired)
        columns = np.append(np.tile(top, len(top)), paired + way)
        chunks, first, order = [], span.start, np.argsort(rows, kind="stable")
        for chunk in self._coded_rows(parameters, self.reduction.rows[span]):
            own = order[slice(*np.searchsorted(rows[order], [first, first + len(chunk[0])]))]
            chunk = self.reduction.fold(chunk, first, wanted)
            chunks.append(with_entries(chunk, rows[own] - first, columns[own], len(wanted) + own))
            first += len(chunk[0])
        return Layout.of(chunks, span.start, len(self))

    def _coded_rows(self, parameters: Parameters, rows: IntArray) -> Iterator[Chunk]:
        if isinstance(sector := self.sector, Orbits):
            terms = Terms(sector.truncation, parameters)
            return map(chunk_of, terms.codes(sector.keys[rows], sector))
        return coded_rows(sector, parameters, rows)

    def _diagonal(self, parameters: Parameters, rows: IntArray) -> Array:
        if isinstance(sector := self.sector, Orbits):
            return Terms(sector.truncation, parameters).diagonal(sector.keys[rows])
        return diagonal_of(sector, parameters, rows)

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


def _sparse(vector: Array) -> sparse.csr_array:
    return sparse.csr_array(vector[None])


def bath_exchange(sector: Sector | Orbits, state: Array, annihilators: Iterable[Array]) -> Array:
    """tr(a_f† rho_j) for every flavour f and every first-level index j."""
    count = len(sector.truncation.indices[0])
    first_level = np.array([sector.operator(state, 1 + index) for index in range(count)])
    return np.array([np.einsum("ab,jab->j", a, first_level) for a in annihilators])
