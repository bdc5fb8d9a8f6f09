"""A dot's currents and heat currents, by the formula that gives them the smallest error.

Tier 1 gives a flow as the small difference of what enters and what leaves, with an error that stays
when the drive goes. ``driven_flows`` has an error that is relative. It needs only G if the leads'
Gammas are proportional, and otherwise further solves.
"""

import logging
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.accuracy.flow_errors import Measured, error_parts, spectral_weights
from heom_mpi.accuracy.single import green_by_dyson
from heom_mpi.accuracy.snapshots import spectrum_of
from heom_mpi.heom.currents.flows import Flow, baths_in_equilibrium
from heom_mpi.heom.currents.kernels import BOTH, solve_kernels, solve_left
from heom_mpi.heom.currents.leads import leads_of, shares_of
from heom_mpi.heom.currents.response import driven_flows, proportional_flows
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver

NAMES = ("current", "heat_current")
ROUGH = 10.0  # times the accuracy: a current with a larger relative error is worth further solves
LARGEST_MISFIT = 0.03  # of the baths in equilibrium; with more, the modes cannot stand for them
# A heat current passes through zero, so its error counts against this share of its size at least.
LEAST_HEAT = 0.1

log = logging.getLogger(__name__)

_SOLVED: WeakKeyDictionary[Solution, list[Measured]] = WeakKeyDictionary()


def plain_flows(approximation: Approximation, with_heat: bool = False) -> dict[str, Estimate]:
    """Returns the currents, and perhaps the heat currents, as far as they need no further solve."""
    solution = approximation.solution
    problem = solution.problem
    names = NAMES[: 1 + with_heat]
    zero = Estimate(value=np.zeros(len(problem.reservoirs)), parts={})
    if problem.in_equilibrium and solution.truncation.is_repaired:
        return dict.fromkeys(names, zero)
    if _needs_first_tier(approximation):
        return _estimates(approximation, list(map(_by_first_tier, approximation.rungs)), names)
    # Particle-hole symmetry reverses a current, and keeps the heat.
    is_symmetric = Structure.of(problem).has_particle_hole
    if is_symmetric and not with_heat:
        return {"current": zero}
    shares = shares_of(problem)
    measure = _by_first_tier if shares is None else partial(_by_green, shares=shares)
    found = _estimates(approximation, list(map(measure, approximation.rungs)), names)
    return found | {"current": zero} if is_symmetric else found


def best_flows(
    solver: ImpuritySolver, approximation: Approximation, heat_accuracy: float | None = None
) -> dict[str, Estimate]:
    """Returns the ``plain_flows``, or those of further solves if they are rough and those better.

    The heat currents are included if they have an accuracy.
    """
    solution = approximation.solution
    plain = plain_flows(approximation, with_heat=heat_accuracy is not None)
    bounds = {"current": ROUGH * solver.settings.accuracy, "heat_current": heat_accuracy or 1.0}

    def excess(estimates: dict[str, Estimate]) -> float:
        """Returns the largest relative error over its bound, for the sizes of the plain flows."""
        sized = {name: replace(plain[name], parts=each.parts) for name, each in estimates.items()}
        return max(
            each.target(name, name, 1.0).total / bounds[name] for name, each in sized.items()
        )

    has_formula = shares_of(solution.problem) is not None
    if excess(plain) <= 1 or has_formula or _needs_first_tier(approximation):
        return plain
    misfit = baths_in_equilibrium(solution)[1]
    if misfit > LARGEST_MISFIT:
        return plain
    log.info("solving for the flows against the equilibrium, whose misfit is %.1e", misfit)
    # The top rung comes first, since the ranks still have its unknowns.
    rungs = [_by_solves(solver, each, len(plain)) for each in reversed(approximation.rungs)][::-1]
    solved = _estimates(approximation, rungs, tuple(plain))
    solved |= {name: each for name, each in plain.items() if not each.parts}
    return min(plain, solved, key=excess)


def _needs_first_tier(approximation: Approximation) -> bool:
    """Returns whether ``driven_flows`` cannot serve, for want of Fermi functions or of rungs.

    At a fixed ``solver.level`` the flows are to be those of other HEOM codes.
    """
    solution = approximation.solution
    is_alone = len(approximation.rungs) == 1 and solution.truncation.is_refinable
    return is_alone or solution.problem.has_given_exponents or not solution.truncation.is_repaired


def _estimates(
    approximation: Approximation, rungs: list[list[Measured]], names: tuple[str, ...]
) -> dict[str, Estimate]:
    """Returns the estimates of the named flows, from each rung's current and heat current."""
    found = {}
    for name, measured in zip(names, zip(*rungs, strict=True), strict=False):
        top = measured[-1]
        value = np.asarray(top.value)
        parts = error_parts(approximation, measured)
        if name == "current" and approximation.solution.problem.model.conserves_electrons:
            # The currents sum to zero, so none is less sure than all the others together.
            value = value - value.sum() * top.size / (np.sum(top.size) or 1)
            are_others = ~np.eye(len(value), dtype=bool)
            parts = {
                source: np.minimum(part, np.where(are_others, part, 0).sum(axis=1))
                for source, part in parts.items()
            }
        least = np.abs(value).max() if name == "current" else LEAST_HEAT * np.max(top.driven)
        found[name] = Estimate(value=value, parts=dict(parts), least_size=float(least))
    return found


def _by_first_tier(solution: Solution) -> list[Measured]:
    """Returns the current and the heat current of tier 1. Their sizes are the golden rule's."""
    omega, weights = spectral_weights(solution)
    baths = solution.equations.baths
    reservoirs = solution.problem.reservoirs
    values = np.zeros((2, len(reservoirs)))
    sizes = np.zeros_like(values)
    for number, reservoir in enumerate(reservoirs):
        values[:, number] = [
            Flow.of(solution, baths, number, k).value(solution) for k in (False, True)
        ]
        gamma = np.pi * spectrum_of(reservoir.delta(omega + 1j * solution.problem.temperature))
        passing = (weights * gamma).sum(axis=1)
        sizes[:, number] = passing.sum(), passing @ np.abs(omega - reservoir.mu)
    return [Measured(value=v, size=s, driven=np.abs(v)) for v, s in zip(values, sizes, strict=True)]


def _by_green(solution: Solution, shares: RealArray) -> list[Measured]:
    """Returns the current and the heat current of proportional leads."""
    problem = solution.problem

    def green(z: Points, earlier: bool) -> Array:
        return green_by_dyson(problem, z, solution.self_energy(z, solution.green(z, earlier)))

    flows = partial(proportional_flows, problem, leads_of(solution), shares)
    values, sizes = flows(partial(green, earlier=False))
    before, _ = flows(partial(green, earlier=True))
    return _driven(solution, values, sizes, np.abs(values - before))


def _by_solves(solver: ImpuritySolver, solution: Solution, count: int) -> list[Measured]:
    """Returns the current, and for a ``count`` of two the heat current. Each is solved once."""
    if len(_SOLVED.get(solution, ())) < count:
        problem = solution.problem
        scheduler = solver.scheduler
        leads = leads_of(solution)
        heats = (False, True)[:count]
        baths, misfit = baths_in_equilibrium(solution)
        flows = [
            Flow.of(solution, baths, k, is_heat) for is_heat in heats for k in range(len(leads))
        ]
        lefts, residual = scheduler.run(solve_left(scheduler.worker, solution, baths, flows))
        points = {BOTH: np.concatenate([lead.filled.z for lead in leads])}
        (kernels,) = scheduler.run(solve_kernels(scheduler.worker, solution, lefts, [BOTH], points))
        values, sizes = driven_flows(problem, leads, kernels, heats)
        before, _ = driven_flows(problem, leads, kernels.earlier(), heats)
        # The trace's kernel alone shows how much the left solutions have to cancel.
        is_trace = np.arange(1 + len(flows))[:, None, None, None] == 0
        direct, _ = driven_flows(problem, leads, lambda z: kernels(z) * is_trace, heats)
        unsettled = np.abs(values - before) + residual * np.abs(direct).max(axis=1, keepdims=True)
        _SOLVED[solution] = _driven(solution, values, sizes, unsettled, misfit)
    return _SOLVED[solution]


def _driven(
    solution: Solution, values: Array, sizes: Array, unsettled: Array, misfit: float = 0.0
) -> list[Measured]:
    """Returns the flows of ``driven_flows``. An electron's heat is about pi T plus the bias."""
    problem = solution.problem
    heat = np.pi * max(each.temperature for each in problem.reservoirs) + problem.bias
    sizes = np.maximum(np.abs(values), sizes * np.array([[1], [heat]])[: len(values)])
    return [
        Measured(
            value=value, size=size, driven=size, unsettled=error, misfit=misfit, companions=[size]
        )
        for value, size, error in zip(values, sizes, unsettled, strict=True)
    ]
