"""The method ``ksp``: every point is solved by itself, and a rational function joins them."""

from dataclasses import replace

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.heom.frequencies.curves import RationalCurve, Spectrum
from heom_mpi.heom.frequencies.points import VALUE, solve_neighbours, solved_points
from heom_mpi.heom.frequencies.projection import MOST_POINTS, USUAL_PASSES
from heom_mpi.heom.frequencies.sampling import Sampling
from heom_mpi.heom.frequencies.saved import SavedPoints
from heom_mpi.heom.impurity.channels import Channel
from heom_mpi.heom.impurity.contour import pick
from heom_mpi.heom.impurity.workspace import Workspace
from heom_mpi.parallel.tasks import Work

INTERPOLATION_COST = 50  # points that carry a curve need residuals this much smaller
FEWEST_POINTS = 8  # that can carry a curve
PARTS = 8  # of the points; most parts are solved at first
ROUNDS = 3  # then so many parts follow one by one, each placed where the curve still moves
ROUGHER = 10  # times the noise, for a second interpolant that shows where the first is unsure
# Neighbouring points in one task, which start from each other's solutions. A checkpoint can follow
# each wave, and several tasks for each group even out their times.
LONGEST_RUN = 40
RUNS_PER_GROUP = 2


def by_separate_solves(
    space: Workspace,
    channel: Channel,
    sampling: Sampling,
    guide: ArrayFunction | None,
    saved: SavedPoints,
) -> Work[Spectrum]:
    """Returns the spectrum through a first share of the points, and rounds of further ones."""
    if sampling.method != "ksp":  # all else has failed, so the points must carry the whole curve
        count = max(sampling.count, MOST_POINTS)
        sampling = replace(sampling, count=count, residual=sampling.residual / INTERPOLATION_COST)
    count = sampling.count_of(channel)
    z = sampling.points(channel, round((1 - ROUNDS / PARTS) * count), guide)
    curves: list[RationalCurve] = []
    for rounds_left in range(ROUNDS, -1, -1):
        yield from _solve(space, channel, sampling, z, saved)
        table = saved.table(z)
        curves.append(_interpolant(channel, sampling, table, saved.moments, sampling.residual))
        if rounds_left:
            rougher = _interpolant(
                channel, sampling, table, saved.moments, ROUGHER * sampling.residual
            )
            others = [rougher, curves[-2]] if len(curves) > 1 else [rougher]
            free = sampling.contour.candidates(0, bool(channel.particle_hole))
            free = free[~np.isin(free, z)]
            values = curves[-1](free)
            doubt = sum(sampling.distance(channel, values, other(free)) for other in others)
            z = np.append(z, free[pick(np.sqrt(doubt) + 1e-30, (count - len(z)) // rounds_left)])

    def error_at(z: Points) -> float:
        # With hardly any points the last round adds none, and the curve is a guess.
        if len(table) < FEWEST_POINTS:
            return 1.0
        return float(sampling.distance(channel, curves[-1](z), curves[-2](z)).max())

    return Spectrum(
        method="ksp",
        curve=curves[-1],
        earlier=curves[-2],
        table=table,
        error=error_at(sampling.contour.candidates(0, bool(channel.particle_hole))),
        matsubara_error=error_at(sampling.contour.matsubara),
    )


def _solve(
    space: Workspace, channel: Channel, sampling: Sampling, z: Points, saved: SavedPoints
) -> Work[None]:
    """Scatters the points that are not yet saved, in runs of neighbours."""
    while len(unsolved := saved.unsolved(z)):
        yield from space.assemble([channel.sector])
        runs = 1 if space.groups == 1 else RUNS_PER_GROUP * space.groups
        wave = unsolved[: runs * LONGEST_RUN]
        found = yield [
            space.task(
                "frequencies",
                solve_neighbours,
                channel,
                sampling,
                run,
                length=USUAL_PASSES * len(run),
            )
            for run in np.array_split(wave, min(runs, len(wave)))
        ]
        saved.save_moments(found[0][1])
        saved.add(np.concatenate([table for table, _ in found]))


def _interpolant(
    channel: Channel, sampling: Sampling, table: Array, moments: Array, noise: float
) -> RationalCurve:
    """Returns the rational function through a table's values, and their particle-hole images."""
    z = solved_points(table)
    values = table[:, VALUE]
    if channel.particle_hole:
        right = z.real > 0
        z = np.concatenate([z, -z[right].conj()])
        values = np.concatenate([values, -values[right].conj()])
    return RationalCurve.through(z, values, moments, sampling.energy_scale, noise)
