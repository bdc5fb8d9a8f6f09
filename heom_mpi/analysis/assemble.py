"""Turn a solver's outcome into a result."""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from heom_mpi._types import Array
from heom_mpi.analysis import checks, grid
from heom_mpi.analysis.observables import observables
from heom_mpi.analysis.result import Matsubara, Result
from heom_mpi.impurity.ladder import worst
from heom_mpi.impurity.outcome import Outcome, Step
from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.solution import Solution, causal

INFINITESIMAL = 1e-11  # of the energy scale: gives undamped poles a width that the grid can find
UNFINISHED = "the run has not finished"


def result_of(outcome: Outcome, settings: Settings, omega: Array | None = None) -> Result:
    """The finished result, on an adaptive grid or on the user's."""
    problem, energy = outcome.solution.problem, outcome.energy

    def on_real_axis(omega: Array) -> Array:
        # A result at a given level is reported as it is, faults included.
        return _functions(outcome, omega + 1j * INFINITESIMAL * energy, settings.level is None)

    dense, values = grid.refined(
        on_real_axis,
        grid.base_grid(problem.temperature, problem.fermi_level, problem.reach, 1200),
        typical=np.array([0.1 / energy, energy, energy, 1 / energy]),
        tolerance=np.array([min(0.3 * settings.accuracy, 1e-3), 0.02, 0.02, np.inf]),
        finest=np.array([1e-4 * settings.accuracy, 1e-3 * energy**2, 1e-4 * energy**2, np.inf]),
    )
    found = checks.violations(outcome, dense, values[:, 0], values[:, 3])
    judged, failed = checks.judged(found, max(settings.accuracy, worst(outcome.errors, energy)))
    if omega is not None:
        dense, values = omega, on_real_axis(omega)
    count = int(np.clip(3 * problem.reach / problem.temperature, 256, 4096))
    result = _result(outcome, dense, values, count, (*outcome.misses, *failed))
    result.checks.update(judged)
    for name in ("filling", "occupations"):
        result.error[name] = np.maximum(result.error[name], found.get("filling", 0.0))
    result.details.update(_solver_details(outcome.solution))
    return result


def interim_result(outcome: Outcome) -> Result:
    """A quick look at a running job, on the contour that the solver watches."""
    z = outcome.contour + 1j * INFINITESIMAL * outcome.energy
    return _result(outcome, z.real, _functions(outcome, z, True), 32, (UNFINISHED,))


def _functions(outcome: Outcome, z: Array, make_causal: bool) -> Array:
    """The reported G, Sigma and Delta, and the hierarchy's own G, along axis 1."""
    own = outcome.solution.green(z)
    sigma = outcome.solution.self_energy(z, own)
    sigma = causal(sigma) if make_causal else sigma
    return np.stack([outcome.dress(z, sigma), sigma, outcome.hybridization(z, sigma), own], axis=1)


def _result(
    outcome: Outcome, omega: Array, values: Array, count: int, problems: tuple[str, ...]
) -> Result:
    solution, errors = outcome.solution, outcome.errors
    frequencies = np.pi * solution.problem.temperature * (2 * np.arange(count) + 1)
    on_axis = _functions(outcome, solution.problem.fermi_level + 1j * frequencies, False)
    numbers, uncertain = observables(outcome)
    anchors = np.log(outcome.matsubara.imag)
    for name in ("G", "Sigma"):
        uncertain[name] = _by_spin(_interpolated(np.log(frequencies), anchors, errors[name]))
    # The two Gs differ by what the fit, the smoothing and the loop leave on the real axis.
    mismatch = np.abs(np.diagonal(values[:, 0] - values[:, 3], axis1=1, axis2=2).imag) / np.pi
    band = _interpolated(omega, outcome.contour.real, errors["spectrum"])
    band += maximum_filter1d(mismatch, 15, axis=0) / (1 - np.clip(outcome.slowest_mode, 0, 0.8))
    band += max(s.error for s in solution.spectra.values()) / (np.pi * outcome.energy)
    uncertain["A"] = band.reshape(len(omega), 2, -1).swapaxes(0, 1)
    history = {
        f.name: np.array([getattr(s, f.name) for s in outcome.history]) for f in fields(Step)
    }
    details: dict[str, Any] = {"energy_scale": outcome.energy, "slowest_mode": outcome.slowest_mode}
    half = values.shape[-1] // 2
    if values[:, 0, :half, half:].any():
        details["spin_mixing"] = {"G": values[:, 0], "Sigma": values[:, 1]}
    green, sigma, delta = (_by_spin(values[:, part]) for part in range(3))
    imaginary = Matsubara(frequencies, *(_by_spin(on_axis[:, part]) for part in range(3)))
    return Result(
        omega,
        green,
        sigma,
        delta,
        imaginary,
        numbers,
        uncertain,
        {},
        problems,
        history,
        {},
        details,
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
            "z": spectrum.table[:, 0],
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
        "density_matrix": solution.steady.density,
    }
    return {"points": points, "fit": fits, "hierarchy": hierarchy}
