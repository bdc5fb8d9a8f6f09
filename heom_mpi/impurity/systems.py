"""The systems of one hierarchy's sectors, each built when it is first needed."""

from dataclasses import replace

import numpy as np

from heom_mpi.hierarchy.auxiliaries import Auxiliaries
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.system import System
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.equations import Equations


class Systems:
    """The key None is the steady state's."""

    def __init__(self, equations: Equations) -> None:
        # A copy, so that the orbits are freed with these systems and not with a solution.
        self._equations = replace(equations)
        self._tree = None if equations.selection else Auxiliaries(equations.truncation)
        self._built: dict[SectorKey | None, System] = {}
        self.state_sector = self._sector(None)

    def suit(self, equations: Equations) -> bool:
        own = self._equations
        same = (own.truncation, own.structure) == (equations.truncation, equations.structure)
        return same and own.selection == equations.selection

    def _sector(self, key: SectorKey | None) -> Sector | Orbits:
        if self._tree is None:
            return self._equations.orbits(key)
        charges = self._equations.structure.charges
        change = np.zeros(charges.flavours, int) if key is None else np.array(key.change)
        return Sector(self._tree, charges, change)

    def __getitem__(self, key: SectorKey | None) -> System:
        if key not in self._built:
            group = [(key.mirror, True)] if key and key.mirror else []
            if key is None and self._tree is not None:
                group = [(symmetry, False) for symmetry in self._equations.structure.group]
            self._built[key] = System(self._sector(key) if key else self.state_sector, group)
        return self._built[key]
