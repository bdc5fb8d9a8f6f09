"""The DMFT loop, as a subject of the refinement. It converges on one rung after another.

The differences between those fixed points give an error estimate that includes whatever the loop
amplifies, and all but the last few iterations run on cheap rungs.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.approximation import Approximation, Step
from heom_mpi.accuracy.budget import Budget, Scales, worst
from heom_mpi.accuracy.climb import Attempt, Move, Settling
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.snapshots import Snapshot, snapshot
from heom_mpi.accuracy.sources import truncation_part
from heom_mpi.accuracy.targets import Target
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.dmft.chemical_potential import Advance, NewtonStep
from heom_mpi.dmft.embedding import Embedding, NextBath
from heom_mpi.dmft.holding import with_holding_decided
from heom_mpi.dmft.iteration import Iteration
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.mixing import Mixer
from heom_mpi.dmft.order import Order
from heom_mpi.dmft.settling import FAR, Approach, noise_floor
from heom_mpi.dmft.shells import solve_shells, with_slopes
from heom_mpi.dmft.stability import Stability
from heom_mpi.dmft.start import Start
from heom_mpi.dmft.state import LoopState
from heom_mpi.solve.solver import ImpuritySolver

FIRST_SLACK = 5.0  # loosens the matching on the first rung, whose rough Sigma would raise spikes
MU_LAG = 2.0  # times the residual; a larger shift of the lattice counts as an error
WRONG_PHASE = Settling(
    unsettled="the magnetic order is about to vanish or to set in",
    is_at_floor=False,
    is_stalled=False,
)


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
    def __init__(
        self, solver: ImpuritySolver, setup: LatticeProblem, settings: LoopSettings
    ) -> None:
        self._solver, self._settings, self._watch = solver, settings, solver.pool.watch
        self._setup = cache(lambda resolution: replace(setup, resolution=resolution))
        self._mixer = cache(lambda mesh: Mixer(mesh, setup.lattice.energy_scale))

    def attempt(self, state: LoopState) -> tuple[LoopState, Attempt]:
        """One iteration: solve the impurities, sum over the lattice, and measure the errors."""
        started, setup = time.perf_counter(), self._setup(state.ladder.resolution)
        is_last = len(state.history) + 1 >= state.granted + self._settings.max_iterations
        state = replace(state, is_final=state.is_final or is_last)

        state, embedding, scales, next_bath, advance = self._iterated(state, setup)
        stability = self._stability(setup)
        state = stability.with_order(state, embedding, next_bath.gamma)
        state, iterations = self._measure(state, embedding, scales, next_bath, advance)

        approach = self._approach(state, setup, next_bath.gamma)
        with self._watch("analysis"):
            budgets = [self._budget(state, iteration, approach) for iteration in iterations]
        if state.is_final or approach.is_near(Target.of(budgets, setup.accuracy)):
            state = stability.probed(state, embedding, budgets)
        budgets = stability.magnified(state, budgets, scales, approach.distance)
        target, is_binding = Target.of(budgets, setup.accuracy), not self._solver.settings.fixed_by
        settling = approach.settling(target, is_binding)
        if state.landau and state.landau.is_wrong_phase:
            settling = WRONG_PHASE
        figures = (state.potentials.mu, state.residuals[-1], max(each.total for each in budgets))
        seconds = time.perf_counter() - started
        step = Step.of(len(state.history) + 1, embedding.solutions[0], *figures, seconds)
        state = replace(state, history=(*state.history, step), next_potentials=advance.potentials)
        return state, Attempt(
            ladder=state.ladder,
            approximations=tuple(map(partial(_approximation, state), iterations, budgets)),
            accuracy=target if is_binding else None,
            is_final=state.is_final,
            settling=settling,
            # Nonsense would throw the loop off its branch.
            must_end=is_last or not all(solution.is_sane for solution in embedding.solutions),
        )

    def following(
        self, state: LoopState, attempt: Attempt, ladder: Ladder, move: Move
    ) -> LoopState:
        """Returns the next state: the mixed bath and the next potentials, on the refined ladder."""
        if move is not Move.END:  # a resumed run needs the points of its response functions
            self._solver.cache.arrays.clear()
        state = replace(state, ladder=ladder, is_final=move in (Move.TRY_LAST, Move.REPEAT_AS_LAST))
        if move is Move.REPEAT_AS_LAST:
            return replace(state, mixing=state.mixing.on_another_map())
        setup = self._setup(attempt.ladder.resolution)
        mixer = self._mixer(setup.mesh)
        assert state.next_potentials is not None
        # In a gap mu takes the spectrum along, so a mixture would have each peak twice.
        step = abs(state.next_potentials.mu - state.potentials.mu)
        is_displaced = not state.mixing.levels and step > setup.temperature
        # Without interaction the next bath does not depend on this one.
        if (setup.is_quadratic or is_displaced) and state.landau is None:
            gamma, values = mixer.whole_step(state.mixing)
        else:
            gamma, values = mixer.step(state.mixing, Order(setup, state.landau).reduced)
        gamma = setup.symmetrised(gamma, [impurity.structure for impurity in attempt.impurities])
        potentials = state.potentials.with_values(values) if len(values) else state.next_potentials
        state = replace(state, gamma=gamma, potentials=potentials, next_potentials=None)
        # Neither that step is linear, nor the one from a guessed mu.
        if is_displaced or (len(values) and len(state.history) == 1):
            state = replace(state, mixing=state.mixing.without_history())
        state = self._stability(setup).in_stable_phase(state)
        if move is Move.END:  # a resumed run gets a new allowance, and perhaps more memory
            return replace(state, granted=len(state.history), ladder=replace(ladder, obstacle=None))
        state = with_holding_decided(state, attempt, move)
        if move is Move.REFINE:
            state = replace(state, residuals=(), mixing=state.mixing.on_another_map())
            if state.landau:
                landau = state.landau.after_refinement(len(attempt.ladder.below), len(ladder.below))
                state = replace(state, landau=landau)
        if (mesh := self._setup(ladder.resolution).mesh) != setup.mesh:
            gamma = setup.resampled(state.gamma, mesh)
            state = replace(state, gamma=gamma, mixing=state.mixing.without_history())
            if state.landau and state.landau.probe is not None:
                probe = setup.resampled(state.landau.probe, mesh)
                state = replace(state, landau=replace(state.landau, probe=probe))
        return state

    def too_fine(self, resolution: Resolution) -> str | None:
        return self._setup(resolution).too_fine()

    def _iterated(
        self, state: LoopState, setup: LatticeProblem
    ) -> tuple[LoopState, Embedding, list[Scales], NextBath, Advance]:
        """Returns the solved impurities, their scales, and the next bath and potentials."""
        state, embedding = solve_shells(self._solver, setup, state)
        if state.searching or setup.follows_impurities:
            state = with_slopes(self._solver, state, embedding)
        with self._watch("lattice"):
            advance = _advance(state, embedding)
            scales = [_scales(embedding, shell, advance) for shell in range(len(setup.shells))]
            next_bath = embedding.next_bath(_matching(state, setup, scales), advance.shift)
        return state, embedding, scales, next_bath, advance

    def _stability(self, setup: LatticeProblem) -> Stability:
        def iterate(state: LoopState) -> tuple[Embedding, Array]:
            _, embedding, _, next_bath, _ = self._iterated(state, setup)
            return embedding, next_bath.gamma

        return Stability(setup, iterate)

    def _measure(
        self,
        state: LoopState,
        embedding: Embedding,
        scales: list[Scales],
        next_bath: NextBath,
        advance: Advance,
    ) -> tuple[LoopState, list[Iteration]]:
        """Give the mixer this iteration's residual. The map jumps by up to the rung's floor."""
        mixer, noise = self._mixer(embedding.setup.mesh), 0.0
        for shell, solution in enumerate(embedding.solutions if state.ladder.below else ()):
            rungs = [*(rung[shell] for rung in state.ladder.below), scales[shell].values]
            error = worst(
                truncation_part(rungs[-2:], solution, scales[shell]), scales[shell].energy_scale
            )
            noise = max(
                noise, noise_floor(error, embedding.setup.accuracy) / state.mixing.amplification
            )
        seen, next_seen = Order(embedding.setup, state.landau).magnified(
            state.gamma, next_bath.gamma
        )
        values = (state.potentials.values, advance.potentials.values) if advance.is_mixed else ()
        mixing = mixer.recorded(state.mixing, seen, next_seen - seen, noise, *values)
        # The lattice's shift falls with the residual, up to what the solved bath's errors leave.
        residual = max(mixer.residual(mixing), advance.residual)
        passing = min(next_bath.moved, MU_LAG * residual)
        iteration = partial(
            Iteration,
            embedding=embedding,
            gamma=state.gamma,
            next_bath=next_bath,
            gain=mixing.amplification,
            advance=advance,
            shift_error=next_bath.moved - passing,
        )
        residuals = (*state.residuals, max(residual, passing))
        iterations = [iteration(shell=shell, scales=own) for shell, own in enumerate(scales)]
        return replace(state, mixing=mixing, residuals=residuals), iterations

    def _approach(self, state: LoopState, setup: LatticeProblem, next_gamma: Array) -> Approach:
        mixer = self._mixer(setup.mesh)
        return Approach(
            residuals=state.residuals,
            real_axis=mixer.real_axis_residual(state.gamma, next_gamma),
            magnification=Order(setup, state.landau).magnification(state.gamma),
            mixing=state.mixing,
            is_drifting=mixer.is_drifting(state.mixing),
            is_linear=setup.is_quadratic,
            tolerance=self._settings.tolerance,
        )

    def _budget(self, state: LoopState, iteration: Iteration, approach: Approach) -> Budget:
        """A fixed truncation is compared with cheaper ones on the last bath, times the gain."""
        shell, solution, embedding = iteration.shell, iteration.solution, iteration.embedding
        rungs, gain = [rung[shell] for rung in state.ladder.below], 1.0
        for lower in solution.truncation.beside(solution.impurity) if state.is_final else ():
            solutions, lift = list(embedding.solutions), embedding.setup.mesh.broadening
            solutions[shell] = self._solver.solve(solution.impurity, lower, lift=lift)
            rungs.append(_snapshot(replace(embedding, solutions=tuple(solutions)), shell))
            gain = iteration.gain
        budget = iteration.budget([*rungs, iteration.scales.values], gain)
        left = iteration.unconverged(approach.distance, state.mixing.slowest_mode)
        return iteration.with_missing_electrons(budget.including(fixed_point=left))


def _advance(state: LoopState, embedding: Embedding) -> Advance:
    """Returns the step of whichever of mu and V_dc is not given."""
    if state.searching and embedding.setup.filling is not None:
        return NewtonStep(embedding, state.potentials).at_filling(embedding.setup.filling)
    if embedding.setup.follows_impurities:
        return NewtonStep(embedding, state.potentials).at_fixed_mu()
    return Advance(potentials=state.potentials)


def _scales(embedding: Embedding, shell: int, advance: Advance) -> Scales:
    """Returns a shell's snapshot, with what carries an error over to each of its quantities."""
    values = _snapshot(embedding, shell)
    return Scales(
        # Rungs are compared at the mu that each is heading for.
        values=values | {"mu": values["mu"] + advance.shift.mu},
        frequencies=embedding.setup.mesh.matsubara.imag,
        energy_scale=embedding.setup.lattice.energy_scale,
        repulsion=embedding.setup.shells[shell].model.repulsion,
        compressibility=advance.compressibility,
    )


def _matching(state: LoopState, setup: LatticeProblem, scales: list[Scales]) -> float:
    """Returns the tolerance to which the next bath keeps Delta(i w_n)."""
    slack = FIRST_SLACK if state.ladder.climbs and not state.ladder.below else 1
    moved = state.history[-1].residual if state.history else FAR
    if moved >= FAR and not setup.is_quadratic:
        slack = max(slack, moved / setup.accuracy)  # the next step will undo that much anyway
    return slack * min(map(setup.matching, scales))


def _snapshot(embedding: Embedding, shell: int) -> Snapshot:
    setup, dress = embedding.setup, partial(embedding.green, shell)
    return snapshot(embedding.solutions[shell], dress, setup.mesh.matsubara, setup.contour)


def _approximation(state: LoopState, iteration: Iteration, budget: Budget) -> Approximation:
    setup, flavours = iteration.setup, iteration.setup.shells[iteration.shell].flavours
    return Approximation(
        solution=iteration.solution,
        resolution=setup.resolution,
        dress=partial(iteration.embedding.green, iteration.shell),
        hybridization=partial(iteration.embedding.delta, iteration.shell),
        band_at=partial(iteration.band, budget),
        mu=state.potentials.mu,
        matsubara=setup.mesh.matsubara,
        contour=setup.contour,
        budget=budget,
        history=state.history,
        lattice_levels=setup.lattice.levels[np.ix_(flavours, flavours)],
        lattice_filling=setup.filling if setup.sites == 1 and not setup.counts_ligands else None,
        basis=setup.shells[iteration.shell].basis,
        compressibility=iteration.scales.compressibility,
        embedding=iteration.embedding,
        slowest_mode=state.mixing.slowest_mode,
    )
