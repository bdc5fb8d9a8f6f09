"""The systems of one hierarchy's sectors, as the ranks of a group share them."""

from collections.abc import Hashable

from scipy import sparse

from heom_mpi._types import Array
from heom_mpi.hierarchy.system import System
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.equations import Equations
from heom_mpi.parallel.group import Group


class Systems:
    """The key None is the steady state's. Each is built when the whole group first needs it.

    A sector with a mirror has a ``real`` system too, which only a Lanczos run gains from.
    """

    def __init__(self, equations: Equations, group: Group) -> None:
        self.equations, self.group = equations, group
        self._built: dict[tuple[SectorKey | None, bool], System] = {}
        self._sources: dict[Hashable, sparse.csr_array] = {}

    def suit(self, equations: Equations, group: Group) -> bool:
        own = self.equations
        same = own.structure == equations.structure and group is self.group
        return same and own.hierarchy.digest == equations.hierarchy.digest

    def of(self, key: SectorKey | None, real: bool = False) -> System:
        equations = self.equations
        mirror = key.mirror if key and real and equations.may_be_real else None
        if (name := (key, mirror is not None)) not in self._built:
            sector, folded = equations.hierarchy.numbered(equations.structure, key, self.group)
            self._built[name] = System(
                sector, folded, mirror, self.group, equations.parameters, self.group.size
            )
        return self._built[name]

    def source(self, channel: Channel, real: bool, state: Array) -> Array:
        """This rank's rows of a channel's source, for a whole state."""
        system = self.of(channel.sector, real)
        if (key := (system, channel.source.tobytes(), channel.sides)) not in self._sources:
            span = system.span(self.group)
            self._sources[key] = system.source(channel.source, channel.sides, span, self.of(None))
        return self._sources[key] @ state
