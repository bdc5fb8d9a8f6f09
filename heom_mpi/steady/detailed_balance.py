"""Detailed balance, which fixes the variables that relax too slowly for stationarity to fix them.

A steady state is a ratio of rates. In a gap those lie far below the errors of the bath and the
truncation. In equilibrium the spectra S> of <A(t) A†> and S< of <A† A(t)> also obey

    S<(w) = f(w - q mu) (S<(w) + S>(w)),   for an operator A that removes q electrons,

and that condition needs no rate. It is tested with the functions Im(zeta) / (zeta - w).
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from heom_mpi._types import Array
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
    fermi: PadeFermi
    zeta: Array

    @classmethod
    def of(cls, problem: Problem, structure: Structure) -> "DetailedBalance":
        model, mu = problem.model, problem.fermi_level
        green = green_channels(model, structure)[0]
        electrons = [(c, mu) for c in green if np.array_equal(c.probe, c.source.T)]
        flips = []
        wanted = [flip[:3] for flip in moments(model, structure)]
        for name, operator, removed in wanted + _orbital_flips(problem, structure):
            found = operator_channels(name, operator, operator.T, (1, 1), structure)
            if len(found) == 1 and any(found[0].change):
                flips.append((found[0], removed * mu))
        lowest = np.pi * problem.temperature
        reach = 2 * (model.excitation_range + problem.coupling + abs(mu) + lowest)
        step = TEST_SPACING * TEST_SLOPE
        x = step * (np.arange(np.arcsinh(reach * TEST_SLOPE / lowest) / step) + 0.5)
        right = lowest * (np.sinh(x) / TEST_SLOPE + 1j * np.cosh(x))
        fermi = PadeFermi.covering(2 * problem.reach, problem.temperature, 0.0)
        zeta = np.append(right, -right.conj())
        return cls(electrons=electrons, flips=flips, fermi=fermi, zeta=zeta)

    @property
    def points(self) -> Array:
        """Where the transforms g(z) = int dw S(w) / (z - w) are needed."""
        return np.append(self.zeta, self.fermi.poles.conj())

    def violations(self, lesser: Array, greater: Array) -> Array:
        """Im(zeta) int dw (S< - f (S< + S>)) / (zeta - w), from arrays (state, point)."""
        zeta, poles = self.zeta, self.fermi.poles.conj()[:, None]
        at_zeta, at_poles = np.split(lesser + greater, [len(zeta)], axis=1)
        weighted = at_poles * self.fermi.weights
        thermal = self.fermi(zeta) * at_zeta + weighted @ (1 / (zeta - poles))
        thermal += weighted.conj() @ (1 / (zeta - poles.conj()))
        missed = zeta.imag * (lesser[:, : len(zeta)] - thermal)
        return np.hstack([missed.real, missed.imag])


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
