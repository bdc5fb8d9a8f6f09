"""A sweep's table as curves or maps, and for one key its spectra, stacked."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from heom_mpi._types import Array
from heom_mpi.results.labels import OWN_UNIT, energy_unit, label, symbol
from heom_mpi.results.panels import panels, plain
from heom_mpi.results.result import Result, spectral_window

USUAL_QUANTITIES = ("double_occupancy", "A0", "Z", "filling")
ROUNDING = 1e-9  # a smaller change of a quantity is none
MOST_STACKED = 12  # values of the key; more would be too close to read
SPACING = 0.7  # between stacked spectra, as a share of their median height

Columns = Mapping[str, Array]


def varying_quantities(columns: Columns) -> list[str]:
    """Returns the usual quantities that change by more than their errors, or else the first one."""

    def varies(name: str) -> bool:
        known = np.isfinite(columns[name])
        values = columns[name][known]
        slack = _errors(columns, name)[known] + ROUNDING
        return bool((values - slack).max(initial=-np.inf) > (values + slack).min(initial=np.inf))

    return [name for name in USUAL_QUANTITIES if varies(name)] or [USUAL_QUANTITIES[0]]


def _errors(columns: Columns, quantity: str) -> Array:
    """Returns a quantity's error in each row, with 0 where it is unknown."""
    errors = columns.get(f"{quantity}_error", np.zeros(len(columns[quantity])))
    return np.nan_to_num(errors, posinf=0)


def sweep_figure(
    columns: Columns,
    keys: Sequence[str],
    results: Mapping[int, Result],
    quantities: Sequence[str],
    as_map: bool,
) -> Figure:
    """Returns a figure with a panel for each quantity, and for one swept key a panel of spectra.

    A quantity is drawn along the first key, with a curve for each value of the others, or
    ``as_map`` over two keys. ``results`` go by the table's rows.
    """
    units = {energy_unit(result.details) for result in results.values()}
    unit = units.pop() if len(units) == 1 else OWN_UNIT
    stacked = bool(results) and not as_map and set(keys[1:]) <= {"direction"}
    count = len(quantities) + 1 if stacked else len(quantities)
    across = count if count <= 3 else 2
    figure, axes = panels(math.ceil(count / across), across)
    draw = _draw_map if as_map else _draw_curves
    for axis, quantity in zip(axes, quantities, strict=False):
        draw(axis, columns, keys, quantity, unit)
    if stacked:
        _draw_spectra(axes[len(quantities)], columns, keys, results, unit)
    for axis in axes[count:]:
        axis.remove()
    entries = {
        name: handle
        for axis in axes[: len(quantities)]
        for handle, name in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if entries:
        place = {"loc": "outside upper center", "ncols": min(len(entries), 2 * across)}
        figure.legend(entries.values(), entries, frameon=False, **place)  # type: ignore[call-overload]
    return figure


def _value_label(key: str, value: Any) -> str:
    """Returns a key's value as a legend shows it, such as "U = 4" or "sweep up"."""
    text = f"{value:.6g}" if isinstance(value, float) else plain(str(value))
    return f"sweep {text}" if key == "direction" else f"{symbol(key)} = {text}"


def _curve_names(columns: Columns, keys: Sequence[str]) -> list[str]:
    """Returns the name of each row's curve: its values of all keys but the first."""
    rows = range(len(columns["converged"]))
    return [", ".join(_value_label(key, columns[key][row]) for key in keys[1:]) for row in rows]


def _draw_map(axis: Any, columns: Columns, keys: Sequence[str], quantity: str, unit: str) -> None:
    """Draws a quantity in colour over the first two keys. Unconverged points stay blank."""
    x, column = np.unique(columns[keys[0]], return_inverse=True)
    y, row = np.unique(columns[keys[1]], return_inverse=True)
    image = np.full((len(y), len(x)), np.nan)
    image[row, column] = np.where(columns["converged"], columns[quantity], np.nan)
    mesh = axis.pcolormesh(x, y, image, shading="nearest")
    axis.figure.colorbar(mesh, label=label(quantity, unit))
    axis.set(xlabel=label(keys[0], unit), ylabel=label(keys[1], unit))


def _draw_curves(
    axis: Any, columns: Columns, keys: Sequence[str], quantity: str, unit: str
) -> None:
    """Draws a quantity along the first key, with error bars, and crosses on unconverged points."""
    x = columns[keys[0]]
    y = columns[quantity]
    names = _curve_names(columns, keys)
    if x.dtype.kind not in "if":
        x = np.array([plain(str(value)) for value in x])
    errors = _errors(columns, quantity)
    for name in dict.fromkeys(names):
        chosen = np.array(names) == name
        axis.errorbar(x[chosen], y[chosen], errors[chosen], fmt="o-", ms=3, label=name or None)
    unconverged = ~columns["converged"] & np.isfinite(y)
    if unconverged.any():
        axis.plot(x[unconverged], y[unconverged], "rx", ms=9, label="not converged")
    axis.set(xlabel=label(keys[0], unit), ylabel=label(quantity, unit))


def _draw_spectra(
    axis: Any, columns: Columns, keys: Sequence[str], results: Mapping[int, Result], unit: str
) -> None:
    """Draws A(w), averaged over spins and orbitals, on a baseline for each value of the key."""
    swept = columns[keys[0]]
    names = _curve_names(columns, keys)
    values = np.unique(swept[list(results)])
    values = values[np.unique(np.linspace(0, len(values) - 1, MOST_STACKED).round().astype(int))]
    spectra = {n: r.A.mean(axis=(0, 2)) for n, r in results.items() if swept[n] in values}
    spacing = SPACING * np.median([spectrum.max() for spectrum in spectra.values()])
    for number, spectrum in spectra.items():
        baseline = spacing * np.flatnonzero(values == swept[number])[0]
        color = f"C{list(dict.fromkeys(names)).index(names[number])}"
        style = {"color": color} if results[number].converged else {"color": "r", "ls": ":"}
        axis.plot(results[number].omega, baseline + spectrum, linewidth=1, **style)
    for position, value in enumerate(values):
        place = {"xy": (0.01, spacing * (position + 0.12)), "xycoords": ("axes fraction", "data")}
        axis.annotate(_value_label(keys[0], value), fontsize="small", **place)
    windows = np.array([spectral_window(results[number]) for number in spectra])
    axis.set(xlabel=label("omega", unit), ylabel=f"{label('A', unit)}, stacked")
    axis.set(xlim=(windows.min(), windows.max()), ylim=(0, spacing * (len(values) + 1)))
