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
from heom_mpi.impurity.steady import BALANCED_RATE
from heom_mpi.krylov.checked import Solvers
from heom_mpi.krylov.group import Group
from heom_mpi.krylov.interfaces import Backend
from heom_mpi.krylov.rows import Rows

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
        self._converged, self._iterations = True, 0

    def answer(self, question: Question) -> Answers:
        """Every group finds the steady state for itself, which takes no longer than waiting."""
        equations, density, drag = self._equations, question.density, question.drag
        state_orbits, energy = equations.orbits(None), equations.energy
        held = sum(o * np.trace(o @ density) / np.trace(o @ o) for o in equations.free)
        states = System(state_orbits)
        source = states.at_top(BALANCED_RATE * energy * held + drag * density, states.everything)
        state_rows = self._rows(states, None)
        ((state,),) = self._solved(state_rows, [source], [drag], STATE_RESIDUAL)
        probes = np.zeros((STATE_PROBES, len(state)), dtype=complex)
        if question.average is not None:
            probes[-1] = states.probe(question.average, states.everything)
        right, left = {}, {}
        for channel, own in question.own.items():
            orbits, z = equations.orbits(channel.sector), question.points[channel]
            system = System(orbits)
            action = state_orbits.matrix_of(channel.source, channel.sides, orbits.keys)
            sources = [
                action @ state,
                system.probe(channel.probe, system.everything) / orbits.sizes,
            ]
            rights, lefts = self._solved(
                self._rows(system, channel.sector), sources, -1j * z[own], transposed=True
            )
            # Near a pole only the relative error counts.
            values = np.abs(lefts @ (sources[0] * orbits.sizes))
            lefts /= np.maximum(channel.unit / energy, values)[:, None]
            probes += (state_weights(len(z))[own].T @ lefts * orbits.sizes) @ action
            right[channel.name], left[channel.name] = _columns(rights), _columns(lefts)
        state_left = self._solved(state_rows.transposed, list(probes / state_orbits.sizes), [drag])[
            :, 0
        ]
        return Answers(
            right=right,
            left=left,
            state=state,
            state_left=_columns(state_left),
            density=states.operator(state, states.everything),
            iterations=self._iterations,
            converged=self._converged,
        )

    def _rows(self, system: System, sector: SectorKey | None) -> Rows:
        equations = self._equations
        span = system.span(equations.parameters, self._group.rank, self._group.size)
        rate = BALANCED_RATE * equations.energy
        matrix = system.generator(equations.parameters, span, rate, equations.pinned(sector))
        return Rows(matrix, self._group)

    def _solved(
        self,
        rows: Rows,
        sources: list[Array],
        shifts: Sequence[complex] | Array,
        tolerance: float = RESIDUAL,
        transposed: bool = False,
    ) -> Array:
        """The solutions, indexed (source, shift, unknown). ``transposed`` is as in ``Solvers``."""
        found = np.zeros((len(sources), len(shifts), rows.length), dtype=np.complex64)
        own = [source[rows.span] for source in sources]
        with closing(Solvers(self._backend, rows, self._equations.damping, transposed)) as solvers:
            for number, shift in enumerate(shifts):
                self._poll()
                solutions = solvers.solve(shift, own, [0j * source for source in own], tolerance)
                for side, solved in zip(found, solutions, strict=True):
                    side[number] = rows.group.whole(solved.vector)
                    self._converged &= solved.residual <= tolerance
                    self._iterations += solved.iterations
        return found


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
