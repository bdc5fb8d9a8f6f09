"""The borders of coexistence on the Bethe lattice, by continuation in U."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

from heom_mpi._types import Array
from heom_mpi.results.panels import panels
from reproduction.store import Store, lowest_green, pairs

# The first step of each continuation; it is halved three times.
FIRST_STEPS = {0.02: 0.16, 0.03: 0.16, 0.04: 0.08, 0.05: 0.04}
# The error grows without bound where a solution vanishes, so these runs keep one truncation.
CAPS = {"metal": 9.5, "insulator": 10.5}
CAP_BIAS = 0.02  # allowed for that; a cap higher moves the metal's end at T = 0.05 by about 0.01
DIVIDE = -0.3  # Im G(i w_0) between the two branches


class _Lost(Exception):
    """The insulator has turned into a metal, which is not worth converging."""


@dataclass(frozen=True)
class Border:
    """The branch exists at ``last``, and no longer at ``beyond``."""

    last: float
    beyond: float

    @property
    def value(self) -> float:
        return (self.last + self.beyond) / 2

    @property
    def error(self) -> float:
        return abs(self.last - self.beyond) / 2

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f}"


def border(store: Store, T: float, branch: str) -> Border:
    """U_c2 from the metal upwards, or U_c1 from the insulator downwards."""
    step = FIRST_STEPS[T] * (1 if branch == "metal" else -1)
    U = 4.64 + 12 * (0.05 - T) if branch == "metal" else 4.72 + 4 * (0.05 - T)
    keys = {"cap": CAPS[branch], "accuracy": 2e-3, "frequencies": 8}
    loop = {"max_iterations": 70, "tolerance": 4e-3 if branch == "metal" else 5e-4}
    last, halvings = store.solve(round(U, 4), T, start=branch, dmft=loop, **keys), 0
    if (lowest_green(last) < DIVIDE) != (branch == "metal"):
        raise RuntimeError(f"there is no {branch} at U = {U}, T = {T} to start from")

    def watch(row: dict[str, float]) -> None:
        if branch == "insulator" and row["double_occupancy"] > pairs(last) + 0.008:
            raise _Lost

    beyond = None
    while halvings <= 3:
        trial = round(U + step, 4)
        mark = store.folder / f"no_{branch}_U={trial:g}_T={T:g}"
        try:
            if mark.exists():
                raise _Lost
            result = store.solve(
                trial, T, start=last.details["path"], dmft=loop, progress=watch, **keys
            )
            if (lowest_green(result) < DIVIDE) != (branch == "metal") or not result.converged:
                raise _Lost
            U, last = trial, result
        except _Lost:
            mark.touch()
            beyond = trial
        if beyond is not None:
            step, halvings = step / 2, halvings + 1
    assert beyond is not None
    return Border(U, beyond)


def end_point(temperatures: Array, borders: list[list[Border]]) -> tuple[Array, Array]:
    """U and T, and their errors. The width of coexistence closes like (T_c - T)^(3/2).

    An error is half the range of the fits, with the borders at either end of their own errors.
    """
    values = np.array([[one.value for one in pair] for pair in borders])
    errors = np.array([[one.error + CAP_BIAS for one in pair] for pair in borders])
    fits = []
    for signs in product((-1, 1), repeat=2):
        lower, upper = (values + signs * errors).T
        critical_T = np.polyfit(np.maximum(upper - lower, 0)[1:] ** (2 / 3), temperatures[1:], 1)[1]
        middle = np.polyfit(temperatures[-2:], (upper + lower)[-2:] / 2, 1)
        fits.append((np.polyval(middle, critical_T), critical_T))
    return np.mean(fits, axis=0), np.ptp(fits, axis=0) / 2


def first_order_line(store: Store, middles: dict[float, float], top: Border, top_T: float) -> Array:
    """Rows of T, the U at which the free energies of metal and insulator cross, and its error.

    With d = <n_up n_down> and the kinetic energy K, d(beta F) = K dbeta + d d(beta U). So equal F
    means d(beta U) / dbeta = -(K_metal - K_insulator) / (d_metal - d_insulator). That slope is
    measured in the ``middles`` of coexistence, and integrated from the narrow interval at the top.
    """
    temperatures, slopes, noise = sorted(middles, reverse=True), [], []
    for T in temperatures:
        both = [
            store.solve(round(middles[T], 3), T, start=start) for start in ("metal", "insulator")
        ]
        if not (
            all(r.converged for r in both)
            and lowest_green(both[0]) < DIVIDE < lowest_green(both[1])
        ):
            raise RuntimeError(f"two solutions do not coexist at U = {middles[T]}, T = {T}")
        names = ("kinetic_energy", "double_occupancy")
        jumps = np.array([np.sum(both[0].observables[n] - both[1].observables[n]) for n in names])
        errors = np.array([np.hypot(*(np.sum(r.error[n]) for r in both)) for n in names])
        slopes.append(-jumps[0] / jumps[1])
        noise.append(slopes[-1] * np.hypot(*(errors / jumps)))
    # At the top the two branches are too near for a slope, so the next one stands in.
    beta, slopes = 1 / np.array([top_T, *temperatures]), np.array([slopes[0], *slopes])
    noise = np.array([noise[0] + abs(slopes[2] - slopes[1]), *noise])
    crossing = (beta[0] * top.value + cumulative_trapezoid(slopes, beta, initial=0)) / beta
    error = beta[0] * (top.error + CAP_BIAS) + cumulative_trapezoid(noise, beta, initial=0)
    return np.column_stack([1 / beta, crossing, error / beta])[::-1]


def phase_diagram(store: Store, figures: Path) -> list[str]:
    temperatures = np.array(list(FIRST_STEPS))
    borders = [
        [border(store, T, branch) for branch in ("insulator", "metal")] for T in temperatures
    ]
    lower, upper = np.array([[one.value for one in pair] for pair in borders]).T
    (critical_U, critical_T), unsure = end_point(temperatures, borders)
    middles = dict(zip(temperatures[:-1], (lower + upper) / 2, strict=False))
    top = Border(borders[-1][0].beyond, borders[-1][1].beyond)
    _, crossing, error = first_order_line(store, middles, top, temperatures[-1]).T

    figure, (axis,) = panels(1, 1, height=3.6)
    heights = np.append(temperatures, critical_T)
    axis.fill_betweenx(
        heights, np.append(lower, critical_U), np.append(upper, critical_U), alpha=0.15
    )
    axis.plot(lower, temperatures, "o-", label="$U_{c1}$: the insulator ends")
    axis.plot(upper, temperatures, "s-", label="$U_{c2}$: the metal ends")
    axis.errorbar(crossing, temperatures, xerr=error, fmt="d--", label="equal free energies")
    axis.errorbar(critical_U, critical_T, *unsure[::-1], fmt="k*", label="end point, extrapolated")
    axis.set(xlabel="U  [t]", ylabel="T  [t]", title="Bethe lattice, half filling")
    axis.legend()
    figure.savefig(figures / "phase-diagram.png", dpi=80)
    rows = (
        f"| {T:g} | {pair[0]} | {U:.2f} ± {off:.2f} | {pair[1]} |"
        for T, pair, U, off in zip(temperatures, borders, crossing, error, strict=True)
    )
    return [
        "| T | Uc1 | Equal free energies | Uc2 |",
        "|---|---|---|---|",
        *rows,
        "",
        f"End point: U = {critical_U:.2f} ± {unsure[0]:.2f}, "
        f"T = {critical_T:.3f} ± {unsure[1]:.3f}",
    ]
