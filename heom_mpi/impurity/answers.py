"""One group's solves in a round of selection.

A channel's value is p . r, where (Lambda - iz) r = b. The left solution l (Lambda - iz) = p says
how much each row matters to it. The source b comes from the steady state, so l carried back through
the source is a probe of that state, which has a left solution of its own.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.hierarchy.system import System
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.equations import Equations
from heom_mpi.impurity.questions import Question, phases
from heom_mpi.impurity.spectra import POINTS_PER_KRYLOV_SPACE, RECURRENCE_SHARE
from heom_mpi.impurity.steady import BALANCED_RATE
from heom_mpi.krylov.checked import solve_checked
from heom_mpi.krylov.interfaces import Backend
from heom_mpi.krylov.lanczos import Breakdown, ConvergenceTest, Lanczos
from heom_mpi.krylov.rows import Group, Rows

# Effects need one digit. The state's residual is tighter, since slow relaxation magnifies it.
RESIDUAL, STATE_RESIDUAL = 3e-3, 1e-5
# Each probe of the state costs a solve, so the points near the real axis share one. Their errors
# add up in it, which this factor takes back.
STATE_PROBES, REAL_AXIS_SHARE = 3, 0.6


@dataclass(frozen=True, eq=False, kw_only=True)
class Answers:
    """Each channel's solutions by its name, with a column for each of its points that was solved.

    The left ones are scaled to the accuracy. ``state_left`` has STATE_PROBES columns: for the
    lowest Matsubara points, for the others, and for the averages.
    """

    right: dict[str, Array]
    left: dict[str, Array]
    state: Array
    state_left: Array
    density: Operator
    iterations: int
    converged: bool


def state_weights(count: int) -> Array:
    """How a channel's points enter the probes of the steady state, indexed (point, probe)."""
    weights = np.zeros((count, STATE_PROBES), dtype=np.complex64)
    weights[0, 0], weights[1:, 1] = 1, REAL_AXIS_SHARE * phases(count - 1)
    return weights


class Answerer:
    def __init__(
        self, equations: Equations, backend: Backend, group: Group, poll: Callable[[], None]
    ) -> None:
        self._equations, self._backend, self._group, self._poll = equations, backend, group, poll
        self._systems: dict[SectorKey | None, System] = {}
        self._converged, self._iterations = True, 0

    def answer(self, question: Question) -> Answers:
        """Every group finds the steady state for itself, which takes no longer than waiting."""
        equations, density, drag = self._equations, question.density, question.drag
        state_orbits, energy = equations.orbits(None), equations.energy
        held = sum(o * np.trace(o @ density) / np.trace(o @ o) for o in equations.pinned(None))
        source = state_orbits.at_top(BALANCED_RATE * energy * held + drag * density)
        (state,) = self._solved(None, False, [source], [drag], STATE_RESIDUAL)
        probes = np.zeros((STATE_PROBES, len(state)), dtype=complex)
        if question.average is not None:
            probes[-1] = state_orbits.probe(question.average)
        right, left = {}, {}
        for channel, z in question.points.items():
            if channel not in question.right | question.left:
                continue
            orbits, sector = equations.orbits(channel.sector), channel.sector
            action = state_orbits.action(channel.source, channel.sides, orbits.keys)
            source = action @ state
            if own := question.right.get(channel):
                right[channel.name] = _columns(self._solved(sector, False, [source], -1j * z[own]))
            if own := question.left.get(channel):
                probe = orbits.probe(channel.probe) / orbits.sizes
                found = self._solved(sector, True, [probe], -1j * z[own])
                # Near a pole only the relative error counts.
                values = np.abs(found @ (source * orbits.sizes))
                found /= np.maximum(channel.unit / energy, values)[:, None]
                probes += (state_weights(len(z))[own].T @ found * orbits.sizes) @ action
                left[channel.name] = _columns(found)
            del self._systems[sector]
        state_left = self._solved(None, True, list(probes / state_orbits.sizes), [drag])
        return Answers(
            right=right,
            left=left,
            state=state.astype(np.complex64),
            state_left=_columns(state_left),
            density=state_orbits.operator(state),
            iterations=self._iterations,
            converged=self._converged,
        )

    def _solved(
        self,
        sector: SectorKey | None,
        transposed: bool,
        sources: list[Array],
        shifts: Sequence[complex] | Array,
        tolerance: float = RESIDUAL,
    ) -> Array:
        """The solution for each source and shift, as rows."""
        equations, group = self._equations, self._group
        if sector not in self._systems:
            self._systems[sector] = System(equations.orbits(sector))
        system, rate = self._systems[sector], BALANCED_RATE * equations.energy
        span, pinned = group.span(len(system)), equations.pinned(sector)
        rows = Rows(system.generator(equations.parameters, span, rate, pinned, transposed), group)
        found = np.zeros((len(sources), len(shifts), len(system)), dtype=complex)
        with closing(self._backend.solver(rows, equations.damping, real=False)) as solver:
            for source, solutions in zip(sources, found, strict=True):
                if not source.any():
                    continue
                guesses = self._guesses(rows, source[span], np.asarray(shifts), tolerance)
                for shift, guess, solution in zip(shifts, guesses, solutions, strict=True):
                    self._poll()
                    solved = solve_checked(solver, rows, shift, source[span], guess, tolerance)
                    solution[:] = group.whole(solved.vector, len(system))
                    self._converged &= solved.residual <= tolerance
                    self._iterations += solved.iterations
        return found.reshape(-1, len(system))

    def _guesses(self, rows: Rows, source: Array, shifts: Array, tolerance: float) -> Array:
        """From one Krylov space, if there are enough shifts to pay for it."""
        if len(shifts) > POINTS_PER_KRYLOV_SPACE:
            lanczos = Lanczos(self._backend.products(rows), rows.group, source, source.conj())
            test = ConvergenceTest.of_residuals(shifts, RECURRENCE_SHARE * tolerance)
            try:
                return np.ascontiguousarray(
                    lanczos.solutions(lanczos.run(test, self._poll)[0], shifts)
                )
            except Breakdown:
                pass
            finally:
                self._iterations += lanczos.steps
        return np.zeros((len(shifts), len(source)), dtype=complex)


def joined(parts: list[Answers]) -> Answers:
    """All groups' answers, in their order. The state's probes are sums, and so their solutions."""

    def columns(sides: list[dict[str, Array]]) -> dict[str, Array]:
        names = dict.fromkeys(name for side in sides for name in side)
        return {name: np.hstack([side[name] for side in sides if name in side]) for name in names}

    return replace(
        parts[0],
        right=columns([part.right for part in parts]),
        left=columns([part.left for part in parts]),
        state_left=np.sum([part.state_left for part in parts], axis=0),
        converged=all(part.converged for part in parts),
    )


def _columns(rows: Array) -> Array:
    """Single precision halves the messages."""
    return np.ascontiguousarray(rows.T, dtype=np.complex64)
