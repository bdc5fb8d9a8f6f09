"""Unknowns that are listed one by one, each standing for its orbit under a symmetry group.

An orbit is the set of unknowns that the symmetries turn into each other. They are equal up to
signs, so only one is stored: the leader, which has the least hash.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from heom_mpi._types import Array, IntArray
from heom_mpi.heom.hierarchy.ado_graph import AdoGraph
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.sector import Sector
from heom_mpi.heom.hierarchy.unknowns import Keys, SignedMap, Unknowns, element_images, index_images
from heom_mpi.linalg import compiled
from heom_mpi.parallel.group import ALONE, Group
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.symmetry import Symmetry

SLOTS = 15  # the last tier that a listed unknown can have, as in orbits.h
OWN_BITS = 12  # the low bits of a place, which tell the unknowns of one ADO apart, as in orbits.c


def lowest_tiers(rule: IndexRule, charges: Charges, change: IntArray) -> Keys:
    """Returns the keys of all unknowns of tiers 0 and 1 in one charge sector."""
    sector = Sector(AdoGraph(replace(rule, cost_limit=0, whole=1)), charges, change)
    keys = np.zeros((len(sector), SLOTS + 1), dtype=np.uint16)
    keys[:, [0, SLOTS]] = sector.keys_at(np.arange(len(sector)))
    return keys


def renumbered(keys: Keys, old: IndexRule, new: IndexRule) -> Keys:
    """Returns the keys in the numbering of the ``new`` rule, but for those whose modes it lacks."""
    numbers = {pair: k + 1 for k, pair in enumerate(zip(*new.indices[:2], strict=True))}
    image = np.array([0, *(numbers.get(pair, -1) for pair in zip(*old.indices[:2], strict=True))])
    slots = np.sort(image.astype(np.int16)[keys[:, :SLOTS]], axis=1)
    return np.column_stack([slots[:, ::-1].astype(np.uint16), keys[:, SLOTS]])[slots[:, 0] >= 0]


class Relabellings:
    """Some symmetries as signed permutations of keys, each perhaps joined with the ``adjoint``.

    ``order`` is their number, and ``record`` the ``SymmetryGroup`` of ``orbits.h``. All methods but
    ``first_images`` need them to form a symmetry group.
    """

    def __init__(
        self, rule: IndexRule, symmetries: Sequence[Symmetry], adjoint: bool = False
    ) -> None:
        self.rule = rule
        self.order = len(symmetries)
        self.flavours = len(symmetries[0].images)
        indices = np.array([index_images(rule, s, adjoint) for s in symmetries], np.uint16)
        elements, signs = zip(*(element_images(s, adjoint) for s in symmetries), strict=True)
        images = np.array(elements, dtype=np.uint16)
        species, mode, _ = rule.indices
        species_images = np.zeros((self.order, 2 * len(rule.blocks)), dtype=int)
        species_images[:, species] = species[indices]
        # A fixed seed gives every rank and every run the same leaders.
        random = np.random.PCG64(0)
        of_element = random.random_raw(images.shape[1])
        of_index = random.random_raw(len(species))
        of_blank = random.random_raw(species_images.shape[1])
        self.record = compiled.Record(
            self.order,
            len(of_index),
            len(of_element),
            np.ascontiguousarray(np.hstack([of_index[indices], of_blank[species_images]]).T),
            np.ascontiguousarray(of_element[images].T),
            indices,
            images,
            np.array(signs, dtype=np.int8),
            np.ascontiguousarray(species),
            np.ascontiguousarray(mode),
        )

    def first_images(self, keys: Keys) -> tuple[Keys, Array]:
        """Returns the image of each key under the first symmetry, and its sign."""
        images = np.empty_like(keys)
        signs = np.empty(len(keys), dtype=np.int8)
        compiled.call("relabel", self.record, len(keys), keys, images, signs)
        return images, signs

    def leaders(self, keys: Keys) -> tuple[Keys, NDArray[np.uint64], Array]:
        """Returns the leader, the hash and the size of each key's orbit; size 0 if it vanishes."""
        leaders, hashes, sizes = self._signed_leaders(keys)
        return leaders, hashes, np.abs(sizes)

    def signed_hashes(self, keys: Keys) -> tuple[NDArray[np.uint64], Array, Array]:
        """Returns the hash, the key's sign against the leader, and the size of each orbit."""
        _, hashes, sizes = self._signed_leaders(keys)
        return hashes, np.sign(sizes), np.abs(sizes)

    def _signed_leaders(self, keys: Keys) -> tuple[Keys, NDArray[np.uint64], Array]:
        """Returns the leader, the hash, and the size times the key's sign against the leader."""
        leaders = np.empty_like(keys)
        hashes = np.empty(len(keys), dtype=np.uint64)
        sizes = np.empty(len(keys), dtype=np.int8)
        compiled.call("find_leaders", self.record, len(keys), keys, leaders, hashes, sizes)
        return leaders, hashes, sizes

    def places(self, keys: Keys) -> NDArray[np.uint64]:
        """Returns numbers that sort orbits by their weakest modes, their ADO, and their hash."""
        places = np.empty(len(keys), dtype=np.uint64)
        compiled.call("find_places", self.record, self.rule.mode_numbers, len(keys), keys, places)
        return places

    def distinct(self, keys: Keys) -> Keys:
        """Returns one leader for each orbit among the keys, in the order of their places."""
        leaders, hashes, sizes = self.leaders(keys)
        first = np.unique(hashes, return_index=True)[1]
        leaders = leaders[first[sizes[first] > 0]]
        return leaders[np.argsort(self.places(leaders), kind="stable")]


class Orbits(Unknowns):
    """A list of orbits, by the ``keys`` of their leaders, with their ``hashes`` and ``sizes``.

    A vector holds the value of each leader, which fixes its whole orbit. All ranks of the ``group``
    must construct theirs at once.
    """

    def __init__(self, relabellings: Relabellings, keys: Keys, group: Group = ALONE) -> None:
        self.relabellings = relabellings
        self.keys = keys
        self.rule = relabellings.rule
        self.flavours = relabellings.flavours
        self.slots = SLOTS
        _, hashes, sizes = relabellings.leaders(keys[group.share_of(len(keys))])
        self.hashes = group.whole(hashes)
        self.sizes = group.whole(sizes)

    def __len__(self) -> int:
        return len(self.keys)

    def keys_at(self, numbers: IntArray) -> Keys:
        """Returns the leaders with these numbers."""
        return self.keys.take(numbers, axis=0)

    def sizes_at(self, numbers: IntArray) -> Array:
        """Returns the number of unknowns in each of these orbits."""
        return self.sizes[numbers]

    def ados(self, keys: Keys) -> Array:
        """Returns a column of numbers, which agree for keys of one ADO or of its images."""
        return self.relabellings.places(keys)[:, None] >> OWN_BITS

    @cached_property
    def table(self) -> compiled.Record:
        """Returns the hash table of the members, with its filter, as ``orbits.h`` lays it out."""
        capacity = 1 << (2 * len(self)).bit_length()
        table = compiled.Record(
            capacity,
            np.full((capacity, 2), -1, dtype=np.int64),
            np.zeros(capacity, dtype=np.uint64),
        )
        compiled.call(
            "fill_table", self.relabellings.record, table, len(self), self.keys, self.hashes
        )
        return table

    def locate(self, keys: Keys) -> SignedMap:
        """Returns the number of each key's orbit, and its sign; both are 0 if it is not listed."""
        numbers = np.empty(len(keys), dtype=np.int32)
        signs = np.empty(len(keys), dtype=np.int8)
        compiled.call(
            "locate", self.relabellings.record, self.table, len(keys), keys, numbers, signs
        )
        return np.maximum(numbers, 0), signs
