"""Which spin-orbital each column of a table belongs to. Ours are all orbitals up, and then down."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import InputError
from heom_mpi.model.local import MAX_ORBITALS

Notify = Callable[[str], None]

# Of a matrix's largest weight: how far from singular and from symmetric it must be to be believed,
# and how far two spins may differ that are taken for equal. Larger ones ask more often.
DISTINCT = 0.05
ORDERS = '"spins" (all orbitals up, then down) or "orbitals" (each orbital\'s up and down in turn)'


def in_our_order(matrices: Array, layout: str | None) -> Array:
    if layout != "orbitals":
        return matrices
    if (size := matrices.shape[-1]) % 2:
        raise InputError(
            f'bath.layout = "orbitals" needs two spins of each, but there are {size} flavours'
        )
    return permuted(matrices, np.arange(size).reshape(2, -1).T.ravel())


def permuted(matrices: Array, flavours: IntArray) -> Array:
    """Row and column k become those of ``flavours[k]``."""
    order = np.argsort(flavours)
    return matrices[:, order[:, None], order]


def as_matrices(
    path: Path, columns: Array, measure: Array, layout: str | None, notify: Notify
) -> Array:
    """From one complex column for each element. The ``measure`` sums -Im Delta to a weight."""
    count, weights = columns.shape[1], -measure @ columns.imag
    size = math.isqrt(count)
    if layout == "matrix" or (layout is None and size**2 == count):
        if size**2 != count or size > 2 * MAX_ORBITALS:
            raise InputError(
                f"{path}: {count} pairs of columns are no matrix among the spin-orbitals"
            )
        if layout is None and count == 4 and not _is_plausible(weights.reshape(2, 2)):
            raise InputError(
                f"{path}: its four pairs of columns look like two orbitals with two spins, not "
                f'a matrix; set bath.layout to "matrix", {ORDERS}'
            )
        if size > 1:
            notify(f"{path}: the columns are read as the rows of a matrix of size {size}")
        return columns.reshape(-1, size, size)
    return ordered_diagonal(path, columns, layout, notify)


def ordered_diagonal(path: Path, columns: Array, layout: str | None, notify: Notify) -> Array:
    """From one column for each flavour."""
    if (count := columns.shape[1]) > 2 * MAX_ORBITALS or (layout == "matrix" and count > 1):
        raise InputError(
            f"{path}: holds {count} diagonal elements, which is no matrix, or too many"
        )
    matrices = columns[:, :, None] * np.eye(count)
    if (
        layout is None
        and _has_equal_spins(matrices, "orbitals")
        and not _has_equal_spins(matrices, "spins")
    ):
        raise InputError(f"{path}: its elements are equal in pairs; set bath.layout to {ORDERS}")
    if count > 1:
        order = f', in the order "{layout or "spins"}" of bath.layout' * (count > MAX_ORBITALS)
        notify(f"{path}: the columns are read as {count} diagonal elements{order}")
    return in_our_order(matrices, layout)


def order_matters(matrices: Array) -> bool:
    if (size := matrices.shape[-1]) <= MAX_ORBITALS or size % 2:
        return False
    return not np.allclose(
        matrices, in_our_order(matrices, "orbitals"), 0, 1e-9 * np.abs(matrices).max()
    )


def _has_equal_spins(matrices: Array, layout: str) -> bool:
    if not order_matters(matrices):
        return False
    up, down = np.split(np.diagonal(in_our_order(matrices, layout), axis1=1, axis2=2), 2, axis=1)
    return bool(np.abs(up - down).max() <= DISTINCT * np.abs(up).max())


def _is_plausible(weights: Array) -> bool:
    """Four diagonal elements are all positive, and their spins have about equal weights."""
    least = DISTINCT * weights.max()
    is_matrix = abs(weights[0, 1] - weights[1, 0]) < least < np.linalg.eigvalsh(weights)[0]
    return bool(is_matrix or weights.min() < DISTINCT * least)
