"""The unknowns that were chosen by their effect, as rank 0 keeps, sends and saves them."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.bath.modes import Modes, packed, unpacked
from heom_mpi.hierarchy.orbits import Relabellings, lowest_levels, renumbered
from heom_mpi.hierarchy.sharers import Sharers, share_of
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.hierarchy.unknowns import Keys
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.structure import Structure
from heom_mpi.model.symmetry import Symmetry

GROWTH = 0.62  # e-folds of the size per e-fold of the threshold, for forecasts alone
MOST_NEGATIVE = 0.05  # summed over the populations of a state that may guide a selection


def label(structure: Structure, sector: SectorKey | None) -> str:
    """A name that a checkpoint can hold. None is the steady state's sector."""
    return hashlib.sha256(repr((structure, sector)).encode()).hexdigest()[:12]


def group_of(
    truncation: Truncation, structure: Structure, sector: SectorKey | None
) -> Relabellings:
    return Relabellings(truncation, structure.group if sector is None else sector.symmetries)


def mirror_of(structure: Structure, sector: SectorKey | None) -> Symmetry | None:
    """The symmetry that maps the sector's solutions to themselves, together with the adjoint."""
    return Symmetry(tuple(range(structure.charges.flavours))) if sector is None else sector.mirror


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """``sets`` has the leaders of each sector, by its label; ``truncation`` numbers their indices.

    They were chosen in the basis of the ``baths``, for the ``surroundings``, near the ``density``
    and at the threshold exp(-rung), unless a limit cut them short at a higher ``threshold``.
    """

    truncation: Truncation
    sets: dict[str, Keys]
    baths: tuple[Modes, ...]
    rung: float
    threshold: float
    surroundings: Array
    density: Operator
    unknowns: int = 0  # in the sector of a†rho, before any symmetry
    converged: bool = True  # the solves of the last round

    def __eq__(self, other: object) -> bool:
        """Whether the unknowns are the same; a copy from another rank then keeps its patterns."""
        return isinstance(other, Selection) and self.digest == other.digest

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha1(repr(self.truncation).encode(), usedforsecurity=False)
        for name, keys in sorted(self.sets.items()):
            digest.update(name.encode())
            digest.update(keys.data)
        return digest.hexdigest()[:12]

    @property
    def count(self) -> int:
        """The orbits of all sectors, which memory and time follow."""
        return sum(map(len, self.sets.values()))

    @property
    def is_cut(self) -> bool:
        return self.threshold > np.exp(-self.rung)

    @property
    def left_out(self) -> float:
        """The effect of as many orbits again, each at the threshold and with a random phase."""
        return float(self.threshold * np.sqrt(self.count))

    def near(self, density: Operator) -> "Selection":
        """With a newer density, unless that is nonsense."""
        density = (density + density.conj().T) / 2
        negative = np.minimum(np.linalg.eigvalsh(density), 0).sum()
        return replace(self, density=density) if negative > -MOST_NEGATIVE else self

    def growth_to(self, rung: float) -> float:
        return float(np.exp(GROWTH * (rung + np.log(self.threshold))))

    def carried(
        self, truncation: Truncation, structure: Structure, sector: SectorKey | None, ranks: Sharers
    ) -> Keys:
        """A rank's share of a sector's set for other modes, with all of levels 0 and 1."""
        change = np.zeros(structure.charges.flavours, int) if sector is None else sector.change
        lowest = lowest_levels(truncation, structure.charges, np.array(change))
        known = self.sets.get(label(structure, sector), lowest[:0])
        known = renumbered(known[share_of(len(known), ranks)], self.truncation, truncation)
        return np.concatenate([lowest[share_of(len(lowest), ranks)], known])

    def to_arrays(self) -> dict[str, Array]:
        """All but the truncation."""
        arrays = {f"set {name}": keys for name, keys in self.sets.items()}
        arrays |= packed(self.baths)
        numbers = np.array([self.rung, self.threshold, self.unknowns, self.converged])
        return arrays | {
            "numbers": numbers,
            "surroundings": self.surroundings,
            "density": self.density,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], truncation: Truncation) -> "Selection":
        rung, threshold, unknowns, converged = arrays["numbers"].tolist()
        return cls(
            truncation=truncation,
            sets={name[4:]: keys for name, keys in arrays.items() if name.startswith("set ")},
            baths=unpacked(arrays),
            rung=rung,
            threshold=threshold,
            surroundings=arrays["surroundings"],
            density=arrays["density"],
            unknowns=round(unknowns),
            converged=bool(converged),
        )
