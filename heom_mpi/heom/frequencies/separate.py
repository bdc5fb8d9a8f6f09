"""The method ``ksp``: every point is solved by itself, and a rational function joins them."""

from dataclasses import replace

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Points, RealArray
from heom_mpi.heom.frequencies.curves import RationalCurve, Spectrum
from heom_mpi.heom.frequencies.points import VALUE, solve_neighbours, solved_points
from heom_mpi.heom.frequencies.projection import MOST_POINTS, USUAL_PASSES
from heom_mpi.heom.frequencies.sampling import Sampling
from heom_mpi.heom.frequencies.saved import SavedPoints
from heom_mpi.heom.impurity.channels import Channel, Column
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
    column: Column,
    sampling: Sampling,
    guide: ArrayFunction | None,
    saved: SavedPoints,
) -> Work[list[Spectrum]]:
    """Returns a column's spectra through a first share of the points, and rounds of more."""
    if sampling.method != "ksp":  # all else has failed, so the points must carry the whole curve
        count = max(sampling.count, MOST_POINTS)
        sampling = replace(sampling, count=count, residual=sampling.residual / INTERPOLATION_COST)
    channel = column[0]
    count = sampling.count_of(channel)
    z = sampling.points(channel, round((1 - ROUNDS / PARTS) * count), guide)
    candidates = sampling.contour.candidates(0, bool(channel.particle_hole))

    def interpolants(noise: float) -> list[RationalCurve]:
        pairs = zip(table.swapaxes(0, 1), saved.moments, strict=True)
        return [_interpolant(channel, sampling, own, moments, noise) for own, moments in pairs]

    def distances(others: list[RationalCurve], z: Points) -> RealArray:
        """Returns how far the latest curves are from the ``others``, indexed (channel, z)."""
        pairs = zip(rounds[-1], others, strict=True)
        return np.array([sampling.distance(channel, curve(z), other(z)) for curve, other in pairs])

    rounds: list[list[RationalCurve]] = []
    for rounds_left in range(ROUNDS, -1, -1):
        yield from _solve(space, column, sampling, z, saved)
        table = saved.table(z)
        rounds.append(interpolants(sampling.residual))
        if rounds_left:
            others = [interpolants(ROUGHER * sampling.residual), *rounds[-2:-1]]
            free = candidates[~np.isin(candidates, z)]
            doubt = np.sum([distances(other, free) for other in others], axis=0).max(axis=0)
            z = np.append(z, free[pick(np.sqrt(doubt) + 1e-30, (count - len(z)) // rounds_left)])

    errors = np.ones((2, len(column)))
    if len(table) >= FEWEST_POINTS:  # with fewer the last round adds none, and a curve is a guess
        axes = (candidates, sampling.contour.matsubara)
        errors = np.array([distances(rounds[-2], axis).max(axis=1) for axis in axes])
    return [
        Spectrum(
            method="ksp",
            curve=rounds[-1][k],
            earlier=rounds[-2][k],
            table=table[:, k],
            error=error,
            matsubara_error=matsubara_error,
        )
        for k, (error, matsubara_error) in enumerate(errors.T.tolist())
    ]


def _solve(
    space: Workspace, column: Column, sampling: Sampling, z: Points, saved: SavedPoints
) -> Work[None]:
    """Scatters the points that are not yet saved, in runs of neighbours."""
    while len(unsolved := saved.unsolved(z)):
        yield from space.assemble([column[0].sector])
        runs = 1 if space.groups == 1 else RUNS_PER_GROUP * space.groups
        wave = unsolved[: runs * LONGEST_RUN]
        found = yield [
            space.task(
                "frequencies",
                solve_neighbours,
                column,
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
