"""The static transport coefficients with their errors by source, so that a run can refine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import SOURCES, combined
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.results.conductivity.conduction import Conduction
from heom_mpi.results.conductivity.thermal import band_edge, thermal_window
from heom_mpi.results.result import Result

# These two pass through zero. Below this size, in k_B / |e| and in a site's volume over |e|, the
# accuracy bounds their absolute error.
LEAST_SIZES = {"thermopower": 0.1, "hall": 0.1}
OF_THE_BATH = ("smoothing", "fit", "modes", "mesh")  # the sources that change Delta(w)
FINER = 0.5  # times the spacing of the bubble's grids, if they take half of the error allowed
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
        value=found.values[name], parts={"truncation": error}, least_size=LEAST_SIZES.get(name, 0.0)
    )
    if causes["grids"] > allowed:
        reason = "the grids of the transport's own sum cannot resolve this scattering rate"
        return replace(whole, parts={"data": error}, hopeless=reason)
    if causes["mu"] > allowed and _is_in_gap(found.result, shells[0]):
        reason = "the filling leaves mu open within the gap; give model.mu"
        return replace(whole, parts={"data": error}, hopeless=reason)
    if not 0 < error < np.inf:  # it is exact, or a first rung has nothing to be compared with
        return whole
    rates, bath, mu = (
        _scaled(shares, causes[cause]) for cause, shares in _shares(found, shells).items()
    )
    parts = {
        s: float(np.linalg.norm([own.get(s, 0) for own in (rates, bath, mu)])) for s in SOURCES
    }
    parts["data"] += causes["grids"]
    is_on_real_axis = bath["smoothing"] > rates.get("smoothing", 0.0)
    return replace(whole, parts=dict(_scaled(parts, error)), is_on_real_axis=is_on_real_axis)


def _is_in_gap(result: Result, shell: Approximation) -> bool:
    """Returns whether the edges of a gap have fixed mu, and not its few thermal carriers."""
    electrons = result.observables["cell_filling"]
    is_whole = abs(electrons - round(electrons)) <= result.error["cell_filling"]
    return bool(is_whole and shell.budget.parts["fixed_point"]["mu"] > OPEN_MU * band_edge(result))


def _shares(found: Conduction, shells: Sequence[Approximation]) -> dict[str, Shares]:
    """Returns each source's part of the causes rates, bath and mu, each up to a common factor.

    They are its errors of Im Sigma and of A where the current flows, and that of the occupations.
    """
    temperature = found.result.observables["temperature"]

    def mean(omega: RealGrid) -> Callable[[Array], float]:
        currents = sum(np.abs(own(omega)[:, 0]) for own in found.uncertainty.spectra)
        weights = currents * thermal_window(omega, temperature) * np.gradient(omega)
        return lambda errors: float(weights @ errors.sum(axis=1))

    rates, bath, mu = (dict.fromkeys(SOURCES, 0.0) for _ in range(3))
    for shell in shells:
        on_contour = mean(shell.contour.real)
        on_axis = mean(shell.dense[0])
        # Next to a pole of Sigma its error is huge and harmless, so each frequency counts alike.
        total = shell.budget.errors()["scattering"] + 1e-300
        for source, part in shell.budget.parts.items():
            rates[source] += on_contour(part["scattering"] / total)
            mu[source] += float(part["occupations"].sum())
        for source in OF_THE_BATH:
            bath[source] += on_axis(shell.band[source])
    return {"rates": rates, "bath": bath, "mu": mu}


def _scaled(shares: Shares, total: float) -> Shares:
    """Returns the shares times the factor with which they combine to the ``total``."""
    whole = float(combined(shares)) or 1.0
    return {source: total * share / whole for source, share in shares.items()}
