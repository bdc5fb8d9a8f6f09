"""The entries of a whole sector's rows in NumPy, for installations without the C code."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heom_mpi._ranges import ranges
from heom_mpi._types import Array, IntArray
from heom_mpi.heom.hierarchy import superoperators
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.sector import Sector
from heom_mpi.heom.hierarchy.unknowns import Keys, tiers
from heom_mpi.linalg.coded import Chunk

ROWS_PER_CHUNK = 4096  # keeps the temporaries inside the cache


class Links(NamedTuple):
    """Some entries of Lambda: each one's row, the key that it reads, its parameter and its sign."""

    row: IntArray
    read: Keys
    parameter: IntArray
    sign: Array


class PlainLinks:
    """Lists one term of the generator at a time. ``Sector.locate`` gives the signs of sorting."""

    def __init__(self, sector: Sector, parameters: Parameters) -> None:
        self._sector = sector
        self._rule = sector.rule
        self._species, self._mode, self._cost = sector.rule.indices
        self._modes = parameters.rates.shape[1]
        self._widest = parameters.couplings.shape[2]
        self._rates_start = parameters.hamiltonian.size
        self._couplings_start = self._rates_start + parameters.rates.size
        self._present = parameters.present
        self._commutator = superoperators.numbered_hopping(parameters.hamiltonian)
        self._source, self._sign = superoperators.ladder_tables(sector.rule.blocks, sector.flavours)

    def chunks(self, rows: Keys) -> Iterator[Chunk]:
        """Yields the rows' entries off the diagonal, in the form of ``Terms.chunks``."""
        for first in range(0, len(rows), ROWS_PER_CHUNK):
            keys = rows[first : first + ROWS_PER_CHUNK]
            links = [self._hopping(keys), *self._deeper(keys), *self._removing(keys)]
            row, read, parameter, sign = (np.concatenate(part) for part in zip(*links, strict=True))
            columns, sorting = self._sector.locate(read)
            entries = np.stack([columns, 2 * parameter + (sign * sorting < 0)], axis=1)
            order = np.argsort(row, kind="stable")
            yield np.bincount(row, minlength=len(keys)), entries[order].astype(np.int32)

    def _hopping(self, keys: Keys) -> Links:
        """Returns the entries of i[H, .] off the diagonal."""
        start = self._commutator.indptr[keys[:, -1]]
        entry, row = ranges(start, self._commutator.indptr[1:][keys[:, -1]] - start)
        read = keys[row]
        numbered = self._commutator.data[entry].astype(np.int32)
        read[:, -1] = self._commutator.indices[entry]
        return Links(row, read, np.abs(numbered) - 1, np.sign(numbered))

    def _with_room(self, keys: Keys) -> tuple[IntArray, IntArray]:
        """Returns every index that the rule allows on top of a key's, and that key's place."""
        left = self._rule.cost_limit - np.append(0, self._cost)[keys[:, :-1]].sum(axis=1)
        counts = np.searchsorted(self._cost, left, side="right")
        counts[tiers(keys) < self._rule.whole] = len(self._cost)
        return ranges(np.zeros_like(counts), counts)

    def _added(self, keys: Keys, index: IntArray) -> tuple[Keys, IntArray]:
        """Returns the keys that lack their index, with it in front; and their places."""
        new = np.flatnonzero((keys[:, :-1] != index[:, None] + 1).all(axis=1))
        moved = np.column_stack([index[new] + 1, keys[new, :-2], keys[new, -1]])
        return moved.astype(np.uint16), new

    def _deeper(self, keys: Keys) -> Iterator[Links]:
        """Returns the entries that read an ADO with one more index."""
        index, row = self._with_room(keys)
        read, new = self._added(keys[row], index)
        return self._ladders(row[new], read, index[new], True, np.ones(len(new), dtype=int))

    def _removing(self, keys: Keys) -> Iterator[Links]:
        """Yields the entries that remove an index, or replace it by another of its species."""
        row, position = np.nonzero(keys[:, :-1])
        removed = keys[row, position].astype(int) - 1
        sign = 1 - 2 * (position % 2)
        slots = np.arange(self._sector.slots)
        lower = keys[row]
        padded = np.pad(keys[:, :-1], ((0, 0), (0, 1)))
        lower[:, :-1] = padded[row[:, None], slots + (slots >= position[:, None])]
        yield from self._ladders(row, lower, removed, False, sign)
        index, link = self._with_room(lower)
        parameter = self._rates_start + removed[link] * self._modes + self._mode[index]
        alike = (self._species[index] == self._species[removed][link]) & (index != removed[link])
        kept = np.flatnonzero(alike & self._present[parameter])
        read, new = self._added(lower[link[kept]], index[kept])
        kept = kept[new]
        yield Links(row[link[kept]], read, parameter[kept], sign[link[kept]])

    def _ladders(
        self, row: IntArray, keys: Keys, index: IntArray, deeper: bool, sign: Array
    ) -> Iterator[Links]:
        """Yields the entries that read the next deeper tier (through c) or the one above (B)."""
        at = (self._species[index] ^ int(deeper)) * 4**self._sector.flavours + keys[:, -1]
        for side, slot in np.ndindex(2, self._widest):
            kept = np.flatnonzero(self._sign[side, slot][at])
            read = keys[kept]
            term = side if deeper else 2 + side
            read[:, -1] = self._source[side, slot][at[kept]]
            parameter = (term * len(self._species) + index[kept]) * self._widest + slot
            signs = sign[kept] * self._sign[side, slot][at[kept]]
            yield Links(row[kept], read, self._couplings_start + parameter, signs)
