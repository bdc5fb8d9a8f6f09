"""An impurity problem without the elements of its levels and its bath that join some blocks."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.lattice.pattern import mask_of
from heom_mpi.physics.model.charges import Blocks
from heom_mpi.physics.model.local import NEGLIGIBLE, LocalModel


@dataclass(frozen=True, eq=False, kw_only=True)
class _Masked(Reservoir):
    """A reservoir whose Delta vanishes outside the ``mask``.

    Its parts stay whole, since a fit takes from them only the rows of one block.
    """

    mask: Array

    def _evaluated(self, z: Points) -> Array:
        return super()._evaluated(z) * self.mask


def unmixed(problem: Problem, blocks: Blocks) -> Problem:
    """Returns the problem without any level or Delta between the blocks, or itself if it has none.

    The blocks of a positive Gamma are positive, so what is left is a bath again.
    """
    mask = mask_of(blocks)
    model = problem.model
    if (model.levels * ~mask).any():
        before = model.before_mu_change
        model = LocalModel(
            _within(model, mask), None if before is None else _within(LocalModel(before), mask)
        )
    reservoirs = tuple(_masked(each, mask, problem.probe_points) for each in problem.reservoirs)
    is_same = model is problem.model and reservoirs == problem.reservoirs
    return problem if is_same else Problem(model, reservoirs)


def left_out(whole: Problem, solved: Problem, z: Points) -> Matrices:
    """Returns the h + Delta(z) that the ``whole`` problem has beyond the ``solved`` one."""
    return whole.model.levels - solved.model.levels + whole.delta(z) - solved.delta(z)


def _within(model: LocalModel, mask: Array) -> Array:
    """Returns the Hamiltonian without its levels outside the mask, or their rounding."""
    return LocalModel.checked(
        model.with_levels_added(-model.levels * ~mask).hamiltonian
    ).hamiltonian


def _masked(reservoir: Reservoir, mask: Array, z: Points) -> Reservoir:
    """Returns the reservoir within the mask, or itself if it has nothing outside at the points."""
    sizes = np.abs(reservoir.delta(z)).max(axis=0)
    if (sizes * ~mask).max() <= NEGLIGIBLE * sizes.max():
        return reservoir
    return _Masked(
        reservoir.flavours, reservoir.parts, reservoir.temperature, reservoir.mu, mask=mask
    )
