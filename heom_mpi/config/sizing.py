"""How large a calculation will be, before it runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from heom_mpi.accuracy.discrete import FEWEST_WIDTHS, SHARES, DiscreteBath
from heom_mpi.accuracy.tolerances import Resolution, prepared
from heom_mpi.config.calculation import Calculation, calculation_of
from heom_mpi.config.tables import Config
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.errors import errors_in
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.impurity.channels import green_channels
from heom_mpi.impurity.environment import Environment, Impurity
from heom_mpi.impurity.memory import Machine, Size
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.solve.filling import atomic_shift
from heom_mpi.solve.session import with_solver
from heom_mpi.truncation.interface import Truncation
from heom_mpi.truncation.kinds import least_for_accuracy, truncation_for
from heom_mpi.truncation.weight import ByWeight

LARGEST_NEED = 8e9  # a job asks for twice its need, and few nodes could give several ranks more
TRIAL_ORBITS = 15_000  # more forecast better, and keep the user waiting
TRIAL_MODES = 32  # for each flavour, likewise; a smooth bath has far fewer


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpectedSize:
    """Exact for a fixed truncation of a given bath; else for the first bath and a usual rung."""

    impurity: Impurity
    truncation: Truncation

    @classmethod
    def of(cls, calculation: Calculation) -> "ExpectedSize":
        problem, settings = _first_problem(calculation), calculation.settings
        if discrete := DiscreteBath.of(problem, settings):
            problem = discrete.widened(SHARES[FEWEST_WIDTHS - 1])
        truncation = truncation_for(problem.model, settings)
        impurity = prepared(problem, settings, truncation, Resolution())
        return cls(impurity=impurity, truncation=truncation.planned(impurity).expected(impurity))

    def after_trial(self, notify: Notify) -> "ExpectedSize":
        """Returns the size scaled up from a small selection, if it cannot be counted in advance."""
        if (trial := self.truncation.trial()) is None:
            return self
        # SciPy's solvers, since a login node may not start MPI.
        room = Size.of_listed(0, TRIAL_ORBITS).bytes_per_rank() / 1e9
        settings = Settings(backend="scipy", memory_gb=room)
        whole = self.impurity.environment
        strongest = _with_strongest_modes(whole)
        if list(map(len, strongest.weights())) != list(map(len, whole.weights())):
            notify("the bath has too many modes for a quick estimate; the run may need far more")
        impurity = replace(self.impurity, settings=settings, environment=strongest)
        built = with_solver(None, settings, lambda solver: solver.built(impurity, trial))
        return replace(self, truncation=built.expected(self.impurity))

    @property
    def size(self) -> Size:
        return self.truncation.size(self.impurity)

    @property
    def least(self) -> Size:
        """A run is refused if this does not fit."""
        lowest = self.truncation
        if self.impurity.settings.is_boundless and lowest.climbs:
            return least_for_accuracy(self.impurity).size(self.impurity)
        while lowest.climbs and (lower := lowest.lower(self.impurity)):
            lowest = lower
        return Size.of_listed(0, 0) if lowest.trial() else lowest.size(self.impurity)

    @property
    def channels(self) -> int:
        return len(green_channels(self.impurity.problem.model, self.impurity.structure)[0])

    def bytes_to_ask_for(self, ranks: int, settings: Settings) -> float:
        """Returns what a rank needs to hold whole generators, unless no node is likely to have it.

        Then it is the need in the smallest group for which one may, or in the largest.
        """
        machine = Machine(ranks=ranks, bytes_per_rank=0, shares_rows=settings.backend != "scipy")
        needs = [machine.need(self.size, size, settings) for size in machine.group_sizes(settings)]
        return next((need for need in needs if need <= LARGEST_NEED), needs[-1])


def _with_strongest_modes(environment: Environment) -> Environment:
    """Returns the environment with no more modes than a trial can afford."""
    parts = tuple(
        replace(part, needed=min(part.needed, TRIAL_MODES * len(block)))
        for block, part in zip(environment.structure.blocks, environment.parts, strict=True)
    )
    return replace(environment, parts=parts)


def _first_problem(calculation: Calculation) -> Problem:
    problem = calculation.problem
    if isinstance(problem, LatticeProblem):
        assert calculation.loop is not None
        start = calculation.loop.start()
        gamma = problem.first_gamma(start.delta, start.potentials)
        return max(problem.problems(gamma, start.potentials), key=lambda p: p.model.flavours)
    if calculation.filling in (None, problem.model.orbitals):
        return problem
    assert calculation.filling is not None
    shift = atomic_shift(problem.atom, calculation.filling, problem.temperature, problem.coupling)
    return problem.with_mu_raised(shift.position)


def largest_of(configs: Sequence[Config], notify: Notify) -> tuple[Config, ExpectedSize]:
    """Only the first config gives notices, since a sweep's points would all repeat them."""
    sizes = []
    for config in configs:
        calculation = calculation_of(config, notify if config is configs[0] else lambda _: None)
        with errors_in(config.name):
            sizes.append((config, ExpectedSize.of(calculation)))

    def entries(expected: ExpectedSize) -> float:
        """Counting by weight ranks them without any trial."""
        return (
            expected.size.entries
            or ByWeight().expected(expected.impurity).size(expected.impurity).entries
        )

    config, expected = max(sizes, key=lambda pair: entries(pair[1]))
    return config, expected.after_trial(notify)
