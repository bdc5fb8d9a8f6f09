"""What all figures share. They are built without pyplot, so that no global state changes."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from heom_mpi._types import Array
from heom_mpi.errors import InputError

WIDTH = 4.6  # of a panel, in inches
HEIGHT = 3.2
LEGEND = {"frameon": False, "fontsize": "small", "handlelength": 1.5, "columnspacing": 1.2}
CROSS = {"color": "r", "marker": "x", "ms": 8, "ls": "", "zorder": 3}  # on a doubtful point
# The mantissas of a logarithmic axis's labels, if it spans at most so many decades.
MANTISSAS = ((1.2, (1, 2, 3, 5)), (2.4, (1, 2, 5)), (3.6, (1, 3)))
NEARLY_LINEAR = 0.8  # decades; a shorter axis gets evenly spaced labels
LONGEST = 24  # characters of a user's text
FARTHEST = 1e12  # of a window's ends; its width is at least the inverse share of that

Panel = Callable[[Any], None]  # draws on the axes that it is given


def _blank(rows: int, columns: int, height: float) -> Figure:
    """Returns an empty figure with room for so many panels."""
    figure = Figure(figsize=(WIDTH * columns, height * rows), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def panels(rows: int, columns: int, height: float = HEIGHT) -> tuple[Figure, Any]:
    """Returns a figure and a flat array of its axes. ``height`` is that of a row, in inches."""
    figure = _blank(rows, columns, height)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def arranged(drawn: Sequence[Panel]) -> Figure:
    """Returns a figure of these panels, in rows of two or three. Any fewer share the last row."""
    across = 2 if len(drawn) in (2, 4, 6, 8) else min(len(drawn), 3)
    rows = [drawn[first : first + across] for first in range(0, len(drawn), across)]
    figure = _blank(len(rows), across, HEIGHT if len(rows) > 1 else 1.15 * HEIGHT)
    grid = figure.add_gridspec(len(rows), math.lcm(across, len(rows[-1])))
    for number, row in enumerate(rows):
        span = grid.ncols // len(row)
        for place, panel in enumerate(row):
            panel(figure.add_subplot(grid[number, place * span : (place + 1) * span]))
    return figure


def plain(text: str) -> str:
    """Returns a user's text on one short line, without the dollar signs that would start math."""
    line = "".join(sign if sign.isprintable() else " " for sign in text)
    if len(line) > LONGEST:
        line = f"{line[: LONGEST // 3]}…{line[1 + LONGEST // 3 - LONGEST :]}"
    return line.replace("$", r"\$")


def draw_band(
    axis: Any,
    x: Array,
    y: Array,
    error: Array,
    color: Any,
    alpha: float = 0.3,
    floor: float = -np.inf,
) -> None:
    """Shades the band y +- error, unless the error is unknown for any value.

    It ends at the ``floor``, below which the true curve cannot lie.
    """
    if np.isfinite(error)[np.isfinite(y)].all():
        lower = np.maximum(y - error, np.minimum(y, floor))
        axis.fill_between(x, lower, y + error, color=color, alpha=alpha, lw=0)


def legend_above(axis: Any, entries: Mapping[str, Any] | None = None) -> None:
    """Names the curves above a panel, where no curve can be. By default it takes their labels."""
    if entries is None:
        entries = {name: line for line, name in zip(*axis.get_legend_handles_labels(), strict=True)}
    if entries:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        share = len(axis.get_subplotspec().colspan) / axis.get_gridspec().ncols
        columns = legend_columns(list(entries), 0.72 * share * axis.figure.get_figwidth())
        axis.legend(entries.values(), entries, ncols=columns, **place, **LEGEND)


def legend_columns(names: Sequence[str], inches: float) -> int:
    """Returns the columns of a legend that has the fewest rows within this width."""
    entry = 0.42 + 0.072 * max(map(len, names))  # inches of its line, and of a small letter
    rows = math.ceil(len(names) / max(1, int(inches / entry)))
    return math.ceil(len(names) / rows)


def make_logarithmic(axis: Any, direction: str) -> None:
    """Makes the finished "x" or "y" axis logarithmic, with labels that have room."""
    axis.set(**{f"{direction}scale": "log"})
    own = getattr(axis, f"{direction}axis")
    decades = np.ptp(np.log10(getattr(axis, f"get_{direction}lim")()))
    own.set_minor_formatter(NullFormatter())
    if decades < NEARLY_LINEAR:
        own.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        own.set_minor_locator(NullLocator())
    elif mantissas := next((own for most, own in MANTISSAS if decades <= most), None):
        own.set_major_locator(LogLocator(subs=mantissas))
    else:
        return
    own.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))


@dataclass(frozen=True)
class View:
    """The frequencies that a user wants drawn: their ``window``, and whether on a ``log`` axis."""

    window: tuple[float, float] | None = None
    log: bool = False

    @classmethod
    def of(cls, window: Any, log: bool) -> "View":
        """Returns the view of a user's options, or refuses a window that cannot be drawn."""
        if window is None:
            return cls(None, log)
        with suppress(TypeError, ValueError):
            lower, upper = np.asarray(window, dtype=float).reshape(2).tolist()
            size = max(abs(lower), abs(upper), 1.0)
            if size <= FARTHEST and upper - lower >= size / FARTHEST:
                return cls((lower, upper), log)
        raise InputError(
            f"window: must be two different numbers within ±{FARTHEST:g}, the lower one first, "
            f"not {window!r:.60}"
        )

    def limits(self, points: Array, default: tuple[float, float]) -> tuple[float, float]:
        """Returns the user's window or the default. Refuses a window beside all the points."""
        if self.window is None:
            return default
        if self.window[0] > points.max() or self.window[1] < points.min():
            raise InputError(
                f"window: lies outside the result, which reaches from {points.min():g} "
                f"to {points.max():g}"
            )
        return self.window

    def apply(self, axis: Any, limits: tuple[float, float], finest: float) -> None:
        """Limits the x axis. A logarithmic one that includes 0 is linear below about ``finest``."""
        axis.set_xlim(*limits)
        if self.log and limits[0] > 0:
            make_logarithmic(axis, "x")
        elif self.log:
            reach = np.abs(limits).max()
            linear = 10 ** math.floor(math.log10(min(finest, reach / 10)))
            axis.set_xscale("symlog", linthresh=linear)
            decades = linear * 10.0 ** np.arange(math.floor(math.log10(reach / linear)) + 1)
            stride = math.ceil(len(decades) / (3 if limits[0] < 0 else 6))
            labelled = decades[stride - 1 :: stride]
            ticks = np.concatenate([-labelled, [0], labelled])
            axis.set_xticks(ticks[(ticks >= limits[0]) & (ticks <= limits[1])])


def within(points: Array, limits: tuple[float, float]) -> slice:
    """Returns the ascending points between the limits, with the next ones, which end a curve."""
    first, last = np.searchsorted(points, limits)
    return slice(max(first - 1, 0), last + 1)
