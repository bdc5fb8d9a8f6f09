"""What a user may ask of the response functions: the operators, and the longest time."""

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.heom.frequencies.grid import INFINITESIMAL
from heom_mpi.physics.model import fock

# Over the energy scale. The curves are read just above the real axis, which by this time has
# damped them by 1e-4.
LONGEST_TIME = 1e-4 / INFINITESIMAL

Pairs = dict[str, tuple[Array, Array]]  # the operators (A, B) of each response, by its name


def susceptibility_operator(name: str, orbitals: int) -> Array:
    """Returns N_up - N_down for "spin", so that chi(0) = dm/dh, and N for "charge"."""
    if name == "spin":
        return fock.magnetization(2 * orbitals)
    return np.diag(fock.occupations(2 * orbitals).sum(axis=1).astype(float))


def require_reachable(time: float, energy_scale: float) -> None:
    """Refuses a time beyond ``LONGEST_TIME`` over the energy scale."""
    if time * energy_scale > LONGEST_TIME:
        raise InputError(
            f"response.max_time, or the last of the times, may be at most {LONGEST_TIME:.0e} over "
            f"the energy scale, which here is {LONGEST_TIME / energy_scale:.3g}, not {time:g}"
        )
