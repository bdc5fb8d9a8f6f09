"""Step 4 for single points: (Lambda - iz) X = B rho, solved by KSP or checked against a curve.

A channel's table has a row (z, value, true residual, iterations, attempt, eta, error) for each
point. The point that was solved is z + i eta. One solution serves all channels of a column, whose
table is indexed (point, channel, field).
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.errors import Stopped
from heom_mpi.heom.frequencies.curves import Curve, KrylovCurve
from heom_mpi.heom.frequencies.sampling import CURVE_SHARE, Sampling
from heom_mpi.heom.impurity.channels import Channel, Column
from heom_mpi.heom.impurity.equations import FACTOR_SHIFT
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.linalg.krylov.checked import LinearSolution, Solvers
from heom_mpi.linalg.krylov.guesses import Guesses
from heom_mpi.linalg.krylov.transforms import made_real

ETAS = np.append(0, np.geomspace(1e-4, 1, 17))  # tried in turn, in units of the energy scale
FIELDS = 7
Z, VALUE, RESIDUAL, ITERATIONS, ATTEMPT, ETA, ERROR = range(FIELDS)


def solved_points(table: Array) -> Points:
    """Returns z + i eta of each row."""
    return table[:, Z] + 1j * table[:, ETA]


def table_of(*fields: complex | Array) -> Array:
    """Returns the table of some points, from fields that are indexed (channel, point), or less."""
    return np.array(np.broadcast_arrays(*fields), dtype=complex).T


class PointSolver:
    """Solves one column's points during one task. Vectors are this rank's rows.

    A channel's value is its one of the ``factors`` times probe . X, for (Lambda - iz) X = source.
    """

    def __init__(
        self, space: Workspace, column: Column, sampling: Sampling, real: bool = False
    ) -> None:
        channel = column[0]
        self._space = space
        self._channel = channel
        self._sampling = sampling
        self.rows = rows = space.generator(channel.sector, real)
        system = space.system(channel.sector, real)
        source = space.source(system, channel.source, channel.sides, rows.span) @ space.state
        self.source, source_phase = made_real(source, rows)
        probes = (made_real(system.probe(each.probe, rows.span), rows) for each in column)
        self.probes, probe_phases = map(np.array, zip(*probes, strict=True))
        self.factors = -1j * source_phase * probe_phases
        self._probed = np.flatnonzero(self.probes.any(axis=0))
        shift = max(space.equations.factor_shift, FACTOR_SHIFT * sampling.energy_scale)
        self._solvers = Solvers(space.worker.backend, rows, shift, keeps_factors=True)

    def values(self, vectors: Array) -> Array:
        """Returns the values of solutions that stand side by side, indexed (channel, solution)."""
        own = self.probes[:, self._probed] @ vectors[self._probed]
        return self.factors[:, None] * self.rows.group.sum(own)

    def moments(self) -> Array:
        """Returns each channel's coefficients of 1/z and 1/z^2."""
        return self.values(np.column_stack([1j * self.source, self.rows.multiply(self.source)]))

    def solve(self, z: complex, guess: Array) -> LinearSolution:
        """Returns X at one point, to the sampling's residual."""
        (solved,) = self._solvers.solve(
            -1j * z, [self.source + 0j], [guess], self._sampling.residual
        )
        self._space.worker.iterations += solved.iterations
        return solved

    def row(self, z: complex, eta: float, solved: LinearSolution) -> Array:
        """Returns a point's rows. Solved from one side, a value is as good as its residual."""
        values = self.values(solved.vector[:, None])[:, 0]
        errors = solved.residual * np.maximum(np.abs(values), self._sampling.typical(self._channel))
        return table_of(z, values, solved.residual, solved.iterations, solved.attempt, eta, errors)

    def table(self, rows: Iterator[Array]) -> Array:
        """Returns the rows that are done before any request to stop, so that rank 0 saves them."""
        table = []
        with suppress(Stopped):
            for row in rows:
                table.append(row)
                self.rows.group.stop_if_asked()
        return np.array(table, dtype=complex).reshape(-1, len(self.probes), FIELDS)

    def close(self) -> None:
        """Frees the linear solvers."""
        self._solvers.close()


def solve_neighbours(
    space: Workspace, column: Column, sampling: Sampling, z: Points
) -> tuple[Array, Array]:
    """Returns the table of some neighbouring points, and the column's moments. It is a task.

    Each solve starts from the best combination of the earlier ones.
    """
    with closing(PointSolver(space, column, sampling)) as points:
        guesses = Guesses(points.rows, points.source)

        def rows() -> Iterator[Array]:
            for point in z:
                solved = points.solve(point, guesses.guess(-1j * point))
                if sampling.warm and solved.iterations:
                    guesses.add(solved.vector)
                yield points.row(point, 0.0, solved)

        return points.table(rows()), points.moments()


def solve_from_guess(
    space: Workspace, column: Column, sampling: Sampling, z: complex, eta: float, guess: Array
) -> Array:
    """Returns the rows of one point, which is solved at z + i eta. It is a task."""
    with closing(PointSolver(space, column, sampling)) as points:
        return points.row(z, eta, points.solve(z + 1j * eta, guess[points.rows.span]))


def movement(curve: Curve, z: Points) -> RealArray:
    """Returns how far a curve has moved at z in its last steps or points."""
    return np.abs(curve(z) - curve.earlier()(z))


def curve_errors(curves: Sequence[Curve], z: Points, values: Array) -> RealArray:
    """Returns how far each curve still moves at z, plus how far it is from its solved values."""
    pairs = zip(curves, values, strict=True)
    return np.array([movement(curve, z) + np.abs(own - curve(z)) for curve, own in pairs])


def etas_for(curves: Sequence[Curve], channel: Channel, sampling: Sampling, z: Points) -> RealArray:
    """Returns the least eta for each real point z at which a column's curves have all settled.

    Next to an undamped pole no solver gets there on the axis. The error band covers the curve. A
    point above the axis, or one where no eta helps, gets 0.
    """
    heights = np.where(z.imag == 0, sampling.energy_scale * ETAS[:, None], 0)
    raised = (z + 1j * heights).ravel()
    is_done = np.ones(len(raised), dtype=bool)
    for curve in curves:
        allowed = sampling.allowed_errors(channel, np.tile(z, len(ETAS)), curve(raised))
        is_done &= movement(curve, raised) < CURVE_SHARE * allowed
    if isinstance(curves[0], KrylovCurve):
        _, residuals = curves[0].matrix.value_and_residual(-1j * raised)
        is_done |= residuals <= CURVE_SHARE * sampling.residual
    return heights[np.argmax(is_done.reshape(heights.shape), axis=0), np.arange(len(z))]
