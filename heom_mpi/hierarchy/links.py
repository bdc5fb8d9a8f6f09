"""The generator between listed unknowns, and the search for their neighbours.

Lambda and its transpose have one pattern, so an entry's code gives the values of both.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, RealArray
from heom_mpi.hierarchy import compiled, superoperators
from heom_mpi.hierarchy.generator import Parameters
from heom_mpi.hierarchy.orbits import SLOTS, Keys, Orbits
from heom_mpi.hierarchy.truncation import Truncation

ENTRIES_PER_CHUNK, NEIGHBOURS_PER_CHUNK = 2**18, 2**16  # larger ones take memory, and save calls
SEEN_PER_PARENT = 12  # neighbours that a search remembers; with fewer it lists more of them twice


class Terms:
    """The parameters of a generator, in the form that the compiled code reads."""

    def __init__(self, truncation: Truncation, parameters: Parameters) -> None:
        species, mode, _ = truncation.indices
        hamiltonian, rates = parameters.hamiltonian, parameters.rates
        index_of = np.full((2 * len(truncation.blocks), rates.shape[1]), -1, dtype=np.int32)
        index_of[species, mode] = np.arange(len(mode))
        self._parameters, self.damping = parameters, parameters.damping
        self.strengths = np.abs(parameters.table[::2].prod(axis=1))
        hopping, widest = (
            superoperators.numbered_hopping(hamiltonian),
            parameters.couplings.shape[2],
        )
        flavours = len(hamiltonian).bit_length() - 1
        self.longest_row = 2 * (len(hamiltonian) + widest * len(mode)) + SLOTS * rates.shape[1]
        self.record = compiled.Record(
            *index_of.shape,
            widest,
            hamiltonian.size,
            hamiltonian.size + rates.size,
            np.ascontiguousarray(species),
            index_of,
            *superoperators.ladder_tables(truncation.blocks, flavours),
            *(part.astype(np.int32) for part in (hopping.indptr, hopping.indices, hopping.data)),
            parameters.present,
        )

    def diagonal(self, keys: Keys) -> Array:
        total, damping = self._parameters.frequencies(keys[:, SLOTS]), np.append(0, self.damping)
        for slot in keys.T[:SLOTS]:
            if not slot.any():
                break
            total += damping[slot]
        return total

    def codes(self, rows: Keys, columns: Orbits) -> Iterator[sparse.csr_array]:
        """The entries off the diagonal, in chunks of rows. A column can repeat within a row."""
        room = ENTRIES_PER_CHUNK + self.longest_row
        found, codes = np.empty((2, room), dtype=np.int32)
        ends = np.zeros(len(rows) + 1, dtype=np.int32)
        while True:
            done = compiled.call(
                "list_entries",
                *(columns.group.record, self.record, columns.table),
                *(len(rows), rows, ENTRIES_PER_CHUNK, ends[1:], found, codes),
            )
            parts = (codes[: ends[done]], found[: ends[done]], ends[: done + 1])
            yield sparse.csr_array(parts, shape=(done, len(columns)), copy=True)
            if not len(rows := rows[done:]):
                return

    def values(
        self, codes: sparse.csr_array, transposed: bool, dtype: type = complex
    ) -> sparse.csr_array:
        values: Array = self._parameters.table[:, int(transposed)].astype(dtype)[codes.data]
        return sparse.csr_array((values, codes.indices, codes.indptr), shape=codes.shape)

    def neighbours(self, members: Orbits, parents: Keys, weights: RealArray) -> Iterator[Keys]:
        """Unlisted orbits j with weight_i |Lambda_ij Lambda_ji| > Re Lambda_jj; some repeat."""
        room, count = NEIGHBOURS_PER_CHUNK + self.longest_row, np.zeros(1, dtype=np.int64)
        decays = np.ascontiguousarray(self.damping.real)
        seen = np.zeros(1 << (SEEN_PER_PARENT * len(parents)).bit_length(), dtype=np.uint64)
        while len(parents):
            found = np.empty((room, SLOTS + 1), dtype=np.uint16)
            done = compiled.call(
                "list_neighbours",
                *(members.group.record, self.record, members.table, len(seen), seen),
                *(len(parents), parents, weights, self.strengths, decays),
                *(NEIGHBOURS_PER_CHUNK, found, count),
            )
            yield found[: count[0]]
            parents, weights = parents[done:], weights[done:]
