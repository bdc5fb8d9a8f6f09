"""One impurity solve, in five steps. This code runs on rank 0, which leads the other ranks."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.channels import Channel, green_channels
from heom_mpi.impurity.contour import Contour
from heom_mpi.impurity.costs import Workload, faster_method
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.memory import Machine, Size, most_unknowns
from heom_mpi.impurity.problem import Problem, Settings, Tolerances
from heom_mpi.impurity.selection import Selection
from heom_mpi.impurity.selector import Selector, nothing_selected
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.spectra import PointCache, Sampling, Spectra
from heom_mpi.impurity.steady import SteadyState
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.worker import Worker
from heom_mpi.krylov.interfaces import Backend
from heom_mpi.parallel.pool import WorkerPool

EXACT_RUNG = 16.0  # of a selection without interaction, whose own rung is 0
FREE_ENTRIES = 100_000  # with fewer, all points meet the residual in a fraction of a second

OtherChannels = Callable[[Structure, Array], list[Channel]]


class ImpuritySolver:
    """Keeps the last hierarchy, steady state and curves, from which the next solve starts."""

    def __init__(self, pool: WorkerPool[Worker], settings: Settings, backend: Backend) -> None:
        self.pool, self.settings, self.backend = pool, settings, backend
        self.machine = Machine.of(pool.call(Worker.host), backend.shares_rows)
        self.cache = PointCache()
        self.truncation: Truncation | None = None
        self.basis: tuple[Modes, ...] = ()  # the modes when that truncation was made
        self.selection: Selection | None = None
        self._guides: dict[str, ArrayFunction] = {}
        self._steady: tuple[Hashable, Equations, SteadyState] | None = None

    def solve(
        self,
        problem: Problem,
        environment: Environment,
        rung: float,
        tolerances: Tolerances,
        *,
        label: str,
        final: bool = False,
        lift: ArrayFunction | None = None,
        other_channels: OtherChannels | None = None,
    ) -> Solution:
        """G, or the ``other_channels``, on the hierarchy whose cap or level is ``rung``.

        Only a ``final`` solve gives every point a true residual. ``lift`` raises the contour above
        the real axis, and ``label`` names the solve in the cache.
        """
        self.pool.call(Worker.stop_if_asked)
        channels, elements = green_channels(problem.model, environment.structure)

        # 1. Rank 0 builds the generator for the fitted bath, and solves for the steady state.
        environment, equations, steady = self._steady_state(
            problem, environment, rung, tolerances, other_channels, frozen=final
        )
        if other_channels is not None:
            channels, elements = other_channels(environment.structure, steady.density), []
        selection = equations.selection
        size = (
            Size.of_selection(selection)
            if selection
            else Size.of(environment, equations.truncation)
        )
        sampling = self._sampling(
            problem, size, channels, tolerances, final, lift, not other_channels
        )
        groups = self.machine.ranks // equations.group_size
        label += f" {equations.selection.digest}" if equations.selection else ""
        spectra = Spectra(channels, sampling, groups, self.cache, label)

        # 2. It broadcasts the state and the generators.
        self.pool.call(Worker.broadcast_state)
        if equations.group_size == 1:  # the ranks of a group build their own rows
            self._broadcast_generators(spectra)

        # 3. It scatters the frequency points, 4. each rank solves its own, 5. a gather joins them.
        for shares in spectra.unsolved(self._guides):
            per_rank = [share for share in shares for _ in range(equations.group_size)]
            spectra.add(self.pool.scatter(Worker.solve, per_rank))
            self.pool.call(Worker.stop_if_asked)

        self._guides = {name: spectrum.curve for name, spectrum in spectra.finished.items()}
        return Solution(
            problem=problem,
            environment=environment,
            equations=equations,
            rung=rung,
            steady=steady,
            elements=elements,
            spectra=spectra.finished,
            method=spectra.method,
            failures=(*_unsolved(equations.selection), *steady.failures, *spectra.failures()),
        )

    def environment(
        self, problem: Problem, tolerances: Tolerances, searching: bool = False
    ) -> Environment:
        with self.pool.watch("fit"):
            return Environment.of(problem, self.settings, tolerances, searching)

    def steady_density(
        self,
        problem: Problem,
        environment: Environment,
        rung: float,
        tolerances: Tolerances,
        final: bool = False,
    ) -> Array:
        """The reduced density matrix alone, without any frequency."""
        return self._steady_state(problem, environment, rung, tolerances, frozen=final)[2].density

    def require_room(self, environment: Environment, rung: float) -> None:
        """Raise ``TooLarge`` if a hierarchy does not fit, or a selection is not expected to."""
        if not environment.selected:
            by_level = self.settings.level is not None
            size = Size.of(environment, environment.truncation(rung, by_level))
        elif (last := self.selection) is None or rung <= last.rung:
            return
        else:
            size = Size.of_selection(last, last.growth_to(rung))
        self.machine.group_size(size, self.settings, Workload.of_solve(1, self.settings))

    def _steady_state(
        self,
        problem: Problem,
        given: Environment,
        rung: float,
        tolerances: Tolerances,
        other_channels: OtherChannels | None = None,
        frozen: bool = False,
    ) -> tuple[Environment, Equations, SteadyState]:
        """Step 1. The environment comes back with the modes of the truncation that was used.

        The last state still serves after a search for mu, or for the last solve of a rung. A
        ``frozen`` selection is not made again on its own rung.
        """
        environment, truncation = self._truncated(given, rung)
        model, selection = problem.model, None
        if environment.selected:
            selection = self.select(problem, environment, rung, tolerances, other_channels, frozen)
        equations = self._equations(problem, environment, tolerances, selection)
        hierarchy = (truncation, selection, equations.group_size)
        key = (given, hierarchy, model.hamiltonian.tobytes(), tolerances)
        if self._steady is None or self._steady[0] != key:
            start = model.with_mu_raised(problem.fermi_level).gibbs_state(problem.temperature)
            self.pool.call(Worker.adopt, equations)
            warm = self.settings.warm_start
            steady = self.pool.call(Worker.solve_steady_state, start, tolerances, warm)[0]
            assert steady is not None
            self._steady = (key, equations, steady)
            self.selection = selection and selection.near(steady.density)
        return environment, *self._steady[1:]

    def _equations(
        self,
        problem: Problem,
        environment: Environment,
        tolerances: Tolerances,
        selection: Selection | None,
    ) -> Equations:
        truncation, settings = self.truncation, self.settings
        assert truncation is not None
        channels = green_channels(problem.model, environment.structure)[0]
        size = Size.of_selection(selection) if selection else Size.of(environment, truncation)
        group_size = self.machine.group_size(
            size, settings, Workload.of_solve(len(channels), settings)
        )
        return Equations.of(
            problem,
            environment,
            truncation,
            selection=selection,
            group_size=group_size,
            spare=self.machine.limit(settings) - size.bytes_per_rank(group_size),
            tolerances=tolerances,
            basis=self.basis,
        )

    def select(
        self,
        problem: Problem,
        environment: Environment,
        rung: float,
        tolerances: Tolerances,
        other_channels: OtherChannels | None = None,
        frozen: bool = False,
    ) -> Selection:
        """The unknowns that G, detailed balance and the other channels need."""
        assert self.truncation is not None
        last = self.selection or nothing_selected(problem, environment, self.truncation)
        equations_of = partial(self._equations, problem, environment, tolerances)
        structure, balance = (equations := equations_of(last)).structure, equations.balance
        channels = green_channels(problem.model, structure)[0]
        channels += [channel for channel, _ in balance.flips] if balance else []
        channels += other_channels(structure, last.density) if other_channels else []
        selector = Selector(
            pool=self.pool,
            problem=problem,
            environment=environment,
            truncation=equations.truncation,
            equations=equations_of,
            channels=channels,
            most_orbits=self.machine.most_orbits(self.settings),
            most_unknowns=most_unknowns(self.settings),
        )
        if (selection := selector.select(last, rung or EXACT_RUNG, frozen)) is not last:
            self._steady = None  # the workers have dropped it
        return selection

    def _truncated(self, environment: Environment, rung: float) -> tuple[Environment, Truncation]:
        """Keep the last truncation while it suits: it saves assembly and keeps the loop smooth."""
        wanted = environment.truncation(rung, self.settings.level is not None)
        kept = self.truncation
        if kept is not None and (fitted := environment.fitted_into(kept, wanted)):
            return fitted, kept
        self.truncation, self.basis = wanted, environment.baths()
        return environment, wanted

    def _broadcast_generators(self, spectra: Spectra) -> None:
        real = spectra.method == "shifted"
        for sector, keepers in spectra.groups_by_sector().items():
            if keepers != [0]:
                self.pool.call(Worker.assemble, sector, real)
                self.pool.call(Worker.broadcast_generator, sector, real, keepers)

    def _sampling(
        self,
        problem: Problem,
        size: Size,
        channels: list[Channel],
        tolerances: Tolerances,
        final: bool,
        lift: ArrayFunction | None,
        is_green: bool,
    ) -> Sampling:
        method, strict = self.settings.method, tolerances.strict or not is_green
        if method == "auto":
            real = all(channel.mirror for channel in channels)
            ranks = self.machine.ranks // min(len(channels), self.machine.ranks)
            cold = problem.energy / problem.temperature
            spare = self.machine.limit(self.settings) - size.bytes_per_rank(ranks)
            faster = faster_method(size.sector_entries, cold, real, ranks, spare)
            method = "shifted" if strict else faster
        return Sampling(
            contour=Contour.of(problem, lift),
            count=self.settings.frequencies,
            energy=problem.energy,
            residual=tolerances.separate_residual
            if method == "ksp"
            else tolerances.shifted_residual,
            method=method,
            checked=final,
            strict=strict or method == "ksp" or size.sector_entries < FREE_ENTRIES,
            warm=self.settings.warm_start,
            step_ratio=tolerances.step_ratio if is_green and lift is None else np.inf,
        )


def _unsolved(selection: Selection | None) -> list[str]:
    if selection is None or selection.converged:
        return []
    return ["the solves by which the unknowns were selected did not converge"]
