"""From configs to the size of their largest hierarchy, before anything runs."""

from collections.abc import Sequence

from heom_mpi.accuracy.expected_size import ExpectedSize
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.errors import errors_in
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.solve.filling import atomic_mu_change
from heom_mpi.io.config.calculation import Calculation, calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.io.formats.notices import Notify


def _first_problem(calculation: Calculation) -> Problem:
    """Returns the impurity that a run solves first; of a cell, the one with the most flavours."""
    problem = calculation.problem
    if isinstance(problem, LatticeProblem):
        assert calculation.loop is not None
        start = calculation.loop.start()
        gamma = problem.first_gamma(start.delta, start.potentials)
        return max(problem.problems(gamma, start.potentials), key=lambda p: p.model.flavours)
    if calculation.filling in (None, problem.model.orbitals):
        return problem
    assert calculation.filling is not None
    root = atomic_mu_change(
        problem.atom, calculation.filling, problem.temperature, problem.coupling
    )
    return problem.with_mu_raised(root.position)


def largest_of(configs: Sequence[Config], notify: Notify) -> tuple[Config, ExpectedSize]:
    """Returns the config with the largest generator, and the forecast of its size.

    Only the first config gives notices, since a sweep's points would all repeat them.
    """
    sizes = []
    for config in configs:
        calculation = calculation_of(config, notify if config is configs[0] else lambda _: None)
        with errors_in(config.name):
            if calculation.experiment:
                expected = ExpectedSize.of_transient(calculation.experiment, calculation.settings)
            else:
                expected = ExpectedSize.of(_first_problem(calculation), calculation.settings)
        sizes.append((config, expected))
    config, expected = max(sizes, key=lambda pair: pair[1].entries_for_ranking)
    return config, expected.after_trial(notify)
