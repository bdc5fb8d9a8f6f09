"""The transport of a result with its error, which comes from that of Sigma and from the grids."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.errors import InputError
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.physics.lattice.zone_sum import Zone
from heom_mpi.results.conductivity.interband import Interband
from heom_mpi.results.conductivity.transport import (
    Transport,
    carriers_of,
    transport,
    transport_functions,
)
from heom_mpi.results.crystal import Crystal, lattice_of
from heom_mpi.results.labels import lattice_table
from heom_mpi.results.result import Result, spectral_window

STATIC_QUANTITIES = ("conductivity", "resistivity", "thermopower")
QUANTITIES = (*STATIC_QUANTITIES, "f_sum", "f_sum_expected", "optical")
TO_REAL_AXIS = 1.5  # multiplies the error of Sigma(i w_0), which is a mean over the thermal window
COARSER = 1.6  # times the spacing of the grids, on which changes are measured
TAILS = 0.3  # of the spectrum's width, on each side of it

# Takes a result, a factor on the grids' spacing, and the optical frequencies.
Calculator = Callable[[Result, float, Array], Transport]


@dataclass(frozen=True, eq=False, kw_only=True)
class Conduction:
    """A result's transport coefficients with their errors."""

    values: Transport
    error: dict[str, Array]  # absolute, for each of the QUANTITIES
    of_grids: float  # the part of the resistivity's error that no better Sigma would remove
    microohm_cm: float | None  # the resistivity's unit, if the lattice's lengths are known
    notes: list[str]  # assumptions and warnings for the user


def conduction(result: Result, frequencies: Array, axis: int | None = None) -> Conduction:
    """Returns the transport of a lattice's result, with its optics at these ``frequencies``.

    ``axis`` is the Cartesian direction of the current, or None for the lattice's first axis. If
    each orbital has a transport function, the integral over band energies is done in closed form.
    Otherwise the bubble is summed over k.
    """
    lattice = lattice_of(result)
    crystal = Crystal.of(result)
    if lattice["order"] == "neel":
        raise InputError("transport in a Néel state is not supported")
    if crystal is None and "transport_function" not in lattice:
        raise InputError("no basis makes Sigma diagonal, so transport needs a lattice with momenta")
    geometry = Geometry(crystal.model) if crystal else None
    if geometry:
        if not np.abs(geometry.bonds_along(axis) * geometry.model.hoppings).max() > 1e-9:
            raise InputError("no hopping leads along that direction")
        geometry.require_positions(axis)
    is_summed = crystal is not None and (crystal.mixed or "transport_function" not in lattice)
    calculate = _sum_over_k(result, axis) if is_summed else _closed_form(result, axis)
    values = calculate(result, 1.0, frequencies)
    has_grid = is_summed or "model" in lattice
    spacing = COARSER if has_grid else 1.0
    base = calculate(result, spacing, frequencies) if has_grid else values
    error = _errors(calculate, values, base, spacing, result)
    of_grids = abs(base.resistivity - values.resistivity)
    notes = _assumptions(result, geometry)
    if is_summed and not all(part.is_resolved for _, part in _spin_sectors(result, axis)):
        notes.append("the scattering rate is too small to resolve, so the conductivity is too low")
        error |= {name: np.array(np.inf) for name in ("conductivity", "resistivity")}
        of_grids = np.inf
    elif error["resistivity"] > values.resistivity:
        notes.append("the scattering rate is below its own error; set solver.resistivity_accuracy")
    unit = geometry.microohm_cm if geometry else None
    return Conduction(values=values, error=error, of_grids=of_grids, microohm_cm=unit, notes=notes)


def _assumptions(result: Result, geometry: Geometry | None) -> list[str]:
    """Returns a sentence for each thing that was assumed about a Wannier model's geometry."""
    if lattice_table(result.details).get("kind") != "wannier90":
        return []
    if geometry is None:
        return [
            "this result has no hoppings, so the lattice vectors are assumed to be orthonormal "
            "and interband terms are left out; run it again for those"
        ]
    return geometry.assumptions()


def _closed_form(given: Result, axis: int | None) -> Calculator:
    """Returns the calculator for a lattice in which each orbital has a transport function."""
    functions = cache(partial(transport_functions, given, axis))
    temperature = given.observables["temperature"]

    def calculate(result: Result, spacing: float, frequencies: Array) -> Transport:
        return transport(carriers_of(result, functions(spacing)), temperature, frequencies)

    return calculate


def _spin_sectors(result: Result, axis: int | None) -> list[tuple[int, Interband]]:
    """Returns the sum over k of each spin sector, after the number of spins that it stands for."""
    crystal = Crystal.of(result)
    assert crystal is not None
    lower, upper = spectral_window(result)
    window = lower - TAILS * (upper - lower), upper + TAILS * (upper - lower)
    keys = {"window": window, "temperature": result.observables["temperature"], "axis": axis}
    zone = Zone(crystal.model)
    return [(s.count, Interband(zone=zone, zeta=s.zeta, **keys)) for s in crystal.sectors(result)]


def _sum_over_k(given: Result, axis: int | None) -> Calculator:
    """Returns the calculator that sums the bubble over k, with its interband terms."""
    temperature = given.observables["temperature"]

    def calculate(result: Result, spacing: float, frequencies: Array) -> Transport:
        moments = np.zeros(2)
        optical = np.zeros(len(frequencies))
        expected = 0.0
        for count, part in _spin_sectors(result, axis):
            found = replace(part, spacing=spacing).transport(frequencies)
            moments += count * found.conductivity * np.array([1, -found.thermopower * temperature])
            optical += count * found.optical
            expected += count * found.f_sum_expected
        return Transport.of(moments, temperature, frequencies, optical, expected)

    return calculate


def _scattering_error(site: Result) -> Array:
    """Returns the error of Im Sigma(w), indexed (spin, frequency, orbital).

    An older result has only the error of Sigma(i w_0), which then stands for all frequencies.
    """
    at_lowest = TO_REAL_AXIS * np.diagonal(site.error["Sigma"][:, :1], axis1=2, axis2=3)
    return site.error.get("scattering", at_lowest + np.zeros(site.A.shape))


def _changed(result: Result, factor: ArrayFunction) -> Result:
    """Returns the result with each orbital's Sigma(w) lowered by factor(w) times its error."""

    def changed(site: Result) -> Result:
        change = _scattering_error(site) * factor(site.omega)[:, None]
        details = site.details
        if "spin_mixing" in details:
            whole = details["spin_mixing"]["Sigma"] - _diagonal(np.hstack(list(change)))
            details = details | {"spin_mixing": {"Sigma": whole}}
        return replace(site, Sigma=site.Sigma - _diagonal(change), details=details)

    return replace(changed(result), _sites=tuple(map(changed, result.sites)))


def _diagonal(entries: Array) -> Array:
    """Returns diagonal matrices with the entries of the last axis."""
    return entries[..., None] * np.eye(entries.shape[-1])


def _errors(
    calculate: Calculator, values: Transport, base: Transport, spacing: float, result: Result
) -> dict[str, Array]:
    """Returns the error of each of the ``QUANTITIES``.

    Sigma is changed by its error in three ways: to a faster scattering, to one that is faster above
    the Fermi level only, and in its real part. The last two count only for the static quantities.
    Each is compared with the ``base``, which has the same ``spacing`` of the grids. The largest
    change is added in quadrature to that of the grids, ``values`` - ``base``.
    """
    frequencies = values.frequencies
    temperature = result.observables["temperature"]
    if not all(np.isfinite(_scattering_error(site)).all() for site in result.sites):
        return {name: np.inf + 0 * np.asarray(getattr(values, name)) for name in QUANTITIES}
    faster = calculate(_changed(result, lambda w: 1j + 0 * w), spacing, frequencies)
    displaced, skew = (
        calculate(_changed(result, factor), spacing, frequencies[:0])
        for factor in (np.ones_like, lambda w: 1j * (1 + np.tanh(w / temperature)))
    )
    error = {}
    for name in QUANTITIES:
        others = [values, faster]
        if name in STATIC_QUANTITIES:
            others += [displaced, skew]
        changes = [getattr(other, name) - getattr(base, name) for other in others]
        error[name] = np.hypot(changes[0], np.abs(changes[1:]).max(axis=0))
    # A slower scattering would raise the conductivity by more than a faster one lowers it.
    error["conductivity"] = error["resistivity"] * values.conductivity**2
    return error
