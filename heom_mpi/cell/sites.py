"""The sites of a cell, and which of them one impurity stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.lattice.pattern import Pattern
from heom_mpi.lattice.tight_binding import TightBinding


@dataclass(frozen=True, eq=False)
class Kind:
    """Equivalent sites, by their numbers from 0, and the symmetry of the matrices on each."""

    members: tuple[int, ...]
    pattern: Pattern


@dataclass(frozen=True, eq=False, kw_only=True)
class Cell:
    """The first parts of the ``model`` are the sites, and each further function is a ligand.

    Its functions are the columns of each site's basis, among those that the user gave. ``spins``
    has the direction in which each site starts, or 0.
    """

    model: TightBinding
    kinds: tuple[Kind, ...]
    bases: tuple[Array, ...]
    spins: tuple[int, ...]
    spinors: bool

    def functions(self, site: int) -> slice:
        first = sum(self.model.parts[:site])
        return slice(first, first + self.model.parts[site])

    @property
    def ligands(self) -> slice:
        return slice(self.functions(len(self.bases) - 1).stop, self.model.size)

    @property
    def has_ligands(self) -> bool:
        return self.ligands.start < self.ligands.stop

    @property
    def spin_sectors(self) -> int:
        """Each has its own sum over k."""
        return 1 if self.spinors else 2

    @cached_property
    def levels(self) -> Array:
        return self.model.levels[0]

    @cached_property
    def energy_scale(self) -> float:
        """The root of the largest variance of a site's density of states."""
        variances = (np.abs(self.model.centered.hoppings) ** 2).sum(axis=(0, 2))
        return float(np.sqrt(variances[: self.ligands.start].max()))

    def kind_of(self, site: int) -> int:
        return next(number for number, kind in enumerate(self.kinds) if site in kind.members)

    def is_flipped(self, site: int) -> bool:
        """Whether its spin up is the spin down of its kind's first site."""
        return self.spins[site] != self.spins[self.kinds[self.kind_of(site)].members[0]]

    def block(self, site: int, matrices: Array) -> Array:
        """Of matrices indexed (point, spin, function, function), in the spins of its kind."""
        own = self.functions(site)
        return matrices[:, :: -1 if self.is_flipped(site) else 1, own, own]

    def flavour_basis(self, site: int) -> Array | None:
        """Its columns are the flavours of the site's impurity, unless those are the user's."""
        spins = np.eye(self.spin_sectors)[:: -1 if self.is_flipped(site) else 1]
        basis = np.kron(spins, self.bases[site])
        return None if np.array_equal(basis, np.eye(len(basis))) else basis
