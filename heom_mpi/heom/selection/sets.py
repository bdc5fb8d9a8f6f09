"""The unknowns that were chosen by their effect, as rank 0 keeps, sends and saves them."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.orbits import Orbits, Relabellings, lowest_tiers, renumbered
from heom_mpi.heom.hierarchy.unknowns import Keys
from heom_mpi.heom.impurity.channels import SectorKey
from heom_mpi.heom.impurity.hierarchies import Numbered
from heom_mpi.heom.impurity.memory import Size
from heom_mpi.heom.impurity.problem import NONSENSE
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.selection.core import in_core, whole_indices
from heom_mpi.parallel.group import Group
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.model.symmetry import Symmetry

GROWTH = 0.62  # e-folds of the size per e-fold of the threshold, for forecasts alone


def label(structure: Structure, sector: SectorKey | None) -> str:
    """Returns the name of a sector's set: a hash of its charges and symmetries.

    None is the steady state's sector. Checkpoints hold these names, so the text that is hashed must
    never change, even where it differs from today's names of classes and fields.
    """
    charges = structure.charges
    of_structure = (
        f"Structure(blocks={structure.blocks}, "
        f"charges=Charges(flavours={charges.flavours!r}, basis={charges.basis}), "
        f"group={_symmetries_text(structure.symmetries)})"
    )
    of_sector = "None"
    if sector is not None:
        of_sector = (
            f"SectorKey(change={sector.change}, mirror={_symmetry_text(sector.particle_hole)}, "
            f"symmetries={_symmetries_text(sector.symmetries)})"
        )
        if sector.column is not None:
            of_sector += f" column {sector.column}"
        if sector.keeps_trace:
            of_sector += " with the trace"
    return hashlib.sha256(f"({of_structure}, {of_sector})".encode()).hexdigest()[:12]


def _symmetry_text(symmetry: Symmetry | None) -> str:
    if symmetry is None:
        return "None"
    return f"Symmetry(images={symmetry.images}, particle_hole={symmetry.particle_hole!r})"


def _symmetries_text(symmetries: tuple[Symmetry, ...]) -> str:
    """Returns the text of each symmetry, joined as Python writes a tuple."""
    text = ", ".join(map(_symmetry_text, symmetries))
    return f"({text},)" if len(symmetries) == 1 else f"({text})"


def relabellings_of(
    rule: IndexRule, structure: Structure, sector: SectorKey | None
) -> Relabellings:
    """Returns the symmetry group under which a sector's unknowns form orbits."""
    return Relabellings(rule, structure.symmetries if sector is None else sector.symmetries)


def adjoint_symmetry(structure: Structure, sector: SectorKey | None) -> Symmetry | None:
    """Returns the symmetry that, with the adjoint, maps the sector's unknowns to themselves.

    The steady state is Hermitian, so for its sector that is the identity. A channel needs
    particle-hole symmetry, and else has None.
    """
    return (
        Symmetry(tuple(range(structure.charges.flavours)))
        if sector is None
        else sector.particle_hole
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """The chosen unknowns of every sector, and the conditions under which they were chosen.

    ``sets`` has the leaders of each sector's orbits, by its label; ``rule`` numbers their indices.
    They were chosen in the basis of the ``baths``, for the ``surroundings``, near the ``density``
    and at the threshold exp(-depth), unless a limit cut them short at a higher ``threshold``. The
    ``reference`` is the X of ``reference.py``, in the same basis.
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
    slowest_rate: float = np.inf  # of the last steady state that was solved on it
    converged: bool = True  # the solves of the last round
    is_outdated: bool = False  # it is to be selected again, even if nothing has moved

    @cached_property
    def digest(self) -> str:
        """Returns a hash of the rule, the sets and the reference."""
        digest = hashlib.sha1(repr(self.rule).encode(), usedforsecurity=False)
        for name, keys in sorted(self.sets.items()):
            digest.update(name.encode())
            digest.update(keys.data)
        for pairs in self.reference:
            digest.update(pairs.tobytes())
        return digest.hexdigest()[:12]

    @property
    def count(self) -> int:
        """Returns the number of orbits in all sectors, which memory and time follow."""
        return sum(map(len, self.sets.values()))

    @property
    def size(self) -> Size:
        """Returns the number of unknowns, with the estimated entries and memory."""
        return Size.of_listed(self.unknowns, self.count)

    def shared_key(self, key: SectorKey) -> SectorKey:
        """Returns the key itself, since every sector has a set of its own."""
        return key

    def numbered(self, structure: Structure, key: SectorKey | None, group: Group) -> Numbered:
        """Returns a sector's orbits, and no symmetries to fold by, since orbits have them all."""
        leaders = self.sets[label(structure, key)]
        return Orbits(relabellings_of(self.rule, structure, key), leaders, group), ()

    @property
    def is_cut(self) -> bool:
        """Returns whether a limit on the size has raised the threshold above exp(-depth)."""
        return self.threshold > np.exp(-self.depth)

    @property
    def left_out(self) -> float:
        """Returns threshold * sqrt(count), an estimate of what the missing unknowns would change.

        That is the effect of as many orbits again, each at the threshold and with a random phase.
        """
        return float(self.threshold * np.sqrt(self.count))

    def with_density(self, density: Operator) -> "Selection":
        """Returns the selection with a newer density matrix, unless that is far from positive."""
        density = (density + density.conj().T) / 2
        negative = np.minimum(np.linalg.eigvalsh(density), 0).sum()
        return replace(self, density=density) if negative > -NONSENSE else self

    def growth_to(self, depth: float) -> float:
        """Returns the factor by which the sets are expected to grow on the way to a depth."""
        return float(np.exp(GROWTH * (depth + np.log(self.threshold))))

    def renumbered_share(
        self,
        rule: IndexRule,
        baths: tuple[Modes, ...],
        structure: Structure,
        sector: SectorKey | None,
        group: Group,
    ) -> Keys:
        """Returns this rank's share of a sector's set, numbered by another rule's indices.

        The core for these ``baths`` is added, so some keys may come twice. A mode that the set has
        not seen brings all of its tier 1, from which the next round chooses.
        """
        change = np.zeros(structure.charges.flavours, int) if sector is None else sector.change
        lowest = lowest_tiers(rule, structure.charges, np.array(change))
        known = self.sets.get(label(structure, sector), lowest[:0])
        if len(known):
            species, mode, _ = rule.indices
            is_new = mode >= np.array([len(costs) for costs in self.rule.costs])[species // 2]
            is_whole = whole_indices(rule, baths) | is_new
            lowest = lowest[in_core(lowest, is_whole, structure.charges.flavours)]
        known = renumbered(known[group.share_of(len(known))], self.rule, rule)
        return np.concatenate([lowest[group.share_of(len(lowest))], known])
