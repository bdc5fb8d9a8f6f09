"""One impurity solve, in five steps. This code runs on rank 0, and hands out tasks.

The steps are those of Hou, Wang, Zheng, Tong, Wei and Yan, Phys. Rev. B 90, 045141 (2014).
"""

import logging
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from heom_mpi._types import ArrayFunction
from heom_mpi.frequencies.methods import Workload
from heom_mpi.frequencies.projection import Projection
from heom_mpi.frequencies.sampling import Curves, Sampling
from heom_mpi.frequencies.saved import PointCache, SavedPoints
from heom_mpi.frequencies.spectra import METHODS, failures_of, solve_spectrum
from heom_mpi.impurity.channels import Channel, OtherChannels, green_channels
from heom_mpi.impurity.contour import Contour
from heom_mpi.impurity.environment import Impurity
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.memory import Machine
from heom_mpi.impurity.problem import Settings
from heom_mpi.impurity.workspace import Worker
from heom_mpi.parallel.scheduler import Scheduler
from heom_mpi.parallel.tasks import Value, Work, together
from heom_mpi.selection.selector import Selector
from heom_mpi.solve.solution import Solution
from heom_mpi.solve.time_limit import TimeLimit
from heom_mpi.steady.detailed_balance import height_of_tests
from heom_mpi.steady.slow_states import SlowStates
from heom_mpi.steady.stationary import SteadyState, solve_steady_state
from heom_mpi.truncation.effect import ByEffect
from heom_mpi.truncation.interface import Truncation

FREE_ENTRIES = 100_000  # with fewer, all points meet the residual in a fraction of a second

log = logging.getLogger(__name__)


@dataclass(eq=False, kw_only=True)
class _Site:
    """What rank 0 remembers of a site: its last steady state, projections and curves."""

    number: int
    steady: SteadyState | None = None
    projections: dict[str, Projection] = field(default_factory=dict)
    curves: Curves | None = None
    below: Curves | None = None  # the last ones of a smaller hierarchy


class ImpuritySolver:
    """Solves one impurity, or the impurities of several sites side by side."""

    def __init__(self, pool: Scheduler[Worker], settings: Settings, machine: Machine) -> None:
        self.pool = pool
        self.settings = settings
        self.backend = pool.worker.backend
        self.machine = machine
        self.cache = PointCache()
        self.time = TimeLimit(settings.max_minutes)
        self._sites: list[_Site] = []

    def with_settings(self, settings: Settings) -> "ImpuritySolver":
        """Returns a solver that shares this one's ranks, cache and time."""
        other = copy(self)
        other.settings = settings
        return other

    def solve(
        self,
        impurity: Impurity,
        truncation: Truncation,
        *,
        final: bool = False,
        lift: ArrayFunction | None = None,
        other_channels: OtherChannels | None = None,
    ) -> Solution:
        """Returns G, or the ``other_channels``, with the truncation as it was built.

        Only a ``final`` solve gives every point a true residual. ``lift`` raises the contour above
        the real axis.
        """
        solve = partial(self._solve, final=final, lift=lift, other_channels=other_channels)
        return self._on_each_site(solve, [impurity], [truncation])[0]

    def solve_sites(
        self,
        impurities: Sequence[Impurity],
        truncations: Sequence[Truncation],
        *,
        final: bool = False,
        lift: ArrayFunction | None = None,
    ) -> list[Solution]:
        """Returns the G of each site, as ``solve`` does."""
        solve = partial(self._solve, final=final, lift=lift, other_channels=None)
        return self._on_each_site(solve, impurities, truncations)

    def steady_states(
        self, impurities: Sequence[Impurity], truncations: Sequence[Truncation], final: bool = False
    ) -> list[Solution]:
        """Returns each site's solution after step 1. A ``solve`` of the same equations goes on."""
        return self._on_each_site(partial(self._steady_state, final=final), impurities, truncations)

    def built(self, impurity: Impurity, truncation: Truncation) -> Truncation:
        """Returns the truncation with its unknowns chosen."""
        return self._on_each_site(self._built, [impurity], [truncation])[0][0]

    def bytes_needed(self, impurity: Impurity, truncation: Truncation) -> float:
        """Returns a rank's memory. Raises ``TooLarge`` if the hierarchy is not expected to fit."""
        size = truncation.size(impurity)
        return self.machine.need(size, self.machine.group_size(size, self.settings), self.settings)

    def _solve(
        self,
        site: _Site,
        impurity: Impurity,
        truncation: Truncation,
        *,
        final: bool,
        lift: ArrayFunction | None,
        other_channels: OtherChannels | None,
    ) -> Work[Solution]:
        # 1. Build the generator for the fitted bath, and solve for the steady state.
        # 2. Broadcast the state. Every rank has the generators, since all help to assemble them.
        solution = yield from self._steady_state(site, impurity, truncation, final, other_channels)
        space, impurity = self.pool.worker.workspaces[site.number], solution.impurity
        channels, elements = green_channels(impurity.problem.model, impurity.structure)
        if other_channels is not None:
            channels, elements = other_channels(impurity.structure, solution.steady.density), []
        work = replace(
            self._workload(impurity, solution.equations, channels),
            on_real_axis=lift is None,
            has_points=any(len(each.solved) for each in site.projections.values()),
        )
        sampling = _sampling(impurity, self.settings, work, lift, final, other_channels is None)
        depth = solution.truncation.depth
        if site.curves and site.curves.depth != depth:
            site.below = site.curves if site.curves.depth < depth else None
        sampling = replace(sampling, below=site.below)
        if self.settings.method == "auto" and work.has_points and not sampling.strict:
            begun = [site.projections.get(channel.name) for channel in channels]
            if all(each and each.is_settled(sampling) for each in begun):
                sampling = replace(sampling, method="projection")
        log.info(
            "solving %d unknowns (%s) by the method %s, in groups of %d rank(s)",
            *(solution.unknowns, solution.truncation, sampling.method, space.group.size),
        )

        # 3. Scatter the frequency points, 4. solve them on the ranks, and 5. gather the curves.
        ends = sampling.contour.along(2).tolist()
        label = solution.equations.digest(impurity.tolerances, final, ends)
        groups = max(1, work.groups // work.channels)
        spectra = yield from together(
            solve_spectrum(
                space,
                channel,
                sampling,
                SavedPoints(self.cache, f"{label} {channel.name}"),
                groups=groups,
                guide=site.curves.by_name.get(channel.name) if site.curves else None,
                projection=site.projections.setdefault(channel.name, Projection(channel, groups)),
            )
            for channel in channels
        )
        by_name = {channel.name: each for channel, each in zip(channels, spectra, strict=True)}
        curves = {name: spectrum.curve for name, spectrum in by_name.items()}
        site.curves = Curves(by_name=curves, contour=sampling.contour, depth=depth)
        failures = (f for c in channels for f in failures_of(c, sampling, by_name[c.name]))
        return replace(
            solution,
            elements=elements,
            spectra=by_name,
            method=max((s.method for s in spectra), key=METHODS.index, default=sampling.method),
            failures=(*solution.failures, *failures),
        )

    def _steady_state(
        self,
        site: _Site,
        impurity: Impurity,
        truncation: Truncation,
        final: bool,
        other_channels: OtherChannels | None = None,
    ) -> Work[Solution]:
        problem, slow, worker = impurity.problem, SlowStates.of(impurity), self.pool.worker
        truncation, impurity = yield from self._built(
            site, impurity, truncation, final, other_channels
        )
        hierarchy, baths = truncation.hierarchy(impurity), truncation.baths(impurity)
        equations = Equations.of(impurity, hierarchy, baths, slow.pinned, self.machine)
        key = equations.digest(impurity.tolerances, equations.group_size)
        if site.steady is None or worker.key_of_state(site.number) != key:
            start = problem.atom.gibbs_state(problem.temperature)
            if (
                site.steady
                and self.settings.warm_start
                and site.steady.density.shape == start.shape
            ):
                start = site.steady.density
            space = yield from worker.workspace_for(site.number, equations)
            site.steady, site.projections = yield from solve_steady_state(
                space, slow, start, impurity.tolerances, self._for_balance(impurity, equations)
            )
            space.key_of_state = key
        truncation, failures = truncation.solved(site.steady.density)
        return Solution(
            impurity=impurity,
            truncation=truncation,
            equations=equations,
            slow=slow,
            steady=site.steady,
            failures=(*failures, *site.steady.failures),
        )

    def _built(
        self,
        site: _Site,
        impurity: Impurity,
        truncation: Truncation,
        final: bool = False,
        other_channels: OtherChannels | None = None,
    ) -> Work[tuple[Truncation, Impurity]]:
        """Returns the truncation with its unknowns, and the impurity with the modes that it has."""
        truncation, impurity = truncation.built(impurity)
        if isinstance(truncation, ByEffect):
            assert truncation.rule is not None
            selector = Selector(
                worker=self.pool.worker,
                site=site.number,
                machine=self.machine,
                other_channels=other_channels,
                frozen=final,
            )
            selection = yield from selector.select(
                impurity, truncation.rule, truncation.selection, truncation.depth
            )
            truncation = replace(truncation, selection=selection)
        return truncation, impurity

    def _on_each_site(
        self,
        work: Callable[[_Site, Impurity, Truncation], Work[Value]],
        impurities: Sequence[Impurity],
        truncations: Sequence[Truncation],
    ) -> list[Value]:
        """Returns each site's value. The sites advance together, if a rank has room for all."""
        pairs = list(zip(impurities, truncations, strict=True))
        count = 1
        if len(pairs) > 1:
            sizes = [truncation.likely_size(impurity) for impurity, truncation in pairs]
            count = len(pairs) if self.machine.holds_all(sizes, self.settings) else 1
        if count < len(self._sites):
            self.pool.call(Worker.forget_sites, count)
        self._sites[count:] = []
        self._sites += [_Site(number=number) for number in range(len(self._sites), count)]
        if count < len(pairs):  # each takes the place of the one before
            values = []
            for pair in pairs:
                self._sites[0] = _Site(number=0)
                values.append(self.pool.run(work(self._sites[0], *pair)))
            return values
        return self.pool.run(together(map(work, self._sites, impurities, truncations)))

    def _for_balance(self, impurity: Impurity, equations: Equations) -> Sampling:
        """Returns the sampling of G for detailed balance, whose tests lie above the real axis."""
        problem = impurity.problem
        channels = green_channels(problem.model, impurity.structure)[0]
        work = replace(self._workload(impurity, equations, channels), with_balance=True)
        lift = partial(height_of_tests, problem.temperature)
        sampling = _sampling(impurity, self.settings, work, lift)
        if self.settings.method == "auto" and problem.model.orbitals == 1:
            # Points would be no faster, and their noise would disturb a loop near a transition.
            return replace(sampling, method="shifted")
        return sampling

    def _workload(
        self, impurity: Impurity, equations: Equations, channels: list[Channel]
    ) -> Workload:
        """Returns what the choice of a method depends on. All sites are taken to be like this."""
        size, count = equations.hierarchy.size, max(1, len(channels)) * len(self._sites)
        return Workload(
            problem=impurity.problem,
            entries=size.entries,
            channels=count,
            most_points=size.most_points(count, self.machine.ranks * equations.spare),
            groups=self.machine.ranks // equations.group_size,
            real=equations.may_be_real and all(channel.mirror for channel in channels),
        )


def _sampling(
    impurity: Impurity,
    settings: Settings,
    work: Workload,
    lift: ArrayFunction | None,
    final: bool = False,
    is_green: bool = True,
) -> Sampling:
    """Returns the method, the points and the tolerances of a solve."""
    tolerances, method = impurity.tolerances, settings.method
    strict = tolerances.strict or not is_green or work.entries < FREE_ENTRIES or method == "ksp"
    if method == "auto":
        method = "shifted" if strict else work.faster_method
    return Sampling(
        contour=Contour.of(impurity.problem, lift),
        count=settings.frequencies,
        energy_scale=impurity.problem.energy_scale,
        residual=tolerances.separate_residual if method == "ksp" else tolerances.shifted_residual,
        method=method,
        most_points=work.most_points,
        checked=final,
        strict=strict,
        warm=settings.warm_start,
        step_ratio=tolerances.step_ratio if is_green and lift is None else np.inf,
    )
