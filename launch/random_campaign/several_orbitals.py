"""Exact diagonalisation of two or three orbitals. Nothing here uses the solver.

Each spin-orbital has a few bath sites of its own. There is no room for more, so the truth's error
comes from what their fit leaves in Delta(i w_n).
"""

from functools import partial, reduce
from itertools import combinations, permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from random_campaign import diagonalisation as exact
from random_campaign.problems import Array, RandomProblem

RESPONSE = 3  # at most, of Sigma to Delta; a free spin reaches it


def _annihilators(count: int) -> list[sparse.csr_array]:
    lower, string = sparse.csr_array([[0.0, 1.0], [0.0, 0.0]]), sparse.diags_array([1.0, -1.0])
    factors = ([string] * k + [lower, sparse.eye_array(2 ** (count - k - 1))] for k in range(count))
    return [sparse.csr_array(reduce(partial(sparse.kron, format="csr"), row)) for row in factors]


def _interaction(model: dict, up: list, down: list) -> sparse.csr_array:
    U, J = model["U"], model["J"]
    n_up, n_down = ([c.T @ c for c in spin] for spin in (up, down))
    total = U * sum(a @ b for a, b in zip(n_up, n_down, strict=True))
    for m, k in combinations(range(len(up)), 2):
        total += (U - 2 * J) * (n_up[m] @ n_down[k] + n_down[m] @ n_up[k])
        total += (U - 3 * J) * (n_up[m] @ n_up[k] + n_down[m] @ n_down[k])
    for m, k in permutations(range(len(up)), 2) if model["interaction"] == "kanamori" else ():
        total += J * up[m].T @ down[k].T @ down[m] @ up[k]
        total += J * up[m].T @ down[m].T @ down[k] @ up[k]
    return total


def _thermal(hamiltonian: sparse.csr_array, temperature: float) -> tuple[Array, list[tuple]]:
    """Each basis state's block; and each block's basis, energies, eigenstates and weights."""
    hamiltonian.eliminate_zeros()
    count, owner = connected_components(hamiltonian, directed=False)
    members = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    solved = [np.linalg.eigh(hamiltonian[rows][:, rows].toarray()) for rows in members]
    ground = min(energies[0] for energies, _ in solved)
    weights = [np.exp((ground - energies) / temperature) for energies, _ in solved]
    total = sum(part.sum() for part in weights)
    return owner, [(members[k], *solved[k], weights[k] / total) for k in range(count)]


def _green(c: sparse.csr_array, owner: Array, blocks: list[tuple], z: Array) -> Array:
    green = np.zeros(len(z), dtype=complex)
    for pair in np.unique(owner[np.array(c.nonzero())], axis=1).T:
        (rows, lower, left, p), (columns, upper, right, q) = (blocks[k] for k in pair)
        if max(p.max(), q.max()) > exact.NEGLIGIBLE_WEIGHT:
            strengths = (left.T @ (c[rows][:, columns] @ right)) ** 2 * (p[:, None] + q)
            green += [(strengths / (x - upper + lower[:, None])).sum() for x in z]
    return green


def first_orbital(problem: RandomProblem, frequencies: int) -> tuple[Array, Array]:
    """The first orbital's values and errors, as in ``Truth``."""
    model, temperature = problem.model, problem.model["temperature"]
    orbitals, field = model["orbitals"], model.get("field", 0.0)
    count = 3 if (orbitals, model["interaction"]) == (2, "density") else 2
    z = exact.matsubara_sample(temperature)[0]
    delta = problem.transform(z)
    sites = exact.fitted_sites(delta, temperature, exact.first_sites(delta, temperature, count))
    misfit = delta - exact.discrete_delta(sites, z)

    c = _annihilators(2 * orbitals * (count + 1))
    local = c[:: count + 1]
    levels = np.add.outer([-field, field], model.get("crystal_field", [0] * orbitals)) - model["mu"]
    hamiltonian = _interaction(model, local[:orbitals], local[orbitals:])
    for flavour, (a, level) in enumerate(zip(local, levels.ravel(), strict=True)):
        hamiltonian += level * a.T @ a
        for b, energy, hopping in zip(c[flavour * (count + 1) + 1 :], *sites, strict=False):
            hamiltonian += energy * b.T @ b + hopping * (a.T @ b + b.T @ a)
    owner, blocks = _thermal(sparse.csr_array(hamiltonian), temperature)
    chances = np.zeros(len(owner))
    for rows, _, states, weights in blocks:
        chances[rows] = states**2 @ weights
    up, down = ((a.T @ a).diagonal() for a in local[::orbitals])
    spins = local[::orbitals][: 2 if field else 1]
    found = [_green(a, owner, blocks, z[:frequencies]) for a in spins]
    green = 1 / (1 / np.array([found[0], found[-1]]) - misfit[:frequencies])
    size, missed = np.abs(green).max(), np.abs(misfit).max()
    errors = RESPONSE * missed * np.repeat([size / 4, size**2], [3, green.size])
    return np.append(np.array([up, down, up * down]) @ chances, green), errors
