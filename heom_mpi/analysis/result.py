"""The result of a run, as users see it."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np

from heom_mpi._types import Array

# The observables that summaries and tables list.
HEADLINE = (
    *("mu", "filling", "double_occupancy", "magnetization"),
    *("Z", "kinetic_energy", "potential_energy", "current"),
)


@dataclass(frozen=True, eq=False)
class Matsubara:
    """G, Sigma and Delta at i * omega, for the positive Matsubara frequencies omega."""

    omega: Array
    G: Array
    Sigma: Array
    Delta: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Functions are complex arrays indexed (spin, frequency, orbital, orbital), spin up first.

    ``error`` holds estimated absolute errors, ``checks`` pairs (value, limit), and ``problems`` one
    sentence for each target that was missed. ``details`` is the rest of the result file.
    """

    omega: Array
    G: Array
    Sigma: Array
    Delta: Array
    matsubara: Matsubara
    observables: dict[str, Any]
    error: dict[str, Any]
    checks: dict[str, Array]
    problems: tuple[str, ...]
    history: dict[str, Array]
    response: dict[str, dict[str, Array]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether every target was met and every check passed."""
        return not self.problems

    @property
    def A(self) -> Array:
        """The spectral function -Im G / pi, indexed (spin, frequency, orbital)."""
        return -np.diagonal(self.G, axis1=2, axis2=3).imag / np.pi

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of A, its error band, Sigma and the history; saved if asked."""
        from heom_mpi.analysis import plots

        figure = plots.overview(self)
        if path is not None:
            figure.savefig(path)
        return figure

    def __repr__(self) -> str:
        shown = ("mu", "filling", "double_occupancy")
        numbers = ", ".join(f"{key}={np.round(self.observables[key], 5)}" for key in shown)
        return f"Result(converged={self.converged}, {numbers})"


def spectral_window(result: Result) -> tuple[float, float]:
    """The frequencies that hold all but the tails of the spectrum."""
    weight = np.cumsum(np.abs(result.A).sum(axis=(0, 2)) * np.gradient(result.omega))
    lower, upper = np.interp([0.004, 0.996], weight / weight[-1], result.omega)
    return lower - 0.1 * (upper - lower), upper + 0.1 * (upper - lower)
