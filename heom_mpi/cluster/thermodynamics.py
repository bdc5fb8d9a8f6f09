"""Entropy and free energy of a cell, from its energy and filling along a sweep.

With K = E - mu N at a fixed mu, or K = E at a fixed filling, and the entropy S_0 at infinite T,

    S(beta) = S_0 + beta K(beta) - int_0^beta K dbeta'.

Along mu, the grand potential is -int N dmu from the empty band, and T S = E - mu N - Omega.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import entr

from heom_mpi._types import Array
from heom_mpi.analysis.result import Result
from heom_mpi.cluster.sweep import Point
from heom_mpi.config.tables import TEMPERATURES

FILLINGS = ("filling", "cell_filling")
SPLINE_SHARE = 2.0  # times the difference of two interpolants, which err alike in part
NAMES = ("entropy", "entropy_error", "free_energy", "free_energy_error")


def thermodynamics(
    points: Sequence[Point], results: Mapping[int, Result]
) -> dict[int, dict[str, float]]:
    """The ``NAMES`` of each converged point on a line in T or mu, by the better of the two."""
    known = {
        number: result
        for number, result in results.items()
        if result.converged and "hot_energy" in result.observables
    }
    found: dict[int, dict[str, float]] = {}
    for keys, along in ((TEMPERATURES, _along_temperature), (("mu", *FILLINGS), _along_mu)):
        for line in _lines([p for p in points if p.number in known], [f"model.{k}" for k in keys]):
            for number, entropy, error in along({number: known[number] for number in line}):
                if error < found.get(number, {}).get("entropy_error", np.inf):
                    found[number] = _row(known[number], entropy, error)
    return found


def _row(result: Result, entropy: float, error: float) -> dict[str, float]:
    temperature, energy = result.observables["temperature"], result.observables["total_energy"]
    free_error = temperature * error + result.error["total_energy"]
    return dict(
        zip(NAMES, (entropy, error, energy - temperature * entropy, free_error), strict=True)
    )


def _lines(points: Sequence[Point], keys: list[str]) -> list[list[int]]:
    """The numbers of points that differ in one of the keys alone."""
    lines = defaultdict(list)
    for point in (point for point in points if set(keys) & set(point.values)):
        others = {key: value for key, value in point.values.items() if key not in keys}
        lines[json.dumps([others, point.direction])].append(point.number)
    return [line for line in lines.values() if len(line) > 1]


def _columns(line: Mapping[int, Result], by: str, sign: int) -> tuple[list[int], dict[str, Array]]:
    """In the order of one observable, without repeats of it."""
    distinct = {sign * result.observables[by]: number for number, result in line.items()}
    numbers = [distinct[value] for value in sorted(distinct)]
    names = ("temperature", "mu", "total_energy", "cell_filling", "hot_energy", "spin_orbitals")
    table = {name: np.array([line[n].observables[name] for n in numbers]) for name in names}
    for name in ("mu", "total_energy", "cell_filling"):
        table[f"{name}_error"] = np.array([line[n].error.get(name, 0.0) for n in numbers])
    return numbers, table


def _along_temperature(line: Mapping[int, Result]) -> Iterator[tuple[int, float, float]]:
    numbers, table = _columns(line, "temperature", -1)
    model = json.loads(line[numbers[0]].details.get("config", "{}")).get("model", {})
    is_filled, states = any(key in model for key in FILLINGS), table["spin_orbitals"][0]
    mu = 0.0 if is_filled else table["mu"][0]
    chance = table["cell_filling"].mean() / states if is_filled else 0.5
    beta = np.append(0, 1 / table["temperature"])
    energy = table["total_energy"] - mu * table["cell_filling"]
    hot = table["hot_energy"][0] - mu * chance * states
    # A double counting from the bands changes with T, and with it the Hamiltonian.
    noise = table["total_energy_error"] + np.ptp(table["hot_energy"])
    integral, error = _integral(beta, np.append(hot, energy), np.append(0, noise))
    entropy = states * (entr(chance) + entr(1 - chance)) + beta[1:] * energy - integral[1:]
    return zip(numbers, entropy, error[1:] + beta[1:] * noise, strict=True)


def _along_mu(line: Mapping[int, Result]) -> Iterator[tuple[int, float, float]]:
    """Below the first point, N falls no faster than exp(mu / T), and no slower than there."""
    numbers, table = _columns(line, "mu", 1)
    mu, electrons, temperature = table["mu"], table["cell_filling"], table["temperature"][0]
    if len(mu) < 2 or not 0 < electrons[0] < electrons[1]:
        return iter(())
    length = max(temperature, (mu[1] - mu[0]) / np.log(electrons[1] / electrons[0]))
    below = electrons[0] * np.array([temperature + length, length - temperature]) / 2
    noise = table["cell_filling_error"] + np.abs(np.gradient(electrons, mu)) * table["mu_error"]
    integral, error = _integral(mu, electrons, noise)
    heat = table["total_energy"] - mu * electrons + below[0] + integral
    error += below[1] + length * noise[0] + table["total_energy_error"]
    return zip(numbers, heat / temperature, error / temperature, strict=True)


def _integral(x: Array, y: Array, noise: Array) -> tuple[Array, Array]:
    """The running integral of a monotonic function, and its error."""
    widths = np.diff(x)
    spline, shaped = (
        np.diff(way(x, y).antiderivative()(x)) for way in (CubicSpline, PchipInterpolator)
    )
    pieces, errors = widths * (y[1:] + y[:-1]) / 2, widths * np.abs(np.diff(y)) / 2
    if len(x) > 3:
        # The straight line's error is bounded; the spline serves where it is likely better.
        likely = SPLINE_SHARE * np.abs(spline - shaped)
        pieces, errors = np.where(likely < errors, spline, pieces), np.minimum(likely, errors)
    errors = errors + widths * (noise[1:] + noise[:-1]) / 2
    return np.append(0, np.cumsum(pieces)), np.append(0, np.cumsum(errors))
