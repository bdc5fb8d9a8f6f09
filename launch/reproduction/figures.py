"""Figures 2 to 10 of Hou et al., Phys. Rev. B 90, 045141, in units of t = W / 4."""

from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi import Result
from heom_mpi.results.panels import panels
from reproduction.store import Store, at_fermi_level, lowest_green, pairs

SURVEY = {"accuracy": 3e-3, "frequencies": 32}  # finer than a printed line
LATTICES = ("hypercubic", "bethe")


def _save(figure: Any, path: Path) -> None:
    for axis in figure.axes:
        if axis.get_legend_handles_labels()[0]:
            axis.legend(fontsize="small")
    figure.savefig(path, dpi=80)


def _draw(axis: Any, result: Result, label: str, what: str = "A", **style: Any) -> None:
    sigma = result.Sigma[0, :, 0, 0] - result.observables["mu"]
    values = {"A": result.A[0, :, 0], "Re Σ − U/2": sigma.real, "Im Σ": sigma.imag}[what]
    axis.plot(result.omega, values, label=label, linewidth=1.2, **style)
    axis.set(xlabel="ω  [t]", ylabel=f"{what}  [{'1/t' if what == 'A' else 't'}]", xlim=(-6, 6))


def _at_level(store: Store, T: float, level: int) -> Result:
    return store.solve(
        4, T, level=level, dmft={"max_iterations": 20}, accuracy=2e-3, frequencies=32
    )


def _level_label(level: int, result: Result) -> str:
    unphysical = any("unphysical" in problem for problem in result.problems)
    return f"level {level}" + (
        ", unphysical" if unphysical else ", not converged" * (not result.converged)
    )


def fits(store: Store, figures: Path) -> list[str]:
    figure, axes = panels(1, 2)
    for axis, U in zip(axes, (4, 4.7), strict=True):
        result = store.solve(U, 0.05, **({} if U == 4 else SURVEY))
        fit = result.details["fit"]["block 0 bath 0"]
        omega = np.linspace(-6, 6, 1201)
        terms = -(fit["amplitudes"]["0"][:, 0, 0] / (omega[:, None] - fit["poles"])).imag
        axis.plot(
            result.omega, -result.Delta[0, :, 0, 0].imag, linewidth=3, alpha=0.4, label="lattice"
        )
        axis.plot(
            omega, terms.sum(axis=1), "k--", linewidth=1, label=f"{terms.shape[1]} Lorentzians"
        )
        axis.set(xlabel="ω  [t]", ylabel="Γ  [t]", xlim=(-6, 6), title=f"U = {U}, T = 0.05")
    _save(figure, figures / "figure-02.png")
    return []


def levels(store: Store, figures: Path) -> list[str]:
    temperatures = (0.05, 0.1, 0.2, 0.3, 0.6, 1.2)
    figure, (axis,) = panels(1, 1, height=3.6)
    for level in (2, 3, 4):
        results = [_at_level(store, T, level) for T in temperatures]
        heights = [at_fermi_level(result) if result.converged else np.nan for result in results]
        axis.semilogx(temperatures, heights, "o-", label=f"level {level}")
    converged = [at_fermi_level(store.solve(4, T)) for T in temperatures]
    axis.semilogx(temperatures, converged, "k+--", label="by weight")
    axis.set(xlabel="T  [t]", ylabel="A(0)  [1/t]", title="Bethe lattice, U = 4")
    _save(figure, figures / "figure-03.png")

    figure, axes = panels(1, 2)
    lines = ["| T | Truncation | ⟨n↑n↓⟩ | Im G(iω₀) | A(0) |", "|---|---|---|---|---|"]
    for axis, T in zip(axes, (0.05, 0.3), strict=True):
        results = [_at_level(store, T, level) for level in (2, 3, 4)]
        curves = {_level_label(level, result): result for level, result in enumerate(results, 2)}
        for label, result in (curves | {"by weight": store.solve(4, T)}).items():
            _draw(
                axis,
                result,
                label,
                **({"color": "k", "linestyle": "--"} if label == "by weight" else {}),
            )
            lines.append(
                f"| {T} | {label} | {pairs(result):.4f} | {lowest_green(result):.4f} | "
                f"{at_fermi_level(result):.3f} |"
            )
        axis.set(title=f"U = 4, T = {T}", ylim=(-0.05, 0.6 if T < 0.1 else 0.25))
    _save(figure, figures / "figure-04.png")
    return lines


def iterations(store: Store, figures: Path) -> list[str]:
    figure, axes = panels(1, 2)
    for count in (1, 2, 3, 5, 200):
        result = store.solve(
            4, 0.05, "hypercubic", "lorentzian", dmft={"max_iterations": count}, **SURVEY
        )
        for axis, what in zip(axes, ("Im Σ", "A"), strict=True):
            _draw(axis, result, f"iteration {len(result.history['iteration'])}", what)
    _save(figure, figures / "figure-05.png")
    return []


def interaction(store: Store, figures: Path) -> list[str]:
    for number, what in ((6, "A"), (7, "Im Σ")):
        figure, axes = panels(1, 2)
        for axis, kind in zip(axes, LATTICES, strict=True):
            for U in (2, 4, 5.2, 6):
                result = store.solve(U, 0.05, kind, "metal" if U < 5 else "insulator", **SURVEY)
                _draw(axis, result, f"U = {U}", what)
            axis.set(title=f"{kind}, T = 0.05", **({} if what == "A" else {"ylim": (-12, 0.5)}))
        _save(figure, figures / f"figure-{number:02d}.png")
    return []


def coexistence(store: Store, figures: Path) -> list[str]:
    figure, axes = panels(1, 2)
    lines = ["| U | T | Start | ⟨n↑n↓⟩ | Im G(iω₀) | Slowest mode |", "|---|---|---|---|---|---|"]
    for axis, (U, T) in zip(axes, ((4.7, 0.05), (4.8, 0.02)), strict=True):
        for start in ("metal", "insulator"):
            result = store.solve(
                U, T, start=start, **(SURVEY if (U, start) == (4.7, "metal") else {})
            )
            _draw(axis, result, f"from the {start}" + ", not converged" * (not result.converged))
            errors = (result.error["double_occupancy"][0], result.error["G"].max())
            lines.append(
                f"| {U} | {T} | {start} | {pairs(result):.4f} ± {errors[0]:.4f} | "
                f"{lowest_green(result):.4f} ± {errors[1]:.4f} | "
                f"{result.details['slowest_mode']:.2f} |"
            )
        axis.set(title=f"U = {U}, T = {T}")
    _save(figure, figures / "figure-08.png")
    return lines


def temperature(store: Store, figures: Path) -> list[str]:
    figure, axes = panels(1, 3)
    for T in (0.05, 0.1, 0.2, 0.4):
        for axis, what in zip(axes, ("A", "Re Σ − U/2", "Im Σ"), strict=True):
            _draw(axis, store.solve(4, T), f"T = {T}", what)
    _save(figure, figures / "figure-09.png")
    return []


def fermi_level(store: Store, figures: Path) -> list[str]:
    figure, (axis,) = panels(1, 1, height=3.6)
    values = (0, 2, 3, 4, 4.3, 4.5, 4.6, 4.8, 5.2, 6)
    for T in (0.05, 0.0672, 0.1104, 0.2964):
        results = [
            store.solve(U, T, start="metal" if U < 4.75 else "insulator", **SURVEY) for U in values
        ]
        heights = [at_fermi_level(result) if result.converged else np.nan for result in results]
        axis.plot(values, heights, "o-", ms=3, label=f"T = {T}")
    axis.set(xlabel="U  [t]", ylabel="A(0)  [1/t]", title="Bethe lattice")
    _save(figure, figures / "figure-10.png")
    return []
