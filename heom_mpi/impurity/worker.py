"""What one rank does in an impurity solve."""

import socket
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.errors import Stopped
from heom_mpi.hierarchy.coded import CodedMatrix
from heom_mpi.hierarchy.system import System
from heom_mpi.impurity import effects
from heom_mpi.impurity.answers import Answerer, Answers
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.environment import DAMPING
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.points import Batch, PointSolver, SolvedBatch, transforms
from heom_mpi.impurity.problem import Tolerances
from heom_mpi.impurity.questions import Question
from heom_mpi.impurity.steady import SlowStates, SteadyState
from heom_mpi.impurity.systems import StatePart, Systems
from heom_mpi.impurity.thermal import Conditions, DetailedBalance
from heom_mpi.krylov.checked import LinearSolution, Solvers
from heom_mpi.krylov.group import Group
from heom_mpi.krylov.interfaces import Backend
from heom_mpi.krylov.rows import Rows
from heom_mpi.model import fock
from heom_mpi.parallel import resources
from heom_mpi.parallel.pool import Stopwatch
from heom_mpi.parallel.ranks import Ranks


class Worker:
    """Keeps the hierarchy's tables, patterns and last steady state for as long as they apply."""

    def __init__(
        self,
        ranks: Ranks,
        backend: Backend,
        watch: Stopwatch,
        must_stop: Callable[[], bool],
        guarded: bool,
    ) -> None:
        self._guarded = guarded
        self._ranks, self._backend, self._watch, self.must_stop = ranks, backend, watch, must_stop
        self._group, self._peers = Group(), ranks
        self._systems: Systems | None = None
        self._rows: dict[SectorKey | None, Rows] = {}
        self._solved: list[LinearSolution] = []
        self._state = StatePart(0, np.zeros(0))
        self._points: tuple[str, PointSolver] | None = None
        self._iterations = 0

    def adopt(self, equations: Equations) -> None:
        self._equations = equations
        self._regroup(equations.group_size)
        with self._watch("assembly"):
            if self._systems is None or not self._systems.suit(equations, self._group):
                self._systems, self._solved = None, []
                self._systems = Systems(equations, self._group)

    def _regroup(self, size: int) -> None:
        self._drop_point_solver()
        self._rows.clear()
        if size != self._group.size:
            self.release()
            self._group, self._solved = Group(self._ranks.split(size), self._guarded), []
            self._peers = self._ranks.across(size)

    def begin_round(self, equations: Equations) -> None:
        """Free the last hierarchy for a round of selection."""
        self._equations, self._systems = equations, None
        self._regroup(equations.group_size)

    def answer(self, question: Question | None) -> Answers | None:
        if question is None:
            return None
        with self._watch("selection"):
            answerer = Answerer(self._equations, self._backend, self._group, self._poll)
            answers = answerer.answer(question)
        self._iterations += answers.iterations
        return answers if self._group.rank == 0 else None

    def search(
        self, points: dict[Channel, Points], answers: Answers, threshold: float, most: int
    ) -> effects.Found:
        turn = slice(self._ranks.rank, None, self._ranks.size)
        with self._watch("selection"):
            return effects.search(self._equations, points, answers, threshold, most, turn)

    def _system(self, key: SectorKey | None) -> System:
        assert self._systems is not None
        with self._watch("assembly"):
            return self._systems[key]

    def _source(self, channel: Channel, span: slice, state: StatePart) -> Array:
        assert self._systems is not None
        with self._watch("assembly"):
            return self._systems.source(channel, span, state)

    def assemble(self, key: SectorKey | None, groups: list[int]) -> None:
        """Each of these groups builds the generator of a sector, every rank its own rows."""
        if self._ranks.rank // self._group.size in groups:
            system = self._system(key)
            with self._watch("assembly"):
                span = system.span(self._equations.parameters, self._group.rank, self._group.size)
                matrix = system.generator(
                    self._equations.parameters,
                    span,
                    self._equations.energy,
                    self._equations.pinned(key),
                )
                self._rows[key] = Rows(matrix, self._group)

    def solve_steady_state(
        self, start: Array, tolerances: Tolerances, warm: bool
    ) -> SteadyState | None:
        """The first group solves for it, from a guess of the density matrix, and keeps it."""
        if None not in self._rows:
            return None
        rows, system, energy = self._rows.pop(None), self._system(None), self._equations.energy
        tolerance, failures = tolerances.steady_residual, list[str]()
        with self._watch("steady_state"):
            solvers = Solvers(self._backend, rows, self._equations.damping)
            states = SlowStates(system, rows, solvers, self._equations.free, energy)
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
            solvers.close()
            self._iterations += iterations + sum(solved.iterations for solved in self._solved)
            span, group = rows.span, self._group
            density = group.sum(system.operator(mixed, span))
            density, mixed = density / np.trace(density), mixed / np.trace(density)
            annihilators = fock.annihilators(system.sector.flavours)
            first_level = group.sum(system.bath_exchange(mixed, span, annihilators))
            self._state = StatePart(span.start, mixed)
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
        found, first = [np.zeros((len(states.vectors), 0))], states.span.start
        for channel, center in conditions:
            self.assemble(channel.sector, [0])
            rows, system = self._rows.pop(channel.sector), self._system(channel.sector)
            sources = [
                self._source(replace(channel, sides=sides), rows.span, StatePart(first, state))
                for state in states.vectors
                for sides in ((0, 1), (1, 0))
            ]
            probe, z = system.probe(channel.probe, rows.span), center + balance.points
            values, steps = transforms(
                rows, probe, np.array(sources), z, residual, self._equations.spare
            )
            self._iterations += steps
            if values is None:
                failures.append(f"the detailed balance of {channel.name} did not converge")
            else:
                found.append(balance.violations(values[::2], values[1::2]))
        return np.hstack(found)

    def broadcast_state(self) -> None:
        """Each rank of the first group sends its rows to its peers in the others."""
        self._drop_point_solver()
        with self._watch("broadcast"):
            first, values = self._peers.broadcast(
                [np.array([self._state.first]), self._state.values]
            )
            self._state = StatePart(int(first[0]), values)

    def broadcast_generator(self, key: SectorKey, keepers: list[int]) -> None:
        with self._watch("broadcast"):
            held = self._rows.pop(key).matrix.to_arrays() if self._ranks.is_root else []
            matrix = CodedMatrix.from_arrays(self._ranks.broadcast(held))
            if self._ranks.rank in keepers:
                self._rows[key] = Rows(matrix, self._group)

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
        """Only the last channel's solver is kept, which bounds the memory."""
        if self._points is None or self._points[0] != batch.channel.name:
            self._drop_point_solver()
            rows = self._rows[batch.channel.sector]
            source, probe = self._vectors(batch.channel, rows.span)
            solver = PointSolver(
                backend=self._backend,
                rows=rows,
                source=source,
                probe=probe,
                damping=max(self._equations.damping, DAMPING * batch.energy),
                spare=self._equations.spare,
                stopping=self._stopping,
            )
            self._points = (batch.channel.name, solver)
        return self._points[1]

    def _drop_point_solver(self) -> None:
        if self._points is not None:
            self._points[1].close()
        self._points = None

    def _vectors(self, channel: Channel, span: slice) -> tuple[Array, Array]:
        source = self._source(channel, span, self._state)
        return source, self._system(channel.sector).probe(channel.probe, span)

    def vectors(self, channel: Channel) -> Array | None:
        """In the first group: this rank's rows of the source and of the probe."""
        if self._ranks.rank >= self._group.size:
            return None
        system, group = self._system(channel.sector), self._group
        span = system.span(self._equations.parameters, group.rank, group.size)
        return np.array(self._vectors(channel, span))

    def _stopping(self) -> bool:
        return self._group.any(self.must_stop())

    def _poll(self) -> None:
        if self._stopping():
            raise Stopped("stopped by a signal")

    def whole_rows(self, key: SectorKey | None) -> Rows:
        """The whole generator of a sector that this rank's group has worked in."""
        system, equations = self._system(key), self._equations
        span, pinned = system.everything, equations.pinned(key)
        return Rows(system.generator(equations.parameters, span, equations.energy, pinned), Group())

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
        if self._group.comm is not None:
            self._group.comm.Free()
            self._peers.free()
        self._group, self._peers = Group(), self._ranks
