"""The figure of the optical conductivity, beside A(e, w)."""

import numpy as np
from matplotlib.figure import Figure

from heom_mpi._types import Array
from heom_mpi.results.conductivity.carriers import carriers_of, tables_of
from heom_mpi.results.conductivity.optics import momentum_resolved
from heom_mpi.results.crystal import lattice_of
from heom_mpi.results.labels import energy_unit, label
from heom_mpi.results.panels import draw_band, panels
from heom_mpi.results.result import Result, spectral_window


def transport_figure(
    result: Result, static: float, frequencies: Array, optical: Array, error: Array
) -> Figure:
    """Returns a figure of sigma(W) with its ``error``, and of A(e, w) if there is one energy e."""
    has_energy = "transport_function" in lattice_of(result)
    carriers = carriers_of(result, tables_of(result, None), result.omega) if has_energy else []
    figure, (optics, *others) = panels(1, 2 if carriers else 1, height=3.8)
    lower, upper = spectral_window(result)
    unit = energy_unit(result.details)
    optics.plot(np.append(0, frequencies), np.append(static, optical))
    draw_band(optics, frequencies, optical, error, "C0")
    optics.set(xlabel=f"Ω  [{unit}]", ylabel="σ(Ω)  [e²/ħ · a²⁻ᵈ]", yscale="log")
    optics.set(xlim=(0, upper - lower), ylim=(1e-4 * optical.max(), None))
    if not carriers:
        return figure
    (bands,) = others
    ends = np.array([carrier.phi.nodes[[0, -1]] for carrier in carriers])
    energies = np.linspace(ends.min(), ends.max(), 300)
    omega = np.linspace(lower, upper, 400)
    spectrum = momentum_resolved(carriers, omega, energies)
    ceiling = np.percentile(spectrum, 99.5)
    image = bands.pcolormesh(energies, omega, spectrum, vmin=0, vmax=ceiling, rasterized=True)
    bands.set(xlabel=f"ε, from the band's center  [{unit}]", ylabel=label("omega", unit))
    figure.colorbar(image, label=f"A(ε, ω)  [1/{unit}]")
    return figure
