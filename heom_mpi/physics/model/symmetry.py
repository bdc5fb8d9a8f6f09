"""Relabellings of the flavours that leave a Hamiltonian unchanged."""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import permutations, product

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import NEGLIGIBLE, LocalModel


@dataclass(frozen=True)
class Symmetry:
    """The map a_f -> a_g for g = ``images[f]``, or a_f -> a_g† if ``particle_hole``.

    V is the unitary operator on the Fock space that carries it out.
    """

    images: tuple[int, ...]
    particle_hole: bool = False

    @property
    def is_identity(self) -> bool:
        """Returns whether the map leaves every a_f as it is."""
        return not self.particle_hole and list(self.images) == sorted(self.images)

    def transform(self, operator: Operator) -> Array:
        """Returns V O V† for an operator O on the Fock space."""
        places, signs = _elements(self)
        return (operator.ravel()[places] * signs).reshape(operator.shape)

    def permute(self, matrices: Array) -> Array:
        """Returns the matrices with their last two axes, which are flavours, relabelled."""
        source = np.argsort(self.images)
        return matrices[..., source[:, None], source]


@cache
def _elements(symmetry: Symmetry) -> tuple[Array, Array]:
    """Returns the place in the flattened O of each element of V O V†, and its sign."""
    image, sign = fock.relabelling(symmetry.images, symmetry.particle_hole)
    source = np.argsort(image)
    places = len(image) * source[:, None] + source
    signs = np.outer(sign[source], sign[source])
    return places.ravel(), signs.ravel()


@lru_cache(maxsize=8)
def summed_images(symmetries: tuple[Symmetry, ...]) -> sparse.csr_array:
    """Returns the matrix of O -> sum_V V O V† over the symmetries, for flattened operators."""
    places, signs = np.hstack([_elements(symmetry) for symmetry in symmetries])
    rows = np.arange(len(places)) % (len(places) // len(symmetries))
    return sparse.csr_array((signs.astype(float), (rows, places)))


@lru_cache(maxsize=2)
def symmetries(model: LocalModel) -> tuple[Symmetry, ...]:
    """Returns the symmetry group of H, up to a constant energy.

    The candidates are all products of a permutation of the orbitals, the exchange of the spins, and
    particle-hole conjugation.
    """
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
