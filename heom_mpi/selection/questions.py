"""What a selection must get right: some frequencies of each channel, and some averages."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Operator, Points
from heom_mpi.impurity.channels import Channel
from heom_mpi.impurity.contour import Contour, pick
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.structure import Structure
from heom_mpi.model import fock

# Points near the real axis, their height over |w|, and at most over the energy scale. More and
# lower ones resolve finer structure, and cost solves and unknowns.
REAL_POINTS, HEIGHT, HIGHEST = 7, 0.15, 0.7
LINE_SHARE = 2 / 3  # of these follow the atom's lines; the others lie near the Fermi level


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """The steady state is drawn to ``density``: its ``held`` part always, all else at ``drag``.

    Each channel's first point counts ``emphasis`` times.
    """

    points: dict[Channel, Points]
    emphasis: float
    average: Operator
    density: Operator
    held: Operator
    drag: float


def phases(count: int) -> Array:
    """For a sum in which no term is likely to cancel another: the golden angle apart."""
    return np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count) ** 2)


def probed_points(problem: Problem, channel: Channel, density: Operator, height: float) -> Points:
    """The lowest Matsubara point and some near the real axis, none of them below ``height``."""
    energies, states = np.linalg.eigh(problem.model.hamiltonian)
    chances = np.abs(np.einsum("ai,ab,bi->i", states.conj(), density, states))
    lines = np.abs(states.conj().T @ channel.source @ states) ** 2
    lines *= channel.sides[0] * chances + channel.sides[1] * chances[:, None]
    seen = lines > np.finfo(np.float32).eps * lines.max()
    positions, lowest = (energies[:, None] - energies)[seen], np.pi * problem.temperature
    omega = Contour.of(problem).along(mirrored=bool(channel.mirror)).real
    broadened = (
        np.exp(-(((omega[:, None] - positions) / problem.energy_scale) ** 2) / 2) @ lines[seen]
    )
    # The root gives weak satellites their share.
    of_lines = np.sqrt(broadened) * np.gradient(omega) + 1e-300
    away = np.abs(omega - problem.fermi_level)
    near = (lowest / 2 < away) & (away < problem.energy_scale + lowest)
    shares = LINE_SHARE * of_lines / of_lines.sum() + (1 - LINE_SHARE) * near / max(near.sum(), 1)
    chosen = pick(shares, -(-REAL_POINTS // 2) if channel.mirror else REAL_POINTS)
    heights = np.clip(HEIGHT * away[chosen], lowest / 2, HIGHEST * problem.energy_scale)
    z = np.append(problem.fermi_level + 1j * lowest, omega[chosen] + 1j * heights)
    return z.real + 1j * np.maximum(z.imag, height)


def averaged_operator(structure: Structure) -> Operator:
    """A sum of the occupations and double occupancies that no symmetry fixes or relates."""
    occupied = fock.occupations(structure.charges.flavours).T.astype(float)
    up, down = np.split(occupied, 2)
    found: list[Operator] = []
    for values in (*occupied, *(up * down)):
        mean = structure.symmetrised(np.diag(values))
        if np.ptp(mean.diagonal()) > 1e-9 and not any(np.allclose(mean, o) for o in found):
            found.append(mean)
    return np.tensordot(phases(len(found)), found, 1)
