"""The panels of a static susceptibility chi(q): along its path, at its points, or as a map."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.results.labels import label
from heom_mpi.results.panels import CROSS, Panel, draw_band, legend_above
from heom_mpi.results.peak import peak_of

MOST_NAMED = 10  # listed wave vectors that get a label each
UNSTABLE = "past an instability"
COMPONENTS = ("q₁", "q₂", "q₃")
Q_UNIT = "[reciprocal vectors]"


@dataclass(frozen=True, eq=False)
class ChiQ:
    """The ``parts`` of a result's response that is called ``name``, which include chi_q."""

    name: str
    parts: Mapping[str, Any]
    unit: str

    @property
    def label(self) -> str:
        """Returns the label of chi(q)."""
        return label(f"{self.name}_chi_q", self.unit)

    @property
    def peak(self) -> int:
        """Returns the number of the wave vector that is nearest to order."""
        return peak_of(self.parts)

    def _grid_axes(self) -> list[int]:
        """Returns the components of q that vary on a grid, by their distance from 0 and 1/2.

        So the first one runs through an incommensurate peak.
        """
        q = self.parts["q"][self.peak]
        varying = np.flatnonzero(np.asarray(self.parts.get("q_shape", ())) > 1)
        return sorted(
            map(int, varying), key=lambda axis: -round(abs(np.sin(2 * np.pi * q[axis])), 9)
        )

    def _through_peak(self, axes: list[int]) -> Array:
        """Returns the numbers of a grid's points along these axes, with the zone's far edge."""
        shape = self.parts["q_shape"]
        index: list[Any] = list(np.unravel_index(self.peak, shape))
        closed = np.ix_(*(np.arange(shape[axis] + 1) % shape[axis] for axis in axes))
        for axis, own in zip(axes, closed, strict=True):
            index[axis] = own
        return np.ravel_multi_index(index, shape)

    @property
    def has_map(self) -> bool:
        """Returns whether q covers a zone of two or three dimensions."""
        return len(self._grid_axes()) > 1

    def draw_line(self, axis: Any, color: Any) -> Any:
        """Draws chi(q) along its path, at its points, or through its peak. Returns the line."""
        chosen = np.arange(len(self.parts["q"]))
        is_curve = True
        if "q_distance" in self.parts:
            x = self.parts["q_distance"]
            axis.set_xticks(self.parts["q_label_distance"], self.parts["q_labels"].split())
            axis.set(xlim=(x[0], x[-1]), xlabel="q")
            axis.grid(True, axis="x", linewidth=0.5)
        elif along := self._grid_axes()[:1]:
            chosen = self._through_peak(along)
            x = np.linspace(0, 1, len(chosen))
            axis.set(xlim=(0, 1), xlabel=f"{COMPONENTS[along[0]]} through the peak  {Q_UNIT}")
        else:
            x = chosen + 1
            is_curve = False
            axis.set_xlabel(f"q  {Q_UNIT}" if len(x) <= MOST_NAMED else "number of q")
            if len(x) <= MOST_NAMED:
                tilt = {"rotation": 45, "ha": "right"} if len(x) > 3 else {}
                axis.set_xticks(x, list(map(_vector, self.parts["q"])), fontsize="small", **tilt)
                axis.set_xlim(0.5, len(x) + 0.5)
        chi, error, unstable = (self.parts[k][chosen] for k in ("chi_q", "chi_q_error", "unstable"))
        chi = np.where(unstable, np.nan, chi)
        if is_curve:
            (line,) = axis.plot(x, chi, color=color, linewidth=1.2)
            draw_band(axis, x, chi, error, color)
        else:
            line = axis.errorbar(x, chi, np.nan_to_num(error, posinf=0), fmt="o", ms=4, color=color)
        if unstable.any():  # chi has no meaning there, so the crosses stand at the panel's top
            place = {"transform": axis.get_xaxis_transform(), "label": UNSTABLE}
            axis.plot(x[unstable], np.full(unstable.sum(), 0.96), **place, **CROSS)
        axis.set_ylabel(self.label)
        return line

    def draw_alone(self, axis: Any) -> None:
        """Draws that line in a panel of its own."""
        self.draw_line(axis, "C0")
        legend_above(axis)

    def draw_map(self, axis: Any, title: str = "") -> None:
        """Draws chi(q) in colour, on the plane through its peak."""
        first, second = sorted(self._grid_axes()[:2])
        chosen = self._through_peak([first, second]).T
        y, x = (np.linspace(0, 1, count) for count in chosen.shape)
        unstable = self.parts["unstable"][chosen]
        chi = np.ma.masked_where(unstable, self.parts["chi_q"][chosen])
        mesh = axis.pcolormesh(x, y, chi, shading="nearest", cmap="magma", rasterized=True)
        axis.figure.colorbar(mesh, label=self.label)
        remark = f"peak at {_vector(self.parts['q'][self.peak])}"
        if unstable.any():
            remark = f"white: {UNSTABLE}"
        axis.set_title(f"{title}\n{remark}".strip(), fontsize="small")
        axis.set(xlabel=_component(first), ylabel=_component(second), xlim=(0, 1), ylim=(0, 1))
        axis.set_box_aspect(1)


def chi_q_panels(response: Mapping[str, Mapping[str, Any]], unit: str) -> list[Panel]:
    """Returns the panels of each chi(q) in a result's response, with the spin's first."""
    found: list[Panel] = []
    for name, parts in sorted(response.items(), reverse=True):
        if "chi_q" in parts:
            chi = ChiQ(name, parts, unit)
            found += [chi.draw_alone, chi.draw_map] if chi.has_map else [chi.draw_alone]
    return found


def _component(axis: int) -> str:
    """Returns the label of a component of q."""
    return f"{COMPONENTS[axis]}  {Q_UNIT}"


def _vector(q: Array) -> str:
    """Returns a wave vector as text, such as (0.5, 0.438)."""
    return f"({', '.join(f'{component:.3g}' for component in q)})"
