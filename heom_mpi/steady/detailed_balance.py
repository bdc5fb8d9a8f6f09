"""Detailed balance, which fixes the variables that relax too slowly for stationarity to fix them.

A steady state is a ratio of rates. In a gap those lie far below the errors of the bath and the
truncation. In equilibrium the spectra S> of <A(t) A†> and S< of <A† A(t)> also obey

    S<(w) = f(w - q mu) (S<(w) + S>(w)),   for an operator A that removes q electrons,

and that condition needs no rate. It is tested with the functions Im(zeta) / (zeta - w).

Those are too broad to tell apart the multiplets far from the Fermi level. But the relation holds
for any pair of operators, so each multiplet's projector P gives conditions of its own:

    <B a> = int dw f(w - mu) (S<(w) + S>(w)),   for the spectra of a with B = P a† or a† P.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from heom_mpi._types import Array, Operator, RealGrid
from heom_mpi.bath.pade import PadeFermi
from heom_mpi.impurity.channels import Channel, green_channels, operator_channels
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.structure import Structure
from heom_mpi.model import fock
from heom_mpi.model.local import LocalModel
from heom_mpi.steady.multiplets import DEGENERATE

TEST_SPACING = 0.6  # between test points, in their own heights; closer ones add nothing new
TEST_SLOPE = 0.5  # Im zeta / Re zeta far out; lower points resolve more, and converge more slowly
GAPPED = 0.05  # -Im Delta(i w_0) over the coupling; above it orbitals relax by themselves

Conditions = list[tuple[Channel, float]]


@dataclass(frozen=True, eq=False)
class DetailedBalance:
    """The conditions of some channels. Each channel comes with q times the Fermi level.

    Those of the ``electrons`` tie each population to its neighbours in charge. Two likely states
    with an unlikely one between them need the ``flips`` too, of the spin, a pair or the orbital.
    """

    electrons: Conditions
    flips: Conditions
    projectors: list[Operator]
    fermi: PadeFermi
    zeta: Array

    @classmethod
    def of(
        cls, problem: Problem, structure: Structure, projectors: list[Operator]
    ) -> "DetailedBalance":
        model, mu = problem.model, problem.fermi_level
        green = green_channels(model, structure)[0]
        electrons = [(c, mu) for c in green if np.array_equal(c.probe, c.source.T)]
        flips = []
        wanted = [flip[:3] for flip in moments(model, structure)]
        for name, operator, removed in wanted + _orbital_flips(problem, structure):
            # Density-density terms conserve each orbital's spin, and so split a flip into parts.
            parts = [
                c.source for c in operator_channels(name, operator, operator.T, (1, 1), structure)
            ]
            for number, part in enumerate(_distinct(parts, structure)):
                (own,) = operator_channels(f"{name} {number}", part.T, part, (1, 1), structure)
                flips += [(own, removed * mu)] * any(own.change)
        lowest = np.pi * problem.temperature
        reach = 2 * (model.excitation_range + problem.coupling + abs(mu) + lowest)
        step = TEST_SPACING * TEST_SLOPE
        x = step * (np.arange(np.arcsinh(reach * TEST_SLOPE / lowest) / step) + 0.5)
        right = lowest * (np.sinh(x) / TEST_SLOPE + 1j * np.cosh(x))
        fermi = PadeFermi.covering(2 * problem.reach, problem.temperature, 0.0)
        zeta = np.append(right, -right.conj())
        # Only time reversal makes the spectra of two different operators real.
        delta = problem.delta(problem.probe_points)
        is_real = not model.hamiltonian.imag.any() and np.allclose(delta, delta.swapaxes(1, 2))
        projectors = projectors if is_real else []
        return cls(electrons=electrons, flips=flips, projectors=projectors, fermi=fermi, zeta=zeta)

    @property
    def points(self) -> Array:
        """Where the transforms g(z) = int dw S(w) / (z - w) are needed."""
        return np.append(self.zeta, self.fermi.poles.conj())

    @property
    def thermal_factors(self) -> Array:
        """With these at the ``points``, int dw (f - 1/2) S is the real part of the sum of g."""
        return np.append(np.zeros(len(self.zeta)), 2 * self.fermi.weights)

    def is_of_green(self, channel: Channel) -> bool:
        """Returns whether the channel is an element of G, rather than a flip."""
        return any(channel.name == own.name for own, _ in self.electrons)

    def resolved(self, channel: Channel) -> list[Operator]:
        """Returns the parts of a channel's a† that lead into one multiplet, or out of one."""
        projectors = self.projectors if self.is_of_green(channel) else []
        parts = (part for p in projectors for part in (p @ channel.source, channel.source @ p))
        parts = (np.where(np.abs(part) > DEGENERATE, part, 0) for part in parts)
        return [part for part in parts if part.any()]

    def violations(self, lesser: Array, greater: Array) -> Array:
        """Im(zeta) int dw (S< - f (S< + S>)) / (zeta - w), from arrays (state, point)."""
        zeta, poles = self.zeta, self.fermi.poles.conj()[:, None]
        at_zeta, at_poles = np.split(lesser + greater, [len(zeta)], axis=1)
        weighted = at_poles * self.fermi.weights
        thermal = self.fermi(zeta) * at_zeta + weighted @ (1 / (zeta - poles))
        thermal += weighted.conj() @ (1 / (zeta - poles.conj()))
        missed = zeta.imag * (lesser[:, : len(zeta)] - thermal)
        return np.hstack([missed.real, missed.imag])


def height_of_tests(temperature: float, omega: RealGrid) -> RealGrid:
    """Returns Im zeta of the test points above the frequencies w."""
    return np.hypot(np.pi * temperature, TEST_SLOPE * omega)


def _distinct(operators: list[Operator], structure: Structure) -> list[Operator]:
    """Without those that a symmetry makes of an earlier one."""
    found: list[Operator] = []
    for operator in operators:
        images = (np.abs(s.transform(o)) for s in structure.symmetries for o in found)
        found += [operator] * (not any(np.allclose(np.abs(operator), image) for image in images))
    return found


def moments(model: LocalModel, structure: Structure) -> list[tuple[str, Array, int, Array]]:
    """The spin if the interaction repels, and the pair if it attracts, unless symmetry fixes them.

    Each comes with its flip, that flip's q, and what it changes: the magnetization or the charge.
    """
    if model.is_quadratic:
        return []
    up, down = np.split(model.annihilators, 2)
    energies, noise = np.linalg.eigvalsh(model.interaction), DEGENERATE * model.repulsion
    charge = np.diag(fock.occupations(model.flavours).sum(axis=1) - float(model.orbitals))
    spin, charge = map(structure.symmetrised, (fock.magnetization(model.flavours), charge))
    found = [("spin flip", (up.transpose(0, 2, 1) @ down).sum(axis=0), 0, spin)] * bool(
        energies[-1] > noise
    )
    found += [("pair", (up @ down).sum(axis=0), 2, charge)] * bool(energies[0] < -noise)
    return [moment for moment in found if np.abs(moment[3]).max() > DEGENERATE]


def _orbital_flips(problem: Problem, structure: Structure) -> list[tuple[str, Array, int]]:
    """One between each two kinds of orbital, if the bath has a gap at the Fermi level."""
    model, lowest = problem.model, problem.lowest_matsubara
    gamma = np.abs(problem.delta(np.array([lowest]))[0].diagonal().imag).max()
    if model.is_quadratic or gamma > GAPPED * problem.coupling:
        return []
    a, size = (
        model.annihilators.reshape(2, model.orbitals, *model.hamiltonian.shape),
        model.orbitals,
    )
    kinds = sorted({min(s.images[m] % size for s in structure.symmetries) for m in range(size)})
    return [
        (f"orbital flip {m} {n}", (a[:, m].transpose(0, 2, 1) @ a[:, n]).sum(axis=0), 0)
        for m, n in pairwise(kinds)
    ]
