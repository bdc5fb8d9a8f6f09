"""One iteration of the DMFT loop, from a bath to the next. Start reading here.

The scheme is that of Hou, Wang, Zheng, Tong, Wei and Yan, Phys. Rev. B 90, 045141 (2014).
"""

from dataclasses import dataclass
from functools import partial

from heom_mpi._types import Array
from heom_mpi.dmft import shells
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.lattice_update import LatticeUpdate, update_lattice
from heom_mpi.dmft.measurement import Measurement, measure_error
from heom_mpi.dmft.stability import Stability
from heom_mpi.dmft.state import LoopState
from heom_mpi.heom.solve.solver import ImpuritySolver


@dataclass(frozen=True, eq=False)
class Iteration:
    """What one iteration has found.

    The ``state`` still has the bath that was solved, with the truncations as they were built. The
    ``embedding`` has the solutions, and the ``update`` the next bath and potentials.
    """

    state: LoopState
    embedding: Embedding
    update: LatticeUpdate
    measurement: Measurement | None  # None after a trial


def iterate(
    solver: ImpuritySolver,
    setup: LatticeProblem,
    given: LoopState,
    tolerance: float,
    *,
    is_trial: bool = False,
) -> Iteration:
    """Returns the solved impurities, the lattice's answer and the errors, for a state's bath.

    ``tolerance`` bounds the distance to the fixed point. A trial, by which ``Stability`` tests
    magnetic order, ends before the errors.
    """
    final = given.is_final
    eta = None if final else setup.mesh.broadening  # only a last solve needs the real axis

    # 1. Fit the baths, and turn them into modes.
    impurities = shells.fit_each_bath(solver, setup, given)
    state = shells.limit_size(solver, given, impurities)
    if final:
        state, impurities = shells.correct_filling(solver, setup, state, impurities)

    while True:
        # 2. Choose the unknowns.
        truncated = solver.choose_unknowns(impurities, state.ladder.rung, frozen=final)

        # 3. Solve for the steady states.
        stationary = solver.steady_states(truncated, before_green=True)

        # 4. Scatter the frequencies over the ranks, and gather G.
        solutions = solver.spectra(stationary, final=final, eta=eta)

        deeper = shells.deeper_if_unphysical(solver, state, impurities, solutions)
        if deeper is None:
            break
        state = deeper
    state = shells.with_solved_rung(state, solutions, given)

    # 5. Put Sigma, which each solution has from Dyson's equation, into the lattice. Update mu and
    # the bath.
    embedding = Embedding(setup, tuple(solutions), state.potentials.mu)
    if state.searching or setup.follows_impurities:
        state = shells.with_slopes(solver, state, embedding)
    with solver.scheduler.watch("lattice"):
        update = update_lattice(state, embedding)
    if is_trial:
        return Iteration(state, embedding, update, measurement=None)

    # 6. Measure the error.
    stability = Stability(setup, partial(_trial_iteration, solver, setup, tolerance))
    state, measurement = measure_error(solver, state, embedding, update, stability, tolerance)
    return Iteration(state, embedding, update, measurement)


def _trial_iteration(
    solver: ImpuritySolver, setup: LatticeProblem, tolerance: float, state: LoopState
) -> tuple[Embedding, Array]:
    """Returns the solved impurities and the next Gamma of an iteration that the loop forgets."""
    trial = iterate(solver, setup, state, tolerance, is_trial=True)
    return trial.embedding, trial.update.next_bath.gamma
