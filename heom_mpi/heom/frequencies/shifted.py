"""The method ``shifted``: one Lanczos run gives a column's curves, and solves any point."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.heom.frequencies.curves import KrylovCurve
from heom_mpi.heom.frequencies.points import PointSolver, curve_errors, etas_for, table_of
from heom_mpi.heom.frequencies.sampling import Sampling
from heom_mpi.heom.frequencies.saved import SavedPoints
from heom_mpi.heom.impurity.channels import Channel, Column
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.linalg.krylov.lanczos import Breakdown, Lanczos
from heom_mpi.parallel.tasks import Work

POINTS_AT_ONCE = 32  # whose solution vectors are formed together
MOST_POINTS_AT_ONCE = 128  # if that takes a replay, and there is spare memory for the vectors
ROUGHEST_SINGLE = 1e-5  # single precision serves residuals down to here
USUAL_STEPS = 300  # of a run, for the order of the tasks


def by_lanczos(
    space: Workspace,
    column: Column,
    sampling: Sampling,
    z: Points,
    saved: SavedPoints,
    groups: int,
) -> Work[None]:
    """Saves the column's curves and its table at the points z, or that the method has failed.

    So many ``groups`` share the points. Each repeats the run, whose vectors are too many to send.
    """
    while len(unsolved := saved.unsolved(z)) or not saved.curves():
        yield from space.assemble([column[0].sector], real=True)
        count = max(1, min(groups, len(unsolved)))
        found = yield [
            space.task(
                "frequencies", _run, column, sampling, z, unsolved[k::count], length=USUAL_STEPS
            )
            for k in range(count)
        ]
        if None in found:
            return saved.save_failure("shifted")
        saved.save_curves(*found[0][0])
        saved.add(np.concatenate([table for _, table in found]))


def _run(
    space: Workspace, column: Column, sampling: Sampling, z: Points, own: Points
) -> tuple[tuple[list[KrylovCurve], float], Array] | None:
    """Returns the curves with their last change, and the table of the ``own`` points among z.

    It is a task, and returns None if the Lanczos process breaks down.
    """
    channel = column[0]
    with closing(PointSolver(space, column, sampling, real=True)) as points:
        rows = points.rows
        if not rows.group.norm(points.source):
            return None
        is_rough = not sampling.strict and sampling.residual > ROUGHEST_SINGLE
        lanczos = Lanczos(rows, points.source, points.probes, keeps=len(own) > 0, rough=is_rough)
        try:
            matrix, change = lanczos.run(sampling.convergence_test(channel, z, rows.is_real))
        except Breakdown:
            return None
        finally:
            space.worker.iterations += lanczos.steps
        is_symmetric = channel.particle_hole is not None and not rows.is_real
        pairs = zip(matrix.by_probe(), points.factors, strict=True)
        curves = [KrylovCurve(each, factor, is_symmetric) for each, factor in pairs]
        checked = _checked(points, lanczos, curves, channel, sampling, own)
        return (curves, change), points.table(checked)


def _checked(
    points: PointSolver,
    lanczos: Lanczos,
    curves: list[KrylovCurve],
    channel: Channel,
    sampling: Sampling,
    z: Points,
) -> Iterator[Array]:
    """Yields each point's rows, with its true residual. KSP improves those that are not done.

    A point's error is how far the curve still moves there, and how far its vector is from the
    curve: in its value, and in as much as its residual exceeds that of the recurrence.
    """
    if not len(z):
        return
    rows = points.rows
    matrix = curves[0].matrix
    at_once = POINTS_AT_ONCE
    if lanczos.replays(matrix):
        vector_bytes = np.dtype(complex).itemsize * rows.length / rows.group.size
        at_once = min(MOST_POINTS_AT_ONCE, at_once + max(0, int(rows.spare / vector_bytes)))
    all_etas = etas_for(curves, channel, sampling, z)
    for first in range(0, len(z), at_once):
        own = z[first : first + at_once]
        etas = all_etas[first : first + at_once]
        raised = own + 1j * etas
        vectors = lanczos.solutions(matrix, -1j * raised)
        values = points.values(vectors)
        residuals = rows.residuals(-1j * raised, vectors, points.source)
        excess = np.maximum(residuals - lanczos.expected_residuals(matrix, -1j * raised), 0)
        errors = curve_errors(curves, raised, values) + sampling.typical(channel) * excess
        is_done = sampling.is_done(channel, own, values, residuals, errors).all(axis=0)
        table = table_of(own, values, residuals, 0, 0, etas, errors)
        for k, (point, eta) in enumerate(zip(own, etas, strict=True)):
            if rows.group.any(is_done[k]):
                yield table[k]
            else:
                solved = points.solve(raised[k], vectors[:, k].astype(complex))
                yield points.row(point, eta, solved)
                del solved
        del vectors  # before the next ones are formed
