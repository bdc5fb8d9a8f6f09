"""Independent solves with one matrix, scattered over teams of the ranks that share its rows.

Who solves changes no digit, so the cost model is free to choose.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import Stopped
from heom_mpi.krylov.checked import LinearSolution, Solvers
from heom_mpi.krylov.interfaces import Backend
from heom_mpi.matrix.passes import Passes, Plan
from heom_mpi.matrix.rows import Rows
from heom_mpi.parallel.group import Group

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
    """``transposed`` is as in ``Solvers``. Smaller teams may take a rank's ``spare`` bytes."""

    def __init__(self, crew: Crew, rows: Rows, transposed: bool = False, spare: float = 0) -> None:
        self._crew, self._rows, self._group, self._transposed = crew, rows, rows.group, transposed
        layout, ranks = rows.matrix.layout, rows.group.size
        self._passes = Passes(int(rows.group.sum(len(layout.entries))), layout.stages.steps)
        self._sizes = [crew.team_size] if crew.team_size else self._passes.team_sizes(ranks, spare)
        self._solvers: dict[int, Solvers] = {}

    def solve(self, tasks: Sequence[Task]) -> list[list[LinearSolution]]:
        group, lengths = self._group, [task.length for task in tasks]
        plan = Plan.of(lengths, self._passes, group.size, self._sizes)
        found = self._scattered(tasks, plan) if (plan.teams >= 0).any() else {}
        for number in np.flatnonzero(plan.teams < 0).tolist():
            group.stop_if_asked()
            task = tasks[number]
            found[number] = self._of(group.size).solve(
                task.shift, task.sources, task.guesses, task.tolerance, task.patience
            )
        return [found[number] for number in range(len(tasks))]

    def close(self) -> None:
        for solvers in self._solvers.values():
            solvers.close()

    def _of(self, size: int) -> Solvers:
        if size not in self._solvers:
            crew, rows = self._crew, self._rows.of_team(size)
            self._solvers[size] = Solvers(crew.backend, rows, crew.factor_shift, self._transposed)
        return self._solvers[size]

    def _scattered(self, tasks: Sequence[Task], plan: Plan) -> dict[int, list[LinearSolution]]:
        """The peers hold the parts of a team member's rows, and each belongs to another team."""
        solvers, (team, peers) = self._of(plan.team_size), self._group.teams(plan.team_size)
        numbers = np.flatnonzero(plan.teams >= 0).tolist()
        with self._among(peers):
            parts = peers.each(len(self._rows.matrix.diagonal))
            given = {n: _collected(peers, tasks[n], plan.teams[n]) for n in numbers}
        vectors, figures = dict[int, Array](), np.zeros((len(tasks), 2, 3))
        with self._among(team), suppress(Stopped):  # the other teams learn of it below
            for number in (n for n in numbers if plan.teams[n] == peers.rank):
                team.stop_if_asked()
                task, columns = tasks[number], list(np.ascontiguousarray(given.pop(number).T))
                count = len(task.sources)
                solved = solvers.solve(
                    task.shift, columns[:count], columns[count:], task.tolerance, task.patience
                )
                vectors[number] = np.column_stack([each.vector for each in solved])
                figures[number, :count] = [(s.residual, s.iterations, s.attempt) for s in solved]
        self._group.stop_if_asked()
        figures, found = self._group.sum(figures * (team.rank == 0)), {}
        with self._among(peers):
            for number in numbers:
                nothing = np.zeros((0, len(tasks[number].sources)), dtype=complex)
                counts = parts * int(number in vectors)
                own = peers.exchange(vectors.pop(number, nothing), counts)[0]
                found[number] = [
                    LinearSolution(vector.copy(), residual, round(iterations), round(attempt))
                    for vector, (residual, iterations, attempt) in zip(
                        own.T, figures[number], strict=False
                    )
                ]
        return found

    @contextmanager
    def _among(self, part: Group) -> Iterator[None]:
        self._group.guard()
        with part.concluding():
            yield


def _collected(peers: Group, task: Task, team: int) -> Array:
    """The peers' parts of the task's vectors, as columns, on the one that is in this team."""
    columns = np.column_stack([*task.sources, *task.guesses]).astype(complex, copy=False)
    counts: IntArray = len(columns) * (np.arange(peers.size) == team)
    return peers.exchange(columns, counts)[0]
