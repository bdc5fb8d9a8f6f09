"""Default runs against QMC, and down to low temperatures."""

from dataclasses import dataclass

import numpy as np

from heom_mpi import Result
from heom_mpi.analysis.result import total_seconds
from reproduction.store import Store, at_fermi_level, lowest_green, pairs


@dataclass(frozen=True)
class Reference:
    """<n_up n_down> and Im G(i w_0), each with twice its standard error."""

    kind: str
    U: float
    T: float
    start: str
    pairs: tuple[float, float]
    green: tuple[float, float]
    mu: float | None = None

    def solve(self, store: Store, **solver: float) -> Result:
        model = None if self.mu is None else {"mu": self.mu}
        return store.solve(self.U, self.T, self.kind, self.start, model, **solver)  # type: ignore[arg-type]


# Segment CT-HYB, computed for this project. In insulators the error of G is taken as 2e-3.
QMC = (
    Reference("bethe", 2, 0.05, "metal", (0.16570, 0.00010), (-0.89761, 0.00017)),
    Reference("bethe", 4, 0.05, "metal", (0.07896, 0.00008), (-0.73662, 0.00089)),
    Reference("bethe", 4.4, 0.05, "metal", (0.05864, 0.00013), (-0.62522, 0.00223)),
    Reference("bethe", 4, 0.1, "metal", (0.06579, 0.00014), (-0.52679, 0.00121)),
    Reference("bethe", 4, 0.2, "metal", (0.05251, 0.00012), (-0.35783, 0.00065)),
    Reference("bethe", 4, 0.4, "metal", (0.05333, 0.00013), (-0.30833, 0.00027)),
    Reference("bethe", 4, 0.1, "metal", (0.03869, 0.00005), (-0.67248, 0.00064), mu=1.0),
    Reference("bethe", 5.2, 0.05, "insulator", (0.02171, 0.00002), (-0.05205, 0.002)),
    Reference("bethe", 6, 0.1, "insulator", (0.01545, 0.00003), (-0.05438, 0.002)),
    Reference("hypercubic", 4, 0.05, "metal", (0.06225, 0.00017), (-0.67023, 0.00347)),
    Reference("hypercubic", 4, 0.3, "metal", (0.04680, 0.00010), (-0.31415, 0.00040)),
    Reference("hypercubic", 6, 0.05, "insulator", (0.01506, 0.00003), (-0.02785, 0.002)),
)


@dataclass(frozen=True)
class TwoOrbitals:
    """G at the first three Matsubara frequencies, at T = 0.1."""

    U: float
    model: dict[str, float]
    green: tuple[complex, complex, complex]

    def solve(self, store: Store) -> Result:
        model = {"orbitals": 2, **self.model}
        return store.solve(self.U, 0.1, model=model, accuracy=5e-3, frequencies=16)


# CT-HYB, from the TRIQS tutorials.
TWO_ORBITALS = (
    TwoOrbitals(2, {"J": 0.2}, (-0.8134j, -0.5813j, -0.4441j)),
    TwoOrbitals(3, {"J": 0.3}, (-0.7505j, -0.5211j, -0.4003j)),
    TwoOrbitals(
        2, {"J": 0.2, "mu": 0.250312}, (-0.3262 - 0.7442j, -0.2068 - 0.5367j, -0.1383 - 0.4165j)
    ),
)


def three_orbitals(store: Store) -> Result:
    """A t2g shell with the bandwidth and interaction of SrVO3, in units of its t = 0.55 eV."""
    model = {"orbitals": 3, "J": 1.2, "filling": 1.0}
    return store.solve(7.3, 0.9, model=model, accuracy=0.1, frequencies=2, memory_gb=16)


def qmc_table(store: Store) -> list[str]:
    lines = [
        "| Lattice | U | T | ⟨n↑n↓⟩ | QMC | Im G(iω₀) | QMC | Unknowns |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for row in QMC:
        result = row.solve(store)
        name = (
            row.kind
            + (f", μ = {row.mu:g}" if row.mu else "")
            + ", not converged" * (not result.converged)
        )
        cells = (
            (pairs(result), result.error["double_occupancy"][0]),
            row.pairs,
            (lowest_green(result), result.error["G"][0, 0, 0, 0]),
            row.green,
        )
        numbers = " | ".join(f"{value:.5f}({max(1, round(error * 1e5))})" for value, error in cells)
        lines.append(
            f"| {name} | {row.U:g} | {row.T:g} | {numbers} | "
            f"{result.details['hierarchy']['unknowns']:,} |"
        )
    return lines


def cooling_table(store: Store) -> list[str]:
    lines = ["| T | ⟨n↑n↓⟩ | πA(0) | Unknowns | Seconds |", "|---|---|---|---|---|"]
    for T in (0.1, 0.05, 0.02, 0.01, 0.005):
        result = store.solve(4, T)
        lines.append(
            f"| {T:g}{', not converged' * (not result.converged)} | {pairs(result):.5f} | "
            f"{np.pi * at_fermi_level(result):.3f} | "
            f"{result.details['hierarchy']['unknowns']:,} | {total_seconds(result):.0f} |"
        )
    return lines


def orbitals_table(store: Store) -> list[str]:
    def line(name: str, result: Result, deviation: str) -> str:
        return (
            f"| {name}{', not converged' * (not result.converged)} | "
            f"{result.observables['filling']:.2f} | {result.error['G'].max():.1e} | {deviation} | "
            f"{result.details['hierarchy']['unknowns']:,} | {total_seconds(result):.0f} |"
        )

    lines = [
        "| Orbitals, U, J | Filling | Estimated error of G | Deviation | Unknowns | Seconds |",
        "|---|---|---|---|---|---|",
    ]
    for row in TWO_ORBITALS:
        result = row.solve(store)
        deviation = np.abs(result.matsubara.G[0, :3, 0, 0] - row.green).max()
        lines.append(line(f"2, {row.U:g}, {row.model['J']:g}", result, f"{deviation:.1e}"))
    return [*lines, line("3, 7.3, 1.2", three_orbitals(store), "no reference")]
