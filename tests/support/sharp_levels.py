"""An impurity in sharp levels, by exact diagonalisation that shares no code with the solver."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

import heom_mpi


def annihilators(count):
    """Jordan and Wigner's matrices."""
    sign, lower, unit = np.diag([1.0, -1]), np.array([[0, 1.0], [0, 0]]), np.eye(2)
    factors = ([sign] * k + [lower] + [unit] * (count - k - 1) for k in range(count))
    return [sparse.csr_array(reduce(sparse.kron, each, np.eye(1))) for each in factors]


class Exact(NamedTuple):
    occupations: np.ndarray
    double_occupancy: np.ndarray
    green: np.ndarray  # indexed (z, flavour, flavour)
    kinetic_energy: float  # half that of the coupling


@dataclass(frozen=True, kw_only=True)
class InLevels:
    """Orbitals with a density interaction, and the hoppings[flavour, level] to some levels."""

    U: float
    mu: float
    beta: float
    energies: np.ndarray
    hoppings: np.ndarray
    J: float = 0.0
    crystal_field: tuple = (0.0,)

    def z(self, count):
        return 1j * np.pi * (2 * np.arange(count) + 1) / self.beta

    def delta(self, z):
        poles = 1 / (z[:, None] - self.energies)
        return np.einsum("fl,zl,gl->zfg", self.hoppings, poles, self.hoppings.conj())

    def solved(self, **solver):
        """Returns the solver's result for the Matsubara values of the bath."""
        z, size = self.z(120), len(self.crystal_field)
        delta = self.delta(z)
        np.savetxt("delta.dat", np.column_stack([z.imag, delta.reshape(len(z), -1).view(float)]))
        model = {"U": self.U, "J": self.J, "mu": self.mu, "beta": self.beta, "orbitals": size}
        model |= {"interaction": "density", "crystal_field": list(self.crystal_field)}
        bath = {"file": "delta.dat", "axis": "matsubara"}
        bath |= {"layout": "matrix"} if size == 1 else {"spin_order": "up_first"}
        return heom_mpi.run({"model": model, "bath": bath, "solver": solver})

    def exact(self, z):
        """Returns the thermal state's averages, and G(z) of all flavours."""
        size, flavours = len(self.crystal_field), len(self.hoppings)
        one_body = np.diag([*np.tile(self.crystal_field, 2) - self.mu, *self.energies]) + 0j
        one_body[:flavours, flavours:] = self.hoppings
        one_body[flavours:, :flavours] = self.hoppings.conj().T
        c = annihilators(len(one_body))
        n = np.array([(each.T @ each).diagonal() for each in c[:flavours]])
        repulsion = np.zeros(n.shape[1])
        for f, g in combinations(range(flavours), 2):
            hund = 0 if f % size == g % size else 3 if f // size == g // size else 2
            repulsion += (self.U - hund * self.J) * n[f] * n[g]
        hamiltonian = sparse.csr_array(sparse.diags(repulsion))
        for f, g in zip(*np.nonzero(one_body), strict=True):
            hamiltonian = hamiltonian + one_body[f, g] * c[f].T @ c[g]
        hamiltonian.eliminate_zeros()
        count, owner = connected_components(abs(hamiltonian), directed=False)
        sectors = [np.flatnonzero(owner == k) for k in range(count)]
        solved = [np.linalg.eigh(hamiltonian[each][:, each].toarray()) for each in sectors]
        ground = min(energies[0] for energies, _ in solved)
        weights = [np.exp(self.beta * (ground - energies)) for energies, _ in solved]
        pairs = zip(*np.nonzero(self.hoppings), strict=True)
        hopping = sum(self.hoppings[f, k] * c[f].T @ c[flavours + k] for f, k in pairs)
        coupling = 0.0
        chances = np.zeros(len(owner))
        green = np.zeros((len(z), flavours, flavours), dtype=complex)
        for k, (energies, states) in enumerate(solved):
            chances[sectors[k]] = np.abs(states) ** 2 @ weights[k]
            moved_in = hopping[sectors[k]][:, sectors[k]] @ states
            coupling += (states.conj() * moved_in).sum(axis=0).real @ weights[k]
            moved = [each[:, sectors[k]] for each in c[:flavours]]
            for j in np.unique(owner[sum(moved).nonzero()[0]]):
                if max(weights[k][0], weights[j][0]) < 1e-10:
                    continue
                back = solved[j][1].conj().T
                a = np.array([(back @ (each[sectors[j]] @ states)).ravel() for each in moved])
                poles = (energies - solved[j][0][:, None]).ravel()
                both = (weights[k] + weights[j][:, None]).ravel()
                green += [a * (both / (point - poles)) @ a.conj().T for point in z]
        total = chances.sum()
        pairs = n[:size] * n[size:] @ chances / total
        return Exact(n @ chances / total, pairs, green / total, coupling / total)


def for_both_spins(energies, hoppings):
    """Returns the keys of ``InLevels`` for the hoppings[orbital, level] of each spin."""
    return {"energies": np.tile(energies, 2), "hoppings": np.kron(np.eye(2), hoppings)}


def whole_green(result, count):
    """Returns G of all flavours at the first Matsubara frequencies, and its error.

    The elements between spins have no error of their own, and get the largest of the others.
    """
    errors = result.error["G"][:, :count]
    bars = np.array([block_diag(*each) for each in errors.swapaxes(0, 1)])
    if "spin_mixing" in result.details:
        largest = errors.max(axis=(0, 2, 3))[:, None, None]
        return result.details["spin_mixing"]["matsubara"]["G"][:count], np.where(
            bars, bars, largest
        )
    blocks = result.matsubara.G[:, :count].swapaxes(0, 1)
    return np.array([block_diag(*each) for each in blocks]), bars
