"""The unknowns that were chosen by their effect, as rank 0 keeps, sends and saves them."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy.index_rule import IndexRule
from heom_mpi.hierarchy.orbits import Orbits, Relabellings, lowest_levels, renumbered
from heom_mpi.hierarchy.sharers import Sharers, share_of
from heom_mpi.hierarchy.unknowns import Keys
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.hierarchies import Numbered
from heom_mpi.impurity.memory import Size
from heom_mpi.impurity.problem import NONSENSE
from heom_mpi.impurity.structure import Structure
from heom_mpi.model.symmetry import Symmetry

GROWTH = 0.62  # e-folds of the size per e-fold of the threshold, for forecasts alone


def label(structure: Structure, sector: SectorKey | None) -> str:
    """A name that checkpoints hold, so its text must stay. None is the steady state's sector."""
    parts = f"blocks={structure.blocks}, charges={structure.charges}, group={structure.symmetries}"
    return hashlib.sha256(f"(Structure({parts}), {sector})".encode()).hexdigest()[:12]


def relabellings_of(
    rule: IndexRule, structure: Structure, sector: SectorKey | None
) -> Relabellings:
    return Relabellings(rule, structure.symmetries if sector is None else sector.symmetries)


def mirror_of(structure: Structure, sector: SectorKey | None) -> Symmetry | None:
    """The symmetry that maps the sector's solutions to themselves, together with the adjoint."""
    return Symmetry(tuple(range(structure.charges.flavours))) if sector is None else sector.mirror


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """``sets`` has the leaders of each sector, by its label; ``rule`` numbers their indices.

    They were chosen in the basis of the ``baths``, for the ``surroundings``, near the ``density``
    and at the threshold exp(-depth), unless a limit cut them short at a higher ``threshold``.
    The ``reference`` is that of ``reference.py``, in the same basis.
    """

    rule: IndexRule
    sets: dict[str, Keys]
    baths: tuple[Modes, ...]
    depth: float
    threshold: float
    surroundings: Array
    density: Operator
    reference: tuple[Array, ...] = ()
    unknowns: int = 0  # in the sector of a†rho, before any symmetry
    converged: bool = True  # the solves of the last round

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha1(repr(self.rule).encode(), usedforsecurity=False)
        for name, keys in sorted(self.sets.items()):
            digest.update(name.encode())
            digest.update(keys.data)
        for pairs in self.reference:
            digest.update(pairs.tobytes())
        return digest.hexdigest()[:12]

    @property
    def count(self) -> int:
        """The orbits of all sectors, which memory and time follow."""
        return sum(map(len, self.sets.values()))

    @property
    def size(self) -> Size:
        return Size.of_listed(self.unknowns, self.count)

    def numbered(self, structure: Structure, key: SectorKey | None, ranks: Sharers) -> Numbered:
        leaders = self.sets[label(structure, key)]
        return Orbits(relabellings_of(self.rule, structure, key), leaders, ranks), ()

    @property
    def is_cut(self) -> bool:
        return self.threshold > np.exp(-self.depth)

    @property
    def left_out(self) -> float:
        """The effect of as many orbits again, each at the threshold and with a random phase."""
        return float(self.threshold * np.sqrt(self.count))

    def near(self, density: Operator) -> "Selection":
        """With a newer density, unless that is nonsense."""
        density = (density + density.conj().T) / 2
        negative = np.minimum(np.linalg.eigvalsh(density), 0).sum()
        return replace(self, density=density) if negative > -NONSENSE else self

    def growth_to(self, depth: float) -> float:
        return float(np.exp(GROWTH * (depth + np.log(self.threshold))))

    def carried(
        self, rule: IndexRule, structure: Structure, sector: SectorKey | None, ranks: Sharers
    ) -> Keys:
        """A rank's share of a sector's set for other modes, with all of levels 0 and 1."""
        change = np.zeros(structure.charges.flavours, int) if sector is None else sector.change
        lowest = lowest_levels(rule, structure.charges, np.array(change))
        known = self.sets.get(label(structure, sector), lowest[:0])
        known = renumbered(known[share_of(len(known), ranks)], self.rule, rule)
        return np.concatenate([lowest[share_of(len(lowest), ranks)], known])
