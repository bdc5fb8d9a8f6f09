"""One impurity solve, in five steps. This code runs on rank 0, which leads the other ranks."""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.channels import Channel, green_channels
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.frequencies import Contour
from heom_mpi.impurity.memory import Machine, Size
from heom_mpi.impurity.problem import Problem, Resolution, Settings
from heom_mpi.impurity.solution import Solution
from heom_mpi.impurity.spectra import INTERPOLATION_COST, Dealer, Memo, Request, Spectrum, sharing
from heom_mpi.impurity.steady import SteadyState
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.thermal import DetailedBalance, held_operators
from heom_mpi.impurity.worker import Plan, SteadyRequest, Worker
from heom_mpi.krylov.backend import Backend
from heom_mpi.parallel.crew import Crew

LOOSEST_CURVE = 0.3  # below this the error band shows a curve's doubt; above, the run fails
OVERTIME = 5.0  # the real axis gets this many times the Lanczos steps of the Matsubara axis
RESIDUAL_SHARE = 0.05  # of the accuracy
# Residuals as multiples of the points'. Slow relaxation magnifies the steady state's, while that of
# detailed balance is nearly orthogonal to the few sources that it meets.
STEADY_SHARE, BALANCE_SHARE = 0.005, 4.0
BALANCE_RANGE = (1e-7, 3e-3)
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
        self._steady: tuple[Hashable, Plan, SteadyState] | None = None
        self.resolution = Resolution()

    def environment(self, problem: Problem, searching: bool = False) -> Environment:
        with self.crew.watch("fit"):
            return Environment.of(problem, self.settings, self.resolution, searching)

    def solve(self, problem: Problem, environment: Environment, task: Task) -> Solution:
        crew = self.crew
        crew.call(Worker.stop_if_asked)
        given, (environment, truncation) = environment, self._truncated(environment, task.rung)
        size = Size.of(environment, truncation)
        channels, elements = green_channels(problem.model, environment.structure)
        request = self._request(problem, task, channels)
        useful = len(channels) * (1 if request.shifted else request.count // 2)
        group_size = self.machine.group_size(size, self.settings, useful)

        # 1. Rank 0 builds the generator for the fitted bath and solves for the steady state.
        plan, steady = self._steady_state(problem, given, environment, group_size, request)
        if task.instead_of_green is not None:
            channels, elements = task.instead_of_green(environment.structure, steady.density), []

        # 2. It broadcasts the state and the generator.
        crew.call(Worker.broadcast_state)
        self._distribute(channels, group_size, request.shifted)

        # 3 to 5. The frequencies are scattered, each rank solves its own, and a gather joins them.
        guides = {name: s.curve for name, s in self._last.spectra.items()} if self._last else {}
        spectra = Dealer(crew, group_size, request, self.memo, task.label).spectra(channels, guides)

        failures = (*steady.failures, *_missed(spectra, request))
        method = "shifted" if request.shifted else "ksp"
        self._last = Solution(
            problem, environment, plan, task.rung, size, steady, elements, spectra, method, failures
        )
        return self._last

    def steady_density(
        self, problem: Problem, environment: Environment, rung: float, slack: float = 1.0
    ) -> Array:
        """The reduced density matrix alone, without any frequency."""
        given, (environment, truncation) = environment, self._truncated(environment, rung)
        group_size = self.machine.group_size(Size.of(environment, truncation), self.settings, 1)
        request = self._request(problem, Task(rung, "", slack=slack), [])
        return self._steady_state(problem, given, environment, group_size, request)[1].density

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
        last, structure = self._steady and self._steady[1], environment.structure
        same = last is not None and (last.truncation, last.structure) == (truncation, structure)
        baths = environment.baths(last.baths if last and same else None)
        populations, as_given = self.resolution.hold_populations, self.settings.level is not None
        held = () if as_given else held_operators(problem, structure, populations)
        thermal = held and problem.in_equilibrium
        return Plan(
            hamiltonian=problem.model.hamiltonian,
            structure=structure,
            truncation=truncation,
            baths=baths,
            energy=environment.energy,
            damping=environment.damping,
            group_size=group_size,
            held=held,
            holds_populations=populations and not as_given,
            balance=DetailedBalance.of(problem, structure) if thermal else None,
        )

    def _steady_state(
        self,
        problem: Problem,
        given: Environment,
        environment: Environment,
        group_size: int,
        request: Request,
    ) -> tuple[Plan, SteadyState]:
        """``environment`` is the ``given`` one in the present truncation.

        The last state still serves after a search for mu, or for the last solve of a rung.
        """
        assert self.truncation is not None
        residual = request.residual * (1 if request.shifted else INTERPOLATION_COST)
        key = (given, self.truncation, group_size, problem.model.hamiltonian.tobytes(), residual)
        if self._steady is not None and self._steady[0] == key:
            return self._steady[1:]
        plan = self._plan(problem, environment, self.truncation, group_size)
        usual = self.settings.residual or max(
            residual, RESIDUAL_SHARE * self.settings.accuracy * self.resolution.krylov
        )
        wanted = SteadyRequest(
            start=problem.model.with_mu_raised(problem.fermi_level).gibbs_state(
                problem.temperature
            ),
            residual=max(STEADY_SHARE * residual, 1e-13),
            balance_residual=float(np.clip(BALANCE_SHARE * usual, *BALANCE_RANGE)),
            warm=self.settings.warm_start,
        )
        self.crew.call(Worker.adopt, plan)
        self.crew.call(Worker.assemble, None, [0])
        steady = self.crew.call(Worker.solve_steady_state, wanted)[0]
        assert steady is not None
        self._steady = (key, plan, steady)
        return plan, steady

    def _distribute(self, channels: list[Channel], group_size: int, shifted: bool) -> None:
        """Rank 0 assembles and broadcasts each generator; groups assemble their own rows."""
        workers = sharing(channels, self.crew.ranks.size // group_size, shifted)
        for sector in dict.fromkeys(channel.sector for channel in channels):
            users = sorted({g for c in channels if c.sector == sector for g in workers[c.name]})
            self.crew.call(Worker.assemble, sector, users if group_size > 1 else [0])
            if group_size == 1:
                self.crew.call(Worker.broadcast_generator, sector, users)

    def _request(self, problem: Problem, task: Task, channels: list[Channel]) -> Request:
        settings = self.settings
        points = sum(settings.frequencies // (2 if c.mirror else 1) for c in channels)
        groups = self.machine.ranks // (settings.ranks_per_group or 1)
        few = settings.frequencies >= 64 and 0 < points <= POINTS_PER_KRYLOV_SPACE * groups
        shifted = settings.method == "shifted" or (settings.method == "auto" and not few)
        # Separate solves feed an interpolation, and have no probe to double their accuracy.
        residual = settings.accuracy * RESIDUAL_SHARE * task.slack * self.resolution.krylov
        residual /= 1 if shifted else INTERPOLATION_COST
        bounded = task.lift is None and task.instead_of_green is None
        if problem.model.is_quadratic or settings.pade_order is not None:
            residual = min(residual, 1e-10)  # these are run to compare with exact numbers
        residual = settings.residual or max(residual, 1e-11)
        return Request(
            contour=Contour(problem.temperature, problem.fermi_level, problem.reach, task.lift),
            count=settings.frequencies,
            energy=problem.energy,
            tolerance=20 * residual,
            residual=residual,
            shifted=shifted,
            checked=task.final,
            confirm=settings.method == "auto",
            warm=settings.warm_start,
            overtime=OVERTIME / np.sqrt(self.resolution.krylov) if bounded else np.inf,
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
