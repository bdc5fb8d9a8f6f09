"""The panels of a result's figure, each drawn from plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.results.basis import solved_levels
from heom_mpi.results.labels import label
from heom_mpi.results.panels import draw_band, panels, plain

MATSUBARA_SHOWN = 20  # frequencies
POLE = 8  # times the median of |Sigma|: the axis ends here, or a pole would flatten the rest


def distinct_flavours(spectra: Array) -> list[tuple[int, int, str]]:
    """Returns the spin, orbital and label of each spectrum that differs from all before it.

    A label names the orbital or the spin only if the spectra differ in that.
    """
    found: list[tuple[int, int]] = []
    for spin, orbital in np.ndindex(2, spectra.shape[2]):
        if not any(np.allclose(spectra[s, :, o], spectra[spin, :, orbital]) for s, o in found):
            found.append((spin, orbital))
    spins_differ = any(spin for spin, _ in found)
    orbitals_differ = any(orbital for _, orbital in found)
    labelled = []
    for spin, orbital in found:
        name = f"orbital {orbital} " if orbitals_differ else ""
        if spins_differ:
            name += "↑↓"[spin]
        labelled.append((spin, orbital, name))
    return labelled


class Overview:
    """The ``figure`` of a result, with two panels in each of its rows.

    Arrays are indexed as in ``Result``. Only the ``window`` of real frequencies is shown, and
    ``unit`` names that of the energies.
    """

    def __init__(
        self, omega: RealGrid, spectra: Array, window: tuple[float, float], unit: str, rows: int
    ) -> None:
        self.figure, self._axes = panels(rows, 2)
        self._window = window
        self._unit = unit
        self._flavours = distinct_flavours(spectra)
        # The points next to the window carry the curves to its ends, however coarse the grid is.
        first, last = np.searchsorted(omega, window)
        self._shown = slice(max(first - 1, 0), last + 1)
        self._marker = "o" if len(omega) == 1 else ""
        self._omega = omega[self._shown]
        self._spectra = spectra[:, self._shown]

    def _label(self, axis: Any, x: str, y: str) -> None:
        """Labels a panel with the symbols of x and y, and limits real frequencies to the window."""
        axis.set(xlabel=label(x, self._unit), ylabel=label(y, self._unit))
        if x == "omega":
            axis.set_xlim(*self._window)

    def draw_spectrum(self, error: Array) -> None:
        """Draws A(w) with its error band in the first panel."""
        curves = {
            name: (self._spectra[spin, :, orbital], error[spin, self._shown, orbital])
            for spin, orbital, name in self._flavours
        }
        self._draw_spectra(self._axes[0], curves)

    def draw_solved_basis(self, solved: Mapping[str, Array], row: int) -> None:
        """Draws the spectra and the occupations of the flavours that were solved, in this row."""
        left, right = self._axes[2 * row : 2 * row + 2]
        firsts = {name: flavours[0] for name, flavours in solved_levels(solved).items()}
        spectra, bands = (solved[key][self._shown] for key in ("A", "A_error"))
        self._draw_spectra(left, {name: (spectra[:, f], bands[:, f]) for name, f in firsts.items()})
        for name, flavour in firsts.items():
            error = np.nan_to_num(solved["occupations_error"][flavour], posinf=0)
            right.barh(name, solved["occupations"][flavour], xerr=error, height=0.5)
        right.set(xlabel="occupation of each state of the solved basis", xlim=(0, 1))

    def _draw_spectra(self, axis: Any, curves: Mapping[str, tuple[Array, Array]]) -> None:
        """Draws each named spectrum with its error band."""
        for number, (name, (spectrum, band)) in enumerate(curves.items()):
            axis.plot(self._omega, spectrum, f"C{number}{self._marker}-", label=name, linewidth=1.2)
            draw_band(axis, self._omega, spectrum, band, f"C{number}")
        # The band of a spike can be many times as tall as the spectrum.
        lowest, highest = axis.get_ylim()
        spectra = np.array([spectrum for spectrum, _ in curves.values()])
        peak = spectra.max()
        floor = min(spectra.min(), 0) - 0.05 * peak
        axis.set_ylim(max(lowest, floor), min(highest, 1.3 * peak))
        self._label(axis, "omega", "A")
        if len(curves) > 1:
            axis.legend()

    def draw_self_energy(self, self_energy: Array) -> None:
        """Draws Re and Im of the diagonal of Sigma(w) in the second panel."""
        axis = self._axes[1]
        shown = self_energy[:, self._shown]
        for number, (spin, orbital, _) in enumerate(self._flavours):
            sigma = shown[spin, :, orbital, orbital]
            for name, part, style in (("Im", sigma.imag, "-"), ("Re", sigma.real, "--")):
                line = f"C{number}{self._marker}{style}"
                axis.plot(self._omega, part, line, label=None if number else name)
        sizes = np.abs(shown).max(axis=(0, 2, 3))
        usual = POLE * np.median(np.interp(np.linspace(*self._window, 200), self._omega, sizes))
        if sizes.max() > usual > 0:
            axis.set_ylim(-usual, usual)
        self._label(axis, "omega", "Sigma")
        axis.legend()

    def draw_matsubara(self, frequencies: Array, green: Array, error: Array) -> None:
        """Draws Im G(i w_n) with error bars in the third panel."""
        for number, (spin, orbital, _) in enumerate(self._flavours):
            where = (spin, slice(MATSUBARA_SHOWN), orbital, orbital)
            bars = np.nan_to_num(error[where], posinf=0)
            self._axes[2].errorbar(
                frequencies[:MATSUBARA_SHOWN], green[where].imag, bars, fmt=f"C{number}o-", ms=3
            )
        self._label(self._axes[2], "omega_n", "ImG")

    def draw_history(self, history: Mapping[str, Array]) -> None:
        """Draws each iteration's residual and estimated error in the fourth panel."""
        axis = self._axes[3]
        iteration = history["iteration"]
        for key, name in (("residual", "residual of the loop"), ("error", "estimated error")):
            known = np.isfinite(history[key]) & (history[key] > 0)
            if known.any():
                axis.semilogy(iteration[known], history[key][known], "o-", ms=3, label=name)
                axis.legend()
        axis.set(xlabel="iteration", ylabel="relative size")
        axis.xaxis.get_major_locator().set_params(integer=True)

    def draw_response(self, response: Mapping[str, Mapping[str, Array]]) -> None:
        """Draws Im chi(w) in the third row, beside Re C(t), or Re chi(w) if there are no times."""
        left, right = self._axes[4:6]
        frequency = label("omega", self._unit)
        inverse = f"  [1/{self._unit}]"
        for number, (name, parts) in enumerate(response.items()):
            shown = (parts["omega"] >= 0) & (parts["omega"] <= np.ptp(self._window) / 2)
            omega, chi, error = (parts[key][shown] for key in ("omega", "chi", "chi_error"))
            left.plot(omega, chi.imag, label=plain(name))
            draw_band(left, omega, chi.imag, error, f"C{number}")
            if "time" in parts:
                time = parts["time"]
                correlation = parts["C_time"].real
                right.plot(time, correlation)
                if "C_time_error" in parts:  # older results lack it
                    draw_band(right, time, correlation, parts["C_time_error"], f"C{number}")
                right.set(xlabel=label("time", self._unit), ylabel="Re C")
            else:
                right.plot(omega, chi.real)
                right.set(xlabel=frequency, ylabel=f"Re χ(ω){inverse}")
        left.set(xlabel=frequency, ylabel=f"Im χ(ω){inverse}")
        left.legend()

    def draw_cell(
        self, sites: list[tuple[RealGrid, Array, Array]], ligands: Mapping[str, Array] | None
    ) -> None:
        """Draws the spectra of a cell's sites and of its ligands in the last row.

        Each site has omega, A and its error. Spin down lies below the axis, if it differs.
        """
        left, right = self._axes[-2:]
        named = [(left, f"site {number}", *site) for number, site in enumerate(sites, 1)]
        if ligands is None:
            right.set_visible(False)
        else:
            named.append((right, "ligands", ligands["omega"], ligands["A"], 0 * ligands["A"]))
        for number, (axis, name, omega, spectrum, error) in enumerate(named):
            shown = (omega >= self._window[0]) & (omega <= self._window[1])
            spins = spectrum[:, shown].sum(axis=2)
            bands = error[:, shown].sum(axis=2)
            colour = f"C{number % 10}"
            signs = (1,) if np.allclose(*spins) else (1, -1)
            for sign, own, band in zip(signs, spins, bands, strict=False):
                axis.plot(omega[shown], sign * own, colour, label=name if sign > 0 else None)
                draw_band(axis, omega[shown], sign * own, np.minimum(band, own.max()), colour)
            self._label(axis, "omega", "A")
            axis.legend()

    def set_title(self, observables: Mapping[str, Any], pair_error: Array, converged: bool) -> None:
        """Writes T, the filling and the double occupancy with its error above the panels."""
        title = (
            f"T = {observables['temperature']:.4g},  n = {observables['filling']:.4f},  "
            f"⟨n↑n↓⟩ = {np.mean(observables['double_occupancy']):.5f} ± {np.max(pair_error):.0e}"
        )
        self.figure.suptitle(title if converged else f"NOT CONVERGED:  {title}")
