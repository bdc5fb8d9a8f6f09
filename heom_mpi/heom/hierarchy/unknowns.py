"""What both ways of numbering a sector's unknowns share: whole sectors, and lists of orbits.

An unknown is one element of one auxiliary density operator (ADO). Its key is a row of numbers:
first the slots, which hold the ADO's indices plus one, descending and padded with zeros, and then
the element.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from heom_mpi._ranges import ranges
from heom_mpi._types import Array, IntArray, Operator
from heom_mpi.heom.hierarchy import superoperators
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.symmetry import Symmetry

Keys = NDArray[np.uint16]
SignedMap = tuple[Array, Array]  # an image and a sign for each of some unknowns or elements
Triplets = tuple[IntArray, IntArray, Array]  # the rows, columns and values of a sparse matrix


def tiers(keys: Keys) -> IntArray:
    """Returns the tier of each key's ADO, which is the number of its indices."""
    return np.einsum("ij->i", (keys[:, :-1] != 0).view(np.int8)).astype(int)


def index_images(rule: IndexRule, symmetry: Symmetry, adjoint: bool) -> IntArray:
    """Returns the index into which a symmetry, perhaps with the adjoint, turns each index.

    The mode stays. Particle-hole conjugation and the adjoint each exchange the two types.
    """
    blocks = rule.blocks
    species, mode, _ = rule.indices
    block_image = [blocks.index(tuple(symmetry.images[f] for f in block)) for block in blocks]
    lookup = np.zeros((2 * len(blocks), mode.max(initial=0) + 1), dtype=np.int16)
    lookup[species, mode] = np.arange(len(mode))
    kind = species % 2 ^ (symmetry.particle_hole != adjoint)
    return lookup[2 * np.array(block_image, dtype=int)[species // 2] + kind, mode]


def element_images(symmetry: Symmetry, adjoint: bool) -> SignedMap:
    """Returns the image and the sign of each element |ket><bra| under a symmetry.

    The adjoint also exchanges the ket and the bra.
    """
    state, sign = fock.relabelling(symmetry.images, symmetry.particle_hole)
    image = state[:, None] * len(state) + state
    return (image.T if adjoint else image).ravel(), np.outer(sign, sign).ravel()


def action_entries(
    operator: Operator, sides: tuple[float, float], keys: Keys
) -> tuple[Keys, IntArray, Array]:
    """Returns the entries, at some keys, of rho -> sides[0] operator rho + sides[1] rho operator.

    The state rho is even. Each entry has the key of rho that it reads, the place of the given key
    that it adds to, and its factor.
    """
    local = superoperators.two_sided(operator, sides)
    start = local.indptr[keys[:, -1]]
    entry, row = ranges(start, local.indptr[1:][keys[:, -1]] - start)
    read = keys.take(row, axis=0)
    read[:, -1] = local.indices[entry]
    factors = local.data
    if superoperators.is_odd(operator):
        # It passes the indices, and in an even state their number has the parity of the element.
        parity = fock.parities(len(operator).bit_length() - 1)
        factors = factors * np.outer(parity, parity).ravel()[local.indices]
    return read, row, factors[entry]


class Unknowns(ABC):
    """A numbering of one sector's unknowns, in which those of one ADO are together.

    Neighbours in that order share their weak indices, so most links stay within a rank.
    """

    rule: IndexRule
    flavours: int
    slots: int  # for indices, in a key

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def keys_at(self, numbers: IntArray) -> Keys:
        """Returns the keys of the unknowns with these numbers."""

    @abstractmethod
    def sizes_at(self, numbers: IntArray) -> Array | int:
        """Returns how many unknowns each number stands for."""

    @abstractmethod
    def locate(self, keys: Keys) -> SignedMap:
        """Returns numbers and signs, such that each key's unknown is sign * unknown[number].

        The sign is 0 if there is no such unknown. The indices may be in any order, and the sign
        includes that of sorting them.
        """

    @abstractmethod
    def ados(self, keys: Keys) -> Array:
        """Returns a row for each key. Two are equal if they belong to one ADO, up to symmetry."""

    def stages(self, keys: Keys) -> Array:
        """Returns the stage of each key: the sum of its modes' numbers, as in ``stages.py``."""
        numbers = np.append(0, self.rule.mode_numbers).astype(np.uint16)
        return numbers[keys[:, :-1]].sum(axis=1, dtype=np.uint16)

    def shallow_keys(self, slots: IntArray | int, elements: IntArray) -> Keys:
        """Returns keys of tier 0 or 1, from their only slot (0 for tier 0) and their element."""
        keys = np.zeros((len(elements), self.slots + 1), dtype=np.uint16)
        keys[:, 0], keys[:, -1] = slots, elements
        return keys

    def images(self, keys: Keys, symmetry: Symmetry, adjoint: bool) -> SignedMap:
        """Returns the number of each key's image under a symmetry, and its sign.

        The symmetry takes x to y with y[image] = sign x, or sign x* together with the adjoint. The
        adjoint exchanges the two types of each index and reverses their order. In an odd sector it
        also turns the sign of every coupling, which (-1)^tier undoes.
        """
        slots = np.append(0, index_images(self.rule, symmetry, adjoint) + 1).astype(np.uint16)
        elements, element_signs = element_images(symmetry, adjoint)
        moved = slots.take(keys, mode="clip")
        moved[:, -1] = elements[keys[:, -1]]
        numbers, signs = self.locate(moved)
        signs = signs * element_signs.astype(np.int8)[keys[:, -1]]
        if adjoint and len(keys):
            tier = tiers(keys)
            is_odd = (int(keys[0, -1]).bit_count() + tier[0]) % 2
            swaps = tier * (tier - 1) // 2
            if is_odd:
                swaps += tier
            signs[swaps % 2 == 1] *= -1
        return numbers, signs

    def action(self, operator: Operator, sides: tuple[float, float], keys: Keys) -> Triplets:
        """Returns the matrix of ``action_entries``, with these unknowns as its columns."""
        read, row, values = action_entries(operator, sides, keys)
        columns, signs = self.locate(read)
        kept = np.flatnonzero(signs)
        return row[kept], columns[kept], signs[kept] * values[kept]
