"""What a bath from Matsubara data leaves open. No refinement can shrink it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.accuracy.budget import Budget, Scales
from heom_mpi.accuracy.snapshots import Snapshot
from heom_mpi.accuracy.sources import bath_effect, largest
from heom_mpi.bath.continuation import OTHERS, Continued
from heom_mpi.bath.matsubara_data import ROUNDED
from heom_mpi.errors import InputError
from heom_mpi.impurity.problem import Problem


def _continued(problem: Problem) -> Iterator[tuple[int, Continued]]:
    """Each such bath once, with the number of its reservoir."""
    for number, reservoir in enumerate(problem.reservoirs):
        if isinstance(shape := reservoir.parts[0][1], Continued):
            yield number, shape


def require_own_temperature(problem: Problem) -> None:
    """At any other temperature, or under a bias, even averages would rest on the real axis."""
    for number, shape in _continued(problem):
        reservoir, own = problem.reservoirs[number], shape.data.temperature
        if abs(reservoir.temperature / own - 1) > 2 * ROUNDED:
            raise InputError(
                f"the bath's Matsubara frequencies belong to the temperature {own:.6g} (beta = "
                f"{1 / own:.6g}), and do not match the temperature {reservoir.temperature:.6g}"
            )
        if reservoir.mu or not problem.in_equilibrium:
            raise InputError(
                "a bath from Matsubara data holds only in equilibrium, and with its own mu at 0"
            )


def with_data(budget: Budget, problem: Problem, scales: Scales, matsubara: Points) -> Budget:
    if not (shapes := [shape for _, shape in _continued(problem)]):
        return budget
    mismatch = np.sum([shape.uncertainty(matsubara) for shape in shapes], axis=0)
    return budget.including(data=mismatch_effect(scales, mismatch))


def mismatch_effect(scales: Scales, mismatch: Array) -> Snapshot:
    """An error of the reported Delta reaches G directly, and through Sigma."""
    green = (largest(scales.values["G"]) ** 2 * mismatch).max() * scales.energy_scale
    direct, indirect = scales.errors(green), bath_effect(scales, mismatch)
    return {key: direct[key] + indirect[key] for key in direct}


def other_baths(problem: Problem, z: Points) -> Array | None:
    """How the other baths' Deltas differ, indexed (bath, z, flavour, flavour)."""
    if not (shapes := list(_continued(problem))):
        return None
    flavours = problem.model.flavours
    total = np.zeros((OTHERS, len(z), flavours, flavours), dtype=complex)
    for number, shape in shapes:
        differences = shape.differences(z).swapaxes(0, 1)
        for block, _ in problem.reservoirs[number].parts:
            total[:, :, np.array(block)[:, None], block] += differences
    return total


def bath_origins(problem: Problem) -> dict[str, Any]:
    """The group ``/bath``."""
    return {
        str(number): {
            "origin": f"continued from Matsubara data: {shape.data.origin}",
            "frequencies": len(shape.data.omega),
            "noise": shape.noise,
            "noise_given": shape.data.noise is not None,
            "uncertainty": float(shape.uncertainty(1j * shape.data.omega[:1])[0]),
        }
        for number, shape in _continued(problem)
    }
