"""Turn a solver's outcome into a result."""

from dataclasses import fields
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy import checks
from heom_mpi.accuracy.band import band_sizes
from heom_mpi.accuracy.budget import combined
from heom_mpi.accuracy.outcome import INFINITESIMAL, Outcome, Step
from heom_mpi.analysis.observables import observables
from heom_mpi.analysis.result import Matsubara, Result
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.spectra import solved_points

UNFINISHED = "the run has not finished"


def result_of(outcome: Outcome, omega: Array | None = None) -> Result:
    """The finished result, on an adaptive grid or on the user's."""
    solution, accuracy = outcome.solution, outcome.settings.accuracy
    (dense, values), band = outcome.dense, combined(outcome.band)
    found = checks.violations(solution, outcome.energy, accuracy, dense, values[:, 0])
    judged, failed = checks.judged(found, max(accuracy, outcome.budget.total))
    if omega is not None:
        dense, values, band = omega, outcome.on_real_axis(omega), _interpolated(omega, dense, band)
    count = int(np.clip(3 * solution.problem.reach / solution.problem.temperature, 256, 4096))
    result = _result(outcome, dense, values, band, count, (*outcome.misses, *failed))
    result.checks.update(judged)
    result.error["spectrum_budget"] = band_sizes(outcome.band, outcome.energy)[0]
    result.details.update(_solver_details(solution))
    return result


def interim_result(outcome: Outcome) -> Result:
    """A quick look at a running job, on the contour that the solver watches."""
    z = outcome.contour + 1j * INFINITESIMAL * outcome.energy
    band = outcome.budget.errors()["spectrum"]
    return _result(outcome, z.real, outcome.functions(z, True), band, 32, (UNFINISHED,))


def _result(
    outcome: Outcome,
    omega: Array,
    values: Array,
    band: Array,
    count: int,
    problems: tuple[str, ...],
) -> Result:
    solution, errors = outcome.solution, outcome.budget.errors()
    frequencies = np.pi * solution.problem.temperature * (2 * np.arange(count) + 1)
    on_axis = outcome.functions(solution.problem.fermi_level + 1j * frequencies, False)
    numbers, uncertain = observables(outcome)
    anchors = np.log(outcome.matsubara.imag)
    for name in ("G", "Sigma"):
        uncertain[name] = _by_spin(_interpolated(np.log(frequencies), anchors, errors[name]))
    uncertain["A"] = band.reshape(len(omega), 2, -1).swapaxes(0, 1)
    uncertain["budget"] = outcome.budget.sizes
    details: dict[str, Any] = {"energy_scale": outcome.energy, "slowest_mode": outcome.slowest_mode}
    half = values.shape[-1] // 2
    if values[:, 0, :half, half:].any():
        details["spin_mixing"] = {"G": values[:, 0], "Sigma": values[:, 1]}

    def functions(stacked: Array) -> dict[str, Array]:
        return {name: _by_spin(stacked[:, k]) for k, name in enumerate(("G", "Sigma", "Delta"))}

    return Result(
        omega=omega,
        **functions(values),
        matsubara=Matsubara(omega=frequencies, **functions(on_axis)),
        observables=numbers,
        error=uncertain,
        checks={},
        problems=problems,
        history={
            f.name: np.array([getattr(s, f.name) for s in outcome.history]) for f in fields(Step)
        },
        response={},
        details=details,
    )


def _by_spin(matrices: Array) -> Array:
    half = matrices.shape[-1] // 2
    return np.array([matrices[:, :half, :half], matrices[:, half:, half:]])


def _interpolated(x: Array, nodes: Array, values: Array) -> Array:
    if not np.isfinite(values).all():
        return np.full((len(x), *values.shape[1:]), np.inf)
    return np.apply_along_axis(lambda column: np.interp(x, nodes, column), 0, values)


def _solver_details(solution: Solution) -> dict[str, Any]:
    points = {
        name: {
            "z": solved_points(spectrum.table),
            "value": spectrum.table[:, 1],
            "residual": spectrum.table[:, 2].real,
            "iterations": spectrum.table[:, 3].real.astype(int),
            "fallback": spectrum.table[:, 4].real.astype(int),
            "curve_error": spectrum.error,
        }
        for name, spectrum in solution.spectra.items()
    }
    fits = {
        f"block {block} bath {number}": {
            "flavours": np.array(solution.plan.structure.blocks[block]),
            "poles": np.concatenate([fit.lorentzians.poles for fit in part.fits]),
            "amplitudes": {str(k): fit.lorentzians.amplitudes for k, fit in enumerate(part.fits)},
            "error": max(fit.error for fit in part.fits),
            "smoothing": part.smoothing,
            "pade_order": part.pade_order,
            "weights": part.weights[: part.needed],
        }
        for block, parts in enumerate(solution.environment.parts)
        for number, part in parts.items()
        if part.fits
    }
    hierarchy = {
        ("cap" if solution.plan.truncation.whole else "level"): solution.rung,
        "unknowns": int(solution.size.unknowns),
        "method": solution.method,
        "ranks_per_group": solution.plan.group_size,
        "steady_state_residual": solution.steady.residual,
        "density_matrix": solution.density,
    }
    return {"points": points, "fit": fits, "hierarchy": hierarchy}
