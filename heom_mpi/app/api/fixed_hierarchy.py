"""The solves behind the public ``Hierarchy``: its unknowns, its steady state and its functions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi._types import Array, Operator, Points
from heom_mpi.accuracy.refine import refine
from heom_mpi.accuracy.single import SingleImpurity
from heom_mpi.heom.hierarchy.superoperators import is_odd
from heom_mpi.heom.impurity.channels import Channel, operator_channels
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.impurity.turning import in_best_basis
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.heom.solve.ados import Ados, without_symmetries
from heom_mpi.heom.solve.given_points import sum_at_points
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver, TruncatedImpurity
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.heom.truncation.kinds import truncation_for
from heom_mpi.parallel.tasks import Work
from heom_mpi.results.basis import UsersBasis

# The residual of Lambda's null vector and of commutators, unless the solver's own is smaller. A
# slow state's share of their sources is as small as its rate.
CLOSE_RESIDUAL = 1e-9
# Of the coupling E_0. A slower rate is a small difference of large terms, and has a relative error
# well above the accuracy.
SLOW_RATE = 0.02
BYTES_PER_UNKNOWN = 250  # while the unknowns are listed without their symmetries


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedHierarchy:
    """One hierarchy's equations, and its steady state as a ``vector`` of ``Ados``.

    The vector is Lambda's null vector, unless ``null_vector_misses``; then detailed balance has
    fixed it. ``problems`` has a sentence for each target or tolerance that was missed, and
    ``memory`` is the bytes that a rank may use. ``basis`` leads from its flavours to the user's.
    """

    basis: UsersBasis
    impurity: Impurity
    truncation: Truncation
    equations: Equations
    vector: Array
    null_vector_misses: bool
    problems: tuple[str, ...]
    memory: float


def fixed_hierarchy(solver: ImpuritySolver, problem: Problem, mu: float) -> FixedHierarchy:
    """Returns the hierarchy that the solver's settings fix, or that meets their accuracy."""
    # Only a selection is turned. Other hierarchies take any product state of the user's flavours.
    if truncation_for(problem.model, solver.settings).trial() is not None:
        problem = in_best_basis(problem, solver.settings.accuracy)
    solution, problems = _last_rung(solver, problem, mu)
    memory = solver.machine.limit(solver.settings)
    size = solution.equations.hierarchy.size
    unfolded = min(size.unknowns, size.rows * len(solution.impurity.structure.symmetries))
    require_memory("its vectors need", BYTES_PER_UNKNOWN * unfolded, memory)

    # The solver's state obeys detailed balance, and so is not quite stationary. The null vector
    # is, but a slow rate can spoil it.
    null = _null_vector(solver, solution)
    distance = np.abs(null.steady.density - solution.steady.density).max()
    allowed_residual = max(solution.impurity.tolerances.steady_residual, solution.steady.residual)
    is_sound = distance <= solver.settings.accuracy and null.steady.residual <= allowed_residual
    state = null.state if is_sound else solution.state
    system = solver.scheduler.worker.workspaces[0].system(None)
    return FixedHierarchy(
        basis=UsersBasis(problem.model.basis),
        impurity=solution.impurity,
        truncation=solution.truncation,
        equations=solution.equations,
        vector=Ados(solution.equations).from_solver(system, state),
        null_vector_misses=not is_sound,
        problems=problems,
        memory=memory,
    )


def require_memory(subject: str, needed: float, memory: float) -> None:
    """Raises ``TooLarge`` if so many bytes are ``needed`` that a rank lacks the ``memory``."""
    if needed > memory:
        raise TooLarge(
            f"without the hierarchy's symmetries, {subject} about {needed / 1e9:.3g} GB, but a "
            f"rank has {memory / 1e9:.3g} GB; loosen accuracy, or lower level or cap"
        )


def _last_rung(
    solver: ImpuritySolver, problem: Problem, mu: float
) -> tuple[Solution, tuple[str, ...]]:
    """Returns the solution on the hierarchy that is to be shown, and what it has missed."""
    single = SingleImpurity(solver, problem, mu, None)
    first = single.first_state(as_given=True)
    if solver.settings.fixed_by:
        impurity = first.impurity
        (truncation,) = first.ladder.rung
        misses: tuple[str, ...] = ()
    else:
        approximation = refine(solver, single, first, lambda _: None)
        solution = approximation.solution
        impurity = solution.impurity
        misses = approximation.misses
        truncation = solution.truncation.for_responses(impurity)
        if truncation is solution.truncation:
            return solution, misses
        # Without interaction two tiers give G exactly, but not rho or the even functions.
        truncation = truncation.planned(impurity).expected(impurity)
    (solution,) = solver.steady_states(solver.choose_unknowns([impurity], [truncation]))
    return solution, (*misses, *solution.failures)


def _null_vector(solver: ImpuritySolver, solution: Solution) -> Solution:
    """Returns the solution of Lambda rho = 0 on the same unknowns, with only the trace pinned."""
    usual = solution.impurity.tolerances
    residual = min(usual.steady_residual, CLOSE_RESIDUAL)
    tolerances = replace(usual, held="nothing", steady_residual=residual)
    impurity = replace(solution.impurity, tolerances=tolerances)
    return solver.steady_states([TruncatedImpurity(impurity, solution.truncation)])[0]


def pair_channels(
    pair: tuple[Operator, Operator], structure: Structure, density: Operator | None = None
) -> list[Channel]:
    """Returns the channels of the anticommutator of an odd pair, or of an even one's commutator.

    They do not depend on the ``density``, which a selection passes to any source of channels.
    """
    probe, source = pair
    sides = (1, 1) if is_odd(source) else (1, -1)
    return operator_channels("the pair", probe, source, sides, structure)


def _pair_at_points(
    space: Workspace, impurity: Impurity, pair: tuple[Operator, Operator], z: Points
) -> Work[tuple[Array, list[str]]]:
    """Returns a pair's function for the state in the workspace, and what it has missed."""
    channels = pair_channels(pair, space.equations.structure)
    if is_odd(pair[1]):
        return (yield from sum_at_points(space, impurity, channels, z))
    residual = min(impurity.tolerances.separate_residual, CLOSE_RESIDUAL)
    closer = replace(impurity, tolerances=replace(impurity.tolerances, separate_residual=residual))
    slow = SLOW_RATE * impurity.problem.coupling
    found, failures = yield from sum_at_points(space, closer, channels, np.append(z, 1j * slow))
    values = found[:-1]
    # A commutator that more than doubles below that rate is dominated by a slow state.
    accuracy = impurity.settings.accuracy
    negligible = accuracy * channels[0].unit / impurity.problem.energy_scale
    rise = np.abs(values[np.abs(z) < slow] - found[-1]).max(initial=0)
    if not impurity.settings.fixed_by and rise > max(abs(found[-1]), negligible):
        failures.append(
            f"at |z| < {slow:.1g} the commutator is a ratio of slow rates, and may miss the "
            "accuracy; the correlations of solve_impurity give it with its error"
        )
    return values, failures


def green_of_vector(
    solver: ImpuritySolver,
    fixed: FixedHierarchy,
    ados: Ados,
    vector: Array,
    pair: tuple[Operator, Operator],
    z: Points,
) -> tuple[Array, list[str]]:
    """Returns a pair's retarded function in any state of a whole sector, and the failures."""
    scheduler = solver.scheduler
    equations = replace(without_symmetries(fixed.equations), group_size=1)
    space = scheduler.run(scheduler.worker.workspace_for(0, equations))
    scheduler.run(space.assemble([None]))
    scheduler.run(space.broadcast_state(ados.for_solver(space.system(None), vector)))
    return scheduler.run(_pair_at_points(space, fixed.impurity, pair, z))


def green_of_selection(
    solver: ImpuritySolver, fixed: FixedHierarchy, pair: tuple[Operator, Operator], z: Points
) -> tuple[Array, list[str]]:
    """Returns a pair's retarded function in the steady state, and the failures.

    The unknowns that were selected for G need not suit the pair, so it gets a selection of its own,
    with the same modes and threshold.
    """
    scheduler = solver.scheduler
    impurity = replace(fixed.impurity, settings=solver.settings)
    afresh = type(fixed.truncation)(depth=fixed.truncation.depth)  # with nothing selected yet
    for_pair = partial(pair_channels, pair)
    truncated = solver.choose_unknowns([impurity], [afresh], other_channels=for_pair)
    (solution,) = solver.steady_states(truncated)
    space = scheduler.worker.workspaces[0]
    values, failures = scheduler.run(_pair_at_points(space, impurity, pair, z))
    return values, [*solution.failures, *failures]
