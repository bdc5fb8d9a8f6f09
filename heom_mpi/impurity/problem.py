"""What to solve, and how."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.reservoir import Reservoir
from heom_mpi.model.local import LocalModel


@dataclass(frozen=True, eq=False)
class Problem:
    model: LocalModel
    reservoirs: tuple[Reservoir, ...]

    @property
    def temperature(self) -> float:
        """The lowest temperature, which sets the finest structure."""
        return min(reservoir.temperature for reservoir in self.reservoirs)

    @property
    def in_equilibrium(self) -> bool:
        return len({(reservoir.mu, reservoir.temperature) for reservoir in self.reservoirs}) == 1

    @property
    def fermi_level(self) -> float:
        return float(np.mean([reservoir.mu for reservoir in self.reservoirs]))

    @property
    def reach(self) -> float:
        """The frequency beyond which the spectrum has only tails."""
        return self.model.excitation_range + max(r.reach for r in self.reservoirs)

    def delta(self, z: Array) -> Array:
        return np.sum([reservoir.delta(z) for reservoir in self.reservoirs], axis=0)


@dataclass(frozen=True)
class Settings:
    """The keys of a config's ``[solver]`` table."""

    accuracy: float = 1e-3
    level: int | None = None
    cap: float | None = None
    frequencies: int = 128
    method: str = "auto"
    backend: str = "auto"
    lorentzians: str = "skew"
    fit_terms: int | None = None
    pade_order: int | None = None
    residual: float | None = None
    ranks_per_group: int | None = None
    memory_gb: float | None = None
    max_unknowns: int | None = None
    warm_start: bool = True

    @property
    def is_fixed(self) -> bool:
        """Whether the user chose the truncation, in place of a target accuracy."""
        return self.level is not None or self.cap is not None
