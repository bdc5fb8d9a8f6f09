"""Which unknowns a solve has, in a form from which every rank can number them."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Protocol

import numpy as np

from heom_mpi._types import Array
from heom_mpi.heom.hierarchy.ado_graph import AdoGraph
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.orbits import Orbits
from heom_mpi.heom.hierarchy.sector import Sector
from heom_mpi.heom.impurity.channels import SectorKey
from heom_mpi.heom.impurity.memory import Size
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.parallel.group import Group
from heom_mpi.physics.model.symmetry import Symmetry

Numbered = tuple[Sector | Orbits, tuple[Symmetry, ...]]


class TruncatedHierarchy(Protocol):
    """The unknowns that a truncation keeps: all that a rule allows, or a selection."""

    @property
    def rule(self) -> IndexRule:
        """Returns the indices that the ADOs carry, and their costs."""

    @property
    def size(self) -> Size:
        """Returns the number of unknowns, and the memory that they need."""

    @property
    def digest(self) -> str:
        """Returns a text that two hierarchies share only if they have the same unknowns."""

    @property
    def reference(self) -> tuple[Array, ...]:
        """Returns each block's Gaussian reference, as in ``hierarchy/generator.py``, or ()."""

    def shared_key(self, key: SectorKey) -> SectorKey:
        """Returns one key for all sectors that have the same unknowns as this one."""

    def numbered(self, structure: Structure, key: SectorKey | None, ranks: Group) -> Numbered:
        """Returns a sector's unknowns, and the symmetries by which they are still to be folded.

        The key None stands for the steady state's sector.
        """


@dataclass(frozen=True)
class Counted:
    """A ``TruncatedHierarchy`` of all unknowns that the rule allows, which need no list."""

    rule: IndexRule
    size: Size = field(compare=False)
    reference: tuple[Array, ...] = ()

    @property
    def digest(self) -> str:
        """Returns the rule's text, which fixes the unknowns."""
        return repr(self.rule)

    def shared_key(self, key: SectorKey) -> SectorKey:
        """Returns the key without its column and symmetries, which a whole sector ignores."""
        return key._replace(symmetries=(), column=None)

    def numbered(self, structure: Structure, key: SectorKey | None, ranks: Group) -> Numbered:
        """Returns a whole charge sector. Only the steady state's is folded by symmetries."""
        charges = structure.charges
        change = np.zeros(charges.flavours, int) if key is None else np.array(key.change)
        folded = structure.symmetries if key is None else ()
        return Sector(_auxiliaries(self.rule), charges, change), folded


_auxiliaries = lru_cache(maxsize=1)(AdoGraph)
