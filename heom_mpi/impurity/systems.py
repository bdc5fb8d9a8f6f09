"""The systems of one hierarchy's sectors, as the ranks of a group share them."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import sparse

from heom_mpi._types import Array
from heom_mpi.hierarchy.auxiliaries import Auxiliaries
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.system import System
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.selection import group_of, label
from heom_mpi.krylov.group import Group


class Systems:
    """The key None is the steady state's. Each is built when the whole group first needs it.

    A sector with a mirror has a ``real`` system too, which only a Lanczos run gains from.
    """

    def __init__(self, equations: Equations, group: Group) -> None:
        self._equations, self._group = equations, group
        self._graph = None if equations.selection else Auxiliaries(equations.truncation)
        self._built: dict[tuple[SectorKey | None, bool], System] = {}
        self._sources: dict[Hashable, sparse.csr_array] = {}

    def suit(self, equations: Equations, group: Group) -> bool:
        own = self._equations
        same = (own.truncation, own.structure) == (equations.truncation, equations.structure)
        return same and own.selection == equations.selection and group is self._group

    def sharing_sets(self, equations: Equations) -> Equations:
        """Equations that suit, without a second copy of the selection."""
        return replace(equations, selection=self._equations.selection)

    def _sector(self, key: SectorKey | None) -> Sector | Orbits:
        equations = self._equations
        if self._graph is None:
            assert equations.selection is not None
            leaders = equations.selection.sets[label(equations.structure, key)]
            group = group_of(equations.truncation, equations.structure, key)
            return Orbits(group, leaders, self._group)
        charges = equations.structure.charges
        change = np.zeros(charges.flavours, int) if key is None else np.array(key.change)
        return Sector(self._graph, charges, change)

    def of(self, key: SectorKey | None, real: bool = False) -> System:
        mirror = key.mirror if key and real else None
        if (name := (key, mirror is not None)) not in self._built:
            group = self._equations.structure.group if key is None and self._graph else ()
            parameters = self._equations.parameters
            self._built[name] = System(self._sector(key), group, mirror, self._group, parameters)
        return self._built[name]

    def source(self, channel: Channel, real: bool, state: Array) -> Array:
        """This rank's rows of a channel's source, for a whole state."""
        system = self.of(channel.sector, real)
        if (key := (system, channel.source.tobytes(), channel.sides)) not in self._sources:
            span = system.span(self._group)
            self._sources[key] = system.source(channel.source, channel.sides, span, self.of(None))
        return self._sources[key] @ state
