"""A sweep's quantities as curves with error bars, and their one legend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from heom_mpi._types import Array, IntArray
from heom_mpi.app.batch.figure.layout import (
    Layout,
    evenly_chosen,
    is_logarithmic,
    is_numeric,
    value_text,
)
from heom_mpi.app.batch.figure.series import Series, divergence
from heom_mpi.results.labels import label
from heom_mpi.results.panels import CROSS, LEGEND, legend_above, legend_columns, make_logarithmic

MOST_CURVES = 10  # that colours can tell apart, and a legend lists
MARKERS = "os^vD<>p"
DASHES = {"↑": "-.", "↓": "--"}
WIDE = 20  # the ratio of values above which a logarithmic x axis gets a logarithmic y axis
OUTLIER = 6  # times the median: a larger pole or error bar would flatten the rest, and is cut off
NOT_CONVERGED = "not converged"


def shades(count: int) -> Array:
    """Returns so many colours in their order, from dark to light."""
    return colormaps["viridis"](np.linspace(0, 0.9, count))


class Curves:
    """The panels of curves in one figure, whose styles agree and share a legend.

    Colours tell the values of the other keys apart, markers the orbitals, and dashes the spins.
    Without other keys the colours follow the markers.
    """

    def __init__(self, layout: Layout, log: bool, has_families: bool) -> None:
        self._layout = layout
        self._parts: list[str] = []  # the names of spins, orbitals, sites and leads so far
        self._entries: dict[str, Line2D] = {}
        column = layout.columns[layout.x]
        self._x = column
        if not is_numeric(column):
            self._x = np.array([list(dict.fromkeys(column)).index(value) for value in column])
        is_key = "." in layout.x
        self._is_logarithmic = (is_key or log) and is_logarithmic(column, forced=log)
        count = len(layout.families)
        self._colors = shades(count) if count > MOST_CURVES else [f"C{n}" for n in range(count)]
        for number in (
            evenly_chosen(range(count), MOST_CURVES) if has_families and count > 1 else ()
        ):
            name = layout.name_of(layout.families[number][0], layout.other_keys)
            self._entries[name] = Line2D([], [], color=self._colors[number], marker="o", ms=3)

    def style(self, family: int, part: str) -> dict[str, Any]:
        """Returns the style of one curve, whose ``part`` is such as "orbital 1 ↑".

        The legend gets an entry for the orbital, and one for the spin.
        """
        is_alone = len(self._layout.families) == 1
        style = {"color": "k", "marker": "o", "ls": "-"}
        name, spin = part, ""
        if part[-1:] in DASHES and "Z_1" in self._layout.columns:
            name, spin = part[:-1].strip(), part[-1]
        if name:
            if name not in self._parts:
                self._parts.append(name)
            number = self._parts.index(name)
            style["marker"] = MARKERS[number % len(MARKERS)]
            style |= {"color": f"C{number}"} if is_alone else {"ls": DASHES.get(name, "-")}
            self._entries[name] = Line2D([], [], ms=4, **style)  # type: ignore[arg-type]
        if spin:
            style["ls"] = DASHES[spin]
            self._entries[spin] = Line2D([], [], color="k", ls=DASHES[spin])
        return style if is_alone else style | {"color": self._colors[family]}

    def mark_unconverged(self, axis: Any, x: Array, y: Array, color: str = "r") -> None:
        """Draws a cross on each of these points, if there are any."""
        if len(x):
            (self._entries[NOT_CONVERGED],) = axis.plot(x, y, **CROSS | {"color": color})

    def draw(self, axis: Any, series: Series) -> None:
        """Draws a quantity with its error bars."""
        layout = self._layout
        for part, (values, errors) in series.curves.items():
            for number, rows in enumerate(layout.families):
                style = self.style(number, part)
                poles = series.has_poles & (values[rows][1:] * values[rows][:-1] < 0)
                for own in np.split(rows, np.flatnonzero(poles) + 1):
                    axis.errorbar(self._x[own], values[own], errors[own], ms=3.5, lw=1.1, **style)
                if series.vanish:
                    self._mark_divergence(axis, rows, values, errors, style["color"])
            doubtful = ~layout.columns["converged"] & np.isfinite(values)
            self.mark_unconverged(axis, self._x[doubtful], values[doubtful])
        axis.set(xlabel=label(layout.x, layout.unit), ylabel=series.label)
        self._scale(axis, series)

    def _mark_divergence(
        self, axis: Any, rows: IntArray, values: Array, errors: Array, color: Any
    ) -> None:
        """Draws the line on which 1 / chi reaches zero. A lone curve has that position written."""
        axis.axhline(0, color="0.6", linewidth=0.6, zorder=0)
        found = divergence(self._layout, rows, values, errors)
        if found is None:
            return
        ends = [self._x[found.nearest], found.position], [values[found.nearest], 0]
        style = {"ls": "" if found.is_crossed else ":", "marker": "*", "ms": 9, "markevery": [1]}
        axis.plot(*ends, color=color, **style)
        if len(self._layout.families) == 1:
            legend_above(
                axis,
                {found.text(self._layout.x): Line2D([], [], color=color, marker="*", ms=9, ls="")},
            )

    def _scale(self, axis: Any, series: Series) -> None:
        """Chooses the axes' scales. An error bar far longer than the others leaves the panel."""
        column = self._layout.columns[self._layout.x]
        values, errors = np.array(list(series.curves.values())).swapaxes(0, 1)
        known = np.isfinite(values)
        if not known.any():
            return
        if not is_numeric(column):
            names = list(map(value_text, dict.fromkeys(column)))
            ticks = evenly_chosen(range(len(names)), MOST_CURVES)
            tilt = {"rotation": 45, "ha": "right"} if len("".join(names)) > 24 else {}
            axis.set_xticks(ticks, [names[tick] for tick in ticks], fontsize="small", **tilt)
        elif self._is_logarithmic:
            make_logarithmic(axis, "x")
            is_positive = np.all(values[known] > errors[known])
            if (
                is_positive
                and not series.vanish
                and values[known].max() > WIDE * values[known].min()
            ):
                make_logarithmic(axis, "y")
                return
        else:
            axis.locator_params("x", nbins=6)
        if series.has_poles and values[known].min() < 0 < values[known].max():
            lowest, highest = axis.get_ylim()
            most = OUTLIER * np.median(np.abs(values[known]))
            axis.set_ylim(max(lowest, -most), min(highest, most))
        usual = np.minimum(errors[known], OUTLIER * np.median(errors[known]))
        if np.any(errors[known] > usual):
            ends = np.concatenate([values[known] - usual, values[known] + usual])
            room = np.ptp(ends) / 10 or np.inf
            lowest, highest = axis.get_ylim()
            axis.set_ylim(max(lowest, ends.min() - room), min(highest, ends.max() + room))

    def add_legend(self, figure: Figure) -> None:
        """Names the curves above all panels."""
        names: Sequence[str] = sorted(self._entries, key=NOT_CONVERGED.__eq__)
        if names:
            columns = legend_columns(names, figure.get_figwidth())
            lines = [self._entries[name] for name in names]
            figure.legend(lines, names, loc="outside upper center", ncols=columns, **LEGEND)  # type: ignore[call-overload]
