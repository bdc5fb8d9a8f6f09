"""The solves in a round of selection. Every rank gets each solution whole.

A channel's value is p . r, where (Lambda - iz) r = b. The left solution l (Lambda - iz) = p says
how much each row matters to it. The source b comes from the steady state, so l carried back through
the source is a probe of that state, which has a left solution of its own.
"""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, Operator, Points
from heom_mpi.impurity.channels import Channel, SectorKey
from heom_mpi.impurity.systems import Systems
from heom_mpi.krylov.checked import LinearSolution
from heom_mpi.krylov.teams import Crew, Task, Teams, expected_length
from heom_mpi.matrix.rows import Rows
from heom_mpi.model import fock
from heom_mpi.selection.questions import Question, phases
from heom_mpi.steady.slow_states import BALANCED_RATE

# Effects need one digit. The state's residual is tighter, since slow relaxation magnifies it.
RESIDUAL, STATE_RESIDUAL = 3e-3, 1e-5
# A rough set has false poles near the real axis, whose solutions would draw in a flood of unknowns.
# So a point that takes more iterations than this is raised by this factor, and solved again.
PATIENCE, RAISING = 200, 3.0
# Each probe of the state costs a solve, so the points near the real axis share one. Their errors
# add up in it, which this factor takes back.
STATE_PROBES, REAL_AXIS_SHARE = 3, 0.6


@dataclass(frozen=True, eq=False, kw_only=True)
class Answers:
    """Each channel's solutions, indexed (point, row); the left ones are scaled to the accuracy.

    The ``state`` is whole. ``state_left`` has STATE_PROBES solutions: for the lowest Matsubara
    points, for the others, and for the averages. The first two are those of the ``carried`` sums
    of left solutions, indexed (row, probe).
    """

    points: dict[Channel, Points]  # as they were solved
    right: dict[Channel, Array]
    left: dict[Channel, Array]
    carried: dict[Channel, Array]
    state: Array
    state_left: Array
    density: Operator
    first_level: Array
    iterations: int
    converged: bool


class Answerer:
    def __init__(self, systems: Systems, crew: Crew) -> None:
        self._equations, self._systems, self._group = systems.equations, systems, systems.group
        self._crew = replace(crew, factor_shift=systems.equations.factor_shift)
        self._converged, self._iterations = True, 0

    def answer(self, question: Question) -> Answers:
        equations, density, drag = self._equations, question.density, question.drag
        states, state_rows = self._systems.of(None), self._rows(None)
        span, drawn = (
            state_rows.span,
            BALANCED_RATE * equations.coupling * question.held + drag * density,
        )
        task = Task(shift=drag, sources=[states.at_top(drawn, span)], tolerance=STATE_RESIDUAL)
        state = self._group.whole(self._solved(state_rows, [task])[0])
        probes = np.zeros((span.stop - span.start, STATE_PROBES), dtype=complex)
        probes[:, -1] = states.probe(question.average, span)
        right, left, carried, points = {}, {}, {}, {}
        for channel, z in question.points.items():
            system, rows = self._systems.of(channel.sector), self._rows(channel.sector)
            action = states.action(channel.source, channel.sides, system.keys(rows.span))
            sizes, coupling = rows.matrix.metric, equations.coupling
            sources = [action @ state, system.probe(channel.probe, rows.span) / sizes]
            both, points[channel] = self._at_points(rows, sources, z)
            right[channel], left[channel] = both[::2], both[1::2]
            for solution in left[channel]:  # near a pole only the relative error counts
                value = abs(rows.group.sum(solution @ (sources[0] * sizes)))
                solution *= np.float32(1 / max(channel.unit / coupling, value))
            left[channel][0] *= np.float32(question.emphasis)
            carried[channel] = (_weights(len(z)) @ left[channel]).T * sizes[:, None]
            # Each sum takes its terms in the order of the rows, whichever ranks they come from.
            read = action.tocoo()
            owners = states.stages.owners(read.col)
            terms = read.data[:, None] * carried[channel][read.row]
            columns, terms = self._group.routed(owners, read.col.astype(np.int32), terms)
            probes[:, :-1] += summed(columns - span.start, terms, len(probes))
        sources = list(probes.T / state_rows.matrix.metric)
        tasks = [
            Task(shift=drag, sources=s, tolerance=RESIDUAL) for s in (sources[:2], sources[2:])
        ]
        return Answers(
            points=points,
            right={channel: self._group.whole(part.T).T for channel, part in right.items()},
            left={channel: self._group.whole(part.T).T for channel, part in left.items()},
            carried={channel: self._group.whole(part) for channel, part in carried.items()},
            state=state,
            state_left=self._group.whole(self._solved(state_rows.transposed, tasks).T).T,
            density=states.operator(state),
            first_level=states.bath_exchange(state, fock.annihilators(states.sector.flavours)),
            iterations=self._iterations,
            converged=self._converged,
        )

    def _rows(self, sector: SectorKey | None) -> Rows:
        equations, system = self._equations, self._systems.of(sector)
        rate, pinned = BALANCED_RATE * equations.coupling, equations.pinned(sector)
        matrix = system.generator(equations.parameters, self._group, rate, pinned)
        system.forget_pattern()
        return Rows(matrix, self._group, equations.spare)

    def _at_points(self, rows: Rows, sources: list[Array], z: Points) -> tuple[Array, Points]:
        """The right and the left solution of each point in turn, and where they were found."""
        z, coupling = z.copy(), self._equations.coupling
        both, unsolved = np.empty((len(z), 2, len(sources[0])), np.complex64), list(range(len(z)))
        with closing(Teams(self._crew, rows, transposed=True)) as teams:
            while unsolved:
                tasks = [
                    Task(
                        shift=shift,
                        sources=sources,
                        tolerance=RESIDUAL,
                        length=expected_length(shift / coupling),
                        patience=PATIENCE if shift.real < coupling else None,
                    )
                    for shift in -1j * z[unsolved]
                ]
                for number, task, pair in zip(unsolved[:], tasks, teams.solve(tasks), strict=True):
                    if (met := self._counted(task, pair)) or not task.patience:
                        both[number] = [solved.vector for solved in pair]
                        self._converged &= met
                        unsolved.remove(number)
                    else:
                        z[number] = z[number].real + 1j * RAISING * z[number].imag
        return both.reshape(2 * len(z), len(sources[0])), z

    def _solved(self, rows: Rows, tasks: list[Task]) -> Array:
        """All solutions in turn, in single precision."""
        with closing(Teams(self._crew, rows)) as teams:
            found = teams.solve(tasks)
        for task, solutions in zip(tasks, found, strict=True):
            self._converged &= self._counted(task, solutions)
        return np.array([s.vector for solutions in found for s in solutions], dtype=np.complex64)

    def _counted(self, task: Task, solutions: list[LinearSolution]) -> bool:
        """Whether they have met the tolerance."""
        self._iterations += sum(solved.iterations for solved in solutions)
        return all(solved.residual <= task.tolerance for solved in solutions)


def summed(places: Array, terms: Array, count: int) -> Array:
    """The sums of the rows of ``terms`` at each of so many places, taken in their order."""
    parts = np.ascontiguousarray(terms, dtype=complex).view(float).T
    return (
        np.column_stack([np.bincount(places, part, count) for part in parts])
        .astype(float)
        .view(complex)
    )


def _weights(count: int) -> Array:
    """How a channel's points enter the probes of the steady state, indexed (probe, point)."""
    weights = np.zeros((STATE_PROBES - 1, count), dtype=np.complex64)
    weights[0, 0], weights[1, 1:] = 1, REAL_AXIS_SHARE * phases(count - 1)
    return weights
