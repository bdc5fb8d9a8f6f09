"""The smaller system that a sector's symmetries leave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from heom_mpi._types import Array, IntArray
from heom_mpi.heom.hierarchy.unknowns import Triplets, Unknowns
from heom_mpi.linalg import compiled
from heom_mpi.linalg.coded import Chunk
from heom_mpi.parallel.group import Group
from heom_mpi.physics.model.symmetry import Symmetry

UNKNOWNS_PER_PASS = 2**15  # more take memory, and save calls

# An unknown is i^p u_j + i^q u_(j+1). These are its kinds, and their p and q; -1 leaves a term out.
SAME, NEGATED, IMAGINARY, BOTH, CONJUGATE, MINUS_CONJUGATE, ZERO = range(7)
POWERS = np.array([[0, -1], [2, -1], [1, -1], [0, 1], [0, 3], [2, 1], [-1, -1]], dtype=np.int8)
KIND_BITS = 3  # as in counting.c
FACTORS = np.array([1, 1j, -1, -1j, 0])[POWERS]


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction:
    """The map between a sector's unknowns and the vector u of the smaller system.

    Row j comes from the unknown ``rows[j]``, and stands for ``members[j]`` unknowns. ``places``
    holds each unknown's j and kind. Under ``particle_hole`` symmetry, which acts together with the
    adjoint, u lists real and ``imaginary`` parts, and the smaller system is real.
    """

    rows: NDArray[np.int32]
    members: NDArray[np.int8]
    imaginary: NDArray[np.bool_]
    places: NDArray[np.int32]
    particle_hole: Symmetry | None

    @classmethod
    def of(
        cls,
        unknowns: Unknowns,
        symmetries: Sequence[Symmetry],
        particle_hole: Symmetry | None,
        group: Group,
    ) -> "Reduction":
        """Returns the reduction by ``particle_hole`` symmetry if given, else by the ``symmetries``.

        Those must form a symmetry group. All ranks of the ``group`` call this, and share the work.
        """
        count = len(unknowns)
        adjoint = particle_hole is not None
        others = [particle_hole] if particle_hole else [s for s in symmetries if not s.is_identity]
        own = np.arange(count, dtype=np.int32)
        found = own << KIND_BITS | SAME
        if others:
            share = own[group.share_of(count)]
            passes = np.array_split(share, 1 + len(share) // UNKNOWNS_PER_PASS)
            found = np.hstack([_leaders(unknowns, part, others, adjoint) for part in passes])
            found = group.whole(found)
        leaders = found >> KIND_BITS
        kinds = (found % 2**KIND_BITS).astype(np.int8)
        parts = (POWERS >= 0).sum(axis=1, dtype=np.int8)[kinds]
        parts[leaders != own] = 0  # only leaders get rows
        rows = np.repeat(own, parts)
        first = np.cumsum(parts, dtype=np.int32) - parts
        members = np.zeros(count, dtype=np.int8)
        np.add.at(members, leaders, np.int8(1))
        return cls(
            rows=rows,
            members=members[rows],
            imaginary=(kinds[rows] == IMAGINARY) | (np.diff(rows, prepend=np.int32(-1)) == 0),
            places=first[leaders] << KIND_BITS | kinds,
            particle_hole=particle_hole,
        )

    def __len__(self) -> int:
        return len(self.rows)

    def reordered(self, order: IntArray) -> "Reduction":
        """Returns the reduction with its rows in this order.

        The real and the imaginary part of an unknown must stay together.
        """
        moved = np.zeros(len(order) + 1, dtype=np.int32)  # an unknown that is zero may point beyond
        moved[order] = np.arange(len(order), dtype=np.int32) << KIND_BITS
        return replace(
            self,
            rows=self.rows[order],
            members=self.members[order],
            imaginary=self.imaginary[order],
            places=moved[self.places >> KIND_BITS] | self.places % 2**KIND_BITS,
        )

    def expanded(self, matrix: Triplets) -> Triplets:
        """Returns the matrix that acts on u as the given one acts on the unknowns."""
        rows, columns, values = matrix
        places = self.places[columns]
        entry, part = np.nonzero((POWERS >= 0)[places % 2**KIND_BITS])
        places = places[entry]
        factors = FACTORS[places % 2**KIND_BITS, part]
        return rows[entry], (places >> KIND_BITS) + part.astype(np.int32), values[entry] * factors

    def folded_table(self, table: Array) -> Array:
        """Returns the values of the smaller system's codes.

        A real system has the table's real parts, and then its imaginary ones. Any other has the
        table itself.
        """
        return np.concatenate([table.real, table.imag]) if self.particle_hole else table

    def fold(self, chunk: Chunk, rows: slice | IntArray, wanted: Array) -> Chunk:
        """Returns some ``rows`` of the smaller matrix, from the chunk of their unknowns' rows.

        Only the ``wanted`` codes of the folded table get entries.
        """
        lengths, entries = chunk
        lengths = lengths.astype(np.int32)
        imaginary = self.imaginary[rows]
        parts = 2 if self.particle_hole else 1
        half = len(wanted) // 2 if self.particle_hole else 0  # where the imaginary parts begin
        if compiled.is_built():
            folded = np.empty((parts * len(entries) + 1, 2), dtype=np.int32)
            tables = (imaginary, self.places, POWERS, parts, half, wanted)
            count = compiled.call("fold", len(lengths), lengths, entries, *tables, folded)
            return lengths, folded[:count]
        places = self.places[entries[:, 0]]
        row = np.repeat(np.arange(len(lengths)), lengths)
        entry, part = np.nonzero(POWERS[places % 2**KIND_BITS] >= 0)
        # Re(i^p a) is Re a, -Im a, -Re a and Im a in turn, and Im z is Re(z / i).
        power = (POWERS[places[entry] % 2**KIND_BITS, part] - imaginary[row[entry]]) % 4
        codes = (entries[entry, 1] ^ (power + 1) // 2 % 2) + power % 2 * np.int32(half)
        folded = np.stack([(places[entry] >> KIND_BITS) + part, codes], axis=1, dtype=np.int32)
        kept = wanted[codes]
        return np.bincount(row[entry][kept], minlength=len(lengths)), folded[kept]

    def partners(self, span: slice) -> tuple[IntArray, IntArray]:
        """Returns the rows in a span whose unknown has both parts, and the step to the other."""
        own = np.arange(span.start, span.stop)
        paired = own[self.places[self.rows[span]] % 2**KIND_BITS == BOTH]
        return paired, np.where(self.imaginary[paired], -1, 1)


def _leaders(
    unknowns: Unknowns, numbers: IntArray, symmetries: Sequence[Symmetry], adjoint: bool
) -> Array:
    """Returns the first unknown of each one's orbit, with its own kind in the low KIND_BITS."""
    keys = unknowns.keys_at(numbers)
    leaders = numbers
    kinds = np.full(len(keys), BOTH if adjoint else SAME)
    vanishes = np.zeros(len(keys), dtype=bool)
    for symmetry in symmetries:
        images, signs = unknowns.images(keys, symmetry, adjoint)
        assert signs.all()
        plus, minus = (CONJUGATE, MINUS_CONJUGATE) if adjoint else (SAME, NEGATED)
        kinds = np.where(images < leaders, np.where(signs > 0, plus, minus), kinds)
        leaders = np.minimum(leaders, images)
        if adjoint:
            kinds = np.where(images == numbers, np.where(signs > 0, SAME, IMAGINARY), kinds)
        else:
            vanishes |= (images == numbers) & (signs < 0)
    return (leaders << KIND_BITS | np.where(vanishes, ZERO, kinds)).astype(np.int32)
