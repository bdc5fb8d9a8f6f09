"""Figures. They are built without pyplot, so that no global state changes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from heom_mpi._types import Array
from heom_mpi.analysis.result import Result, spectral_window
from heom_mpi.analysis.transport import Carrier, Transport, momentum_resolved


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * columns, height * rows), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def plain(text: str) -> str:
    """Users' text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def distinct_flavours(result: Result) -> list[tuple[int, int, str]]:
    """Spin, orbital and label of each spectrum that differs from those before it."""
    spectra, found = result.A, list[tuple[int, int]]()
    for spin, orbital in np.ndindex(2, spectra.shape[2]):
        if not any(np.allclose(spectra[s, :, o], spectra[spin, :, orbital]) for s, o in found):
            found.append((spin, orbital))
    spins, orbitals = (any(part) for part in zip(*found, strict=True))
    return [(s, o, f"{f'orbital {o} ' * orbitals}{'↑↓'[s] * spins}") for s, o in found]


def overview(result: Result) -> Figure:
    figure, axes = panels(2 + bool(result.response), 2)
    lower, upper = spectral_window(result)
    shown = (result.omega >= lower) & (result.omega <= upper)
    omega, flavours = result.omega[shown], distinct_flavours(result)
    for number, (spin, orbital, label) in enumerate(flavours):
        color = f"C{number}"
        spectrum, band = (part[spin, shown, orbital] for part in (result.A, result.error["A"]))
        axes[0].plot(omega, spectrum, color=color, label=label, linewidth=1.2)
        if np.isfinite(band).all():
            axes[0].fill_between(
                omega, spectrum - band, spectrum + band, color=color, alpha=0.3, lw=0
            )
        sigma = result.Sigma[spin, shown, orbital, orbital]
        axes[1].plot(omega, sigma.imag, color=color, label="Im" if number == 0 else None)
        axes[1].plot(omega, sigma.real, "--", color=color, label="Re" if number == 0 else None)
        green = result.matsubara.G[spin, :20, orbital, orbital].imag
        error = np.nan_to_num(result.error["G"][spin, :20, orbital, orbital], posinf=0)
        axes[2].errorbar(result.matsubara.omega[:20], green, error, fmt="o-", ms=3, color=color)
    sizes = np.abs(result.Sigma[:, shown]).max(axis=(0, 2, 3))
    usual = 8 * np.median(np.interp(np.linspace(lower, upper, 200), omega, sizes))
    if sizes.max() > usual > 0:  # a pole would flatten everything else
        axes[1].set_ylim(-usual, usual)
    axes[0].set(xlabel="ω", ylabel="A(ω), with its error band", xlim=(lower, upper))
    axes[1].set(xlabel="ω", ylabel="Σ(ω)", xlim=(lower, upper))
    axes[2].set(xlabel="ωₙ", ylabel="Im G(iωₙ)")
    axes[1].legend()
    if len(flavours) > 1:
        axes[0].legend()
    _draw_history(axes[3], result.history)
    if result.response:
        _draw_response(axes[4:], result, upper - lower)
    pairs = np.mean(result.observables["double_occupancy"])
    title = (
        f"T = {result.observables['temperature']:.4g},  n = {result.observables['filling']:.4f},  "
    )
    title += f"⟨n↑n↓⟩ = {pairs:.5f} ± {np.max(result.error['double_occupancy']):.0e}"
    figure.suptitle(title if result.converged else f"NOT CONVERGED:  {title}")
    return figure


def _draw_history(axis: Any, history: dict[str, Array]) -> None:
    for key, label in (("residual", "residual of the loop"), ("error", "estimated error")):
        known = np.isfinite(history[key]) & (history[key] > 0)
        if known.any():
            axis.semilogy(history["iteration"][known], history[key][known], "o-", ms=3, label=label)
            axis.legend()
    axis.set(xlabel="iteration")
    axis.xaxis.get_major_locator().set_params(integer=True)


def _draw_response(axes: Any, result: Result, reach: float) -> None:
    for name, parts in result.response.items():
        shown = (parts["omega"] >= 0) & (parts["omega"] <= reach / 2)
        omega, chi, error = (parts[key][shown] for key in ("omega", "chi", "chi_error"))
        axes[0].plot(omega, chi.imag, label=plain(name))
        if np.isfinite(error).all():
            axes[0].fill_between(omega, chi.imag - error, chi.imag + error, alpha=0.3, lw=0)
        timed = "time" in parts
        axes[1].plot(*((parts["time"], parts["C_time"].real) if timed else (omega, chi.real)))
        axes[1].set(xlabel="t" if timed else "ω", ylabel="Re C(t)" if timed else "Re χ(ω)")
    axes[0].set(xlabel="ω", ylabel="Im χ(ω)")
    axes[0].legend()


def transport_figure(result: Result, carriers: Sequence[Carrier], found: Transport) -> Figure:
    figure, axes = panels(1, 2, height=3.8)
    lower, upper = spectral_window(result)
    axes[0].plot(np.append(0, found.frequencies), np.append(found.conductivity, found.optical))
    axes[0].set(xlabel="Ω", ylabel="σ(Ω) in e²/ħ · a²⁻ᵈ", xlim=(0, upper - lower), yscale="log")
    axes[0].set_ylim(bottom=1e-4 * found.optical.max())
    ends = np.array([carrier.phi.nodes[[0, -1]] for carrier in carriers])
    energies, omega = np.linspace(ends.min(), ends.max(), 300), np.linspace(lower, upper, 400)
    spectrum = momentum_resolved(carriers, omega, energies)
    ceiling = np.percentile(spectrum, 99.5)
    image = axes[1].pcolormesh(energies, omega, spectrum, vmin=0, vmax=ceiling, rasterized=True)
    axes[1].set(xlabel="ε, from the band's center", ylabel="ω")
    figure.colorbar(image, label="A(ε, ω)")
    return figure


def sweep_figure(
    columns: dict[str, Array], keys: Sequence[str], quantities: Sequence[str], as_map: bool
) -> Figure:
    """Curves along the first key, one for each value of the others, or a map over two keys."""
    figure, axes = panels(-(-len(quantities) // 2), min(2, len(quantities)))
    for axis, quantity in zip(axes, quantities, strict=False):
        if as_map:
            (x, column), (y, row) = (
                np.unique(columns[key], return_inverse=True) for key in keys[:2]
            )
            image = np.full((len(y), len(x)), np.nan)
            image[row, column] = np.where(columns["converged"], columns[quantity], np.nan)
            figure.colorbar(axis.pcolormesh(x, y, image, shading="nearest"), label=quantity)
            axis.set(xlabel=keys[0], ylabel=keys[1])
        else:
            _draw_curves(axis, columns, keys, quantity)
    for axis in axes[len(quantities) :]:
        axis.remove()
    return figure


def _draw_curves(axis: Any, columns: dict[str, Array], keys: Sequence[str], quantity: str) -> None:
    x, y = columns[keys[0]], columns[quantity]
    if x.dtype.kind not in "if":
        x = np.array([plain(str(value)) for value in x])
    labels = np.array(
        [", ".join(f"{k} = {columns[k][row]}" for k in keys[1:]) for row in range(len(x))]
    )
    errors = np.nan_to_num(columns.get(f"{quantity}_error", np.zeros(len(x))), posinf=0)
    for label in dict.fromkeys(labels):
        chosen = labels == label
        axis.errorbar(
            x[chosen], y[chosen], errors[chosen], fmt="o-", ms=3, label=plain(label) or None
        )
    doubtful = ~columns["converged"] & np.isfinite(y)
    if doubtful.any():
        axis.plot(x[doubtful], y[doubtful], "rx", ms=9, label="not converged")
    axis.set(xlabel=keys[0], ylabel=quantity)
    if axis.get_legend_handles_labels()[0]:
        axis.legend(fontsize="small")
