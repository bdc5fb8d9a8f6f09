"""The entries of the generator's rows, and the search for the neighbours of listed unknowns.

Lambda and its transpose have one pattern, so an entry's code gives the values of both.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.heom.hierarchy import superoperators
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.orbits import SLOTS, Orbits
from heom_mpi.heom.hierarchy.plain_links import PlainLinks
from heom_mpi.heom.hierarchy.sector import Sector
from heom_mpi.heom.hierarchy.unknowns import Keys
from heom_mpi.linalg import compiled
from heom_mpi.linalg.coded import Chunk

# Larger chunks take memory, and save calls.
ENTRIES_PER_CHUNK = 2**16
NEIGHBOURS_PER_CHUNK = 2**16
SEEN_PER_PARENT = 8  # neighbours that a search remembers; with fewer it takes more of them twice
BUCKET = 8  # as in search.c


class Neighbours(NamedTuple):
    """Some orbits, with the leader, the hash and the size of each."""

    keys: Keys
    hashes: Array
    sizes: Array

    @classmethod
    def empty(cls, count: int) -> "Neighbours":
        """Returns uninitialised arrays for ``count`` orbits."""
        keys = np.empty((count, SLOTS + 1), dtype=np.uint16)
        return cls(keys, np.empty(count, dtype=np.uint64), np.empty(count, dtype=np.int8))


class Seen:
    """The hashes of the latest neighbours, with room for those of a number of ``parents``."""

    def __init__(self, parents: int) -> None:
        buckets = 1 << (SEEN_PER_PARENT * parents // BUCKET).bit_length()
        hashes = compiled.aligned(np.zeros((0, BUCKET), dtype=np.uint64), buckets)
        self.record = compiled.Record(buckets, hashes)

    def new_among(self, neighbours: Neighbours) -> Neighbours:
        """Returns the neighbours that have not been seen yet, each once, and remembers them."""
        are_new = np.empty(len(neighbours.keys), dtype=bool)
        compiled.call("tell_new", self.record, len(are_new), neighbours.hashes, are_new)
        return Neighbours(*(part.compress(are_new, axis=0) for part in neighbours))


class Terms:
    """The terms of a generator, from which the compiled code lists entries and neighbours.

    ``record`` is the ``Terms`` of ``terms.h``. ``strengths`` holds |Lambda_ij Lambda_ji| for each
    parameter, and ``diagonal`` gives Lambda_jj for some keys.
    """

    def __init__(self, rule: IndexRule, parameters: Parameters) -> None:
        species, mode, _ = rule.indices
        hamiltonian = parameters.hamiltonian
        modes = parameters.rates.shape[1]
        widest = parameters.couplings.shape[2]  # the flavours of the largest block
        index_of = np.full((2 * len(rule.blocks), modes), -1, dtype=np.int32)
        index_of[species, mode] = np.arange(len(mode))
        # Without its sign, a -1 sorts last.
        ascending = np.sort(np.pad(index_of, ((0, 0), (0, 1)), constant_values=-1).view(np.uint32))
        self._parameters = parameters
        self.diagonal = parameters.diagonal
        self.strengths = np.abs(parameters.table[::2].prod(axis=1))
        hopping = superoperators.numbered_hopping(hamiltonian)
        ladders = superoperators.ladder_tables(rule.blocks, len(hamiltonian).bit_length() - 1)
        self._longest_row = 2 * (len(hamiltonian) + widest * len(mode) + len(mode) * modes)
        rates_start = hamiltonian.size
        couplings_start = rates_start + parameters.rates.size
        pairing_start = 0
        if parameters.pairing.size:
            pairing_start = len(parameters.present) - 2 * parameters.pairing.size
        # A row reads all ladders of one element, so those lie together.
        ladder_source, ladder_sign = (
            np.ascontiguousarray(part.reshape(-1, hamiltonian.size).T) for part in ladders
        )
        self.record = compiled.Record(
            len(mode),
            hamiltonian.size,
            len(index_of),
            modes,
            widest,
            rates_start,
            couplings_start,
            pairing_start,
            rule.cost_limit,
            rule.whole,
            *map(np.ascontiguousarray, rule.indices),
            index_of,
            ascending,
            ladder_source,
            ladder_sign,
            hopping.indptr.astype(np.int32),
            hopping.indices.astype(np.int32),
            hopping.data.astype(np.int32),
            parameters.present,
        )

    def chunks(
        self, rows: Keys, columns: Sector | Orbits, room: int = ENTRIES_PER_CHUNK
    ) -> Iterator[Chunk]:
        """Yields the rows' entries off the diagonal, in chunks of about ``room`` entries.

        A chunk has the length of each row, and the column and the code of each entry. A column can
        repeat within a row.
        """
        if isinstance(columns, Orbits):
            name = "list_entries"
            tables = [columns.relabellings.record, self.record, columns.table]
        elif compiled.is_built():
            name = "list_rows"
            tables = [columns.record, self.record]
        else:
            yield from PlainLinks(columns, self._parameters).chunks(rows)
            return
        while len(rows):
            entries = np.empty((room + self._longest_row, 2), dtype=np.int32)
            ends = np.zeros(min(len(rows), room) + 1, dtype=np.int32)
            done = compiled.call(name, *tables, len(ends) - 1, rows, room, ends[1:], entries)
            yield np.diff(ends[: done + 1]), entries[: ends[done]]
            rows = rows[done:]

    @cached_property
    def _single_table(self) -> Array:
        return np.ascontiguousarray(self._parameters.table, dtype=np.complex64)

    def effects(
        self, chunk: Chunk, keys: Keys, solutions: Array, sources: Array, z: Points
    ) -> RealArray:
        """Returns max_z |(b - Lambda r)_j (p - l Lambda)_j / (Lambda_jj - iz)| for each key j.

        The chunk has the keys' entries. ``solutions`` holds r and l for its columns, and
        ``sources`` holds b and p for the keys. Both are indexed (row, side, point), in single
        precision.
        """
        lengths, entries = chunk
        effects = np.empty(len(keys))
        compiled.call(
            "find_effects",
            len(keys),
            lengths,
            len(entries),
            entries,
            self._single_table,
            len(z),
            solutions,
            sources,
            self.diagonal(keys),
            z.astype(complex),
            effects,
        )
        return effects

    def neighbours(
        self, members: Orbits, parents: Keys, weights: RealArray
    ) -> Iterator[Neighbours]:
        """Yields the unlisted orbits j with weight_i |Lambda_ij Lambda_ji| > Re Lambda_jj.

        i is any of the parents. A few orbits come more than once.
        """
        room = NEIGHBOURS_PER_CHUNK + self._longest_row
        decays = np.ascontiguousarray(self._parameters.decay.real)
        seen = Seen(len(parents))
        count = np.zeros(1, dtype=np.int64)
        while len(parents):
            found = Neighbours.empty(room)
            done = compiled.call(
                "list_neighbours",
                members.relabellings.record,
                self.record,
                members.table,
                seen.record,
                len(parents),
                parents,
                weights,
                self.strengths,
                decays,
                NEIGHBOURS_PER_CHUNK,
                *found,
                count,
            )
            yield Neighbours(*(part[: count[0]] for part in found))
            parents = parents[done:]
            weights = weights[done:]
