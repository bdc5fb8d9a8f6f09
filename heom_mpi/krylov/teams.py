"""Independent solves with one matrix, scattered over teams of the ranks that share its rows.

Who solves changes no digit, so the cost model is free to choose.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.krylov.checked import LinearSolution, Solvers
from heom_mpi.krylov.interfaces import Backend
from heom_mpi.matrix.rows import Rows

USUAL_LENGTH = 40  # sweeps of a solve, if nothing is known of it


def expected_length(shift: complex) -> float:
    """The sweeps of a loose solve, for a shift in units of the energy scale."""
    return float(USUAL_LENGTH / 2 * (1 + 0.5 / np.sqrt(abs(shift) + shift.real)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """One or two systems (A + shift) x = source. Vectors are this rank's parts."""

    shift: complex
    sources: Sequence[Array]
    tolerance: float
    guesses: Sequence[Array] = ()
    length: float = USUAL_LENGTH  # expected, in sweeps
    patience: int | None = None  # iterations after which a pair is given up, without any fallback


@dataclass(frozen=True, kw_only=True)
class Crew:
    """What solves need besides their matrix. A ``team_size`` overrides the cost model."""

    backend: Backend
    factor_shift: float
    team_size: int | None = None


class Teams:
    """``transposed`` is as in ``Solvers``."""

    def __init__(self, crew: Crew, rows: Rows, transposed: bool = False, spare: float = 0) -> None:
        self._solvers = Solvers(crew.backend, rows, crew.factor_shift, transposed)

    def solve(self, tasks: Sequence[Task]) -> list[list[LinearSolution]]:
        solve = self._solvers.solve
        return [solve(t.shift, t.sources, t.guesses, t.tolerance, t.patience) for t in tasks]

    def close(self) -> None:
        self._solvers.close()
