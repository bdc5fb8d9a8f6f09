"""The check that the baths leave the impurity only one steady state."""

from functools import reduce
from itertools import combinations

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.physics.model.local import LocalModel


def require_unique_steady_state(model: LocalModel, coupling: Array) -> None:
    """Raises ``InputError`` if the model has a conserved quantity that no bath can change.

    ``coupling`` is a positive matrix whose null space holds the combinations of flavours that no
    bath touches. Such a quantity commutes with H, and is a sum of even products of the Majorana
    operators of these combinations.
    """
    strengths, directions = np.linalg.eigh(coupling)
    uncoupled = directions[:, strengths <= 1e-12 * strengths[-1]]
    if uncoupled.shape[1] == model.flavours:
        raise InputError(
            "the bath is zero everywhere, so the steady state is not unique; "
            "for the atomic limit use a small gamma, such as 1e-6"
        )
    annihilators = np.tensordot(uncoupled.conj().T, model.annihilators, 1)
    majoranas = [m for a in annihilators for m in (a + a.conj().T, 1j * (a - a.conj().T))]
    products = [
        reduce(np.matmul, chosen)
        for count in range(2, len(majoranas) + 1, 2)
        for chosen in combinations(majoranas, count)
    ]
    if not products:
        return
    commutators = np.array(
        [(model.hamiltonian @ p - p @ model.hamiltonian).ravel() for p in products]
    )
    if np.linalg.svd(commutators, compute_uv=False)[-1] > 1e-9 * model.excitation_range:
        return
    share = (np.abs(uncoupled) ** 2).sum(axis=1)
    names = ", ".join(
        f"orbital {f % model.orbitals} spin {('up', 'down')[f // model.orbitals]}"
        for f in np.flatnonzero(share > 1e-6)
    )
    what = names if share[share > 1e-6].min() > 1 - 1e-6 else f"a combination of {names}"
    raise InputError(
        f"the steady state is not unique: no bath reaches {what} (counted from 0); couple it to a "
        "bath, also through a hopping, or remove it"
    )
