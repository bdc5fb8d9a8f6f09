"""The systems of one hierarchy's sectors, each built when it is first needed."""

from dataclasses import replace

import numpy as np

from heom_mpi.hierarchy.auxiliaries import Auxiliaries
from heom_mpi.hierarchy.orbits import Orbits
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.system import System
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.selection import mirror_of


class Systems:
    """The key None is the steady state's, which is made ``real`` if that is wanted."""

    def __init__(self, equations: Equations, real: bool) -> None:
        # A copy, so that the orbits are freed with these systems and not with a solution.
        self._equations, self._real = replace(equations), real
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
            structure = self._equations.structure
            mirror = mirror_of(structure, key) if key is not None or self._real else None
            group = [(mirror, True)] if mirror else []
            if key is None and self._tree is not None:
                adjoints = (False, True) if self._real else (False,)
                group = [(s, adjoint) for s in structure.group for adjoint in adjoints]
            self._built[key] = System(self._sector(key) if key else self.state_sector, group)
        return self._built[key]
