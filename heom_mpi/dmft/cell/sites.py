"""The sites of a cell, and which of them one impurity stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.lattice.pattern import Pattern
from heom_mpi.physics.lattice.tight_binding import TightBinding


@dataclass(frozen=True, eq=False)
class Kind:
    """A class of equivalent sites, for which one impurity is solved.

    ``members`` are their numbers, from 0, and ``pattern`` is the symmetry of the matrices on each.
    """

    members: tuple[int, ...]
    pattern: Pattern


@dataclass(frozen=True, eq=False, kw_only=True)
class Cell:
    """A unit cell of correlated sites, sorted into ``kinds``, and of ligands without interaction.

    The first parts of the ``model`` are the sites, and each further Wannier function is a ligand. A
    site's functions are the columns of its entry in ``bases``, among those that the user gave.
    ``spins`` has the direction in which each site starts, or 0. The functions are orbitals, or
    spin-orbitals if they are ``spinors``. Noise of up to ``removed`` is missing in the patterns.
    """

    model: TightBinding
    kinds: tuple[Kind, ...]
    bases: tuple[Array, ...]
    spins: tuple[int, ...]
    spinors: bool
    removed: float = 0.0

    def functions(self, site: int) -> slice:
        """Returns the range of a site's functions among those of the cell."""
        first = sum(self.model.parts[:site])
        return slice(first, first + self.model.parts[site])

    @property
    def ligands(self) -> slice:
        """Returns the range of the ligands' functions, which follow those of all sites."""
        return slice(self.functions(len(self.bases) - 1).stop, self.model.size)

    @property
    def has_ligands(self) -> bool:
        """Returns whether any function belongs to no site."""
        return self.ligands.start < self.ligands.stop

    @property
    def spin_sectors(self) -> int:
        """Returns how many sums over k are needed: one for each spin, or one for spinors."""
        return 1 if self.spinors else 2

    @cached_property
    def levels(self) -> Array:
        """Returns H(R = 0), among all functions of the cell."""
        return self.model.levels[0]

    @cached_property
    def energy_scale(self) -> float:
        """Returns the root of the largest variance of a site's density of states."""
        variances = (np.abs(self.model.centered.hoppings) ** 2).sum(axis=(0, 2))
        return float(np.sqrt(variances[: self.ligands.start].max()))

    def kind_of(self, site: int) -> int:
        """Returns the place in ``kinds`` of the kind that has this site."""
        return next(number for number, kind in enumerate(self.kinds) if site in kind.members)

    def is_flipped(self, site: int) -> bool:
        """Returns whether a site's spin up is the spin down of its kind's first site."""
        return self.spins[site] != self.spins[self.kinds[self.kind_of(site)].members[0]]

    def _spin_order(self, site: int) -> slice:
        """Returns the slice that puts a site's spins in the order of its kind's first site."""
        return slice(None, None, -1) if self.is_flipped(site) else slice(None)

    def block(self, site: int, matrices: Array) -> Array:
        """Returns a view of a site's block of the matrices, with the spins in its kind's order.

        The ``matrices`` are indexed (point, spin, function, function).
        """
        own = self.functions(site)
        return matrices[:, self._spin_order(site), own, own]

    def flavour_basis(self, site: int) -> Array | None:
        """Returns the flavours of a site's impurity as columns, or None if they are the user's."""
        spins = np.eye(self.spin_sectors)[self._spin_order(site)]
        basis = np.kron(spins, self.bases[site])
        return None if np.array_equal(basis, np.eye(len(basis))) else basis
