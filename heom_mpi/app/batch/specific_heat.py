"""The specific heat of a cell, from its energy along a sweep in temperature.

It is C = T dS/dT = dK/dT, in units of k_B, with K = E at a fixed filling and K = E - mu N at a
fixed mu. No difference reaches across a transition, so a latent heat is no part of C.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from heom_mpi.app.batch.differences import FEWEST, derivative
from heom_mpi.app.batch.sweep import Point
from heom_mpi.app.batch.thermodynamics import (
    NOT_CONVERGED,
    OPEN_CELL,
    TEMPERATURE_KEYS,
    heat_content,
    is_jump,
    lines_along,
    order_sets_in,
)
from heom_mpi.results.result import Result

# The reasons for a missing specific heat, beside those that the entropy shares.
TOO_FEW = f"it needs {FEWEST} converged points that differ only in T"
SHORT_BRANCH = f"it needs {FEWEST} converged points on this side of a transition or a steep step"


def specific_heats(
    points: Sequence[Point], results: Mapping[int, Result]
) -> dict[int, dict[str, Any]]:
    """Returns each point's columns, by its number, or none unless a lattice is swept in T."""
    key = next((key for key in points[0].values if key in TEMPERATURE_KEYS), None)
    if key is None or not any("total_energy" in result.observables for result in results.values()):
        return {}
    columns = {point.number: _columns(note=NOT_CONVERGED) for point in points}
    solved = [p for p in points if p.number in results and results[p.number].converged]
    for line in lines_along(solved, key, by_direction=True):
        betas = [1 / results[point.number].observables["temperature"] for point in line]
        _, firsts, places = np.unique(betas, return_index=True, return_inverse=True)
        found = _on_path([results[line[first].number] for first in firsts])
        columns |= {point.number: found[place] for point, place in zip(line, places, strict=True)}
    return columns


def _columns(value: float = np.nan, error: float = np.nan, note: str = "") -> dict[str, Any]:
    """Returns a point's specific heat with its error, or the reason why it has none."""
    numbers = {"specific_heat": value, "specific_heat_error": error}
    return numbers | {"specific_heat_note": note} if note else numbers


def _on_path(path: Sequence[Result]) -> list[dict[str, Any]]:
    """Returns the columns of results at falling temperatures, from each branch by itself."""
    if "hot_energy" not in path[0].observables:
        return [_columns(note=OPEN_CELL)] * len(path)
    if len(path) < FEWEST:
        return [_columns(note=TOO_FEW)] * len(path)
    temperatures = np.array([result.observables["temperature"] for result in path])
    energies, errors = heat_content(path)
    is_cut = is_jump(path, in_temperature=True) | order_sets_in(path)
    found = []
    for branch in np.split(np.arange(len(path)), np.flatnonzero(is_cut) + 1):
        if len(branch) < FEWEST:
            found += [_columns(note=SHORT_BRANCH)] * len(branch)
        else:
            heats = derivative(temperatures[branch], energies[branch], errors[branch])
            found += [_columns(max(heat, 0.0), error) for heat, error in zip(*heats, strict=True)]
    return found
