"""Relabellings of the flavours that leave a Hamiltonian unchanged."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.model import fock
from heom_mpi.model.local import NEGLIGIBLE, LocalModel


@dataclass(frozen=True)
class Symmetry:
    """a_f -> a_g, or a_f -> a_g† under particle-hole symmetry, for g = images[f]."""

    images: tuple[int, ...]
    particle_hole: bool = False

    @property
    def is_identity(self) -> bool:
        return not self.particle_hole and list(self.images) == sorted(self.images)

    def transform(self, operator: Operator) -> Array:
        """V O V† for a Fock-space operator O."""
        image, sign = fock.relabelling(self.images, self.particle_hole)
        moved = np.empty_like(operator)
        moved[np.ix_(image, image)] = operator * np.outer(sign, sign)
        return moved

    def permute(self, matrices: Array) -> Array:
        """Relabel the last two axes, which are flavours."""
        source = np.argsort(self.images)
        return matrices[..., source[:, None], source]


def symmetries(model: LocalModel) -> tuple[Symmetry, ...]:
    """The group of orbital permutations, spin flip and particle-hole conjugation that H has."""
    size = model.orbitals
    found = []
    for order, flip, conjugate in product(permutations(range(size)), (0, 1), (False, True)):
        images = tuple((spin ^ flip) * size + m for spin in (0, 1) for m in order)
        candidate = Symmetry(images, conjugate)
        change = candidate.transform(model.hamiltonian) - model.hamiltonian
        change -= change[0, 0] * np.eye(len(change))
        if np.abs(change).max() <= 10 * NEGLIGIBLE * np.abs(model.hamiltonian).max():
            found.append(candidate)
    return tuple(found)
