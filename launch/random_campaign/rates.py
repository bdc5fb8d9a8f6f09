"""Dots between weakly coupled leads, by sequential tunnelling. Nothing here uses the solver.

What is left out is smaller by Gamma / T, times a logarithm. The noise is the second cumulant of
the electrons that the first lead gives.
"""

from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from random_campaign.landauer import Lead, Leads, levels_of
from random_campaign.problems import Array


def eigenstates(model: dict[str, Any]) -> tuple[Array, Array]:
    """Returns the dot's energies without J, and a† among its states, as (spin, orbital, m, n)."""
    size = model.get("orbitals", 1)
    raising, string = np.array([[0.0, 0.0], [1.0, 0.0]]), np.diag([1.0, -1.0])
    factors = ([string] * k + [raising, np.eye(2 ** (2 * size - k - 1))] for k in range(2 * size))
    creators = np.array([reduce(np.kron, row) for row in factors])
    levels = block_diag(levels_of(model, 1), levels_of(model, -1))
    up, down = np.split(np.einsum("fab,fab->fa", creators, creators), 2)
    charges = up + down
    pairs = (charges.sum(axis=0) ** 2 - (charges**2).sum(axis=0)) / 2
    repulsion = model["U"] * (up * down).sum(axis=0) + model.get("U_between", model["U"]) * pairs
    hamiltonian = np.einsum("fg,fab,gcb->ac", levels, creators, creators) + np.diag(repulsion)
    # Each state has one charge and one spin, even where energies are equal.
    sectors = (size + 1) * up.sum(axis=0) + down.sum(axis=0)
    energies, states = np.zeros(len(sectors)), np.zeros_like(hamiltonian)
    for sector in np.unique(sectors):
        block = np.ix_(sectors == sector, sectors == sector)
        energies[sectors == sector], states[block] = np.linalg.eigh(hamiltonian[block])
    return energies, (states.T @ creators @ states).reshape(2, size, len(states), -1)


class RateEquations:
    """The steady state of dp/dt = ``generator`` p, whose probabilities p are the ``chances``.

    An electron of energy e enters from lead l at the rate 2 Gamma_l f_l |<m|a†|n>|^2, and leaves
    at that rate with 1 - f_l.
    """

    def __init__(self, model: dict[str, Any], keys: list[Lead]) -> None:
        self._leads = leads = Leads.of(model, keys)
        energies, self._creators = eigenstates(model)
        self._added = energies[:, None] - energies
        shape = (len(keys), *self._added.shape)
        gammas = -np.einsum("lwaa->law", leads.deltas(self._added.ravel() + 1e-100j)).imag
        strengths = (self._creators**2).sum(axis=0).reshape(gammas.shape[1:])
        rates = 2 * (gammas * strengths).sum(axis=1).reshape(shape)
        filled = leads.filled(self._added.ravel()).reshape(shape)
        self._entering = rates * filled
        self._leaving = (rates * (1 - filled)).swapaxes(1, 2)
        jumps = (self._entering + self._leaving).sum(axis=0)
        self.generator = jumps - np.diag(jumps.sum(axis=0))
        self.chances = self._solved(np.zeros(len(jumps)), total=1.0)

    def _solved(self, change: Array, total: float) -> Array:
        """Returns the p with generator p = ``change``, whose entries have this ``total``."""
        scale = np.abs(self.generator).max()
        return np.linalg.solve(self.generator + scale, change + scale * total)

    def flows(self) -> dict[str, Array]:
        """Returns the current and the heat current of each lead, and the first one's noise."""
        chances = self.chances
        net = self._entering * chances - (self._leaving * chances).swapaxes(1, 2)
        current = net.sum(axis=(1, 2))
        counted = self._entering[0] - self._leaving[0]
        later = counted @ self._solved(counted @ chances - current[0] * chances, total=0.0)
        single = (self._entering[0] + self._leaving[0]) @ chances
        return {
            "current": current,
            "heat_current": (net * self._added).sum(axis=(1, 2)) - self._leads.potentials * current,
            "noise": 2 * (single - 2 * later).sum(),
        }

    def first_orbital(self, z: Array) -> Array:
        """Returns n_up, n_down, <n_up n_down> and each spin's G(z), for the first orbital."""
        creators = self._creators[:, 0]
        up, down = creators @ creators.swapaxes(1, 2)
        averages = [operator.diagonal() @ self.chances for operator in (up, down, up @ down)]
        weights = (creators**2 * (self.chances[:, None] + self.chances)).reshape(2, -1)
        return np.append(averages, weights @ (1 / (z - self._added.reshape(-1, 1))))


def neglected(model: dict[str, Any], keys: list[Lead]) -> float:
    """Returns the relative error of the rate equations, against sizes of order 1 and Gamma.

    A slow rate magnifies it, unless symmetry fixes the only slow state, as for one spin.
    """
    gamma = 2 * sum(lead["gamma"] for lead in keys)
    temperature = Leads.of(model, keys).temperatures.min()
    relative = gamma / temperature * (1 + np.log1p(model["U"] / temperature))
    if "field" not in model and "orbitals" not in model:
        return float(relative)
    slowest = np.sort(np.abs(np.linalg.eigvals(RateEquations(model, keys).generator)))[1]
    return float(relative * max(1, gamma / slowest))
