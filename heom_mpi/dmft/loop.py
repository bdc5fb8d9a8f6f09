"""The DMFT loop as ``refine`` drives it: one iteration, and then the mixing of the next bath.

The loop converges on one rung after another. The differences between those fixed points give an
error estimate that includes whatever the loop amplifies, and all but the last few iterations run on
cheap rungs. The iteration itself is in ``iteration.py``.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heom_mpi.accuracy.approximation import Approximation, Step
from heom_mpi.accuracy.budget import Budget
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.refine import Attempt, Move
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.dmft.holding import with_holding_decided
from heom_mpi.dmft.iteration import iterate
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import STEP_SHARE
from heom_mpi.dmft.order import Order
from heom_mpi.dmft.shell_errors import ShellErrors
from heom_mpi.dmft.stability import in_stable_phase
from heom_mpi.dmft.start import Start
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.physics.bath.smoothing import Mesh


@dataclass(frozen=True, kw_only=True)
class LoopSettings:
    """The keys of a config's ``[dmft]`` table.

    ``start`` is called only when needed, since a resumed run may have lost its file. ``tolerance``
    bounds the distance to the fixed point, on the scale of the accuracy.
    """

    start: Callable[[], Start]
    tolerance: float
    max_iterations: int


class Loop:
    """The ``Subject`` of the refinement for a lattice. All that changes is in its ``LoopState``."""

    def __init__(
        self, solver: ImpuritySolver, setup: LatticeProblem, settings: LoopSettings
    ) -> None:
        self._solver = solver
        self._setup = setup
        self._settings = settings
        self._setups: dict[Resolution, LatticeProblem] = {}

    def attempt(self, state: LoopState) -> tuple[LoopState, Attempt]:
        """Returns the state with one more iteration in its history, and that iteration's result."""
        started = time.perf_counter()
        number = len(state.history) + 1
        is_last = number >= state.earlier_iterations + self._settings.max_iterations
        state = replace(state, is_final=state.is_final or is_last)

        setup = self._setup_at(state.ladder.resolution)
        iteration = iterate(self._solver, setup, state, self._settings.tolerance)

        state = iteration.state
        solutions = iteration.embedding.solutions
        measurement = iteration.measurement
        assert measurement is not None
        error = max(budget.total for budget in measurement.budgets)
        seconds = time.perf_counter() - started
        row = Step.of(
            number, solutions[0], state.potentials.mu, state.residuals[-1], error, seconds
        )
        state = replace(
            state, history=(*state.history, row), next_potentials=iteration.update.newton.potentials
        )
        pairs = zip(measurement.shell_errors, measurement.budgets, strict=True)
        return state, Attempt(
            ladder=state.ladder,
            approximations=tuple(_approximation(state, errors, budget) for errors, budget in pairs),
            accuracy=measurement.accuracy,
            is_final=state.is_final,
            settling=measurement.settling,
            # An unphysical solution would throw the loop off its branch.
            must_end=is_last or not all(solution.is_sane for solution in solutions),
        )

    def next_state(
        self, state: LoopState, attempt: Attempt, ladder: Ladder, move: Move
    ) -> LoopState:
        """Returns the next state: the mixed bath and the next potentials, on the refined ladder."""
        if move is not Move.END:  # a resumed run needs the points of its response functions
            self._solver.cache.arrays.clear()
        state = replace(state, ladder=ladder, is_final=move in (Move.TRY_LAST, Move.REPEAT_AS_LAST))
        if move is Move.REPEAT_AS_LAST:
            return replace(state, mixing=state.mixing.after_map_change())

        setup = self._setup_at(attempt.ladder.resolution)
        state = _mix(setup, state, attempt)
        state = in_stable_phase(setup, state)
        if move is Move.END:  # a resumed run gets a new allowance, and perhaps more memory
            return replace(
                state, earlier_iterations=len(state.history), ladder=replace(ladder, obstacle=None)
            )

        state = with_holding_decided(state, attempt, move)
        state = _with_second_selection(state)
        if move is Move.REFINE:
            # A fast loop gains less from its history than it loses to a lower rung's noise there.
            mixing = state.mixing
            mixing = mixing.without_history() if mixing.is_fast else mixing.after_map_change()
            state = replace(state, residuals=(), mixing=mixing)
            if state.landau:
                landau = state.landau.after_refinement(len(attempt.ladder.below), len(ladder.below))
                state = replace(state, landau=landau)
        mesh = self._setup_at(ladder.resolution).mesh
        return state if mesh == setup.mesh else _on_mesh(setup, state, mesh)

    def too_fine(self, resolution: Resolution) -> str | None:
        """Returns why the mesh or the k-grid cannot have this resolution, or None if they can."""
        return self._setup_at(resolution).too_fine()

    def _setup_at(self, resolution: Resolution) -> LatticeProblem:
        """Returns the problem at a resolution. It is kept, since it holds its mesh and k-grid."""
        if resolution not in self._setups:
            self._setups[resolution] = replace(self._setup, resolution=resolution)
        return self._setups[resolution]


def _mix(setup: LatticeProblem, state: LoopState, attempt: Attempt) -> LoopState:
    """Returns the state with the bath and the potentials that the mixer's history suggests."""
    assert state.next_potentials is not None
    # In a gap mu takes the spectrum along, so a mixture would have each peak twice.
    mu_change = abs(state.next_potentials.mu - state.potentials.mu)
    is_displaced = not state.mixing.potential_count and mu_change > setup.temperature
    # Without interaction the next bath does not depend on this one.
    if (setup.is_quadratic or is_displaced) and state.landau is None:
        gamma, values = setup.mixer.whole_step(state.mixing)
    else:
        # A refinement moves the fixed point once. Only repeated whole steps would carry that
        # disturbance to a gap's edge.
        is_refined = len(state.residuals) == 1 and state.mixing.is_stable
        share = 1.0 if is_refined else STEP_SHARE
        gamma, values = setup.mixer.step(state.mixing, Order(setup, state.landau).reduced, share)
    gamma = setup.symmetrised(gamma, [each.whole_structure for each in attempt.impurities])
    potentials = state.potentials.with_values(values) if len(values) else state.next_potentials
    state = replace(state, gamma=gamma, potentials=potentials, next_potentials=None)
    # Neither a long step in a gap is linear, nor the first one from a guessed mu.
    if is_displaced or (len(values) and len(state.history) == 1):
        state = replace(state, mixing=state.mixing.without_history())
    return state


def _with_second_selection(state: LoopState) -> LoopState:
    """Returns the state with its unknowns to be chosen again, after a first step on a middle rung.

    They were chosen in one round, in the bath of a rougher rung. Their error is what the next
    rung's estimate will mostly measure.
    """
    ladder = state.ladder
    has_climbed = len({step.rung for step in state.history[-2:]}) > 1
    if ladder.is_complete or not (ladder.below and has_climbed):
        return state
    return replace(state, ladder=replace(ladder, rung=tuple(t.outdated() for t in ladder.rung)))


def _on_mesh(setup: LatticeProblem, state: LoopState, mesh: Mesh) -> LoopState:
    """Returns the state with its baths moved from the mesh of ``setup`` to another."""
    gamma = setup.resampled(state.gamma, mesh)
    state = replace(state, gamma=gamma, mixing=setup.mixer.on_mesh(state.mixing, mesh))
    if state.landau and state.landau.probe is not None:
        probe = setup.resampled(state.landau.probe, mesh)
        state = replace(state, landau=replace(state.landau, probe=probe))
    return state


def _approximation(state: LoopState, errors: ShellErrors, budget: Budget) -> Approximation:
    """Returns one shell's solution with its errors. The reported G and Delta are the lattice's."""
    setup = errors.setup
    shell = setup.shells[errors.shell]
    return Approximation(
        solution=errors.solution,
        resolution=setup.resolution,
        dyson=partial(errors.embedding.green, errors.shell),
        hybridization=partial(errors.embedding.delta, errors.shell),
        band_at=partial(errors.band, budget),
        mu=state.potentials.mu,
        matsubara=setup.mesh.matsubara,
        contour=setup.contour,
        budget=budget,
        history=state.history,
        lattice_levels=setup.lattice.levels[np.ix_(shell.flavours, shell.flavours)],
        lattice_filling=setup.filling if setup.sites == 1 and not setup.counts_ligands else None,
        basis=shell.basis,
        compressibility=errors.scales.compressibility,
        embedding=errors.embedding,
        slowest_mode=state.mixing.slowest_mode,
    )
