"""A transient as a result's ``dynamics``, and the result of a run that has solved nothing else."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from heom_mpi.accuracy.approximation import Step
from heom_mpi.accuracy.transient import Transient
from heom_mpi.heom.dynamics.measurement import STANDARD, Curves
from heom_mpi.results.result import FINAL, Matsubara, Result

# The entries of ``dynamics`` that a user's observable may not be named after.
RESERVED = ("time", *STANDARD, "drives", "budget", "hierarchy")


def transient_result(transient: Transient) -> Result:
    """Returns the result of a transient alone. It has no spectra, and the observables of t = 0."""
    problem = transient.measurement.experiment.problem
    values, errors = _observables_at(0, transient.curves, transient.errors())
    if transient.mu_error is not None:
        errors["mu"] = transient.mu_error
    nothing = np.zeros((2, 0, problem.model.orbitals, problem.model.orbitals), dtype=complex)
    no_spectra: dict[str, Any] = dict.fromkeys(("G", "Sigma", "Delta"), nothing)
    no_spectra["omega"] = np.zeros(0)
    history = transient.history
    result = Result(
        **no_spectra,
        matsubara=Matsubara(**no_spectra),
        observables={"temperature": problem.temperature, "mu": history[-1].mu} | values,
        error=errors | {"A": nothing.real[..., 0], "G": nothing.real, "budget": transient.sizes},
        checks={},
        problems=(),
        history={f.name: np.array([getattr(s, f.name) for s in history]) for f in fields(Step)},
        details={"energy_scale": problem.energy_scale, "hierarchy": _hierarchy(transient)},
    )
    return with_transient(result, transient)


def with_transient(result: Result, transient: Transient) -> Result:
    """Returns the result with the transient at the user's times, and with its last values."""
    experiment = transient.measurement.experiment
    times = experiment.times
    rows = np.searchsorted(experiment.measured_times, times)
    bands = transient.errors()
    dynamics: dict[str, Any] = {"time": times}
    for name, curve in transient.curves.items():
        dynamics |= {name: curve[rows], f"{name}_error": bands[name][rows]}
    dynamics["drives"] = drives = {drive.label: np.zeros(len(times)) for drive in experiment.drives}
    for drive in experiment.drives:
        drives[drive.label] += [drive.waveform(time) for time in times]
    dynamics |= {"budget": transient.sizes, "hierarchy": _hierarchy(transient)}
    values, errors = _observables_at(-1, transient.curves, bands)
    names = {final: final.removeprefix("final_") for final in FINAL}
    return replace(
        result,
        dynamics=dynamics,
        observables=result.observables | {final: values[name] for final, name in names.items()},
        error=result.error | {final: errors[name] for final, name in names.items()},
        problems=(*result.problems, *transient.misses),
    )


def _hierarchy(transient: Transient) -> dict[str, float]:
    """Returns the depth and the size of the last rung."""
    return transient.truncation.stored() | {"unknowns": int(transient.unknowns)}


def _observables_at(row: int, curves: Curves, bands: Curves) -> tuple[dict[str, Any], ...]:
    """Returns the observables at one time, and their errors."""
    values, errors = ({name: each[name][row] for name in STANDARD} for each in (curves, bands))
    up, down = values["occupations"].sum(axis=1)
    values |= {"filling": up + down, "magnetization": up - down}
    errors |= dict.fromkeys(("filling", "magnetization"), errors["occupations"].sum())
    return values, errors
