"""Which unknowns a solve has, in a form from which every rank can number them."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Protocol

import numpy as np

from heom_mpi._types import Array
from heom_mpi.hierarchy.auxiliaries import Auxiliaries
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.memory import Size
from heom_mpi.impurity.structure import Structure
from heom_mpi.model.symmetry import Symmetry
from heom_mpi.parallel.group import Group

Numbered = tuple[Sector | Orbits, tuple[Symmetry, ...]]


class Hierarchy(Protocol):
    """Two with one ``digest`` have the same unknowns, and so the same pattern of Lambda."""

    @property
    def rule(self) -> IndexRule: ...

    @property
    def size(self) -> Size: ...

    @property
    def digest(self) -> str: ...

    @property
    def reference(self) -> tuple[Array, ...]:
        """As in ``hierarchy/generator.py``, or nothing."""

    def numbered(self, structure: Structure, key: SectorKey | None, ranks: Group) -> Numbered:
        """A sector's unknowns, and the symmetries to fold them by. None is the steady state's."""


@dataclass(frozen=True)
class Counted:
    """All unknowns that the rule allows."""

    rule: IndexRule
    size: Size = field(compare=False)
    reference: tuple[Array, ...] = ()

    @property
    def digest(self) -> str:
        return repr(self.rule)

    def numbered(self, structure: Structure, key: SectorKey | None, ranks: Group) -> Numbered:
        charges = structure.charges
        change = np.zeros(charges.flavours, int) if key is None else np.array(key.change)
        folded = structure.symmetries if key is None else ()
        return Sector(_auxiliaries(self.rule), charges, change), folded


_auxiliaries = lru_cache(maxsize=1)(Auxiliaries)
