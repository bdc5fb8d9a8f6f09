"""The arrays that a result holds of a correlation and response function."""

from dataclasses import replace
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.response import Response
from heom_mpi.results.result import Result


def with_response(result: Result, groups: dict[str, dict[str, Any]]) -> Result:
    """Returns the result with further arrays in its groups under ``/response``."""
    joined = {name: result.response.get(name, {}) | arrays for name, arrays in groups.items()}
    return replace(result, response=result.response | joined)


def response_arrays(response: Response) -> dict[str, Array]:
    """Returns one pair's group under ``/response``, in the units of the user's operators.

    ``static`` is chi(w = 0). The error of each array NAME is NAME_error.
    """
    size = response.size
    spectra = response.in_frequency
    (zero,) = np.flatnonzero(spectra.points == 0)
    arrays = {
        "omega": spectra.points,
        "static": size * spectra.values[zero, 1],
        "static_error": size * spectra.errors[zero, 1],
    }
    arrays |= _columns(("C", "chi"), size * spectra.values, size * spectra.errors)
    if response.in_time is not None:
        curves = response.in_time
        arrays["time"] = curves.points
        arrays |= _columns(("C_time", "chi_time"), size * curves.values, size * curves.errors)
    return arrays


def _columns(names: tuple[str, str], values: Array, errors: Array) -> dict[str, Array]:
    """Returns each column of the values under its name, and that of the errors as NAME_error."""
    found = dict(zip(names, values.T, strict=True))
    return found | {f"{name}_error": error for name, error in zip(names, errors.T, strict=True)}
