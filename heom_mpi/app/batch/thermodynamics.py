"""Entropy and free energy of a cell, from its energy and filling along a sweep.

With K = E - mu N at a fixed mu, or K = E at a fixed filling, and the entropy S_0 at infinite T,

    S(beta) = S_0 + beta K(beta) - int_0^beta K dbeta'.

Along mu, the grand potential is -int N dmu from the empty band, and T S = E - mu N - Omega.
Both integrals need one continuous branch of states. A point that neither reaches gets the reason.
"""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import entr

from heom_mpi._types import Array
from heom_mpi.app.batch.monotonic import jumps, running_integral
from heom_mpi.app.batch.sweep import Point, follows
from heom_mpi.io.config.consistency import TEMPERATURES
from heom_mpi.results.result import ORDER_PARAMETERS, Result

TEMPERATURE_KEYS = {f"model.{key}" for key in TEMPERATURES}
MU_KEYS = {"model.mu", "model.filling", "model.cell_filling"}
# The most electrons per cell at the first point along mu. A gap below it would need a whole one.
DILUTE = 0.35
# The largest error, as a share of the entropy's range. More, to both sides, says next to nothing.
WIDEST = 0.25
MARKERS = ("filling", "double_occupancy", "Z", *ORDER_PARAMETERS)  # tell phases apart
APART = 2.0  # two solutions are two phases if they differ by this many times their errors

# The reasons for a missing entropy, as the column entropy_note gives them.
NOT_CONVERGED = "the point has not converged"
ALONE = "no other point that differs only in T, mu or the filling has converged"
OPEN_CELL = "the cell's electrons are not fixed; give model.cell_filling or model.mu"
JUMP = "the integral would cross a first-order jump, or a change too steep for these points"
COEXISTENCE = "the integral would cross a first-order transition, where two solutions coexist"
NOT_DILUTE = f"the sweep must begin near the empty band, below {DILUTE} electrons per cell"
MOVING_LEVELS = "the double counting from the bands changes with mu, and so does the Hamiltonian"
TOO_COARSE = "the error would be too large; add points toward {}, or tighten solver.accuracy"
IMPOSSIBLE = "the integral leaves the entropy's range, so the points miss a transition"


@dataclass(frozen=True)
class Entropy:
    """A point's entropy per cell with its error, or a ``note`` that says why it has none."""

    value: float = np.nan
    error: float = np.inf
    note: str = ""


def thermodynamics(
    points: Sequence[Point], results: Mapping[int, Result]
) -> dict[int, dict[str, Any]]:
    """Returns the thermodynamic columns of each point, by its number, from its best line.

    It returns none for a sweep that is not one of a lattice in T, mu or the filling.
    """
    keys = [key for key in points[0].values if key in TEMPERATURE_KEYS | MU_KEYS]
    if not keys or not any("total_energy" in result.observables for result in results.values()):
        return {}
    converged = {number: result for number, result in results.items() if result.converged}
    solved = [point for point in points if point.number in converged]
    coexisting = _coexisting(solved, converged)
    found: dict[int, list[Entropy]] = defaultdict(list)
    for key in keys:
        for line in lines_along(solved, key, by_direction=True):
            for number, entropy in _entropies_along(line, key, converged, coexisting).items():
                found[number].append(entropy)
    return {
        point.number: _columns(found[point.number], converged.get(point.number)) for point in points
    }


def _columns(candidates: list[Entropy], result: Result | None) -> dict[str, Any]:
    """Returns the most precise of a point's entropies and F = E - T S, or why there is none."""
    names = ("entropy", "entropy_error", "free_energy", "free_energy_error")
    best = min(candidates, key=lambda entropy: entropy.error, default=Entropy())
    if result is None or best.note:
        note = "; ".join(dict.fromkeys(entropy.note for entropy in candidates)) or NOT_CONVERGED
        return dict.fromkeys(names, np.nan) | {"entropy_note": note}
    temperature = result.observables["temperature"]
    free_energy = result.observables["total_energy"] - temperature * best.value
    free_error = result.error["total_energy"] + temperature * best.error
    values = (best.value, best.error, free_energy, free_error)
    return dict(zip(names, values, strict=True))


def lines_along(points: Sequence[Point], key: str, by_direction: bool) -> Iterable[list[Point]]:
    """Returns the lines along ``key``: the sets of points whose swept values differ in it alone.

    An accuracy that advances together with the key does not part them.
    """
    swept = {
        name: [p.values[name] for p in points] for name in (points[0].values if points else ())
    }
    along = {key} | {
        name
        for name, values in swept.items()
        if name.startswith(("solver.", "response."))
        and key in swept
        and follows(values, swept[key])
    }
    lines = defaultdict(list)
    for point in points:
        others = {name: value for name, value in point.values.items() if name not in along}
        lines[json.dumps([others, point.direction if by_direction else ""])].append(point)
    return lines.values()


def _phase_markers(results: Sequence[Result]) -> tuple[Array, Array]:
    """Returns the sites' observables that tell phases apart, and their errors, as (result, marker).

    An order parameter is squared, since it starts like a square root at a continuous transition.
    So do the differences between the sublattices of a charge order, which count by their mean.
    """
    values = []
    errors = []
    for result in results:
        has_sublattices = "charge_order" in result.observables
        groups = [result.sites] if has_sublattices else [(site,) for site in result.sites]
        names = [name for name in MARKERS if name in result.observables]
        for sites, name in itertools.product(groups, names):
            value = np.mean([site.observables[name] for site in sites])
            error = np.max([site.error[name] for site in sites])
            if name in ORDER_PARAMETERS:
                error *= 2 * abs(value) + error
                value **= 2
            values.append(value)
            errors.append(error)
    return np.reshape(values, (len(results), -1)), np.reshape(errors, (len(results), -1))


def _coexisting(points: Sequence[Point], results: Mapping[int, Result]) -> set[int]:
    """Returns the points at which another direction or start has found another solution."""
    found: set[int] = set()
    for line in lines_along(points, "dmft.start", by_direction=False):
        values, errors = _phase_markers([results[point.number] for point in line])
        if np.any((values - APART * errors).max(axis=0) > (values + APART * errors).min(axis=0)):
            found.update(point.number for point in line)
    return found


def _entropies_along(
    line: Sequence[Point], key: str, results: Mapping[int, Result], coexisting: set[int]
) -> dict[int, Entropy]:
    """Returns the entropy of each point on a line along ``key``, by the point's number."""
    sign = -1 if key in ("model.temperature", "model.kelvin") else 1
    positions = np.array([sign * point.values[key] for point in line], dtype=float)
    _, firsts, places = np.unique(positions, return_index=True, return_inverse=True)
    path = [results[line[first].number] for first in firsts]  # from the hot or the empty end
    coexists = np.array([line[first].number in coexisting for first in firsts])
    entropies = _entropies_on_path(path, key in TEMPERATURE_KEYS, coexists)
    return {point.number: entropies[place] for point, place in zip(line, places, strict=True)}


def _entropies_on_path(
    path: Sequence[Result], in_temperature: bool, coexists: Array
) -> list[Entropy]:
    """Returns the entropy of each result, as far as the path stays on one branch.

    The path runs from high T if ``in_temperature``, and otherwise from low mu. ``coexists`` marks
    the results for which another solution was found too.
    """
    if len(path) < 2:
        return [Entropy(note=ALONE)]
    obstacle = _obstacle(path, in_temperature)
    if obstacle:
        return [Entropy(note=obstacle)] * len(path)
    is_cut = coexists | np.append(False, is_jump(path, in_temperature))
    reached = int(np.argmax(is_cut)) if is_cut.any() else len(path)
    note = COEXISTENCE if coexists.any() else JUMP
    if reached < 2:
        return [Entropy(note=note)] * len(path)
    branch = path[:reached]
    values, errors = _integrate_in_beta(branch) if in_temperature else _integrate_in_mu(branch)
    ceilings = _largest_entropy(branch[0], _observed(branch, "cell_filling")[0])
    if np.any((values + errors < 0) | (values - errors > ceilings)):
        return [Entropy(note=IMPOSSIBLE)] * len(path)
    widest = WIDEST * np.log(2) * path[0].observables["spin_orbitals"]
    too_coarse = TOO_COARSE.format("high T" if in_temperature else "the empty band")
    entropies = [
        Entropy(float(np.clip(value, 0, ceiling)), float(error))
        if error < widest
        else Entropy(note=too_coarse)
        for value, error, ceiling in zip(values, errors, ceilings, strict=True)
    ]
    return entropies + [Entropy(note=note)] * (len(path) - reached)


def _observed(path: Sequence[Result], name: str) -> tuple[Array, Array]:
    """Returns an observable along a path, and its error, which is 0 for one that was given."""
    values = np.array([result.observables[name] for result in path])
    return values, np.array([result.error.get(name, 0.0) for result in path])


def _model(result: Result) -> dict[str, Any]:
    """Returns the table [model] of a result's config."""
    return json.loads(result.details["config"])["model"]


def _largest_entropy(result: Result, electrons: Array) -> Array:
    """Returns -M [p ln p + (1 - p) ln(1 - p)], for M spin-orbitals that are filled to p."""
    states = result.observables["spin_orbitals"]
    occupation = np.clip(electrons / states, 0, 1)
    return states * (entr(occupation) + entr(1 - occupation))


def _obstacle(path: Sequence[Result], in_temperature: bool) -> str:
    """Returns why the integral cannot begin on this path, or no text if it can."""
    if in_temperature:
        return "" if "hot_energy" in path[0].observables else OPEN_CELL
    model = _model(path[0])
    has_formula = isinstance(model.get("double_counting"), str)
    if has_formula and model.get("double_counting_from", "bands") == "bands":
        return MOVING_LEVELS
    electrons, _ = _observed(path, "cell_filling")
    return "" if 0 < electrons[0] < min(DILUTE, electrons[1]) else NOT_DILUTE


def is_jump(path: Sequence[Result], in_temperature: bool) -> Array:
    """Returns whether the state jumps between each two results.

    It does if an observable changes abruptly, or if the specific heat or the compressibility
    would be negative.
    """
    if in_temperature:
        x = 1 / _observed(path, "temperature")[0]
        x_error = np.zeros(len(path))
        energy, error = heat_content(path)
        rising = -energy
    else:
        x, x_error = _observed(path, "mu")
        rising, error = _observed(path, "cell_filling")
    found = np.zeros(len(path) - 1, dtype=bool)
    for values, errors in ((x, x_error), (rising, error)):
        found |= np.diff(values) < -(errors[1:] + errors[:-1])
    markers, marker_errors = _phase_markers(path)
    for values, errors in ((rising, error), *zip(markers.T, marker_errors.T, strict=True)):
        found |= jumps(x, values, errors)
    return found


def order_sets_in(path: Sequence[Result]) -> Array:
    """Returns whether just one of each two results has an order parameter. E has a kink there."""

    def has_order(site: Result) -> bool:
        names = (name for name in ORDER_PARAMETERS if name in site.observables)
        return any(abs(site.observables[name]) > site.error[name] for name in names)

    return np.diff([any(map(has_order, result.sites)) for result in path])


def fixed_mu(result: Result) -> float | None:
    """Returns the chemical potential, or None if it follows a fixed filling."""
    is_filled = any(key in _model(result) for key in ("filling", "cell_filling"))
    return None if is_filled else result.observables["mu"]


def heat_content(path: Sequence[Result]) -> tuple[Array, Array]:
    """Returns K = E - mu N, or E at a fixed filling, and its error. Along T, dK = T dS."""
    energy, error = _observed(path, "total_energy")
    electrons, _ = _observed(path, "cell_filling")
    # A double counting from the bands changes with T, and with it the Hamiltonian.
    hamiltonian_change = np.ptp(_observed(path, "hot_energy")[0])
    mu = fixed_mu(path[0]) or 0.0
    return energy - mu * electrons, error + hamiltonian_change


def _integrate_in_beta(path: Sequence[Result]) -> tuple[Array, Array]:
    """Returns S = S_0 + beta K - int_0^beta K dbeta', and its error."""
    hottest = path[0].observables
    mu = fixed_mu(path[0])
    if mu is None:
        electrons = _observed(path, "cell_filling")[0].mean()
        hot_energy = hottest["hot_energy"]
    else:
        electrons = hottest["spin_orbitals"] / 2
        hot_energy = hottest["hot_energy"] - mu * electrons
    beta = 1 / _observed(path, "temperature")[0]
    energy, noise = heat_content(path)
    integral, error = running_integral(
        np.append(0, beta),
        np.append(hot_energy, energy),
        np.append(0, noise),
        np.append(False, order_sets_in(path)),
    )
    entropy = _largest_entropy(path[0], electrons) + beta * energy - integral[1:]
    return entropy, error[1:] + beta * noise


def _integrate_in_mu(path: Sequence[Result]) -> tuple[Array, Array]:
    """Returns S = (E - mu N + int N dmu) / T, and its error."""
    temperature = path[0].observables["temperature"]
    mu, mu_error = _observed(path, "mu")
    electrons, electrons_error = _observed(path, "cell_filling")
    energy, energy_error = _observed(path, "total_energy")
    below, below_error = _below_first_point(path)
    states = path[0].observables["spin_orbitals"]
    integral, error = running_integral(
        mu / temperature, electrons, electrons_error, order_sets_in(path), full=states
    )
    heat = energy - mu * electrons + below
    # The errors of mu act through F = mu N + Omega = int mu dN.
    added = np.abs(np.diff(electrons, prepend=0))
    of_mu = np.cumsum(added * (mu_error + np.append(mu_error[0], mu_error[:-1])) / 2)
    heat_error = energy_error + below_error + of_mu
    return heat / temperature + integral, heat_error / temperature + error


def _below_first_point(path: Sequence[Result]) -> tuple[float, float]:
    """Returns int N dmu from the empty band to the first point, and its error.

    There N falls like exp(mu / l), where l goes from its value at the first point to T, or to T / k
    if k electrons bind each other. Electrons in a band further down would add more; they show in
    the change of the energy per electron.
    """
    temperature = path[0].observables["temperature"]
    mu, _ = _observed(path[:2], "mu")
    electrons, electrons_error = _observed(path[:2], "cell_filling")
    energy, _ = _observed(path[:2], "total_energy")
    growth = np.log(electrons[1] / electrons[0])
    length = abs(mu[1] - mu[0]) / growth
    deeper = abs(energy[1] / electrons[1] - energy[0] / electrons[0]) / growth
    model = _model(path[0])
    attracts = np.min(model["U"]) < 3 * np.max(model["J"])
    bound_electrons = path[0].observables["spin_orbitals"] if attracts else 1
    shortest = min(length, temperature / bound_electrons)
    longest = max(length, temperature)
    error = electrons[0] * ((longest - shortest) / 2 + deeper) + longest * electrons_error[0]
    return electrons[0] * (longest + shortest) / 2, error
