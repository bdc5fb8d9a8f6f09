"""The impurity's static response on a ladder of its own, since chi needs fewer digits than G."""

from dataclasses import dataclass, field, replace

import numpy as np

from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.tolerances import RESIDUAL_SHARE, Resolution, tolerances_for
from heom_mpi.dmft.susceptibility.lattice_part import LatticePart
from heom_mpi.dmft.susceptibility.vertex import Measured
from heom_mpi.heom.response.static import Change, StaticResponse, step_for
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.steady.detailed_balance import SLUGGISH
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED, Truncation
from heom_mpi.heom.truncation.kinds import truncation_for

# Shares of the bound on chi's relative error.
ACCURACY_SHARE = 0.04  # the accuracy of the solves, but for their truncation
PLANNED_SHARE = 0.07  # the accuracy of G that the third rung is expected to have
LOOSER_MODES = 4.0  # than G needs at that accuracy, since the real axis does not matter
# Residuals. A Krylov solve's error is far below its bound, and nearly the same before a change.
NOISE = 5.0  # that of G, over the accuracy times the step
STEADY_SHARE = 0.1  # that of the steady state, over that of G

Orders = list[list[int]]  # permutations of the orbitals


@dataclass(eq=False, kw_only=True)
class Rungs:
    """A ``response`` with what it has ``measured`` on each rung, up to the ``truncation``.

    The images of a change in each of the ``orders`` come for free. Orbitals of one of the ``kinds``
    change alike. ``blank`` is the first rung before any unknowns were chosen, and ``failures`` are
    the top rung's.
    """

    solver: ImpuritySolver
    lattice: LatticePart
    orders: Orders
    kinds: tuple[int, ...]
    response: StaticResponse
    blank: Truncation
    truncation: Truncation
    measured: list[Measured] = field(default_factory=list)
    failures: tuple[str, ...] = ()
    additions: int = 0  # how often changes were added

    @classmethod
    def of(
        cls,
        solver: ImpuritySolver,
        approximation: Approximation,
        lattice: LatticePart,
        channel: str,
        bound: float,
        orders: Orders,
        kinds: tuple[int, ...],
    ) -> "Rungs":
        """Returns a ladder without any solve, for a ``bound`` on chi's relative error."""
        solution = approximation.solution
        problem = solution.impurity.problem
        settings = replace(
            solution.impurity.settings,
            accuracy=ACCURACY_SHARE * bound,
            method="shifted",  # a projection's points would differ from one solve to the next
            level=None,
            cap=None,
            pade_order=None,
            residual=None,
        )
        # A change may polarise the orbitals, which relax slowly if the bath hardly damps them.
        damping = -problem.delta(np.array([problem.lowest_matsubara]))[0].diagonal().imag
        is_slow = problem.model.orbitals > 1 and damping.min() < SLUGGISH * problem.coupling
        resolution = Resolution(
            modes=LOOSER_MODES,
            hold_multiplets=is_slow,
            hold_populations=approximation.resolution.hold_populations,
        )
        # A difference of two solves has the residual of each, over the step.
        slack = NOISE * step_for(problem, settings.accuracy) / problem.coupling / RESIDUAL_SHARE
        tolerances = tolerances_for(problem, settings, resolution, min(slack, 1.0))
        tolerances = replace(tolerances, steady_residual=STEADY_SHARE * tolerances.shifted_residual)
        kind = "effect" if solution.truncation.is_selected else settings.truncation
        blank = truncation_for(problem.model, replace(settings, truncation=kind))
        tolerances = blank.adapt_tolerances(tolerances, problem, settings)
        impurity = replace(solution.impurity, settings=settings, tolerances=tolerances)
        with solver.scheduler.watch("fit"):
            response = StaticResponse.of(impurity, channel, kinds, lattice.z, lattice.space.metric)
        rough = replace(settings, accuracy=PLANNED_SHARE * bound)
        blank = blank.planned(replace(response.impurity, settings=rough))
        return cls(
            solver=solver,
            lattice=lattice,
            orders=orders,
            kinds=kinds,
            response=response,
            blank=blank,
            truncation=blank,
        )

    @property
    def accuracy(self) -> float:
        """Returns the relative error of the responses, but for that of the truncation."""
        return self.response.impurity.settings.accuracy

    @property
    def may_add(self) -> bool:
        """Returns whether to trust a call for more changes. A rough rung's noise keeps calling."""
        return self.additions <= len(self.measured) or len(self.measured) >= RUNGS_NEEDED

    def climb(self) -> None:
        """Solves the next rung, or the first."""
        truncation = self.truncation
        if self.measured:
            truncation = replace(truncation.higher(self.response.impurity), rule=None)
        self.measured.append(self._solved(self.response, truncation))

    def add(self, changes: list[Change]) -> None:
        """Solves the top rung anew with further changes. Their modes need new unknowns too."""
        with self.solver.scheduler.watch("fit"):
            response = self.response.with_changes(changes)
        self.measured[-1:] = [self._solved(response, self.blank.at(self.truncation.depth))]
        self.additions += 1

    def _solved(self, response: StaticResponse, truncation: Truncation) -> Measured:
        """Returns the responses on a rung with their images, and makes that rung the top one."""
        solved = response.solve(self.solver, truncation)
        self.response = response
        self.truncation = solved.truncation
        self.failures = solved.failures
        corrections = solved.responses - self.lattice.bubble.green**2 * solved.changes
        changes, corrections = (
            np.array([each[:, order] for each in functions for order in self.orders])
            for functions in (solved.changes, corrections)
        )
        return Measured(
            space=self.lattice.space,
            changes=changes,
            corrections=corrections,
            fields=len(response.fields) * len(self.orders),
        )
