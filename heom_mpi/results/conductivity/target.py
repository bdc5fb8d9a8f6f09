"""The static transport coefficients with their errors by source, so that a run can refine."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import SOURCES
from heom_mpi.accuracy.estimate import Estimate, apportioned
from heom_mpi.results.conductivity.conduction import Conduction
from heom_mpi.results.conductivity.thermal import band_edge
from heom_mpi.results.result import Result

# These two pass through zero. Below this size, in k_B / |e| and in a site's volume over |e|, the
# accuracy bounds their absolute error.
LEAST_SIZES = {"thermopower": 0.2, "hall": 0.2}
OF_THE_BATH = ("smoothing", "fit", "modes", "mesh")  # the sources that change Delta(w)
FINER = 0.5  # times the spacing of the bubble's grids, if they take half of the error allowed
WIDEST_GAP = 25  # in T, to the nearest band; beyond it Sigma would have to be good to 1e-6
OPEN_MU = 0.01  # of the distance to the bands; a loop that leaves mu so open has put it in a gap

Shares = dict[str, float]  # of an error, by source


def transport_estimates(
    result: Result, shells: Sequence[Approximation], bounds: Mapping[str, float]
) -> dict[str, Estimate]:
    """Returns the coefficients that have ``bounds`` on their relative errors, by name.

    Their errors are those of ``Conduction``, with each cause shared among the budget's sources.
    """

    def allowed(found: Conduction, name: str) -> float:
        return bounds[name] * max(abs(found.values[name]), LEAST_SIZES.get(name, 0.0))

    found = Conduction(result, with_hall="hall" in bounds)
    if any(allowed(found, name) / 2 < found.causes[name]["grids"] < np.inf for name in bounds):
        found = replace(found, spacing=FINER)
    return {name: _estimate(found, name, shells, allowed(found, name)) for name in bounds}


def _estimate(
    found: Conduction, name: str, shells: Sequence[Approximation], allowed: float
) -> Estimate:
    """Returns one coefficient's estimate, if an absolute error of so much is ``allowed``."""
    error = found.error[name]
    causes = found.causes[name]
    whole = Estimate(
        value=found.values[name],
        parts={"truncation": error},
        least_size=LEAST_SIZES.get(name, 0.0),
        hopeless=_why_hopeless(found, causes, shells[0], allowed),
    )
    if not 0 < error < np.inf:  # it is exact, or a first rung has nothing to be compared with
        return whole
    rates, bath, mu = (apportioned(causes[c], own) for c, own in _shares(found, shells).items())
    sizes = {s: math.hypot(*(own.get(s, 0) for own in (rates, bath, mu))) for s in SOURCES}
    sizes["data"] += causes["grids"]
    is_on_real_axis = bool(bath.get("smoothing", 0) > rates.get("smoothing", 0))
    return replace(whole, parts=apportioned(error, sizes), is_on_real_axis=is_on_real_axis)


def _why_hopeless(
    found: Conduction, causes: Mapping[str, float], shell: Approximation, allowed: float
) -> str | None:
    """Returns why no refinement would bring these errors within the ``allowed`` one, or None."""
    result = found.result
    edge = band_edge(result)
    if causes["grids"] > allowed:
        return "the grids of the transport's own sum cannot resolve this scattering rate"
    is_noise = found.causes["resistivity"]["rates"] > found.values["resistivity"]
    if is_noise and edge > WIDEST_GAP * result.observables["temperature"]:
        return "the gap is so wide that the errors of Sigma carry more current than its edges"
    electrons = result.observables["cell_filling"]
    is_whole = abs(electrons - round(electrons)) <= result.error["cell_filling"]
    is_open = is_whole and shell.budget.parts["fixed_point"]["mu"] > OPEN_MU * edge
    if is_open and causes["mu"] > allowed:
        return "the filling leaves mu open within the gap; give model.mu"
    return None


def _shares(found: Conduction, shells: Sequence[Approximation]) -> dict[str, Shares]:
    """Returns each source's part of the causes rates, bath and mu, each up to a common factor.

    They are its errors of Im Sigma and of A where the current flows, and that of the occupations.
    """
    mean = found.uncertainty.mean
    rates, bath, mu = (dict.fromkeys(SOURCES, 0.0) for _ in range(3))
    for shell in shells:
        # Next to a pole of Sigma its error is huge and harmless, so each frequency counts alike.
        total = shell.budget.errors()["scattering"] + 1e-300
        for source, part in shell.budget.parts.items():
            rates[source] += mean(shell.contour.real, (part["scattering"] / total).sum(axis=1))
            mu[source] += float(part["occupations"].sum())
        for source in OF_THE_BATH:
            bath[source] += mean(shell.dense[0], shell.band[source].sum(axis=1))
    return {"rates": rates, "bath": bath, "mu": mu}
