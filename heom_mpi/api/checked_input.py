"""Check the arrays that a Python user passes."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi._types import Array
from heom_mpi.analysis.response import Pairs
from heom_mpi.errors import InputError, errors_in
from heom_mpi.hierarchy.superoperators import is_odd
from heom_mpi.model import fock
from heom_mpi.model.local import LocalModel


def warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)


def checked_array(name: str, values: Any, kind: type) -> Array:
    try:
        array: Array = np.array(values, dtype=kind)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def checked_grid(name: str, values: ArrayLike | None, lowest: float) -> Array | None:
    if values is None:
        return None
    array = checked_array(name, values, float)
    if array.ndim != 1 or not len(array) or (np.diff(array) <= 0).any() or array[0] < lowest:
        raise InputError(f"{name} must be a strictly ascending list, none of it below {lowest:g}")
    return array


def checked_pairs(
    correlations: Mapping[str, tuple[ArrayLike, ArrayLike]], model: LocalModel
) -> Pairs:
    pairs, parity = {}, fock.parities(model.flavours)
    for name, pair in correlations.items():
        with errors_in(f"correlations[{name!r}]"):
            both = checked_array("the pair", pair, complex)
            if (
                both.shape != (2, *model.hamiltonian.shape)
                or not name
                or name == "."
                or "/" in name
            ):
                raise InputError(
                    "needs two matrices of the Hamiltonian's size, and a name without /"
                )
            odd = is_odd(np.abs(both).sum(axis=0))
            if odd and both[:, parity[:, None] == parity].any():
                raise InputError("both operators must be even, or both odd, in the fermions")
        pairs[name] = (both[0], both[1])
    return pairs
