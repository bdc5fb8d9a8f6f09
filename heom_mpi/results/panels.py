"""What all figures share. They are built without pyplot, so that no global state changes."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from heom_mpi._types import Array


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, Any]:
    """Returns a figure and a flat array of its axes. ``height`` is that of a row, in inches."""
    figure = Figure(figsize=(4.6 * columns, height * rows), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def plain(text: str) -> str:
    """Returns a user's text with its dollar signs escaped, which Matplotlib would read as math."""
    return text.replace("$", r"\$")


def draw_band(axis: Any, x: Array, y: Array, error: Array, color: str) -> None:
    """Shades the band y +- error, unless the error is unknown anywhere."""
    if np.isfinite(error).all():
        axis.fill_between(x, y - error, y + error, color=color, alpha=0.3, lw=0)
