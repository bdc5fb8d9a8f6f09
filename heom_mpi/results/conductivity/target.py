"""``solver.resistivity_accuracy``: the resistivity's error as a target of the refinement."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import SOURCES, combined
from heom_mpi.accuracy.targets import Target
from heom_mpi.physics.bath.pade import fermi
from heom_mpi.results.conductivity.conduction import conduction
from heom_mpi.results.result import Result


def resistivity_target(result: Result, shells: Sequence[Approximation], bound: float) -> Target:
    """Returns the target that bounds the resistivity's relative error.

    The error is the one that ``conduction`` reports. The sources share it as in a Drude metal,
    where sigma = sum_f int dw (-f') A / gamma with the scattering rate gamma = -Im Sigma. So each
    source's share is sum_f int dw (-f') A dgamma / gamma^2, with its own dgamma.
    """
    found = conduction(result, np.zeros(0))
    total = float(found.error["resistivity"] / found.values.resistivity)
    target = partial(Target, key="resistivity_accuracy", bound=bound, total=total)
    shares = dict.fromkeys(SOURCES, 0.0)
    if found.of_grids >= bound * found.values.resistivity:
        reason = "the grids of the transport's own sum cannot resolve this scattering rate"
        return target(settled=total, sizes=shares, hopeless=reason)
    for shell in shells:
        omega = shell.contour.real
        values = shell.budget.values
        filled = fermi(omega, shell.solution.problem.temperature)
        rates = np.abs(values["scattering"]) + shell.budget.errors()["scattering"]
        weights = (filled * (1 - filled) * np.gradient(omega))[:, None] * values["spectrum"]
        for source, part in shell.budget.parts.items():
            shares[source] += float(np.nansum(np.abs(weights) * part["scattering"] / rates**2))
    whole = float(combined(shares)) or 1.0
    shared = total if np.isfinite(total) else 1.0  # a first rung may have no estimate
    sizes = {source: shared * share / whole for source, share in shares.items()}
    settled = total * float(combined(shares | {"fixed_point": 0.0})) / whole
    return target(settled=settled, sizes=sizes)
