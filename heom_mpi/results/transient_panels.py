"""The panels of a transient: the drives, and each observable with its band against time."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.results.labels import ROUNDING, distinct_flavours, label, symbol
from heom_mpi.results.panels import Panel, View, draw_band, legend_above, plain, within

Curves = dict[str, tuple[Array, Array | None]]  # the values and any error, by the curve's name
BUILT_IN = ("current", "occupations", "double_occupancy")


def transient_curves(dynamics: Mapping[str, Any], unit: str) -> dict[str, Curves]:
    """Returns the curves of a result's ``dynamics`` for each panel, by its label."""

    def with_error(name: str) -> tuple[Array, Array]:
        values = np.asarray(dynamics[name])
        return values, np.broadcast_to(dynamics.get(f"{name}_error", np.nan), values.shape)

    def by_flavour(values: Array, errors: Array) -> Curves:
        flavours = distinct_flavours(values.swapaxes(0, 1))
        return {name: (values[:, s, o], errors[:, s, o]) for s, o, name in flavours}

    found: dict[str, Curves] = {}
    if drives := dynamics.get("drives"):
        found[label("drives", unit)] = {
            plain(symbol(n)): (np.real(v), None) for n, v in drives.items()
        }
    if "current" in dynamics:
        pairs = zip(*(part.T for part in with_error("current")), strict=True)
        found[label("current", unit)] = {f"from bath {n}": pair for n, pair in enumerate(pairs)}
    found[label("occupations", unit)] = by_flavour(*with_error("occupations"))
    doubles = (part[:, None] for part in with_error("double_occupancy"))
    found[label("double_occupancy", unit)] = by_flavour(*doubles)
    for name in dynamics:
        if f"{name}_error" in dynamics and name not in BUILT_IN:
            values, errors = with_error(name)
            parts = {"Re": (values.real, errors), "Im": (values.imag, errors)}
            is_real = not np.any(np.abs(values.imag) > np.nan_to_num(errors) + ROUNDING)
            found[f"⟨{plain(name)}⟩"] = {"": parts["Re"]} if is_real else dict(parts)
    return found


def transient_panels(dynamics: Mapping[str, Any], unit: str, view: View) -> list[Panel]:
    """Returns the panels of a result's ``dynamics``, for the times of the ``view``."""
    time = dynamics["time"]
    return [
        partial(_draw, time=time, curves=curves, labels=(label("time", unit), name), view=view)
        for name, curves in transient_curves(dynamics, unit).items()
    ]


def limit_times(axis: Any, time: Array, view: View) -> slice:
    """Limits a panel to the times of the view, and returns which they are."""
    if len(time) == 1:
        return slice(None)
    limits = view.limits(time, (time[0], time[-1]))
    view.apply(axis, limits, 10 * time[time > 0][0])
    return within(time, limits)


def _draw(axis: Any, *, time: Array, curves: Curves, labels: tuple[str, str], view: View) -> None:
    """Draws each curve with its band."""
    shown = limit_times(axis, time, view)
    entries = {}
    for number, (name, (values, error)) in enumerate(curves.items()):
        color = "k" if error is None and len(curves) == 1 else f"C{number}"
        (entries[name],) = axis.plot(time[shown], values[shown], color=color, linewidth=1.2)
        if error is not None:
            draw_band(axis, time[shown], values[shown], error[shown], color)
    entries.pop("", None)
    legend_above(axis, entries)
    axis.set(xlabel=labels[0], ylabel=labels[1])
