"""One impurity solve: choose the unknowns, solve the steady state, scatter the frequencies.

This code runs on rank 0, and hands out tasks. The steps 1 to 5 in its comments are those of one
solve in Hou, Wang, Zheng, Tong, Wei and Yan, Phys. Rev. B 90, 045141 (2014), and not the six of a
DMFT iteration.
"""

import logging
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import TypeVar

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.heom.frequencies.methods import Workload
from heom_mpi.heom.frequencies.projection import Projection
from heom_mpi.heom.frequencies.sampling import Curves, Sampling
from heom_mpi.heom.frequencies.saved import PointCache, SavedPoints
from heom_mpi.heom.frequencies.spectra import METHODS, failures_of, solve_spectra
from heom_mpi.heom.impurity.channels import Channel, OtherChannels, columns_of, green_channels
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.heom.impurity.memory import Machine
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.impurity.workspace import Worker, Workspace
from heom_mpi.heom.selection.selector import select_unknowns
from heom_mpi.heom.solve.sampling import (
    are_settled,
    projections_ahead,
    sampling_for,
    sampling_for_balance,
    workload,
)
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.time_limit import TimeLimit
from heom_mpi.heom.steady.slow_states import SlowStates
from heom_mpi.heom.steady.stationary import SteadyState, solve_steady_state
from heom_mpi.heom.truncation.effect import ByEffect
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.parallel.scheduler import Scheduler
from heom_mpi.parallel.tasks import Value, Work, together

Given = TypeVar("Given")

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class TruncatedImpurity:
    """An impurity whose unknowns are chosen: the ``truncation`` has them, for just these modes."""

    impurity: Impurity
    truncation: Truncation


@dataclass(eq=False, kw_only=True)
class _Site:
    """What rank 0 remembers of the last solve in the workspace of this ``number``."""

    number: int
    steady: SteadyState | None = None
    projections: dict[str, Projection] = field(default_factory=dict)
    curves: Curves | None = None
    below: Curves | None = None  # the last curves of a smaller hierarchy


class ImpuritySolver:
    """Solves the impurities of one or several sites, in three steps.

        truncated = solver.choose_unknowns(impurities, truncations)
        stationary = solver.steady_states(truncated)
        solutions = solver.spectra(stationary)

    Each site has its own workspace on every rank, and all sites advance together. If a rank has no
    room for that, they take turns in one workspace.
    """

    def __init__(self, scheduler: Scheduler[Worker], settings: Settings, machine: Machine) -> None:
        self.scheduler = scheduler
        self.settings = settings
        self.backend = scheduler.worker.backend
        self.machine = machine
        self.cache = PointCache()
        self.time = TimeLimit(settings.max_minutes)
        self._sites: list[_Site] = []

    def with_settings(self, settings: Settings) -> "ImpuritySolver":
        """Returns a solver with other settings, which shares this one's ranks, cache and time."""
        other = copy(self)
        other.settings = settings
        return other

    def choose_unknowns(
        self,
        impurities: Sequence[Impurity],
        truncations: Sequence[Truncation],
        *,
        frozen: bool = False,
        other_channels: OtherChannels | None = None,
    ) -> list[TruncatedImpurity]:
        """Returns each site with the unknowns that its truncation keeps.

        A truncation by effect selects them for G and for any ``other_channels``. If ``frozen``, its
        last selection stays however far the bath has moved.
        """
        pairs = list(zip(impurities, truncations, strict=True))
        self._allot_workspaces(pairs)
        choose = partial(self._choose_unknowns, frozen=frozen, other_channels=other_channels)
        return self._on_each_site(choose, pairs)

    def steady_states(
        self, truncated: Sequence[TruncatedImpurity], *, before_green: bool = False
    ) -> list[Solution]:
        """Returns each site's solution of Lambda rho = 0, which has no spectra yet.

        A site whose equations are those of its last solve keeps that steady state. If this comes
        ``before_green``, ranks that would be idle already solve the first points of G.
        """
        return self._on_each_site(partial(self._steady_state, before_green=before_green), truncated)

    def spectra(
        self,
        stationary: Sequence[Solution],
        *,
        final: bool = False,
        eta: ArrayFunction | None = None,
        other_channels: OtherChannels | None = None,
    ) -> list[Solution]:
        """Returns each site's solution with G, or with the ``other_channels`` in its place.

        The curves hold from w + i eta(w) upward, or from the real axis without an ``eta``. Only a
        ``final`` solve gives every point a true residual.
        """
        solve = partial(self._spectra, final=final, eta=eta, other_channels=other_channels)
        return self._on_each_site(solve, stationary)

    def solve(
        self,
        impurity: Impurity,
        truncation: Truncation,
        *,
        final: bool = False,
        eta: ArrayFunction | None = None,
        other_channels: OtherChannels | None = None,
    ) -> Solution:
        """Returns one impurity's solution after all three steps. A ``final`` one is frozen too."""
        truncated = self.choose_unknowns(
            [impurity], [truncation], frozen=final, other_channels=other_channels
        )
        stationary = self.steady_states(truncated, before_green=other_channels is None)
        return self.spectra(stationary, final=final, eta=eta, other_channels=other_channels)[0]

    def built(self, impurity: Impurity, truncation: Truncation) -> Truncation:
        """Returns one impurity's truncation with its unknowns chosen."""
        return self.choose_unknowns([impurity], [truncation])[0].truncation

    def bytes_needed(self, impurity: Impurity, truncation: Truncation) -> float:
        """Returns a rank's memory. Raises ``TooLarge`` if the hierarchy is not expected to fit."""
        size = truncation.size(impurity)
        return self.machine.need(size, self.machine.group_size(size, self.settings), self.settings)

    # The three steps for one site

    def _choose_unknowns(
        self,
        site: _Site,
        given: tuple[Impurity, Truncation],
        *,
        frozen: bool,
        other_channels: OtherChannels | None,
    ) -> Work[TruncatedImpurity]:
        impurity, truncation = given
        truncation, impurity = truncation.built(impurity)
        if isinstance(truncation, ByEffect):
            assert truncation.rule is not None
            selection = yield from select_unknowns(
                self.scheduler.worker,
                site.number,
                self.machine,
                impurity,
                truncation.rule,
                truncation.selection,
                truncation.depth,
                other_channels=other_channels,
                frozen=frozen,
            )
            truncation = replace(truncation, selection=selection)
        return TruncatedImpurity(impurity, truncation)

    def _steady_state(
        self, site: _Site, truncated: TruncatedImpurity, *, before_green: bool
    ) -> Work[Solution]:
        # 1. Build the generator for the fitted bath, and solve for the steady state.
        # 2. Broadcast the state. Every rank has the generators, since all help to assemble them.
        impurity = truncated.impurity
        truncation = truncated.truncation
        worker = self.scheduler.worker
        slow = SlowStates.of(impurity)
        hierarchy = truncation.hierarchy(impurity)
        baths = truncation.baths(impurity)
        equations = Equations.of(impurity, hierarchy, baths, slow.pinned, slow.drain, self.machine)
        key = _key_of_state(impurity, equations)
        if site.steady is None or worker.key_of_state(site.number) != key:
            start = self._first_guess(site, impurity)
            space = yield from worker.workspace_for(site.number, equations)
            channels = green_channels(impurity.problem.model, impurity.structure)[0]
            work = self._workload(impurity, equations, channels)
            sampling = sampling_for_balance(impurity, self.settings, work)
            ahead = []
            if before_green and work.groups > len(self._sites) * len(slow.free):
                ahead = projections_ahead(impurity, self.settings, work, channels)
            site.steady, site.projections = yield from solve_steady_state(
                space, slow, start, impurity.tolerances, sampling, ahead
            )
            space.key_of_state = key
        truncation, failures = truncation.solved(site.steady.density, site.steady.rate)
        return Solution(
            impurity=impurity,
            truncation=truncation,
            equations=equations,
            slow=slow,
            steady=site.steady,
            state=worker.workspaces[site.number].state,
            failures=(*failures, *site.steady.failures),
        )

    def _spectra(
        self,
        site: _Site,
        solution: Solution,
        *,
        final: bool,
        eta: ArrayFunction | None,
        other_channels: OtherChannels | None,
    ) -> Work[Solution]:
        # 3. Scatter the frequency points, 4. solve them on the ranks, and 5. gather the curves.
        space = yield from self._workspace_with_state(site, solution)
        impurity = solution.impurity
        depth = solution.truncation.depth
        if other_channels is None:
            channels, elements = green_channels(impurity.problem.model, impurity.structure)
        else:
            channels = other_channels(impurity.structure, solution.steady.density)
            elements = []
        if site.curves and site.curves.depth != depth:
            site.below = site.curves if site.curves.depth < depth else None
        work = replace(
            self._workload(impurity, solution.equations, channels),
            on_real_axis=eta is None,
            has_points=any(len(each.solved) for each in site.projections.values()),
        )
        sampling = sampling_for(
            impurity, self.settings, work, eta, final=final, is_green=other_channels is None
        )
        sampling = self._using_earlier_points(site, sampling, work, channels)
        log.info(
            "solving %d unknowns (%s) by the method %s, in groups of %d rank(s)",
            solution.unknowns,
            solution.truncation,
            sampling.method,
            space.group.size,
        )
        ends = sampling.contour.along(2).tolist()
        label = solution.equations.digest(impurity.tolerances, final, ends)
        groups = max(1, work.groups // work.channels)
        for channel in channels:
            site.projections.setdefault(channel.name, Projection(channel, groups))
        columns = columns_of(channels)
        by_column = yield from together(
            solve_spectra(
                space,
                column,
                sampling,
                partial(SavedPoints.of, self.cache, label),
                groups=groups,
                guides=site.curves.by_name if site.curves else {},
                projections=site.projections,
            )
            for column in columns
        )
        spectra = list(chain(*by_column))
        by_name = {c.name: each for c, each in zip(chain(*columns), spectra, strict=True)}
        curves = {name: spectrum.curve for name, spectrum in by_name.items()}
        site.curves = Curves(by_name=curves, contour=sampling.contour, depth=depth)
        failures = list(solution.failures)
        for channel in channels:
            failures += failures_of(channel, sampling, by_name[channel.name])
        return replace(
            solution,
            elements=elements,
            spectra=by_name,
            method=max((s.method for s in spectra), key=METHODS.index, default=sampling.method),
            failures=tuple(failures),
        )

    def _first_guess(self, site: _Site, impurity: Impurity) -> Array:
        """Returns the site's last density matrix, or else that of the isolated atom."""
        problem = impurity.problem
        atomic = problem.atom.gibbs_state(problem.temperature)
        if site.steady and self.settings.warm_start and site.steady.density.shape == atomic.shape:
            return site.steady.density
        return atomic

    def _using_earlier_points(
        self, site: _Site, sampling: Sampling, work: Workload, channels: list[Channel]
    ) -> Sampling:
        """Returns the sampling with the site's earlier curves, by projection if that is done."""
        sampling = replace(sampling, below=site.below)
        may_project = self.settings.method == "auto" and work.has_points and not sampling.strict
        if may_project and are_settled(site.projections, channels, sampling):
            return replace(sampling, method="projection")
        return sampling

    def _workload(
        self, impurity: Impurity, equations: Equations, channels: list[Channel]
    ) -> Workload:
        sites = len(self._sites)
        return workload(impurity, equations, channels, ranks=self.machine.ranks, sites=sites)

    # The sites' workspaces

    def _allot_workspaces(self, pairs: Sequence[tuple[Impurity, Truncation]]) -> None:
        """Gives each site a workspace, or all of them one if a rank has no room for more."""
        count = 1
        if len(pairs) > 1:
            sizes = [truncation.likely_size(impurity) for impurity, truncation in pairs]
            if self.machine.holds_all(sizes, self.settings):
                count = len(pairs)
        if count < len(self._sites):
            self.scheduler.call(Worker.forget_sites, count)
        # The list changes in place, since the solvers from ``with_settings`` share it.
        del self._sites[count:]
        self._sites += [_Site(number=number) for number in range(len(self._sites), count)]

    def _on_each_site(
        self, step: Callable[[_Site, Given], Work[Value]], given: Sequence[Given]
    ) -> list[Value]:
        """Returns each site's value of a step: side by side, or in turns in the first workspace."""
        if len(given) == len(self._sites):
            return self.scheduler.run(together(map(step, self._sites, given)))
        values = []
        for each in given:
            self._sites[0] = _Site(number=0)
            values.append(self.scheduler.run(step(self._sites[0], each)))
        return values

    def _workspace_with_state(self, site: _Site, solution: Solution) -> Work[Workspace]:
        """Returns the site's workspace, once every rank has the solution's steady state in it.

        If another solve has taken its place, the state is sent again, and not solved again.
        """
        worker = self.scheduler.worker
        key = _key_of_state(solution.impurity, solution.equations)
        if site.steady is solution.steady and worker.key_of_state(site.number) == key:
            return worker.workspaces[site.number]
        space = yield from worker.workspace_for(site.number, solution.equations)
        yield from space.assemble([None])
        yield from space.broadcast_state(solution.state)
        space.key_of_state = key
        site.steady = solution.steady
        site.projections = {}
        return space


def _key_of_state(impurity: Impurity, equations: Equations) -> str:
    """Returns a digest that is equal for two solves if they have the same steady state's vector."""
    return equations.digest(impurity.tolerances, equations.group_size)
