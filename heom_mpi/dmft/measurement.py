"""The last step of an iteration: its residual, its distance to the fixed point, and its errors."""

from dataclasses import dataclass, replace

from heom_mpi.accuracy.budget import Budget, worst
from heom_mpi.accuracy.refine import Settling
from heom_mpi.accuracy.sources import truncation_part
from heom_mpi.accuracy.targets import Target
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.lattice_update import LatticeUpdate
from heom_mpi.dmft.order import Order
from heom_mpi.dmft.settling import Approach, noise_floor
from heom_mpi.dmft.shell_errors import ShellErrors
from heom_mpi.dmft.stability import Stability
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED

MU_LAG = 2.0  # times the residual; if a step of mu moves the bath further, the rest is an error
WRONG_PHASE = Settling(
    unsettled="the magnetic order is about to vanish or to set in",
    is_at_floor=False,
    is_stalled=False,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """The errors of an iteration. ``shell_errors`` and ``budgets`` have an entry for each shell."""

    shell_errors: list[ShellErrors]
    budgets: list[Budget]
    accuracy: Target | None  # None if the user has fixed the truncation
    settling: Settling


def measure_error(
    solver: ImpuritySolver,
    state: LoopState,
    embedding: Embedding,
    update: LatticeUpdate,
    stability: Stability,
    tolerance: float,
) -> tuple[LoopState, Measurement]:
    """Returns the state with this iteration's residual and Landau's coefficients, and the errors.

    ``tolerance`` bounds the distance to the fixed point.
    """
    setup = embedding.setup
    state = stability.with_order(state, embedding, update.next_bath.gamma)
    state, mu_step_error = _record_residual(state, embedding, update)
    approach = _approach(state, setup, update, tolerance)

    shell_errors = [
        ShellErrors(
            embedding=embedding,
            shell=shell,
            scales=scales,
            gamma=state.gamma,
            next_bath=update.next_bath,
            # Without interaction no error of a solve comes back in the next bath.
            gain=1.0 if setup.is_quadratic else approach.amplification,
            newton=update.newton,
            mu_step_error=mu_step_error,
        )
        for shell, scales in enumerate(update.scales)
    ]
    with solver.scheduler.watch("analysis"):
        budgets = [_budget(solver, state, errors, approach.distance) for errors in shell_errors]
    if state.is_final or approach.is_near(Target.of(budgets, setup.accuracy)):
        state = stability.probed(state, embedding, budgets)
    budgets = stability.magnified(state, budgets, update.scales, approach.distance)

    target = Target.of(budgets, setup.accuracy)
    is_binding = not solver.settings.fixed_by
    settling = approach.settling(target, is_binding)
    if state.landau and state.landau.is_wrong_phase:
        settling = WRONG_PHASE
    return state, Measurement(
        shell_errors=shell_errors,
        budgets=budgets,
        accuracy=target if is_binding else None,
        settling=settling,
    )


def _record_residual(
    state: LoopState, embedding: Embedding, update: LatticeUpdate
) -> tuple[LoopState, float]:
    """Returns the state with this iteration in the mixer's history, and the error of mu's step.

    The step of mu and V_dc moves the bath. That falls with the residual, down to what the errors of
    the solved bath leave, and this remainder is the second value.
    """
    mixer = embedding.setup.mixer
    newton = update.newton
    noise = _truncation_noise(state, embedding, update)
    order = Order(embedding.setup, state.landau)
    gamma, next_gamma = order.magnified(state.gamma, update.next_bath.gamma)
    potentials = state.potentials.values if newton.is_mixed else ()
    next_potentials = newton.potentials.values if newton.is_mixed else ()
    mixing = mixer.recorded(
        state.mixing, gamma, next_gamma - gamma, noise, potentials, next_potentials
    )
    residual = max(mixer.residual(mixing), newton.residual)
    transient = min(update.next_bath.moved, MU_LAG * residual)
    state = replace(state, mixing=mixing, residuals=(*state.residuals, max(residual, transient)))
    return state, update.next_bath.moved - transient


def _truncation_noise(state: LoopState, embedding: Embedding, update: LatticeUpdate) -> float:
    """Returns how far the truncation's error may make a residual jump.

    The first rung has only its least error. Without that, a loop that starts at its fixed point
    would take the jumps between selections for an unstable mode.
    """
    noise = 0.0
    for shell, solution in enumerate(embedding.solutions):
        scales = update.scales[shell]
        error = solution.truncation.least_error(RUNGS_NEEDED)
        if state.ladder.below:
            last_two = [state.ladder.below[-1][shell], scales.values]
            error = worst(truncation_part(last_two, solution, scales), scales.energy_scale)
        floor = noise_floor(error, embedding.setup.accuracy)
        noise = max(noise, floor / state.mixing.amplification)
    return noise


def _approach(
    state: LoopState, setup: LatticeProblem, update: LatticeUpdate, tolerance: float
) -> Approach:
    """Returns how the loop approaches its fixed point, once the state has the latest residual."""
    order = Order(setup, state.landau)
    return Approach(
        residuals=state.residuals,
        real_axis=setup.mixer.real_axis_residual(state.gamma, update.next_bath.gamma),
        magnification=order.magnification(state.gamma),
        mixing=state.mixing,
        amplification=max(state.mixing.amplification, order.least_amplification(state.gamma)),
        is_drifting=setup.mixer.is_drifting(state.mixing),
        is_linear=setup.is_quadratic,
        tolerance=tolerance,
    )


def _budget(
    solver: ImpuritySolver, state: LoopState, errors: ShellErrors, distance: float
) -> Budget:
    """Returns one shell's error budget, at this distance from the fixed point.

    A fixed truncation has no lower rungs with fixed points of their own. So the last iteration
    solves cheaper ones in the same bath, and multiplies the differences by the loop's gain.
    """
    shell = errors.shell
    solution = errors.solution
    snapshots = [rung[shell] for rung in state.ladder.below]
    gain = 1.0
    if state.is_final:
        for lower in solution.truncation.coarser_for_error(solution.impurity):
            solutions = list(errors.embedding.solutions)
            solutions[shell] = solver.solve(
                solution.impurity, lower, eta=errors.setup.mesh.broadening
            )
            cheaper = replace(errors.embedding, solutions=tuple(solutions))
            snapshots.append(cheaper.shell_snapshot(shell))
            gain = errors.gain
    budget = errors.budget([*snapshots, errors.scales.values], gain)
    unconverged = errors.unconverged(distance, state.mixing.slowest_mode)
    return errors.with_missing_electrons(budget.including(fixed_point=unconverged))
