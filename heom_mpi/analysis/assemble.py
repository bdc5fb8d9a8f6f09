"""Turn an approximation into a result."""

from dataclasses import fields
from typing import Any

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.accuracy.approximation import Approximation, Step
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.error_band import band_sizes
from heom_mpi.accuracy.given_data import bath_origins
from heom_mpi.analysis.basis import UsersBasis
from heom_mpi.analysis.observables import observables
from heom_mpi.analysis.result import Matsubara, Result
from heom_mpi.frequencies.points import ATTEMPT, ERROR, ITERATIONS, RESIDUAL, VALUE, solved_points
from heom_mpi.solve.solution import Solution

UNFINISHED = "the run has not finished"
# Matsubara frequencies to report: per reach / T, their range, and in a running job's file. More
# give other programs a longer tail, in a larger file.
MATSUBARA_PER_REACH, MATSUBARA_RANGE, INTERIM_MATSUBARA = 3, (256, 4096), 32


def result_of(approximation: Approximation, omega: RealGrid | None = None) -> Result:
    """The finished result, on an adaptive grid or on the user's."""
    if approximation.is_coarse:
        return _coarse_result(approximation)
    solution = approximation.solution
    (dense, values), band = approximation.dense, combined(approximation.band)
    judged, failed = approximation.checked
    if omega is not None:
        dense, values, band = (
            omega,
            approximation.on_real_axis(omega),
            _interpolated(omega, dense, band),
        )
    count = _matsubara_count(solution)
    result = _result(approximation, dense, values, band, count, (*approximation.misses, *failed))
    result.checks.update(judged)
    result.error["spectrum_budget"] = band_sizes(approximation.band, approximation.energy_scale)[0]
    result.details.update(_solver_details(solution, UsersBasis(approximation.basis)))
    return result


def interim_result(approximation: Approximation) -> Result:
    """A quick look at a running job, on the contour that the solver watches."""
    return _result(approximation, *_on_contour(approximation), INTERIM_MATSUBARA, (UNFINISHED,))


def _coarse_result(approximation: Approximation) -> Result:
    """Returns a lattice's result with its spectra on the contour, which takes few sums over k."""
    solution = approximation.solution
    count = _matsubara_count(solution)
    result = _result(approximation, *_on_contour(approximation), count, approximation.misses)
    result.details.update(_solver_details(solution, UsersBasis(approximation.basis)))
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
    widened, approximation = approximation.limit is not None, approximation.limit or approximation
    solution, basis = approximation.solution, UsersBasis(approximation.basis)
    errors = basis.errors(approximation.budget.errors())
    frequencies: Array = np.pi * solution.problem.temperature * (2 * np.arange(count) + 1)
    on_axis = approximation.functions(solution.problem.fermi_level + 1j * frequencies, False)
    values, on_axis, band = basis.matrices(values), basis.matrices(on_axis), basis.band(band)
    numbers, uncertain = observables(approximation)
    nodes = np.log(approximation.matsubara.imag)
    for name in ("G", "Sigma"):
        uncertain[name] = _by_spin(_interpolated(np.log(frequencies), nodes, errors[name]))
    scattering = _interpolated(omega, approximation.contour.real, basis.band(errors["scattering"]))
    for name, columns in (("A", band), ("scattering", scattering)):
        uncertain[name] = columns.reshape(len(omega), 2, -1).swapaxes(0, 1)
    uncertain["budget"] = approximation.budget.sizes
    details: dict[str, Any] = {
        "energy_scale": approximation.energy_scale,
        "fermi_level": solution.problem.fermi_level,
        "slowest_mode": approximation.slowest_mode,
    }
    if origins := bath_origins(solution.problem):
        details["bath"] = {name: own | {"widened": widened} for name, own in origins.items()}
    half = values.shape[-1] // 2
    if values[:, 0, :half, half:].any():
        details["spin_mixing"] = _named(values) | {"matsubara": _named(on_axis)}

    def functions(stacked: Array) -> dict[str, Any]:
        return {name: _by_spin(matrices) for name, matrices in _named(stacked).items()}

    return Result(
        omega=omega,
        **functions(values),
        matsubara=Matsubara(omega=frequencies, **functions(on_axis)),
        observables=numbers,
        error=uncertain,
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
    return {name: stacked[:, k] for k, name in enumerate(("G", "Sigma", "Delta"))}


def _by_spin(matrices: Array) -> Array:
    half = matrices.shape[-1] // 2
    return np.array([matrices[:, :half, :half], matrices[:, half:, half:]])


def _interpolated(x: Array, nodes: Array, values: Array) -> Array:
    if not np.isfinite(values).all():
        return np.full((len(x), *values.shape[1:]), np.inf)
    return np.apply_along_axis(lambda column: np.interp(x, nodes, column), 0, values)


def _solver_details(solution: Solution, basis: UsersBasis) -> dict[str, Any]:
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
        "density_matrix": basis.density(solution.density),
    }
    return {"points": points, "fit": fits, "hierarchy": hierarchy}
