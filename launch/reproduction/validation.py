"""Default runs against QMC, and down to low temperatures."""

from dataclasses import dataclass

import numpy as np

from heom_mpi import Result
from heom_mpi.results.result import total_seconds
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


# The ground state at U = 4 by NRG, from the data of Z. Cheng's VDATN3multi.jl.
NRG_PAIRS, NRG_WEIGHT = 0.08510, 0.2511


def cooling_table(store: Store) -> list[str]:
    lines = ["| T | ⟨n↑n↓⟩ | Z | πA(0) | Unknowns | Seconds |", "|---|---|---|---|---|---|"]
    for T in (0.1, 0.02, 0.01, 0.005, 0.002, 0.001):
        result = store.solve(4, T)
        lines.append(
            f"| {T:g}{', not converged' * (not result.converged)} | {pairs(result):.5f} | "
            f"{result.observables['Z'][0, 0]:.3f} | {np.pi * at_fermi_level(result):.3f} | "
            f"{result.details['hierarchy']['unknowns']:,} | {total_seconds(result):.0f} |"
        )
    return [*lines, f"| 0, by NRG | {NRG_PAIRS:.5f} | {NRG_WEIGHT:.3f} | 1 | | |"]
