"""An impurity problem without its weak mixing, and with nearly equal orbitals made equal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.lattice.pattern import mask_of
from heom_mpi.physics.model.charges import Blocks
from heom_mpi.physics.model.local import NEGLIGIBLE, LocalModel


@dataclass(frozen=True)
class Unmixing:
    """The elements of the levels and of Delta that a hierarchy has.

    It has none between the ``blocks``. Flavour f has the level and the bath of ``solved_as[f]``,
    which is f or an earlier flavour; if they differ, each is a block by itself.
    """

    blocks: Blocks
    solved_as: tuple[int, ...]

    def kept(self, matrices: Array) -> Array:
        """Returns X[solved_as[f], solved_as[g]] within the blocks, and 0 between them."""
        source = np.array(self.solved_as)
        return matrices[..., source[:, None], source] * mask_of(self.blocks)

    def applied(self, problem: Problem) -> Problem:
        """Returns the problem with the elements that are ``kept``, or itself if it has no others.

        The blocks of a positive Gamma are positive, so what is left is a bath again.
        """
        model = problem.model
        if self._changes(model.levels):
            before = model.before_mu_change
            model = LocalModel(
                self._hamiltonian(model),
                None if before is None else self._hamiltonian(LocalModel(before)),
            )
        reservoirs = tuple(
            self._reservoir(each) if self._changes(each.delta(problem.probe_points)) else each
            for each in problem.reservoirs
        )
        is_same = model is problem.model and reservoirs == problem.reservoirs
        return problem if is_same else Problem(model, reservoirs)

    def _reservoir(self, whole: Reservoir) -> Reservoir:
        """Returns the reservoir with the elements of Delta that are ``kept``."""
        fields: dict[str, Any] = vars(whole) | {"_known": {}, "unmixing": self}
        return _UnmixedReservoir(**fields)

    def _changes(self, matrices: Array) -> bool:
        """Returns whether the matrices have more than rounding beyond what is ``kept``."""
        change = np.abs(self.kept(matrices) - matrices).max()
        return bool(change > NEGLIGIBLE * np.abs(matrices).max())

    def _hamiltonian(self, model: LocalModel) -> Array:
        """Returns the Hamiltonian with the levels that are ``kept``, and no rounding of others."""
        changed = model.with_levels_added(self.kept(model.levels) - model.levels)
        return LocalModel.checked(changed.hamiltonian).hamiltonian


@dataclass(frozen=True, eq=False, kw_only=True)
class _UnmixedReservoir(Reservoir):
    """A reservoir with the Delta that an ``unmixing`` keeps.

    Its parts stay whole, since a fit reads only the rows of the first of some equal blocks.
    """

    unmixing: Unmixing

    def _evaluated(self, z: Points) -> Array:
        return self.unmixing.kept(super()._evaluated(z))


def left_out(whole: Problem, solved: Problem, z: Points) -> Matrices:
    """Returns the h + Delta(z) that the ``whole`` problem has beyond the ``solved`` one."""
    return whole.model.levels - solved.model.levels + whole.delta(z) - solved.delta(z)
