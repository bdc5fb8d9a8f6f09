"""Numbers derived from a solution, and their errors."""

from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.currents import plain_flows
from heom_mpi.heom.steady.slow_states import largest_populations
from heom_mpi.physics.model import fock
from heom_mpi.results.basis import UsersBasis

SLOPE_STEP = 10  # divides T; a shorter step follows Re Sigma more closely, and its noise too
FLAT = 1e-3  # a slope that is only this positive is noise around zero


def observables(approximation: Approximation) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the observables and their absolute errors, per site, or indexed (spin, orbital).

    Z = 1 / (1 - Im Sigma(i w_0) / w_0), as QMC quotes it. ``Z_real_axis`` has the slope of Re Sigma
    at the Fermi level instead, and is 0 where that slope is positive, as in an insulator.
    """
    solution = approximation.solution
    basis = UsersBasis.of(approximation)
    errors = basis.errors(approximation.budget.errors())
    problem = solution.problem
    model = problem.model
    density = basis.density(solution.density)
    lowest = approximation.matsubara[0]
    one_body = model.one_body_density(solution.steady.density)
    occupations = basis.matrices(one_body).diagonal().real.reshape(2, -1)
    step = problem.temperature / SLOPE_STEP
    z = np.append(lowest, problem.fermi_level + np.array([-step, step]) + 1e-9j * step)
    sigma = solution.self_energy(z)
    regular = solution.without_bath_poles(z[1:], sigma[1:])
    is_at_pole = not np.array_equal(regular, sigma[1:], equal_nan=True)
    sigma = basis.matrices(np.concatenate([sigma[:1], regular]))
    at_lowest, below, above = np.diagonal(sigma, axis1=1, axis2=2).reshape(3, 2, -1)
    weight = 1 / (1 - at_lowest.imag / lowest.imag)
    slope = (above - below).real / (2 * step)
    of_levels, level_error = _level_energy(approximation, one_body, errors["occupations"])
    values = {
        "temperature": problem.temperature,
        "mu": approximation.mu,
        "filling": occupations.sum(),
        "occupations": occupations,
        "double_occupancy": fock.double_occupancy(density),
        "magnetization": occupations[0].sum() - occupations[1].sum(),
        "Z": weight,
        "Z_real_axis": _real_axis_weight(slope),
        "kinetic_energy": solution.kinetic_energy + of_levels,
        "potential_energy": np.trace(model.interaction @ solution.density).real,
    }
    # Sigma varies over pi T at the Fermi level, so that is how its errors tilt it.
    of_rate = basis.band(errors["scattering"])[np.abs(approximation.contour - lowest).argmin()]
    of_sigma = errors["Sigma"][0].diagonal().reshape(2, -1)
    tilt = np.hypot(of_sigma, of_rate.reshape(2, -1)) / lowest.imag
    tilted = np.array([_real_axis_weight(slope + sign * tilt) for sign in (-1, 1)])
    if is_at_pole:  # of the bath; it magnifies errors of the slope that no rung's contour shows
        tilted = np.array([*tilted, weight])
    # A huge U multiplies the error of a population that cannot be more than tiny.
    fullest = largest_populations(problem)
    most_pairs = fock.double_occupancy(basis.density(fullest)) + np.abs(values["double_occupancy"])
    most_energy = np.vdot(np.abs(model.interaction), np.abs(fullest))
    reported_errors = {
        "filling": errors["occupations"].sum(),
        "occupations": errors["occupations"].reshape(2, -1),
        "double_occupancy": np.minimum(errors["double_occupancy"], most_pairs),
        "magnetization": errors["occupations"].sum(),
        "Z": weight**2 * of_sigma / lowest.imag,
        "Z_real_axis": np.abs(tilted - values["Z_real_axis"]).max(axis=0),
        "kinetic_energy": errors["kinetic_energy"] + level_error,
        "potential_energy": min(
            errors["potential_energy"], most_energy + abs(values["potential_energy"])
        ),
    }
    if np.isfinite(approximation.compressibility):
        # In a gap the filling fixes mu only to within the gap.
        asked = min(errors["occupations"].sum() / approximation.compressibility, problem.reach)
        reported_errors["mu"] = float(np.hypot(errors["mu"], asked))
    if problem.has_currents:
        current = plain_flows(approximation)["current"]
        values["current"] = current.value
        reported_errors["current"] = current.error
    return values, reported_errors


def _real_axis_weight(slope: Array) -> Array:
    """Returns 1 / (1 - dRe Sigma / dw), or 0 where that slope is positive."""
    return np.where(slope < FLAT, 1 / (1 - np.minimum(slope, 0)), 0)


def _level_energy(
    approximation: Approximation, one_body: Array, errors: Array
) -> tuple[float, float]:
    """Returns sum_fg e_fg <a_f† a_g> for the levels e of a lattice's site, and its error.

    A Wannier file's mean level may be large, so it multiplies the given filling, if there is one.
    """
    levels = approximation.lattice_levels
    if levels is None:
        return 0.0, 0.0
    mean = levels.diagonal().real.mean()
    given = approximation.lattice_filling
    splitting = levels - mean * np.eye(len(levels))
    filling = np.trace(one_body).real if given is None else given
    energy = float(mean * filling + np.sum(splitting * one_body.T).real)
    if not np.isfinite(errors).all():
        return energy, 0.0
    of_mean = abs(mean) * errors.sum() if given is None else 0.0
    return energy, float(of_mean + np.abs(splitting).sum() * errors.max())
