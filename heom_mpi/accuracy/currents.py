"""A dot's currents and heat currents, by the formula that gives them the smallest error.

Tier 1 gives a flow as the small difference of what enters and what leaves, with an error that stays
when the drive goes. ``driven_flows`` has an error that is relative. It needs only G if the leads'
Gammas are proportional, and otherwise further solves.
"""

import logging
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.estimate import Estimate
from heom_mpi.accuracy.flow_errors import FlowErrors, drained_flux, spectral_weights
from heom_mpi.accuracy.snapshots import spectrum_of
from heom_mpi.heom.currents.flows import Flow, baths_in_equilibrium
from heom_mpi.heom.currents.kernels import BOTH, solve_kernels, solve_left
from heom_mpi.heom.currents.leads import leads_of, paths, real_frequencies, shares_of
from heom_mpi.heom.currents.response import driven_flows, proportional_flows
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver

NAMES = ("current", "heat_current")
HEATS = (False, True)  # whether each of those is a flow of heat
ROUGH = 10.0  # times the accuracy: a current with a larger relative error is worth further solves
LARGEST_MISFIT = 0.03  # of the baths in equilibrium; with more, the modes cannot stand for them
MISFIT_SHARE = 0.2  # of that misfit, as a flow's relative error; it only enters the left solution
BYTES_PER_FLOW = 100  # for each unknown: a flow's left solution and its probes, with their copies
# A heat current passes through zero, so its error counts against this share of its size at least.
LEAST_HEAT = 0.1

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Flows:
    """The flows on one rung, indexed (name, lead), with the arguments of ``FlowErrors.parts``."""

    values: RealArray
    sizes: RealArray
    driven: RealArray
    unsettled: RealArray
    of_modes: RealArray


SolvedFlows = WeakKeyDictionary[Solution, _Flows]  # by rung, for as long as a run keeps that


def plain_flows(approximation: Approximation, with_heat: bool = False) -> dict[str, Estimate]:
    """Returns the currents, and perhaps the heat currents, as far as they need no further solve."""
    known = approximation.known_flows
    if with_heat not in known:
        known[with_heat] = _without_solves(approximation, with_heat)
    return known[with_heat]


def _without_solves(approximation: Approximation, with_heat: bool) -> dict[str, Estimate]:
    """Returns the ``plain_flows``: by symmetry, from G for proportional leads, or from tier 1."""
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
    solver: ImpuritySolver,
    approximation: Approximation,
    heat_accuracy: float | None,
    known: SolvedFlows,
) -> dict[str, Estimate]:
    """Returns the ``plain_flows``, or those of further solves if they are rough and those better.

    The heat currents are included if they have an accuracy. A rung that is ``known`` is not solved
    again, and the others are added there.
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
    needed_bytes = (
        BYTES_PER_FLOW * len(plain) * len(solution.problem.reservoirs) * solution.unknowns
    )
    if misfit > LARGEST_MISFIT or needed_bytes > solution.equations.spare_bytes:
        return plain
    log.info("solving for the flows against the equilibrium, whose misfit is %.1e", misfit)
    for rung in reversed(approximation.rungs):  # the ranks still have the top one's unknowns
        if rung not in known:
            known[rung] = _by_solves(solver, rung, len(plain))
    solved = _estimates(approximation, [known[rung] for rung in approximation.rungs], tuple(plain))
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
    approximation: Approximation, rungs: list[_Flows], names: tuple[str, ...]
) -> dict[str, Estimate]:
    """Returns the estimates of the named flows."""
    errors = FlowErrors(approximation)
    top = rungs[-1]
    of_modes = list(top.of_modes)
    if len(names) > 1:
        # A drained level swallows the energy that the modes' false tails give it.
        potentials = [each.mu for each in approximation.solution.problem.reservoirs]
        of_modes[1] = of_modes[1] + abs(top.values[1].sum() + top.values[0] @ potentials)
    found = {}
    for k, name in enumerate(names):
        value = top.values[k]
        size = top.sizes[k]
        series = [each.values[k] for each in rungs]
        parts = errors.parts(
            series,
            size=size,
            driven=top.driven[k],
            unsettled=top.unsettled[k],
            of_modes=of_modes[k],
        )
        if name == "current" and approximation.solution.problem.model.conserves_electrons:
            # The currents sum to zero, so none is less sure than all the others together.
            value = value - value.sum() * size / (size.sum() or 1)
            are_others = ~np.eye(len(value), dtype=bool)
            for source, part in parts.items():
                parts[source] = np.minimum(part, np.where(are_others, part, 0).sum(axis=1))
        least = np.abs(value).max() if name == "current" else LEAST_HEAT * top.driven[k].max()
        found[name] = Estimate(value=value, parts=parts, least_size=float(least))
    return found


def _by_first_tier(solution: Solution) -> _Flows:
    """Returns the flows of tier 1. Their sizes are what enters or leaves, by the golden rule."""
    problem = solution.problem
    omega = real_frequencies(problem)
    weights = spectral_weights(solution, omega)
    baths = solution.equations.baths
    values, sizes = np.zeros((2, len(NAMES), len(problem.reservoirs)))
    for k, reservoir in enumerate(problem.reservoirs):
        values[:, k] = [Flow.of(solution, baths, k, is_heat).value(solution) for is_heat in HEATS]
        gamma = np.pi * spectrum_of(reservoir.delta(omega + 1j * problem.temperature))
        passing = (weights * gamma).sum(axis=1)
        sizes[:, k] = passing.sum(), passing @ np.abs(omega - reservoir.mu)
    model = problem.model
    if model.conserves_electrons and not np.triu(model.interaction, 1).any():
        # A weak link t passes only (2 t / Gamma)^2 of a false flux. Heat also passes a repulsion.
        _, transmissions = paths(problem, sizes[0].sum() / model.flavours / 2)
        sizes[: 1 + model.is_quadratic] *= np.minimum(1, transmissions.sum(axis=(1, 2)))
    driven = _sizes(problem, values, np.abs(values[0]))
    flux = drained_flux(solution)
    if solution.slow.drain is not None:  # drained coherences take electrons past any weak link
        drained_part = solution.slow.drain @ solution.steady.density.ravel()
        flux += solution.equations.pinning_rate * np.abs(drained_part).sum()
    drained = flux * np.array([[1], [problem.spectral_range]])
    return _Flows(values=values, sizes=sizes, driven=driven, unsettled=0 * sizes, of_modes=drained)


def _by_green(solution: Solution, shares: RealArray) -> _Flows:
    """Returns the flows of proportional leads."""
    problem = solution.problem
    strongest = int(np.argmax(shares))

    def green(z: Points, earlier: bool) -> Array:
        """Returns G in the given baths, whose sum is a multiple of any one of them."""
        given = problem.reservoirs[strongest].delta(z) / shares[strongest]
        return np.linalg.inv(np.linalg.inv(solution.green(z, earlier)) + solution.delta(z) - given)

    flows = partial(proportional_flows, problem, leads_of(solution), shares)
    values, _, currents = flows(partial(green, earlier=False))
    before = flows(partial(green, earlier=True)).values
    sizes = _sizes(problem, values, currents)
    unsettled = np.abs(values - before)
    return _Flows(values=values, sizes=sizes, driven=sizes, unsettled=unsettled, of_modes=0 * sizes)


def _by_solves(solver: ImpuritySolver, solution: Solution, count: int) -> _Flows:
    """Returns the currents, and for a ``count`` of two the heat currents, by their kernels."""
    problem = solution.problem
    scheduler = solver.scheduler
    leads = leads_of(solution)
    heats = HEATS[:count]
    baths, misfit = baths_in_equilibrium(solution)
    flows = [Flow.of(solution, baths, k, is_heat) for is_heat in heats for k in range(len(leads))]
    lefts, residual = scheduler.run(solve_left(scheduler.worker, solution, baths, flows))
    points = {BOTH: np.concatenate([lead.filled.z for lead in leads])}
    (kernels,) = scheduler.run(solve_kernels(scheduler.worker, solution, lefts, [BOTH], points))
    values, direct, currents = driven_flows(problem, leads, kernels, heats)
    before = driven_flows(problem, leads, kernels.earlier(), heats).values
    # The direct part shows how much the left solutions have to cancel.
    unsettled = np.abs(values - before) + residual * np.abs(direct).max(axis=1, keepdims=True)
    sizes = _sizes(problem, values, currents)
    return _Flows(
        values=values,
        sizes=sizes,
        driven=sizes,
        unsettled=unsettled,
        of_modes=MISFIT_SHARE * misfit * sizes,
    )


def _sizes(problem: Problem, values: RealArray, currents: RealArray) -> RealArray:
    """Returns the flows' sizes, from the currents'. An electron's heat is about pi T + bias / 2."""
    heat = np.pi * max(each.temperature for each in problem.reservoirs) + problem.bias / 2
    return np.maximum(np.abs(values), np.outer([1, heat][: len(values)], currents))
