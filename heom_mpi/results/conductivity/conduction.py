"""The transport of a result with its error, which comes from that of Sigma and from the grids."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array
from heom_mpi.dmft.band_matrix_map import BandMatrixMap
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.errors import InputError
from heom_mpi.physics.lattice.geometry import Geometry
from heom_mpi.results.conductivity.bubble import Bubble, ClosedForm, SumOverK
from heom_mpi.results.conductivity.carriers import has_own_bands
from heom_mpi.results.conductivity.thermal import NAMES, coefficients, moments_of
from heom_mpi.results.conductivity.uncertainty import (
    Uncertainty,
    scattering_error,
    scattering_faster,
)
from heom_mpi.results.crystal import Crystal, lattice_of, own_bands
from heom_mpi.results.labels import lattice_table
from heom_mpi.results.result import Result

QUANTITIES = NAMES[1:]  # for which a run can refine
COARSER = 1.6  # times the spacing of the grids, on which changes are measured
NOISY_RATE = 1e-4  # of the energy scale: a free model's Sigma has less
FREE_RATE = 1e-10  # of the energy scale, in place of that noise
# With particle-hole symmetry, Re G(i w_n) vanishes to the first share of |G|. The two sides of the
# Fermi level then cancel to the second share, which is as far as a sum over k is symmetric.
SYMMETRIC = (1e-7, 1e-2)
LOWEST = 32  # Matsubara frequencies, which every result has
ORDERS = {"neel": "Néel order", "charge": "charge order"}


def require_quantity(name: str, problem: object, order: str, crystal: Crystal | None) -> None:
    """Refuses, before it is solved, a problem that would not have this one of the QUANTITIES."""
    if not isinstance(problem, LatticeProblem):
        raise InputError("needs a [lattice]")
    has_bands = bool(own_bands(problem.lattice)) and not (crystal and crystal.mixed)
    lattice = problem.lattice
    # A square or cubic lattice gets its crystal only from the result.
    is_cubic = isinstance(lattice, BandMatrixMap) and any(
        getattr(band, "dimensions", 1) > 1 for band in lattice.plain.bands
    )
    _require_transport(order, crystal, has_bands or is_cubic, None)
    if name == "hall" and (reason := _why_no_hall(crystal)):
        raise InputError(reason)
    if name == "thermal_conductivity" and problem.is_quadratic:
        raise InputError("without interaction the thermal conductivity is infinite")


def _require_transport(
    order: str, crystal: Crystal | None, has_bands: bool, axis: int | None
) -> None:
    """Refuses a lattice whose current along a Cartesian axis cannot be computed.

    ``has_bands`` says whether each orbital has a band of its own.
    """
    if order in ORDERS:
        raise InputError(f"transport with {ORDERS[order]} is not supported")
    if crystal is None:
        if not has_bands:
            raise InputError(
                "no basis makes Sigma diagonal, so transport needs a lattice with momenta"
            )
        return
    geometry = Geometry(crystal.model)
    if not _has_hopping_along(geometry, axis):
        raise InputError("no hopping leads along that direction")
    geometry.require_positions(axis)


def _why_no_hall(crystal: Crystal | None) -> str | None:
    """Returns why such a lattice has no Hall coefficient, or None if it has one."""
    if crystal is None:
        return None
    geometry = Geometry(crystal.model)
    if geometry.dimensions < 2:
        return "a chain has no Hall coefficient"
    try:
        for axis in range(3):
            if _has_hopping_along(geometry, axis):
                geometry.require_positions(axis)
    except InputError as error:
        return f"the Hall coefficient is not known, since {error}"
    return None


def _has_hopping_along(geometry: Geometry, axis: int | None) -> bool:
    """Returns whether electrons move along a Cartesian axis."""
    return bool(np.abs(geometry.bonds_along(axis) * geometry.model.hoppings).max() > 1e-9)


@dataclass(frozen=True, eq=False)
class Conduction:
    """The transport of a lattice's ``result``, along a Cartesian ``axis`` or the lattice's first.

    ``vectors`` replace the lattice vectors, and ``spacing`` multiplies the steps of all grids. The
    Hall coefficient is among the ``values`` if it is ``with_hall``, and the lattice has one.
    """

    result: Result
    axis: int | None = None
    vectors: Array | None = None
    with_hall: bool = True
    spacing: float = 1.0

    def __post_init__(self) -> None:
        order = lattice_of(self.result)["order"]
        _require_transport(order, self.crystal, has_own_bands(self.result), self.axis)

    @cached_property
    def crystal(self) -> Crystal | None:
        """Returns the result's crystal, or None if its lattice has no momenta."""
        return Crystal.of(self.result, self.vectors)

    @cached_property
    def _lacks_hoppings(self) -> bool:
        """Returns whether the lattice has hoppings that a result of release 0.1.0 has not kept."""
        kind = lattice_table(self.result.details).get("kind")
        return self.crystal is None and kind in ("t2g", "wannier90")

    @cached_property
    def _no_hall(self) -> str | None:
        """Returns why there is no Hall coefficient, or None if there is one."""
        if self._lacks_hoppings:
            return "the Hall coefficient needs the hoppings, which this result lacks; run it again"
        return _why_no_hall(self.crystal)

    @cached_property
    def _is_free(self) -> bool:
        """Returns whether nothing scatters the carriers of separate bands."""
        result = self.result
        model = json.loads(result.details.get("config", "{}")).get("model", {})
        is_quadratic = not (np.any(model.get("U", 1)) or np.any(model.get("J", 0)))
        is_noise = np.median(np.abs(result.Sigma).max(axis=(0, 2, 3))) < NOISY_RATE * self._scale
        return bool(is_quadratic and is_noise and has_own_bands(result))

    @property
    def _scale(self) -> float:
        """Returns the result's energy scale."""
        return self.result.details["energy_scale"]

    @cached_property
    def _scattered(self) -> Result:
        """Returns the result, with a tiny constant rate if it has none."""
        result = self.result
        if not self._is_free:
            return result

        def constant(sigma: Array) -> Array:
            return 0 * sigma - 1j * FREE_RATE * self._scale * np.eye(sigma.shape[-1])

        details = dict(result.details)
        if "spin_mixing" in details:
            details["spin_mixing"] = {"Sigma": constant(details["spin_mixing"]["Sigma"])}
        return replace(result, Sigma=constant(result.Sigma), details=details)

    @cached_property
    def bubble(self) -> Bubble:
        """Returns the bubble from which the values come."""
        keys: dict[str, Any] = {"given": self.result, "crystal": self.crystal, "axis": self.axis}
        kind = ClosedForm if has_own_bands(self.result) else SumOverK
        return kind(spacing=self.spacing, with_hall=self.with_hall and not self._no_hall, **keys)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """Returns what the result's errors do to the coefficients, on coarser grids."""
        return Uncertainty(replace(self.bubble, spacing=COARSER * self.spacing), self._scattered)

    @cached_property
    def _moments(self) -> Array:
        """Returns the bubble's moments, with a row for each range of frequencies."""
        spectra = self.bubble.static(self._scattered)
        return moments_of(spectra, self.result.observables["temperature"])

    @cached_property
    def _computed(self) -> Array:
        """Returns the coefficients as the bubble gives them."""
        return coefficients(self._moments.sum(axis=0), self.result.observables["temperature"])

    @cached_property
    def _exact(self) -> dict[str, float]:
        """Returns the coefficients that a symmetry fixes, or the lack of any scattering."""
        exact = {}
        if self._is_free:
            exact = {"conductivity": np.inf, "resistivity": 0.0, "thermal_conductivity": np.inf}
        sites = self.result.sites
        green = sum(np.einsum("swmm->w", site.matsubara.G[:, :LOWEST]) for site in sites)
        if np.abs(np.real(green)).max() < SYMMETRIC[0] * np.abs(green).max():
            for name, column in (("thermopower", 0), ("hall", -1)):
                moments = self._moments[:, column]
                if abs(moments.sum()) <= SYMMETRIC[1] * np.abs(moments).sum():
                    exact[name] = 0.0
        return exact

    @cached_property
    def values(self) -> dict[str, float]:
        """Returns the static coefficients, by their ``NAMES``."""
        pairs = zip(NAMES, self._computed, strict=False)
        return {name: float(self._exact.get(name, value)) for name, value in pairs}

    @cached_property
    def _has_errors(self) -> bool:
        """Returns whether the error of Sigma is known, which on a first rung it is not."""
        return all(np.isfinite(scattering_error(site)).all() for site in self.result.sites)

    @cached_property
    def causes(self) -> dict[str, dict[str, float]]:
        """Returns each coefficient's error from each cause: those of ``Uncertainty``, and grids."""
        uncertainty = self.uncertainty
        none = np.zeros_like(self._computed)
        errors = {"rates": none + np.inf, "bath": none, "mu": none, "grids": none}
        if not self.bubble.is_resolved:
            errors |= {"rates": none, "grids": none + np.inf}
        elif self._has_errors:
            errors = {
                "rates": uncertainty.of_levels() if self._is_free else uncertainty.of_rates(),
                "bath": none if self._is_free else uncertainty.of_bath(),
                "mu": uncertainty.of_mu(),
                "grids": np.abs(uncertainty.values - self._computed),
            }
        return {
            name: {
                cause: 0.0 if name in self._exact else float(e[n]) for cause, e in errors.items()
            }
            for n, name in enumerate(self.values)
        }

    @cached_property
    def error(self) -> dict[str, float]:
        """Returns each coefficient's absolute error. That from the rates adds linearly."""
        return {
            name: own["rates"] + float(np.linalg.norm([own["bath"], own["mu"], own["grids"]]))
            for name, own in self.causes.items()
        }

    def optics(self, frequencies: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Returns sigma(W) as "optical", its "f_sum" and "f_sum_expected"; and then their errors.

        The ``frequencies`` must be positive and ascending.
        """

        def evaluated(bubble: Bubble, result: Result) -> Array:
            found = bubble.optics(result, frequencies)
            static = self._computed[0] if not self._is_free else 0.0
            return np.append(
                found, trapezoid(np.append(static, found[:-1]), np.append(0, frequencies))
            )

        values = evaluated(self.bubble, self._scattered)
        errors = values + np.inf
        if self._has_errors:
            coarser = self.uncertainty.bubble
            base = evaluated(coarser, self._scattered)
            faster = evaluated(coarser, scattering_faster(self._scattered))
            errors = np.hypot(values - base, faster - base)
        places: dict[str, slice | int] = {"optical": slice(-2), "f_sum": -1, "f_sum_expected": -2}
        return {n: values[i] for n, i in places.items()}, {n: errors[i] for n, i in places.items()}

    @property
    def notes(self) -> list[str]:
        """Returns a sentence for each assumption, and for each number that lacks or is doubtful."""
        kind = lattice_table(self.result.details).get("kind")
        notes = []
        if kind == "wannier90" and self.crystal:
            notes += Geometry(self.crystal.model).assumptions()
        elif kind == "wannier90":
            notes.append(
                "this result has no hoppings, so the lattice vectors are assumed to be orthonormal "
                "and interband terms are left out; run it again for those"
            )
        elif kind == "dos":
            notes.append("a table has no velocities, so they are taken as on the Bethe lattice")
        if self._no_hall:
            notes.append(self._no_hall)
        elif not self.with_hall:
            notes.append("hopping mixes the bands, so the Hall coefficient is slow; --hall adds it")
        if self._is_free:
            notes.append("without interaction nothing scatters; the ratios have a constant rate")
        if not self.bubble.is_resolved:
            notes.append(
                "the scattering rate is too small to resolve, so the conductivity is too low"
            )
        elif self.error["resistivity"] > self.values["resistivity"]:
            notes.append(
                "the resistivity is below its own error; ask for it in response.quantities"
            )
        return notes
