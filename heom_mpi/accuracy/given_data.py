"""The error that a bath's given data leave open. No refinement can shrink it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.accuracy.budget import Budget, Scales
from heom_mpi.accuracy.snapshots import Snapshot
from heom_mpi.accuracy.sources import bath_effect, largest
from heom_mpi.errors import InputError
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.physics.bath.continuation import OTHER_BATHS, Continued
from heom_mpi.physics.bath.matsubara_data import ROUNDED
from heom_mpi.physics.bath.shapes import source_of


def _continued(problem: Problem) -> Iterator[tuple[int, Continued]]:
    """Yields each bath from Matsubara data once, with the number of its reservoir."""
    for number, reservoir in enumerate(problem.reservoirs):
        shape = reservoir.parts[0][1]
        if isinstance(shape, Continued):
            yield number, shape


def has_matsubara_data(problem: Problem) -> bool:
    """Returns whether any bath was given on the Matsubara axis."""
    return any(_continued(problem))


def require_own_temperature(problem: Problem) -> None:
    """Refuses Matsubara data at another T or under a bias, where they settle no average."""
    for number, shape in _continued(problem):
        reservoir = problem.reservoirs[number]
        own = shape.data.temperature
        if abs(reservoir.temperature / own - 1) > 2 * ROUNDED:
            raise InputError(
                f"the bath's Matsubara frequencies belong to the temperature {own:.6g} (beta = "
                f"{1 / own:.6g}), and do not match the temperature {reservoir.temperature:.6g}"
            )
        if reservoir.mu != reservoir.voltage or not problem.in_equilibrium:
            raise InputError(
                "a bath from Matsubara data holds only in equilibrium, and with its own mu at 0"
            )


def with_data(budget: Budget, problem: Problem, scales: Scales, matsubara: Points) -> Budget:
    """Returns the budget with the part ``data``, if any bath's data leave its Delta uncertain."""
    mismatches = []
    for reservoir in problem.reservoirs:
        shape = reservoir.parts[0][1]
        z = matsubara - reservoir.voltage
        if isinstance(shape, Continued):
            mismatches.append(shape.uncertainty(z))
        source = source_of(shape)
        if source is not None and source.unexplained is not None:
            # A miss R on the real axis reaches z through the Poisson kernel, -Im 1 / (pi (z - w)).
            mismatches.append(-source.unexplained.hilbert(z).imag / np.pi)
    if not mismatches:
        return budget
    return budget.including(data=mismatch_effect(scales, np.sum(mismatches, axis=0)))


def mismatch_effect(scales: Scales, mismatch: Array) -> Snapshot:
    """Returns the errors from a ``mismatch`` |dDelta(i w_n)| of the reported Delta itself.

    Unlike an error of the solved bath alone, it reaches G directly, by G^2 dDelta, as well as
    through Sigma. The two effects are added.
    """
    green = (largest(scales.values["G"]) ** 2 * mismatch).max() * scales.energy_scale
    direct = scales.errors(green)
    indirect = bath_effect(scales, mismatch)
    return {key: direct[key] + indirect[key] for key in direct}


def other_baths(problem: Problem, z: Points) -> Array | None:
    """Returns how other Deltas that fit the data differ, indexed (bath, z, flavour, flavour)."""
    shapes = list(_continued(problem))
    if not shapes:
        return None
    flavours = problem.model.flavours
    total = np.zeros((OTHER_BATHS, len(z), flavours, flavours), dtype=complex)
    for number, shape in shapes:
        reservoir = problem.reservoirs[number]
        total += reservoir.placed(shape.differences(z - reservoir.voltage).swapaxes(0, 1))
    return total


def bath_origins(problem: Problem) -> dict[str, Any]:
    """Returns the result's group ``/bath``: the origin and noise of each bath's Matsubara data."""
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
