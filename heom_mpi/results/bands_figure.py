"""The figure of A(k, w) along a path, beside the Fermi surface. The bare bands are white."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from heom_mpi._types import Array
from heom_mpi.results.labels import label
from heom_mpi.results.panels import panels, plain

CONTRAST = 0.5  # the power of A that the colour follows, which brings out the Hubbard bands
BARE = {"colors": "white", "linewidths": 0.7, "linestyles": "--"}


def bands_figure(found: Mapping[str, Any], unit: str, with_weights: bool) -> Figure:
    """Returns the figure of what ``heom_mpi.bands`` has found, for energies in this ``unit``.

    Fat bands are dots on the bare ones, whose areas are the weights.
    """
    surface = found.get("fermi_surface")
    figure, (axis, *others) = panels(1, 2 if surface else 1, height=4.0)
    distances = found["distance"]
    omega = found["omega"]
    names, places = zip(*found["corners"], strict=True)
    _colours(axis, distances, omega, found["A"].T, f"A(k, ω)  [1/{unit}]")
    axis.plot(distances, found["bare"], "w--", linewidth=0.7)
    axis.axhline(0, color="white", linewidth=0.4)
    axis.set_xticks(places, list(map(plain, names)))
    axis.set(xlim=(0, places[-1]), ylim=omega[[0, -1]], ylabel=label("omega", unit))
    if with_weights:
        for band, own in zip(found["bare"].T, found["weights"].T, strict=True):
            axis.scatter(distances[::3], band[::3], 16 * own[::3], "cyan", linewidths=0)
    if surface:
        _draw_plane(others[0], surface, unit, found["length_unit"])
    return figure


def _colours(axis: Any, x: Array, y: Array, spectrum: Array, name: str) -> None:
    """Draws the spectrum as a colour map, with a colour bar of this name."""
    norm = PowerNorm(CONTRAST, 0, float(np.percentile(spectrum, 99.7)))
    image = axis.pcolormesh(x, y, spectrum, norm=norm, cmap="inferno", rasterized=True)
    axis.figure.colorbar(image, label=name)


def _draw_plane(axis: Any, surface: Mapping[str, Array], unit: str, length: str) -> None:
    """Draws A(k, 0) on a square grid, with the bare Fermi surface. k is in 1 / ``length``."""
    coordinates = surface["coordinates"]
    _colours(axis, coordinates, coordinates, surface["A"], f"A(k, 0)  [1/{unit}]")
    for band in np.moveaxis(surface["bare"], -1, 0):
        if band.min() < 0 < band.max():
            axis.contour(coordinates, coordinates, band, [0], **BARE)
    axis.set(xlabel=f"k₁  [1/{length}]", ylabel=f"k₂  [1/{length}]", aspect="equal")
