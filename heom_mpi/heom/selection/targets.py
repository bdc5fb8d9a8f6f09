"""The targets of a selection: the frequencies and the averages that it must get right."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from heom_mpi._types import Array, Operator, Points
from heom_mpi.heom.impurity.channels import Channel, Column
from heom_mpi.heom.impurity.contour import Contour, pick
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.steady.slow_states import SlowStates
from heom_mpi.physics.model import fock

# More and lower points near the real axis resolve finer structure, and cost solves and unknowns.
REAL_POINTS = 7
ETA_PER_OMEGA = 0.15  # their eta, over their distance from the Fermi level
LARGEST_ETA = 0.7  # over the energy scale
LINE_SHARE = 2 / 3  # of the points follow the atom's lines; the others lie near the Fermi level


@dataclass(frozen=True, eq=False, kw_only=True)
class Targets:
    """The quantities whose change measures the effect of an unknown.

    They are each channel's values at its ``points``, of which the first counts ``emphasis`` times,
    and the average of the operator ``average``. The steady state is pulled towards ``density``:
    the ``held`` part, which the pinned averages fix, always, and all of it at the rate ``drag``.
    """

    points: dict[Channel, Points]
    emphasis: float
    average: Operator
    density: Operator
    held: Operator
    drag: float


def choose_targets(
    impurity: Impurity, channels: list[Channel], density: Operator, drag: float, least_eta: float
) -> Targets:
    """Returns the targets of one round, for an estimate of the impurity's density matrix."""
    return Targets(
        points={c: _target_points(impurity.problem, c, density, least_eta) for c in channels},
        emphasis=_emphasis(impurity),
        average=_averaged_operator(impurity.structure, impurity.problem.model.is_quadratic),
        density=density,
        held=SlowStates.of(impurity).held_part(density),
        drag=drag,
    )


def phases(count: int) -> Array:
    """Returns exp(i g k^2) for k < count, where g is the golden angle.

    In a sum with these factors no term is likely to cancel another.
    """
    return np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count) ** 2)


def summed(column: Column) -> Channel:
    """Returns one channel whose value is the sum of a column's, each with one of the ``phases``.

    An unknown that matters to any element matters to that sum, which takes one left solution.
    """
    probes = [channel.probe for channel in column]
    return replace(column[0], probe=np.tensordot(phases(len(column)), probes, 1))


def one_per_sector(flips: list[Channel]) -> list[Channel]:
    """Returns for each sector the channel of B and B†, where B sums the sources of its flips.

    Orbitals that mix have many flips in one sector, and the sum needs the unknowns of them all.
    """
    found = []
    for sector in dict.fromkeys(flip.sector for flip in flips):
        own = [flip for flip in flips if flip.sector == sector]
        factors = phases(len(own)) / np.sqrt(len(own))
        source = np.tensordot(factors, [flip.source for flip in own], 1)
        found.append(replace(own[0], probe=source.conj().T, source=source))
    return found


def _target_points(
    problem: Problem, channel: Channel, density: Operator, least_eta: float
) -> Points:
    """Returns the lowest Matsubara point and some near the real axis, all with Im z >= least_eta.

    Particle-hole symmetry gives the negative frequencies, so half as many points suffice with it.
    """
    is_symmetric = bool(channel.particle_hole)
    pi_t = np.pi * problem.temperature
    omega = Contour.of(problem).along(right_half=is_symmetric).real
    # The root gives weak satellites their share.
    spectrum = _broadened_atomic_spectrum(problem, channel, density, omega)
    of_lines = np.sqrt(spectrum) * np.gradient(omega) + 1e-300
    distance = np.abs(omega - problem.fermi_level)
    near = (pi_t / 2 < distance) & (distance < problem.energy_scale + pi_t)
    shares = LINE_SHARE * of_lines / of_lines.sum() + (1 - LINE_SHARE) * near / max(near.sum(), 1)
    chosen = pick(shares, (REAL_POINTS + 1) // 2 if is_symmetric else REAL_POINTS)
    eta = np.clip(ETA_PER_OMEGA * distance[chosen], pi_t / 2, LARGEST_ETA * problem.energy_scale)
    z = np.append(problem.fermi_level + 1j * pi_t, omega[chosen] + 1j * eta)
    return z.real + 1j * np.maximum(z.imag, least_eta)


def _broadened_atomic_spectrum(
    problem: Problem, channel: Channel, density: Operator, omega: Array
) -> Array:
    """Returns the sum of the isolated atom's lines, each a Gaussian as wide as the energy scale."""
    energies, states = np.linalg.eigh(problem.model.hamiltonian)
    populations = np.abs(np.einsum("ai,ab,bi->i", states.conj(), density, states))
    lines = np.abs(states.conj().T @ channel.source @ states) ** 2
    lines *= channel.sides[0] * populations + channel.sides[1] * populations[:, None]
    visible = lines > np.finfo(np.float32).eps * lines.max()
    positions = (energies[:, None] - energies)[visible]
    gaussians = np.exp(-(((omega[:, None] - positions) / problem.energy_scale) ** 2) / 2)
    return gaussians @ lines[visible]


def _averaged_operator(structure: Structure, is_quadratic: bool) -> Operator:
    """Returns a sum of the averages that no symmetry fixes or relates, or else the identity.

    They are the occupations, the double occupancies, and a†_f a_g between flavours that mix.
    Without interaction, a result takes its double occupancies from Wick's theorem instead.
    """
    occupied = fock.occupations(structure.charges.flavours).T.astype(float)
    up, down = np.split(occupied, 2)
    diagonals = occupied if is_quadratic else np.vstack([occupied, up * down])
    found: list[Operator] = []
    a = fock.annihilators(structure.charges.flavours)
    pairs = (pair for each in structure.charges.flavour_classes() for pair in combinations(each, 2))
    for operator in (*map(np.diag, diagonals), *(a[f].T @ a[g] for f, g in pairs)):
        mean = structure.symmetrised(operator)
        is_fixed = np.allclose(mean, mean[0, 0] * np.eye(len(mean)))
        if not is_fixed and not any(np.allclose(mean, o) for o in found):
            found.append(mean)
    return np.tensordot(phases(len(found)), found, 1) if found else np.eye(occupied.shape[1])


def _emphasis(impurity: Impurity) -> float:
    """Returns the weight of G(iw_0): max(1, |Delta(iw_0)| / E_0)^2 in a lattice, and else 1.

    A lattice takes Sigma, whose error is that of G over G^2, and a large Delta makes G small.
    """
    problem = impurity.problem
    delta = np.abs(problem.delta(np.array([problem.lowest_matsubara]))).max() / problem.coupling
    return max(1.0, float(delta)) ** 2 if impurity.tolerances.feeds_lattice else 1.0
