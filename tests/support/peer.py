"""The Anderson model in QuTiP's HEOM solver, an independent implementation."""

import numpy as np
import qutip
from qutip.solver.heom import FermionicBath, HEOMSolver
from scipy import sparse


def exponents(gamma, width, temperature, order, mu=0.0):
    """QuTiP's own Padé exponents. Its spectral density is 2 Gamma."""
    environment = qutip.LorentzianEnvironment(temperature, mu, 2 * gamma, width)
    terms = environment.approx_by_pade(order).exponents
    plus, minus = ([term for term in terms if term.type.name == sign] for sign in "+-")
    return [
        np.array([getattr(term, key) for term in side])
        for side in (plus, minus)
        for key in ("ck", "vk")
    ]


def generators(U, mu, lists, level):
    """QuTiP's generators of the even and the odd hierarchy, a_up, and each auxiliary's level."""
    up, down = (qutip.fdestroy(2, spin) for spin in range(2))
    n_up, n_down = up.dag() * up, down.dag() * down
    hamiltonian = U * n_up * n_down - mu * (n_up + n_down)
    baths = [FermionicBath(a, *lists) for a in (up, down)]
    solvers = [HEOMSolver(hamiltonian, baths, level, odd_parity=odd) for odd in (False, True)]
    even, odd = (
        sparse.csr_array(solver.rhs(0).to("csr").data_as("csr_matrix")) for solver in solvers
    )
    return even, odd, up.full(), np.array([sum(label) for label in solvers[0].ados.labels])


def pinned(even):
    """The regular system whose solution is the steady state."""
    trace = np.zeros(even.shape[0])
    trace[:16:5] = 1
    row = sparse.csr_array(trace[None])
    return sparse.csc_array(row.T @ row - even), trace


def source_and_probe(state, a, levels):
    """{a†, rho} and tr(a .), in QuTiP's column-major order."""
    operators = state.reshape(-1, 4, 4).transpose(0, 2, 1)
    signs = (-1) ** levels[:, None, None]
    source = (a.conj().T @ operators + signs * operators @ a.conj().T).transpose(0, 2, 1).ravel()
    return source, np.append(a.ravel(), np.zeros(len(state) - 16))
