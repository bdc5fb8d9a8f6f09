"""What one rank keeps from task to task. A task is a function whose first argument is this."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.hierarchy.system import System
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.systems import Systems
from heom_mpi.krylov.checked import LinearSolution
from heom_mpi.krylov.interfaces import Backend
from heom_mpi.krylov.teams import Crew
from heom_mpi.matrix.rows import Rows
from heom_mpi.parallel import resources
from heom_mpi.parallel.group import Alarm, Group
from heom_mpi.parallel.pool import RankFailure, Stopwatch
from heom_mpi.parallel.ranks import Ranks


class Workspace:
    """Holds the hierarchy's tables, patterns and last steady state for as long as they apply.

    A ``team_size`` is the user's number of ranks that share a solve.
    """

    def __init__(
        self,
        ranks: Ranks,
        backend: Backend,
        watch: Stopwatch,
        alarm: Alarm,
        guarded: bool,
        team_size: int | None,
    ) -> None:
        self.ranks, self.watch, self._guarded = ranks, watch, guarded
        team_size = team_size if backend.shares_rows else 1
        self.crew = Crew(backend=backend, factor_shift=0, team_size=team_size)
        self._alarm = alarm
        self.group, self._groups = Group(alarm=self._alarm), dict[int, Group]()
        self._systems: Systems | None = None
        self.rows: dict[System, Rows] = {}
        self.earlier_states: list[LinearSolution] = []
        self.state: Array | None = None  # whole, unless this rank's group is the only one
        self.point_solvers: dict[tuple[str, str], Any] = {}
        self.iterations = 0

    @property
    def equations(self) -> Equations:
        assert self._systems is not None
        return self._systems.equations

    @property
    def is_one_group(self) -> bool:
        return self.group.size == self.ranks.size

    def adopt(self, equations: Equations) -> None:
        self._regroup(equations.group_size)
        if self._systems is not None and self._systems.suit(equations, self.group):
            # The hierarchy that came along is a second copy.
            self._systems.equations = replace(equations, hierarchy=self.equations.hierarchy)
        else:
            self._systems, self.earlier_states = Systems(equations, self.group), []

    def clear(self) -> None:
        """Free the last hierarchy, and make all ranks one group."""
        self._regroup(self.ranks.size)
        self._systems, self.earlier_states, self.state = None, [], None

    @contextmanager
    def party(self, number: int) -> Iterator["Workspace"]:
        """A fresh one, for the ranks that give the same number. It has this one's alarm."""
        assert self.ranks.comm is not None
        self.clear()
        comm, crew = self.ranks.comm.Split(number, self.ranks.rank), self.crew
        ranks, alarm = Ranks(comm, self.ranks.traffic), self._alarm
        own = Workspace(ranks, crew.backend, self.watch, alarm, self._guarded, crew.team_size)
        is_blocked = False
        try:
            yield own
        except RankFailure:
            is_blocked = True  # some ranks are, and freeing would wait for them
            raise
        finally:
            self.iterations += own.iterations
            if not is_blocked:
                own.release()
                comm.Free()

    def conclude(self, failed: bool) -> None:
        self.group.conclude(failed)

    def _regroup(self, size: int) -> None:
        self.close_point_solvers()
        self.rows.clear()
        if size not in self._groups:
            self._groups[size] = Group(self.ranks.split(size), self._guarded, self._alarm)
        self.group = self._groups[size]

    def close_point_solvers(self) -> None:
        while self.point_solvers:
            self.point_solvers.popitem()[1].close()

    def system(self, key: SectorKey | None, real: bool = False) -> System:
        assert self._systems is not None
        with self.watch("assembly"):
            return self._systems.of(key, real)

    def assembled(self, key: SectorKey | None, real: bool = False, whole: bool = False) -> Rows:
        """This rank's rows of a generator, or the ``whole`` of it."""
        group, equations = Group(alarm=self._alarm) if whole else self.group, self.equations
        with self.watch("assembly"):
            system = Systems(equations, group).of(key, real) if whole else self.system(key, real)
            pinned = equations.pinned(key)
            matrix = system.generator(equations.parameters, group, equations.coupling, pinned)
            return Rows(matrix, group, equations.spare)

    def source(self, channel: Channel, real: bool, state: Array) -> Array:
        assert self._systems is not None
        with self.watch("assembly"):
            return self._systems.source(channel, real, state)

    def source_and_probe(self, channel: Channel, real: bool) -> Array:
        """This rank's rows of both, for the steady state."""
        assert self.state is not None
        state = self.group.whole(self.state) if self.is_one_group else self.state
        source, system = self.source(channel, real, state), self.system(channel.sector, real)
        return np.array([source, system.probe(channel.probe, system.span(self.group))])

    def stop_if_asked(self) -> None:
        Group(alarm=self._alarm).stop_if_asked()

    def host(self) -> tuple[str, float, float]:
        return socket.gethostname(), resources.node_memory(), resources.process_memory()

    def statistics(self) -> dict[str, Any]:
        self.watch.switch(self.watch.switch("other"))
        return {
            "seconds": dict(self.watch.seconds),
            "host": socket.gethostname(),
            "peak_memory": resources.peak_memory(),
            "bytes_broadcast": self.ranks.traffic.bytes,
            "krylov_iterations": self.iterations,
        }

    def release(self) -> None:
        self.close_point_solvers()
        while self._groups:
            self._groups.popitem()[1].free()
        self.group = Group()
