"""Exact diagonalisation of an impurity and a few bath sites, with any matrices among flavours."""

from functools import cache, partial, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from heom_mpi.physics.model import fock


@cache
def _annihilators(flavours, modes):
    """The impurity's flavours come first, in the basis of ``hubbard``."""
    lower, string = sparse.csr_array([[0.0, 1.0], [0.0, 0.0]]), sparse.diags_array([1.0, -1.0])
    kron = partial(sparse.kron, format="csr")
    parity = np.diag((-1.0) ** fock.occupations(flavours).sum(axis=1))
    own = [kron(a, sparse.eye_array(2**modes)) for a in fock.annihilators(flavours)]
    factors = ([string] * k + [lower, sparse.eye_array(2 ** (modes - k - 1))] for k in range(modes))
    return [sparse.csr_array(a) for a in own + [reduce(kron, row, parity) for row in factors]]


def diagonalised(hamiltonian, energies, hoppings, temperature, z):
    """G(z) and <a_g† a_f>, if flavour f hops by hoppings[f, k] to a level at energies[k]."""
    flavours, modes = hoppings.shape
    c = _annihilators(flavours, modes)
    whole = sparse.csr_array(sparse.kron(hamiltonian, sparse.eye_array(2**modes), format="csr"))
    for b, energy, column in zip(c[flavours:], energies, hoppings.T, strict=True):
        hop = sum(v * a.T for v, a in zip(column, c, strict=False)) @ b
        whole = whole + energy * b.T @ b + hop + hop.T
    whole.eliminate_zeros()
    count, owner = connected_components(whole, directed=False)
    members = [np.flatnonzero(owner == k) for k in range(count)]
    solved = [np.linalg.eigh(whole[rows][:, rows].toarray()) for rows in members]
    ground = min(levels[0] for levels, _ in solved)
    weights = [np.exp((ground - levels) / temperature) for levels, _ in solved]
    green, density = np.zeros((len(z), flavours**2), complex), np.zeros(flavours**2)
    joined = np.unique(owner[np.array(sum(map(abs, c[:flavours])).nonzero())], axis=1)
    for k, m in joined.T:
        (lower, left), (upper, right) = solved[k], solved[m]
        elements = [left.T @ (a[members[k]][:, members[m]] @ right) for a in c[:flavours]]
        elements = np.reshape(elements, (flavours, -1))
        products = (elements[:, None] * elements).reshape(flavours**2, -1)
        both = (weights[k][:, None] + weights[m]).ravel()
        green += both / (z[:, None] - (upper - lower[:, None]).ravel()) @ products.T
        density += products @ np.tile(weights[m], len(lower))
    total = sum(part.sum() for part in weights)
    return green.reshape(-1, flavours, flavours) / total, density.reshape(flavours, -1) / total
