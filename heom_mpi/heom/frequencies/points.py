"""Step 4 for single points: (Lambda - iz) X = B rho, solved by KSP or checked against a curve.

A table has a row (z, value, true residual, iterations, attempt, eta, error) for each point. The
point that was solved is z + i eta.
"""

from collections.abc import Iterator
from contextlib import closing, suppress

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.errors import Stopped
from heom_mpi.heom.frequencies.curves import Curve, KrylovCurve
from heom_mpi.heom.frequencies.sampling import CURVE_SHARE, Sampling
from heom_mpi.heom.impurity.channels import Channel
from heom_mpi.heom.impurity.equations import FACTOR_SHIFT
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.linalg.krylov.checked import LinearSolution, Solvers
from heom_mpi.linalg.krylov.guesses import Guesses
from heom_mpi.linalg.krylov.transforms import made_real

ETAS = np.append(0, np.geomspace(1e-4, 1, 17))  # tried in turn, in units of the energy scale
COLUMNS = 7
Z, VALUE, RESIDUAL, ITERATIONS, ATTEMPT, ETA, ERROR = range(COLUMNS)

Row = tuple[complex, ...]


def solved_points(table: Array) -> Points:
    """Returns z + i eta of each row."""
    return table[:, Z] + 1j * table[:, ETA]


class PointSolver:
    """Solves one channel's points during one task. Vectors are this rank's rows.

    The channel's value is ``factor`` times probe . X, for (Lambda - iz) X = source.
    """

    def __init__(
        self, space: Workspace, channel: Channel, sampling: Sampling, real: bool = False
    ) -> None:
        self._space = space
        self._channel = channel
        self._sampling = sampling
        self.rows = rows = space.generator(channel.sector, real)
        system = space.system(channel.sector, real)
        source = space.source(system, channel.source, channel.sides, rows.span) @ space.state
        self.source, source_phase = made_real(source, rows)
        self.probe, probe_phase = made_real(system.probe(channel.probe, rows.span), rows)
        self.factor = -1j * source_phase * probe_phase
        self._probed = np.flatnonzero(self.probe)
        shift = max(space.equations.factor_shift, FACTOR_SHIFT * sampling.energy_scale)
        self._solvers = Solvers(space.worker.backend, rows, shift, keeps_factors=True)

    def values(self, vectors: Array) -> Array:
        """Returns the channel's value for each column of solutions."""
        return self.factor * self.rows.group.sum(self.probe[self._probed] @ vectors[self._probed])

    def moments(self) -> Array:
        """Returns the channel's coefficients of 1/z and 1/z^2."""
        return self.values(np.column_stack([1j * self.source, self.rows.multiply(self.source)]))

    def solve(self, z: complex, guess: Array) -> LinearSolution:
        """Returns X at one point, to the sampling's residual."""
        (solved,) = self._solvers.solve(
            -1j * z, [self.source + 0j], [guess], self._sampling.residual
        )
        self._space.worker.iterations += solved.iterations
        return solved

    def row(self, z: complex, eta: float, solved: LinearSolution) -> Row:
        """Returns a table's row. Solved from one side, a value is as good as its residual."""
        (value,) = self.values(solved.vector[:, None])
        error = solved.residual * max(abs(value), self._sampling.typical(self._channel))
        return z, value, solved.residual, solved.iterations, solved.attempt, eta, error

    def table(self, rows: Iterator[Row]) -> Array:
        """Returns the rows that are done before any request to stop, so that rank 0 saves them."""
        table = []
        with suppress(Stopped):
            for row in rows:
                table.append(row)
                self.rows.group.stop_if_asked()
        return np.array(table, dtype=complex).reshape(-1, COLUMNS)

    def close(self) -> None:
        """Frees the linear solvers."""
        self._solvers.close()


def solve_neighbours(
    space: Workspace, channel: Channel, sampling: Sampling, z: Points
) -> tuple[Array, Array]:
    """Returns the table of some neighbouring points, and the channel's moments. It is a task.

    Each solve starts from the best combination of the earlier ones.
    """
    with closing(PointSolver(space, channel, sampling)) as points:
        guesses = Guesses(points.rows, points.source)

        def rows() -> Iterator[Row]:
            for point in z:
                solved = points.solve(point, guesses.guess(-1j * point))
                if sampling.warm and solved.iterations:
                    guesses.add(solved.vector)
                yield points.row(point, 0.0, solved)

        return points.table(rows()), points.moments()


def solve_from_guess(
    space: Workspace, channel: Channel, sampling: Sampling, z: complex, eta: float, guess: Array
) -> Row:
    """Returns the row of one point, which is solved at z + i eta. It is a task."""
    with closing(PointSolver(space, channel, sampling)) as points:
        return points.row(z, eta, points.solve(z + 1j * eta, guess[points.rows.span]))


def movement(curve: Curve, z: Points) -> RealArray:
    """Returns how far a curve has moved at z in its last steps or points."""
    return np.abs(curve(z) - curve.earlier()(z))


def etas_for(curve: Curve, channel: Channel, sampling: Sampling, z: Points) -> RealArray:
    """Returns the least eta for each real point z at which the curve has settled at z + i eta.

    Next to an undamped pole no solver gets there on the axis. The error band covers the curve. A
    point above the axis, or one where no eta helps, gets 0.
    """
    heights = np.where(z.imag == 0, sampling.energy_scale * ETAS[:, None], 0)
    raised = (z + 1j * heights).ravel()
    allowed = sampling.allowed_errors(channel, np.tile(z, len(ETAS)), curve(raised))
    is_done = movement(curve, raised) < CURVE_SHARE * allowed
    if isinstance(curve, KrylovCurve):
        _, residuals = curve.matrix.value_and_residual(-1j * raised)
        is_done |= residuals <= CURVE_SHARE * sampling.residual
    return heights[np.argmax(is_done.reshape(heights.shape), axis=0), np.arange(len(z))]
