"""The generator Lambda of the hierarchy, d(rho)/dt = -Lambda rho, as a sparse matrix.

With f_k removing index k from an auxiliary operator, each species adds

    sum_kl R_kl f_k† f_l  +  i sum_k c_k (L + R)(a†) f_k  +  i sum_k f_k† (B0_k L(a) - B1_k R(a))

to i[H, .]. A creation-type species has a and a† exchanged, and the conjugated bath. Off the
diagonal every entry is plus or minus one parameter, so the pattern stores which one, and new
parameters only refill the values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, IntArray, Operator
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy import superoperators
from heom_mpi.hierarchy.auxiliaries import ranges
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.truncation import Truncation

ROWS_PER_CHUNK = 8192  # keeps the temporaries of the assembly inside the cache

Entries = tuple[Array, Array, Array, Array]  # row in the chunk, column, parameter, sign


@dataclass(frozen=True, eq=False)
class Parameters:
    """All numbers that enter the generator, indexed by the hierarchy's indices."""

    hamiltonian: Operator
    rates: Array  # (index, mode of the same species)
    couplings: Array  # (term: c, B0, -B1; index; flavour within the block)

    @classmethod
    def of(cls, hamiltonian: Operator, baths: Sequence[Modes], layout: Truncation) -> "Parameters":
        species, mode, _ = layout.indices
        rates = np.zeros((len(mode), max(map(len, layout.costs), default=0)), dtype=complex)
        widest = max(map(len, layout.blocks), default=0)
        couplings = np.zeros((3, len(mode), widest), dtype=complex)
        for number, bath in enumerate(m for modes in baths for m in (modes, modes.conjugated())):
            chosen = np.flatnonzero(species == number)
            rates[chosen, : len(bath)] = bath.rates[mode[chosen]]
            terms = np.array([bath.coupling.T, bath.empty, -bath.filled])
            couplings[:, chosen, : len(bath.coupling)] = terms[:, mode[chosen]]
        return cls(hamiltonian=hamiltonian, rates=rates, couplings=couplings)

    def flat(self) -> Array:
        parts = (1j * self.hamiltonian, self.rates, 1j * self.couplings)
        return np.concatenate([part.ravel() for part in parts])


class Pattern:
    """The entries of some rows of the generator, in chunks of rows."""

    def __init__(self, sector: Sector, parameters: Parameters, rows: IntArray) -> None:
        self.sector = sector
        assembler = _Assembler(sector, parameters)
        self._present = assembler.present
        self._chunks = []
        for start in range(0, max(len(rows), 1), ROWS_PER_CHUNK):
            chosen = rows[start : start + ROWS_PER_CHUNK]
            codes = assembler.chunk(chosen)
            diagonal = np.flatnonzero(codes.data == assembler.diagonal_code).astype(np.int32)
            self._chunks.append((chosen, codes, diagonal))

    @property
    def entries(self) -> int:
        return sum(codes.nnz for _, codes, _ in self._chunks)

    def fits(self, parameters: Parameters) -> bool:
        """Whether the pattern has room for every nonzero parameter."""
        return not parameters.flat()[~self._present].any()

    def filled(self, parameters: Parameters) -> Iterator[sparse.csr_array]:
        """The rows with their values, chunk by chunk."""
        flat = parameters.flat()
        table = np.concatenate([flat, -flat, [0]])
        sector, energies = self.sector, parameters.hamiltonian.diagonal()
        mode = sector.auxiliaries.truncation.indices[1]
        damping = sector.auxiliaries.summed(parameters.rates[np.arange(len(mode)), mode])
        for rows, codes, diagonal in self._chunks:
            values = table[codes.data]
            ket, bra = np.divmod(sector.element[rows], sector.states)
            values[diagonal] = 1j * (energies[ket] - energies[bra])
            values[diagonal] += damping[sector.auxiliary[rows]]
            yield sparse.csr_array((values, codes.indices, codes.indptr), shape=codes.shape)


class _Assembler:
    """Lists the entries of a chunk of rows, one term of the generator at a time."""

    def __init__(self, sector: Sector, parameters: Parameters) -> None:
        self.sector, self.tree = sector, sector.auxiliaries
        self.species, self.mode, _ = self.tree.truncation.indices
        self.mode_count = parameters.rates.shape[1]
        self.rates_start = parameters.hamiltonian.size
        self.couplings_start = self.rates_start + parameters.rates.size
        self.widest = parameters.couplings.shape[2]
        self.present = parameters.flat() != 0
        self.present[: self.rates_start : sector.states + 1] = True
        self.present[self.couplings_start :] = True
        self.diagonal_code = 2 * len(self.present)
        self.code_type = np.uint16 if self.diagonal_code < 2**16 else np.int32
        self.commutator = superoperators.numbered_hopping(parameters.hamiltonian)
        self.ladder_source, self.ladder_sign = superoperators.ladder_tables(
            self.tree.truncation.blocks, sector.flavours
        )

    def chunk(self, rows: IntArray) -> sparse.csr_array:
        sets, elements = self.sector.auxiliary[rows], self.sector.element[rows]
        terms = [self._hopping(sets, elements), self._damping(sets, elements)]
        terms += [*self._coupling(sets, elements, True), *self._coupling(sets, elements, False)]
        row, column, parameter, sign = (np.concatenate(part) for part in zip(*terms, strict=True))
        codes = parameter + (sign < 0) * np.int32(len(self.present))
        codes = np.concatenate([codes, np.full(len(rows), self.diagonal_code)])
        row = np.concatenate([row, np.arange(len(rows), dtype=np.int32)])
        place = (row, np.concatenate([column, rows], dtype=np.int32))
        shape = (len(rows), len(self.sector))
        return sparse.coo_array((codes.astype(self.code_type), place), shape=shape).tocsr()

    def _hopping(self, sets: IntArray, elements: IntArray) -> Entries:
        start = self.commutator.indptr[elements]
        entry, row = ranges(start, self.commutator.indptr[elements + 1] - start)
        numbered = self.commutator.data[entry].astype(np.int32)
        column = self.sector.locate(sets[row], self.commutator.indices[entry])
        return row, column, np.abs(numbered) - 1, np.sign(numbered).astype(np.int8)

    def _damping(self, sets: IntArray, elements: IntArray) -> Entries:
        """Replace one index by another of its species."""
        tree = self.tree
        down, row = tree.links_down(sets)
        up, owner = tree.links_up(tree.link_lower[down], self.species[tree.link_index[down]])
        down, row = down[owner], row[owner]
        parameter = tree.link_index[down].astype(np.int32) * self.mode_count
        parameter += self.rates_start + self.mode[tree.link_index[up]]
        kept = np.flatnonzero((up != down) & self.present[parameter])
        up, down, row = up[kept], down[kept], row[kept]
        column = self.sector.locate(tree.link_upper[up], elements[row])
        return row, column, parameter[kept], tree.link_sign[up] * tree.link_sign[down]

    def _coupling(self, sets: IntArray, elements: IntArray, deeper: bool) -> Iterator[Entries]:
        """Entries that read the next deeper level (through c) or the one above (through B)."""
        tree = self.tree
        link, row = tree.links_up(sets) if deeper else tree.links_down(sets)
        other = (tree.link_upper if deeper else tree.link_lower)[link]
        index = tree.link_index[link].astype(np.int32)
        key = (self.species[index] ^ int(deeper)) * self.sector.states**2 + elements[row]
        for side, slot in np.ndindex(2, self.widest):
            sign = self.ladder_sign[side, slot][key]
            kept = np.flatnonzero(sign)
            column = self.sector.locate(other[kept], self.ladder_source[side, slot][key[kept]])
            term = 0 if deeper else 1 + side
            parameter = (term * len(self.species) + index[kept]) * self.widest + slot
            sign = sign[kept] * tree.link_sign[link[kept]]
            yield row[kept], column, self.couplings_start + parameter, sign
