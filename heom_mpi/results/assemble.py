"""Turns the latest solution and its error budget into the result that users get."""

from dataclasses import fields
from typing import Any

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.accuracy.approximation import Approximation, Step
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.error_band import band_sizes, bath_shift, interpolated
from heom_mpi.accuracy.given_data import bath_origins
from heom_mpi.heom.frequencies.points import (
    ATTEMPT,
    ERROR,
    ITERATIONS,
    RESIDUAL,
    VALUE,
    solved_points,
)
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.results.basis import UsersBasis
from heom_mpi.results.observables import observables
from heom_mpi.results.result import Matsubara, Result

UNFINISHED = "the run has not finished"  # the one problem of a running job's result
# How many Matsubara frequencies to report. More give other programs a longer tail, in larger files.
MATSUBARA_PER_REACH = 3  # times the problem's reach over T
MATSUBARA_RANGE = (256, 4096)
INTERIM_MATSUBARA = 32  # in a running job's file


def result_of(approximation: Approximation, omega: RealGrid | None = None) -> Result:
    """Returns one impurity's finished result, on an adaptive grid or on the user's ``omega``."""
    if approximation.is_coarse:
        return _coarse_result(approximation)
    solution = approximation.solution
    dense, values = approximation.dense
    band = combined(approximation.band)
    checks, failed = approximation.checked
    if omega is None:
        omega = dense
    else:
        values = approximation.on_real_axis(omega)
        band = interpolated(omega, dense, band)
    count = _matsubara_count(solution)
    result = _result(approximation, omega, values, band, count, (*approximation.misses, *failed))
    result.checks.update(checks)
    result.error["spectrum_budget"] = band_sizes(approximation.band, approximation.energy_scale)[0]
    result.details.update(_solver_details(approximation))
    if approximation.embedding is not None:
        result.details["bath_shift"] = _bath_shift(approximation, omega, values)
    return result


def _bath_shift(approximation: Approximation, omega: RealGrid, values: Array) -> Array:
    """Returns each flavour's ``bath_shift`` in the user's basis, indexed (spin, w, orbital)."""
    shift = bath_shift(
        approximation.solution, approximation.just_above(omega), *values.swapaxes(0, 1)[1:]
    )
    return np.diagonal(_by_spin(UsersBasis.of(approximation).matrices(shift)), axis1=2, axis2=3)


def interim_result(approximation: Approximation) -> Result:
    """Returns a running job's result, with broadened spectra on the contour and without checks."""
    return _result(approximation, *_on_contour(approximation), INTERIM_MATSUBARA, (UNFINISHED,))


def _coarse_result(approximation: Approximation) -> Result:
    """Returns a lattice's result with its spectra on the contour, which takes few sums over k."""
    solution = approximation.solution
    count = _matsubara_count(solution)
    result = _result(approximation, *_on_contour(approximation), count, approximation.misses)
    result.details.update(_solver_details(approximation))
    return result


def _on_contour(approximation: Approximation) -> tuple[RealGrid, Array, Array]:
    """Returns the contour's frequencies, the reported functions there, and the error of A."""
    z = approximation.just_above(approximation.contour)
    return z.real, approximation.functions(z, True), approximation.budget.errors()["spectrum"]


def _matsubara_count(solution: Solution) -> int:
    """Returns the number of Matsubara frequencies that a finished result reports."""
    needed = MATSUBARA_PER_REACH * solution.problem.reach / solution.problem.temperature
    return int(np.clip(needed, *MATSUBARA_RANGE))


def _result(
    approximation: Approximation,
    omega: RealGrid,
    values: Array,
    band: Array,
    count: int,
    problems: tuple[str, ...],
) -> Result:
    """Returns a result in the user's basis, as yet without checks and the solver's details.

    ``values`` has G, Sigma and Delta at ``omega`` along axis 1, and ``band`` is the error of A
    there. ``count`` is the number of Matsubara frequencies. If sharp levels were widened, all but
    ``values`` and ``band`` comes from the extrapolation to zero width.
    """
    widened = approximation.limit is not None
    if approximation.limit is not None:
        approximation = approximation.limit
    solution = approximation.solution
    basis = UsersBasis.of(approximation)
    errors = basis.errors(approximation.budget.errors())
    frequencies: Array = np.pi * solution.problem.temperature * (2 * np.arange(count) + 1)
    on_matsubara = approximation.functions(solution.problem.fermi_level + 1j * frequencies, False)
    on_matsubara = basis.matrices(on_matsubara)
    solved_basis = basis.details(approximation, values[:, 0], band)
    values = basis.matrices(values)
    band = basis.band(band)
    numbers, reported_errors = observables(approximation)
    nodes = np.log(approximation.matsubara.imag)
    for name in ("G", "Sigma"):
        reported_errors[name] = _by_spin(interpolated(np.log(frequencies), nodes, errors[name]))
    # An error that varies over pi T is that much larger on the axis than on the contour.
    contour = approximation.contour - solution.problem.fermi_level
    lowered = 1 + contour.imag / np.hypot(contour.real, frequencies[0])
    scattering = basis.band(errors["scattering"]) * lowered[:, None]
    scattering = interpolated(omega, approximation.contour.real, scattering)
    for name, columns in (("A", band), ("scattering", scattering)):
        reported_errors[name] = columns.reshape(len(omega), 2, -1).swapaxes(0, 1)
    reported_errors["budget"] = approximation.budget.sizes
    details: dict[str, Any] = {
        "energy_scale": approximation.energy_scale,
        "fermi_level": solution.problem.fermi_level,
        "slowest_mode": approximation.slowest_mode,
    }
    if origins := bath_origins(solution.problem):
        details["bath"] = {name: own | {"widened": widened} for name, own in origins.items()}
    if solved_basis:
        details["solved_basis"] = solved_basis
    half = values.shape[-1] // 2
    if values[:, 0, :half, half:].any():
        details["spin_mixing"] = _named(values) | {"matsubara": _named(on_matsubara)}

    def functions(stacked: Array) -> dict[str, Any]:
        return {name: _by_spin(matrices) for name, matrices in _named(stacked).items()}

    return Result(
        omega=omega,
        **functions(values),
        matsubara=Matsubara(omega=frequencies, **functions(on_matsubara)),
        observables=numbers,
        error=reported_errors,
        checks={},
        problems=problems,
        history={
            f.name: np.array([getattr(s, f.name) for s in approximation.history])
            for f in fields(Step)
        },
        response={},
        details=details,
    )


def _named(stacked: Array) -> dict[str, Any]:
    """Returns the three functions along axis 1 under their names."""
    return {name: stacked[:, k] for k, name in enumerate(("G", "Sigma", "Delta"))}


def _by_spin(matrices: Array) -> Array:
    """Returns the two spin-diagonal blocks, indexed (spin, frequency, orbital, orbital)."""
    half = matrices.shape[-1] // 2
    return np.array([matrices[:, :half, :half], matrices[:, half:, half:]])


def _solver_details(approximation: Approximation) -> dict[str, Any]:
    """Returns the result's groups ``/points``, ``/fit`` and ``/hierarchy``.

    For sharp levels the density matrix is that of zero width, as all averages are.
    """
    solution = approximation.solution
    density = (approximation.limit or approximation).solution.density
    points = {
        name: {
            "z": solved_points(spectrum.table),
            "value": spectrum.table[:, VALUE],
            "residual": spectrum.table[:, RESIDUAL].real,
            "error": spectrum.table[:, ERROR].real,
            "iterations": spectrum.table[:, ITERATIONS].real.astype(int),
            "fallback": spectrum.table[:, ATTEMPT].real.astype(int),
            "curve_error": spectrum.error,
        }
        for name, spectrum in solution.spectra.items()
    }
    fits = {
        f"block {block} bath {lead.reservoir}": {
            "flavours": np.array(solution.equations.structure.blocks[block]),
            "poles": np.concatenate([fit.lorentzians.poles for fit in lead.fits]),
            "amplitudes": {str(k): fit.lorentzians.amplitudes for k, fit in enumerate(lead.fits)},
            "error": max(fit.error for fit in lead.fits),
            "smoothing": lead.smoothing,
            "pade_order": lead.pade_order,
            "weights": part.weights[: part.needed],
        }
        for block, part in enumerate(solution.environment.parts)
        for lead in part.leads
        if lead.fits
    }
    hierarchy = {
        **solution.truncation.stored(),
        "unknowns": int(solution.unknowns),
        "method": solution.method,
        "ranks_per_group": solution.equations.group_size,
        "steady_state_residual": solution.steady.residual,
        "density_matrix": UsersBasis.of(approximation).density(density),
    }
    return {"points": points, "fit": fits, "hierarchy": hierarchy}
