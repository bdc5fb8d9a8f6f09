"""An impurity with given baths, turned into the basis in which it is cheapest to solve."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.physics.bath.continuation import Continued
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import adjoint, spectral_part, tidied
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.bath.shapes import Hybridization, Tabulated
from heom_mpi.physics.model.basis import best_basis
from heom_mpi.physics.model.local import NEGLIGIBLE
from heom_mpi.physics.model.uniqueness import require_unique_steady_state

NOISE = 1e-3  # of the accuracy: a smaller relative change of the input shows in no error bar
SAMPLES = 4  # points on the imaginary axis, where the bath decides all averages


def in_best_basis(problem: Problem, accuracy: float) -> Problem:
    """Returns the problem in the basis of ``best_basis``, which its model then knows.

    What the turn leaves of rounding and of a file's last digits is removed, since it would hide
    the symmetries.
    """
    model = problem.model
    if not all(map(_can_turn, problem.reservoirs)):
        return problem
    temperature = problem.temperature
    z = problem.fermi_level + 1j * np.geomspace(np.pi * temperature, problem.reach, SAMPLES)
    share = NOISE * accuracy
    narrowest = np.linalg.eigvalsh(spectral_part(problem.delta(z[:1])))[0, 0]
    noise = max(share * min(temperature, narrowest), NEGLIGIBLE * np.abs(model.levels).max())
    deltas = np.concatenate([reservoir.delta(z) for reservoir in problem.reservoirs])
    basis = best_basis(model, deltas, problem.coupling, noise) if deltas.any() else None
    if basis is None:
        return problem
    # A refusal must name the user's orbitals, so it comes before the turn.
    require_unique_steady_state(model, spectral_part(deltas).sum(axis=0))
    turned = model.in_basis(basis)
    turned = turned.with_levels_added(tidied(turned.levels[None], noise)[0] - turned.levels)
    reservoirs = tuple(_turned(each, basis, share, narrowest) for each in problem.reservoirs)
    return Problem(turned.without_rounding(), reservoirs)


def _is_scalar(reservoir: Reservoir) -> bool:
    """Returns whether all flavours have one and the same bath, which no turn changes."""
    shapes = [shape for _, shape in reservoir.parts]
    return len(shapes) == reservoir.flavours and all(each is shapes[0] for each in shapes)


def _can_turn(reservoir: Reservoir) -> bool:
    """Returns whether the bath exists in any basis: only Lorentzians and tables can be matrices."""
    return _is_scalar(reservoir) or isinstance(reservoir.parts[0][1], Lorentzians | Tabulated)


def _turned(reservoir: Reservoir, basis: Array, share: float, narrowest: float) -> Reservoir:
    """Returns the reservoir with V† Delta V, less differences below a ``share`` of its elements.

    Each term or frequency is judged by its own size, since a tall peak dwarfs the rest of a bath.
    A table's far tails are judged by the ``narrowest`` width that the bath gives a level.
    """
    if _is_scalar(reservoir):
        return reservoir
    shapes: list[Any] = [shape for _, shape in reservoir.parts]

    def turned(matrices_of: Callable[..., Array], least: float = narrowest) -> Array:
        """Returns the turned matrices among all flavours, given how to get those of a part."""
        whole = np.zeros((*matrices_of(shapes[0]).shape[:-2], *basis.shape), dtype=complex)
        for flavours, shape in reservoir.parts:
            whole[..., np.array(flavours)[:, None], flavours] = matrices_of(shape)
        stacked = (adjoint(basis) @ whole @ basis).reshape(-1, *basis.shape)
        sizes = np.abs(stacked).max(axis=(1, 2), keepdims=True)
        sizes = np.maximum(sizes, max(least, float(np.finfo(float).tiny)))
        stacked = stacked / sizes
        heights = np.abs(stacked).max(axis=0).diagonal()
        noise = share * np.minimum.outer(heights, heights) + NEGLIGIBLE * heights.max()
        return (sizes * tidied(stacked, noise)).reshape(whole.shape)

    # A reservoir's parts share their poles or nodes.
    first = shapes[0]
    shape: Hybridization
    if isinstance(first, Lorentzians):
        shape = replace(first, amplitudes=turned(lambda each: each.amplitudes, least=0.0))
    else:
        assert isinstance(first, Tabulated)
        table = PiecewiseLinear(first.table.nodes, turned(lambda each: each.table.values))
        shape = replace(first, table=table)
    if isinstance(shape, Continued):
        shape = replace(
            shape,
            data=replace(shape.data, delta=turned(lambda each: each.data.delta)),
            others=replace(shape.others, values=turned(lambda each: each.others.values)),
        )
    return replace(reservoir, parts=((tuple(range(len(basis))), shape),), _known={})
