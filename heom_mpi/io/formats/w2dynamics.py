"""The hybridization and the levels of an impurity in w2dynamics' output file.

Its Weiss field is G_0 = 1 / (i w + muimp - F(i w)*), so Delta is the conjugate of ``fiw``, and the
levels are -``muimp``, with the lattice's mu and double counting. Arrays are indexed (band, spin,
frequency); those named "-full" have a second band and spin.
"""

import h5py
import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.formats.notices import Notify
from heom_mpi.io.formats.triqs import require_few_flavours, require_within_limits
from heom_mpi.io.formats.triqs_bath import ArchivedBath
from heom_mpi.physics.bath.matsubara_data import (
    FEWEST_FREQUENCIES,
    levels_plus_delta,
    split_weiss_field,
)

# The quantities that hold the bath, the most complete first, each with that of its levels.
QUANTITIES = {"g0iw-full": "muimp-full", "fiw": "muimp", "g0iw": "muimp"}


def is_w2dynamics(file: h5py.File) -> bool:
    """Returns whether w2dynamics has written this file."""
    return ".axes/iw" in file


def read_w2dynamics_bath(file: h5py.File, dataset: str | None, notify: Notify) -> ArchivedBath:
    """Returns the bath of an impurity such as dmft-003/ineq-001; by default, of the last one."""
    place = (dataset or "").strip("/").removesuffix("/value")
    quantities = list(QUANTITIES)
    if (last := place.rpartition("/")[2]) in QUANTITIES:
        quantities = [last]
        place = place.rpartition("/")[0]
    impurity = _impurity(file, place, quantities)
    quantity = next(name for name in quantities if f"{impurity}/{name}/value" in file)
    name = f"{impurity}/{quantity}"
    if name != dataset:
        notify(f"the hybridization is read from {name}; bath.dataset chooses another")
    with errors_in(name):
        axis, stored = file[".axes/iw"], file[f"{name}/value"]
        if axis.ndim != 1 or stored.shape[-1:] != axis.shape or len(axis) < 2 * FEWEST_FREQUENCIES:
            raise InputError(
                f"must have the frequencies of .axes/iw, and {2 * FEWEST_FREQUENCIES} or more"
            )
        values = _matrices(stored, len(axis))
        omega = axis[()]
        values = values[omega > 0]
        omega = omega[omega > 0]
        levels = None
        if (potential := file.get(f"{impurity}/{QUANTITIES[quantity]}/value")) is not None:
            levels = -_matrices(potential, 1)[0]
        if quantity == "fiw":
            delta = values.conj()
        elif levels is None:
            levels, delta = split_weiss_field(omega, values)
        else:
            delta = levels_plus_delta(1j * omega, values) - levels
    return ArchivedBath(name=name, omega=omega, delta=delta, has_both_spins=True, levels=levels)


def _impurity(file: h5py.File, place: str, quantities: list[str]) -> str:
    """Returns the one impurity at or below ``place`` with a bath; by default in the last step."""
    impurities = [
        f"{iteration}/{name}"
        for iteration in file
        if isinstance(group := file.get(iteration), h5py.Group)
        for name in group
        if name.startswith("ineq-") and any(f"{name}/{q}/value" in group for q in quantities)
    ]
    if not impurities:
        raise InputError(f"has no group ineq-001 with {' or '.join(quantities)}")
    last = [name for name in impurities if "-last/" in name] or impurities
    chosen = [name for name in impurities if f"{name}/".startswith(f"{place}/")] if place else last
    if len(chosen) != 1:
        raise InputError(
            f"set bath.dataset to an impurity, such as {' or '.join((chosen or last)[-6:])}"
        )
    return chosen[0]


def _matrices(stored: h5py.Dataset, points: int) -> Array:
    """Returns a quantity indexed (point, flavour, flavour), with spin up first."""
    bands = len(stored)
    require_few_flavours(2 * bands)
    require_within_limits("it", 2 * max(stored.size, points * (2 * bands) ** 2), points)
    values = stored[()] + 0j
    if not np.isfinite(values).all():
        raise InputError(f"{stored.name} holds NaN or infinity")
    if values.ndim > 3:
        by_spin = values.reshape(bands, 2, bands, 2, points).transpose(4, 1, 0, 3, 2)
        return by_spin.reshape(points, 2 * bands, 2 * bands)
    diagonal = values.reshape(bands, 2, points).T.reshape(points, 2 * bands)
    return diagonal[:, :, None] * np.eye(2 * bands)
