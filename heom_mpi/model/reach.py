"""Whether the bath fixes the steady state."""

from functools import reduce
from itertools import combinations

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.model.local import LocalModel


def require_unique_steady_state(model: LocalModel, coupling: Array) -> None:
    """Refuse a model with a conserved quantity that no bath can change.

    ``coupling`` is a positive matrix whose null space holds the modes that no bath touches. Such a
    quantity is an even product of those modes' operators that commutes with H.
    """
    strengths, directions = np.linalg.eigh(coupling)
    dark = directions[:, strengths <= 1e-12 * strengths[-1]]
    if dark.shape[1] == model.flavours:
        raise InputError(
            "the bath is zero everywhere, so the steady state is not unique; "
            "for the atomic limit use a small gamma, such as 1e-6"
        )
    modes = np.tensordot(dark.conj().T, model.annihilators, 1)
    majoranas = [m for a in modes for m in (a + a.conj().T, 1j * (a - a.conj().T))]
    products = [
        reduce(np.matmul, chosen)
        for count in range(2, len(majoranas) + 1, 2)
        for chosen in combinations(majoranas, count)
    ]
    if not products:
        return
    moved = np.array([(model.hamiltonian @ p - p @ model.hamiltonian).ravel() for p in products])
    if np.linalg.svd(moved, compute_uv=False)[-1] > 1e-9 * model.excitation_range:
        return
    share = (np.abs(dark) ** 2).sum(axis=1)
    names = ", ".join(
        f"orbital {f % model.orbitals} spin {('up', 'down')[f // model.orbitals]}"
        for f in np.flatnonzero(share > 1e-6)
    )
    what = names if share[share > 1e-6].min() > 1 - 1e-6 else f"a combination of {names}"
    raise InputError(
        f"the steady state is not unique: no bath reaches {what}; couple it to a bath or remove it"
    )
