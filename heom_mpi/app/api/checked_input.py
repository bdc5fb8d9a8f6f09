"""Check the arguments that a Python user passes."""

import warnings
from collections.abc import Mapping, Sequence
from operator import length_hint
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heom_mpi._types import Array, Operator
from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.hierarchy.superoperators import is_odd
from heom_mpi.heom.response.operators import Pairs
from heom_mpi.io.config.schema import LARGEST
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import LocalModel

MOST_PAIRS = 2000  # the whole tensor of three orbitals' one-body operators has 1296
MOST_TIMES = 100_001  # as a config's response.time_steps allows
MOST_FREQUENCIES = 1_000_000
LARGEST_ELEMENT = 1e100  # of an operator; the product of two, over a slow rate, must not overflow
ROUNDING = 1e-14  # an element this far below an operator's largest is what a rotation left of zero
TYPED_DIGITS = 1e-6  # by which a density matrix may miss its trace and its Hermitian form


def warn(message: str) -> None:
    """Issues a ``UserWarning`` about an input that is accepted."""
    warnings.warn(message, UserWarning, stacklevel=2)


def warn_of_problems(problems: Sequence[str], stacklevel: int) -> None:
    """Issues one ``RuntimeWarning`` for any missed targets. The caller has the ``stacklevel`` 1."""
    if problems:
        message = f"not converged: {'; '.join(problems)}"
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)


def checked_array(name: str, values: Any, kind: type) -> Array:
    """Returns the values as a finite array of this ``kind``, which is float or complex."""
    try:
        array: Array = np.array(values, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    if kind is complex:
        return array
    if array.imag.any():
        raise InputError(f"{name} must be real")
    return array.real.copy()


def checked_grid(name: str, values: ArrayLike | None, lowest: float, most: int) -> Array | None:
    """Returns at ``most`` so many ascending values from ``lowest`` on, or None for None."""
    if values is None:
        return None
    if (count := length_hint(values)) > most:  # before a range is written out
        raise InputError(f"{name} may have at most {most:,} entries, not {count:,}")
    array = checked_array(name, values, float)
    if array.ndim != 1 or not len(array) or (np.diff(array) <= 0).any():
        raise InputError(f"{name} must be a strictly ascending list")
    if array[0] < lowest or array[-1] > LARGEST:
        raise InputError(f"{name} must lie between {lowest:g} and {LARGEST:g}")
    return array


def checked_pairs(
    correlations: Mapping[str, tuple[ArrayLike, ArrayLike]], model: LocalModel
) -> Pairs:
    """Returns the pairs of operators by name, without the rounding noise in their elements."""
    if not isinstance(correlations, Mapping):
        raise InputError('correlations must be a dictionary, such as {"name": (A, B)}')
    if len(correlations) > MOST_PAIRS:
        raise InputError(f"there may be at most {MOST_PAIRS} correlations, not {len(correlations)}")
    pairs = {}
    for name, pair in correlations.items():
        with errors_in(f"correlations[{name!r}]"):
            pairs[checked_name(name)] = checked_pair(pair, model)
    return pairs


def checked_name(name: Any) -> str:
    """Returns a name that a group or a dataset of the result's file can have."""
    if not isinstance(name, str) or name in ("", ".") or "/" in name or not name.isprintable():
        raise InputError("needs a name that is printable text without /")
    return name


def checked_operator(values: ArrayLike, model: LocalModel) -> Operator:
    """Returns a matrix on the model's Fock space, without the rounding noise in its elements."""
    operator = checked_array("the operator", values, complex)
    if operator.shape != model.hamiltonian.shape:
        raise InputError("the operator must be a matrix of the Hamiltonian's size")
    size = np.abs(operator).max()
    if size > LARGEST_ELEMENT:
        raise InputError(f"an operator's elements may be at most {LARGEST_ELEMENT:g}")
    operator[np.abs(operator) <= ROUNDING * size] = 0
    return operator


def checked_pair(pair: Any, model: LocalModel) -> tuple[Operator, Operator]:
    """Returns two operators of the model that are both even or both odd in the fermions."""
    both = checked_array("the pair", pair, complex)
    if both.shape != (2, *model.hamiltonian.shape):
        raise InputError("needs two matrices of the Hamiltonian's size")
    both = np.array([checked_operator(each, model) for each in both])
    parity = fock.parities(model.flavours)
    if is_odd(np.abs(both).sum(axis=0)) and both[:, parity[:, None] == parity].any():
        raise InputError("both operators must be even, or both odd, in the fermions")
    return both[0], both[1]


def checked_density(values: ArrayLike, model: LocalModel) -> Operator:
    """Returns a Hermitian matrix on the model's Fock space, whose trace is 1."""
    density = checked_array("density_matrix", values, complex)
    if density.shape != model.hamiltonian.shape:
        raise InputError("density_matrix must be a matrix of the Hamiltonian's size")
    if np.abs(density - density.conj().T).max() > TYPED_DIGITS:
        raise InputError("density_matrix is not Hermitian")
    if abs(density.trace() - 1) > TYPED_DIGITS:
        raise InputError(f"density_matrix must have the trace 1, not {density.trace().real:.7g}")
    return density


def checked_retarded_points(values: ArrayLike) -> Array:
    """Returns complex frequencies of any shape, none of which lies below the real axis."""
    too_many = InputError(f"z may have at most {MOST_FREQUENCIES:,} entries")
    if length_hint(values) > MOST_FREQUENCIES:  # before a range is written out
        raise too_many
    z = checked_array("z", values, complex)
    if z.size > MOST_FREQUENCIES:
        raise too_many
    if (z.imag < 0).any():
        raise InputError("z may not lie below the real axis, since the function is retarded")
    if (np.abs(z) > LARGEST).any():
        raise InputError(f"|z| may be at most {LARGEST:g}")
    return z
