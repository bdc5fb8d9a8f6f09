"""The figure of one result."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from heom_mpi._types import Array
from heom_mpi.results.basis import solved_levels
from heom_mpi.results.chi_q_panels import chi_q_panels
from heom_mpi.results.labels import distinct_flavours, energy_unit, label
from heom_mpi.results.panels import (
    Panel,
    View,
    arranged,
    draw_band,
    legend_above,
    make_logarithmic,
    plain,
    within,
)
from heom_mpi.results.transient_panels import transient_panels

MATSUBARA_SHOWN = 20  # frequencies
POLE = 8  # times the median of |Sigma|: the axis ends here, or a pole would flatten the rest


def overview(result: Any, view: View, whole: tuple[float, float] | None) -> Figure:
    """Returns the figure of a ``Result``, whose spectrum lies within ``whole``, if it has one.

    The ``view`` is that of the frequencies, or without a spectrum that of the times.
    """
    unit = energy_unit(result.details)
    drawn = chi_q_panels(result.response, unit)
    if result.dynamics:
        drawn += transient_panels(result.dynamics, unit, View() if whole else view)
    observables = result.observables
    title = f"T = {observables['temperature']:.4g}"
    if whole:
        drawn += Spectra(result, view, whole).panels()
        pairs = np.mean(observables["double_occupancy"])
        error = np.max(result.error["double_occupancy"])
        title += f",  n = {observables['filling']:.4f},  ⟨n↑n↓⟩ = {pairs:.5f} ± {error:.0e}"
    figure = arranged(drawn)
    figure.suptitle(title if result.converged else f"NOT CONVERGED:  {title}")
    return figure


class Spectra:
    """The panels of a result's functions of frequency, and of its history."""

    def __init__(self, result: Any, view: View, whole: tuple[float, float]) -> None:
        self._result = result
        self._view = view
        self._unit = energy_unit(result.details)
        self._window = view.limits(result.omega, whole)
        self._flavours = distinct_flavours(result.A)
        self._shown = within(result.omega, self._window)
        self._marker = "o" if len(result.omega) == 1 else ""
        self._omega = result.omega[self._shown]

    def panels(self) -> list[Panel]:
        """Returns the four usual panels, and those of any response, solved basis or cell."""
        result = self._result
        drawn: list[Panel] = [self._spectrum, self._self_energy, self._matsubara, self._history]
        if response := {name: parts for name, parts in result.response.items() if "chi" in parts}:
            drawn.append(partial(self._susceptibility, response=response, part="Im"))
            if all("time" in parts for parts in response.values()):
                drawn.append(partial(self._correlation, response=response))
            else:
                drawn.append(partial(self._susceptibility, response=response, part="Re"))
        if "solved_basis" in result.details:
            drawn += [self._solved_spectra, self._solved_occupations]
        if "cell" in result.details:
            sites = enumerate(result.sites, 1)
            spectra = {f"site {n}": (site.omega, site.A, site.error["A"]) for n, site in sites}
            drawn.append(partial(self._cell, spectra=spectra))
            if own := result.details["cell"].get("ligands"):
                spectra = {"ligands": (own["omega"], own["A"], 0 * own["A"])}
                drawn.append(partial(self._cell, spectra=spectra))
        return drawn

    def _finish(self, axis: Any, y: str, window: tuple[float, float] | None = None) -> None:
        """Labels a panel over the real frequencies, and limits it to the window."""
        axis.set(xlabel=label("omega", self._unit), ylabel=y)
        self._view.apply(axis, window or self._window, self._result.observables["temperature"])

    def _spectrum(self, axis: Any) -> None:
        """Draws A(w) of the spins and orbitals that differ."""
        spectra, error = self._result.A, self._result.error["A"]
        curves = {name: (spectra[s, :, o], error[s, :, o]) for s, o, name in self._flavours}
        self._draw_spectra(axis, curves)

    def _solved_spectra(self, axis: Any) -> None:
        """Draws A(w) of the flavours that were solved."""
        solved = self._result.details["solved_basis"]
        firsts = {name: flavours[0] for name, flavours in solved_levels(solved).items()}
        curves = {name: (solved["A"][:, f], solved["A_error"][:, f]) for name, f in firsts.items()}
        self._draw_spectra(axis, curves)

    def _solved_occupations(self, axis: Any) -> None:
        """Draws the occupations of the flavours that were solved."""
        solved = self._result.details["solved_basis"]
        for name, (flavour, *_) in solved_levels(solved).items():
            error = np.nan_to_num(solved["occupations_error"][flavour], posinf=0)
            axis.barh(name, solved["occupations"][flavour], xerr=error, height=0.5)
        axis.set(xlabel="occupation of each solved state", xlim=(0, 1))

    def _draw_spectra(self, axis: Any, curves: Mapping[str, tuple[Array, Array]]) -> None:
        """Draws each named spectrum with its error band."""
        spectra, bands = np.array(list(curves.values())).swapaxes(0, 1)[..., self._shown]
        for number, (name, spectrum, band) in enumerate(zip(curves, spectra, bands, strict=True)):
            axis.plot(self._omega, spectrum, f"C{number}{self._marker}-", label=name, linewidth=1.2)
            draw_band(axis, self._omega, spectrum, band, f"C{number}")
        # The band of a spike can be many times as tall as the spectrum.
        lowest, highest = axis.get_ylim()
        peak = np.abs(spectra).max()
        axis.set_ylim(max(lowest, min(spectra.min(), 0) - 0.05 * peak), min(highest, 1.3 * peak))
        self._finish(axis, label("A", self._unit))
        if len(curves) > 1:
            legend_above(axis)

    def _self_energy(self, axis: Any) -> None:
        """Draws Re and Im of the diagonal of Sigma(w), in the colours of the spectra."""
        shown = self._result.Sigma[:, self._shown]
        for number, (spin, orbital, _) in enumerate(self._flavours):
            sigma = shown[spin, :, orbital, orbital]
            for name, part, style in (("Im", sigma.imag, "-"), ("Re", sigma.real, "--")):
                line = f"C{number}{self._marker}{style}"
                axis.plot(self._omega, part, line, label=None if number else name)
        sizes = np.abs(shown).max(axis=(0, 2, 3))
        usual = POLE * np.median(np.interp(np.linspace(*self._window, 200), self._omega, sizes))
        if sizes.max() > usual > 0:
            axis.set_ylim(-usual, usual)
        self._finish(axis, label("Sigma", self._unit))
        legend_above(axis)

    def _matsubara(self, axis: Any) -> None:
        """Draws Im G(i w_n) with error bars."""
        matsubara = self._result.matsubara
        frequencies = matsubara.omega[:MATSUBARA_SHOWN]
        for number, (spin, orbital, _) in enumerate(self._flavours):
            where = (spin, slice(MATSUBARA_SHOWN), orbital, orbital)
            bars = np.nan_to_num(self._result.error["G"][where], posinf=0)
            axis.errorbar(frequencies, matsubara.G[where].imag, bars, fmt=f"C{number}o-", ms=3)
        axis.set(xlabel=label("omega_n", self._unit), ylabel=label("ImG", self._unit))

    def _history(self, axis: Any) -> None:
        """Draws each iteration's residual and estimated error."""
        history = self._result.history
        for key, name in (("residual", "loop's residual"), ("error", "estimated error")):
            known = np.isfinite(history[key]) & (history[key] > 0)
            if known.any():
                axis.plot(history["iteration"][known], history[key][known], "o-", ms=3, label=name)
        if axis.lines:
            make_logarithmic(axis, "y")
        axis.set(xlabel="iteration", ylabel="relative size")
        axis.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        legend_above(axis)

    def _susceptibility(self, axis: Any, response: Mapping[str, Any], part: str) -> None:
        """Draws the "Re" or "Im" part of chi(w), by default at the positive frequencies."""
        window = self._view.window or (0.0, float(np.ptp(self._window)) / 2)
        entries = {}
        for number, (name, parts) in enumerate(response.items()):
            shown = within(parts["omega"], window)
            omega, chi, error = (parts[key][shown] for key in ("omega", "chi", "chi_error"))
            values = chi.imag if part == "Im" else chi.real
            (entries[plain(name)],) = axis.plot(omega, values, f"C{number}")
            draw_band(axis, omega, values, error, f"C{number}")
        self._finish(axis, f"{part} χ(ω)  [1/{self._unit}]", window)
        legend_above(axis, entries)

    def _correlation(self, axis: Any, response: Mapping[str, Any]) -> None:
        """Draws Re C(t)."""
        entries = {}
        for number, (name, parts) in enumerate(response.items()):
            time, correlation = parts["time"], parts["C_time"].real
            (entries[plain(name)],) = axis.plot(time, correlation, f"C{number}")
            if "C_time_error" in parts:  # older results lack it
                draw_band(axis, time, correlation, parts["C_time_error"], f"C{number}")
        axis.set(xlabel=label("time", self._unit), ylabel="Re C")
        legend_above(axis, entries)

    def _cell(self, axis: Any, spectra: Mapping[str, tuple[Array, Array, Array]]) -> None:
        """Draws named spectra, each given by omega, A and its error, summed over the orbitals.

        Spin down lies below the axis, if it differs.
        """
        for number, (name, (omega, spectrum, error)) in enumerate(spectra.items()):
            shown = within(omega, self._window)
            spins = spectrum[:, shown].sum(axis=2)
            bands = error[:, shown].sum(axis=2)
            colour = f"C{number % 10}"
            signs = (1,) if np.allclose(*spins) else (1, -1)
            for sign, own, band in zip(signs, spins, bands, strict=False):
                axis.plot(omega[shown], sign * own, colour, label=name if sign > 0 else None)
                draw_band(axis, omega[shown], sign * own, np.minimum(band, own.max()), colour)
        self._finish(axis, label("A", self._unit))
        legend_above(axis)
