"""The transport of a result, with its error: what the error of Sigma and the grids change."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.analysis.crystal import Crystal, lattice_of
from heom_mpi.analysis.labels import lattice_table
from heom_mpi.analysis.result import Result, spectral_window
from heom_mpi.conductivity.interband import Interband
from heom_mpi.conductivity.transport import Transport, carriers_of, transport
from heom_mpi.errors import InputError
from heom_mpi.lattice.geometry import Geometry
from heom_mpi.lattice.zone_sum import Zone

QUANTITIES = ("conductivity", "resistivity", "thermopower", "f_sum", "f_sum_expected", "optical")
TO_REAL_AXIS = 1.5  # multiplies the error of Sigma(i w_0), which is a mean over the thermal window
COARSER = 1.6  # times the spacing of the grids, on which changes are measured
TAILS = 0.3  # of the spectrum's width, on each side of it

# From a change of zeta, the spacing and the frequencies.
Calculator = Callable[[ArrayFunction, float, Array], Transport]


@dataclass(frozen=True, eq=False, kw_only=True)
class Conduction:
    """``error`` has the ``QUANTITIES``. ``microohm_cm`` is the resistivity's unit, if known."""

    values: Transport
    error: dict[str, Array]
    microohm_cm: float | None
    notes: list[str]


def conduction(result: Result, frequencies: Array, axis: int | None = None) -> Conduction:
    lattice, crystal = lattice_of(result), Crystal.of(result)
    if lattice["order"] == "neel":
        raise InputError("transport in a Néel state is not supported")
    geometry = Geometry(crystal.model) if crystal else None
    if geometry and not np.abs(geometry.bonds_along(axis) * geometry.model.hoppings).max() > 1e-9:
        raise InputError("no hopping leads along that direction")
    is_summed = crystal is not None and (crystal.mixed or "transport_function" not in lattice)
    calculate = (_summed if is_summed else _closed)(result, axis)
    values = calculate(np.zeros_like, 1.0, frequencies)
    error = _errors(calculate, values, _sigma_error(result), COARSER if is_summed else 1.0, result)
    notes = _assumptions(result, geometry)
    if is_summed and not all(part.is_resolved for _, part in _parts(result, axis)):
        notes.append("the scattering rate is too small to resolve, so the conductivity is too low")
        error |= {name: np.array(np.inf) for name in ("conductivity", "resistivity")}
    elif error["resistivity"] > values.resistivity:
        notes.append("the scattering rate is below its own error; tighten solver.accuracy")
    unit = geometry.microohm_cm if geometry else None
    return Conduction(values=values, error=error, microohm_cm=unit, notes=notes)


def _assumptions(result: Result, geometry: Geometry | None) -> list[str]:
    if lattice_table(result.details).get("kind") != "wannier90":
        return []
    if geometry is None:
        return [
            "this result has no hoppings, so the lattice vectors are assumed to be orthonormal "
            "and interband terms are left out; run it again for those"
        ]
    return geometry.assumptions()


def _closed(result: Result, axis: int | None) -> Calculator:
    carriers = carriers_of(result, axis)

    def calculate(change: ArrayFunction, _: float, frequencies: Array) -> Transport:
        changed = [replace(c, zeta=c.zeta + change(c.omega)) for c in carriers]
        return transport(changed, result.observables["temperature"], frequencies)

    return calculate


def _parts(result: Result, axis: int | None) -> list[tuple[int, Interband]]:
    crystal, (lower, upper) = Crystal.of(result), spectral_window(result)
    assert crystal is not None
    window = lower - TAILS * (upper - lower), upper + TAILS * (upper - lower)
    keys = {"window": window, "temperature": result.observables["temperature"], "axis": axis}
    zone = Zone(crystal.model)
    return [(s.count, Interband(zone=zone, zeta=s.zeta, **keys)) for s in crystal.sectors(result)]


def _summed(result: Result, axis: int | None) -> Calculator:
    parts, temperature = _parts(result, axis), result.observables["temperature"]

    def calculate(change: ArrayFunction, spacing: float, frequencies: Array) -> Transport:
        moments, optical, expected = np.zeros(2), np.zeros(len(frequencies)), 0.0
        for count, part in parts:

            def zeta(omega: Array, own: ArrayFunction = part.zeta) -> Array:
                values = own(omega)
                return values + np.multiply.outer(change(omega), np.eye(values.shape[-1]))

            found = replace(part, zeta=zeta, spacing=spacing).transport(frequencies)
            moments += count * found.conductivity * np.array([1, -found.thermopower * temperature])
            optical += count * found.optical
            expected += count * found.f_sum_expected
        return Transport.of(moments, temperature, frequencies, optical, expected)

    return calculate


def _sigma_error(result: Result) -> ArrayFunction:
    """That at i w_0, less where G is larger; and the share of Im Sigma by which A is uncertain."""
    lowest = TO_REAL_AXIS * result.error["Sigma"][:, 0].max()
    green = np.abs(np.diagonal(result.G, axis1=2, axis2=3)).max(axis=(0, 2))
    scale = np.abs(result.matsubara.G[:, 0]).max()
    rate = np.abs(np.diagonal(result.Sigma, axis1=2, axis2=3).imag).min(axis=(0, 2))
    band, spectrum = result.error["A"].sum(axis=(0, 2)), np.abs(result.A).sum(axis=(0, 2))
    error = lowest * (scale / np.maximum(green, scale)) ** 2 + rate * band / np.maximum(
        spectrum, band
    )
    return lambda omega: np.interp(omega, result.omega, error)


def _errors(
    calculate: Calculator, values: Transport, sigma: ArrayFunction, spacing: float, result: Result
) -> dict[str, Array]:
    """From a faster scattering, one that is faster above the Fermi level only, and a shift."""
    frequencies, temperature = values.frequencies, result.observables["temperature"]
    if not np.isfinite(sigma(np.zeros(1))).all():
        return {name: np.inf + 0 * np.asarray(getattr(values, name)) for name in QUANTITIES}
    base = values if spacing == 1 else calculate(np.zeros_like, spacing, frequencies)
    faster = calculate(lambda w: 1j * sigma(w), spacing, frequencies)
    shifted = calculate(sigma, spacing, frequencies[:0])
    skew = calculate(
        lambda w: 1j * sigma(w) * (1 + np.tanh(w / temperature)), spacing, frequencies[:0]
    )
    error = {}
    for name in QUANTITIES:
        others = [values, faster] + [shifted, skew] * (name in QUANTITIES[:3])
        changes = [getattr(other, name) - getattr(base, name) for other in others]
        error[name] = np.hypot(changes[0], np.abs(changes[1:]).max(axis=0))
    # A slower scattering would raise the conductivity by more than a faster one lowers it.
    error["conductivity"] = error["resistivity"] * values.conductivity**2
    return error
