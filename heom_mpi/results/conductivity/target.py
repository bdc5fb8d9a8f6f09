"""The resistivity's error by source, so that a run can refine for it."""

from collections.abc import Sequence

import numpy as np

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import SOURCES, combined
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.results.conductivity.conduction import conduction
from heom_mpi.results.result import Result


def resistivity_estimate(result: Result, shells: Sequence[Approximation], bound: float) -> Estimate:
    """Returns the resistivity with its error, for a ``bound`` on the relative error.

    The error is the one that ``conduction`` reports. The sources share it as in a Drude metal,
    where sigma = sum_f int dw (-f') A / gamma with the scattering rate gamma = -Im Sigma. So each
    source's share is sum_f int dw (-f') A dgamma / gamma^2, with its own dgamma.
    """
    found = conduction(result, np.zeros(0))
    value = found.values.resistivity
    error = float(found.error["resistivity"])
    if found.of_grids >= bound * value:
        reason = "the grids of the transport's own sum cannot resolve this scattering rate"
        return Estimate(value=value, parts={"data": error}, hopeless=reason)
    if not np.isfinite(error):  # a first rung has nothing to be compared with
        return Estimate(value=value, parts={"truncation": error})
    shares = dict.fromkeys(SOURCES, 0.0)
    for shell in shells:
        omega = shell.contour.real
        values = shell.budget.values
        filled = fermi(omega, shell.solution.problem.temperature)
        rates = np.abs(values["scattering"]) + shell.budget.errors()["scattering"]
        weights = (filled * (1 - filled) * np.gradient(omega))[:, None] * values["spectrum"]
        for source, part in shell.budget.parts.items():
            shares[source] += float(np.nansum(np.abs(weights) * part["scattering"] / rates**2))
    whole = float(combined(shares))
    if not whole:
        return Estimate(value=value, parts={"truncation": error})
    return Estimate(value=value, parts={s: error * share / whole for s, share in shares.items()})
