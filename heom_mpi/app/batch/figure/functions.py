"""The functions that a sweep's points have: their spectra, chi(q) and transients."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from heom_mpi.app.batch.figure.curves import Curves, shades
from heom_mpi.app.batch.figure.layout import Layout, evenly_chosen, is_numeric, value_text
from heom_mpi.app.batch.figure.series import ASKED
from heom_mpi.results.chi_q_panels import ChiQ
from heom_mpi.results.labels import distinct_flavours, label, symbol
from heom_mpi.results.panels import Panel, View, draw_band, legend_above, within
from heom_mpi.results.result import spectral_window
from heom_mpi.results.transient_panels import limit_times

MOST_STACKED = 13  # values of the key; more would be too close to read
MOST_OVERLAID = 6  # points whose curves share a baseline
FAINT = 0.13  # the opacity of the spectra's error bands, many of which overlap
CHANGE = 0.25  # of the spectra's largest change; the close-up covers the frequencies with more
CLOSE_UP = 3  # its least magnification


def function_panels(layout: Layout, view: View, legend: Curves) -> list[Panel]:
    """Returns the panels of some points' chi(q), transients and spectra.

    A sweep over several keys gets spectra only if the user has chosen their window.
    """
    results = layout.table.results
    rows = [int(row) for family in layout.families for row in family if row in results]
    found = _chi_q_panels(layout, rows)
    with_spectra = [row for row in rows if len(results[row].omega) > 1]
    if in_time := [row for row in rows if results[row].dynamics]:
        found += _transient_panels(layout, in_time, View() if with_spectra else view)
    if with_spectra and set(layout.other_keys) <= {"direction"}:
        found += Spectra(layout, with_spectra, view, legend).panels()
    elif with_spectra and view.window:
        found.append(
            partial(Spectra(layout, with_spectra, view, legend).overlay, window=view.window)
        )
    return found


def _overlaid(layout: Layout, rows: Sequence[int]) -> Iterable[tuple[int, str, Any]]:
    """Returns a few of the rows, each with its name and colour."""
    chosen = evenly_chosen(rows, MOST_OVERLAID)
    names = [
        layout.name_of(row, [layout.leading, *layout.other_keys])
        + ("" if layout.columns["converged"][row] else " (not converged)")
        for row in chosen
    ]
    return zip(chosen, names, shades(len(chosen)), strict=True)


def _chi_q_panels(layout: Layout, rows: Sequence[int]) -> list[Panel]:
    """Returns panels with a few points' chi(q), and with a map of the tallest stable one."""
    by_name: dict[str, dict[int, ChiQ]] = {}
    for row in rows:
        for name, parts in layout.table.results[row].response.items():
            if "chi_q" in parts:
                by_name.setdefault(name, {})[row] = ChiQ(name, parts, layout.unit)

    def draw(axis: Any, by_row: dict[int, ChiQ]) -> None:
        shown = _overlaid(layout, list(by_row))
        entries = {name: by_row[row].draw_line(axis, color) for row, name, color in shown}
        crosses, names = axis.get_legend_handles_labels()
        legend_above(axis, entries | dict(zip(names, crosses, strict=True)))

    found: list[Panel] = []
    for by_row in by_name.values():
        found.append(partial(draw, by_row=by_row))
        ranks = {
            row: (
                layout.columns["converged"][row],
                not chi.parts["unstable"].any(),
                chi.parts["chi_q"].max(),
            )
            for row, chi in by_row.items()
        }
        tallest = max(ranks, key=ranks.__getitem__)
        if by_row[tallest].has_map:
            ((_, title, _),) = _overlaid(layout, [tallest])
            found.append(partial(by_row[tallest].draw_map, title=title))
    return found


def _transient_panels(layout: Layout, rows: Sequence[int], view: View) -> list[Panel]:
    """Returns panels with a few points' first current, if they have one, and their filling."""

    def draw(axis: Any, name: str) -> None:
        entries = {}
        for row, text, color in _overlaid(layout, rows):
            dynamics = layout.table.results[row].dynamics
            shown = limit_times(axis, dynamics["time"], view)
            if name == "current":
                parts = (dynamics[key][shown, 0] for key in ("current", "current_error"))
            else:
                parts = (
                    dynamics[key][shown].sum(axis=(1, 2))
                    for key in ("occupations", "occupations_error")
                )
            values, error = parts
            (entries[text],) = axis.plot(dynamics["time"][shown], values, color=color, lw=1.2)
            draw_band(axis, dynamics["time"][shown], values, error, color)
        axis.set(xlabel=label("time", layout.unit), ylabel=label(name, layout.unit))
        legend_above(axis, entries)

    has_current = all("current" in layout.table.results[row].dynamics for row in rows)
    return [partial(draw, name=name) for name in (["current"] if has_current else []) + ["filling"]]


class Spectra:
    """The panels of A(w) at these ``rows`` of a sweep."""

    def __init__(self, layout: Layout, rows: Sequence[int], view: View, legend: Curves) -> None:
        self._layout = layout
        self._view = view
        self._legend = legend
        swept = layout.columns[layout.leading]
        values = list(dict.fromkeys(swept[list(rows)]))
        self._values = evenly_chosen(sorted(values) if is_numeric(swept) else values, MOST_STACKED)
        self._results = {r: layout.table.results[r] for r in rows if swept[r] in self._values}
        ends = np.array([spectral_window(result) for result in self._results.values()])
        self._omega = np.unique(np.concatenate([r.omega for r in self._results.values()]))
        self._window = view.limits(self._omega, (ends.min(), ends.max()))

    def panels(self) -> list[Panel]:
        """Returns a stack for each orbital that differs, and perhaps a close-up.

        That is only for a sweep that asks for nothing else, and so is about its spectra.
        """
        spectra = [result.A for result in self._results.values()]
        if len({own.shape[2] for own in spectra}) > 1:  # the number of orbitals is swept
            return [partial(self._stack, orbital=None, title="")]
        joined = np.concatenate(spectra, axis=1)
        orbitals = distinct_flavours(joined.reshape(1, -1, joined.shape[2]))
        found: list[Panel] = [
            partial(self._stack, orbital=o, title=name) for _, o, name in orbitals
        ]
        is_simple = len(orbitals) == len(self._layout.families) == 1 and self._view == View()
        is_main = not set(ASKED) & set(self._layout.columns)
        if is_simple and is_main and (window := self._where_changed()):
            found.append(partial(self.overlay, window=window))
        return found

    def _finish(self, axis: Any, window: tuple[float, float], y: str) -> None:
        """Labels a panel, and limits it to the window."""
        axis.set(xlabel=label("omega", self._layout.unit), ylabel=y)
        coldest = min(result.observables["temperature"] for result in self._results.values())
        self._view.apply(axis, window, coldest)

    def _stack(self, axis: Any, orbital: int | None, title: str) -> None:
        """Draws one orbital's spectra on a baseline for each value of the key, or their mean.

        A band is cut off where it would reach the neighbour's.
        """
        layout = self._layout
        curves = {}
        for row, result in self._results.items():
            shown = within(result.omega, self._window)
            chosen = slice(None) if orbital is None else [orbital]
            spins, bands = (own[:, :, chosen].mean(axis=2) for own in (result.A, result.error["A"]))
            curves[row] = result.omega[shown], spins[:, shown], bands[:, shown]
        flavours = distinct_flavours(
            np.hstack([spins for _, spins, _ in curves.values()])[..., None]
        )
        heights = [np.abs(spins).max() for _, spins, _ in curves.values()]
        spacing = np.exp(np.log(heights).mean())  # a spike must not flatten the others
        for row, (omega, spins, bands) in curves.items():
            family = next(number for number, rows in enumerate(layout.families) if row in rows)
            baseline = spacing * self._values.index(layout.columns[layout.leading][row])
            for spin, _, name in flavours:
                style = self._legend.style(family, f"{title} {name}".strip()) | {"marker": ""}
                if not self._results[row].converged:
                    style |= {"color": "r", "ls": ":"}
                axis.plot(omega, baseline + spins[spin], linewidth=1, **style)
                band = np.minimum(bands[spin], spacing / 2)
                draw_band(
                    axis, omega, baseline + spins[spin], band, style["color"], FAINT, baseline
                )
        ticks = spacing * np.arange(len(self._values))
        axis.set_yticks(ticks, list(map(value_text, self._values)), fontsize="small")
        axis.grid(True, axis="y", linewidth=0.4)
        axis.set_ylim(-0.1 * spacing, min(axis.get_ylim()[1], spacing * (len(ticks) + 3)))
        axis.set_title(title, fontsize="medium")
        self._finish(axis, self._window, f"A(ω), stacked by {symbol(layout.leading)}")

    def _where_changed(self) -> tuple[float, float] | None:
        """Returns a window around the Fermi level, if the spectra change most near it."""
        omega = self._omega[within(self._omega, self._window)]
        spectra = [np.interp(omega, r.omega, r.A.mean(axis=(0, 2))) for r in self._results.values()]
        change = np.ptp(spectra, axis=0)
        widest = np.ptp(self._window) / 2 / CLOSE_UP
        if 2 * abs(omega[change.argmax()]) > widest:
            return None
        changed = omega[(change >= CHANGE * change.max()) & (np.abs(omega) < widest)]
        reach = min(2 * np.abs(changed).max(), widest)
        return (-reach, reach) if reach else None

    def overlay(self, axis: Any, window: tuple[float, float]) -> None:
        """Draws a few spectra with their bands over each other, as means over the flavours."""
        entries = {}
        for row, name, color in _overlaid(self._layout, list(self._results)):
            result = self._results[row]
            shown = within(result.omega, window)
            spectrum, band = (p[:, shown].mean(axis=(0, 2)) for p in (result.A, result.error["A"]))
            (entries[name],) = axis.plot(result.omega[shown], spectrum, color=color, linewidth=1.2)
            band = np.minimum(band, spectrum.max())
            draw_band(axis, result.omega[shown], spectrum, band, color, FAINT, floor=0.0)
        self._finish(axis, window, label("A", self._layout.unit))
        legend_above(axis, entries)
