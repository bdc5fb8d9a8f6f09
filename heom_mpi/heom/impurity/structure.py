"""The blocks, charges and symmetries that a model shares with its baths."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import connected_components

from heom_mpi._types import Array, Operator
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.model import rotations
from heom_mpi.physics.model.charges import Blocks, Charges
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import Symmetry, summed_images, symmetries
from heom_mpi.physics.model.uniqueness import require_unique_steady_state

SAME = 1e-9  # relative difference below which two hybridizations count as equal


@dataclass(frozen=True)
class Structure:
    """What an impurity and its baths conserve.

    ``blocks`` are the sets of flavours that the baths mix. The ``symmetries`` form a symmetry
    group, and each maps block to block. Continuous rotations make further elements of G equal or
    zero; ``equal_elements`` is their ``first_equal_elements``, if they were looked for.
    """

    blocks: Blocks
    charges: Charges
    symmetries: tuple[Symmetry, ...]
    equal_elements: tuple[int, ...] = field(default=(), repr=False)

    @classmethod
    def of(
        cls,
        problem: Problem,
        allow_particle_hole: bool = True,
        tolerance: float = SAME,
        *,
        others: Sequence[Operator] = (),
        needs_steady_state: bool = True,
    ) -> "Structure":
        """Returns a problem's structure. Deltas that differ by the ``tolerance`` count as equal.

        Its charges and symmetries also hold for the ``others``, such as drives or an initial state.
        """
        deltas = np.array(
            [reservoir.delta(problem.probe_points) for reservoir in problem.reservoirs]
        )
        if needs_steady_state:
            require_unique_steady_state(problem.model, spectral_part(deltas).sum(axis=(0, 1)))
        noise = tolerance * np.abs(deltas).max()
        linked = np.abs(deltas).max(axis=(0, 1)) > 1e-12 * np.abs(deltas).max()
        _, owner = connected_components(linked, directed=False)
        found = {tuple(np.flatnonzero(owner == k).tolist()) for k in owner[linked.diagonal()]}
        blocks = tuple(sorted(found))
        centered = allow_particle_hole and all(r.mu == 0 for r in problem.reservoirs)
        shared = tuple(
            symmetry
            for symmetry in symmetries(problem.model)
            if (centered or not symmetry.particle_hole)
            and all(tuple(symmetry.images[f] for f in block) in blocks for block in blocks)
            and np.abs(transformed(deltas, symmetry) - deltas).max() <= noise
        )
        for operator in others:
            of_operator = symmetries(LocalModel(operator))
            shared = tuple(symmetry for symmetry in shared if symmetry in of_operator)
        every_term = LocalModel(np.abs([problem.model.hamiltonian, *others]).sum(axis=0))
        equal_elements: tuple[int, ...] = ()
        if problem.model.orbitals > 1:  # for one, the spin flip does all that a rotation could
            of_model = rotations.generators_of(problem.model)
            generators = rotations.commuting(of_model, np.concatenate(deltas))
            equal_elements = tuple(rotations.first_equal_elements(generators).ravel().tolist())
        return cls(blocks, Charges.of(every_term, blocks), shared, equal_elements)

    @property
    def has_particle_hole(self) -> bool:
        """Returns whether any of the symmetries exchanges electrons and holes."""
        return any(symmetry.particle_hole for symmetry in self.symmetries)

    def first_equal(self, f: int, g: int) -> tuple[int, int, bool] | None:
        """Returns the first element of G that a symmetry makes equal to (f, g), or None if it is 0.

        The last entry says whether particle-hole symmetry leads to it. The same holds for G^T.
        """
        size = self.charges.flavours
        firsts = self.equal_elements or range(size**2)
        first, reflected = min(
            (firsts[s.images[f] * size + s.images[g]], s.particle_hole) for s in self.symmetries
        )
        return None if first < 0 else (*divmod(first, size), reflected)

    def origin(self, block: tuple[int, ...]) -> tuple[tuple[int, ...], bool]:
        """Returns the first equivalent block, and whether particle-hole symmetry leads to it."""
        return min((tuple(s.images[f] for f in block), s.particle_hole) for s in self.symmetries)

    def symmetrised(self, operator: Operator) -> Array:
        """Returns the mean of V O V† over the symmetries V."""
        return (summed_images(self.symmetries) @ operator.ravel() / len(self.symmetries)).reshape(
            operator.shape
        )

    def keeping(self, *operators: Operator) -> tuple[Symmetry, ...]:
        """Returns the relabellings of the flavours that change none of these operators."""
        return tuple(
            symmetry
            for symmetry in self.symmetries
            if not symmetry.particle_hole
            and all(
                np.abs(symmetry.transform(o) - o).max() <= SAME * np.abs(o).max() for o in operators
            )
        )

    def particle_hole(self, flavours: tuple[int, ...]) -> Symmetry | None:
        """Returns a particle-hole symmetry that keeps these flavours and is its own inverse."""
        for symmetry in self.symmetries:
            images = symmetry.images
            fixed = all(images[f] == f for f in flavours)
            if (
                symmetry.particle_hole
                and fixed
                and all(images[g] == f for f, g in enumerate(images))
            ):
                return symmetry
        return None


def transformed(values: Array, symmetry: Symmetry) -> Array:
    """Returns the image of a retarded function under a symmetry.

    Its points lie along the third-last axis, where reversing their order must take z to -z*.
    """
    values = symmetry.permute(values)
    return -np.flip(values, axis=-3).conj() if symmetry.particle_hole else values
