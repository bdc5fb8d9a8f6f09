"""The systems of one hierarchy's sectors, as the ranks of a group share them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from heom_mpi._types import Array
from heom_mpi.hierarchy.auxiliaries import Auxiliaries
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.system import System
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.equations import Equations
from heom_mpi.krylov.group import Group, Halo


@dataclass(frozen=True, eq=False)
class StatePart:
    """This rank's rows of a state, from the row ``first`` on."""

    first: int
    values: Array


class Systems:
    """The key None is the steady state's. Each is built when the whole group first needs it."""

    def __init__(self, equations: Equations, group: Group) -> None:
        # A copy, so that the orbits are freed with these systems and not with a solution.
        self._equations, self._group = replace(equations), group
        self._graph = None if equations.selection else Auxiliaries(equations.truncation)
        self._built: dict[SectorKey | None, System] = {}
        self._sources: dict[Hashable, tuple[sparse.csr_array, Halo]] = {}

    def suit(self, equations: Equations, group: Group) -> bool:
        own = self._equations
        same = (own.truncation, own.structure) == (equations.truncation, equations.structure)
        return same and own.selection == equations.selection and group is self._group

    def _sector(self, key: SectorKey | None) -> Sector | Orbits:
        if self._graph is None:
            return self._equations.orbits(key)
        charges = self._equations.structure.charges
        change = np.zeros(charges.flavours, int) if key is None else np.array(key.change)
        return Sector(self._graph, charges, change)

    def __getitem__(self, key: SectorKey | None) -> System:
        if key not in self._built:
            group = self._equations.structure.group if key is None and self._graph else ()
            mirror = key.mirror if key else None
            self._built[key] = System(self._sector(key), group, mirror, self._group)
        return self._built[key]

    def source(self, channel: Channel, span: slice, state: StatePart) -> Array:
        """Rows ``span`` of a channel's source. They fetch what they read from the other ranks."""
        key = (channel.sector, channel.source.tobytes(), channel.sides)
        if key not in self._sources:
            system = self[channel.sector]
            rows, columns, values = system.source(channel.source, channel.sides, span, self[None])
            read, columns = np.unique(columns, return_inverse=True)
            shape = (span.stop - span.start, len(read))
            matrix = sparse.csr_array((values, (rows, columns.astype(np.int32))), shape=shape)
            self._sources[key] = (matrix, Halo(self._group, state.first, read))
        matrix, halo = self._sources[key]
        return matrix @ halo.fetched(state.values)
