"""The entries that each result has in a sweep's table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.results.peak import peak_of
from heom_mpi.results.result import HEADLINE, Result

BY_BATH = ("current", "heat_current", "final_current")
OF_FURTHER_SITES = ("filling", "double_occupancy", "magnetization")
SPINS = ("up", "down")

Entry = tuple[str, Any, Any]  # a column, its value, and its error or None


def rows_of(results: Mapping[int, Result]) -> dict[int, dict[str, float]]:
    """Returns each result's entries by column, with each error as a column of its own.

    Orbitals get columns if any result has several, and spins if they differ in any result.
    """
    by_orbital = any(result.G.shape[2] > 1 for result in results.values())
    by_spin = any(not np.allclose(*result.matsubara.G) for result in results.values())
    rows: dict[int, dict[str, float]] = {number: {} for number in results}
    for number, result in results.items():
        for name, value, error in _entries(result, by_orbital, by_spin):
            rows[number][name] = float(value)
            if error is not None:
                rows[number][f"{name}_error"] = float(error)
    return rows


def _entries(result: Result, by_orbital: bool, by_spin: bool) -> Iterator[Entry]:
    """Yields a result's entries. A plain name is the first bath's, or a mean over the flavours."""
    for name in HEADLINE:
        if name in BY_BATH and name in result.observables:
            yield from _by_bath(result, name)
        elif name in result.observables:
            yield name, *_mean(result, name)
    if not result.has_spectra:
        return
    flavoured = _by_flavour(result)
    yield "A0", flavoured["A0"][0].mean(), flavoured["A0"][1].mean()
    yield "ImG0", flavoured["ImG0"][0].mean(), result.error["G"][:, 0].max()
    for number, site in enumerate(result.sites[1:], 2):
        for name in OF_FURTHER_SITES:
            yield f"site_{number}_{name}", *_mean(site, name)
    yield "iterations", len(result.history["iteration"]), None
    for name, parts in result.response.items():
        if "static" in parts:
            yield f"{name}_static", np.real(parts["static"]), parts.get("static_error")
        if "chi_q" in parts:
            peak = peak_of(parts)
            yield f"{name}_chi_q_peak", parts["chi_q"][peak], parts["chi_q_error"][peak]
    if by_orbital:
        yield from _by_orbital(result, flavoured, by_spin)
    if by_spin:
        for name, (values, errors) in flavoured.items():
            for spin, orbital in np.ndindex(values.shape):
                stem = f"{name}_{orbital + 1}" if by_orbital else name
                yield f"{stem}_{SPINS[spin]}", values[spin, orbital], errors[spin, orbital]


def _mean(result: Result, name: str) -> tuple[Any, Any]:
    """Returns an observable's mean over spins and orbitals, and its largest error if it has any."""
    error = np.max(result.error[name]) if name in result.error else None
    return np.mean(result.observables[name]), error


def _with_error(result: Result, name: str) -> tuple[Array, Array]:
    """Returns an observable and its error, in one shape."""
    values = np.asarray(result.observables[name])
    return values, np.broadcast_to(result.error[name], values.shape)


def _by_bath(result: Result, name: str) -> Iterator[Entry]:
    """Yields a current of each bath. Further baths have their numbers in the config, from 0."""
    for bath, (value, error) in enumerate(zip(*_with_error(result, name), strict=True)):
        yield f"bath_{bath}_{name}" if bath else name, value, error


def _by_flavour(result: Result) -> dict[str, tuple[Array, Array]]:
    """Returns the values and errors of the columns that go by (spin, orbital).

    A0 is A(w = 0), and ImG0 is Im G(i w_0).
    """

    def at_zero(spectra: Array) -> Array:
        return np.apply_along_axis(lambda own: np.interp(0.0, result.omega, own), 1, spectra)

    def at_lowest(matrices: Array) -> Array:
        return np.diagonal(matrices[:, 0], axis1=1, axis2=2)

    return {
        "occupation": _with_error(result, "occupations"),
        "Z": _with_error(result, "Z"),
        "A0": (at_zero(result.A), at_zero(result.error["A"])),
        "ImG0": (at_lowest(result.matsubara.G).imag, at_lowest(result.error["G"])),
    }


def _by_orbital(
    result: Result, flavoured: Mapping[str, tuple[Array, Array]], by_spin: bool
) -> Iterator[Entry]:
    """Yields each orbital's entries, from 1. An occupation is the spins' sum, and not a mean."""
    parts = {name: (v.mean(axis=0), e.mean(axis=0)) for name, (v, e) in flavoured.items()}
    (up, down), errors = flavoured["occupation"]
    parts["occupation"] = up + down, errors.sum(axis=0)
    parts["double_occupancy"] = _with_error(result, "double_occupancy")
    if by_spin:
        parts["magnetization"] = up - down, errors.sum(axis=0)
    for name, pair in parts.items():
        for orbital, (value, error) in enumerate(zip(*pair, strict=True), 1):
            yield f"{name}_{orbital}", value, error
