"""A sweep's quantities in colour, over two of its keys."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm

from heom_mpi._types import Array
from heom_mpi.app.batch.figure.curves import MOST_CURVES, Curves
from heom_mpi.app.batch.figure.layout import Layout, is_logarithmic, is_numeric
from heom_mpi.results.labels import label
from heom_mpi.results.panels import make_logarithmic

BIAS = "model.bias"
GATE = "model.mu"
SIGNED = 0.2  # values of the rarer sign that reach this share get colours of their own


def can_be_map(layout: Layout) -> bool:
    """Returns whether the points fill a plane of two swept numbers."""
    keys = [layout.x, *layout.other_keys]
    return len(keys) == 2 and all(
        k in layout.table.keys and is_numeric(layout.columns[k]) for k in keys
    )


def default_map(layout: Layout) -> Layout | None:
    """Returns a map's layout for Coulomb diamonds, or for too many curves; or else None."""
    if not can_be_map(layout):
        return None
    keys = {layout.x, *layout.other_keys}
    if GATE in keys and min(len(set(layout.columns[key])) for key in keys) > 3:
        (other,) = keys - {GATE}
        if other == BIAS or (other.startswith("bath.") and other.endswith((".mu", ".voltage"))):
            return Layout(layout.table, GATE, GATE)
    return layout if len(layout.families) > MOST_CURVES else None


def draw_map(
    axis: Any, *, layout: Layout, values: Array, name: str, legend: Curves, log: bool
) -> None:
    """Draws a quantity that has this label. A point without a result stays blank."""
    keys = (layout.x, layout.other_keys[0])
    (x, column), (y, row) = (np.unique(layout.columns[key], return_inverse=True) for key in keys)
    image = np.full((len(y), len(x)), np.nan)
    image[row, column] = values
    converged = layout.columns["converged"]
    known = np.isfinite(values)
    trusted = values[known & converged] if np.any(known & converged) else np.nan_to_num(values)
    lowest, highest = trusted.min(), trusted.max()
    colours: dict[str, Any] = {"cmap": "magma", "vmin": lowest, "vmax": highest}
    if min(-lowest, highest) > SIGNED * max(-lowest, highest):
        colours = {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=max(-lowest, highest))}
    mesh = axis.pcolormesh(_edges(x, log), _edges(y, log), image, rasterized=True, **colours)
    axis.figure.colorbar(mesh)
    axis.set_title(name, fontsize="medium")
    legend.mark_unconverged(axis, x[column][known & ~converged], y[row][known & ~converged], "lime")
    axis.set(xlabel=label(keys[0], layout.unit), ylabel=label(keys[1], layout.unit))
    axis.locator_params("x", nbins=5)
    for direction, points in (("x", x), ("y", y)):
        if is_logarithmic(points, log):
            make_logarithmic(axis, direction)


def _edges(points: Array, log: bool) -> Array:
    """Returns the edges of the cells around ascending points, on the scale of their axis."""
    if is_logarithmic(points, log):
        return np.exp(_halfway(np.log(points)))
    return _halfway(points)


def _halfway(points: Array) -> Array:
    """Returns the points halfway between these, and as far beyond their ends."""
    extended = np.pad(points.astype(float), 1, "reflect", reflect_type="odd")
    return (extended[1:] + extended[:-1]) / 2
