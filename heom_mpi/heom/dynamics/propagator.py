"""Rank 0's side of propagation: it hands out the legs, and keeps what they find."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from heom_mpi.heom.dynamics.equations import DrivenEquations
from heom_mpi.heom.dynamics.propagation import Trajectory, propagate
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.parallel.tasks import Task, Work

SAVED_AS = "trajectory"  # the first word of their keys in the solver's cache

log = logging.getLogger(__name__)


class Propagator:
    """Propagates independent hierarchies side by side.

    Their trajectories are kept in the solver's cache, and so in a checkpoint. Equations that have
    been begun go on from there, and those that have ended cost nothing.
    """

    def __init__(self, solver: ImpuritySolver) -> None:
        self._solver = solver

    def trajectory(self, equations: DrivenEquations) -> Trajectory:
        """Returns how far these equations have come."""
        start = f"{SAVED_AS} {equations.digest} "
        arrays = self._solver.cache.arrays
        saved = {key.removeprefix(start): arrays[key] for key in arrays if key.startswith(start)}
        return Trajectory(**{name: _plain(value) for name, value in saved.items()})

    def start_balanced(
        self, equations: DrivenEquations, impurity: Impurity, truncation: Truncation
    ) -> None:
        """Lets equations that have not begun start from the solver's own steady state."""
        begun = self.trajectory(equations)
        if not (begun.has_ended or len(begun.vector)):
            solver = self._solver
            (steady,) = solver.steady_states(solver.choose_unknowns([impurity], [truncation]))
            first = Trajectory(vector=steady.state, has_bad_start=bool(steady.failures))
            self._save(equations, first)

    def finish(self, wanted: Sequence[DrivenEquations]) -> None:
        """Carries all these equations to their ends. After an interruption, what is done stays."""
        self._solver.scheduler.run(self._legs(list({e.digest: e for e in wanted}.values())))

    def _legs(self, wanted: list[DrivenEquations]) -> Work[None]:
        """Yields waves of legs, of the smallest hierarchies first.

        One rank so finishes them in turn, and has a result as early as it can. Several ranks get
        more tasks than they are, to even out their work.
        """
        wanted.sort(key=lambda each: each.undriven.hierarchy.size.entries)
        while open_ones := [each for each in wanted if not self.trajectory(each).has_ended]:
            wave = open_ones[: 2 * self._solver.machine.ranks - 1]
            found = yield [self._task(each) for each in wave]
            for equations, trajectory in zip(wave, found, strict=True):
                self._save(equations, trajectory)
            self._solver.cache.changed()

    def _task(self, equations: DrivenEquations) -> Task:
        """Returns the task of the next leg."""
        return Task(
            function=propagate,
            arguments=(equations, self.trajectory(equations)),
            stage="dynamics",
            length=equations.undriven.hierarchy.size.entries,
        )

    def _save(self, equations: DrivenEquations, trajectory: Trajectory) -> None:
        """Stores a trajectory, and logs how far it has come if that is not the end."""
        for name, value in asdict(trajectory).items():
            self._solver.cache.arrays[f"{SAVED_AS} {equations.digest} {name}"] = np.asarray(value)
        unknowns = f"{equations.undriven.hierarchy.size.unknowns:,.0f}"
        if trajectory.has_ended:
            method = "BDF" if equations.is_stiff else "RK45"
            log.info("%s unknowns took %d products, by %s", unknowns, trajectory.products, method)
        elif trajectory.time:
            log.warning(
                "t = %.4g of %g, with %s unknowns", trajectory.time, equations.times[-1], unknowns
            )


def _plain(saved: Any) -> Any:
    """Returns a saved array as it is, and a saved number as one of Python's."""
    return saved if np.ndim(saved) else np.asarray(saved).item()
