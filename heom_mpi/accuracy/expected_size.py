"""Forecast the size of a hierarchy before a run, by counting or from a small trial selection."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from heom_mpi.accuracy.discrete import DiscreteBath
from heom_mpi.accuracy.softening import with_few_poles
from heom_mpi.accuracy.tolerances import Resolution, fit_baths
from heom_mpi.accuracy.transient_runs import fitted
from heom_mpi.accuracy.weak_mixing import first_unmixing
from heom_mpi.errors import InputError
from heom_mpi.heom.dynamics.experiment import Experiment
from heom_mpi.heom.impurity.channels import columns_of, green_channels
from heom_mpi.heom.impurity.environment import Environment, Impurity
from heom_mpi.heom.impurity.memory import Machine, Size, TooLarge
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.impurity.unmixed import Unmixing
from heom_mpi.heom.solve.session import with_solver
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.heom.truncation.kinds import (
    least_for_accuracy,
    truncation_for,
    truncations_for_transient,
)
from heom_mpi.heom.truncation.weight import ByWeight

LARGEST_NEED = 8e9  # a job asks for twice its need, and few nodes could give several ranks more
TRIAL_ORBITS = 15_000  # more forecast better, and keep the user waiting
TRIAL_MODES = 32  # for each flavour, so that a trial is quick; a smooth bath has far fewer


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpectedSize:
    """An ``impurity`` with its first bath, and the ``truncation`` on which its run should end.

    The size is exact for a fixed truncation of a given bath, and otherwise that of a usual rung.
    """

    impurity: Impurity
    truncation: Truncation

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "ExpectedSize":
        """Returns the forecast for a problem, whose baths it fits as a run's first solve does."""
        if discrete := DiscreteBath.of(problem, settings):
            problem = discrete.usual
        truncation = truncation_for(problem.model, settings)
        resolution = Resolution(unmixings=(first_unmixing(problem, settings),))
        _, impurity = with_few_poles(partial(fit_baths, problem, settings, truncation), resolution)
        return cls(impurity=impurity, truncation=truncation.planned(impurity).expected(impurity))

    @classmethod
    def of_transient(cls, experiment: Experiment, settings: Settings) -> "ExpectedSize":
        """Returns the forecast for the dynamics of an experiment."""
        impurity = fitted(experiment, settings, Resolution())
        _, first = truncations_for_transient(settings)
        return cls(
            impurity=impurity, truncation=first if experiment.is_free else first.expected(impurity)
        )

    def after_trial(self, notify: Callable[[str], None]) -> "ExpectedSize":
        """Returns the size scaled up from a small selection, if it cannot be counted in advance."""
        trial = self.truncation.trial()
        if trial is None:
            return self
        impurity = self._without_mixing()
        whole = impurity.environment
        strongest = _with_strongest_modes(whole)
        if list(map(len, strongest.weights())) != list(map(len, whole.weights())):
            notify("the bath has too many modes for a quick estimate; the run may need far more")
        impurity = replace(impurity, environment=strongest)
        room = Size.of_listed(0, TRIAL_ORBITS).bytes_per_rank()
        try:
            built = _built_within(room, impurity, trial)
        except TooLarge as refusal:  # what every selection keeps fills the room, so it comes on top
            assert refusal.needed is not None
            room += refusal.needed - Size.of_listed(0, 0).bytes_per_rank()
            built = _built_within(room, impurity, trial)
        return replace(self, truncation=built.expected(self.impurity))

    def _without_mixing(self) -> Impurity:
        """Returns the impurity with diagonal levels and baths, unless some flavour then has none.

        Its sets are about as large, and are found several times sooner.
        """
        impurity = self.impurity
        flavours = tuple(range(impurity.problem.model.flavours))
        diagonal = Unmixing(tuple((flavour,) for flavour in flavours), flavours)
        problem = diagonal.applied(impurity.problem)
        if problem is impurity.problem:
            return impurity
        resolution = Resolution(few_poles=impurity.tolerances.few_poles is not None)
        try:
            return fit_baths(problem, impurity.settings, self.truncation, resolution)
        except InputError:
            return impurity

    @property
    def size(self) -> Size:
        """Returns the size of the hierarchy on which the run is expected to end."""
        return self.truncation.size(self.impurity)

    @property
    def least(self) -> Size:
        """Returns the size of the least hierarchy that a run needs, or else is refused."""
        lowest = self.truncation
        if self.impurity.settings.is_boundless and lowest.is_refinable:
            return least_for_accuracy(self.impurity).size(self.impurity)
        while lowest.is_refinable:
            lower = lowest.lower(self.impurity)
            if lower is None:
                break
            lowest = lower
        return Size.of_listed(0, 0) if lowest.trial() else lowest.size(self.impurity)

    @property
    def channels(self) -> int:
        """Returns the number of solves at each frequency: one for each distinct column of G."""
        channels = green_channels(self.impurity.problem.model, self.impurity.structure)[0]
        return len(columns_of(channels))

    @property
    def entries_for_ranking(self) -> float:
        """Returns the generator's entries, by which runs can be compared without any trial.

        A selection cannot be counted, so the truncation by weight stands in for it.
        """
        if entries := self.size.entries:
            return entries
        return ByWeight().expected(self.impurity).size(self.impurity).entries

    def bytes_to_ask_for(self, ranks: int, settings: Settings) -> float:
        """Returns what a rank needs to hold whole generators, unless no node is likely to have it.

        Then it is the need in the smallest group for which one may, or in the largest.
        """
        machine = Machine(ranks=ranks, bytes_per_rank=0, shares_rows=settings.backend != "scipy")
        needs = [machine.need(self.size, size, settings) for size in machine.group_sizes(settings)]
        return next((need for need in needs if need <= LARGEST_NEED), needs[-1])


def _built_within(room: float, impurity: Impurity, trial: Truncation) -> Truncation:
    """Returns the trial with its unknowns, which may take so many bytes."""
    # SciPy's solvers, since a login node may not start MPI.
    settings = Settings(backend="scipy", memory_gb=room / 1e9)
    impurity = replace(impurity, settings=settings)
    return with_solver(None, settings, lambda solver: solver.built(impurity, trial))


def _with_strongest_modes(environment: Environment) -> Environment:
    """Returns the environment with no more modes than a trial can afford."""
    parts = tuple(
        replace(part, needed=min(part.needed, TRIAL_MODES * len(block)))
        for block, part in zip(environment.structure.blocks, environment.parts, strict=True)
    )
    return replace(environment, parts=parts)
