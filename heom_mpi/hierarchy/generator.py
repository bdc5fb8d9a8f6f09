"""The generator Lambda of the hierarchy, d(rho)/dt = -Lambda rho, as a sparse matrix.

With f_k removing index k from an auxiliary operator, each species adds

    sum_kl R_kl f_k† f_l  +  i sum_k c_k (L + R)(a†) f_k  +  i sum_k f_k† (B0_k L(a) - B1_k R(a))

to i[H, .]. A creation-type species has a and a† exchanged, and the conjugated bath. Off the
diagonal every entry is plus or minus one parameter, so it is stored as a code: twice the
parameter's number, plus 1 for a minus. New parameters only refill a table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, IntArray, Operator
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy import superoperators
from heom_mpi.hierarchy.auxiliaries import ranges
from heom_mpi.hierarchy.coded import Chunk, chunk_of
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.truncation import Truncation

ROWS_PER_CHUNK = 8192  # keeps the temporaries of the assembly inside the cache

Entries = tuple[Array, Array, Array, Array]  # row in the chunk, column, parameter, sign


@dataclass(frozen=True, eq=False)
class Parameters:
    """All numbers that enter the generator, indexed by the hierarchy's indices."""

    hamiltonian: Operator
    rates: Array  # (index, mode of the same species)
    rates_back: Array  # the same entries of the transposed rates
    couplings: Array  # (term: c, B0, -B1; index; flavour within the block)
    damping: Array  # each index's own rate

    @classmethod
    def of(cls, hamiltonian: Operator, baths: Sequence[Modes], layout: Truncation) -> "Parameters":
        species, mode, _ = layout.indices
        rates = np.zeros((2, len(mode), max(map(len, layout.costs), default=0)), dtype=complex)
        widest = max(map(len, layout.blocks), default=0)
        couplings = np.zeros((3, len(mode), widest), dtype=complex)
        for number, bath in enumerate(m for modes in baths for m in (modes, modes.conjugated())):
            chosen = np.flatnonzero(species == number)
            rates[:, chosen, : len(bath)] = bath.rates[mode[chosen]], bath.rates.T[mode[chosen]]
            terms = np.array([bath.coupling.T, bath.empty, -bath.filled])
            couplings[:, chosen, : len(bath.coupling)] = terms[:, mode[chosen]]
        return cls(
            hamiltonian=hamiltonian,
            rates=rates[0],
            rates_back=rates[1],
            couplings=couplings,
            damping=rates[0, np.arange(len(mode)), mode],
        )

    @cached_property
    def table(self) -> Array:
        """The entries of Lambda and of its transpose, indexed (code, which of the two)."""
        hamiltonian, (c, left, right) = self.hamiltonian, self.couplings
        # R changes its sign with the parity of what it acts on, and so on the way back.
        forward = (1j * hamiltonian, self.rates, 1j * np.array([c, c, left, right]))
        backward = (1j * hamiltonian.T, self.rates_back, 1j * np.array([left, -right, c, -c]))
        both = np.array([np.concatenate([p.ravel() for p in way]) for way in (forward, backward)]).T
        both[: hamiltonian.size : len(hamiltonian) + 1] = 0
        return np.stack([both, -both], axis=1).reshape(-1, 2)

    @property
    def present(self) -> Array:
        """Which parameters need entries. All couplings get them."""
        present = self.table[::2].any(axis=1)
        present[self.hamiltonian.size + self.rates.size :] = True
        return present

    def frequencies(self, elements: Array) -> Array:
        """The diagonal of i[H, .]."""
        energies = self.hamiltonian.diagonal()
        return 1j * (energies[:, None] - energies).ravel()[elements]


def coded_rows(sector: Sector, parameters: Parameters, rows: IntArray) -> Iterator[Chunk]:
    """The entries of some rows, off the diagonal."""
    assembler = _Assembler(sector, parameters)
    for start in range(0, len(rows), ROWS_PER_CHUNK):
        yield chunk_of(assembler.chunk(rows[start : start + ROWS_PER_CHUNK]))


def diagonal_of(sector: Sector, parameters: Parameters, rows: IntArray) -> Array:
    damping = sector.auxiliaries.summed(parameters.damping)
    return parameters.frequencies(sector.element[rows]) + damping[sector.auxiliary[rows]]


class _Assembler:
    """Lists the entries of a chunk of rows, one term of the generator at a time."""

    def __init__(self, sector: Sector, parameters: Parameters) -> None:
        self.sector, self.tree = sector, sector.auxiliaries
        self.species, self.mode, _ = self.tree.truncation.indices
        self.mode_count = parameters.rates.shape[1]
        self.rates_start = parameters.hamiltonian.size
        self.couplings_start = self.rates_start + parameters.rates.size
        self.widest = parameters.couplings.shape[2]
        self.present = parameters.present
        self.commutator = superoperators.numbered_hopping(parameters.hamiltonian)
        self.ladder_source, self.ladder_sign = superoperators.ladder_tables(
            self.tree.truncation.blocks, sector.flavours
        )

    def chunk(self, rows: IntArray) -> sparse.csr_array:
        sets, elements = self.sector.auxiliary[rows], self.sector.element[rows]
        terms = [self._hopping(sets, elements), self._damping(sets, elements)]
        terms += [*self._coupling(sets, elements, True), *self._coupling(sets, elements, False)]
        row, column, parameter, sign = (np.concatenate(part) for part in zip(*terms, strict=True))
        codes, shape = 2 * parameter + (sign < 0), (len(rows), len(self.sector))
        return sparse.coo_array((codes.astype(np.int32), (row, column)), shape=shape).tocsr()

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
            term = side if deeper else 2 + side
            parameter = (term * len(self.species) + index[kept]) * self.widest + slot
            sign = sign[kept] * tree.link_sign[link[kept]]
            yield row[kept], column, self.couplings_start + parameter, sign
