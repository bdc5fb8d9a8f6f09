"""One impurity solve, in five steps. This code runs on rank 0, which leads the other ranks."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity import polarisation
from heom_mpi.impurity.budget import Machine, Size
from heom_mpi.impurity.channels import Channel, green_channels
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.frequencies import Contour
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.spectra import INTERPOLATION_COST, Dealer, Memo, Request, Spectrum, sharing
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.worker import Plan, SteadyState, Worker
from heom_mpi.krylov.backend import Backend
from heom_mpi.parallel.crew import Crew

LOOSEST_CURVE = 0.3  # below this the error band shows a curve's doubt; above, the run fails
USABLE_MEMORY = 0.9
POINTS_PER_KRYLOV_SPACE = 2  # a group with no more points than this is faster with separate solves

OtherChannels = Callable[[Structure, Array], list[Channel]]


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
    instead_of_green: OtherChannels | None = None


class ImpuritySolver:
    def __init__(
        self, crew: Crew[Worker], settings: Settings, backend: Backend, memo: Memo
    ) -> None:
        self.crew, self.settings, self.backend, self.memo = crew, settings, backend, memo
        hosts = crew.call(Worker.host)
        on_node = Counter(name for name, _, _ in hosts)
        memory = min(min(node / on_node[name], process) for name, node, process in hosts)
        self.machine = Machine(crew.ranks.size, USABLE_MEMORY * memory, backend.shares_rows)
        self.truncation: Truncation | None = None
        self._last: Solution | None = None
        self._cold_iterations = 0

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
        steady, failures = self._steady_state(problem, plan, request, task.label)
        if self._last is None or self._last.plan.truncation != truncation:
            self._cold_iterations = steady.iterations
        request = replace(request, steady_iterations=self._cold_iterations)
        if task.instead_of_green is not None:
            channels, elements = task.instead_of_green(environment.structure, steady.density), []

        # 2. It broadcasts the state and the generator.
        crew.call(Worker.broadcast_state)
        self._distribute(channels, group_size, request.shifted)

        # 3 to 5. The frequencies are scattered, each rank solves its own, and a gather joins them.
        guides = {name: s.curve for name, s in self._last.spectra.items()} if self._last else {}
        spectra = Dealer(crew, group_size, request, self.memo, task.label).spectra(channels, guides)

        failures += _missed(spectra, request)
        method = "shifted" if request.shifted else "ksp"
        self._last = Solution(
            problem, environment, plan, task.rung, size, steady, elements, spectra, method, failures
        )
        return self._last

    def steady_density(self, problem: Problem, environment: Environment, rung: float) -> Array:
        """The reduced density matrix alone, without any frequency."""
        environment, truncation = self._truncated(environment, rung)
        group_size = self.machine.group_size(Size.of(environment, truncation), self.settings, 1)
        plan = self._plan(problem, environment, truncation, group_size)
        request = self._request(problem, environment, Task(rung, ""), [])
        steady, _ = self._steady_state(problem, replace(plan, held=None), request, "")
        return steady.density

    def size(self, environment: Environment, rung: float) -> Size:
        """Count a hierarchy, and raise ``TooLarge`` if it does not fit."""
        size = Size.of(environment, environment.truncation(rung, self.settings.level is not None))
        self.machine.group_size(size, self.settings, self.machine.ranks)
        return size

    def _truncated(self, environment: Environment, rung: float) -> tuple[Environment, Truncation]:
        """Keep the last truncation while it suits: it saves assembly and keeps the loop smooth."""
        wanted = environment.truncation(rung, self.settings.level is not None)
        kept = self.truncation
        if kept is not None and (fitted := environment.fitted_into(kept, wanted)):
            return fitted, kept
        self.truncation = wanted
        return environment, wanted

    def _plan(
        self, problem: Problem, environment: Environment, truncation: Truncation, group_size: int
    ) -> Plan:
        last, structure = self._last.plan if self._last else None, environment.structure
        same = last is not None and (last.truncation, last.structure) == (truncation, structure)
        baths = environment.baths(last.baths if last and same else None)
        held = None if self.settings.level else polarisation.held_operator(problem, structure)
        hamiltonian = problem.model.hamiltonian
        return Plan(hamiltonian, structure, truncation, baths, environment.energy, group_size, held)

    def _steady_state(
        self, problem: Problem, plan: Plan, request: Request, label: str
    ) -> tuple[SteadyState, tuple[str, ...]]:
        self.crew.call(Worker.adopt, plan)
        self.crew.call(Worker.assemble, None, [0])
        start = problem.model.with_mu_raised(problem.fermi_level).gibbs_state(problem.temperature)
        # Slow relaxation magnifies the residual of the steady state.
        tolerance = max(
            request.residual / 40 / (INTERPOLATION_COST if request.shifted else 1), 1e-13
        )
        self.crew.call(Worker.solve_steady_states, start, tolerance, self.settings.warm_start)
        weights = (
            (1.0,) if plan.held is None else self._thermal_weights(problem, plan, request, label)
        )
        steady = self._selected(weights)
        if steady.residual <= tolerance:
            return steady, ()
        return steady, (
            f"the steady state's residual is {steady.residual:.1e}, not {tolerance:.1e}",
        )

    def _selected(self, weights: tuple[float, ...]) -> SteadyState:
        steady = self.crew.call(Worker.select_state, weights)[0]
        assert steady is not None
        return steady

    def _thermal_weights(
        self, problem: Problem, plan: Plan, request: Request, label: str
    ) -> tuple[float, float]:
        """The mixture of the two held states whose magnetization is thermal."""
        channels = polarisation.spin_flip_channels(problem, plan.structure)
        self._distribute(channels, plan.group_size, shifted=True)
        contour = replace(request.contour, lift=lambda omega: problem.reach + np.abs(omega))
        request = replace(request, contour=contour, shifted=True, checked=False)
        excess = []
        for weights in ((1.0, 0.0), (0.0, 1.0)):
            density = self._selected(weights).density
            self.crew.call(Worker.broadcast_state)
            dealer = Dealer(self.crew, plan.group_size, request, self.memo, f"{label} {weights}")
            (spectrum,) = dealer.spectra(channels, {}).values()
            excess.append(polarisation.excess(problem, density, spectrum.curve))
        share = excess[0] / (excess[0] - excess[1])
        return 1 - share, share

    def _distribute(self, channels: list[Channel], group_size: int, shifted: bool) -> None:
        """Rank 0 assembles and broadcasts each generator; groups assemble their own rows."""
        workers = sharing(channels, self.crew.ranks.size // group_size, shifted)
        for sector in dict.fromkeys(channel.sector for channel in channels):
            users = sorted({g for c in channels if c.sector == sector for g in workers[c.name]})
            self.crew.call(Worker.assemble, sector, users if group_size > 1 else [0])
            if group_size == 1:
                self.crew.call(Worker.broadcast_generator, sector, users)

    def _request(
        self, problem: Problem, environment: Environment, task: Task, channels: list[Channel]
    ) -> Request:
        settings = self.settings
        points = sum(settings.frequencies // (2 if c.mirror else 1) for c in channels)
        groups = self.machine.ranks // (settings.ranks_per_group or 1)
        few = settings.frequencies >= 64 and points <= POINTS_PER_KRYLOV_SPACE * groups
        shifted = settings.method == "shifted" or (settings.method == "auto" and not few)
        # Separate solves feed an interpolation, and have no probe to double their accuracy.
        residual = settings.accuracy * 0.05 * task.slack / (1 if shifted else INTERPOLATION_COST)
        if problem.model.is_quadratic or settings.pade_order is not None:
            residual = min(residual, 1e-10)  # these are run to compare with exact numbers
        residual = settings.residual or max(residual, 1e-11)
        return Request(
            contour=Contour(problem.temperature, problem.fermi_level, problem.reach, task.lift),
            count=settings.frequencies,
            energy=max(environment.energy, problem.temperature),
            tolerance=20 * residual,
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
        if request.checked and spectrum.error > LOOSEST_CURVE:
            missed.append(
                f"the curve of {name} is not fixed by its points; raise solver.frequencies"
            )
        if not spectrum.settled:
            missed.append(f"the Krylov space of {name} did not converge")
    return tuple(missed)
