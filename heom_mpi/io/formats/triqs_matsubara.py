"""A block of a TRIQS function at the Matsubara frequencies, from any imaginary mesh."""

import h5py
import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.io.formats.imaginary_time import matsubara_frequencies, matsubara_transform
from heom_mpi.io.formats.triqs import matrices_of
from heom_mpi.physics.bath.matsubara_data import FEWEST_FREQUENCIES, MOST_FREQUENCIES

FEWEST_FROM_POLES = 128  # frequencies at which a DLR function is evaluated
MOST_POLES = 1000  # of a DLR mesh; a hundred serve beta w_max = 1e6 to rounding


def on_matsubara_axis(group: h5py.Group, axis: str) -> tuple[Array, Array]:
    """Returns the positive frequencies (2n + 1) pi / beta, and a block's matrices there."""
    mesh = group["mesh"]
    domain = mesh if "beta" in mesh else mesh["domain"]
    beta = float(domain["beta"][()])
    if not 0 < beta < np.inf or ("statistic" in domain and domain["statistic"][()] == b"B"):
        raise InputError(f"{group.name} needs a fermionic mesh with a positive beta")
    values = matrices_of(group)
    if not np.isfinite(values).all():
        raise InputError(f"{group.name} holds NaN or infinity")
    if "DLR" in axis:
        return _from_poles(beta, mesh, axis, values)
    if axis == "ImTime":
        omega, values = matsubara_transform(beta, values)
    else:
        flags = (mesh[key][()] for key in ("positive_freq_only", "start_at_0") if key in mesh)
        if not next(flags, "size" not in mesh):
            values = values[len(values) // 2 :]
        omega = matsubara_frequencies(beta, len(values))
    if len(omega) < FEWEST_FREQUENCIES:
        raise InputError(
            f"{group.name} gives fewer than {FEWEST_FREQUENCIES} positive Matsubara frequencies"
        )
    return omega, values


def _from_poles(beta: float, mesh: h5py.Group, axis: str, values: Array) -> tuple[Array, Array]:
    """Returns w_n and sum_l c_l / (i w_n - e_l), from a discrete Lehmann representation.

    After Kaye, Chen and Parcollet, Phys. Rev. B 105, 235115 (2022).
    Its kernels are stored with the mesh. Their signs differ between releases, and are read off.
    """
    if len(values) > MOST_POLES or mesh["dlr_it/cf2it"].shape != (len(values),) * 2:
        raise InputError(f"its DLR mesh must have a pole for each value, and at most {MOST_POLES}")
    flat = values.reshape(len(values), -1)
    poles = mesh["dlr_freq"][()] / beta
    in_time = mesh["dlr_it/cf2it"][()]
    if axis == "DLRImFreq":
        inverse = 1 / (mesh["dlr_if/cf2if"][()] @ [1, 1j])
        z = 1j * (inverse[:, 0] * (poles[0] - poles[-1]) / (inverse[0, -1] - inverse[0, 0])).imag
        weights = np.linalg.solve(1 / (z[:, None] - poles), flat)
    else:
        weights = flat if axis == "DLR" else np.linalg.solve(in_time, flat)
        weights = -np.sign(in_time.sum()) * weights
    count = int(np.clip(beta * np.abs(poles).max(), FEWEST_FROM_POLES, MOST_FREQUENCIES))
    omega = matsubara_frequencies(beta, count)
    return omega, (1 / (1j * omega[:, None] - poles) @ weights).reshape(count, *values.shape[1:])
