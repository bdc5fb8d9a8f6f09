"""One impurity solve, in five steps. This code runs on rank 0, which leads the other ranks."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.budget import Machine, Size
from heom_mpi.impurity.channels import Channel, green_channels
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.frequencies import Contour
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.spectra import Dealer, Memo, Request, Spectrum, sharing
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.worker import Plan, SteadyState, Worker
from heom_mpi.krylov.backend import Backend
from heom_mpi.parallel.crew import Crew

USABLE_MEMORY = 0.9
POINTS_PER_KRYLOV_SPACE = 2  # a group with no more points than this is faster with separate solves

ExtraChannels = Callable[[Structure, Array], list[Channel]]


@dataclass(frozen=True, eq=False)
class Task:
    """``rung`` is the cap, or the level if the settings ask for one.

    Only a ``final`` solve gives every point a true residual at the full tolerance. ``lift`` raises
    the contour above the real axis. ``label`` names the solve in the memo.
    """

    rung: float
    label: str
    final: bool = False
    lift: ArrayFunction | None = None
    slack: float = 1.0
    extra: ExtraChannels | None = None


class ImpuritySolver:
    def __init__(self, crew: Crew[Worker], settings: Settings, backend: Backend, memo: Memo) -> None:
        self.crew, self.settings, self.backend, self.memo = crew, settings, backend, memo
        hosts = crew.call(Worker.host)
        on_node = Counter(name for name, _, _ in hosts)
        memory = min(min(node / on_node[name], process) for name, node, process in hosts)
        self.machine = Machine(crew.ranks.size, USABLE_MEMORY * memory, backend.shares_rows)
        self.truncation: Truncation | None = None
        self._last: Solution | None = None

    def environment(self, problem: Problem) -> Environment:
        with self.crew.watch("fit"):
            return Environment.of(problem, self.settings)

    def solve(self, problem: Problem, environment: Environment, task: Task) -> Solution:
        crew = self.crew
        crew.call(Worker.stop_if_asked)
        environment, truncation = self._truncated(environment, task.rung)
        size = Size.of(environment, truncation)
        channels, elements = green_channels(problem.model, environment.structure)
        request = self._request(problem, environment, task, channels)
        useful = len(channels) * (1 if request.shifted else request.count // 2)
        group_size = self.machine.group_size(size, self.settings, useful)

        # 1. Rank 0 builds the generator for the fitted bath and solves for the steady state.
        plan = self._plan(problem, environment, truncation, group_size)
        steady, failures = self._steady_state(problem, plan, request.residual / 300)
        if task.extra is not None:
            channels += task.extra(environment.structure, steady.density)

        # 2. It broadcasts the state and the generator. Groups assemble their own rows instead.
        crew.call(Worker.broadcast_state)
        workers = sharing(channels, crew.ranks.size // group_size, request.shifted)
        for sector in dict.fromkeys(channel.sector for channel in channels):
            users = sorted({g for c in channels if c.sector == sector for g in workers[c.name]})
            crew.call(Worker.assemble, sector, users if group_size > 1 else [0])
            if group_size == 1:
                crew.call(Worker.broadcast_generator, sector, users)

        # 3 to 5. The frequencies are scattered, each rank solves its own, and a gather joins them.
        guides = {name: s.curve for name, s in self._last.spectra.items()} if self._last else {}
        spectra = Dealer(crew, group_size, request, self.memo, task.label).spectra(channels, guides)

        failures += _missed(spectra, request)
        method = "shifted" if request.shifted else "ksp"
        self._last = Solution(
            problem, environment, plan, task.rung, size, steady, elements, spectra, method, failures
        )
        return self._last

    def filling(self, problem: Problem, environment: Environment, rung: float) -> float:
        """The electron number from the steady state alone."""
        environment, truncation = self._truncated(environment, rung)
        group_size = self.machine.group_size(Size.of(environment, truncation), self.settings, 1)
        steady, _ = self._steady_state(problem, self._plan(problem, environment, truncation, group_size), 1e-9)
        return float(np.trace(problem.model.one_body_density(steady.density)).real)

    def size(self, environment: Environment, rung: float) -> Size:
        """Count a hierarchy, and raise ``TooLarge`` if it does not fit."""
        size = Size.of(environment, environment.truncation(rung, self.settings.level is not None))
        self.machine.group_size(size, self.settings, self.machine.ranks)
        return size

    def _truncated(self, environment: Environment, rung: float) -> tuple[Environment, Truncation]:
        """Keep the last truncation while it suits: that saves assembly, and keeps the loop smooth."""
        wanted = environment.truncation(rung, self.settings.level is not None)
        kept = self.truncation
        if kept is not None and (fitted := environment.fitted_into(kept, wanted)):
            return fitted, kept
        self.truncation = wanted
        return environment, wanted

    def _plan(
        self, problem: Problem, environment: Environment, truncation: Truncation, group_size: int
    ) -> Plan:
        last, structure = self._last and self._last.plan, environment.structure
        same = last is not None and (last.truncation, last.structure) == (truncation, structure)
        baths = environment.baths(last.baths if last and same else None)
        hamiltonian = problem.model.hamiltonian
        return Plan(hamiltonian, structure, truncation, baths, environment.energy, group_size)

    def _steady_state(
        self, problem: Problem, plan: Plan, tolerance: float
    ) -> tuple[SteadyState, tuple[str, ...]]:
        self.crew.call(Worker.adopt, plan)
        self.crew.call(Worker.assemble, None, [0])
        start = problem.model.with_mu_raised(problem.fermi_level).gibbs_state(problem.temperature)
        tolerance = max(tolerance, 1e-13)
        steady = self.crew.call(Worker.steady_state, start, tolerance, self.settings.warm_start)[0]
        assert steady is not None
        if steady.residual <= tolerance:
            return steady, ()
        return steady, (f"the steady state's residual is {steady.residual:.1e}, not {tolerance:.1e}",)

    def _request(
        self, problem: Problem, environment: Environment, task: Task, channels: list[Channel]
    ) -> Request:
        settings = self.settings
        points = sum(settings.frequencies // (2 if c.mirror else 1) for c in channels)
        few = points <= POINTS_PER_KRYLOV_SPACE * self.machine.ranks // (settings.ranks_per_group or 1)
        shifted = settings.method == "shifted" or (settings.method == "auto" and not few)
        # Separate solves feed an interpolation, and have no probe to double their accuracy.
        residual = settings.accuracy * (1e-2 if shifted else 1e-3) * task.slack
        if problem.model.is_quadratic or settings.pade_order is not None:
            residual = min(residual, 1e-10)  # these are run to compare with exact numbers
        residual = settings.residual or max(residual, 1e-11)
        return Request(
            contour=Contour(problem.temperature, problem.fermi_level, problem.reach, task.lift),
            count=settings.frequencies,
            energy=max(environment.energy, problem.temperature),
            tolerance=residual * (10 if task.final or not shifted else 30),
            residual=residual,
            shifted=shifted,
            checked=task.final,
            confirm=settings.method == "auto",
            warm=settings.warm_start,
        )


def _missed(spectra: dict[str, Spectrum], request: Request) -> tuple[str, ...]:
    missed = []
    for name, spectrum in spectra.items():
        residuals = spectrum.table[:, 2].real
        if count := np.count_nonzero(~(residuals <= request.residual)):
            missed.append(
                f"{count} frequencies of {name} have a residual of up to {residuals.max():.1e}, "
                f"not {request.residual:.1e}"
            )
        if not spectrum.settled:
            missed.append(f"the Krylov space of {name} did not converge")
    return tuple(missed)
