"""What one rank does in an impurity solve."""

import socket
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.errors import Stopped
from heom_mpi.hierarchy.coded import CodedMatrix
from heom_mpi.hierarchy.ranking import Ranking
from heom_mpi.hierarchy.sharers import ALONE
from heom_mpi.hierarchy.system import System
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.hierarchy.unknowns import Keys
from heom_mpi.impurity.answers import Answerer
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.choice import Choice, Rule, chosen, listed, shared_out
from heom_mpi.impurity.effects import Search
from heom_mpi.impurity.environment import DAMPING
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.points import Batch, PointSolver, SolvedBatch, transforms
from heom_mpi.impurity.problem import Tolerances
from heom_mpi.impurity.questions import Question
from heom_mpi.impurity.selection import Selection, group_of, label
from heom_mpi.impurity.steady import SlowStates, SteadyState
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.systems import Systems
from heom_mpi.impurity.thermal import Conditions, DetailedBalance
from heom_mpi.krylov.checked import LinearSolution
from heom_mpi.krylov.group import Group
from heom_mpi.krylov.interfaces import Backend
from heom_mpi.krylov.rows import Rows
from heom_mpi.krylov.teams import Crew, Teams
from heom_mpi.model import fock
from heom_mpi.parallel import resources
from heom_mpi.parallel.pool import Stopwatch
from heom_mpi.parallel.ranks import Ranks


class Worker:
    """Keeps the hierarchy's tables, patterns and last steady state for as long as they apply.

    A ``team_size`` is the user's number of ranks that share a solve.
    """

    def __init__(
        self,
        ranks: Ranks,
        backend: Backend,
        watch: Stopwatch,
        must_stop: Callable[[], bool],
        guarded: bool,
        team_size: int | None,
    ) -> None:
        self._guarded, self._team_size = guarded, team_size if backend.shares_rows else 1
        self._ranks, self._backend, self._watch, self.must_stop = ranks, backend, watch, must_stop
        self._group, self._groups = Group(), dict[int, Group]()
        self._systems: Systems | None = None
        self._rows: dict[System, Rows] = {}
        self._solved: list[LinearSolution] = []
        self._state: Array = np.zeros(0)
        self._points: tuple[Batch, PointSolver] | None = None
        self._iterations = 0

    def adopt(self, equations: Equations) -> None:
        self._regroup(equations.group_size)
        if self._systems is not None and self._systems.suit(equations, self._group):
            self._equations = self._systems.sharing_sets(equations)
            return
        self._equations, self._systems, self._solved = equations, None, []
        with self._watch("assembly"):
            self._systems = Systems(equations, self._group)

    def _regroup(self, size: int) -> None:
        self._drop_point_solver()
        self._rows.clear()
        if size not in self._groups:
            self._groups[size] = Group(self._ranks.split(size), self._guarded)
        self._group = self._groups[size]

    def _crew(self, damping: float) -> Crew:
        return Crew(
            backend=self._backend,
            damping=damping,
            must_stop=self.must_stop,
            team_size=self._team_size,
        )

    def carry(
        self,
        last: Selection,
        truncation: Truncation,
        structure: Structure,
        sectors: list[SectorKey | None],
    ) -> dict[str, Keys]:
        """The sets for other modes, on rank 0. This frees the last hierarchy."""
        self._regroup(self._ranks.size)
        self._systems, self._solved, self._state, sets = None, [], self._state[:0].copy(), {}
        vars(self).pop("_equations", None)
        with self._watch("selection"):
            for sector in sectors:
                keys = last.carried(truncation, structure, sector, self._group)
                group = group_of(truncation, structure, sector)
                own = shared_out(Ranking(keys, np.zeros(len(keys))), group, self._group)
                sets[label(structure, sector)] = listed(own.keys, group, self._group)
        return sets

    def select(
        self, equations: Equations, question: Question, rule: Rule
    ) -> tuple[Choice, Operator, bool]:
        """One round on all ranks: its choice, its density, and whether its solves converged."""
        group, systems = self._group, Systems(equations, self._group)
        with self._watch("selection"):
            answerer = Answerer(equations, systems, group, self._crew(equations.damping))
            answers = answerer.answer(question)
            self._iterations += answers.iterations
            found = Search(
                equations=equations,
                systems=systems,
                group=group,
                answers=answers,
                threshold=rule.threshold,
                most=rule.most_orbits,
            ).run(question.points)
            density, converged = answers.density, answers.converged
            del answerer, answers, systems
            choice = chosen(found, rule, equations.truncation, equations.structure, group)
        return choice, density, converged

    def _system(self, key: SectorKey | None, real: bool = False) -> System:
        assert self._systems is not None
        with self._watch("assembly"):
            return self._systems.of(key, real)

    def _source(self, channel: Channel, real: bool, state: Array) -> Array:
        assert self._systems is not None
        with self._watch("assembly"):
            return self._systems.source(channel, real, state)

    def _assembled(self, key: SectorKey | None, real: bool = False) -> Rows:
        system, equations = self._system(key, real), self._equations
        with self._watch("assembly"):
            pinned = equations.pinned(key)
            matrix = system.generator(equations.parameters, self._group, equations.energy, pinned)
            return Rows(matrix, self._group, equations.spare)

    def solve_steady_state(
        self, start: Array, tolerances: Tolerances, warm: bool
    ) -> SteadyState | None:
        """The first group solves for it, from a guess of the density matrix, and keeps it."""
        if self._ranks.rank >= self._group.size:
            return None
        rows, system, energy = self._assembled(None), self._system(None), self._equations.energy
        tolerance, failures = tolerances.steady_residual, list[str]()
        crew = self._crew(self._equations.damping)
        with self._watch("steady_state"), closing(Teams(crew, rows)) as teams:
            states = SlowStates(system, rows, teams, self._equations.free, energy)
            earlier = self._solved if warm else []
            self._solved = states.solve(start, earlier, tolerance)
            balance = self._equations.balance
            violations = [
                partial(
                    self._violations,
                    states,
                    balance,
                    conditions,
                    tolerances.balance_residual,
                    failures,
                )
                for conditions in ((balance.electrons, balance.flips) if balance else ())
                if balance and conditions
            ]
            mixed, rate, iterations = states.mixture(self._equations.holds_populations, violations)
            self._iterations += iterations + sum(solved.iterations for solved in self._solved)
            density = system.operator(mixed := self._group.whole(mixed))
            density, self._state = density / np.trace(density), mixed / np.trace(density)
            annihilators = fock.annihilators(system.sector.flavours)
            first_level = system.bath_exchange(self._state, annihilators)
        residual = max(solved.residual for solved in self._solved)
        if not residual <= tolerance:
            failures.append(f"the steady state's residual is {residual:.1e}, not {tolerance:.1e}")
        return SteadyState(
            density=(density + density.conj().T) / 2,
            first_level=first_level,
            residual=residual,
            rate=rate,
            failures=tuple(failures),
        )

    def _violations(
        self,
        states: SlowStates,
        balance: DetailedBalance,
        conditions: Conditions,
        residual: float,
        failures: list[str],
    ) -> Array:
        """How far each state is from detailed balance, indexed (state, condition)."""
        found = [np.zeros((len(states.vectors), 0))]
        for channel, center in conditions:
            rows, system = self._assembled(channel.sector, True), self._system(channel.sector, True)
            sources = [
                self._source(replace(channel, sides=sides), True, state)
                for state in map(self._group.whole, states.vectors)
                for sides in ((0, 1), (1, 0))
            ]
            probe, z = system.probe(channel.probe, rows.span), center + balance.points
            values, steps = transforms(rows, probe, np.array(sources), z, residual)
            self._iterations += steps
            if values is None:
                failures.append(f"the detailed balance of {channel.name} did not converge")
            else:
                found.append(balance.violations(values[::2], values[1::2]))
        return np.hstack(found)

    def broadcast_state(self) -> None:
        self._drop_point_solver()
        if self._group.size < self._ranks.size:
            with self._watch("broadcast"):
                (self._state,) = self._ranks.broadcast([self._state])

    def assemble(self, key: SectorKey, real: bool) -> None:
        """Rank 0 builds a generator for ``broadcast_generator``."""
        if self._ranks.is_root:
            self._rows[self._system(key, real)] = self._assembled(key, real)

    def broadcast_generator(self, key: SectorKey, real: bool, keepers: list[int]) -> None:
        with self._watch("broadcast"):
            held = self._rows.pop(self._system(key, real)) if self._ranks.is_root else None
            arrays = self._ranks.broadcast(held.matrix.to_arrays() if held else [])
        if self._ranks.rank in keepers:
            system = self._system(key, real)
            matrix = CodedMatrix.from_arrays(arrays, system.stages)
            self._rows[system] = Rows(matrix, self._group, self._equations.spare)

    def solve(self, batches: list[Batch]) -> list[SolvedBatch]:
        """Solve this rank's share of the frequencies."""
        solved = []
        for batch in batches:
            points = self._point_solver(batch)
            with self._watch("frequencies"):
                solved.append(points.run(batch))
                self._iterations += points.iterations
        return solved if self._group.rank == 0 else []

    def _point_solver(self, batch: Batch) -> PointSolver:
        """Only the last channel's solver is kept, which bounds the memory.

        A group that was sent no generator builds its own, every rank its rows.
        """
        channel, real = batch.channel, batch.method == "shifted"
        last = self._points and (self._points[0].channel.name, self._points[0].method)
        if self._points is None or last != (channel.name, batch.method):
            self._drop_point_solver()
            if (system := self._system(channel.sector, real)) not in self._rows:
                self._rows[system] = self._assembled(channel.sector, real)
            crew = self._crew(max(self._equations.damping, DAMPING * batch.energy))
            self._points = (
                batch,
                PointSolver(crew, self._rows[system], *self._vectors(channel, real)),
            )
        return self._points[1]

    def _drop_point_solver(self) -> None:
        if self._points is not None:
            self._points[1].close()
        self._points = None

    def _vectors(self, channel: Channel, real: bool) -> tuple[Array, Array]:
        source, system = (
            self._source(channel, real, self._state),
            self._system(channel.sector, real),
        )
        return source, system.probe(channel.probe, system.span(self._group))

    def vectors(self, channel: Channel) -> Array | None:
        """In the first group: this rank's rows of the source and of the probe."""
        return (
            np.array(self._vectors(channel, True)) if self._ranks.rank < self._group.size else None
        )

    def whole_rows(self, key: SectorKey | None) -> Rows:
        """The whole generator of a sector whose ``vectors`` this rank's group has given."""
        system, equations = self._system(key, True), self._equations
        pinned = equations.pinned(key)
        return Rows(
            system.generator(equations.parameters, ALONE, equations.energy, pinned), Group()
        )

    def conclude(self, failed: bool) -> None:
        self._group.conclude(failed)

    def stop_if_asked(self) -> None:
        if self.must_stop():
            raise Stopped("stopped by a signal")

    def host(self) -> tuple[str, float, float]:
        return socket.gethostname(), resources.node_memory(), resources.process_memory()

    def statistics(self) -> dict[str, Any]:
        self._watch.switch(self._watch.switch("other"))
        return {
            "seconds": dict(self._watch.seconds),
            "host": socket.gethostname(),
            "peak_memory": resources.peak_memory(),
            "bytes_broadcast": self._ranks.traffic.bytes,
            "krylov_iterations": self._iterations,
        }

    def release(self) -> None:
        self._drop_point_solver()
        while self._groups:
            self._groups.popitem()[1].free()
        self._group = Group()
