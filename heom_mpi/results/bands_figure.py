"""The figure of A(k, w) along a path, beside the Fermi surface. The bare bands are white."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from heom_mpi._types import Array, RealGrid
from heom_mpi.results.labels import label
from heom_mpi.results.momentum import KPath
from heom_mpi.results.panels import panels, plain

CONTRAST = 0.5  # the power of A that the colour follows, which brings out the Hubbard bands
BARE = {"colors": "white", "linewidths": 0.7, "linestyles": "--"}


class BandsFigure:
    """A ``figure`` with one panel for a path through the zone, and perhaps one for a plane."""

    def __init__(self, unit: str, with_plane: bool) -> None:
        self.figure: Figure
        self.figure, self._axes = panels(1, 2 if with_plane else 1, height=4.0)
        self._unit = unit

    def _colours(self, axis: Any, x: Array, y: Array, spectrum: Array, name: str) -> None:
        """Draws the spectrum as a colour map, with a colour bar of this name."""
        norm = PowerNorm(CONTRAST, 0, float(np.percentile(spectrum, 99.7)))
        image = axis.pcolormesh(x, y, spectrum, norm=norm, cmap="inferno", rasterized=True)
        self.figure.colorbar(image, label=f"{name}  [1/{self._unit}]")

    def draw_path(self, cut: KPath, omega: RealGrid, spectrum: Array, bare: Array) -> None:
        """Draws the spectrum, indexed (w, k), along the path, and the ``bare`` bands (k, band)."""
        axis = self._axes[0]
        names, places = zip(*cut.corners, strict=True)
        self._colours(axis, cut.distances, omega, spectrum, "A(k, ω)")
        axis.plot(cut.distances, bare, "w--", linewidth=0.7)
        axis.axhline(0, color="white", linewidth=0.4)
        axis.set_xticks(places, list(map(plain, names)))
        axis.set(xlim=(0, places[-1]), ylim=omega[[0, -1]], ylabel=label("omega", self._unit))

    def draw_weights(self, cut: KPath, bare: Array, weights: Array) -> None:
        """Draws fat bands: dots on the ``bare`` bands, whose areas are the ``weights``."""
        for band, own in zip(bare.T, weights.T, strict=True):
            self._axes[0].scatter(
                cut.distances[::3], band[::3], 16 * own[::3], "cyan", linewidths=0
            )

    def draw_plane(self, coordinates: Array, spectrum: Array, bare: Array, length: str) -> None:
        """Draws A(k, 0) on a square grid, with the bare Fermi surface. k is in 1 / ``length``."""
        axis = self._axes[1]
        shape = (len(coordinates), len(coordinates))
        self._colours(axis, coordinates, coordinates, spectrum.reshape(shape), "A(k, 0)")
        for band in bare.T:
            if band.min() < 0 < band.max():
                axis.contour(coordinates, coordinates, band.reshape(shape), [0], **BARE)
        axis.set(xlabel=f"k₁  [1/{length}]", ylabel=f"k₂  [1/{length}]", aspect="equal")
