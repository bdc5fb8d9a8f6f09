"""One sector's generator in its symmetry-reduced basis, with its sources and probes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, IntArray, Operator, RealArray
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.links import Terms
from heom_mpi.heom.hierarchy.orbits import Orbits
from heom_mpi.heom.hierarchy.reduction import UNKNOWNS_PER_PASS, Reduction
from heom_mpi.heom.hierarchy.sector import Sector
from heom_mpi.heom.hierarchy.unknowns import Keys, Triplets
from heom_mpi.linalg.coded import Chunk, CodedMatrix, Layout, with_entries
from heom_mpi.linalg.stages import Stages
from heom_mpi.parallel.group import ALONE, Group
from heom_mpi.physics.model.symmetry import Symmetry

ROW_COST = 8  # what a row costs besides its entries, in entries


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pattern:
    """A layout with entries for the ``wanted`` codes, and at the ``pinned`` (rows, columns)."""

    layout: Layout
    wanted: Array
    pinned: IntArray

    def suits(self, group: Group, wanted: Array, pinned: IntArray) -> bool:
        """Returns whether the layout has this rank's rows, with every entry that is needed."""
        same = (self.layout.part, self.layout.stages.parts) == (group.rank, group.size)
        return same and np.array_equal(pinned, self.pinned) and not wanted[~self.wanted].any()


class System:
    """The rows of one sector's linear system: their numbering, and the matrix and vectors on them.

    ``sector`` numbers the unknowns, and ``reduction`` maps them to the rows that the ``symmetries``
    leave, or to real rows under ``particle_hole`` symmetry. A list of orbits has its symmetries
    built in. Every rank holds this numbering, at a few bytes an unknown; all else is built for a
    ``span`` of rows. The pattern of the generator is kept for the next parameters.

    All ranks of the ``assembly_group`` must construct theirs at once. Given some ``parameters``,
    the rows are ordered for the triangular solves, and cut into ``parts`` for the ranks that will
    share them.
    """

    def __init__(
        self,
        sector: Sector | Orbits,
        symmetries: Sequence[Symmetry] = (),
        particle_hole: Symmetry | None = None,
        assembly_group: Group = ALONE,
        parameters: Parameters | None = None,
        parts: int = 1,
    ) -> None:
        self.sector = sector
        self.reduction = Reduction.of(sector, symmetries, particle_hole, assembly_group)
        self.stages = Stages.whole(len(self))
        if parameters is not None:
            share = assembly_group.share_of(len(self))
            stages = assembly_group.whole(self._stages(share))
            if parts > 1:
                begins = assembly_group.whole(self._begins_ado(share))
                work = partial(self._work, parameters, assembly_group)
                self.stages, order = Stages.of(stages, begins, work, parts)
            else:
                order = np.argsort(stages.max(initial=0) - stages, kind="stable")
            self.reduction = self.reduction.reordered(order)
        self._kept: _Pattern | None = None
        self._known_keys: tuple[slice, Keys] | None = None

    def _stages(self, span: slice) -> Array:
        """Returns the stage of each row in a span."""
        unknowns = self.reduction.rows[span]
        passes = np.array_split(unknowns, 1 + len(unknowns) // UNKNOWNS_PER_PASS)
        return np.concatenate([self.sector.stages(self.sector.keys_at(some)) for some in passes])

    def _begins_ado(self, span: slice) -> Array:
        """Returns whether each row in a span belongs to another ADO than the row before."""
        found = [np.zeros(0, dtype=bool)]
        for first in range(span.start, span.stop, UNKNOWNS_PER_PASS):
            rows = np.arange(first - 1, min(first + UNKNOWNS_PER_PASS, span.stop))
            keys = self.sector.keys_at(self.reduction.rows[rows])
            found.append(np.diff(self.sector.ados(keys), axis=0).any(axis=1))
        return np.concatenate(found)

    def _work(self, parameters: Parameters, assembly_group: Group, rows: IntArray) -> Array:
        """Returns what each of these rows costs in a product, in entries."""
        own = rows[assembly_group.share_of(len(rows))]
        lengths = np.zeros(0, dtype=int)
        keys = self.sector.keys_at(self.reduction.rows[own])
        wanted = np.asarray(self.reduction.folded_table(parameters.table).any(axis=1))
        for chunk in Terms(self.sector.rule, parameters).chunks(keys, self.sector):
            folded = self.reduction.fold(chunk, own[len(lengths) :][: len(chunk[0])], wanted)
            lengths = np.append(lengths, folded[0])
        return assembly_group.whole(lengths) + ROW_COST

    def __len__(self) -> int:
        return len(self.reduction)

    def multiplicity(self, rows: slice | IntArray) -> Array:
        """Returns how many unknowns each of these rows stands for."""
        return self.reduction.members[rows] * self.sector.sizes_at(self.reduction.rows[rows])

    def metric(self, rows: slice | IntArray) -> RealArray:
        """Returns the weights of these rows in the product of two vectors; see ``coded.py``."""
        return self.multiplicity(rows) * (1.0 - 2 * self.reduction.imaginary[rows])

    def keys(self, span: slice) -> Keys:
        """Returns the key of each row in a span. Those of the latest span are cached."""
        if self._known_keys is None or self._known_keys[0] != span:
            self._known_keys = (span, self.sector.keys_at(self.reduction.rows[span]))
        return self._known_keys[1]

    def span(self, group: Group = ALONE) -> slice:
        """Returns this rank's rows. A group is one rank, or has one for each of the parts."""
        if group.size == 1:
            return slice(0, len(self))
        assert group.size == self.stages.parts
        return self.stages.span(group.rank)

    def generator(
        self,
        parameters: Parameters,
        group: Group,
        rate: float,
        pinned: Sequence[Array],
        assembly_group: Group = ALONE,
        drain: sparse.csr_array | None = None,
    ) -> CodedMatrix:
        """Returns a rank's rows of Lambda + rate sum_O O tr(O .) / tr(O^2), for the pinned O.

        Pinning the identity removes the zero mode, and changes nothing on a traceless vector. A
        ``drain`` is a projector on the elements of tier 0, which is added at the same rate. If
        the ``group`` is one rank, the whole ``assembly_group`` calls this at once and shares the
        work, and each rank gets the whole matrix. The ranks of a larger group each build their own
        rows.
        """
        reduction = self.reduction
        span = self.span(group)
        table = reduction.folded_table(parameters.table)
        places, pins = self._pins(rate, pinned, drain)
        wanted = np.asarray(table.any(axis=1))
        is_kept = self._kept is not None and self._kept.suits(group, wanted, places)
        if group.size == 1:  # all ranks must agree, though some have built one alone before
            is_kept = bool(assembly_group.whole(np.array([is_kept])).all())
        if self._kept is None or not is_kept:
            self._kept = None  # frees it before the next is built
            chunks_of = self._entry_lister(parameters, span, wanted, places)
            if group.size == 1:
                layout = Layout.whole(chunks_of, len(self), assembly_group)
            else:
                layout = Layout.of_part(chunks_of(span), self.stages, group.rank)
            self._kept = _Pattern(layout=layout, wanted=wanted, pinned=places)
        diagonal = parameters.diagonal(self.keys(span))
        paired, step = reduction.partners(span)
        # In a real system, Im Lambda_jj joins the real and the imaginary part of unknown j.
        rotations = -step * diagonal.imag[paired - span.start]
        further = np.concatenate([pins, np.column_stack([rotations, rotations])])
        if reduction.particle_hole:
            diagonal = diagonal.real.copy()
            further = further.real
        table = np.concatenate([table, further])
        return CodedMatrix(
            layout=self._kept.layout, table=table, diagonal=diagonal, metric=self.metric(span)
        )

    def forget_pattern(self) -> None:
        """Drops the generator's pattern, whose memory is free once the last matrix is gone too."""
        self._kept = None

    def _pins(
        self, rate: float, pinned: Sequence[Array], drain: sparse.csr_array | None
    ) -> tuple[IntArray, Array]:
        """Returns the rows and the columns of the pinning's entries, and their values.

        The values are indexed (entry, matrix or transpose), as in a generator's table.
        """
        rows, traces = self._traces([*pinned, *(o.conj().T / np.trace(o @ o) for o in pinned)])
        probes, columns = np.split(traces, 2)
        places = np.array([np.repeat(rows, len(rows)), np.tile(rows, len(rows))])
        values = (columns.conj().T @ probes).ravel()
        if drain is not None:
            reader = self.reader(self.sector.shallow_keys(0, np.arange(drain.shape[0])))
            drained = sparse.coo_array(reader.conj().T @ drain @ reader)
            places = np.hstack([places, drained.coords])
            values = np.append(values, drained.data)
        # The sum is Hermitian, until each row is divided by its multiplicity.
        values = rate * np.column_stack([values, values.conj()])
        return places, values / self.multiplicity(places[0])[:, None]

    def _traces(self, operators: Sequence[Operator]) -> tuple[IntArray, Array]:
        """Returns some rows, and for each operator the p with p . u[rows] = tr(operator u_0)."""
        flat = np.array([operator.T.ravel() for operator in operators])
        elements = np.flatnonzero(flat.any(axis=0))
        element, rows, factors = self.reading(self.sector.shallow_keys(0, elements))
        used, row = np.unique(rows, return_inverse=True)
        reader = sparse.csr_array((factors, (row, element)), shape=(len(used), len(elements)))
        traces = (reader @ flat[:, elements].T).T
        return used[traces.any(axis=0)], traces[:, traces.any(axis=0)]

    def _entry_lister(
        self, parameters: Parameters, span: slice, wanted: Array, pinned: IntArray
    ) -> Callable[[slice], Iterator[Chunk]]:
        """Returns a function that lists the entries of some rows within a rank's ``span``.

        After the generator's codes come the pinning's, and those of a real system's diagonal.
        """
        terms = Terms(self.sector.rule, parameters)
        keys = self.keys(span)
        paired, step = self.reduction.partners(span)
        rows = np.append(pinned[0], paired)
        columns = np.append(pinned[1], paired + step)
        order = np.argsort(rows, kind="stable")
        ascending = rows[order]

        def chunks_of(some: slice) -> Iterator[Chunk]:
            first = some.start
            for chunk in terms.chunks(
                keys[first - span.start : some.stop - span.start], self.sector
            ):
                stop = first + len(chunk[0])
                own = order[slice(*np.searchsorted(ascending, [first, stop]))]
                chunk = self.reduction.fold(chunk, slice(first, stop), wanted)
                yield with_entries(chunk, rows[own] - first, columns[own], len(wanted) + own)
                first = stop

        return chunks_of

    def reading(self, keys: Keys) -> Triplets:
        """Returns the matrix that takes a whole vector to its values at some keys."""
        numbers, signs = self.sector.locate(keys)
        known = np.flatnonzero(signs)
        return self.reduction.expanded((known, numbers[known], signs[known]))

    def reader(self, keys: Keys) -> sparse.csr_array:
        """Returns that ``reading`` as a sparse matrix, with a row for each key."""
        key, rows, factors = self.reading(keys)
        return sparse.csr_array((factors, (key, rows)), shape=(len(keys), len(self)))

    def values(self, keys: Keys, vector: Array) -> Array:
        """Returns the value of a whole vector at each key; zero where it has no such unknown.

        In a whole ``Sector``, the keys must belong to ADOs that the rule keeps.
        """
        key, rows, factors = self.reading(keys)
        found = np.zeros(len(keys), dtype=complex)
        np.add.at(found, key, factors * vector[rows])
        return found

    def operator(self, vector: Array) -> Operator:
        """Returns the ADO of tier 0 of a whole vector. For a state, that is the density matrix."""
        states = 2**self.sector.flavours
        keys = self.sector.shallow_keys(0, np.arange(states**2))
        return self.values(keys, vector).reshape(states, states)

    def first_tier_averages(self, state: Array, annihilators: Array) -> Array:
        """Returns tr(a_f† rho_j) of a whole state, for every flavour f and ADO rho_j of tier 1."""
        count = len(self.sector.rule.indices.mode)
        flat = annihilators.reshape(len(annihilators), -1)
        elements = np.flatnonzero(flat.any(axis=0))
        slots = np.repeat(1 + np.arange(count), len(elements))
        keys = self.sector.shallow_keys(slots, np.tile(elements, count))
        return flat[:, elements] @ self.values(keys, state).reshape(count, -1).T

    def probe(self, operator: Operator, span: slice) -> Array:
        """Returns a span of the vector p with p . u = tr(operator u_0); u_0 is tier 0 of u."""
        rows, (traces,) = self._traces([operator])
        own = (rows >= span.start) & (rows < span.stop)
        vector = np.zeros(span.stop - span.start, complex)
        vector[rows[own] - span.start] = traces[own]
        return vector

    def at_tier_zero(self, operator: Operator, span: slice) -> Array:
        """Returns a span of the vector whose only ADO, at tier 0, is the symmetrised operator."""
        return self.probe(operator.conj().T, span).conj() / self.multiplicity(span)

    def action(
        self, operator: Operator, sides: tuple[float, float], keys: Keys
    ) -> sparse.csr_array:
        """Returns the matrix of rho -> sides[0] operator rho + sides[1] rho operator.

        Its columns are this system's rows, which hold a whole state rho. Its rows are the keys.
        """
        return self._reader(self.sector.action(operator, sides, keys), len(keys))

    def _reader(self, matrix: Triplets, count: int) -> sparse.csr_array:
        """Returns a matrix with ``count`` rows that acts on the unknowns, as one on the vectors."""
        rows, columns, values = self.reduction.expanded(matrix)
        return sparse.csr_array((values, (rows, columns)), shape=(count, len(self)))

    def source(
        self, operator: Operator, sides: tuple[float, float], span: slice, state: "System"
    ) -> sparse.csr_array:
        """Returns a span of rows of the matrix from a whole state to this system's source.

        The source is sides[0] operator rho + sides[1] rho operator, and ``state`` is the system of
        rho. The rows are built in passes, to save memory.
        """
        keys = self.keys(span)
        imaginary = self.reduction.imaginary[span]
        firsts = range(0, max(len(keys), 1), UNKNOWNS_PER_PASS)
        passes = (slice(first, first + UNKNOWNS_PER_PASS) for first in firsts)
        parts = [self._source(operator, sides, keys[p], imaginary[p], state) for p in passes]
        return sparse.vstack(parts, format="csr")

    def _source(
        self,
        operator: Operator,
        sides: tuple[float, float],
        keys: Keys,
        imaginary: Array,
        state: "System",
    ) -> sparse.csr_array:
        """Returns the rows of ``source`` for some keys, of which some are ``imaginary`` parts."""
        rows, columns, values = state.sector.action(operator, sides, keys)
        particle_hole = self.reduction.particle_hole
        if particle_hole is not None:
            # The part of x_j that a row takes is (x_j + s x_j') / 2, or (x_j - s x_j') / 2i.
            images, signs = self.sector.images(keys, particle_hole, adjoint=True)
            image_keys = self.sector.keys_at(images)
            image_rows, image_columns, image_values = state.sector.action(
                operator, sides, image_keys
            )
            factors = np.where(imaginary, -0.5j, 0.5)
            image_values = image_values * (signs * factors.conj())[image_rows]
            values = np.append(values * factors[rows], image_values)
            rows = np.append(rows, image_rows)
            columns = np.append(columns, image_columns)
        return state._reader((rows, columns, values), len(keys))
