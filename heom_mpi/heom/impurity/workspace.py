"""What each rank keeps of an impurity from task to task: its unknowns, generators and state."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from heom_mpi._types import Array, Operator
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.heom.impurity.channels import SectorKey
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.linalg.krylov.checked import LinearSolution, Solvers
from heom_mpi.linalg.krylov.interfaces import Backend
from heom_mpi.linalg.krylov.projection import Subspaces
from heom_mpi.linalg.rows import Rows
from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.stopwatch import Stopwatch
from heom_mpi.parallel.tasks import Task, Value, Work


@dataclass(eq=False, kw_only=True)
class Worker:
    """One rank, with a workspace for each site, and the count of its Krylov ``iterations``."""

    ranks: Ranks
    backend: Backend
    watch: Stopwatch
    workspaces: dict[int, "Workspace"] = field(default_factory=dict)
    iterations: int = 0

    def workspace_for(self, site: int, equations: Equations) -> Work["Workspace"]:
        """Returns rank 0's workspace of a site, once every rank has the equations."""
        known = self.workspaces.get(site)
        if known and known.has_unknowns_of(equations):
            # A selection's list of unknowns is long, so it is not sent again.
            changes = {name: getattr(equations, name) for name in Equations.PARAMETERS}
            yield from known.on_all_ranks("assembly", Workspace.update, changes)
            return known
        del known  # so that the old workspace can be freed
        adopt = Task(
            function=Worker._adopt, arguments=(site, equations), stage="assembly", group_size=None
        )
        yield [adopt]
        return self.workspaces[site]

    def _adopt(self, site: int, equations: Equations) -> None:
        """Gives this rank a new workspace for a site."""
        self.workspaces[site] = Workspace(self, site, equations)

    def key_of_state(self, site: int) -> str | None:
        """Returns the digest of the equations whose steady state the ranks hold for a site."""
        return self.workspaces[site].key_of_state if site in self.workspaces else None

    def forget_sites(self, kept: int) -> None:
        """Frees the workspaces of all sites but so many first ones."""
        self.workspaces = {site: own for site, own in self.workspaces.items() if site < kept}


class Workspace:
    """One site's hierarchy on one rank. The sector None is that of the steady state.

    Each rank holds whole generators, unless its ``group`` shares their rows. ``all_ranks`` is the
    group that shares assembly and searches. A sector with particle-hole symmetry also has a
    ``real`` form, which only a Lanczos run gains from.
    """

    def __init__(self, worker: Worker, site: int, equations: Equations) -> None:
        self.worker = worker
        self.site = site
        self.equations = equations
        self.group = worker.ranks.group(equations.group_size)
        self.all_ranks = worker.ranks.group(None)
        self.state = np.zeros(0, dtype=complex)  # the whole steady state, once it is broadcast
        self.key_of_state: str | None = None  # rank 0's, once the state is solved
        self.subspaces: dict[str, Subspaces] = {}  # by channel
        self.pinned_solutions: list[Array] = []  # rank 0's, from which the next solves start
        self._systems: dict[tuple[SectorKey | None, bool], System] = {}
        self._generators: dict[System, Rows] = {}
        self._sources: dict[Hashable, sparse.coo_matrix] = {}

    # Rank 0 makes tasks with these. A task's function takes the workspace of the rank that runs it.

    @property
    def groups(self) -> int:
        """Returns the number of tasks that can run at once."""
        return self.all_ranks.size // self.group.size

    def task(
        self, stage: str, function: Callable[..., Any], *arguments: Any, length: float = 1.0
    ) -> Task:
        """Returns a task for any free group. Its ``length`` is in passes over Lambda."""
        return Task(
            function=_in_workspace,
            arguments=(self.site, function, *arguments),
            stage=stage,
            group_size=self.group.size,
            length=length * self.equations.hierarchy.size.entries,
        )

    def on_all_ranks(
        self, stage: str, function: Callable[..., Value], *arguments: Any
    ) -> Work[list[Value]]:
        """Returns each rank's value of a function that all of them run together."""
        (values,) = yield [replace(self.task(stage, function, *arguments), group_size=None)]
        return values

    def assemble(self, sectors: Iterable[SectorKey | None], real: bool = False) -> Work[None]:
        """Gives every rank the generators of some sectors. All ranks share the assembly."""
        missing = [
            sector
            for sector in dict.fromkeys(sectors)
            if self._systems.get(self._name(sector, real)) not in self._generators
        ]
        if missing:
            yield from self.on_all_ranks("assembly", Workspace._assemble, missing, real)

    def broadcast_state(self, state: Array) -> Work[None]:
        """Gives every rank the steady state."""
        yield from self.on_all_ranks("steady_state", setattr, "state", state)

    def has_unknowns_of(self, equations: Equations) -> bool:
        """Returns whether other equations have the same unknowns, on groups of the same size."""
        own = self.equations
        is_alike = own.structure == equations.structure and own.group_size == equations.group_size
        return is_alike and own.hierarchy.digest == equations.hierarchy.digest

    # Every rank uses these.

    def update(self, changes: dict[str, Any]) -> None:
        """Takes new parameters for the same unknowns. The generators' patterns stay."""
        self.equations = replace(self.equations, **changes)
        self.key_of_state = None
        self._generators.clear()
        self.subspaces.clear()

    def system(self, sector: SectorKey | None, real: bool = False) -> System:
        """Returns the numbering of a sector that has been assembled."""
        return self._systems[self._name(sector, real)]

    def generator(self, sector: SectorKey | None, real: bool = False) -> Rows:
        """Returns this rank's rows of an assembled generator, with the slow averages pinned."""
        return self._generators[self.system(sector, real)]

    def block(self, sector: SectorKey | None) -> slice:
        """Returns this rank's share of a vector's rows, for work that all ranks share."""
        return self.all_ranks.share_of(len(self.system(sector)))

    def source(
        self, system: System, operator: Operator, sides: tuple[float, float], span: slice
    ) -> sparse.coo_matrix:
        """Returns some rows of the matrix that takes rho to sides[0] B rho + sides[1] rho B."""
        key = (system, operator.tobytes(), sides, span.start, span.stop)
        if key not in self._sources:
            rows = system.source(operator, sides, span, self.system(None))
            # With a single row, a coo_array would give a number for its product with a vector.
            self._sources[key] = sparse.coo_matrix(rows)
        return self._sources[key]

    def solve(
        self,
        rows: Rows,
        shift: complex,
        sources: Sequence[Array],
        tolerance: float,
        *,
        guesses: Sequence[Array] = (),
        two_sided: bool = False,
        patience: int | None = None,
    ) -> list[LinearSolution]:
        """Returns this rank's rows of x with (Lambda + shift) x = source, for one source or two.

        If ``two_sided``, the second is for the transpose. ``patience`` is as in ``Solvers``.
        """
        solvers = Solvers(self.worker.backend, rows, self.equations.factor_shift, two_sided)
        try:
            solutions = solvers.solve(shift, sources, guesses, tolerance, patience)
        finally:
            solvers.close()
        self.worker.iterations += sum(solution.iterations for solution in solutions)
        return solutions

    def forget_generators(self) -> None:
        """Frees the generators with their patterns. The numbering stays."""
        self._generators.clear()
        for system in self._systems.values():
            system.forget_pattern()

    def _name(self, sector: SectorKey | None, real: bool) -> tuple[SectorKey | None, bool]:
        """Returns the key of a sector's system, which is real only if it can be."""
        if sector is None:
            return None, False
        is_real = bool(real and sector.particle_hole and self.equations.may_be_real)
        return self.equations.hierarchy.shared_key(sector), is_real

    def _assemble(self, sectors: list[SectorKey | None], real: bool) -> None:
        """Numbers some sectors and builds their generators, together with all other ranks."""
        equations = self.equations
        for sector in sectors:
            name = self._name(sector, real)
            if name not in self._systems:
                unknowns, symmetries = equations.hierarchy.numbered(
                    equations.structure, sector, self.all_ranks
                )
                particle_hole = sector.particle_hole if sector and name[1] else None
                self._systems[name] = System(
                    unknowns,
                    symmetries,
                    particle_hole,
                    self.all_ranks,
                    equations.parameters,
                    self.group.size,
                )
            system = self._systems[name]
            if system not in self._generators:  # two channels may have asked in one wave
                matrix = system.generator(
                    equations.parameters,
                    self.group,
                    0.0 if sector and sector.keeps_trace else equations.pinning_rate,
                    equations.pinned(sector),
                    self.all_ranks,
                    equations.drain if sector is None else None,
                )
                self._generators[system] = Rows(matrix, self.group, equations.spare_bytes)


def _in_workspace(
    worker: Worker, site: int, function: Callable[..., Value], *arguments: Any
) -> Value:
    """Returns a function's value for this rank's workspace of a site."""
    return function(worker.workspaces[site], *arguments)
