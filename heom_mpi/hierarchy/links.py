"""The generator between listed unknowns, and the search for their neighbours.

Lambda and its transpose have one pattern, so an entry's code gives the values of both.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, IntArray, RealArray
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
        rates_back = np.where(index_of[species] < 0, 0, rates[index_of[species], mode[:, None]])
        c, left, right = parameters.couplings
        # R changes its sign with the parity of what it acts on, and so on the way back.
        forward = (1j * hamiltonian, rates, 1j * np.array([c, c, left, right]))
        backward = (1j * hamiltonian.T, rates_back, 1j * np.array([left, -right, c, -c]))
        both = np.array([np.concatenate([p.ravel() for p in way]) for way in (forward, backward)])
        self.present = both.any(axis=0)
        self.present[: hamiltonian.size : len(hamiltonian) + 1] = False
        self.present[hamiltonian.size + rates.size :] = True
        self.strengths = np.abs(both.prod(axis=0))
        self.damping = rates[np.arange(len(mode)), mode]
        self._values = np.stack([both, -both], axis=-1).reshape(2, -1)
        self._energies = hamiltonian.diagonal()
        hopping, widest = superoperators.numbered_hopping(hamiltonian), c.shape[1]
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
            self.present,
        )

    def diagonal(self, keys: Keys) -> Array:
        ket, bra = np.divmod(keys[:, SLOTS], len(self._energies))
        total, damping = (
            1j * (self._energies[ket] - self._energies[bra]),
            np.append(0, self.damping),
        )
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
        values: Array = self._values[int(transposed)].astype(dtype)[codes.data]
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


class ListedPattern:
    """The entries of some rows of the generator, like ``Pattern`` for a list of orbits."""

    def __init__(self, orbits: Orbits, parameters: Parameters, rows: IntArray) -> None:
        self._orbits, self._rows = orbits, rows
        terms = Terms(orbits.truncation, parameters)
        self._present, self._chunks = terms.present, list(terms.codes(orbits.keys[rows], orbits))

    def fits(self, parameters: Parameters) -> bool:
        return not Terms(self._orbits.truncation, parameters).present[~self._present].any()

    def filled(
        self, parameters: Parameters, transposed: bool = False
    ) -> Iterator[sparse.csr_array]:
        terms, first = Terms(self._orbits.truncation, parameters), 0
        for codes in self._chunks:
            rows = self._rows[first : first + codes.shape[0]]
            diagonal = (terms.diagonal(self._orbits.keys[rows]), rows, np.arange(len(rows) + 1))
            part = terms.values(codes, transposed) + sparse.csr_array(diagonal, shape=codes.shape)
            part.sum_duplicates()
            yield part
            first += len(rows)
