"""Which averages a transient records, and how they become the reported curves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.heom.dynamics.experiment import Experiment
from heom_mpi.heom.dynamics.propagation import Trajectory

Curves = dict[str, Array]  # by name, with the time along the first axis
STANDARD = ("occupations", "double_occupancy", "current")  # the names that every transient has


@dataclass(frozen=True, eq=False)
class Measurement:
    """The occupations, double occupancies, currents and further observables of an experiment.

    With ``by_wick``, the double occupancy comes from one-body averages, which two tiers fix.
    """

    experiment: Experiment
    by_wick: bool

    @cached_property
    def operators(self) -> tuple[Operator, ...]:
        """Returns each n_f, then each orbital's n_up n_down or a_up† a_down, then the others."""
        a = self.experiment.problem.model.annihilators
        numbers = a.swapaxes(1, 2) @ a
        up, down = np.split(a if self.by_wick else numbers, 2)
        return (*numbers, *(up.swapaxes(1, 2) @ down), *self.experiment.observables.values())

    @cached_property
    def units(self) -> dict[str, float]:
        """Returns what an error of each curve is divided by, to compare it with the accuracy.

        That is the coupling E_0 for a current, and the norm for a further observable.
        """
        experiment = self.experiment
        norms = {n: float(np.linalg.norm(o, 2)) or 1.0 for n, o in experiment.observables.items()}
        return dict.fromkeys(STANDARD, 1.0) | {"current": experiment.problem.coupling} | norms

    def curves(self, trajectory: Trajectory) -> Curves:
        """Returns the curves of a trajectory, with NaN at the times that it has not reached."""
        experiment = self.experiment
        flavours = experiment.problem.model.flavours
        count = len(self.operators)
        shape = (len(experiment.measured_times), count + len(experiment.problem.reservoirs))
        values = np.full(shape, np.nan, dtype=complex)
        values[: len(trajectory.values), : trajectory.values.shape[1]] = trajectory.values
        numbers, pairs, others, currents = np.split(values, [flavours, 3 * flavours // 2, count], 1)
        occupations = numbers.real.reshape(len(values), 2, -1)
        if self.by_wick:
            pairs = occupations.prod(axis=1) - np.abs(pairs) ** 2
        curves = {
            "occupations": occupations,
            "double_occupancy": pairs.real,
            "current": experiment.problem.coupling * currents.real,
        }
        for (name, operator), curve in zip(experiment.observables.items(), others.T, strict=True):
            curves[name] = (
                curve.real if np.allclose(operator, operator.conj().T, 1e-12, 0) else curve
            )
        return curves
