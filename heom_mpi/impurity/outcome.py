"""What a calculation hands, after every solve, to the analysis."""

from collections.abc import Callable
from dataclasses import dataclass, field

from heom_mpi._types import Array
from heom_mpi.impurity.ladder import Dress, Snapshot
from heom_mpi.impurity.solution import Solution


@dataclass(frozen=True)
class Step:
    """One solve, for the progress line and the history. What does not apply is NaN."""

    iteration: int
    rung: float
    unknowns: float
    mu: float
    filling: float
    double_occupancy: float
    residual: float
    error: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """``errors`` holds at the points ``matsubara`` and ``contour``; ``misses`` lists unmet targets.

    ``dress`` gives the reported G from Sigma, and ``hybridization`` the reported Delta.
    """

    solution: Solution
    dress: Dress
    hybridization: Dress
    energy: float
    mu: float
    matsubara: Array
    contour: Array
    errors: Snapshot
    misses: tuple[str, ...]
    history: tuple[Step, ...]
    band_centers: Array | None = None
    slowest_mode: float = 0.0
    state: dict[str, Array] = field(default_factory=dict)  # from which a loop can go on


Observer = Callable[[Outcome], None]
