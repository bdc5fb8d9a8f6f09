"""Symmetries as signed permutations of the unknowns, and the smaller systems that they leave."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, IntArray
from heom_mpi.hierarchy.coded import Chunk
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.model import fock
from heom_mpi.model.symmetry import Symmetry

SignedMap = tuple[Array, Array]  # image and sign of every unknown


def index_images(truncation: Truncation, symmetry: Symmetry, adjoint: bool) -> IntArray:
    blocks, (species, mode, _) = truncation.blocks, truncation.indices
    block_image = [blocks.index(tuple(symmetry.images[f] for f in block)) for block in blocks]
    lookup = np.zeros((2 * len(blocks), mode.max(initial=0) + 1), dtype=np.int16)
    lookup[species, mode] = np.arange(len(mode))
    kind = species % 2 ^ (symmetry.particle_hole != adjoint)
    return lookup[2 * np.array(block_image, dtype=int)[species // 2] + kind, mode]


def element_images(symmetry: Symmetry, adjoint: bool) -> SignedMap:
    state, sign = fock.relabelling(symmetry.images, symmetry.particle_hole)
    image = state[:, None] * len(state) + state
    return (image.T if adjoint else image).ravel(), np.outer(sign, sign).ravel()


def symmetry_map(sector: Sector, symmetry: Symmetry, adjoint: bool = False) -> SignedMap:
    """The symmetry takes x to y with y[image] = sign * x, or sign * x* together with the adjoint.

    The adjoint exchanges the two types of each index and reverses their order. In an odd sector
    it also turns the sign of every coupling, which (-1)^level undoes.
    """
    tree = sector.auxiliaries
    index_image = index_images(tree.truncation, symmetry, adjoint)
    found = [tree.find(index_image[sets[:, :: -1 if adjoint else 1]]) for sets in tree.by_level()]
    set_image, set_sign = (np.concatenate(part) for part in zip(*found, strict=True))
    element, element_sign = (part[sector.element] for part in element_images(symmetry, adjoint))
    sign = set_sign[sector.auxiliary] * element_sign
    if adjoint and sector.is_odd:
        sign *= 1 - 2 * (tree.level[sector.auxiliary] % 2)
    return sector.locate(set_image[sector.auxiliary], element), sign.astype(np.int8)


@dataclass(frozen=True, eq=False)
class Reduction:
    """A symmetric vector is ``expansion @ u``; row i of the small system comes from ``rows[i]``.

    If an operation with the adjoint is among the symmetries, u lists real and imaginary parts
    (``imaginary`` marks which), and the small system is real.
    """

    rows: IntArray
    expansion: sparse.csr_array
    imaginary: Array | None

    @classmethod
    def of(
        cls,
        count: int,
        group: Sequence[tuple[Symmetry, bool]],
        signed_map: Callable[[Symmetry, bool], SignedMap],
    ) -> "Reduction":
        """The reduction by a whole group of (symmetry, with the adjoint) operations."""
        own = np.arange(count, dtype=np.int32)
        leader = own.copy()
        parts = 2 if any(adjoint for _, adjoint in group) else 1
        signs, alive = np.ones((parts, len(own)), dtype=np.int8), np.ones((parts, len(own)), bool)
        for symmetry, adjoint in group:
            if symmetry.is_identity and not adjoint:
                continue
            image, sign = signed_map(symmetry, adjoint)
            factors = np.array([sign, -sign if adjoint else sign])[:parts]
            alive &= (image != own) | (factors > 0)
            signs = np.where(image < leader, factors, signs)
            leader = np.minimum(leader, image)
        chosen = (alive & (leader == own)).T
        rows, part = np.nonzero(chosen)
        number = np.cumsum(chosen.ravel(), dtype=np.int32).reshape(chosen.shape) - 1
        values = (signs.T * np.array([1, 1j], dtype=np.complex64)[:parts])[alive.T]
        starts = np.concatenate([[0], np.cumsum(alive.sum(axis=0))], dtype=np.int32)
        shape = (len(own), len(rows))
        expansion = sparse.csr_array(
            (values.astype(complex), number[leader][alive.T], starts), shape
        )
        return cls(
            rows=rows.astype(np.int32),
            expansion=expansion,
            imaginary=part == 1 if parts == 2 else None,
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_real(self) -> bool:
        return self.imaginary is not None

    @cached_property
    def members(self) -> Array:
        """How many unknowns each entry of u stands for."""
        return np.bincount(self.expansion.indices, minlength=len(self))

    def restrict(self, vector: Array) -> Array:
        """The u whose expansion is closest to the vector."""
        return (vector.conj() @ self.expansion).conj() / self.members

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """Where u has the real and the imaginary part of each unknown, or -1; and if negated."""
        expansion = self.expansion
        unknown = np.repeat(np.arange(expansion.shape[0]), np.diff(expansion.indptr))
        at = ((expansion.data.imag != 0).astype(int), unknown)
        columns = np.full((1 + self.is_real, expansion.shape[0]), -1, dtype=np.int32)
        negated = np.zeros(columns.shape, dtype=np.int8)
        columns[at], negated[at] = expansion.indices, expansion.data.real + expansion.data.imag < 0
        return columns, negated

    def folded_table(self, table: Array) -> Array:
        """A real system's has the real parts, and then the imaginary ones."""
        return np.concatenate([table.real, table.imag]) if self.is_real else table

    def fold(self, chunk: Chunk, first: int, wanted: Array) -> Chunk:
        """Rows of the small matrix from row ``first`` on, given the rows that they come from.

        Only the ``wanted`` codes of the folded table get entries.
        """
        (lengths, entries), (columns, negated) = chunk, self._places
        if self.imaginary is None and len(self) == self.expansion.shape[0]:
            return chunk
        column, code = entries.T
        folded = np.empty((len(entries), len(columns), 2), dtype=np.int32)
        for part in range(len(columns)):
            folded[:, part, 0], folded[:, part, 1] = (
                columns[part][column],
                code ^ negated[part][column],
            )
        if self.imaginary is not None:
            # a (x + iy) = (Re a x - Im a y) + i (Im a x + Re a y)
            imaginary = np.repeat(self.imaginary[first : first + len(lengths)], lengths)
            folded[:, 0, 1] += imaginary * np.int32(len(wanted) // 2)
            folded[:, 1, 1] = (folded[:, 1, 1] ^ ~imaginary) + ~imaginary * np.int32(
                len(wanted) // 2
            )
        folded = folded.reshape(-1, 2)
        kept = np.flatnonzero((folded[:, 0] >= 0) & wanted[folded[:, 1]])
        ends = np.searchsorted(kept, len(columns) * np.cumsum(lengths))
        return np.diff(ends, prepend=0), folded.take(kept, axis=0)

    def partners(self, span: slice) -> tuple[IntArray, IntArray]:
        """The rows in a span whose unknown has both parts, and the way to the other one."""
        own = np.arange(span.start, span.stop)
        if self.imaginary is None:
            return own[:0], own[:0]
        way = np.where(self.imaginary[span], -1, 1)
        paired = np.pad(self.rows, 1, constant_values=-1)[own + 1 + way] == self.rows[span]
        return own[paired], way[paired]
