"""One warm dot between two Lorentzian leads, in QuTiP's HEOM. Nothing here uses the solver."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import gmres

from random_campaign.landauer import Lead, Leads
from random_campaign.problems import Array

LEVEL, PADE_ORDER = 4, 2  # one more of either takes minutes
ELEMENTS = 16  # of an auxiliary operator


def at_depth(model: dict[str, Any], keys: list[Lead], level: int, order: int) -> Array:
    """Returns n_up, n_down, <n_up n_down>, both currents and dI/dV, at this level and Padé order.

    Each band is centred on its mu. A voltage V adds -iV or iV to the rate of each of its exponents.
    """
    import qutip  # it takes a second to load
    from qutip.solver.heom import HEOMSolver

    leads = Leads.of(model, keys)
    spins = [qutip.fdestroy(2, spin) for spin in range(2)]
    up, down = (a.dag() * a for a in spins)
    hamiltonian = model["U"] * up * down - model["mu"] * (up + down)
    baths = []
    for number, lead in enumerate(keys):
        band = qutip.LorentzianEnvironment(
            leads.temperatures[number], leads.voltages[number], 2 * lead["gamma"], lead["width"]
        )
        baths += [(band.approx_by_pade(order, tag=number), a) for a in spins]
    solver = HEOMSolver(hamiltonian - model.get("field", 0.0) * (up - down), baths, level)
    exponents, labels = solver.ados.exponents, np.array(solver.ados.labels)
    signs = np.array([1 if each.type.name == "+" else -1 for each in exponents])

    # Each value is a row that acts on all operators, which QuTiP stacks by columns.
    rows = np.zeros((6, len(labels), ELEMENTS), dtype=complex)
    rows[:4, 0] = [each.full().ravel() for each in (qutip.qeye_like(up), up, down, up * down)]
    for place in np.flatnonzero(labels.sum(axis=1) == 1):
        k = labels[place].argmax()
        a = exponents[k].Q if signs[k] > 0 else exponents[k].Q.dag()
        rows[4 + exponents[k].tag, place] = 1j * signs[k] * a.full().ravel()
    shifts = labels @ (1j * signs * [0.5 - each.tag for each in exponents])

    generator = sparse.csr_array(solver.rhs(0).to("csr").data_as("csr_matrix"))
    generator.eliminate_zeros()
    kept = breadth_first_order(abs(generator), 0, directed=False, return_predecessors=False)
    trace, *rows = rows.reshape(6, -1)[:, kept]
    pin = sparse.csr_array(trace[None])
    matrix = sparse.csr_array(pin.T @ pin - generator[kept][:, kept])

    def solved(source: Array) -> Array:
        inverse = sparse.diags_array(1 / matrix.diagonal())
        vector, failed = gmres(matrix, source, rtol=1e-9, restart=60, M=inverse)
        assert not failed
        return vector

    state = solved(trace)
    by_bias = solved(np.repeat(shifts, ELEMENTS)[kept] * state)
    return np.append(rows @ state, 2 * np.pi * rows[3] @ by_bias).real


def converged(model: dict[str, Any], keys: list[Lead]) -> tuple[Array, Array]:
    """Returns the values of ``at_depth``, and their changes with the last tier and the next pole.

    That pole's effect is found on two tiers, and is added.
    """
    deepest, lower = (at_depth(model, keys, level, PADE_ORDER) for level in (LEVEL, LEVEL - 1))
    of_pole = at_depth(model, keys, 2, PADE_ORDER + 1) - at_depth(model, keys, 2, PADE_ORDER)
    return deepest + of_pole, np.abs(deepest - lower) + np.abs(of_pole)
