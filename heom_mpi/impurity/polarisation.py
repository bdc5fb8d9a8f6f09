"""The magnetization of a local moment in equilibrium.

In a gap a spin flips at a rate near exp(-gap/T), far below the truncation error, so stationarity
does not fix its average. Detailed balance does, and is well conditioned:

    <N_up - N_down> = int dw tanh(w / 2T) A(w),   with A the spectrum of <{S+(t), S-}>.
"""

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.bath.pade import PadeFermi
from heom_mpi.impurity.channels import Channel, operator_channels
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.structure import Structure
from heom_mpi.model import fock


def held_operator(problem: Problem, structure: Structure) -> Array | None:
    """N_up - N_down, if it is conserved in an equilibrium where no symmetry sets it to zero."""
    model = problem.model
    spin = fock.magnetization(model.flavours)
    signs = np.repeat([1, -1], model.orbitals)
    conserved = not any(signs @ change for change in structure.charges.basis)
    free = all(np.array_equal(symmetry.transform(spin), spin) for symmetry in structure.group)
    return (
        spin if conserved and free and problem.in_equilibrium and not model.is_quadratic else None
    )


def spin_flip_channels(problem: Problem, structure: Structure) -> list[Channel]:
    up, down = np.split(problem.model.annihilators, 2)
    raising = (up.transpose(0, 2, 1) @ down).sum(axis=0)
    return operator_channels("spin flip", raising, raising.T, (1, 1), structure)


def excess(problem: Problem, density: Array, curve: ArrayFunction) -> float:
    """The state's magnetization minus the one that detailed balance asks for."""
    fermi = PadeFermi.covering(2 * problem.reach, problem.temperature, 0.0)
    thermal = -4 * fermi.weights @ curve(fermi.poles.conj()).real
    return float(np.trace(fock.magnetization(problem.model.flavours) @ density).real - thermal)
