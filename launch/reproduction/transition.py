"""The borders of coexistence on the Bethe lattice, by continuation in U."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heom_mpi.analysis.panels import panels
from reproduction.store import Store, lowest_green, pairs

# The first step of each continuation; it is halved three times.
FIRST_STEPS = {0.02: 0.16, 0.03: 0.16, 0.04: 0.08, 0.05: 0.04}
# The error grows without bound where a solution vanishes, so these runs keep one truncation.
CAPS = {"metal": 9.5, "insulator": 10.5}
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

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {abs(self.last - self.beyond) / 2:.3f}"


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


def phase_diagram(store: Store, figures: Path) -> list[str]:
    """The width of coexistence closes like (T_c - T)^(3/2), which gives the end point."""
    temperatures = np.array(list(FIRST_STEPS))
    borders = [
        [border(store, T, branch) for branch in ("insulator", "metal")] for T in temperatures
    ]
    lower, upper = np.array([[one.value for one in pair] for pair in borders]).T
    critical_T = np.polyval(
        np.polyfit(np.abs(upper - lower)[1:] ** (2 / 3), temperatures[1:], 1), 0
    )
    critical_U = np.polyval(np.polyfit(temperatures[-2:], (upper + lower)[-2:] / 2, 1), critical_T)
    figure, (axis,) = panels(1, 1, height=3.6)
    heights = np.append(temperatures, critical_T)
    axis.fill_betweenx(
        heights, np.append(lower, critical_U), np.append(upper, critical_U), alpha=0.15
    )
    axis.plot(lower, temperatures, "o-", label="$U_{c1}$: the insulator ends")
    axis.plot(upper, temperatures, "s-", label="$U_{c2}$: the metal ends")
    axis.plot(critical_U, critical_T, "k*", ms=10, label="end point, extrapolated")
    axis.set(xlabel="U  [t]", ylabel="T  [t]", title="Bethe lattice, half filling")
    axis.legend()
    figure.savefig(figures / "phase-diagram.png", dpi=80)
    rows = (
        f"| {T:g} | {pair[0]} | {pair[1]} |" for T, pair in zip(temperatures, borders, strict=True)
    )
    return [
        "| T | Uc1 | Uc2 |",
        "|---|---|---|",
        *rows,
        "",
        f"End point: U = {critical_U:.2f}, T = {critical_T:.3f}",
    ]


def papers_coexistence(store: Store, _: Path) -> list[str]:
    """Follow the metal at T = 0.05 up to the paper's U = 4.7, on two higher rungs."""
    values, loop = (4.66, 4.68, 4.69, 4.7), {"max_iterations": 70, "tolerance": 4e-3}
    lines = [
        f"| Cap | {' | '.join(f'U = {U}' for U in values)} |",
        "|---" * (len(values) + 1) + "|",
    ]
    for cap in (10.5, 11.5):
        start, cells = "metal", []
        for U in values:
            result = store.solve(
                U, 0.05, start=start, dmft=loop, cap=cap, accuracy=2e-3, frequencies=8
            )
            start = result.details["path"]
            cells.append(f"{lowest_green(result):.3f}" + ", not converged" * (not result.converged))
        lines.append(f"| {cap} | {' | '.join(cells)} |")
    return lines
