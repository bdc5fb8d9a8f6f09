"""Relabellings of the flavours that leave a Hamiltonian unchanged."""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import permutations, product

import numpy as np
from scipy import sparse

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
        places, signs = _elements(self)
        return (operator.ravel()[places] * signs).reshape(operator.shape)

    def permute(self, matrices: Array) -> Array:
        """Relabel the last two axes, which are flavours."""
        source = np.argsort(self.images)
        return matrices[..., source[:, None], source]


@cache
def _elements(symmetry: Symmetry) -> tuple[Array, Array]:
    """The place in O of each element of V O V†, and its sign."""
    image, sign = fock.relabelling(symmetry.images, symmetry.particle_hole)
    source = np.argsort(image)
    return (len(image) * source[:, None] + source).ravel(), np.outer(*[sign[source]] * 2).ravel()


@lru_cache(maxsize=8)
def summed_images(symmetries: tuple[Symmetry, ...]) -> sparse.csr_array:
    """The matrix of O -> sum V O V†, for flattened operators."""
    places, signs = np.hstack([_elements(symmetry) for symmetry in symmetries])
    rows = np.arange(len(places)) % (len(places) // len(symmetries))
    return sparse.csr_array((signs.astype(float), (rows, places)))


@lru_cache(maxsize=2)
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
